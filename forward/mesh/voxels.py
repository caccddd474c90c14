"""Finding and sampling the cells of a cut grid."""

from itertools import product

import numpy as np

from forward.mesh.faces import Faces
from forward.mesh.lattice import CORNERS, Lattice


def locate(
    lattice: Lattice, voxels: np.ndarray, faces: Faces, points: np.ndarray, slack: float
) -> np.ndarray:
    """The cell `(count,)` that holds each point, or -1."""
    # One spare layer at the end, so that the voxel -1 has no cell.
    index = np.full(lattice.level.shape, -1)
    index[tuple(voxels.T)] = np.arange(len(voxels))
    cell = index[tuple(np.moveaxis(lattice.candidates(points, slack), 2, 0))].max(axis=0)
    if faces.areas.shape[1] == 6:
        return cell
    # A flat wall and the level function differ a little. Within either is inside.
    beyond = ((points - faces.centers[cell, 6]) * faces.normals[cell, 6]).sum(axis=1) > slack
    beyond &= cell >= 0
    beyond[beyond] = lattice.level_at(points[beyond]) > 0
    return np.where(beyond, -1, cell)


def gauss_points(
    lattice: Lattice, voxels: np.ndarray, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points `(3, cells, 27)` and their weights. In a cut cell, those outside give way to its
    centroid, and the rest are shifted so that linear functions stay exact."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    unit = np.array(list(product((1 + nodes) / 2, repeat=3)))
    blend = np.where(CORNERS[:, None], unit, 1 - unit).prod(axis=2)
    inside = lattice.corner_levels(voxels) @ blend < 0
    inside[:, 0] |= ~inside.any(axis=1)
    weights = inside * np.prod(list(product(weights, repeat=3)), axis=1)
    mean = weights @ unit / weights.sum(axis=1, keepdims=True)
    sides = lattice.position(voxels + 1) - lattice.position(voxels)
    offsets = (unit - mean[:, None]) * sides[:, None] * inside[..., None]
    return np.moveaxis(centers[:, None] + offsets, 2, 0), weights
