"""The adaptive loop on cells: raise the degree while that pays, then split where it must."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepcollo_core.engine import Array, Field, Verdict
from deepcollo_neurons._auto import estimate, foresight, marking, wellposed
from deepcollo_neurons._auto.estimate import Estimate
from deepcollo_neurons._auto.fitting import Step, padded, peaks
from deepcollo_neurons._auto.mesh import Mesh
from deepcollo_neurons._auto.newton import NewtonFailed, solve_nonlinear
from deepcollo_neurons._auto.space import Space
from deepcollo_neurons._auto.starts import starts
from deepcollo_neurons._auto.workshop import Workshop


@dataclass(eq=False)
class Attempt:
    """A solve on a mesh at a degree."""

    mesh: Mesh
    degree: int
    space: Space
    step: Step
    misses: Array
    """By piece, relative to the unknowns' sizes, and zero where it is only rounding."""
    estimate: Estimate
    change: Field | None = None
    """From the attempt that it was checked against."""

    @property
    def worst(self) -> float:
        return float(self.misses.max())

    @property
    def residual(self) -> float:
        return float(np.linalg.norm(self.step.system.misses))

    @property
    def improvement(self) -> float | None:
        """The energy norm of the correction, if the attempt was one."""
        if self.step.start is None:
            return None
        return math.sqrt(max(float(self.step.residual.square().sum()) - self.residual**2, 0.0))

    @property
    def family(self) -> str:
        kinds = (block.family.kind for patch in self.space.patches for block in patch.blocks)
        return "+".join(dict.fromkeys(kinds))

    @property
    def worst_point(self) -> tuple[float, ...]:
        step = self.step
        if len(self.misses) == 1:
            return step.grid.worst_point(step.grid.residual(step.field, step.linear.weight))
        inner = self.space.points.interior
        x = inner.x[inner.patch == step.system.misses.argmax()]
        return tuple(x[np.abs(x - x.mean(axis=0)).sum(axis=1).argmin()].tolist())


class SlabTooLong(Exception):
    """A shorter time slab would serve better than this one, whose last attempt had `mesh`."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__()
        self.mesh = mesh


class Adaptation:
    """Drives one domain, or one time slab, to a tolerance. `report` hears of every attempt."""

    def __init__(
        self,
        shop: Workshop,
        tol: float,
        report: Callable[[Attempt], None],
        may_shorten: bool = False,
    ) -> None:
        self._shop, self._run, self._fitter = shop, shop.run, shop.fitter
        self._spaces, self._degrees = shop.spaces, shop.degrees
        self._tol, self._report = tol, report
        self._sources = foresight.Sources(shop.run)
        self._may_shorten = may_shorten
        self._failures: list[float] = []
        self._reached: list[float] = []
        self.target = 0.15 * tol
        """The residual of a cell at which the tolerance is expected to be met."""

    def solve(self, mesh: Mesh, degree: int, explore: bool) -> Verdict:
        """Start from a mesh and degree. To `explore` is to try higher degrees before splitting."""
        try:
            return self._adapt(self._attempt(mesh, degree, None), explore)
        except NewtonFailed as failure:
            return wellposed.newton_verdict(failure)

    def _adapt(self, current: Attempt, explore: bool) -> Verdict:
        earlier: Attempt | None = None
        record, idle, singular = (math.inf, 0), 0, 0
        while True:
            if verdict := wellposed.bare_boundary(self._run, current.space, current.step.field):
                return verdict
            singular = singular + 1 if current.step.amplification > estimate.SINGULAR else 0
            if singular and (verdict := self._singular_verdict(current, singular)):
                return verdict
            open_ = current.misses * current.mesh.splittable.any(axis=1)[current.mesh.box_of]
            if open_.max() <= 2 * self.target:
                outcome = self._check(current, stuck=open_.max() < current.worst)
                if isinstance(outcome, Verdict):
                    return outcome
                if outcome is not current:
                    earlier, current = current, outcome
                    continue
            size = len(current.step.field.coefficients)
            idle += 1
            if open_.max() < 0.5 * record[0]:
                record, idle = (open_.max(), size), 0
            if idle > 60 or (idle > 6 and size > 40 * record[1] + 20_000):
                return Verdict("stalled", "Refining no longer reduces the residual.")
            degree = self._next_degree(earlier, current) if explore else None
            if degree is not None:
                earlier, current = current, self._attempt(current.mesh, degree, current)
            elif explore and self._rough_at_corners(current) and self._enrich(current.mesh):
                earlier, current = None, self._attempt(current.mesh, current.degree, current)
            else:
                earlier, explore = None, False
                mesh, degree = self._refined(current, open_)
                field, current = current.step.field, None  # type: ignore[assignment]
                current = self._attempt(mesh, degree, field)

    def _check(self, coarse: Attempt, stuck: bool) -> Verdict | Attempt:
        """Test an attempt against a richer one. Short of a verdict, the one to go on from."""
        fine = self._attempt(coarse.mesh, coarse.degree + 2, coarse, check=True)
        found = fine.estimate
        if found.bound <= self._tol:
            return Verdict("met")
        if not found.settled:
            if fine.degree < self._degrees.most + 16 or fine.step.amplification > estimate.SINGULAR:
                return fine
            return Verdict("stalled", "The problem is too close to singular to bound the error.")
        if found.rounding > 0.7 * self._tol or (not coarse.worst and self.target == 0):
            return Verdict(
                "stalled",
                "Rounding in float64, as this problem amplifies it, is as large as the tolerance.",
                "Try a looser tol, or give atol if an unknown is zero.",
            )
        if stuck and coarse.worst > 2 * self.target:
            return Verdict("stalled", "The cells there cannot be made any smaller.")
        self.target = coarse.worst * float(np.clip(0.3 * self._tol / found.bound, 0.01, 0.3))
        affordable = fine.degree <= (
            self._degrees.most if len(fine.mesh.boxes) == 1 else self._degrees.working + 2
        )
        return (
            fine if not coarse.worst or (affordable and fine.worst <= 2 * self.target) else coarse
        )

    def _singular_verdict(self, attempt: Attempt, count: int) -> Verdict | None:
        """A residual that refinement removes means many solutions; one that stays, none."""
        left = wellposed.unexplained(attempt.step)
        self._failures.append(left)
        lasting = count >= 3 and left > 0.5 * self._failures[-3]
        if count >= 2 and (left < 1e-7 or lasting):
            return wellposed.singular_verdict(self._run, attempt.step, left)
        return None

    def _next_degree(self, earlier: Attempt | None, current: Attempt) -> int | None:
        """The degree to try next on the same cells, if the rate so far promises the target."""
        degree, most = current.degree, self._degrees.most
        stride = max(2, degree // 2)
        if earlier is None:
            return min(degree + stride, most) if degree + 2 <= most else None
        rate = math.log(max(earlier.worst, 1e-300) / current.worst) / (degree - earlier.degree)
        needed = math.log(current.worst / self.target) / max(rate, 1e-3)
        # Convergence speeds up once the waves are resolved, so early rates get some credit.
        if degree >= most or degree + 0.7 * needed > most or (rate < 0.45 and needed > 2):
            return None
        return min(degree + max(2, min(math.ceil(needed), stride + 2)), most)

    def _rough_at_corners(self, current: Attempt) -> bool:
        """Whether a corner, rather than the data or a wave, may be what holds an attempt back."""
        mesh, misses = current.mesh, current.misses
        if self._shop.enriched:
            return False
        if len(mesh.boxes) == 1:
            degree = self._degrees.working
            return self._sources.suffice(mesh, degree, self._fitter.scales, 1e-2 * current.worst)
        stands_out = len(misses) < 8 or current.worst > 4 * np.median(misses)
        return stands_out and bool(self._spaces.extra_blocks(mesh.pieces[int(misses.argmax())]))

    def _enrich(self, mesh: Mesh) -> bool:
        """Switch the singular neurons on. False if that changes nothing."""
        was, self._shop.enriched = self._shop.enriched, True
        return not was and any(self._spaces.extra_blocks(piece) for piece in mesh.pieces)

    def _refined(self, current: Attempt, misses: Array) -> tuple[Mesh, int]:
        run, mesh, field = self._run, current.mesh, current.step.field
        degree = self._degrees.working
        finer = self._sources.resolve(mesh, degree, self._fitter.scales, 0.5 * self.target)
        if finer is mesh:
            marked = misses > max(0.5 * self.target, 0.02 * misses.max())
            finer = marking.for_layers(run, mesh, current.space, field, marked, degree)
        if finer is mesh:
            if self._rough_at_corners(current) and self._enrich(mesh):
                return mesh, max(degree, current.degree)
            if current.degree < degree:
                return mesh, degree
            finer = mesh.split(
                marking.halvings(run, mesh, field, self._fitter.sizes, misses, marked, self.target)
            )
        if self._may_shorten and _mostly_split_in_time(finer):
            raise SlabTooLong(finer)
        return finer, degree

    def _attempt(
        self, mesh: Mesh, degree: int, previous: Attempt | Field | None, check: bool = False
    ) -> Attempt:
        """Solve, as a correction to `previous` if that is an attempt on the same mesh."""
        fitter = self._fitter
        space = self._spaces.make(mesh, degree, self._shop.enriched)
        grid = fitter.discretize(space)
        start = padded(previous.step.field, space) if isinstance(previous, Attempt) else None
        if self._run.model.linear:
            unfit = isinstance(previous, Attempt) and not check and previous.worst > 1e-3
            step = fitter.solve_linear(grid, None if unfit else start)
        else:
            near = previous.step.field if isinstance(previous, Attempt) else previous
            tries = [start] if check and start else starts(fitter, space, near)
            try:
                step = solve_nonlinear(fitter, grid, tries, patient=not self._may_shorten)
            except NewtonFailed as failure:
                return self._recover(mesh, degree, space, failure)
        attempt = self._judge(mesh, degree, space, step)
        if check and isinstance(previous, Attempt) and start is not None:
            attempt.change = Field(space.patches, step.field.coefficients - start.coefficients)
            moved = (
                step.change
                if step.start is start
                else peaks(self._run, attempt.change, grid.points)
            )
            fresh = self._spaces.fresh_points(mesh, space, degree)
            attempt.estimate = estimate.checked(fitter, previous.step, step, moved, space, fresh)
        self._report(attempt)
        return attempt

    def _judge(self, mesh: Mesh, degree: int, space: Space, step: Step) -> Attempt:
        misses = np.nan_to_num(step.system.misses, nan=1e100)
        misses = np.where(misses > 8 * step.noise, misses, 0.0)
        misses *= estimate.in_sizes(self._fitter, step)
        return Attempt(mesh, degree, space, step, misses, estimate.rough(self._fitter, step))

    def _recover(self, mesh: Mesh, degree: int, space: Space, failure: NewtonFailed) -> Attempt:
        """Newton's method may only lack resolution: try again, while that gets it further."""
        if self._may_shorten:
            raise SlabTooLong(mesh) from None
        attempt = self._judge(mesh, degree, space, failure.step)
        attempt.estimate = Estimate(math.inf, math.inf)
        self._report(attempt)
        self._reached.append(failure.reached)
        if len(self._reached) >= 3 and failure.reached < 1.02 * self._reached[-3] + 1e-6:
            raise failure
        if degree < self._degrees.working:
            return self._attempt(mesh, self._degrees.working, None)
        misses = attempt.misses + 1e-300
        counts = marking.halvings(
            self._run,
            mesh,
            failure.step.field,
            self._fitter.sizes,
            misses,
            misses >= 0.1 * misses.max(),
            self.target,
        )
        return self._attempt(mesh.split(counts), degree, None)


def _mostly_split_in_time(mesh: Mesh) -> bool:
    """Whether cells that span the slab's whole time are few beside those that do not."""
    length = mesh.upper[:, -1].max() - mesh.lower[:, -1].min()
    late = mesh.upper[:, -1] == mesh.upper[:, -1].max()
    short = late & (2 * mesh.half[:, -1] < 0.99 * length)
    return bool(short.sum() > 0.3 * late.sum())
