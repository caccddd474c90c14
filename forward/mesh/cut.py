"""Voxels cut by a body's surface.

Each face is clipped where the level function, linear along the edges, changes sign. A cut cell is
closed by a seventh face, whose area vector is minus the sum of the others'.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from forward.mesh.faces import Faces, in_order
from forward.mesh.lattice import CORNERS, Lattice
from forward.mesh.surface import Surface

# Faces -x, +x, -y, +y, -z, +z, with their corners counter-clockwise seen from outside.
_FACES = np.array(
    [[0, 4, 7, 3], [1, 2, 6, 5], [0, 1, 5, 4], [3, 7, 6, 2], [0, 3, 2, 1], [4, 5, 6, 7]]
)
_NORMALS = np.kron(np.eye(3, dtype=int), [[-1], [1]])
# Walls and triangles under this share of a voxel's face are rounding error.
_NOTHING = 1e-12

# From the faces `(C, F)` that have an area: the pairs among them, and which would be open walls.
Neighbours = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def cut_voxels(lattice: Lattice, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray, Faces]:
    """`cut_cells` for the `voxels` `(C, 3)` of a lattice."""
    low = lattice.position(voxels)
    sides = lattice.position(voxels + 1) - low
    neighbours = partial(_neighbours, lattice, voxels)
    return cut_cells(low, sides, lattice.corner_levels(voxels), neighbours)


def cut_cells(
    low: np.ndarray, sides: np.ndarray, levels: np.ndarray, neighbours: Neighbours
) -> tuple[np.ndarray, np.ndarray, Faces]:
    """The centroids `(C, 3)`, volumes `(C,)` and faces of boxes with the lowest corners `low` and
    the `sides` `(C, 3)`, and with `levels` `(C, 8)` at their corners."""
    count = len(low)
    cut = np.flatnonzero((levels >= 0).any(axis=1))

    # All is worked out in the unit cube, and then stretched.
    areas = np.zeros((count, 7))
    middles = np.zeros((count, 7, 3))
    areas[:, :6] = 1
    middles[:, :6] = (1 + _NORMALS) / 2
    volumes = np.ones(count)
    centers = np.full((count, 3), 0.5)
    polygons, on_surface = _clip(levels[cut])
    areas[cut, :6], middles[cut, :6] = _measure(polygons)
    ends = np.roll(polygons, -1, axis=2)
    apex = ((polygons + ends) * on_surface[..., None]).sum(axis=(1, 2))
    apex /= 2 * on_surface.sum(axis=(1, 2))[:, None]
    arms = middles[cut, :6] - apex[:, None]
    pyramids = areas[cut, :6] * (arms * _NORMALS).sum(axis=2) / 3
    volumes[cut] = pyramids.sum(axis=1)
    centers[cut] = apex + 0.75 * (pyramids[:, None] @ arms)[:, 0] / volumes[cut, None]

    vectors = np.zeros((count, 7, 3))
    vectors[:, :6] = areas[:, :6, None] * _NORMALS
    vectors[:, 6] = -vectors.sum(axis=1)
    vectors[np.linalg.norm(vectors, axis=2) < _NOTHING] = 0
    row, face, edge = np.nonzero(on_surface)
    fans = np.stack([apex[row], ends[row, face, edge], polygons[row, face, edge]], axis=1)
    # The wall's centroid weighs its triangles by how much of them faces its way.
    facing = np.cross(fans[:, 1] - fans[:, 0], fans[:, 2] - fans[:, 0]) * vectors[cut[row], 6]
    facing = np.maximum(facing.sum(axis=1), _NOTHING**3)
    facing /= np.bincount(row, facing)[row]
    np.add.at(middles[:, 6], cut[row], facing[:, None] * fans.mean(axis=1))

    faces = 7 if vectors[:, 6].any() else 6
    vectors = vectors[:, :faces] * (sides.prod(axis=1)[:, None] / sides)[:, None]
    areas = np.linalg.norm(vectors, axis=2)
    normals = vectors / np.where(areas > 0, areas, 1)[..., None]
    pairs, beyond = neighbours(areas > 0)
    is_wall = areas > 0
    is_wall.flat[pairs] = False
    boundary = np.flatnonzero(is_wall)
    slots = np.full((count, 7), -1)
    slots[boundary // faces, boundary % faces] = np.arange(len(boundary))

    # Voxel faces that are walls become triangles round their centroids, as the cut walls are.
    cell, side = np.nonzero(slots[:, :6] >= 0)
    outline = _clip(levels[cell])[0][np.arange(len(cell)), side]
    flat = np.broadcast_arrays(middles[cell, side, None], outline, np.roll(outline, -1, axis=1))
    triangles = np.concatenate([np.stack(flat, axis=2).reshape(-1, 3, 3), fans])
    owner = np.r_[cell.repeat(8), cut[row]]
    slot = np.r_[slots[cell, side].repeat(8), slots[cut[row], 6]]
    size = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    real = (slot >= 0) & (np.linalg.norm(size, axis=1) > _NOTHING**1.5)
    triangles = low[owner[real], None] + sides[owner[real], None] * triangles[real]
    is_open = beyond.flat[boundary]
    surface = Surface(triangles, slot[real], is_open[slot[real]])

    middles = np.where(areas[..., None] > 0, middles[:, :faces], centers[:, None])
    middles = low[:, None] + sides[:, None] * middles
    found = Faces(pairs, normals, areas, middles, boundary, is_open, surface=surface)
    return low + sides * centers, volumes * sides.prod(axis=1), found


def _clip(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a unit cube's `levels` `(C, 8)`: its faces as polygons `(C, 6, 8, 3)` that repeat
    points, and which of their edges `(C, 6, 8)` lie on the surface."""
    here = levels[:, _FACES]
    corners = CORNERS[_FACES]
    there = np.roll(here, -1, axis=2)
    crosses = (here < 0) != (there < 0)
    along = np.divide(here, here - there, out=np.zeros_like(here), where=crosses)
    crossings = corners + along[..., None] * (np.roll(corners, -1, axis=1) - corners)
    points = np.stack(np.broadcast_arrays(corners, crossings), axis=3).reshape(-1, 6, 8, 3)
    present = np.stack([here < 0, crosses], axis=3).reshape(-1, 6, 8)
    # A missing point takes the place of the next one that is there.
    following = np.where(np.tile(present, 2), np.arange(16), 15)
    following = np.minimum.accumulate(following[..., ::-1], axis=2)[..., :7:-1] % 8
    leaves = np.stack([np.zeros_like(crosses), crosses & (here < 0)], axis=3).reshape(-1, 6, 8)
    return np.take_along_axis(points, following[..., None], 2), leaves


def _measure(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The areas `(C, 6)` and centroids of the clipped faces."""
    first = polygons[:, :, :1]
    arms = polygons - first
    nexts = np.roll(polygons, -1, axis=2) - first
    parts = (np.cross(arms, nexts) * _NORMALS[:, None]).sum(axis=3) / 2
    areas = parts.sum(axis=2)
    moments = (parts[..., None] * (arms + nexts)).sum(axis=2) / 3
    return areas, first[:, :, 0] + moments / np.where(areas > 0, areas, 1)[..., None]


def joined(contacts: list[tuple[np.ndarray, np.ndarray]], present: np.ndarray) -> np.ndarray:
    """`Faces.pairs`, from the cells below and above each of the `contacts` across x, y and z, and
    the faces that are `present` `(C, F)`."""
    count = present.shape[1]
    tops = np.concatenate([count * below + 2 * k + 1 for k, (below, _) in enumerate(contacts)])
    bottoms = np.concatenate([count * above + 2 * k for k, (_, above) in enumerate(contacts)])
    met = present.flat[tops] & present.flat[bottoms]
    return in_order(tops[met], bottoms[met])


def _neighbours(
    lattice: Lattice, voxels: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A face is open towards a voxel that is left out."""
    index = np.pad(np.full(lattice.keep.shape, -2), 1, constant_values=-1)
    index[tuple(voxels.T + 1)] = np.arange(len(voxels))
    across = np.full(present.shape, -1)
    across[:, :6] = index[tuple(np.moveaxis(voxels[:, None] + 1 + _NORMALS, 2, 0))]
    contacts = [(np.flatnonzero(above >= 0), above[above >= 0]) for above in across.T[1:6:2]]
    return joined(contacts, present), across == -2
