"""A problem compiled for the engine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from deepcollo_core._components.domain import Domain
from deepcollo_core._types import Array, Term


class Linearization(NamedTuple):
    residual: Tensor  # [n]
    slopes: Tensor  # [n, terms]: d residual / d term
    magnitude: Tensor  # [n]: sum of |additive parts|, so eps * magnitude bounds rounding noise


class Form:
    """A residual, left minus right, in the unknowns' derivatives."""

    label: str  # e.g. 'equations[0] "-laplace(u) = 1"'
    terms: tuple[Term, ...]
    linear: bool

    def residual(
        self,
        points: Tensor,  # [n, d], time last
        values: Tensor | None = None,  # [n, terms]; None is zero
        normals: Tensor | None = None,  # [n, d]
        regions: Array | None = None,  # [n] int64; None: the region that each point lies in
    ) -> Tensor:
        raise NotImplementedError

    def linearize(
        self,
        points: Tensor,
        values: Tensor | None = None,
        normals: Tensor | None = None,
        regions: Array | None = None,
    ) -> Linearization:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class BoundaryForm:
    form: Form
    select: Callable[[Array], Array]  # boundary points [n, d] -> bool [n]; `where` and `on`


@dataclass(frozen=True, eq=False)
class ConstraintForm:
    form: Form  # for a mean: mean(form.residual) = 0
    at: Array | None  # [d]; None for a mean


class Witness(NamedTuple):
    """A place where the problem's data has a narrow feature."""

    point: Array  # [d]
    width: Array  # [d]: the feature's length along each axis (the domain's size if none)


class Model:
    """What a strategy may know of a problem: no name, no exact solution."""

    domain: Domain  # space only
    coordinates: tuple[str, ...]  # with "t" last
    unknowns: tuple[str, ...]
    lower: Array  # [d] bounds of space and time
    upper: Array
    time: tuple[float, float] | None
    periodic: tuple[int, ...]  # axes
    equations: tuple[Form, ...]
    boundary: tuple[BoundaryForm, ...]
    initial: tuple[Form, ...]
    constraints: tuple[ConstraintForm, ...]
    guess: tuple[Form | None, ...]  # by unknown; forms without terms, residual() is the value
    linear: bool  # all of the forms
    dividers: tuple[Callable[[Array], Array], ...]  # points [n, d] -> level [n]; bit i: level < 0
    knots: tuple[Array, ...]  # by axis: sorted positions where tabulated data is not smooth

    def regions(self, points: Array) -> Array:
        """The int64 bit mask of each point's region."""
        raise NotImplementedError

    def form(self, text: str) -> Form:
        """Any scalar expression of the coordinates, `let` names and unknowns."""
        raise NotImplementedError

    def selector(self, where: str | None, on: str | None) -> Callable[[Array], Array]:
        raise NotImplementedError

    def across_face(self, axis: int) -> tuple[Form, ...]:
        """What must agree on both sides of a plane normal to `axis` inside one region."""
        raise NotImplementedError

    def across_interface(self, region: int, other: int) -> tuple[Form, ...]:
        """What must agree where two regions meet, each side given the same normal."""
        raise NotImplementedError

    def witnesses(self) -> list[Witness]:
        raise NotImplementedError
