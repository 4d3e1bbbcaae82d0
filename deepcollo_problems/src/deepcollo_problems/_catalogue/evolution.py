"""Classical problems in time."""

import math
from typing import Literal

from deepcollo_core import Problem, Truth
from deepcollo_problems._catalogue.entry import Entry, Positive, box

_REFERENCE_VISCOSITY = 0.01 / math.pi


class Heat(Entry):
    """A rod that cools through its ends: the heat equation, with a slow mode and a fast one."""

    kind: Literal["heat"] = "heat"
    diffusivity: Positive = 0.05
    duration: Positive = 1.0

    def build(self) -> Problem:
        return self._problem(
            domain=box([0], [1]),
            time=[0, self.duration],
            equations=["diff(u, t) = alpha*diff(u, x, 2)"],
            boundary=["u = 0"],
            initial=["u = sin(pi*x) + sin(4*pi*x)/2"],
            let={"alpha": self.diffusivity},
            exact={"u": "sin(pi*x)*exp(-alpha*pi**2*t) + sin(4*pi*x)*exp(-16*alpha*pi**2*t)/2"},
        )


class Wave(Entry):
    """A string released from rest: the wave equation, second order in time."""

    kind: Literal["wave"] = "wave"
    speed: Positive = 1.0
    duration: Positive = 4.0

    def build(self) -> Problem:
        return self._problem(
            domain=box([0], [1]),
            time=[0, self.duration],
            equations=["diff(u, t, 2) = c**2*diff(u, x, 2)"],
            boundary=["u = 0"],
            initial=["u = sin(pi*x) + sin(3*pi*x)/2", "diff(u, t) = 0"],
            let={"c": self.speed},
            exact={"u": "sin(pi*x)*cos(pi*c*t) + sin(3*pi*x)*cos(3*pi*c*t)/2"},
        )


class Burgers(Entry):
    """Burgers' equation: a sine that steepens into a viscous shock."""

    kind: Literal["burgers"] = "burgers"
    nu: Positive = _REFERENCE_VISCOSITY

    def build(self) -> Problem:
        return self._problem(
            domain=box([-1], [1]),
            time=[0, 1],
            equations=["diff(u, t) + u*diff(u, x) = nu*diff(u, x, 2)"],
            boundary=["u = 0"],
            initial=["u = -sin(pi*x)"],
            let={"nu": self.nu},
            solver={"tol": 1e-6},
        )

    def truth(self) -> Truth | None:
        known = math.isclose(self.nu, _REFERENCE_VISCOSITY, rel_tol=1e-12)
        return self._reference("xt", measure=2) if known else None
