"""The base class of domains."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from deepcollo_core._components.base import Component
from deepcollo_core._types import Array


class Corner(NamedTuple):
    """A corner of a plane domain, which fills the angles from `start` to `start + opening`."""

    point: tuple[float, float]
    start: float
    opening: float


class Crossings(NamedTuple):
    """Where lines along one axis meet the boundary, sorted by line and then by position.

    Every line has an even number of them: it enters, leaves, enters and so on.
    """

    line: Array
    position: Array
    normal: Array


class Domain(Component):
    """A bounded region of space. `bounds` and `level` are enough; the rest have defaults."""

    role: ClassVar[str] = "domain"
    name: str | None = None

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners of a box around the domain."""

    @abstractmethod
    def level(self, points: Array) -> Array:
        """For points [n, d], values [n] that are negative inside and positive outside."""

    @property
    def dimension(self) -> int:
        return len(self.bounds()[0])

    def contains(self, points: Array) -> Array:
        """Whether each point is inside or, allowing for rounding, on the boundary."""
        raise NotImplementedError

    def crossings(self, origins: Array, axis: int) -> Crossings:
        """Where the whole lines through `origins` [n, d] along `axis` meet the boundary."""
        raise NotImplementedError

    def normals(self, points: Array) -> Array:
        """Outward unit normals [n, d] at points of the boundary."""
        raise NotImplementedError

    def corners(self) -> list[Corner]:
        """The corners of a plane domain."""
        return []

    def landmarks(self) -> Array:
        """Boundary points [n, d] where lines along an axis start or stop meeting a side."""
        raise NotImplementedError

    def fills(self, lower: Array, upper: Array) -> bool:
        """True only if the box surely lies in the closed domain."""
        raise NotImplementedError

    def part_names(self) -> list[str]:
        """The names that a condition's `on` may use."""
        return [self.name] if self.name else []

    def on_part(self, name: str, points: Array) -> Array:
        """Whether each boundary point belongs to the named part."""
        return np.full(len(points), name == self.name)

    def sample_interior(self, count: int, rng: np.random.Generator) -> Array:
        """Uniformly distributed points [count, d]."""
        raise NotImplementedError

    def sample_boundary(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Uniformly distributed boundary points [count, d], and their outward normals."""
        raise NotImplementedError

    def measure(self) -> float:
        """The length, area or volume."""
        raise NotImplementedError

    def boundary_measure(self) -> float:
        """The measure of the boundary; in one dimension, the number of end points."""
        raise NotImplementedError
