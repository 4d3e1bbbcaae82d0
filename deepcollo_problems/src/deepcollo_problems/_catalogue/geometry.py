"""Classical problems on the kinds of domain that the format can describe."""

from typing import Annotated, Literal

from pydantic import Field

from deepcollo_core import Problem
from deepcollo_problems._catalogue.entry import Entry, Positive, ball, box


class CylinderFlow(Entry):
    """Potential flow past a cylinder: a box with a hole, and conditions by part name."""

    kind: Literal["cylinder-flow"] = "cylinder-flow"
    radius: Annotated[Positive, Field(lt=1)] = 0.4

    def build(self) -> Problem:
        parts = [box([-2, -1], [2, 1], "outside"), ball([0, 0], self.radius, "cylinder")]
        return self._problem(
            domain={"kind": "difference", "parts": parts},
            equations=["laplace(u) = 0"],
            boundary=[
                {"equation": "u = potential", "on": "outside"},
                {"equation": "dn(u) = 0", "on": "cylinder"},
            ],
            let={"a": self.radius, "potential": "x*(1 + a**2/(x**2 + y**2))"},
            exact={"u": "potential"},
        )


class EllipticTorsion(Entry):
    """Prandtl's stress function in a twisted elliptic bar: an implicit domain."""

    kind: Literal["elliptic-torsion"] = "elliptic-torsion"
    a: Positive = 2.0
    b: Positive = 1.0

    def build(self) -> Problem:
        return self._problem(
            domain={
                "kind": "implicit",
                "expression": f"(x/{self.a!r})**2 + (y/{self.b!r})**2 - 1",
                "lower": [-1.1 * self.a, -1.1 * self.b],
                "upper": [1.1 * self.a, 1.1 * self.b],
            },
            equations=["-laplace(u) = 2"],
            boundary=["u = 0"],
            let={"a": self.a, "b": self.b},
            exact={"u": "(1 - (x/a)**2 - (y/b)**2)/(1/a**2 + 1/b**2)"},
        )


class PoissonKernel(Entry):
    """A row of hot spots that fades with height: Laplace's equation, periodic in x."""

    kind: Literal["poisson-kernel"] = "poisson-kernel"
    depth: Positive = 0.3
    """How far below the strip the sources lie."""

    def build(self) -> Problem:
        return self._problem(
            domain=box([-1, 0], [1, 1]),
            equations=["laplace(u) = 0"],
            periodic=["x"],
            boundary=["u = kernel"],
            let={
                "depth": self.depth,
                "kernel": "sinh(pi*(y + depth))/(cosh(pi*(y + depth)) - cos(pi*x))",
            },
            exact={"u": "kernel"},
        )


class ScreenedBall(Entry):
    """The Debye-Hueckel potential of a charge outside a ball: three dimensions."""

    kind: Literal["screened-ball"] = "screened-ball"
    kappa: Positive = 1.0
    """The inverse of the screening length."""

    def build(self) -> Problem:
        return self._problem(
            domain=ball([0, 0, 0], 1),
            equations=["laplace(u) = kappa**2*u"],
            boundary=["u = yukawa"],
            let={
                "kappa": self.kappa,
                "r": "sqrt((x - 3)**2 + y**2 + z**2)",
                "yukawa": "exp(-kappa*r)/r",
            },
            exact={"u": "yukawa"},
            solver={"tol": 1e-6},
        )


class Hypercube(Entry):
    """Poisson's equation with a smooth solution in five dimensions, or in more."""

    kind: Literal["hypercube"] = "hypercube"
    dimension: int = Field(default=5, ge=4, le=10)

    def build(self) -> Problem:
        return self._problem(
            domain=box([0.0] * self.dimension, [1.0] * self.dimension),
            equations=["-laplace(u) = pi**2/4*w"],
            boundary=["u = w"],
            let={"w": " + ".join(f"sin(pi*x{i + 1}/2)" for i in range(self.dimension))},
            exact={"u": "w"},
            solver={"tol": 1e-6},
        )
