"""Integrals of expressions of a computed field."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.integrate import quad_vec

from deepcollo_core import _quadrature
from deepcollo_core._errors import InputError
from deepcollo_core._types import Array

if TYPE_CHECKING:
    from deepcollo_core._function import Function

_TIME_TOLERANCE = 1e-9


class Integral:
    """An expression, and the part of the domain or its boundary that it is integrated over."""

    def __init__(
        self, function: Function, expression: str, boundary: bool, on: str | None, where: str | None
    ) -> None:
        self._function, self._model = function, function._model
        self._form = self._model.form(expression)
        restricted = on is not None or where is not None
        self._selector = self._model.selector(where, on) if restricted else None
        self._selected = False
        self._boundary = boundary or restricted
        if self._form.uses_normal and not self._boundary:
            raise InputError(
                f"{expression!r} has values only on the boundary: integrate over that."
            )
        fields = filter(None, (function._field, function._minus))
        # [patches, lower or upper, d]
        self._boxes = np.array([(p.lower, p.upper) for field in fields for p in field.patches])

    def value(self, t: float | None) -> float:
        """At one time or, if the problem has time and `t` is None, over all of it."""
        span = self._model.time
        total = self._at(t) if span is None or t is not None else self._over(*span)
        if self._selector is not None and not self._selected:
            raise InputError("`on` and `where` select no part of the boundary.")
        return total

    def _select(self, points: Array) -> Array:
        assert self._selector is not None
        chosen = self._selector(points)
        self._selected |= bool(chosen.any())
        return chosen

    def _over(self, start: float, end: float) -> float:
        edges = np.unique(self._boxes[:, :, -1])
        inner = edges[(edges > start) & (edges < end)]
        return float(
            quad_vec(
                self._at, start, end, epsrel=_TIME_TOLERANCE, points=inner, limit=len(inner) + 20
            )[0]
        )

    def _at(self, t: float | None) -> float:
        model, boxes = self._model, self._boxes
        if t is not None:
            boxes = boxes[(boxes[:, 0, -1] <= t) & (t <= boxes[:, 1, -1])]

        def timed(points: Array, value: float | None = t) -> Array:
            return (
                points if value is None else np.column_stack([points, np.full(len(points), value)])
            )

        def integrand(points: Array, normals: Array | None) -> Array:
            coefficients = self._function._field.coefficients
            outward = None if normals is None else timed(normals, None if t is None else 0.0)
            with torch.no_grad():
                values = self._function._form_values(
                    self._form,
                    coefficients.new_tensor(timed(points)),
                    None if outward is None else coefficients.new_tensor(outward),
                )
            return values.cpu().numpy()

        return _quadrature.integrate(
            model.domain,
            integrand,
            boundary=self._boundary,
            select=None
            if self._selector is None
            else lambda points, _: self._select(timed(points)),
            breaks=[
                np.union1d(boxes[:, :, axis], model.knots[axis])
                for axis in range(model.domain.dimension)
            ],
            levels=[lambda x, level=level: level(timed(x)) for level in model.dividers],
        )
