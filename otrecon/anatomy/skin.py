"""The boundary of a body of tetrahedra, as a level function."""

import numpy as np
from scipy.spatial import KDTree

from forward.support.arrays import batches
from otrecon.anatomy.simplices import Simplices

_CANDIDATES = 12


class Skin:
    """The triangles that bound a 3D mesh. `low` and `high` `(3,)` are the corners of its box.

    Triangles that lie on the box are left to the ends of the grid, which keeps their edges sharp.
    """

    def __init__(self, body: Simplices) -> None:
        self._body = body
        triangles = body.nodes[body.facets]
        self.low = triangles.min(axis=(0, 1))
        self.high = triangles.max(axis=(0, 1))
        extent = (self.high - self.low).max()
        normals = np.cross(*(triangles[:, k] - triangles[:, 0] for k in (1, 2)))
        areas = np.linalg.norm(normals, axis=1, keepdims=True)
        # Regions that do not share their nodes have free facets between them, too.
        beyond = triangles.mean(axis=1) + 1e-5 * extent * normals / np.maximum(areas, 1e-300)
        triangles = triangles[(areas[:, 0] > 0) & (body.locate(beyond)[0] < 0)]
        self._slack = 1e-5 * extent
        gaps = np.abs(triangles[:, None] - np.array([self.low, self.high])[:, None]).max(axis=2)
        triangles = triangles[gaps.min(axis=(1, 2)) > self._slack]
        if len(triangles):
            typical = np.median(_edge_lengths(triangles).max(axis=1))
            triangles = _bisected(triangles, np.clip(1.5 * typical, extent / 200, extent / 20))
        self._triangles = triangles

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """At points within the box: the distance to the triangles in mm, negative inside."""
        points = np.stack(np.broadcast_arrays(x, y, z), axis=-1)
        flat = np.clip(points.reshape(-1, 3), self.low + self._slack, self.high - self._slack)
        signs = np.where(self._body.locate(flat)[0] >= 0, -1, 1)
        return (signs * self._distances(flat)).reshape(points.shape[:-1])

    def _distances(self, points: np.ndarray) -> np.ndarray:
        distances = np.ones(len(points))
        if count := min(len(self._triangles), _CANDIDATES):
            tree = KDTree(self._triangles.mean(axis=1))
            for part in batches(len(points), 9 * count):
                near = self._triangles[tree.query(points[part], range(1, count + 1))[1]]
                misses = _misses(points[part, None], near)
                distances[part] = np.sqrt(np.vecdot(misses, misses).min(axis=1))
        return distances


def _edge_lengths(triangles: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)


def _bisected(triangles: np.ndarray, longest: float) -> np.ndarray:
    """Triangles of like size, so that the nearest one is among those with the nearest centres."""
    done = []
    while len(triangles):
        lengths = _edge_lengths(triangles)
        large = lengths.max(axis=1) > longest
        done.append(triangles[~large])
        turn = (lengths[large].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[large], turn[..., None], axis=1).swapaxes(0, 1)
        triangles = np.concatenate([np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)])
    return np.concatenate(done)


def _misses(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """To points `(..., 3)` from the nearest point of each triangle: in its plane, or on an edge."""
    edges = np.roll(triangles, -1, axis=-2) - triangles
    offsets = points[..., None, :] - triangles
    along = np.clip(np.vecdot(offsets, edges) / np.vecdot(edges, edges), 0, 1)
    misses = offsets - along[..., None] * edges
    best = np.vecdot(misses, misses).argmin(axis=-1)[..., None, None]
    to_edge = np.take_along_axis(misses, best, axis=-2)[..., 0, :]
    normal = np.cross(edges[..., 0, :], edges[..., 1, :])
    height = np.vecdot(offsets[..., 0, :], normal) / np.vecdot(normal, normal)
    above = (np.vecdot(np.cross(edges, offsets), normal[..., None, :]) >= 0).all(axis=-1)
    return np.where(above[..., None], height[..., None] * normal, to_edge)
