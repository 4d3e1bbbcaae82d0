"""The QR factors of single patches, and their reuse among patches that are alike."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepcollo_core._engine.pattern import PatchRows, Rows
from deepcollo_core._engine.run import Run
from deepcollo_core._types import Array

RIDGE = 1e-14
"""On unit columns. Just above rounding: it only tames neurons that the points cannot tell apart."""


class Factor:
    """The QR factors of a patch's matrix, with unit columns and ridge rows below."""

    def __init__(self, rows: PatchRows) -> None:
        matrix = rows.matrix()
        count, self.width = matrix.shape
        self.height = count + self.width
        norms = torch.linalg.vector_norm(matrix, dim=0)
        self.norms = torch.where(norms > 0, norms, norms.max().clamp(min=1e-300))
        stacked = matrix.new_zeros(self.width, self.height).T
        torch.div(matrix, self.norms, out=stacked[:count])
        stacked[count:].fill_diagonal_(RIDGE)
        self._reflectors, self._tau = torch.geqrf(stacked)
        self.r = self._reflectors[: self.width].triu()
        self._ends = torch.as_tensor(rows.end_row, device=matrix.device)
        self._explicit = False

    @cached_property
    def q(self) -> Tensor:
        self._reflectors = torch.linalg.householder_product(self._reflectors, self._tau)
        self._explicit = True
        q: Tensor = self._reflectors
        return q

    @cached_property
    def schur(self) -> Tensor:
        """The normal matrix of the links, once the patch's neurons have absorbed what they can."""
        at_ends = self.q[self._ends]
        same_row = (self._ends[:, None] == self._ends).to(at_ends.dtype)
        return same_row.addmm_(at_ends, at_ends.T, alpha=-1)

    @cached_property
    def schur_root(self) -> Tensor:
        """A square root of `schur`, found without squaring the condition number."""
        columns = -(self.q @ self.q[self._ends].T)
        columns[self._ends, torch.arange(len(self._ends), device=columns.device)] += 1
        root: Tensor = torch.linalg.qr(columns, mode="r").R
        return root

    def fit(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """For targets [n, height], the best coefficients [n, width] and the residual norms."""
        if self._explicit:
            inside = targets @ self.q
            rest = targets.addmm(inside, self.q.T, alpha=-1)
        else:
            turned = torch.ormqr(self._reflectors, self._tau, targets.T, transpose=True).T
            inside, rest = turned[:, : self.width], turned[:, self.width :]
        solved = torch.linalg.solve_triangular(self.r, inside.T, upper=True).T
        return solved / self.norms, torch.linalg.vector_norm(rest, dim=1)

    def dual(self, functional: Tensor) -> Tensor:
        """What a functional of the coefficients becomes in the orthonormal basis."""
        column = (functional / self.norms)[:, None]
        dual: Tensor = torch.linalg.solve_triangular(self.r.T, column, upper=False)[:, 0]
        return dual


class FactorCache:
    """Factors by matrix. In its own coordinates, a cell often equals another or its former self.

    Matrices that agree to `slack` count as one.
    """

    def __init__(self, run: Run, slack: float) -> None:
        self._run, self._slack = run, slack
        self._known: OrderedDict[Hashable, tuple[Array, Factor, int]] = OrderedDict()

    def factors(self, rows: Rows, reserved: float = 0.0) -> list[Factor]:
        """Each patch's factor, leaving `reserved` bytes of the budget free."""
        keys, descriptions = _describe(rows)
        local = [rows.of_patch(index) for index in range(len(keys))]
        sizes = {key: _bytes(part) for key, part in zip(keys, local, strict=True)}
        needed = sum(sizes.values()) + 2 * max(sizes.values()) + reserved
        self._run.reserve(needed)
        self._forget(sizes, spare=min(2e8, (self._run.max_memory - needed) / 2))
        factors = []
        for key, description, part in zip(keys, descriptions, local, strict=True):
            known = self._known.get(key)
            if known is None or not self._alike(known[0], description):
                self._run.tick()
                known = self._known[key] = description.copy(), Factor(part), sizes[key]
            self._known.move_to_end(key)
            factors.append(known[1])
        return factors

    def _alike(self, one: Array, other: Array) -> bool:
        return bool((np.abs(one - other) <= self._slack * np.abs(one).max(axis=0)).all())

    def _forget(self, wanted: dict[Hashable, int], spare: float) -> None:
        for key in [key for key in reversed(self._known) if key not in wanted]:
            spare -= self._known[key][2]
            if spare < 0:
                del self._known[key]


def _bytes(rows: PatchRows) -> int:
    count, width = rows.shape
    return 8 * ((count + 2 * width) * width + len(rows.end_row) ** 2)


def _describe(rows: Rows) -> tuple[list[Hashable], list[Array]]:
    """For each patch, a key that like patches share, and the numbers that fix its matrix."""
    pattern, patches = rows.pattern, rows.patches
    counts = np.diff(pattern.entry_start)
    half = np.array([patch.half for patch in patches])
    lower = np.repeat([patch.lower for patch in patches], counts, axis=0)
    stretch = np.prod(half[:, None] ** -np.array(rows.orders, dtype=float), axis=2)
    weights = rows.weights.cpu().numpy() * np.repeat(stretch, counts, axis=0)[:, :, None]
    first_row = np.repeat(pattern.row_start[:-1], counts)
    numbers = np.column_stack(
        [
            (rows.x.cpu().numpy() - lower) / np.repeat(half, counts, axis=0),
            weights.reshape(len(weights), -1),
        ]
    )
    starts = pattern.entry_start[:-1]
    mixed = np.einsum("ij,j->i", numbers, np.sqrt(np.arange(2, numbers.shape[1] + 2)))
    digests = np.add.reduceat(mixed * np.cos(pattern.entry_row - first_row), starts)
    ends = np.split(pattern.end_row, pattern.end_start[1:-1])
    keys: list[Hashable] = [
        (patch.blocks, rows.orders, count, height, (end - first).tobytes(), f"{digest:.6e}")
        for patch, count, height, end, first, digest in zip(
            patches,
            counts,
            np.diff(pattern.row_start),
            ends,
            pattern.row_start,
            digests,
            strict=False,
        )
    ]
    return keys, np.split(numbers, starts[1:])
