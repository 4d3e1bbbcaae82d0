"""The names of a problem: its coordinates, unknowns and `let` entries."""

from __future__ import annotations

from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np

from deepcollo_core._errors import InputError
from deepcollo_core._language.calculus import Calculus
from deepcollo_core._language.graph import MEAN, NORMAL, UNKNOWN, as_node, intern
from deepcollo_core._language.syntax import Source, canonical, is_name
from deepcollo_core._language.translate import Scope
from deepcollo_core._registry import installed
from deepcollo_core._types import Array, Term

if TYPE_CHECKING:
    from deepcollo_core._problem import Problem


def build_scope(
    problem: Problem, coordinates: tuple[str, ...], lower: Array, upper: Array
) -> Scope:
    _check_names({"coordinates": coordinates, "unknowns": problem.unknowns, "let": (*problem.let,)})
    calculus = Calculus(problem.domain.dimension, timed=problem.time is not None)
    play = 1e-12 * (upper - lower) + 2.0**-50 * np.maximum(abs(lower), abs(upper))
    scope = Scope(calculus, {}, dict(installed().kinds("operator")), play.tolist())
    scope.names.update(zip(map(canonical, coordinates), calculus.coordinates, strict=True))
    for index, name in enumerate(problem.unknowns):
        scope.names[canonical(name)] = intern("term", (), Term(index, (0,) * len(coordinates)))
    sources: dict[str, Source] = {}
    for name, entry in problem.let.items():
        if isinstance(entry, float):
            scope.names[canonical(name)] = as_node(entry)
        elif isinstance(entry, str):
            sources[canonical(name)] = Source(entry, f"let.{name}")
        elif isinstance(entry, tuple):
            sources[canonical(name)] = Source(_bracketed(entry), f"let.{name}")
        else:
            raise InputError(f"let.{name}: tables and callables are not built yet")
    needs = {name: [n for n in source.names if n in sources] for name, source in sources.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(f"let.{cycle[0]}: a cycle of definitions: {' -> '.join(cycle)}") from None
    for name in order:
        scope.names[name] = scope.value(sources[name], UNKNOWN | NORMAL | MEAN)
    return scope


def _bracketed(entry: object) -> str:
    return f"[{', '.join(map(_bracketed, entry))}]" if isinstance(entry, tuple) else str(entry)


def _check_names(groups: dict[str, tuple[str, ...]]) -> None:
    taken: dict[str, str] = {}
    for field, names in groups.items():
        for name in names:
            if not is_name(name):
                raise InputError(
                    f"{field}: {name!r} cannot be a name; use letters, digits and '_', "
                    "starting with a letter"
                )
            if canonical(name) in taken:
                raise InputError(f"{field}: {name!r} is already in `{taken[canonical(name)]}`")
            taken[canonical(name)] = field
