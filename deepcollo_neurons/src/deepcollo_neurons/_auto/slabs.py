"""Problems with time: one space-time slab after another, with the error carried along."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from deepcollo_core.engine import Array, Field, Verdict
from deepcollo_neurons._auto import foresight
from deepcollo_neurons._auto.adaptation import Adaptation, SlabTooLong
from deepcollo_neurons._auto.attempts import Attempt
from deepcollo_neurons._auto.fitting import peaks
from deepcollo_neurons._auto.mesh import Mesh
from deepcollo_neurons._auto.workshop import Workshop

_PASSES = 4
_STALLS = 4
_SHORTEST = 1e-9
"""Of the whole span."""


def solve_in_time(shop: Workshop) -> Verdict:
    """March through the span; if the errors add up to too much, march again with more care."""
    care = 1.0
    for remaining in reversed(range(_PASSES)):
        march = _March(shop, care, persist=not remaining or care * shop.tol < 1e-13)
        try:
            verdict = march.run()
        finally:
            march.hand_in()
        if verdict is not None:
            return verdict
        care *= march.shortfall
        shop.fitter.least = np.minimum(shop.fitter.least, march.peaks if march.done else np.inf)
    raise AssertionError("the last pass always gives a verdict")


@dataclass(eq=False)
class _Outline:
    """The cell sizes that the next slab should start with."""

    lower: Array
    upper: Array
    half: Array


@dataclass(eq=False)
class _March:
    shop: Workshop
    care: float
    persist: bool
    """Whether to go on to the end even when the tolerance is lost."""
    fields: list[Field] = field(default_factory=list)
    done: bool = False
    shortfall: float = 1.0

    def __post_init__(self) -> None:
        model = self.shop.run.model
        self.start, self.end = float(model.lower[-1]), float(model.upper[-1])
        self.now = self.start
        self.peaks = np.zeros(len(model.unknowns))
        self._bound, self._error = np.zeros_like(self.peaks), np.zeros_like(self.peaks)
        self._sums = np.full(2, 1e-300)
        self._stalls: list[Verdict] = []
        self._last: Attempt | None = None
        self._worst: tuple[float, ...] | None = None
        self._reported = 0
        self.shop.fitter.before = self.shop.fitter.drift = None

    def run(self) -> Verdict | None:
        """The verdict, or None to ask for another pass."""
        span = self.end - self.start
        length, outline, patience, calm = span, None, 1, 0
        while not self.done:
            upto = self._slab_end(length)
            length = upto - self.now
            try:
                verdict = self._solve_slab(upto, outline)
            except SlabTooLong as refusal:
                outline = _outline(refusal.mesh, np.ones(refusal.mesh.half.shape), everywhere=True)
                length, patience, calm = length / 2, 4 * patience if self.fields else 1, 0
                continue
            attempt = self._last
            assert attempt is not None
            if verdict.ending != "met":
                self._worst = self._worst or attempt.worst_point
                lost = not math.isfinite(attempt.estimate.error) or len(self._stalls) == _STALLS
                if verdict.ending != "stalled" or lost:
                    reason = f"{verdict.reason} This happened after t = {self.now:.6g}."
                    return Verdict(verdict.ending, reason, verdict.remedy)
                if not attempt.estimate.bound <= self.shop.tol:
                    self._stalls.append(verdict)
            self._accept(attempt, upto)
            if self._relative(self._bound) > self.shop.tol and not (self.persist or self._stalls):
                reached = (self.now - self.start) / span
                self.shortfall = max(
                    0.3 * reached * self.shop.tol / self._relative(self._bound), 1e-4
                )
                return None
            calm += 1
            longer, growth = _room_to_grow(
                attempt, self.shop.fitter.sizes, self._target, calm >= min(patience, 32)
            )
            outline = _outline(attempt.mesh, growth, everywhere=False)
            if longer > 1:
                length, patience, calm = longer * length, max(patience // 2, 1), 0
        if self._stalls:
            return self._stalls[0]
        if self._relative(self._bound) > self.shop.tol:
            return Verdict(
                "stalled",
                "Errors grow in time faster than more accurate steps can offset.",
                "Try a looser tol or a shorter time span.",
            )
        return Verdict("met")

    def hand_in(self) -> None:
        """Make this pass the run's answer, unless an earlier one got to the end and it did not."""
        if self.fields and (self._reported < len(self.fields) or self.done):
            self._record()

    def _slab_end(self, length: float) -> float:
        model, left = self.shop.run.model, self.end - self.now
        upto = self.end if length > 0.9 * left else self.now + length
        if model.dividers and upto < self.end:
            # An interface in time must fall inside a slab, where its conditions are imposed.
            lower, upper = model.lower.copy(), model.upper.copy()
            lower[-1], upper[-1] = upto - 1e-3 * length, upto + 1e-3 * length
            if len(self.shop.layout.split_hints(lower, upper)[-1]):
                upto += length / 16
        return upto

    def _solve_slab(self, upto: float, outline: _Outline | None) -> Verdict:
        shop, model, span = self.shop, self.shop.run.model, self.end - self.start
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[-1], upper[-1] = self.now, upto
        mesh = shop.whole(lower, upper)
        if outline is not None:
            always = np.full((len(outline.half), 1), np.inf)
            bounds = [np.hstack([outline.lower[:, :-1], -always])]
            bounds += [np.hstack([side[:, :-1], always]) for side in (outline.upper, outline.half)]
            mesh = foresight.around(shop.run, mesh, *bounds)
        mesh = foresight.for_features(shop.run, mesh, shop.degrees.working)
        share = (upto - self.now) / span
        tol = shop.tol * self.care * (1.0 if share == 1 else max(0.5 * math.sqrt(share), 1e-2))
        adaptation = Adaptation(shop, tol, self._hear, may_shorten=share > _SHORTEST)
        self._target = adaptation.target
        explore = outline is None and len(mesh.boxes) == 1
        return adaptation.solve(
            mesh, shop.degrees.first if explore else shop.degrees.working, explore
        )

    def _hear(self, attempt: Attempt) -> None:
        fitter = self.shop.fitter
        if self._last is None and self.care == 1:
            # The first look at the whole span keeps a quiet start from being resolved needlessly.
            fitter.least = 0.03 * np.nan_to_num(attempt.step.peaks, nan=0.0, posinf=0.0)
            self.shop.run.best = attempt.step.field
        self._last = attempt

    def _accept(self, attempt: Attempt, upto: float) -> None:
        fitter, step, found = self.shop.fitter, attempt.step, attempt.estimate
        responses = step.system.coefficients
        drift = responses[:, :, 1] + (responses[:, :, 3] if fitter.drift is not None else 0.0)
        if attempt.change is not None:
            drift = drift + found.margin * attempt.change.coefficients
        fitter.before, fitter.drift = step.field, Field(step.field.patches, drift)
        self.peaks = np.maximum(self.peaks, step.peaks)
        fitter.least = np.maximum(fitter.least, self.peaks)
        bound = found.bound if math.isfinite(found.bound) else found.error
        self._sums += found.error, bound
        carried = peaks(self.shop.run, fitter.drift, attempt.space.points)
        self._bound = np.maximum.reduce([self._bound, carried, bound * fitter.sizes])
        sharper = carried * self._sums[0] / self._sums[1]
        self._error = np.maximum.reduce([self._error, sharper, found.error * fitter.sizes])
        self.fields.append(step.field)
        self.now, self.done, self._latest = upto, upto == self.end, attempt
        if len(self.fields) > 1.2 * self._reported and not self.done:
            self._record()

    def _relative(self, errors: Array) -> float:
        fitter = self.shop.fitter
        sizes = fitter.sizes
        if self.done:
            true = np.maximum(self.peaks, max(self.shop.run.atol / self.shop.tol, 1e-100))
            sizes = np.where(fitter.vanishing, sizes, true)
        return float((errors / sizes).max())

    def _record(self) -> None:
        run, attempt = self.shop.run, self._latest
        patches = tuple(patch for part in self.fields for patch in part.patches)
        error = self._relative(self._error)
        complete = math.isfinite(run.estimated_error)
        run.record(
            Field(patches, torch.cat([part.coefficients for part in self.fields])),
            family=attempt.family,
            points=len(attempt.step.residual),
            residual=attempt.residual,
            improvement=attempt.improvement,
            estimated_error=error,
            worst_point=self._worst or attempt.worst_point,
            kept=not complete or (self.done and error <= max(run.estimated_error, self.shop.tol)),
            remember=self.done,
        )
        if not self.done and not complete:
            run.estimated_error = math.inf
        self._reported = len(self.fields)


def _room_to_grow(
    attempt: Attempt, sizes: Array, target: float, lengthen: bool
) -> tuple[float, Array]:
    """The factor on the next slab's length, and those [cells, d] on its cells' widths.

    Stretching an axis multiplies a coefficient by the factor for each degree along that axis.
    """
    solution, mesh = attempt.step.field, attempt.mesh
    degrees = solution.patches[0].blocks[0].parameters["degrees"].cpu().numpy()
    rows = solution.offsets[:-1, None] + np.arange(len(degrees))
    squares = ((solution.coefficients.cpu().numpy()[rows] / sizes) ** 2).sum(axis=2)
    # Noise from rougher cells spoils the extrapolation; a gap well below the top degree does not.
    ample = np.einsum("pn,na->pa", squares, degrees >= 0.6 * (attempt.degree - 2)) < target**2
    top = degrees.sum(axis=1) > attempt.degree - 2
    tail, degrees = squares[:, top], degrees[top]
    late = (mesh.upper[:, -1] == mesh.upper[:, -1].max())[mesh.box_of]
    heights = mesh.half[mesh.box_of, -1]
    reach = (mesh.upper[:, -1].max() - mesh.lower[:, -1].min()) / (2 * heights)
    longer = 1.0
    for factor in (2.0, 1.5, 1.25) if lengthen else ():
        stretched = tail * (factor * reach[:, None]).clip(max=1e3) ** (2.0 * degrees[:, -1])
        fine = (stretched.sum(axis=1) < (0.3 * target) ** 2) | (ample[:, -1] & (reach < 1.01))
        if fine[late].mean() > 0.9:
            longer, tail = factor, np.where(fine[:, None], stretched, tail)
            break
    growth = np.ones(ample.shape)
    for axis in range(growth.shape[1] - 1):
        stretched = tail * 4.0 ** degrees[:, axis]
        fine = (stretched.sum(axis=1) < (0.3 * target) ** 2) | ample[:, axis]
        growth[fine, axis], tail = 2.0, np.where(fine[:, None], stretched, tail)
    return longer, -mesh.by_box(-growth)


def _outline(mesh: Mesh, growth: Array, everywhere: bool) -> _Outline:
    """The cells at a slab's end or, for a second try at the slab, `everywhere` in its first half."""
    first, last = mesh.lower[:, -1].min(), mesh.upper[:, -1].max()
    chosen = mesh.lower[:, -1] < (first + last) / 2 if everywhere else mesh.upper[:, -1] == last
    return _Outline(mesh.lower[chosen], mesh.upper[chosen], (mesh.half * growth)[chosen])
