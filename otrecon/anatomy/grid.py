"""Grids round a body, and points that sample their cells."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.support.memory import require_memory


def cut_grid(
    level: Callable[..., np.ndarray],
    box: np.ndarray,
    anchor: np.ndarray,
    cell: float,
    near: np.ndarray | None,
    within: float,
) -> Mesh:
    """Cubes with a vertex at `anchor`, over a `box` `(2, 3)`, perhaps only `near` some points."""
    low, high = box
    if near is not None:
        # One layer that is left out marks the cut as open.
        low = np.maximum(low, near.min(axis=0) - within - cell)
        high = np.minimum(high, near.max(axis=0) + within + cell)
    first = np.floor((low - anchor) / cell - 0.01)
    last = np.ceil((high - anchor) / cell + 0.01)
    require_memory(200 * (last - first + 1).prod(), f"A grid of {cell:g} mm", "Use larger cells.")
    nodes = [anchor[k] + cell * np.arange(first[k], last[k] + 1) for k in range(3)]
    keep = None
    if near is not None:
        centers = np.stack(np.meshgrid(*(x[1:] - cell / 2 for x in nodes), indexing="ij"), axis=-1)
        keep = KDTree(near).query(centers)[0] <= within
    return Mesh.cut(nodes, level(*np.meshgrid(*nodes, indexing="ij")), keep)


def even_points(mesh: Mesh, count: int, cells: slice = slice(None)) -> np.ndarray:
    """Points `(count³, cells, 3)` spread evenly through each cell's whole voxel."""
    corners = mesh.points[mesh.cells[cells]]
    low = corners.min(axis=1)
    sides = np.ptp(corners, axis=1)
    return low + sides * (np.argwhere(np.ones((count,) * 3))[:, None] + 0.5) / count
