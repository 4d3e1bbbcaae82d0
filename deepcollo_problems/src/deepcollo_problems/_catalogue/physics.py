"""Classical steady problems with constraints, materials, several unknowns or nonlinearity."""

import math
from typing import Annotated, Literal

from pydantic import Field

from deepcollo_core import Problem
from deepcollo_problems._catalogue.entry import DATA, Entry, Positive, box


class InsulatedPlate(Entry):
    """A plate with insulated edges, whose temperature only a constraint on its mean fixes."""

    kind: Literal["insulated-plate"] = "insulated-plate"
    m: int = Field(default=2, ge=1, le=50)
    n: int = Field(default=1, ge=0, le=50)

    def build(self) -> Problem:
        return self._problem(
            domain=box([0, 0], [1, 1]),
            equations=["-laplace(u) = (m**2 + n**2)*pi**2*mode"],
            boundary=["dn(u) = 0"],
            constraints=["mean(u) = 1"],
            let={"m": self.m, "n": self.n, "mode": "cos(m*pi*x)*cos(n*pi*y)"},
            exact={"u": "1 + mode"},
        )


class Inclusion(Entry):
    """A dielectric cylinder in a uniform field: a coefficient that jumps across a circle."""

    kind: Literal["inclusion"] = "inclusion"
    contrast: Positive = 10.0
    radius: Annotated[Positive, Field(lt=1)] = 0.45

    def build(self) -> Problem:
        return self._problem(
            domain=box([-1, -1], [1, 1]),
            equations=["div(k*grad(u)) = 0"],
            boundary=["u = outer"],
            let={
                "contrast": self.contrast,
                "a": self.radius,
                "k": "where(x**2 + y**2 < a**2, contrast, 1)",
                "outer": "x*(1 - (contrast - 1)/(contrast + 1)*a**2/(x**2 + y**2))",
            },
            exact={"u": "where(x**2 + y**2 < a**2, 2*x/(contrast + 1), outer)"},
        )


class GradedRod(Entry):
    """Conduction along a rod whose conductivity, 1 + x, comes from a table."""

    kind: Literal["graded-rod"] = "graded-rod"

    def build(self) -> Problem:
        return self._problem(
            domain=box([0], [1]),
            equations=["-diff(k*diff(u, x), x) = 0"],
            boundary=["u = x"],
            let={"k": {"file": str(DATA / "graded-rod.csv")}},
            exact={"u": "log(1 + x)/log(2)"},
        )


class Kovasznay(Entry):
    """Kovasznay's flow behind a grid: the steady Navier-Stokes equations, a nonlinear system."""

    kind: Literal["kovasznay"] = "kovasznay"
    reynolds: Positive = 40.0

    def build(self) -> Problem:
        return self._problem(
            domain=box([-0.5, -0.5], [1, 1.5]),
            unknowns=["u", "v", "p"],
            equations=[
                "dot([u, v], grad(u)) + diff(p, x) = laplace(u)/Re",
                "dot([u, v], grad(v)) + diff(p, y) = laplace(v)/Re",
                "div([u, v]) = 0",
            ],
            boundary=["u = U", "v = V"],
            constraints=[{"equation": "p = 0", "at": [0, 0]}],
            let={
                "Re": self.reynolds,
                "a": "Re/2 - sqrt(Re**2/4 + 4*pi**2)",
                "U": "1 - exp(a*x)*cos(2*pi*y)",
                "V": "a/(2*pi)*exp(a*x)*sin(2*pi*y)",
            },
            exact={"u": "U", "v": "V", "p": "(1 - exp(2*a*x))/2"},
            solver={"tol": 1e-7},
        )


class Bratu(Entry):
    """Bratu's model of ignition: nonlinear, and with no solution once heat passes 3.5138."""

    kind: Literal["bratu"] = "bratu"
    heat: Positive = 2.0

    def build(self) -> Problem:
        theta = self._lower_branch()
        exact = f"2*log(cosh({theta!r}/4)/cosh({theta!r}*(x - 1/2)/2))"
        return self._problem(
            domain=box([0], [1]),
            equations=["-diff(u, x, 2) = heat*exp(u)"],
            boundary=["u = 0"],
            let={"heat": self.heat},
            exact={} if theta is None else {"u": exact},
        )

    def _lower_branch(self) -> float | None:
        """The smaller root of theta = sqrt(2 heat) cosh(theta / 4), if there is one."""
        from scipy.optimize import brentq

        def gap(theta: float) -> float:
            return theta - math.sqrt(2 * self.heat) * math.cosh(theta / 4)

        widest = 4 * math.asinh(4 / math.sqrt(2 * self.heat))
        return float(brentq(gap, 0, widest, xtol=1e-300)) if gap(widest) > 0 else None
