"""Weighted parallel lines that cover a shape, and Gauss points on them."""

from typing import NamedTuple

import numpy as np

from deepcollo_core._geometry.panels import Boxes, Panels, Shape
from deepcollo_core._geometry.points import Points
from deepcollo_core._geometry.ragged import distinct_rows, totals
from deepcollo_core._geometry.rules import MOST_TENSOR_AXES, Rules, scattered_count
from deepcollo_core._geometry.scene import Segments
from deepcollo_core._types import Array

SOLID_PRECISION = 1e-6
"""How closely the panels of a three-dimensional shape are located, relative to its box."""


class Sweep(NamedTuple):
    """Lines along `axis`, the measure across it that each stands for, and what they meet."""

    axis: int
    lines: Boxes
    weight: Array
    segments: Segments


def sweep(
    shape: Shape, boxes: Boxes, axes: tuple[int, ...], orders: Array, rules: Rules, surplus: float
) -> Sweep:
    """Lines along `axes[-1]`. A box's panels share up to `surplus` times its job's order."""
    weight = np.ones(len(boxes.job))
    if len(axes) > MOST_TENSOR_AXES:
        boxes, weight = _scattered_lines(boxes, list(axes[:-1]), orders, rules)
    else:
        precision = SOLID_PRECISION if len(axes) == 3 else 0.0
        for level, axis in enumerate(axes[:-1]):
            panels = shape.panels(boxes, axes[level:], precision)
            width = panels.ends[:, 1] - panels.ends[:, 0]
            counts = share(panels.box, width, orders[boxes.job[panels.box], axis], surplus)
            panel, position, mass = panel_nodes(panels, counts, rules)
            owner = panels.box[panel]
            boxes, weight = boxes.take(owner).fixed(axis, position), weight[owner] * mass
    return Sweep(axes[-1], boxes, weight, shape.trace(boxes, axes[-1]))


def share(owner: Array, width: Array, order: Array, surplus: float) -> Array:
    """Points for each of an owner's intervals: the full order if `surplus` allows it."""
    # The root, because polynomials can vary fastest over a short interval at an end.
    need = np.sqrt(width / totals(owner, width))
    if surplus > 2:
        need = np.sqrt(need)
    allowed = np.ceil(order * np.maximum(surplus * need / totals(owner, need), need * need))
    return np.asarray(np.clip(allowed, np.minimum(2, order), order), dtype=np.int64)


def panel_nodes(panels: Panels, counts: Array, rules: Rules) -> tuple[Array, Array, Array]:
    """Gauss points, in an angle where a panel has a tangent end: that makes a root smooth."""
    panel, node, weight = rules.lines(counts)
    (low, high), (at_low, at_high) = panels.ends[panel].T, panels.tangent[panel].T
    bent = at_low | at_high
    if bent.any():
        first, last = np.where(at_low, -np.pi / 2, 0.0), np.where(at_high | ~bent, np.pi / 2, 0.0)
        angle = first + (last - first) * (node + 1) / 2
        extent = np.sin(last) - np.sin(first)
        node = np.where(bent, 2 * (np.sin(angle) - np.sin(first)) / extent - 1, node)
        weight = np.where(bent, weight * np.cos(angle) * (last - first) / extent, weight)
    half = (high - low) / 2
    return panel, (low + high) / 2 + half * node, half * weight


def _scattered_lines(
    boxes: Boxes, across: list[int], orders: Array, rules: Rules
) -> tuple[Boxes, Array]:
    parts = []
    for order, group in distinct_rows(orders[boxes.job][:, across]):
        unit, weight = rules.scattered(len(across), max(scattered_count(order, 6.0), 256))
        lines = boxes.take(np.repeat(group, len(unit)))
        half = (lines.upper - lines.lower)[:, across] / 2
        # Evenly, not crowded at the edges of the box, which a round shape does not reach.
        even = np.tile(2 * np.arcsin(unit) / np.pi, (len(group), 1))
        lines.lower[:, across] = lines.upper[:, across] = lines.lower[:, across] + half * (1 + even)
        parts.append((*lines, (2 * half).prod(axis=1) / len(weight)))
    job, lower, upper, weight = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Boxes(job, lower, upper), weight


def fill(swept: Sweep, orders: Array, rules: Rules, surplus: float) -> Points:
    """Gauss points on the segments; `patch` holds their jobs."""
    axis, lines, weight, segments = swept
    length = segments.ends[:, 1] - segments.ends[:, 0]
    counts = share(segments.line, length, orders[lines.job[segments.line], axis], surplus)
    segment, node, mass = rules.lines(counts)
    line, half = segments.line[segment], length[segment] / 2
    x = lines.lower[line]
    x[:, axis] = segments.ends.mean(axis=1)[segment] + half * node
    return Points(x, lines.job[line], weight[line] * half * mass)


def extrude(
    points: Points, boxes: Boxes, axis: int, orders: Array, rules: Rules
) -> tuple[Points, Array]:
    """Repeat points at the Gauss nodes along an axis; also, which point each copy came from."""
    source, node, weight = rules.lines(orders[points.patch, axis])
    job = points.patch[source]
    low, high = boxes.span(axis)[job].T
    x, half = points.x[source], (high - low) / 2
    x[:, axis] = (low + high) / 2 + half * node
    normal = None if points.normal is None else points.normal[source]
    return Points(x, job, points.mass[source] * half * weight, normal), source
