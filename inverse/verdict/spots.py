"""Overlapping balls of cells, each as large as the smallest detail that a probe shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from forward.mesh import Mesh
from inverse.support import boxes, membership


@dataclass(frozen=True, eq=False)
class Spots:
    """Cells are first gathered in boxes of half the radius, so that small ones cost no more.

    Attributes:
        of_cell: `(cells,)`, the box of each. There is one spot about each box.
        members: `(cells, boxes)`, 1 where a cell lies in a box.
        near: `(boxes, spots)`, the share of a box that lies in a spot.
        volumes: `(cells,)`.
    """

    of_cell: np.ndarray
    members: sparse.sparray
    near: sparse.sparray
    volumes: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, cells: np.ndarray, radius: float, rim: float = 0.0) -> Spots:
        """Within the cells of a mask. A spot fades over the width `rim` about its radius, in mm."""
        centers = mesh.centers[cells]
        of_cell = boxes(centers, radius / 2)
        members = membership(of_cell)
        tree = KDTree(members.T @ centers / members.sum(axis=0)[:, None])
        pairs = tree.sparse_distance_matrix(tree, radius + rim / 2, output_type="ndarray")
        shares = np.minimum((radius - pairs["v"]) / rim + 0.5, 1) if rim else np.ones(len(pairs))
        near = sparse.csr_array((shares, (pairs["i"], pairs["j"])))
        return cls(of_cell, members, near, mesh.volumes[cells])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From `(count, cells)` to `(count, spots)`."""
        return np.asarray(values @ self.members @ self.near)

    def random_field(self) -> sparse.csr_array:
        """`(cells, spots)`: from white noise to a field of unit variance, smooth over a spot."""
        scale = sparse.diags_array((self.near**2).sum(axis=1) ** -0.5)
        return sparse.csr_array(self.members @ (scale @ self.near))

    def weights(self, spot: int) -> np.ndarray:
        """`(cells,)`, which take the mean over one spot."""
        volumes = self.volumes * self.near[:, [spot]].toarray()[self.of_cell, 0]
        return np.asarray(volumes / volumes.sum())

    def means(self, fields: np.ndarray) -> np.ndarray:
        """From `(count × cells,)` to `(count, spots)`, by volume."""
        weighted = fields.reshape(-1, len(self.volumes)) * self.volumes
        return self.sums(weighted) / self.sums(self.volumes[None])
