"""What the catalogue's entries share: their parameters' types and their sources of truth."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import BeforeValidator, Field

import deepcollo_core as dc
from deepcollo_core import NamedProblem, Problem, Truth
from deepcollo_core.engine import Array

DATA = Path(__file__).parent / "data"


def _divide(value: Any) -> Any:
    if not (isinstance(value, str) and "/" in value):
        return value
    try:
        top, bottom = value.split("/")
        return float(top) / float(bottom)
    except (ValueError, ArithmeticError):
        raise ValueError("expected a number, or a ratio such as 1/120") from None


Number = Annotated[float, BeforeValidator(_divide)]
Positive = Annotated[Number, Field(gt=0)]


class Entry(NamedProblem):
    """A named problem that lends its name and summary to the problem that it builds."""

    def _problem(self, **fields: Any) -> Problem:
        return Problem.model_validate({"name": self.kind, "description": self.summary(), **fields})

    def _exact_at(self, points: Array, weights: Array) -> Truth:
        values = self.build().exact_forms()["u"].residual(torch.as_tensor(points, device="cpu"))
        return Truth(points, {"u": values.numpy()}, weights)

    def _reference(self, coordinates: str, measure: float) -> Truth:
        """The values on an even grid that ship with the package."""
        table = dc.read_table(DATA / f"{self.kind}.csv", [*coordinates, "u"])
        points = np.column_stack([table[name] for name in coordinates])
        return Truth(points, {"u": table["u"]}, np.full(len(points), measure / len(points)))


def box(lower: list[float], upper: list[float], name: str | None = None) -> dict[str, Any]:
    return {"kind": "box", "lower": lower, "upper": upper, "name": name}


def ball(center: list[float], radius: float, name: str | None = None) -> dict[str, Any]:
    return {"kind": "ball", "center": center, "radius": radius, "name": name}
