"""One stage: the least-squares solution in a given space, by Newton's method if need be."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepcollo_core.engine import (
    Array,
    Collocation,
    Discretization,
    Field,
    LeastSquares,
    Linearized,
    Run,
    System,
)
from deepcollo_neurons._auto.space import Space

EPS = float(np.finfo(float).eps)
_PROBES = 2
_SINGULAR = 1e11
"""An amplification beyond this is taken for a problem without a unique solution."""


class Fitter:
    """Linear solves for one run, with the unknowns' sizes kept up to date.

    A time slab starts from the field `before`, whose estimated error is `drift`, and the sizes
    are at least `least`.
    """

    def __init__(self, run: Run, tol: float) -> None:
        self.run, self.tol = run, tol
        self.least_squares = LeastSquares(run)
        self.sizes = np.ones(len(run.model.unknowns))
        self.least = np.zeros(len(run.model.unknowns))
        self.vanishing = np.zeros(len(run.model.unknowns), dtype=bool)
        self.singular = _SINGULAR
        self._sized = len(self.sizes) == 1
        self.before: Field | None = None
        self.drift: Field | None = None

    @property
    def scales(self) -> Array:
        """The sizes as powers of two, so that the matrices of unchanged cells recur."""
        return np.asarray(2.0 ** np.round(np.log2(self.sizes)))

    def discretize(self, space: Space, points: Collocation | None = None) -> Discretization:
        return Discretization(
            self.run,
            space.patches,
            points or space.points,
            space.sharpness,
            self.before,
            space.focus,
        )

    def measure(self, grid: Discretization, field: Field, peaks: Array) -> None:
        """Take the sizes from a field whose unknowns reach `peaks`."""
        sizes = np.maximum(np.maximum(peaks, self.least), self.run.atol / self.tol)
        if len(sizes) > 1:
            # What cancels to rounding has no size of its own to be relative to.
            natural = grid.natural_sizes(field, peaks)
            self.vanishing = sizes < 1e-12 * natural
            sizes = np.where(self.vanishing, natural, sizes)
            self.singular = _SINGULAR * max(1.0, (natural / np.maximum(sizes, 1e-100)).max())
        self._sized = True
        self.sizes = np.clip(np.nan_to_num(sizes, nan=1.0), 1e-100, 1e100)

    def step(
        self,
        grid: Discretization,
        start: Field | None,
        offset: Callable[[Tensor], Tensor] | None = None,
    ) -> Step:
        """Solve the linearisation at `start`, for the residual less `offset(weights)`."""
        if not self._sized:
            self._guess_sizes(grid, start)
        scales = self.scales
        linear = grid.linearize(start, scales)
        signs = self.run.tensor(self.run.rng.choice([-1.0, 1.0], len(linear.rounding)))
        residual = linear.residual if offset is None else linear.residual - offset(linear.weight)
        targets = [-residual, linear.rounding, linear.rounding * signs]
        if self.drift is not None:
            targets.append(-grid.carried(self.drift, linear.weight))
        system = self.least_squares.solve(linear.rows, torch.stack(targets, dim=1), _PROBES)
        return Step(grid, start, scales, linear, residual, system)

    def _guess_sizes(self, grid: Discretization, start: Field | None) -> None:
        """From the data, and then through the equations that couple the unknowns."""
        sizes = np.zeros(len(self.sizes))
        for _ in range(len(sizes)):
            sizes = np.where(sizes > 0, sizes, grid.natural_sizes(start, sizes))
        self.sizes, self._sized = np.clip(np.where(sizes > 0, sizes, 1.0), 1e-100, 1e100), True

    def solve_linear(self, grid: Discretization, start: Field | None) -> Step:
        for _ in range(5):
            step = self.step(grid, start)
            self.measure(grid, step.field, step.peaks)
            # Only the ratios between the unknowns' sizes change the fit.
            if np.ptp(np.log2(self.sizes / step.scales)) <= 3:
                break
        return step


@dataclass(eq=False)
class _Spent:
    """What is kept of a system."""

    coefficients: Tensor
    misses: Array

    def amplification(self, patch: int, functional: Tensor) -> float:
        raise RuntimeError("the factors have been released")


@dataclass(eq=False)
class Step:
    """One linear solve, and what it tells about the solution and its error.

    Residuals are relative to `scales`; all other sizes are absolute, by unknown.
    """

    grid: Discretization
    start: Field | None
    scales: Array
    linear: Linearized
    residual: Tensor
    """Before the step."""
    system: System

    def release(self) -> None:
        """Free the factors, once what they tell has been read."""
        _ = self.amplification, self.peaks, self.noise
        self.system = _Spent(self.system.coefficients, self.system.misses)
        self.linear = dataclasses.replace(self.linear, rows=None)  # type: ignore[arg-type]
        del self._samples

    def standing(self) -> Step:
        """The step, not taken: its field and residual are those that it started from."""
        idle = dataclasses.replace(self)
        idle.field = self.taken(0.0)
        self.system.misses = by_patch(self.grid, self.residual)
        return idle

    def taken(self, share: float) -> Field:
        change = share * self.system.coefficients[:, :, 0]
        total = change if self.start is None else self.start.coefficients + change
        return Field(self.grid.patches, total)

    @cached_property
    def field(self) -> Field:
        return self.taken(1.0)

    @cached_property
    def _samples(self) -> tuple[Array, Array, Tensor]:
        """Points, their patches, and there [n, unknowns, responses] and last the new field."""
        parts = everywhere(self.grid.points), _vertices(self.grid)
        x, owners = (np.concatenate(part) for part in zip(*parts, strict=True))
        columns = torch.cat([self.system.coefficients, self.field.coefficients[:, :, None]], dim=2)
        fields = Field(self.grid.patches, columns.flatten(1))
        values = fields.jets(self.grid.run.tensor(x), [(0,) * x.shape[1]], owners)[0]
        return x, owners, values.view(len(x), *columns.shape[1:]).abs_()

    @cached_property
    def _maxima(self) -> Array:
        return self._samples[2].amax(dim=0).cpu().numpy()

    @property
    def peaks(self) -> Array:
        return self._maxima[:, -1]

    @property
    def change(self) -> Array:
        return self._maxima[:, 0]

    @property
    def rounding(self) -> Array:
        """What rounding in the equations does to the solution."""
        # Every row also carries the rounding of the neurons' own sums, which is white noise.
        white = 0.2 * EPS * (self.peaks / self.scales).max() * self._maxima[:, -2]
        return np.asarray(self._maxima[:, 1] + self._maxima[:, 2] + white + 2 * EPS * self.peaks)

    @property
    def passed_on(self) -> Tensor:
        """The coefficients of the error from rounding, and from the time slabs before."""
        responses = self.system.coefficients
        return 5 * responses[:, :, 1:3].sum(dim=2) + responses[:, :, 3:-_PROBES].sum(dim=2)

    @cached_property
    def noise(self) -> Array:
        """By patch, the residual that rounding alone would leave."""
        floor = 4 * EPS * float((self.peaks / self.scales).max())
        return by_patch(self.grid, self.linear.rounding) + floor

    @cached_property
    def weakest(self) -> tuple[Array, int, int]:
        """The point, patch and unknown that a residual moves most."""
        x, owners, values = self._samples
        spread = values[:, :, -1 - _PROBES : -1].sum(dim=2) / values.new_tensor(self.scales)
        index, unknown = divmod(int(spread.nan_to_num(torch.inf).argmax()), len(self.scales))
        return x[index], int(owners[index]), unknown

    def amplification_at(self, point: Array, patch: int, unknown: int) -> float:
        """The largest relative error that a residual of norm one can cause at a point."""
        x = self.grid.run.tensor(point[None])
        values = self.grid.patches[patch].rows(x, [(0,) * len(point)], x.new_ones(1, 1))[0]
        functional = values.new_zeros(len(self.scales), len(values))
        functional[unknown] = values / self.scales[unknown]
        size = self.system.amplification(patch, functional.ravel())
        return size if np.isfinite(size) else np.inf

    @cached_property
    def amplification(self) -> float:
        return self.amplification_at(*self.weakest)


def by_patch(grid: Discretization, by_equation: Tensor) -> Array:
    """The norm of each patch's share of the equations."""
    return grid.pattern.by_patch(grid.pattern.spread(by_equation[:, None])[:, 0])


def everywhere(points: Collocation) -> tuple[Array, Array]:
    """All of a collocation's points, and the patch of each."""
    sets = [points.interior, points.boundary, points.start, points.seams]
    present = [part for part in sets if part is not None]
    return np.concatenate([p.x for p in present]), np.concatenate([p.patch for p in present])


def _vertices(grid: Discretization) -> tuple[Array, Array]:
    """The corners of the patches' boxes that belong to them: polynomials swing most there."""
    model, count = grid.run.model, len(grid.patches)
    dimension = len(model.lower)
    high = (
        np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1
        if dimension < 9
        else (grid.run.rng.integers(2, size=(256, dimension)))
    )
    lower = np.array([patch.lower for patch in grid.patches])[:, None]
    upper = np.array([patch.upper for patch in grid.patches])[:, None]
    x = (lower + (upper - lower) * (1e-9 + high * (1 - 2e-9))).reshape(-1, dimension)
    owners = np.repeat(np.arange(count), len(high))
    mine = model.regions(x) == np.array([patch.region for patch in grid.patches])[owners]
    mine &= model.domain.level(x[:, : model.domain.dimension]) < 0
    return x[mine], owners[mine]


def peaks(run: Run, field: Field, points: Collocation) -> Array:
    """Each unknown's largest size at the points."""
    x, owners = everywhere(points)
    values = field.jets(run.tensor(x), [(0,) * x.shape[1]], owners)[0]
    return values.abs().amax(dim=0).cpu().numpy()


def padded(field: Field, space: Space) -> Field:
    """The same field in a space whose patches' blocks extend its own."""
    source = []
    for old, new, offset in zip(field.patches, space.patches, field.offsets, strict=False):
        held = [block.width for block in old.blocks] + [0] * (len(new.blocks) - len(old.blocks))
        for width, block, first in zip(held, new.blocks, np.cumsum([offset, *held]), strict=False):
            source += [first + np.arange(width), np.full(block.width - width, -1)]
    with_zero = torch.cat(
        [field.coefficients, field.coefficients.new_zeros(1, field.coefficients.shape[1])]
    )
    return Field(
        space.patches, with_zero[torch.as_tensor(np.concatenate(source), device=with_zero.device)]
    )
