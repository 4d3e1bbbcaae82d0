"""The family of singular neurons."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from deepcollo_core import Family, InputError, Neurons, Request
from deepcollo_core.engine import Array, Guide, Order, Parameters
from deepcollo_neurons._singular import powers
from deepcollo_neurons._singular.atlas import atlas_of
from deepcollo_neurons._singular.cuts import trace_cut
from deepcollo_neurons._singular.places import extent
from deepcollo_neurons._singular.series import turned

_Offer = tuple[Array, Array, powers.Table]  # The point, the slope of its z, and its neurons.
_BOX_CORNERS = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])


class Singular(Family):
    """Powers and logarithms about the corners and changes of condition of a plane domain.

    It finds the points and their exponents from the problem. A request's width is the number of
    neurons for each point.
    """

    kind: Literal["singular"] = "singular"
    exponents: tuple[PositiveFloat, ...] | None = Field(default=None, min_length=1)
    """Offer exactly r^exponent sin(exponent theta) instead, theta measured from a side."""
    corner: tuple[float, float] | None = None
    """Serve this point only. With `exponents` the default is the widest corner."""
    reach: NonNegativeFloat = 1.0
    """How far from a patch, in its diameters, a point is still served."""
    max_points: PositiveInt = 16
    """The most points that one patch serves."""
    max_terms: PositiveInt = 48
    """The most neurons for one point, whatever the request."""
    time_degree: int = Field(default=7, ge=0, le=16)
    """The highest degree of the polynomials in time that multiply each term."""

    def propose(self, request: Request) -> Neurons | None:
        offers = self._found(request) if self.exponents is None else self._given(request)
        if not offers:
            return None
        points, slopes, tables = zip(*offers, strict=True)
        center, half = request.patch.center[:2], request.patch.half[:2]
        origins, local = (np.array(points) - center) / half, np.array(slopes) * half
        # |z| is at most one on the patch.
        farthest = np.abs(((_BOX_CORNERS[:, None] - origins) * local).sum(axis=2)).max(axis=0)
        parameters = powers.pack(origins, local / farthest[:, None], tables, request.centers)
        return Neurons(self, parameters, len(parameters["time_degrees"]))

    def values(self, parameters: Parameters, points: Tensor) -> Tensor:
        return powers.derivatives(parameters, points, [(0,) * points.shape[1]])[0]

    def derivatives(
        self, parameters: Parameters, points: Tensor, orders: Sequence[Order], guide: Guide = None
    ) -> list[Tensor]:
        return powers.derivatives(parameters, points, orders) if orders else []

    def _found(self, request: Request) -> list[_Offer]:
        model, patch = request.model, request.patch
        atlas = atlas_of(model)
        if request.width < 1 or model.domain.dimension != 2:
            return []
        lower, upper = patch.lower[:2], patch.upper[:2]
        nearby = atlas.near(lower, upper, self.reach)
        if self.corner is not None:
            nearby = nearby[nearby == self._match(request, atlas.points)]
        if len(nearby) > self.max_points:
            within = np.isin(nearby, atlas.near(lower, upper, 0.0))
            nearby = nearby[np.argsort(~within, kind="stable")[: self.max_points]]
        width = min(request.width, self.max_terms)
        time_degree = 0 if model.time is None else self.time_degree
        return [
            (site.cut.origin, site.series.slope, site.table(width, time_degree))
            for index in nearby
            for site in atlas.sites(index)
            if site.region == patch.region and site.cut.misses(lower, upper)
        ]

    def _given(self, request: Request) -> list[_Offer]:
        model, patch = request.model, request.patch
        corners = model.domain.corners() if model.domain.dimension == 2 else []
        if not corners:
            raise InputError("singular.exponents: the domain is not a plane one with a corner")
        if self.corner is None:
            corner = max(corners, key=lambda corner: corner.opening)
        else:
            corner = corners[self._match(request, np.array([c.point for c in corners]))]
        angle = corner.start + corner.opening / 2 + np.pi
        cut = trace_cut(model, np.array(corner.point), angle, model.domain.level)
        if not cut.misses(patch.lower[:2], patch.upper[:2]):
            return []
        # The argument of z is zero on the bisector, half the opening past the first side.
        neurons = [
            ((powers.Power(-1j * np.exp(0.5j * exponent * corner.opening), exponent),), in_time)
            for exponent in self.exponents or ()
            for in_time in range(1 if model.time is None else self.time_degree + 1)
        ]
        return [(cut.origin, turned(np.array([1, 1j]), angle), powers.tabulate(neurons))]

    def _match(self, request: Request, points: Array) -> int:
        gaps = np.abs(points - np.array(self.corner)).max(axis=1)
        if not (gaps < 1e-6 * extent(request.model)).any():
            raise InputError(f"singular.corner: the domain has no corner at {self.corner}")
        return int(gaps.argmin())
