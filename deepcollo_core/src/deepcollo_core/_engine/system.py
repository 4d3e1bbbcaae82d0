"""Block-sparse least squares: each patch is condensed onto its links, which are then solved."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from deepcollo_core._engine.dissection import LinkFactor, memory, plan
from deepcollo_core._engine.factors import Factor, FactorCache
from deepcollo_core._engine.pattern import Rows
from deepcollo_core._engine.run import Run
from deepcollo_core._types import Array


class System(Protocol):
    """A solved least-squares problem."""

    coefficients: Tensor
    """[neurons, unknowns, k]: one field for each target, and then one for each probe.

    A probe is the response to white noise in the rows. It is large where errors are amplified.
    """
    misses: Array
    """The norm of each patch's residual, for the first target."""

    def amplification(self, patch: int, functional: Tensor) -> float:
        """The most that a residual of norm one can change a functional of a patch's neurons."""


class SparseSystem:
    def __init__(
        self, run: Run, cache: FactorCache, rows: Rows, targets: Tensor, probes: int
    ) -> None:
        self._run, self._pattern = run, rows.pattern
        pattern = rows.pattern
        self._steps = plan(rows.patches, pattern) if pattern.links else []
        vectors = 8.0 * 6 * (targets.shape[1] + probes) * len(pattern.row_equation)
        self._factors = cache.factors(rows, reserved=memory(self._steps) + vectors)
        self._lay_out()
        right = targets.new_zeros(targets.shape[1] + probes, self._height)
        right[: targets.shape[1], self._position] = pattern.spread(targets).T
        right[targets.shape[1] :] = run.tensor(run.rng.standard_normal((probes, self._height)))
        if pattern.links:
            right = self._eliminate_links(right, len(right) - probes)
        self._fit_patches(right, rows)

    def amplification(self, patch: int, functional: Tensor) -> float:
        factor = self._factors[patch]
        dual = factor.dual(functional)
        size = float(torch.linalg.vector_norm(dual))
        if self._pattern.links:
            spread = dual.new_zeros(1, self._height)
            spread[0, self._starts[patch] :][: factor.height] = factor.q @ dual
            through_links = self._links.forward(self._gather(spread))
            size = math.hypot(size, float(torch.linalg.vector_norm(through_links)))
        return size

    def _lay_out(self) -> None:
        """Place the rows so that patches with one factor are adjacent, and form one matrix."""
        pattern, device = self._pattern, self._run.device
        self._groups: dict[Factor, list[int]] = {}
        for index, factor in enumerate(self._factors):
            self._groups.setdefault(factor, []).append(index)
        order = np.concatenate(list(self._groups.values()))
        ends = np.cumsum([0, *(self._factors[index].height for index in order)])
        self._starts, self._height = ends[np.argsort(order)], int(ends[-1])
        shift = np.repeat(self._starts - pattern.row_start[:-1], np.diff(pattern.row_start))
        position = shift + np.arange(len(shift))
        self._position = torch.as_tensor(position, device=device)
        self._end_position = torch.as_tensor(position[pattern.end_row], device=device)
        self._end_link = torch.as_tensor(pattern.end_link, device=device)
        self._end_sign = self._run.tensor(pattern.end_sign)

    def _views(self, vectors: Tensor) -> Iterator[tuple[Factor, list[int], Tensor]]:
        for factor, members in self._groups.items():
            part = vectors.narrow(1, self._starts[members[0]], len(members) * factor.height)
            yield factor, members, part.view(len(vectors), len(members), factor.height)

    def _project(self, vectors: Tensor, times: int) -> Tensor:
        """Remove what the patches' own neurons can fit."""
        self._run.tick()
        for factor, _, view in self._views(vectors):
            flat = view.reshape(-1, factor.height)
            for _ in range(times):
                flat = flat.addmm(flat @ factor.q, factor.q.T, alpha=-1)
            view.copy_(flat.view(view.shape))
        return vectors

    def _gather(self, vectors: Tensor) -> Tensor:
        at_ends = vectors[:, self._end_position] * self._end_sign
        total = vectors.new_zeros(len(vectors), self._pattern.links)
        return total.index_add_(1, self._end_link, at_ends).T

    def _minus_links(self, right: Tensor, links: Tensor) -> Tensor:
        at_ends = links[self._end_link].T * self._end_sign
        return right.index_add(1, self._end_position, at_ends, alpha=-1)

    def _element(self, index: int, orthogonal: bool) -> Tensor:
        factor = self._factors[index]
        sign = self._end_sign[slice(*self._pattern.end_start[index : index + 2])]
        return factor.schur_root * sign if orthogonal else factor.schur * torch.outer(sign, sign)

    def _eliminate_links(self, right: Tensor, targets: int) -> Tensor:
        gradient = self._gather(self._project(right.clone(), times=1))
        # Chains of cells have so few links that the safer factorisation costs nothing.
        if self._pattern.links > 8 * len(self._factors):
            with suppress(torch.linalg.LinAlgError):  # type: ignore[attr-defined]
                self._factor_links(orthogonal=False)
                noise = self._run.tensor(self._run.rng.standard_normal((len(gradient), 1)))
                solved = self._links.solve(torch.cat([gradient, noise], dim=1))
                links, amplified = solved[:, :-1], float(solved[:, -1].abs().max())
                # Near 1/eps, the normal equations have no digits left.
                if amplified < 1e11 and self._refine(right[:targets], links[:, :targets]):
                    return self._minus_links(right, links)
        self._factor_links(orthogonal=True)
        links = self._links.solve(gradient)
        self._refine(right[:targets], links[:, :targets])
        return self._minus_links(right, links)

    def _factor_links(self, orthogonal: bool) -> None:
        element = partial(self._element, orthogonal=orthogonal)
        self._links = LinkFactor(self._steps, element, orthogonal, self._run.tick)

    def _refine(self, right: Tensor, links: Tensor) -> bool:
        """Iterative refinement in place. False if it does not settle."""
        tiny = torch.finfo(links.dtype).tiny
        previous = 1.0
        for _ in range(8):
            # Projecting twice keeps the rounding of the large terms out of the gradient.
            gradient = self._gather(self._project(self._minus_links(right, links), times=2))
            change = self._links.solve(gradient)
            size = float((change.abs().amax(dim=0) / (links.abs().amax(dim=0) + tiny)).max())
            if not size < previous / 2:
                return previous < 1e-7
            links += change
            if size * size / previous < 1e-15:
                return True
            previous = size
        return previous < 1e-7

    def _fit_patches(self, right: Tensor, rows: Rows) -> None:
        unknowns = rows.weights.shape[2]
        offsets = np.cumsum([0, *(patch.width for patch in rows.patches)])
        self.coefficients = right.new_empty(offsets[-1], unknowns, len(right))
        misses = right.new_empty(len(rows.patches))
        for factor, members, view in self._views(right):
            solved, missed = factor.fit(view.reshape(-1, factor.height))
            index = offsets[members, None] + np.arange(factor.width // unknowns)
            solved = solved.reshape(len(right), len(members), unknowns, -1)
            self.coefficients[torch.as_tensor(index)] = solved.permute(1, 3, 2, 0)
            misses[members] = missed[: len(members)]
        self.misses = misses.cpu().numpy()
