"""Quadrilaterals inside any simple outline.

Points two cells apart are laid in rows along the boundary and on a lattice within. They are
triangulated, triangles are paired where that makes a good quadrilateral, and every piece is cut
from its centre to the middles of its sides. That cut leaves only convex quadrilaterals, whatever
the outline, and the later moves keep them so. A nearly circular outline gets a disc's cells.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.mesh import plane, smooth
from forward.mesh.limits import check_count, check_extent
from forward.mesh.outline import AREA_TOLERANCE, boundary_nodes, is_round, simple_outline
from forward.mesh.structured import Arrays, ringed_block
from forward.mesh.triangles import triangulate

_ROWS = 2


def polygon(outline: ArrayLike, cell: float) -> Arrays:
    """Points and cells. The boundary's points come first, in order."""
    outline = simple_outline(outline)
    area = float(plane.signed_area(outline))
    check_extent(np.ptp(outline, axis=0).max())
    cell = min(cell, np.sqrt(area) / 4)
    while True:
        check_count(area / cell / cell + plane.arc_lengths(outline)[-1] / cell, 2)
        nodes = boundary_nodes(outline, cell)
        points, cells = (is_round(outline, cell) and _stretch_disc(nodes)) or _fill(nodes, cell)
        # Cells too long for a thin, curved part cannot follow it, which shows in the area.
        if abs(plane.signed_area(points[: len(nodes)]) / area - 1) <= AREA_TOLERANCE:
            return points, cells
        cell *= 0.7


def _stretch_disc(nodes: np.ndarray) -> Arrays | None:
    """A disc's cells drawn out to these boundary nodes: better shaped than any filling."""
    if (count := len(nodes)) % 8:
        return None
    unit, cells = ringed_block(1, count)
    unit, cells = np.roll(unit, count, axis=0), (cells + count) % len(unit)
    center = nodes.mean(axis=0)
    angles, radii = np.arctan2(unit[:, 1], unit[:, 0]), plane.norm(unit)
    # Each point lies on the way from the centre to the rim's point at the same angle.
    spokes = (nodes - center) @ [1, 1j] * np.exp(-1j * angles[:count])
    moved = (
        np.interp(angles, angles[:count], spokes, period=2 * np.pi) * radii * np.exp(1j * angles)
    )
    points = np.vstack([nodes, center + np.c_[moved.real, moved.imag][count:]])
    return (points, cells) if plane.corner_sines(points[cells]).min() > 0.5 else None


def _fill(nodes: np.ndarray, cell: float) -> Arrays:
    coarse = _scatter(nodes[::2], 2 * cell)
    triangles = triangulate(coarse, len(nodes) // 2)
    points, cells = _cut(coarse, _pair(coarse, triangles), len(nodes) // 2)
    worst = smooth.distortion(points[cells]).max(axis=1)
    if np.isinf(worst).any():
        raise plane.too_thin(points[cells[worst.argmax(), 0]])
    # The middles of the coarse sides lie on chords. Bring them out to the outline as room is made.
    for _ in range(3):
        points = smooth.relax(_move_boundary(points, cells, nodes), cells, len(nodes))
    return points, cells


def _inward(loop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each node: the step that goes one unit in from both its sides, and their mean length."""
    sides = plane.sides(loop)
    lengths = plane.norm(sides)
    normals = plane.left(sides) / lengths[:, None]
    sums = normals + np.roll(normals, 1, axis=0)
    # The floor bounds the step at a needle or a slit.
    mitres = (
        2 * sums / np.maximum(plane.norm(sums) * np.maximum(plane.norm(sums), 0.7), 1e-300)[:, None]
    )
    return mitres, (lengths + np.roll(lengths, 1)) / 2


def _scatter(loop: np.ndarray, spacing: float) -> np.ndarray:
    """The loop's nodes, then inner points that keep clear of it and of one another."""
    mitres, sizes = _inward(loop)
    sides = plane.sides(loop)
    normals = plane.left(sides) / plane.norm(sides)[:, None]
    # A re-entrant corner needs a point off each of its sides, as well as the one between.
    reflex = plane.turn(np.roll(sides, 1, axis=0), sides) < -np.pi / 3
    origins = np.vstack([loop[reflex], loop[reflex], loop])
    steps = np.vstack([normals[reflex], np.roll(normals, 1, axis=0)[reflex], mitres])
    sizes = np.minimum(np.r_[sizes[reflex], sizes[reflex], sizes], spacing)
    points, depth = loop, np.zeros_like(sizes)
    for _ in range(_ROWS):
        depth = depth + 0.9 * sizes
        points = _admit(points, loop, origins + depth[:, None] * steps, sizes)
        sizes = np.minimum(1.5 * sizes, spacing)
    lattice = _lattice(loop, spacing)
    return _admit(points, loop, lattice, np.full(len(lattice), spacing))


def _lattice(loop: np.ndarray, spacing: float) -> np.ndarray:
    """A grid over the loop, turned to run along as much of it as can be."""
    sides = plane.sides(loop) @ [1, 1j]
    votes = (sides**4 / np.abs(sides) ** 3).sum()
    axis = np.exp(0.25j * np.angle(votes)) if abs(votes) > 0.01 * np.abs(sides).sum() else 1
    local = (loop @ [1, 1j]) / axis
    x, y = (
        np.linspace(side.min(), side.max(), 1 + max(1, round(np.ptp(side) / spacing)))
        for side in (local.real, local.imag)
    )
    # Row by row, since the box round a thin outline may be far larger than the outline.
    turned = np.column_stack([local.real, local.imag])
    rows = [x[np.searchsorted(plane.crossings(turned, h), x) % 2 == 1] + 1j * h for h in y]
    grid = axis * np.concatenate(rows)
    return np.column_stack([grid.real, grid.imag])


def _admit(points: np.ndarray, loop: np.ndarray, new: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`points`, and those of `new` that are inside the loop and have room for their size."""
    good = plane.contains(loop, new) & (KDTree(points).query(new)[0] > 0.62 * sizes)
    ahead = np.roll(loop, -1, axis=0)
    lengths = plane.norm(ahead - loop)
    side, near = plane.pairs_within(new, (loop + ahead) / 2, lengths / 2 + sizes.max(initial=0))
    gaps = plane.project(new[near], loop[side], ahead[side])[1]
    good[near[gaps < np.maximum(0.5 * sizes[near], 0.3 * lengths[side])]] = False
    for k, other in zip(*plane.pairs_within(new, new, 0.62 * sizes), strict=True):
        if other > k and good[k]:
            good[other] = False
    return np.vstack([points, new[good]])


def _pair(points: np.ndarray, triangles: np.ndarray) -> list[np.ndarray]:
    """Quadrilaterals from pairs of triangles, the squarest first, and the triangles left over."""
    edges = plane.cell_segments(triangles).reshape(-1, 2)
    twins = plane.twin_segments(edges)
    one = np.flatnonzero(twins > np.arange(len(edges)))
    other = twins[one]
    apexes = np.roll(triangles, 1, axis=1).ravel()
    quads = np.column_stack([edges[one, 0], apexes[other], edges[one, 1], apexes[one]])
    scores = plane.corner_sines(points[quads]).min(axis=1)
    free = np.ones(len(triangles), bool)
    chosen = []
    for k in np.argsort(-scores, kind="stable")[: (scores > 0.6).sum()]:
        if free[one[k] // 3] and free[other[k] // 3]:
            free[one[k] // 3] = free[other[k] // 3] = False
            chosen.append(k)
    return [quads[chosen], triangles[free]]


def _cut(points: np.ndarray, pieces: list[np.ndarray], count: int) -> Arrays:
    """A quadrilateral at each corner of each piece. The first `count` points are the boundary."""
    keys = [np.sort(plane.cell_segments(piece)) @ [len(points), 1] for piece in pieces]
    edges = np.unique(np.concatenate([key.ravel() for key in keys]))
    parts = [points, (points[edges // len(points)] + points[edges % len(points)]) / 2]
    cells = []
    for piece, key in zip(pieces, keys, strict=True):
        middles = len(points) + np.searchsorted(edges, key)
        centres = sum(map(len, parts)) + np.indices(piece.shape)[0]
        parts.append(points[piece].mean(axis=1))
        cells.append(np.dstack([piece, middles, centres, np.roll(middles, 1, 1)]).reshape(-1, 4))
    sides = np.searchsorted(edges, np.sort(plane.loop_segments(count)) @ [len(points), 1])
    boundary = np.column_stack([np.arange(count), len(points) + sides]).ravel()
    order = np.r_[boundary, np.setdiff1d(np.vstack(cells), boundary)]
    rank = np.zeros(sum(map(len, parts)), int)
    rank[order] = np.arange(len(order))
    return np.vstack(parts)[order], rank[np.vstack(cells)]


def _move_boundary(points: np.ndarray, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Move the first points to `nodes`, as far as the cells allow and unless that tangles them."""
    shift = np.zeros_like(points)
    shift[: len(nodes)] = nodes - points[: len(nodes)]
    limit = np.maximum(2 * smooth.distortion(points[cells]).max(axis=1), 4)
    segments = plane.loop_segments(len(nodes))
    while True:
        moved = smooth.move(points, cells, shift, limit)
        contact = plane.first_contact(moved, segments)
        if contact is None or not shift.any():
            return moved
        shift[np.where(shift.any(axis=1), plane.norm(points - contact), np.inf).argmin()] = 0
