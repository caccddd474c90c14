"""Between a user's cells and the finer ones that lie within them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from forward.mesh.mesh import Mesh
from forward.mesh.split import SplitMesh
from forward.support.arrays import sum_by
from forward.support.checks import frozen
from forward.support.graphs import point_tree


@dataclass(frozen=True, eq=False)
class CellMap:
    """Values have their cells on the first axis.

    Attributes:
        parents: `(fine cells,)`, the user's cell that holds each fine one.
        shares: `(fine cells,)`, how much of its parent's volume each has.
        count: of the user's cells.
        same: whether the fine cells are the user's own, so that values pass without a copy.
        region: a mask of the user's cells, outside which `spread` and `total` give zeros.
    """

    parents: np.ndarray
    shares: np.ndarray
    count: int
    same: bool
    region: np.ndarray | None = None

    @classmethod
    def between(cls, mesh: Mesh, fine: Mesh) -> CellMap:
        count = len(mesh.volumes)
        if fine is mesh:
            return cls(frozen(np.arange(count)), frozen(np.ones(count)), count, same=True)
        if isinstance(fine, SplitMesh):
            parents = fine.boxes.parents
        else:
            parents = mesh.locate(fine.centers)
            astray = parents < 0  # just beyond a curved wall
            parents[astray] = point_tree(mesh.centers).query(fine.centers[astray])[1]
        shares = fine.volumes / np.bincount(parents, fine.volumes)[parents]
        return cls(frozen(parents), frozen(shares), count, same=False)

    def within(self, region: np.ndarray) -> CellMap:
        return replace(self, region=region)

    def _confined(self, values: np.ndarray) -> np.ndarray:
        return values if self.region is None else (values.T * self.region).T

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each fine cell takes its parent's value, as of a coefficient or a mask."""
        values = self._confined(values)
        return values if self.same else values[self.parents]

    def divide(self, amounts: np.ndarray) -> np.ndarray:
        """Each fine cell takes its share of its parent's `amounts` `(cells, columns)`."""
        return amounts if self.same else self.shares[:, None] * amounts[self.parents]

    def total(self, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """The sum in each parent, as of a derivative: the transpose of `spread`.

        With a mask of the user's `cells`, values and sums are for those alone.
        """
        if cells is None:
            return self._confined(values if self.same else sum_by(self.parents, values, self.count))
        if self.same:
            return values
        place = np.cumsum(cells) - 1
        return sum_by(place[self.parents[self.spread(cells)]], values, int(cells.sum()))

    def add(self, totals: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        """Add the `values` of some fine cells to their parents' `rows` of `totals`, which began
        as zeros."""
        if self.same:  # then no row comes twice
            totals[rows] = values
            return
        rows, parent = np.unique(rows, return_inverse=True)
        totals[rows] += sum_by(parent, values, len(rows))

    def mean(self, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """The mean in each parent, as of a fluence `(fine cells, columns)`. `cells` is as for
        `total`."""
        if self.same:
            return values
        shares = self.shares if cells is None else self.shares[self.spread(cells)]
        return self.total(shares[:, None] * values, cells)


def wall_parents(mesh: Mesh, fine: Mesh, parents: np.ndarray) -> np.ndarray:
    """For each wall of `fine`, whose cells lie in those `parents`, the wall of `mesh` that it is
    part of: of its parent's walls, the one that faces most its way."""
    cell, face = np.divmod(fine.faces.boundary, fine.faces.areas.shape[1])
    slots = mesh.faces.slots[parents[cell]]
    normals = mesh.faces.normals[parents[cell]]
    facing = np.einsum("wfd,wd->wf", normals, fine.faces.normals[cell, face])
    found = slots[np.arange(len(cell)), np.where(slots >= 0, facing, -2).argmax(axis=1)]
    # Where the surface only touches a voxel, a part of it may have a wall that the whole has not.
    astray = found < 0
    walls = mesh.faces.centers.reshape(-1, mesh.dim)[mesh.faces.boundary]
    found[astray] = point_tree(walls).query(fine.faces.centers[cell, face][astray])[1]
    return found
