"""The error estimate, relative and in the maximum norm. docs/error-control.md gives the reasons."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepcollo_core.engine import Array, Collocation
from deepcollo_neurons._auto.fitting import Fitter, Step
from deepcollo_neurons._auto.space import Space

SINGULAR = 1e11
"""An amplification beyond this is taken for a problem without a unique solution."""


@dataclass(frozen=True)
class Estimate:
    error: float
    """The best guess."""
    bound: float
    """What the verdict rests on; infinite for a stage that was not checked."""
    rounding: float = 0.0
    """The part of the bound that no refinement removes."""
    settled: bool = True
    """False while the amplification still grows with the space."""
    margin: float = 2.0
    """The bound's factor on the last change."""
    share: float = 1.0
    """The best guess's factor on the last change."""


def in_sizes(fitter: Fitter, step: Step) -> float:
    """The factor that makes a step's residuals relative to the unknowns' present sizes."""
    return float((step.scales / fitter.sizes).max())


def rough(fitter: Fitter, step: Step) -> Estimate:
    """From the fitted residual and its amplification alone: cautious, and no ground to stop."""
    misses = step.system.misses * in_sizes(fitter, step)
    error = max(3 * misses.max(), step.amplification * float(np.linalg.norm(misses)))
    return Estimate(float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)), np.inf)


def checked(
    fitter: Fitter, coarse: Step, fine: Step, change: Array, space: Space, fresh: Collocation
) -> Estimate:
    """From the `change` that a richer space made, and its residual on fresh points."""
    grid = fitter.discretize(space, fresh)
    check = grid.linearize(fine.field, fine.scales)
    unit = in_sizes(fitter, fine)
    after = grid.pattern.by_patch(grid.pattern.spread(check.residual[:, None])[:, 0]) * unit
    after = np.maximum(after, fine.system.misses * unit)
    before = np.linalg.norm(coarse.system.misses) * in_sizes(fitter, coarse)
    excess = np.maximum(after - 8 * fine.noise * unit, 0.0)
    rate = float(np.linalg.norm(excess) / before) if before > 0 else 0.0
    moved = float((change / fitter.sizes).max())
    rounding = float((fine.rounding / fitter.sizes).max())
    local = max(float(excess.max()), check.misfit * unit)

    regrown = fine.amplification_at(*coarse.weakest)
    amplification = max(fine.amplification, regrown)
    amplified = amplification * float(np.linalg.norm(excess))
    # Either the changes shrink geometrically, and the last one bounds the sum of those to come,
    # or the residual is so small that even its worst amplification is harmless.
    margin, share = 2.0, 1.0
    bound, error = 2 * moved + amplified, moved + amplified
    if rate < 0.9 and 2 * moved / (1 - rate) < bound:
        margin, share = 2 / (1 - rate), min(1.0, 3 * rate) / (1 - rate)
        bound, error = margin * moved, share * moved
    elif rate < 0.9:
        share = min(1.0, 3 * rate)
        error = max(min(error, share * moved / (1 - rate)), 0.0)
    settled = regrown <= 2 * coarse.amplification and amplification < SINGULAR
    bound = max(bound, 3 * local) + rounding
    error = max(error, 1.5 * local) + rounding
    if not settled:
        bound, error = np.inf, max(bound, amplified)
    if not np.isfinite(error):
        bound = error = np.inf
    return Estimate(error, bound, rounding, settled, margin, share)
