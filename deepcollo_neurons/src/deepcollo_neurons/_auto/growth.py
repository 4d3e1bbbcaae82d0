"""How fast a problem with time can amplify a disturbance.

A slab that is too long to hold an unstable mode would let a tiny seed of it pass unseen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepcollo_core.engine import Array, Field, Run

_WAVES = np.concatenate([[0.0], 2.0 ** np.arange(1, 12.5, 0.5)])
"""Wavenumbers, in units of one over the domain's width."""
_BULK = 0.8
"""Growth on less of the domain than the rest of this, as in a moving front, is not a mode."""


class Growth(NamedTuple):
    rate: float
    wavenumber: Array
    """By axis of space: the least at which the growth is near its fastest."""
    unbounded: bool
    """Whether ever shorter waves grow ever faster."""


def fastest_growth(run: Run, x: Array, field: Field | None) -> Growth:
    """From the equations frozen at the points `x`, and linearised about `field`."""
    model = run.model
    spatial, unknowns = x.shape[1] - 1, len(model.unknowns)
    extent = (model.upper - model.lower)[:-1]
    waves = (_WAVES[:, None, None] * np.eye(spatial) / extent).reshape(-1, spatial)
    top = max(term.order[-1] for form in model.equations for term in form.terms)
    unit = float(model.upper[-1] - model.lower[-1])
    points, regions = run.tensor(x), model.regions(x)
    owners = None if field is None else field.locate(x, regions)
    symbol = np.zeros((top + 1, len(x), len(waves), unknowns, unknowns), dtype=complex)
    for row, form in enumerate(model.equations):
        values = None if field is None else field.terms(points, form.terms, owners)
        slopes = form.linearize(points, values, None, regions).slopes.cpu().numpy()
        if form.linear and (slopes == slopes[:1]).all():
            slopes = slopes[:1]
        for (unknown, order), slope in zip(
            form.terms, np.nan_to_num(slopes.T, posinf=0, neginf=0), strict=True
        ):
            factor = np.prod((1j * waves) ** np.array(order[:-1]), axis=1) / unit ** order[-1]
            symbol[order[-1], :, :, row, unknown] += slope[:, None] * factor
    if not top:
        return Growth(0.0, np.zeros(spatial), False)
    if (symbol == symbol[:, :1]).all():
        symbol = symbol[:, :1]
    roots = _roots(symbol) / unit
    # Beside a fast oscillation, a real part is an artefact of freezing the coefficients.
    real = (roots.real > 0.3 * np.abs(roots.imag)) | ~waves.any(axis=1)[:, None]
    rates = np.quantile(np.where(real, roots.real, 0.0).max(axis=2), _BULK, axis=0, method="lower")
    rates = np.maximum(rates, 0.0).reshape(len(_WAVES), spatial)
    first = (rates >= 0.8 * rates.max(axis=0)).argmax(axis=0)
    unbounded = bool((rates[-1] > 1.7 * rates[-3]).any() and rates[-1].max() * unit > 40)
    return Growth(float(rates.max()), _WAVES[first] / extent, unbounded)


def _roots(symbol: Array) -> Array:
    """The m at which the matrix polynomial sum(symbol[j] m^j) is singular; zero for none."""
    top, size = len(symbol) - 1, symbol.shape[-1]
    symbol = symbol / (np.abs(symbol).max(axis=(0, -1))[..., None] + 1e-300)
    with np.errstate(all="ignore"):
        if size == 1 and top == 1:
            return np.asarray(np.nan_to_num(-symbol[0] / symbol[1], posinf=0, neginf=0)[..., 0])
        pencil = np.zeros((2, *symbol.shape[1:-2], top * size, top * size), dtype=complex)
        pencil[0, ..., :-size, size:] = pencil[1, ..., :-size, :-size] = np.eye((top - 1) * size)
        pencil[0, ..., -size:, :] = -np.concatenate(list(symbol[:-1]), axis=-1)
        pencil[1, ..., -size:, -size:] = symbol[-1]
        # Inverting about a shift sends the infinite roots of constraints to zero.
        shift = 1.3 + 0.4j
        shifted = pencil[0] - shift * pencil[1]
        regular = np.linalg.det(shifted) != 0
        inverse = np.zeros(shifted.shape[:-1], dtype=complex)
        inverse[regular] = np.linalg.eigvals(np.linalg.solve(shifted[regular], pencil[1][regular]))
        finite = np.abs(inverse) > np.maximum(
            1e-6 * np.abs(inverse).max(axis=-1, keepdims=True), 1e-7
        )
        return np.where(finite, shift + 1 / inverse, 0.0)
