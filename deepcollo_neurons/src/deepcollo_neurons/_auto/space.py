"""The neurons and points that go with a mesh and a degree."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from deepcollo_core import Family, Neurons, Request
from deepcollo_core.engine import Array, Collocation, Layout, Patch, Piece, Run
from deepcollo_neurons._auto.focus import close_in, find_focus
from deepcollo_neurons._auto.mesh import Mesh
from deepcollo_neurons._cell import Cell
from deepcollo_neurons._singular import Singular

SHARPNESS = 5.0


@dataclass(frozen=True, eq=False)
class Space:
    """Where a stage looks for the solution, and the points at which it fits."""

    patches: tuple[Patch, ...]
    points: Collocation
    sharpness: float
    """How much faster than its patch's width a typical neuron varies, for the row weights."""
    focus: Array | None = None
    """Places near which neurons vary faster still."""


class CellSpaces:
    """Makes spaces from meshes, sharing neurons so that like cells share their factors."""

    def __init__(self, run: Run, layout: Layout, digits: float) -> None:
        self._run, self._focus = run, find_focus(run.model, layout)
        chosen = [family for family in run.families if not isinstance(family, Cell)]
        self.extras: list[Family] = chosen if run.families else [Singular()]
        dimension = len(run.model.lower)
        order = min(max(sum(term.order) for term in form.terms) for form in run.model.equations)
        # The higher the dimension, the more a grid exceeds the polynomials of a total degree.
        self._spare = 2 if dimension <= 2 else 1 if dimension == 3 else 2 - min(order, 2)
        self._extra_width = 8 + math.ceil(2 * digits)
        self._extra_blocks: WeakKeyDictionary[Piece, tuple[Neurons, ...]] = WeakKeyDictionary()
        self._polynomials = lru_cache(maxsize=None)(
            lambda degree: Cell().of_degree(degree, len(run.model.lower), run.device)
        )

    def make(self, mesh: Mesh, degree: int, enriched: bool) -> Space:
        patches = tuple(
            Patch(
                piece.lower,
                piece.upper,
                (self._polynomials(degree), *(self.extra_blocks(piece) if enriched else ())),
                piece.region,
            )
            for piece in mesh.pieces
        )
        points = self._points(mesh, patches, degree, None)
        if enriched:
            points = close_in(self._run.model, patches, points, self._focus, 1.0)
        return Space(patches, points, SHARPNESS, self._focus if len(self._focus) else None)

    def fresh_points(self, mesh: Mesh, space: Space, degree: int) -> Collocation:
        points = self._points(mesh, space.patches, degree, self._run.rng)
        shift = self._run.rng.uniform(0.3, 0.7)
        return close_in(self._run.model, space.patches, points, self._focus, shift)

    def extra_blocks(self, piece: Piece) -> tuple[Neurons, ...]:
        """What the other families offer for a piece: singular neurons, near a corner."""
        if piece not in self._extra_blocks:
            run, width = self._run, self._extra_width
            patch = Patch(piece.lower, piece.upper, (), piece.region)
            centers = run.tensor(run.rng.uniform(-1, 1, (width, len(piece.lower))))
            request = Request(run.model, patch, width, centers, 1.0, run.rng)
            offers = (family.propose(request) for family in self.extras)
            self._extra_blocks[piece] = tuple(block for block in offers if block is not None)
        return self._extra_blocks[piece]

    def _points(
        self, mesh: Mesh, patches: tuple[Patch, ...], degree: int, rng: np.random.Generator | None
    ) -> Collocation:
        dimension = mesh.lower.shape[1]
        extra = np.array([patch.width - patch.blocks[0].width for patch in patches])
        # Singular neurons nearly solve the equation, so the rim alone must tell them apart.
        counts = (
            degree
            + self._spare
            + (extra if dimension == 1 else np.ceil(extra / 4 ** (dimension - 1)))
        )
        orders = np.repeat(counts.astype(int)[:, None], dimension, axis=1)
        self._run.reserve(
            400.0 * len(patches) * min(counts.max() ** dimension, 6 * patches[0].width)
        )
        return mesh.layout.collocate(mesh.pieces, orders, rng)
