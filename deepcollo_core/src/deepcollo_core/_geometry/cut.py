"""Points in pieces that a wall or an interface cuts, and on those surfaces."""

import numpy as np

from deepcollo_core._geometry.conditions import Conditions
from deepcollo_core._geometry.grids import merged, subset
from deepcollo_core._geometry.panels import Boxes, Probe, Shape
from deepcollo_core._geometry.points import Points
from deepcollo_core._geometry.rules import MOST_TENSOR_AXES, Rules
from deepcollo_core._geometry.scene import OPEN, WALL, Scene, Segments
from deepcollo_core._geometry.sweep import extrude, fill, sweep
from deepcollo_core._types import Array

_LEAST_FACING = 0.35
"""A surface whose normal has at least this component along an axis is swept along it alone."""


def region_probe(scene: Scene, regions: Array) -> Probe:
    """Sees each job's own region."""

    def probe(job: Array, origins: Array, axis: int, spans: Array) -> Segments:
        seen = scene.trace(origins, axis, spans)
        return seen.take(seen.region == regions[job[seen.line]]) if scene.model.dividers else seen

    return probe


def ending_with(axes: tuple[int, ...], height: int) -> tuple[int, ...]:
    """The axes in the order of a sweep along `height`, with time, if any, outermost."""
    return (*(axis for axis in reversed(axes) if axis != height), height)


def solid_points(
    shape: Shape, boxes: Boxes, free: tuple[int, ...], heights: Array, orders: Array, rules: Rules
) -> list[Points]:
    """Points in a shape that extends along `free`, on lines along each job's height axis."""
    axes = tuple(axis for axis in free if axis in shape.scene.axes)
    along_lines = orders if len(axes) <= MOST_TENSOR_AXES else np.minimum(orders, 3)
    parts = []
    for height in np.unique(heights).tolist():
        chosen = boxes.take(heights == height)
        swept = sweep(shape, chosen, ending_with(axes, height), orders, rules, 1.5)
        points = fill(swept, along_lines, rules, 1.3)
        if len(axes) < len(free):
            points, _ = extrude(points, boxes, free[-1], orders, rules)
        parts.append(points)
    return parts


def surface_points(
    conditions: Conditions, boxes: Boxes, regions: Array, orders: Array, rules: Rules
) -> tuple[Points, Array, Array]:
    """Points on the walls and interfaces of pieces, their kinds, and each piece's height axis."""
    scene = conditions.scene
    shape = Shape(scene, conditions.marking(region_probe(scene, regions)), conditions.marks)
    axes = tuple(range(scene.dimension)) if conditions.moving else scene.axes
    found = []
    for height in scene.axes:
        _, lines, weight, seen = sweep(shape, boxes, ending_with(axes, height), orders, rules, 8.0)
        row, end = np.nonzero(seen.kind != OPEN)
        line = seen.line[row]
        x, kind = seen.end_points(lines.lower, height)[row, end], seen.kind[row, end]
        swept_along = np.full(len(row), height)
        found.append((x, lines.job[line], weight[line], seen.normal[row, end], kind, swept_along))
    x, job, weight, normal, kind, along = (np.concatenate(p) for p in zip(*found, strict=True))
    stretch, heights = _blend(normal[:, : len(scene.axes)], along, job, len(boxes.job))
    kept = np.flatnonzero(stretch > 1e-14)
    kept = kept[np.argsort(job[kept], kind="stable")]
    points, kind = subset(Points(x, job, weight * stretch, normal), kept), kind[kept]
    if len(axes) < scene.dimension:
        points, source = extrude(points, boxes, scene.space, orders, rules)
        kind = kind[source]
    return merged([points], scene.dimension, True), np.maximum(kind, WALL), heights


def _blend(normal: Array, along: Array, job: Array, count: int) -> tuple[Array, Array]:
    """Surface measure per measure across the lines, shared so that the sweeps count it once."""
    facing = np.abs(normal)
    aligned = facing.max(axis=1, initial=0.0) > 1 - 1e-14
    worst = np.ones((count, normal.shape[1]))
    np.minimum.at(worst, job[~aligned], facing[~aligned])
    heights = worst.argmax(axis=1)
    own = facing[np.arange(len(job)), along]
    alone = (worst.max(axis=1) >= _LEAST_FACING)[job] & ~aligned
    # Otherwise each sweep takes the share own**2 of the surface, and these add up to one.
    return np.where(alone, (along == heights[job]) / np.maximum(own, 1e-300), own), heights
