"""The boundary of a body of tetrahedra, as a level function and as a place for optodes."""

import numpy as np
from scipy.spatial import KDTree

from forward.support.arrays import batches
from otrecon.anatomy.simplices import Simplices

_CANDIDATES = 12


class Skin:
    """The triangles that bound a 3D mesh. `low` and `high` `(3,)` are the corners of its box."""

    def __init__(self, body: Simplices) -> None:
        self._body = body
        triangles = body.nodes[body.facets]
        self.low, self.high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
        extent = (self.high - self.low).max()
        normals = np.cross(*(triangles[:, k] - triangles[:, 0] for k in (1, 2)))
        areas = np.linalg.norm(normals, axis=1, keepdims=True)
        # Regions that do not share their nodes have free facets between them, too.
        beyond = triangles.mean(axis=1) + 1e-5 * extent * normals / np.maximum(areas, 1e-300)
        triangles = triangles[(areas[:, 0] > 0) & (body.locate(beyond)[0] < 0)]
        typical = np.median(_edge_lengths(triangles).max(axis=1))
        self._triangles = _bisected(triangles, np.clip(1.5 * typical, extent / 200, extent / 20))
        self._tree = KDTree(self._triangles.mean(axis=1))

    def project(self, points: np.ndarray) -> np.ndarray:
        """The nearest points `(count, 3)` of the boundary."""
        found = np.empty(points.shape)
        for part in batches(len(points), 9 * _CANDIDATES, 1 << 20):
            near = self._triangles[self._tree.query(points[part], _CANDIDATES)[1]]
            feet = _nearest_on_triangles(points[part, None], near)
            best = np.linalg.norm(feet - points[part, None], axis=2).argmin(axis=1)
            found[part] = feet[np.arange(len(best)), best]
        return found

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The distance to the boundary in mm, negative inside."""
        points = np.stack(np.broadcast_arrays(x, y, z), axis=-1).astype(float)
        flat = points.reshape(-1, 3)
        distances = np.linalg.norm(self.project(flat) - flat, axis=1)
        distances[self._body.locate(flat)[0] >= 0] *= -1
        return distances.reshape(points.shape[:-1])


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


def _nearest_on_triangles(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The nearest point `(..., 3)` of each triangle `(..., 3, 3)`: in its plane, or on an edge."""
    edges, offsets = np.roll(triangles, -1, axis=-2) - triangles, points[..., None, :] - triangles
    along = np.clip(np.vecdot(offsets, edges) / np.vecdot(edges, edges), 0, 1)
    misses = offsets - along[..., None] * edges
    best = np.vecdot(misses, misses).argmin(axis=-1)[..., None, None]
    to_edge = np.take_along_axis(misses, best, axis=-2)[..., 0, :]
    normal = np.cross(edges[..., 0, :], edges[..., 1, :])
    height = np.vecdot(offsets[..., 0, :], normal) / np.vecdot(normal, normal)
    above = (np.vecdot(np.cross(edges, offsets), normal[..., None, :]) >= 0).all(axis=-1)
    return points - np.where(above[..., None], height[..., None] * normal, to_edge)
