"""A 3D mesh whose voxels are split, so that a coarse face may meet several fine ones."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh.boxes import WHOLE, Boxes
from forward.mesh.cut import cut_cells, joined
from forward.mesh.lattice import CORNERS, SNAP
from forward.mesh.mesh import Mesh
from forward.support.arrays import ramps
from forward.support.checks import coordinates, frozen


class SplitMesh(Mesh):
    """The `boxes` within the cells of a `coarse` mesh, but for those that lie outside the body.

    Each is cut by the coarse mesh's level function, which is trilinear within a voxel. That bends
    a cut wall a little, so the volumes are scaled to add up to their parent's.
    """

    coarse: Mesh
    boxes: Boxes

    def __init__(self, coarse: Mesh, boxes: Boxes) -> None:
        levels = _corner_levels(coarse, boxes)
        occupied = levels.min(axis=1) < 0
        boxes = boxes[occupied]
        low, sides = extents(coarse, boxes)
        neighbours = partial(_neighbours, coarse, boxes)
        centers, volumes, faces = cut_cells(low, sides, levels[occupied], neighbours)
        volumes *= (coarse.volumes / np.bincount(boxes.parents, volumes))[boxes.parents]
        corners = low[:, None] + sides[:, None] * CORNERS
        vars(self).update(
            points=frozen(corners.reshape(-1, 3)),
            cells=frozen(np.arange(8 * len(boxes)).reshape(-1, 8)),
            centers=frozen(centers),
            volumes=frozen(volumes),
            sides=frozen(sides),
            faces=faces,
            coarse=coarse,
            boxes=boxes,
        )

    def locate(self, points: ArrayLike) -> np.ndarray:
        """Within the coarse cell that holds each point, the nearest box; or -1."""
        points = coordinates(points, 3, "points")
        parent = self.coarse.locate(points)
        first = np.searchsorted(self.boxes.parents, parent)
        counts = np.searchsorted(self.boxes.parents, parent, side="right") - first
        cell = first.repeat(counts) + ramps(counts)
        point = np.arange(len(points)).repeat(counts)
        gaps = box_distances(self.points[8 * cell], self.sides[cell], points[point])
        nearest = cell[np.lexsort((gaps, point))]
        found = np.full(len(points), -1)
        found[parent >= 0] = nearest[(np.cumsum(counts) - counts)[parent >= 0]]
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return SplitMesh, (self.coarse, self.boxes)


def extents(coarse: Mesh, boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """The lowest corners `(C, 3)` of boxes in the cells of a mesh, and their sides, in mm."""
    units = coarse.sides[boxes.parents] / WHOLE
    origins = coarse.points[coarse.cells[boxes.parents, 0]]
    return origins + units * boxes.starts, units * boxes.spans


def box_distances(low: np.ndarray, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each box to its point, in mm; 0 inside."""
    return np.linalg.norm(points - np.clip(points, low, low + sides), axis=-1)


def _corner_levels(coarse: Mesh, boxes: Boxes) -> np.ndarray:
    """`(C, 8)`. A vertex has the very same level in all its boxes, whichever voxel holds them."""
    assert coarse.lattice is not None
    levels = coarse.lattice.corner_levels(coarse.voxels)
    cut = levels.max(axis=1)[boxes.parents] >= 0
    some = boxes[cut]
    at = (some.starts[:, None] + some.spans[:, None] * CORNERS) / WHOLE

    def trilinear(values: np.ndarray) -> np.ndarray:
        cube = np.empty((len(values), 1, 2, 2, 2))
        x, y, z = CORNERS.T
        cube[:, 0, x, y, z] = values
        for axis in range(3):
            share = at[..., axis].reshape(len(at), 8, *[1] * (2 - axis))
            cube = (1 - share) * cube[:, :, 0] + share * cube[:, :, 1]
        return cube

    own = levels[some.parents]
    fine = trilinear(own)
    fine[abs(fine) < SNAP * trilinear(abs(own))] = 0
    found = np.full((len(boxes), 8), -1.0)
    found[cut] = fine
    return found


def _neighbours(coarse: Mesh, boxes: Boxes, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `cut_cells` asks. A box is open where it lies on an open wall of its parent."""
    contacts = [boxes.touching(coarse.voxels, axis) for axis in range(3)]
    parent_open = np.zeros(coarse.faces.areas.shape, bool)
    parent_open.flat[coarse.faces.boundary] = coarse.faces.open
    outermost = np.stack([boxes.starts == 0, boxes.starts + boxes.spans == WHOLE], axis=2)
    is_open = np.zeros(present.shape, bool)
    is_open[:, :6] = parent_open[boxes.parents, :6] & outermost.reshape(-1, 6)
    return joined(contacts, present), is_open
