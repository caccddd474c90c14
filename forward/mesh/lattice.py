"""A grid of voxels with a level function at its vertices, which is what defines a 3D mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from forward.mesh.limits import check_count, check_extent
from forward.support.checks import evaluate, real_array
from forward.support.errors import InputError

# A voxel's corners, in VTK's order.
CORNERS = np.array([(*xy, z) for z in (0, 1) for xy in ((0, 0), (1, 0), (1, 1), (0, 1))])
# A vertex within this share of an edge from the surface is moved onto it, to leave no slivers.
SNAP = 1e-3
# Most of the voxels round a body may be empty.
_VOXELS_PER_CELL = 20


@dataclass(frozen=True, eq=False)
class Lattice:
    """The body is where `level` `(nx + 1, ny + 1, nz + 1)` is negative, between the `nodes` along
    x, y and z. Only the voxels of the mask `keep` `(nx, ny, nz)` are meshed."""

    nodes: tuple[np.ndarray, ...]
    level: np.ndarray
    keep: np.ndarray

    @classmethod
    def of(
        cls, nodes: tuple[np.ndarray, ...], level: np.ndarray | None, keep: np.ndarray | None
    ) -> Lattice:
        shape = tuple(len(axis) for axis in nodes)
        check_count(
            np.prod(np.subtract(shape, 1.0)) / (1 if level is None else _VOXELS_PER_CELL), 3
        )
        check_extent(max(np.ptp(axis) for axis in nodes))
        level = np.full(shape, -1.0) if level is None else real_array(level, "The level function")
        voxels = tuple(count - 1 for count in shape)
        keep = np.ones(voxels, bool) if keep is None else np.array(keep, bool)
        if (level.shape, keep.shape) != (shape, voxels):
            raise InputError(
                f"Got levels of shape {level.shape} and a mask of shape {keep.shape}. Expected one "
                f"level for each of the {shape} vertices, and a mask of the {voxels} voxels."
            )
        highest = np.zeros(shape)
        for axis in range(3):
            own, beside = np.moveaxis(highest, axis, 0), np.moveaxis(level, axis, 0)
            own[1:] = np.maximum(own[1:], beside[:-1])
            own[:-1] = np.maximum(own[:-1], beside[1:])
        return cls(nodes, np.where((level < 0) & (level > -SNAP * highest), 0.0, level), keep)

    @classmethod
    def sample(
        cls, function: Callable[..., object], low: np.ndarray, high: np.ndarray, cell: float
    ) -> Lattice:
        """Evaluate `function(x, y, z)` on a grid of about `cell` mm between two corners."""
        counts = np.maximum(1, np.round((high - low) / cell))
        check_count(counts.prod() / _VOXELS_PER_CELL, 3)
        nodes = tuple(
            np.linspace(a, b, int(n) + 1) for a, b, n in zip(low, high, counts, strict=True)
        )
        level = evaluate(function, np.meshgrid(*nodes, indexing="ij"))
        if level.dtype == bool or level.shape != tuple(map(len, nodes)):
            raise InputError(
                f"The function returned {level.dtype} of shape {level.shape}. It must return one "
                "number per point, negative inside the body: best, the signed distance in mm."
            )
        return cls.of(nodes, level, None)

    def occupied(self) -> np.ndarray:
        """The voxels `(count, 3)` that are meshed, with x running fastest."""
        inside, (nx, ny, nz) = self.level < 0, self.keep.shape
        touched = np.any(
            [inside[i : i + nx, j : j + ny, k : k + nz] for i, j, k in CORNERS], axis=0
        )
        return np.argwhere((touched & self.keep).T)[:, ::-1]

    def position(self, vertices: np.ndarray) -> np.ndarray:
        """Of grid indices `(..., 3)`, in mm."""
        return np.stack([axis[vertices[..., k]] for k, axis in enumerate(self.nodes)], axis=-1)

    def corner_levels(self, voxels: np.ndarray) -> np.ndarray:
        """`(count, 8)`, at the `CORNERS` of `voxels` `(count, 3)`."""
        return self.level[tuple(np.moveaxis(voxels[:, None] + CORNERS, 2, 0))]

    def level_at(self, points: np.ndarray) -> np.ndarray:
        return RegularGridInterpolator(self.nodes, self.level, bounds_error=False, fill_value=None)(
            points
        )

    def candidates(self, points: np.ndarray, slack: float) -> np.ndarray:
        """The voxels `(8, count, 3)` that hold each point, give or take `slack`; or else -1."""
        sides = []
        for axis, x in zip(self.nodes, points.T, strict=True):
            index = np.searchsorted(axis, [x - slack, x + slack]) - 1
            sides.append(np.where(index < len(axis) - 1, index, -1))
        return np.array([np.stack(choice, axis=1) for choice in product(*sides)])

    def split(self, voxels: np.ndarray | None) -> Lattice:
        """Halve every voxel; or every row, column and layer that holds one of `voxels`."""
        nodes, level, keep = [], self.level, self.keep
        for k, axis in enumerate(self.nodes):
            halved = np.arange(len(axis) - 1) if voxels is None else np.unique(voxels[:, k])
            nodes.append(np.insert(axis, halved + 1, (axis[halved] + axis[halved + 1]) / 2))
            check_count(keep.sum() / _VOXELS_PER_CELL, 3)
            middle = (level.take(halved, k) + level.take(halved + 1, k)) / 2
            level = np.insert(level, halved + 1, middle, k)
            keep = np.insert(keep, halved + 1, keep.take(halved, k), k)
        return Lattice.of(tuple(nodes), level, keep)
