"""Voxels halved again and again, along any of their axes, in whole numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forward.support.arrays import ramps

# A voxel's side, in the units of `Boxes`: so it can be halved six times.
WHOLE = 64


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes that tile voxels, in the order of those.

    Attributes:
        parents: `(C,)`, the voxel that holds each.
        starts, spans: `(C, 3)`, its lowest corner within that voxel and its sides, in 1 / `WHOLE`
            of the voxel's sides.
    """

    parents: np.ndarray
    starts: np.ndarray
    spans: np.ndarray

    @classmethod
    def whole(cls, count: int) -> Boxes:
        return cls(np.arange(count), np.zeros((count, 3), np.intp), np.full((count, 3), WHOLE))

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, which: np.ndarray) -> Boxes:
        return Boxes(self.parents[which], self.starts[which], self.spans[which])

    def halved(self, axes: np.ndarray) -> Boxes:
        """Each box in two, four or eight, by the mask `axes` `(C, 3)`."""
        counts = 2 ** axes.sum(axis=1)
        box = np.arange(len(self)).repeat(counts)
        # Each axis that is halved takes one bit of a child's number.
        bit = (np.cumsum(axes, axis=1) - axes)[box]
        upper = (ramps(counts)[:, None] >> bit) & axes[box]
        spans = self.spans[box] >> axes[box]
        return Boxes(self.parents[box], self.starts[box] + upper * spans, spans)

    def touching(self, voxels: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The boxes below and above each contact across `axis`. `voxels` `(parents, 3)` are the
        parents' places in their grid."""
        across = [k for k in range(3) if k != axis]
        places = voxels[self.parents]
        size = voxels.max() + 2
        column = places[:, across[0]] * size + places[:, across[1]]
        floors = (column * size + places[:, axis]) * WHOLE + self.starts[:, axis]
        ceilings = floors + self.spans[:, axis]

        # Try all that share a plane within one column of voxels.
        order = np.argsort(floors, kind="stable")
        first = np.searchsorted(floors[order], ceilings)
        counts = np.searchsorted(floors[order], ceilings, side="right") - first
        below = np.arange(len(self)).repeat(counts)
        above = order[first.repeat(counts) + ramps(counts)]
        for k in across:
            starts = self.starts[:, k]
            stops = starts + self.spans[:, k]
            overlap = (starts[below] < stops[above]) & (starts[above] < stops[below])
            below = below[overlap]
            above = above[overlap]
        return below, above

    def balanced(self, voxels: np.ndarray) -> Boxes:
        """Halve further until, wherever two boxes touch, one's face holds the other's and is at
        most twice as long."""
        boxes = self
        while (axes := boxes._too_long(voxels)).any():
            boxes = boxes.halved(axes)
        return boxes

    def _too_long(self, voxels: np.ndarray) -> np.ndarray:
        axes = np.zeros(self.spans.shape, bool)
        for axis in range(3):
            below, above = self.touching(voxels, axis)
            ratio = self.spans[below] / self.spans[above]
            ratio[:, axis] = 1
            crossed = (ratio.max(axis=1) > 1) & (ratio.min(axis=1) < 1)
            contact, side = np.nonzero(ratio > np.where(crossed, 1, 2)[:, None])
            axes[below[contact], side] = True
            contact, side = np.nonzero(ratio < np.where(crossed, 1, 0.5)[:, None])
            axes[above[contact], side] = True
        return axes
