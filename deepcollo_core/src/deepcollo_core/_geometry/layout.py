"""The pieces of cells, and the points at which they are collocated."""

from collections.abc import Sequence

import numpy as np

from deepcollo_core._geometry.conditions import Conditions
from deepcollo_core._geometry.cut import region_probe, solid_points, surface_points
from deepcollo_core._geometry.grids import facing, grid_points, merged, relabelled, subset
from deepcollo_core._geometry.neighbours import Contacts, find_contacts
from deepcollo_core._geometry.panels import Boxes, Shape
from deepcollo_core._geometry.points import Collocation, Piece, PieceTable, Points
from deepcollo_core._geometry.rules import Rules
from deepcollo_core._geometry.scene import WALL, Scene
from deepcollo_core._geometry.seams import (
    check_periodic_faces,
    face_seams,
    grouped,
    interface_seams,
)
from deepcollo_core._geometry.survey import find_pieces
from deepcollo_core._language.model import Model
from deepcollo_core._types import Array


class Layout:
    """Cuts cells to a model's domain and regions, and places points in the pieces."""

    def __init__(self, model: Model) -> None:
        self._scene = Scene(model)
        self._conditions = Conditions(self._scene)
        self._fitting = Rules()
        check_periodic_faces(self._scene)

    def pieces(self, lower: Array, upper: Array) -> list[Piece]:
        """One piece for each region present in the cell; none if it is outside the domain."""
        return self.pieces_of(np.asarray(lower)[None], np.asarray(upper)[None])[0]

    def pieces_of(self, lowers: Array, uppers: Array) -> list[list[Piece]]:
        """The pieces of many cells [n, d], far faster than one at a time."""
        shape = (-1, self._scene.dimension)
        lowers, uppers = (np.array(side, dtype=float).reshape(shape) for side in (lowers, uppers))
        return find_pieces(self._scene, lowers, uppers)

    def collocate(
        self, pieces: Sequence[Piece], orders: Array, rng: np.random.Generator | None = None
    ) -> Collocation:
        """Points with about `orders` [pieces, d] per axis; with `rng`, others to check at."""
        scene, table = self._scene, PieceTable.of(pieces, orders)
        rules = self._fitting if rng is None else Rules(rng)
        cells = Boxes(np.arange(len(pieces)), table.lower, table.upper)
        contacts = find_contacts(scene, table.lower, table.upper)
        seams = [face_seams(scene, table, contact, rules) for contact in contacts]
        interior = grid_points(cells.take(table.full), table.orders, rules)
        plain = table.full & self._walled_only_by_bounds(table, contacts)
        boundary = self._outer_faces(cells.take(plain), table.orders, rules)
        if not plain.all():
            index = np.flatnonzero(~plain)
            rest = table.take(index)
            boxes = Boxes(np.arange(len(index)), rest.tight_lower, rest.tight_upper)
            boxes = Boxes(np.arange(len(index)), rest.lower, rest.upper)
            surface, kind, heights = surface_points(
                self._conditions, boxes, rest.region, rest.orders, rules
            )
            surface = relabelled(surface, index)
            boundary.append(subset(surface, kind == WALL))
            if (kind >= 0).any():
                seams.append(
                    interface_seams(scene, table, subset(surface, kind >= 0), kind[kind >= 0])
                )
            cut = np.flatnonzero(~rest.full)
            rest = rest.take(cut)
            boxes = Boxes(np.arange(len(cut)), rest.lower, rest.upper)
            shape = Shape(scene, region_probe(scene, rest.region), scene.landmarks)
            free = tuple(range(scene.dimension))
            found = solid_points(shape, boxes, free, heights[cut], rest.orders, rules)
            interior += [relabelled(points, index[cut]) for points in found]
        return Collocation(
            merged(interior, scene.dimension),
            merged(boundary, scene.dimension, normals=True),
            None if scene.model.time is None else self._start(table, rules),
            grouped(seams),
        )

    def split_hints(self, lower: Array, upper: Array) -> tuple[Array, ...]:
        """For each axis, the positions strictly inside the cell where a split is natural."""
        return tuple(np.zeros(0) for _ in lower)

    def switch_points(self) -> Array:
        """Boundary points [n, 2] where conditions change, data kinks or an interface ends."""
        return np.zeros((0, self._scene.space))

    def _walled_only_by_bounds(self, table: PieceTable, contacts: list[Contacts]) -> Array:
        """Whether each face of a piece is on the bounding box or covered by full neighbours."""
        scene, count = self._scene, len(table.full)
        covered = np.stack(
            [
                table.lower <= scene.lower + scene.rounding,
                table.upper >= scene.upper - scene.rounding,
            ]
        ).astype(float)
        for axis, below, above, lower, upper in contacts:
            for side, (piece, neighbour) in enumerate(((above, below), (below, above))):
                part = (upper - lower) / (table.upper - table.lower)[piece]
                part[:, axis] = table.full[neighbour]
                covered[side, :, axis] += np.bincount(piece, part.prod(axis=1), count)
        return np.asarray((covered[:, :, : scene.space] > 1 - 1e-13).all(axis=(0, 2)))

    def _outer_faces(self, cells: Boxes, orders: Array, rules: Rules) -> list[Points]:
        scene, parts = self._scene, []
        for axis in range(scene.space):
            if axis in scene.model.periodic:
                continue
            for sign, side, bound in (
                (-1, cells.lower, scene.lower),
                (1, cells.upper, scene.upper),
            ):
                outer = np.abs(side[:, axis] - bound[axis]) <= scene.rounding[axis]
                faces = cells.take(outer).fixed(axis, side[outer, axis])
                parts += [facing(p, axis, sign) for p in grid_points(faces, orders, rules, axis)]
        return parts

    def _start(self, table: PieceTable, rules: Rules) -> Points:
        scene, time = self._scene, self._scene.space
        earliest, slack = table.lower[:, time].min(), scene.rounding[time]
        touching = table.tight_lower[:, time] <= earliest + 4 * slack
        faces = Boxes(np.arange(len(touching)), table.lower, table.upper).fixed(time, earliest)
        parts = grid_points(faces.take(touching & table.full), table.orders, rules, time)
        cut = faces.take(touching & ~table.full)
        shape = Shape(scene, region_probe(scene, table.region), scene.landmarks)
        cut = cut.fixed(time, earliest + 2 * slack)
        heights = np.zeros(len(cut.job), dtype=np.int64)
        parts += solid_points(shape, cut, tuple(range(time)), heights, table.orders, rules)
        points = merged(parts, scene.dimension)
        points.x[:, time] = earliest
        return points
