"""Joining a Dask cluster, and waiting on it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from deepcollo_core._errors import InputError

_CONNECT_SECONDS = 5.0
_POLL_SECONDS = 0.2


@contextlib.contextmanager
def connect(address: str, timeout: float = _CONNECT_SECONDS) -> Iterator[Any]:
    """A `distributed.Client` of our own: the caller's default client stays what it was."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "scheduler: a cluster needs Dask (pip install 'dask[distributed]')."
        ) from None
    # Given no address, Dask would start a cluster or take one from its configuration.
    if not address.strip():
        raise InputError("scheduler: the address is empty; it looks like tcp://HOST:PORT.")
    make_client: Any = distributed.Client
    try:
        client = make_client(address, timeout=timeout, set_as_default=False)
    except OSError:
        raise InputError(
            f"scheduler: no Dask scheduler answered at {address} within {timeout:g} s."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(
            f"scheduler: {address!r} is not an address such as tcp://HOST:PORT ({error})."
        ) from None
    # Not `with client`, which would make it the default.
    with contextlib.closing(client):
        yield client


def slots(client: Any) -> int:
    """How many tasks the cluster runs at once."""
    return int(sum(client.nthreads().values()))


def result(future: Any, tick: Callable[[], None]) -> Any:
    """Wait for a task, calling `tick` meanwhile."""
    while True:
        tick()
        with contextlib.suppress(TimeoutError):
            return future.result(timeout=_POLL_SECONDS)
