"""The commands for writing problem files: `new` and `check`."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from deepcollo_core._cli.inputs import (
    Assignments,
    Settings,
    Source,
    catalogue_entry,
    make_solver,
    open_problem,
)
from deepcollo_core._cli.output import say
from deepcollo_core._errors import InputError
from deepcollo_core._files import replacing

if TYPE_CHECKING:
    from deepcollo_core._language.model import Model
    from deepcollo_core._types import Array

_BOUNDARY_POINTS = 20_000


def new(
    name: Annotated[
        str | None,
        Argument(
            metavar="[NAME|FILE]", help="A catalogue problem, or a .toml file for the starter."
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(help="Where to write; by default NAME.toml or problem.toml.")
    ] = None,
    assignments: Assignments = None,
    force: Annotated[bool, Option("--force", help="Replace a file that exists.")] = False,
) -> None:
    """Write a commented starter problem, or a catalogue problem, as a file."""
    if name is not None and name.lower().endswith(".toml") and out is None:
        name, out = None, Path(name)
    settings = Settings.parse(assignments)
    if settings.solver or settings.strategy or (name is None and settings.problem):
        raise InputError("Here, --set takes only the parameters of a catalogue problem.")
    if name is None:
        text = files(__package__).joinpath("starter.toml").read_text(encoding="utf-8")
    else:
        text = catalogue_entry(name, settings.problem).build().to_toml()
    out = out or Path(f"{name or 'problem'}.toml")
    if out.is_file() and not force:
        raise InputError(f"{out} exists. Choose another name with --out, or add --force.")
    with replacing(out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    say(f"Wrote {out}.")


def check(source: Source, assignments: Assignments = None) -> None:
    """Validate a problem, and show what it says."""
    settings = Settings.parse(assignments)
    problem, _ = open_problem(source, settings.problem)
    model = problem.compile()
    make_solver(problem, settings, {})._completed_by(problem)
    say(f"{problem.name or source}: a valid {'linear' if model.linear else 'nonlinear'} problem")
    say(f"unknowns: {', '.join(model.unknowns)}")
    say(f"domain: {model.domain.kind}; {_extent(model, model.lower, model.upper)}")
    if model.periodic:
        say(f"periodic in: {', '.join(model.coordinates[axis] for axis in model.periodic)}")
    for form in (*model.equations, *model.initial, *(c.form for c in model.constraints)):
        say(form.label)
    _show_boundary(model)


def _show_boundary(model: Model) -> None:
    import numpy as np

    points = _boundary_points(model)
    free = np.ones(len(points), dtype=bool)
    for condition in model.boundary:
        taken = condition.select(points)
        free &= ~taken
        say(f"{condition.form.label}\n    takes {_part(model, points, taken)}")
    if free.any():
        say(f"no condition on {_part(model, points, free)}")


def _boundary_points(model: Model) -> Array:
    """Uniform points of the boundary, but for its periodic faces."""
    import numpy as np

    rng = np.random.default_rng(0)
    points, _ = model.domain.sample_boundary(_BOUNDARY_POINTS, rng)
    for axis in model.periodic:
        gap = np.minimum(points[:, axis] - model.lower[axis], model.upper[axis] - points[:, axis])
        points = points[gap > model.domain.slack]
    if model.time is None:
        return points
    return np.column_stack([points, rng.uniform(*model.time, len(points))])


def _part(model: Model, points: Array, chosen: Array) -> str:
    if chosen.all():
        return "the whole boundary"
    if not chosen.any():
        return "a very small part of the boundary"
    share = "under 1%" if chosen.mean() < 0.01 else f"about {min(chosen.mean(), 0.99):.0%}"
    extent = _extent(model, points[chosen].min(axis=0), points[chosen].max(axis=0))
    return f"{share} of the boundary: {extent}"


def _extent(model: Model, lower: Array, upper: Array) -> str:
    import numpy as np

    # Sampling finds the ends of a part to about a hundredth of the domain's size.
    digits = 2 - np.floor(np.log10(model.upper - model.lower)).astype(int)
    return ", ".join(
        f"{name} = {low:.12g}"
        if low == high
        else f"{name} in [{round(low, places) + 0:.12g}, {round(high, places) + 0:.12g}]"
        for name, low, high, places in zip(model.coordinates, lower, upper, digits, strict=True)
    )
