"""Where the boundaries of boxes, balls and polygons meet, in closed form."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np

from deepcollo_core import Domain
from deepcollo_core.engine import Array
from deepcollo_problems._domains.ball import Ball
from deepcollo_problems._domains.box import Box
from deepcollo_problems._domains.edges import Edges, cross
from deepcollo_problems._domains.polygon import Polygon

Plane = tuple[Array, float]


def junctions(shapes: Sequence[Domain], slack: float) -> Iterator[Array]:
    """Candidates for the vertices where shapes meet and the extremes of the edges between."""
    lower, upper = np.array([shape.bounds() for shape in shapes]).transpose(1, 0, 2)
    dimension = lower.shape[1]
    overlap = (lower[:, None] <= upper + slack).all(axis=2)
    overlap &= overlap.T & ~np.eye(len(shapes), dtype=bool)
    for index, shape in enumerate(shapes):
        near = np.flatnonzero(overlap[index]).tolist()
        if isinstance(shape, Ball):
            planes = [plane for k in near for plane in _cutting_planes(shape, shapes[k], slack)]
            for count in range(1, dimension):
                for chosen in combinations(planes, count):
                    yield _extremes_on_planes(shape, chosen, slack)
        elif isinstance(shape, Box):
            boxes = [k for k in near if k > index and isinstance(shapes[k], Box)]
            for count in range(1, dimension):
                for others in combinations(boxes, count):
                    group = [index, *others]
                    sides = zip(lower[group].max(axis=0), upper[group].min(axis=0), strict=True)
                    yield np.array(list(product(*sides)))
        elif isinstance(shape, Polygon):
            for other in (shapes[k] for k in near):
                yield from _along_edges(shape.edges, other, slack)


def _cutting_planes(ball: Ball, other: Domain, slack: float) -> list[Plane]:
    """Unit normals and offsets from the centre of the planes in which `other` cuts the sphere."""
    planes: list[Plane] = []
    if isinstance(other, Box):
        for side in other.bounds():
            planes += zip(np.eye(ball.dimension), side - ball.center, strict=True)
    elif isinstance(other, Ball):
        between = np.subtract(other.center, ball.center)
        if (gap := float(np.linalg.norm(between))) > slack:
            squares = (ball.radius - other.radius) * (ball.radius + other.radius)
            planes.append((between / gap, (gap + squares / gap) / 2))
    return [plane for plane in planes if abs(plane[1]) <= ball.radius + slack]


def _extremes_on_planes(ball: Ball, planes: Sequence[Plane], slack: float) -> Array:
    """The points of the sphere on all the planes that lie farthest along each axis."""
    normals, offsets = (np.array(column) for column in zip(*planes, strict=True))
    if np.linalg.matrix_rank(normals, tol=1e-9) < len(planes):
        return np.empty((0, ball.dimension))
    inverse = np.linalg.pinv(normals)
    foot, free = inverse @ offsets, np.eye(ball.dimension) - inverse @ normals
    lengths = np.linalg.norm(free, axis=1)
    free = free[lengths > 1e-7] / lengths[lengths > 1e-7, None]
    reach = _half_chord(ball.radius, np.linalg.norm(foot), slack)
    return np.asarray(ball.center + (foot + reach * np.vstack([free, -free])))


def _half_chord(radius: float, miss: Array | np.floating, slack: float) -> Array:
    """Zero for a line that touches but for rounding, which a square root would magnify."""
    return np.sqrt(np.where(radius - miss > slack / 4, (radius - miss) * (radius + miss), 0))


def _along_edges(edges: Edges, other: Domain, slack: float) -> Iterator[Array]:
    if isinstance(other, Ball):
        miss = ((edges.start - other.center) * edges.normal).sum(axis=1)
        reach = _half_chord(other.radius, np.abs(miss), slack) / edges.length
        for side in (-1, 1):
            offsets = miss[:, None] * edges.normal + side * reach[:, None] * edges.step
            points = other.center + offsets
            yield points[edges.distance(points, np.arange(len(points))) <= slack]
    elif isinstance(other, Box | Polygon):
        sides = Edges(np.array([corner.point for corner in other.corners()]))
        for i, j in edges.meetings(sides, slack):
            turn = cross(edges.step[i], sides.step[j])
            oblique = np.abs(turn) > 1e-12 * edges.length[i] * sides.length[j]
            i, j, turn = i[oblique], j[oblique], turn[oblique]
            share = cross(sides.start[j] - edges.start[i], edges.step[i]) / turn
            points = sides.start[j] + np.clip(share, 0, 1)[:, None] * sides.step[j]
            yield points[edges.distance(points, i) <= slack]
