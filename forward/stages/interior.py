"""The radiance at any point, from the face values and the cells' own fields."""

from __future__ import annotations

import numpy as np

from forward.cells.condensed import Condensed
from forward.light.first_scatter import slab_scatter
from forward.stages.system import FaceValues


class Interior:
    """A subdomain's solution, without its factors."""

    def __init__(self, values: FaceValues) -> None:
        self._stiffness, self._load = values.system.stiffness, values.load
        self._vector, self.cells = values.vector(), values.system.numbering.cells

    def at(self, cells: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Even and odd harmonics `(points, 2, N, columns)` and the unscattered fluence, at
        `offsets` `(points, dim)` from the centroids of the mesh's `cells`."""
        stiffness, beam, columns = self._stiffness, self._load.beam, self._vector.shape[1]
        shape, dtype = (len(cells), 2, len(stiffness.rule.harmonics), columns), self._vector.dtype
        radiance, direct = np.zeros(shape, dtype), np.zeros((len(cells), columns), dtype)
        local, slab = np.searchsorted(self.cells, cells), offsets.shape[1] == 1

        def evaluate(
            points: np.ndarray, batch: Condensed, which: np.ndarray, rows: np.ndarray
        ) -> None:
            values = self._vector[rows[np.unique(which, return_index=True)[1]]]
            slots = batch.slots(values, self._load.on_slots(stiffness, batch))
            for parity, part in enumerate(batch.element.radiance(slots, which, offsets[points])):
                radiance[points, parity, : part.shape[1]] = part
            if beam and slab:
                row, own = np.nonzero(local[points, None] == beam.cells[beam.bright])
                point, own = points[row], beam.bright[own]
                if not len(own):
                    return
                *parts, fluence = slab_scatter(
                    batch.element, which[row], beam.segments[own], offsets[point]
                )
                power, at = beam.power[own] * beam.segments.weight[own], (point, beam.column[own])
                for parity, part in enumerate(parts):
                    np.add.at(radiance[:, parity, : part.shape[1]].mT, at, part * power[:, None])
                np.add.at(direct, at, fluence * power)

        stiffness.visit(local, evaluate, merge=False)
        if beam and not slab:
            # A ray is a line, so its own light only has a mean over the cell.
            volumes = stiffness.rule.shapes.volumes[cells, None]
            direct = beam.deposit(len(self.cells))[local] / volumes
        return radiance, direct
