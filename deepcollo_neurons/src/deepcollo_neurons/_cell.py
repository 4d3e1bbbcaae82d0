"""The cell family: products of Chebyshev polynomials.

A small tanh network's span tends to the polynomials as its weights shrink. Taking that limit in
an orthogonal basis keeps the accuracy of flat neurons without their ill conditioning.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from deepcollo_core import Family, Neurons, Request
from deepcollo_core.engine import Array, Guide, Order, Parameters


class Cell(Family):
    """Polynomial neurons of bounded total degree, for adaptively split cells."""

    kind: Literal["cell"] = "cell"

    def propose(self, request: Request) -> Neurons:
        """The next `request.width` or so polynomials that the patch does not have yet."""
        dimension = len(request.patch.lower)
        held = sum(b.width for b in request.patch.blocks if isinstance(b.family, Cell))
        degree = next(p for p in itertools.count() if width(p, dimension) >= held + request.width)
        return self.of_degrees(up_to(degree, dimension)[held:], request.centers.device)

    def of_degrees(self, degrees: Array, device: torch.device) -> Neurons:
        """The products with these degrees [width, d] along the axes."""
        return Neurons(self, {"degrees": torch.tensor(degrees, device=device)}, len(degrees))

    def values(self, parameters: Parameters, points: Tensor) -> Tensor:
        return self.derivatives(parameters, points, [(0,) * points.shape[1]])[0]

    def derivatives(
        self, parameters: Parameters, points: Tensor, orders: Sequence[Order], guide: Guide = None
    ) -> list[Tensor]:
        degrees = parameters["degrees"].T.contiguous()
        tables = _Tables(points, degrees)
        return [tables.product(tables.get(0, order[0]), order, degrees).T for order in orders]

    def rows(
        self,
        parameters: Parameters,
        points: Tensor,
        orders: Sequence[Order],
        weights: Tensor,
        guide: Guide = None,
    ) -> Tensor:
        degrees = parameters["degrees"].T.contiguous()
        tables = _Tables(points, degrees)
        # Terms that differ only along the first axis are summed before they are expanded.
        leads: dict[Order, Tensor] = {}
        for order, weight in zip(orders, weights.T.contiguous(), strict=True):
            rest, lead = (0, *order[1:]), tables.get(0, order[0]) * weight
            leads[rest] = leads[rest].add_(lead) if rest in leads else lead
        products = (tables.product(lead, rest, degrees) for rest, lead in leads.items())
        total = next(products)
        for product in products:
            total += product
        return total.T

    def combine(
        self,
        parameters: Parameters,
        points: Tensor,
        orders: Sequence[Order],
        coefficients: Tensor,
        guide: Guide = None,
    ) -> Tensor:
        return self.combine_many(parameters, points[None], orders, coefficients[None])[:, 0]

    def combine_many(
        self, parameters: Parameters, points: Tensor, orders: Sequence[Order], coefficients: Tensor
    ) -> Tensor:
        degrees = parameters["degrees"].T.contiguous()
        tables = _Tables(points, degrees)
        batch, count, dimension = points.shape
        functions = coefficients.shape[2]
        # The first axis is contracted by a matrix product, leaving one sum per other degrees.
        key = degrees.new_zeros(degrees.shape[1])
        for along in degrees[1:]:
            key = (key * tables.size + along).unique(return_inverse=True)[1]
        distinct, slot = key.unique(return_inverse=True)
        rest = degrees.new_zeros(dimension, len(distinct)).index_copy_(1, slot, degrees)
        grid = points.new_zeros(batch, len(distinct), tables.size, functions)
        grid[:, slot, degrees[0]] = coefficients
        grid = grid.permute(0, 3, 1, 2).reshape(batch, -1, tables.size)
        partial = {
            n: (grid @ tables.get(0, n)).view(batch, functions, -1, count)
            for n in {order[0] for order in orders}
        }
        results = []
        for order in orders:
            total = partial[order[0]]
            for axis in range(1, dimension):
                total = total * tables.get(axis, order[axis]).index_select(1, rest[axis])[:, None]
            results.append(total.sum(dim=2))
        return torch.stack(results).transpose(2, 3)


def width(degree: int, dimension: int) -> int:
    return math.comb(degree + dimension, dimension)


class _Tables:
    """Derivatives [..., degree, n] of the Chebyshev polynomials along each axis."""

    def __init__(self, points: Tensor, degrees: Tensor) -> None:
        self.size = int(degrees.max()) + 1
        angles = points.movedim(-1, 0).clamp(-1, 1).acos().contiguous().unsqueeze(-2)
        multiples = torch.arange(self.size).to(points)[:, None]
        self._known = {(axis, 0): table for axis, table in enumerate((multiples * angles).cos())}

    def get(self, axis: int, order: int) -> Tensor:
        if (axis, order) not in self._known:
            values = self._known[axis, 0]
            self._known[axis, order] = values.new_tensor(_derivative(self.size, order)) @ values
        return self._known[axis, order]

    def product(self, lead: Tensor, order: Order, degrees: Tensor) -> Tensor:
        result = lead.index_select(0, degrees[0])
        for axis in range(1, len(order)):
            result = result * self.get(axis, order[axis]).index_select(0, degrees[axis])
        return result


@lru_cache(maxsize=256)
def _derivative(size: int, order: int) -> Array:
    """Row k holds the Chebyshev coefficients of that derivative of T_k."""
    k, j = np.ogrid[:size, :size]
    once = np.where((j < k) & ((k - j) % 2 == 1), np.where(j == 0, 1.0, 2.0) * k, 0.0)
    return np.linalg.matrix_power(once, order)


@lru_cache(maxsize=64)
def up_to(degree: int, dimension: int) -> Array:
    """All degrees [width, d] up to a total, lowest first."""
    degrees = np.arange(degree + 1)[:, None]
    for _ in range(dimension - 1):
        index, last = np.nonzero(degrees.sum(axis=1)[:, None] + np.arange(degree + 1) <= degree)
        degrees = np.column_stack([degrees[index], last])
    return np.asarray(degrees[np.argsort(degrees.sum(axis=1), kind="stable")])
