"""Adjusting the masses of a cut piece's points until they integrate polynomials exactly."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from deepcollo_core._geometry.points import Points
from deepcollo_core._types import Array

_HIGHEST_DEGREE = {2: 26, 3: 10}
_LEAST_SHARE = 0.1
"""No mass falls below this share of itself, or its row would hardly count in the fit."""


def matched(points: Points, fine: Points, axes: int, degree: int) -> Points:
    """The points, with the moments of a `fine` rule in the first two or three axes."""
    low, high = fine.x[:, :axes].min(axis=0), fine.x[:, :axes].max(axis=0)
    low, high = (
        np.minimum(low, points.x.min(axis=0)[:axes]),
        np.maximum(high, points.x.max(axis=0)[:axes]),
    )
    degree = min(degree, _HIGHEST_DEGREE[axes])

    def factors(x: Array) -> list[Array]:
        unit = (2 * x[:, :axes] - low - high) / np.where(high > low, high - low, 1.0)
        return [chebvander(column, degree) for column in unit.T]

    powers = np.indices((degree + 1,) * axes).reshape(axes, -1)
    total = powers.sum(axis=0)
    order = np.argsort(total, kind="stable")[: np.count_nonzero(total <= degree)]
    first, *others = factors(fine.x)
    rest = others[0] if axes == 2 else np.einsum("ni,nj->nij", *others).reshape(len(first), -1)
    wanted = ((first * fine.mass[:, None]).T @ rest).ravel()[order]
    values = np.ones((len(points.x), len(order)))
    for factor, power in zip(factors(points.x), powers[:, order], strict=True):
        values *= factor[:, power]
    gram = (values * points.mass[:, None]).T @ values
    # The ridge passes over polynomials that all but vanish on the piece, as do their integrals.
    gram += 1e-14 * gram[0, 0] * np.eye(len(gram))
    missing = wanted - points.mass @ values
    while True:
        count = np.count_nonzero(total <= degree)
        share = 1 + values[:, :count] @ np.linalg.solve(gram[:count, :count], missing[:count])
        if share.min() > _LEAST_SHARE or degree == 0:
            return Points(points.x, points.patch, points.mass * share)
        degree = degree * 3 // 4
