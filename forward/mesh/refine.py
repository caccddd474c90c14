"""Split cells so that the mesh stays conforming and convex."""

import numpy as np

from forward.mesh.faces import Faces
from forward.mesh.limits import check_count
from forward.mesh.structured import Arrays


def split_intervals(points: np.ndarray, cells: np.ndarray, mask: np.ndarray) -> Arrays:
    """Halve the intervals in `mask`. Children take their parent's place in the order."""
    check_count(len(cells) + mask.sum(), 1)
    middles = len(points) + np.arange(mask.sum())
    children = np.repeat(cells, 1 + mask, axis=0)
    second = (np.cumsum(1 + mask) - 1)[mask]
    children[second - 1, 1] = children[second, 0] = middles
    points = np.vstack([points, points[cells[mask]].mean(axis=1)])
    order = np.argsort(points[:, 0])
    return points[order], np.argsort(order)[children]


def split_all(points: np.ndarray, cells: np.ndarray, faces: Faces) -> Arrays:
    """Quarter every quadrilateral. Child `4i + k` holds vertex `k` of cell `i`, as its own `k`."""
    check_count(4 * len(cells), 2)
    half = np.arange(cells.size)
    owners, face = np.unique(np.maximum(half, faces.twins.ravel()), return_inverse=True)
    middles = faces.ends.reshape(-1, 2, 2)[owners].mean(axis=1)
    centre = len(points) + len(middles) + np.arange(len(cells))
    nodes = np.column_stack([cells, len(points) + face.reshape(-1, 4), centre])
    children = nodes[:, [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]]]
    return np.vstack([points, middles, points[cells].mean(axis=1)]), children.reshape(-1, 4)
