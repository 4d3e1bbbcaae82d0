"""Refinement that needs no solve: for the data's features, and the operator's waves and layers."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from deepcollo_core.engine import Array, Collocation, Field, Run
from deepcollo_neurons._auto.mesh import Mesh, cut
from deepcollo_neurons._auto.symbols import exponents

RADIANS = 0.45
"""How much of a wave, across half a cell, each degree resolves."""


def around(run: Run, mesh: Mesh, lower: Array, upper: Array, half: Array) -> Mesh:
    """Split until every cell that overlaps a box [n, d] is at most its `half` [n, d] across."""

    def wanted(mesh: Mesh) -> Array:
        along = (mesh.lower[:, None] < upper) & (mesh.upper[:, None] > lower)
        overlap = along.all(axis=2, keepdims=True)
        too_wide = mesh.half[:, None] > 1.001 * half
        return np.asarray((overlap & too_wide).any(axis=1), dtype=int)

    return mesh.split_while(wanted, run.tick) if len(lower) else mesh


def for_features(run: Run, mesh: Mesh, degree: int) -> Mesh:
    """Put points on every narrow feature of the data, so that the residual can see it."""
    witnesses = run.model.witnesses()
    if not witnesses:
        return mesh
    points = np.array([witness.point for witness in witnesses])
    widths = np.array([witness.width for witness in witnesses])
    return around(run, mesh, points - widths / 2, points + widths / 2, widths * degree / 3)


def phases(run: Run, mesh: Mesh) -> Array:
    """The radians [cells, d] that the operator's own waves turn through across half a cell."""
    dimension = mesh.lower.shape[1]
    result = np.zeros(mesh.lower.shape)
    orders = {sum(term.order) for form in run.model.equations for term in form.terms}
    if not run.model.linear or run.model.time is not None or len(orders) == 1:
        return result
    inner = mesh.layout.collocate(mesh.pieces, np.full((len(mesh.pieces), dimension), 3)).interior
    regions = np.array([piece.region for piece in mesh.pieces])[inner.patch]
    boxes = mesh.box_of[inner.patch]
    for axis, direction in enumerate(np.eye(dimension)):
        rates = exponents(run, inner.x, regions, np.tile(direction, (len(boxes), 1)), None)
        lasting = np.abs(rates.real) < 0.3 * np.abs(rates.imag)
        speed = (np.abs(rates.imag) * lasting).max(axis=1)
        np.maximum.at(result[:, axis], boxes, speed * mesh.half[boxes, axis])
    return result


def for_waves(run: Run, mesh: Mesh, degree: int) -> Mesh:
    """Resolve the operator's waves: a resonance that the cells cannot hold goes unnoticed."""
    return mesh.split_while(lambda m: (phases(run, m) > RADIANS * degree).astype(int), run.tick)


def for_layers(
    run: Run,
    mesh: Mesh,
    points: Collocation,
    field: Field | None,
    marked: Array,
    degree: int,
    thin: float = 4.0,
) -> Mesh:
    """Grade marked cells towards boundary layers that are too thin for them.

    That is, half a cell spans over `thin` decay lengths for each degree. Such a layer leaves no
    local sign: least squares spreads its jump evenly over all cells.
    """
    rim = points.boundary
    _, first, counts = np.unique(rim.patch, return_index=True, return_counts=True)
    picks = (first[:, None] + counts[:, None] * np.linspace(0.03, 0.97, 12)).astype(int).ravel()
    picks = np.unique(picks[marked[rim.patch[picks]]])
    if rim.normal is None or not len(picks):
        return mesh
    x, normals, boxes = rim.x[picks], rim.normal[picks], mesh.box_of[rim.patch[picks]]
    regions = np.array([piece.region for piece in mesh.pieces])[rim.patch[picks]]
    rates = exponents(run, x, regions, normals, field).real.max(axis=1)
    depths = rates[:, None] * np.abs(normals) * mesh.half[boxes] * mesh.splittable[boxes]
    parts = {}
    for index in np.argsort(depths.max(axis=1)):
        box, axis = int(boxes[index]), int(depths[index].argmax())
        lower, upper = mesh.lower[box], mesh.upper[box]
        wall = upper[axis] if normals[index, axis] > 0 else lower[axis]
        if depths[index, axis] > thin * degree and x[index, axis] == wall:
            # Beyond 40 decay lengths the layer is below rounding.
            offsets = np.array([4.0, 12.0, 40.0]) / rates[index]
            offsets = offsets[offsets > 1e-12 * max(abs(wall), mesh.half[box, axis])]
            offsets = offsets[offsets < 1.4 * mesh.half[box, axis]]
            if len(offsets):
                positions = np.sort(wall - np.sign(normals[index, axis]) * offsets)
                parts[box] = cut(lower, upper, axis, positions)
    return mesh.replace(parts)


def for_stiffness(run: Run, mesh: Mesh, degree: int, field: Field | None = None) -> Mesh:
    """On a line, resolve every layer that the operator at `field` can have, whatever the data.

    It costs little there, and a layer that no condition pins down shows as a singular system.
    """
    if field is None and not run.model.linear:
        return mesh
    if len(run.model.lower) > 1:
        return _for_outflow(run, mesh, degree) if field is None else mesh

    def turning(mesh: Mesh) -> Array:
        """Cells in which a fast rate of growth changes sign."""
        x = mesh.lower + mesh.half * np.linspace(0, 2, 9)
        flat = x.reshape(-1, 1)
        rates = exponents(run, flat, run.model.regions(flat), np.ones_like(flat), field).real
        fastest = np.take_along_axis(rates, np.abs(rates).argmax(axis=1)[:, None], 1)
        depths = fastest.reshape(x.shape) * mesh.half
        stiff = np.median(np.abs(depths), axis=1) > degree
        inner = (mesh.lower[:, 0] > run.model.lower[0]) | (mesh.upper[:, 0] < run.model.upper[0])
        vanishes = inner & (np.abs(depths).min(axis=1) < 0.1 * np.abs(depths).max(axis=1))
        # Rates that come in opposite pairs, as in reaction and diffusion, have no sign.
        drifts = np.abs(rates.sum(axis=1)).reshape(x.shape).max(axis=1) * mesh.half[:, 0] > degree
        changes = drifts & (depths.min(axis=1) < 0) & (depths.max(axis=1) > 0)
        return np.asarray(stiff & (changes | vanishes), dtype=int)[:, None]

    for _ in range(2):  # One cell may touch both ends.
        points = mesh.layout.collocate(mesh.pieces, np.ones((len(mesh.pieces), 1), dtype=int))
        mesh = for_layers(
            run, mesh, points, field, np.ones(len(mesh.pieces), dtype=bool), degree, 0.7
        )
    return mesh.split_while(turning, run.tick)


def _for_outflow(run: Run, mesh: Mesh, degree: int) -> Mesh:
    """In the plane, resolve the layers that a strong drift has at straight walls.

    Between two such layers, or behind a bare inflow, the solution can float almost freely.
    """
    drifts = any(sum(term.order) == 1 for form in run.model.equations for term in form.terms)
    for _ in range(4 if drifts and len(run.model.lower) == 2 else 0):
        points = mesh.layout.collocate(mesh.pieces, np.full((len(mesh.pieces), 2), 3))
        everywhere = np.ones(len(mesh.pieces), dtype=bool)
        finer = for_layers(run, mesh, points, None, everywhere, degree, thin=1.0)
        if finer is mesh:
            break
        mesh = finer
    return mesh


def for_balance(run: Run, mesh: Mesh, points: Collocation) -> Mesh:
    """Grade the mesh about cells that are far smaller than a neighbour along their shared face.

    The large cell cannot hold what the small one radiates, and least squares spreads that defect
    over all cells, so no residual points at it.
    """
    seams = points.seams
    if seams is None:
        return mesh
    faces = np.column_stack([mesh.box_of[seams.patch], mesh.box_of[seams.other], seams.axis])
    faces = faces[np.concatenate([[True], (faces[1:] != faces[:-1]).any(axis=1)])]
    small, large, axis = np.vstack([faces, faces[:, [1, 0, 2]]]).T
    ratios = mesh.half[large] / mesh.half[small]
    ratios[np.arange(len(axis)), axis] = 1.0
    seeds = np.unique(small[ratios.max(axis=1) > 7])
    factors = 2.0 ** np.arange(1, np.log2(ratios.max()) + 1)
    if not len(seeds) or len(seeds) * len(factors) * len(mesh.boxes) > 3e6:
        return mesh
    reach = (factors[:, None, None] * mesh.half[seeds]).reshape(-1, mesh.half.shape[1])
    centers = np.tile((mesh.lower[seeds] + mesh.upper[seeds]) / 2, (len(factors), 1))
    return around(run, mesh, centers - 0.99 * reach, centers + 0.99 * reach, 2 * reach)


def for_holes(run: Run, mesh: Mesh) -> Mesh:
    """Grade the mesh towards small holes and the tips of slits, which act from afar as points."""
    model = run.model
    marks = model.domain.landmarks()
    if model.domain.dimension < 2 or not 2 <= len(marks) <= 5000:
        return mesh
    normals, size = model.domain.normals(marks), (model.upper - model.lower)[: marks.shape[1]].max()
    gaps, others = KDTree(marks).query(marks, min(len(marks), 7))
    towards = ((marks[others] - marks[:, None]) * normals[:, None]).sum(axis=2) > 0.3 * gaps
    opposed = (normals[others] * normals[:, None]).sum(axis=2) < -0.3
    widths = np.where(towards & opposed & (gaps > 0), gaps, np.inf).min(axis=1)
    small = np.flatnonzero(widths < size / 16)[:64]
    if not len(small):
        return mesh
    factors = 2.0 ** np.arange(np.log2(size / widths[small].min()))
    reach = np.repeat(np.outer(factors, widths[small]).reshape(-1, 1), marks.shape[1], axis=1)
    centers = np.tile(marks[small], (len(factors), 1))
    if model.time is not None:
        reach = np.pad(reach, ((0, 0), (0, 1)), constant_values=np.inf)
        centers = np.pad(centers, ((0, 0), (0, 1)))
    return around(run, mesh, centers - 0.7 * reach, centers + 0.7 * reach, reach)
