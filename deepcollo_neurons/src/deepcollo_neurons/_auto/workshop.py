"""What all the stages of a run on cells share."""

from __future__ import annotations

import math
from dataclasses import dataclass

from deepcollo_core.engine import Array, Layout, Run
from deepcollo_neurons._auto.fitting import Fitter
from deepcollo_neurons._auto.mesh import Mesh
from deepcollo_neurons._auto.space import CellSpaces
from deepcollo_neurons._cell import width


@dataclass(frozen=True)
class Degrees:
    first: int
    working: int
    """On split cells."""
    most: int
    """On a single cell, before splitting is cheaper."""

    @classmethod
    def of(cls, dimension: int, unknowns: int, digits: float) -> Degrees:
        def within(columns: float) -> int:
            fitting = (p for p in range(99) if width(p, dimension) * unknowns <= columns)
            return max(fitting, default=2)

        if dimension == 1:
            return cls(16, 14 + round(digits), 48)
        if dimension == 2:
            return cls(8, (9 if unknowns == 1 else 7) + round(digits), max(within(500), 22))
        most = max(within(2400 if dimension == 3 else 6500), 4)
        working = max(4, within(40 * digits)) if dimension == 3 else min(6, most)
        return cls(min(6, max(within(130), 2)), min(working, most), most)


class Workshop:
    def __init__(self, run: Run, tol: float) -> None:
        digits = min(max(-math.log10(tol), 3.0), 13.0)
        self.run, self.tol = run, tol
        self.fitter = Fitter(run, tol)
        self.layout = Layout(run.model)
        self.spaces = CellSpaces(run, self.layout, digits)
        self.degrees = Degrees.of(len(run.model.lower), len(run.model.unknowns), digits)
        self.enriched = any(family.kind != "singular" for family in self.spaces.extras)
        """Whether cells carry the other families' neurons too. Singular ones wait for a need."""

    def whole(self, lower: Array, upper: Array) -> Mesh:
        model = self.run.model
        return Mesh.whole(self.layout, lower, upper, model.upper - model.lower)
