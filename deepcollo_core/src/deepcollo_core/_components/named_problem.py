"""The base class of catalogue problems."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from deepcollo_core._components.base import Component
from deepcollo_core._types import Array

if TYPE_CHECKING:
    from deepcollo_core._problem import Problem


class Truth(NamedTuple):
    """Known values of a solution, against which errors are reported."""

    points: Array
    """[n, d], time last."""
    values: dict[str, Array]
    """[n] for each unknown that is known."""
    weights: Array
    """[n]: the L2 error is the root of the weighted sum of squares."""


class NamedProblem(Component):
    """A problem with a name, its `kind`. Its other fields are the parameters that `--set` takes.

    `build` is enough. The first line of the docstring describes the problem in listings.
    """

    role: ClassVar[str] = "problem"

    @abstractmethod
    def build(self) -> Problem:
        """The problem for these parameters."""

    @classmethod
    def summary(cls) -> str:
        """One line that says what the problem is."""
        return inspect.cleandoc(cls.__doc__ or "").partition("\n")[0]

    def truth(self) -> Truth | None:
        """Where errors are reported, if anywhere. By default, from the problem's `exact`."""
        from deepcollo_core._accuracy import exact_truth

        return exact_truth(self.build())
