"""A domain given by a formula."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from deepcollo_core import Domain, engine
from deepcollo_core.engine import Array
from deepcollo_problems._domains.fields import Point, check_bounds


class Implicit(Domain):
    """The part of the box from `lower` to `upper` where `expression` is negative."""

    kind: Literal["implicit"] = "implicit"
    expression: str
    lower: Point
    upper: Point
    coordinates: tuple[str, ...] = Field(
        default=(), description="The axes' names in the expression. Default: the problem's"
    )

    @model_validator(mode="before")
    @classmethod
    def _name_axes(cls, data: Any, info: ValidationInfo) -> Any:
        """The names are always stored, so that the formula means the same in any problem."""
        if not isinstance(data, Mapping) or data.get("coordinates"):
            return data
        lower = data.get("lower", 0)
        dimension = len(lower) if isinstance(lower, Sequence) else np.size(lower)
        names = (info.context or {}).get("coordinates") or engine.default_coordinates(dimension)
        return {**data, "coordinates": names}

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
        return engine.compile_function(self.expression, len(self.lower), self.coordinates)
