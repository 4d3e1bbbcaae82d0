"""A field: patches with coefficients, evaluated anywhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepcollo_core._engine.locate import Locator
from deepcollo_core._engine.patch import Patch
from deepcollo_core._types import Array, Order, Term


@dataclass(frozen=True, eq=False)
class Field:
    """All the unknowns as functions. A global network is a field of one patch."""

    patches: tuple[Patch, ...]
    coefficients: Tensor
    """[neurons, unknowns], patch after patch."""

    @cached_property
    def offsets(self) -> Array:
        return np.cumsum([0, *(patch.width for patch in self.patches)])

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.patches)

    def on_patch(self, index: int) -> Tensor:
        return self.coefficients[self.offsets[index] : self.offsets[index + 1]]

    def locate(self, points: Array, regions: Array | None = None) -> Array:
        """The index of the patch that holds each point, or -1 where there is none."""
        return self._locator.find(points, regions)

    def jets(self, points: Tensor, orders: Sequence[Order], owners: Array | None = None) -> Tensor:
        """Derivatives [orders, n, unknowns] at points, each in the patch that `owners` names.

        Without `owners` the points are located first. NaN where there is no patch.
        """
        if owners is None:
            owners = self.locate(points.detach().cpu().numpy())
        shape = (len(orders), len(points), self.coefficients.shape[1])
        if not orders or not len(points):
            return points.new_zeros(shape)
        by_patch = np.argsort(owners, kind="stable")
        indices, starts = np.unique(owners[by_patch], return_index=True)
        shuffle = torch.as_tensor(by_patch, device=points.device)
        parts = points[shuffle].split(np.diff([*starts, len(points)]).tolist())
        values = [
            self.patches[index].jets(part, orders, self.on_patch(index))
            if index >= 0
            else points.new_full((shape[0], len(part), shape[2]), torch.nan)
            for index, part in zip(indices, parts, strict=True)
        ]
        return points.new_empty(shape).index_copy_(1, shuffle, torch.cat(values, dim=1))

    def terms(self, points: Tensor, terms: Sequence[Term], owners: Array | None = None) -> Tensor:
        """The values [n, terms] that a form needs."""
        orders = list(dict.fromkeys(term.order for term in terms))
        jets = self.jets(points, orders, owners)
        columns = [jets[orders.index(term.order), :, term.unknown] for term in terms]
        return torch.stack(columns, dim=1) if columns else points.new_zeros(len(points), 0)
