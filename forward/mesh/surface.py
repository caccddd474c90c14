"""The boundary of a 3D mesh as triangles, and the points on it that are nearest to others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from forward.support.arrays import sum_by
from forward.support.graphs import point_tree


@dataclass(frozen=True, eq=False)
class Surface:
    """`triangles` `(T, 3, 3)` run counter-clockwise seen from outside. Each is part of the wall
    `slot`, counted in `faces.boundary`. `open` ones are no surface, but where the mesh was cut off.
    """

    triangles: np.ndarray
    slot: np.ndarray
    open: np.ndarray

    @cached_property
    def vectors(self) -> np.ndarray:
        """Area times outward normal, `(T, 3)`."""
        a, b, c = self.triangles.swapaxes(0, 1)
        return np.cross(b - a, c - a) / 2

    @cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def nodes(self) -> np.ndarray:
        """`(3, T, 3)`, points inside each triangle, on which means of quadratics are exact."""
        return (self.triangles.swapaxes(0, 1) + self.triangles.mean(axis=1)) / 2

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean `(walls, ...)` over each wall of `values` `(T, ...)`."""
        shares = self.areas / np.bincount(self.slot, self.areas)[self.slot]
        return sum_by(self.slot, (values.T * shares).T, self.slot.max() + 1)

    @cached_property
    def _search(self) -> tuple[np.ndarray, KDTree, np.ndarray]:
        closed = np.flatnonzero(~self.open)
        centers = self.triangles[closed].mean(axis=1)
        radii = np.linalg.norm(self.triangles[closed] - centers[:, None], axis=2).max(axis=1)
        return closed, point_tree(centers), radii

    def near(self, points: np.ndarray, reach: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and a closed triangle, among them all that are within `reach` mm."""
        closed, tree, radii = self._search
        found = tree.query_ball_point(points, reach + radii.max())
        point, own = np.repeat(np.arange(len(points)), list(map(len, found))), np.concatenate(found)
        own = own.astype(np.intp)
        gaps = np.linalg.norm(points[point] - tree.data[own], axis=1) - radii[own]
        close = gaps <= np.broadcast_to(reach, len(points))[point]
        return point[close], closed[own[close]]

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of `points` `(count, 3)`: the nearest point of the surface, and its wall."""
        point, own = self.near(points, self._search[1].query(points)[0])
        corners = self.triangles[own] - points[point, None]
        edges = np.roll(corners, -1, axis=1) - corners
        along = np.clip(-(corners * edges).sum(axis=2) / (edges**2).sum(axis=2), 0, 1)
        normals = self.vectors[own] / self.areas[own, None]
        foot = normals * (normals * corners[:, 0]).sum(axis=1, keepdims=True)
        inside = (np.cross(corners, edges) @ normals[..., None] >= 0).all(axis=1)
        options = np.where(inside[..., None], foot[:, None], corners + along[..., None] * edges)
        offsets = options[np.arange(len(own)), (options**2).sum(axis=2).argmin(axis=1)]
        order = np.lexsort(((offsets**2).sum(axis=1), point))
        best = order[np.searchsorted(point[order], np.arange(len(points)))]
        return points + offsets[best], self.slot[own[best]]
