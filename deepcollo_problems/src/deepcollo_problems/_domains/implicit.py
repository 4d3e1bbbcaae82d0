"""A domain given by a formula."""

from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from deepcollo_core import Domain, engine
from deepcollo_core.engine import Array
from deepcollo_problems._domains.fields import Point, check_bounds


class Implicit(Domain):
    """The part of the box from `lower` to `upper` where `expression` is negative."""

    kind: Literal["implicit"] = "implicit"
    expression: str
    lower: Point
    upper: Point

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_bounds(self.lower, self.upper)
        if not len(self.landmarks()):
            raise ValueError(
                f"the domain is empty: {self.expression!r} is nowhere negative "
                "between lower and upper"
            )
        return self

    def bounds(self) -> tuple[Array, Array]:
        return np.array(self.lower), np.array(self.upper)

    def level(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._function(np.asarray(points, dtype=float)))

    def level_gradient(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._function.gradient(points))

    @cached_property
    def _function(self) -> Any:
        return engine.compile_function(self.expression, len(self.lower))
