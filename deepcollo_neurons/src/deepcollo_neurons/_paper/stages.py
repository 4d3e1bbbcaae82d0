"""Algorithm 1: the stages in turn, and when to stop."""

import math

import numpy as np

from deepcollo_core.engine import Run, Verdict
from deepcollo_neurons._paper.guess import with_guess
from deepcollo_neurons._paper.limits import refuse_jumps
from deepcollo_neurons._paper.schedule import is_open_ended, plan_stages
from deepcollo_neurons._paper.sites import Sites
from deepcollo_neurons._paper.span import Span
from deepcollo_neurons._paper.collocator import Collocator
from deepcollo_neurons._paper.strategy import Paper


def run_stages(settings: Paper, run: Run) -> Verdict:
    # Each stage has its own stream, so a continued solve does not repeat earlier draws.
    seed = int(run.rng.integers(2**63))
    setup = np.random.default_rng([seed, 0])
    refuse_jumps(run, setup)
    span = Span.resumed(run)
    if not span.networks:
        span = with_guess(span, settings.guess, setup)
    start, plans = span, plan_stages(settings, run)
    work: Collocator | None = None
    for plan in plans:
        if work is None or work.counts != plan.counts:
            work = Collocator(settings, run, plan.counts, start, np.random.default_rng([seed, 0]))
        old, span = span, work.advance(span, plan, np.random.default_rng([seed, plan.number]))
        if not span.networks:
            return Verdict("stalled", "Newton's method found no better function. Give a guess.")
        residual, previous = work.residual(span), work.residual(old)
        estimate = _step(run, work.fresh[0], old, span)
        last = plan is plans[-1] or (is_open_ended(settings, run) and _stalled(run, residual))
        error = estimate
        # The step measures the error before it; the residual's fall suggests what is left.
        audit = run.tol is not None and (
            last or estimate * min(1.0, residual / (previous or 1.0)) <= run.tol
        )
        if audit:
            from deepcollo_neurons._auto.audit import measured_error

            error = measured_error(run, span.field())
        run.record(
            span.field(),
            family="+".join(dict.fromkeys(family.kind for family in plan.families)),
            points=work.points,
            residual=residual,
            improvement=work.improvement(old, span),
            estimated_error=error,
            worst_point=work.worst_point(span),
            kept=span is not old or audit or run.best is None,
        )
        if run.tol is not None and audit and error <= run.tol:
            return Verdict("met")
        if last:
            break
    if run.tol is None:
        return Verdict("finished")
    if is_open_ended(settings, run):
        return Verdict("stalled", "More stages stopped helping.", remedy="Try the strategy auto.")
    return Verdict("stalled", "The schedule ended.", remedy="Continue it with more stages.")


def _step(run: Run, sites: Sites, old: Span, new: Span) -> float:
    """The stage's largest change, in the measure of the tolerance."""
    values = new.jets(sites)[0]
    floor = run.atol / run.tol if run.tol else 0.0
    change = (values - old.jets(sites)[0]).abs() / values.abs().amax(dim=0).clamp(min=floor)
    return float(change.nan_to_num(nan=0.0, posinf=math.inf).max())


def _stalled(run: Run, residual: float) -> bool:
    """Whether three stages have not halved the residual, once the networks are wide."""
    earlier = [stage.residual for stage in run.stages]
    return len(earlier) >= 7 and min(residual, *earlier[-2:]) >= min(earlier[:-2]) / 2
