"""What the equations' coefficients say about the solution's own lengths."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deepcollo_core.engine import Array, Field, Run


def frozen(
    run: Run, x: Array, regions: Array, field: Field | None
) -> Iterator[tuple[Array, Array]]:
    """For each equation and unknown in it, the orders [terms, d] and coefficients [n, terms]."""
    points = run.tensor(x)
    owners = None if field is None else field.locate(x, regions)
    for form in run.model.equations:
        values = None if field is None else field.terms(points, form.terms, owners)
        slopes = form.linearize(points, values, None, regions).slopes.cpu().numpy()
        unknowns = np.array([term.unknown for term in form.terms])
        orders = np.array([term.order for term in form.terms])
        for unknown in np.unique(unknowns):
            yield orders[unknowns == unknown], slopes[:, unknowns == unknown]


def exponents(run: Run, x: Array, regions: Array, directions: Array, field: Field | None) -> Array:
    """The rates m [n, roots] for which exp(m s) along a direction solves a frozen equation."""
    found = [np.zeros((len(x), 1), dtype=complex)]
    for orders, slopes in frozen(run, x, regions, field):
        totals = orders.sum(axis=1)
        if (degree := int(totals.max())) < 2:
            continue
        along = slopes * np.prod(directions[:, None, :] ** orders, axis=2)
        powers = np.column_stack([along[:, totals == n].sum(axis=1) for n in range(degree + 1)])
        companion = np.zeros((len(x), degree, degree))
        companion[:, 1:, :-1] = np.eye(degree - 1)
        with np.errstate(all="ignore"):
            companion[:, :, -1] = -powers[:, :-1] / powers[:, -1:]
        companion[~np.isfinite(companion).all(axis=(1, 2))] = 0.0
        found.append(np.linalg.eigvals(companion).astype(complex))
    return np.concatenate(found, axis=1)
