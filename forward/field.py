"""The light in one region, worked out for the cells that are asked for: the online stage."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forward.cells.response import Material
from forward.engines.base import Load
from forward.light.beam import Shine
from forward.network import Network
from forward.support.arrays import batches


class Field:
    """A network with all that enters it `given`, and perhaps a beam inside. Cells are sorted."""

    def __init__(
        self, network: Network, given: Load, shine: Shine | None = None, transpose: bool = False
    ) -> None:
        self.network, self.given, self.shine, self.transpose = network, given, shine, transpose
        self._solved: Load | None = None

    def give(self, more: Load) -> None:
        self.given, self._solved = self.given + more, None

    @cached_property
    def emission(self) -> np.ndarray:
        assert self.shine is not None
        return self.shine.emission()

    @cached_property
    def emitted(self) -> Load | None:
        return self.shine.load(self.emission) if self.shine else None

    def inflow(self, cells: np.ndarray | None = None) -> np.ndarray:
        """`(cells, F, N, columns)`; by default everywhere. The last solve serves while it can."""
        cells = np.arange(len(self.network.region.cells)) if cells is None else cells
        if not cells.size:
            return self.given.values[:0]
        solved = self._solved
        if solved is None or not np.isin(cells, solved.cells).all():
            values = self.network.inflow(self.given, self.emitted, cells, self.transpose)
            solved = self._solved = Load(cells, values)
        if len(cells) == len(solved.cells):
            return solved.values
        return solved.values[np.searchsorted(solved.cells, cells)]

    def _outflow(self, cells: np.ndarray) -> np.ndarray:
        return self.network.outflow(self.inflow(cells), self.emitted, cells, self.transpose)

    def through(self, halves: np.ndarray) -> np.ndarray:
        """What leaves through some half-faces, `(halves N, columns)`."""
        cell, face = np.divmod(halves, self.network.region.faces)
        cells, row = np.unique(cell, return_inverse=True)
        leaving = self._outflow(cells)[row, face]
        return leaving.reshape(len(halves) * leaving.shape[1], leaving.shape[2])

    def read(self, sensors: Load) -> np.ndarray:
        """Outflow weighted by `sensors`, and the unscattered light: `(columns, detectors)`."""
        readings = np.tensordot(self._outflow(sensors.cells), sensors.values, ([0, 1, 2],) * 2)
        return readings + self.shine.readings() if self.shine else readings

    def escaped(self) -> np.ndarray:
        region = self.network.region
        power = self.network.scheme.escape[region.slots].ravel() @ self.through(region.rim)
        return power + self.shine.escaped() if self.shine else power

    def fluence(self, cells: np.ndarray) -> np.ndarray:
        """Cell means, `(cells, columns)`."""
        network, inflow = self.network, self.inflow(cells)
        rows = network.responses.fluence[network.responses.kind[cells], None]
        fluence = (rows @ inflow.reshape(len(cells), rows.shape[2], inflow.shape[-1]))[:, 0]
        if self.shine:
            volumes = network.scheme.mesh.volumes[network.region.cells[cells]]
            fluence += self.shine.deposit(cells) / volumes[:, None]
        return fluence

    def snapshot(self) -> Snapshot:
        return Snapshot(self.network.material, self.inflow(), self.shine)


@dataclass(frozen=True)
class Snapshot:
    """A solved field that no longer holds its factors."""

    material: Material
    inflow: np.ndarray
    shine: Shine | None

    def at(self, cells: np.ndarray, points: np.ndarray, volumes: np.ndarray) -> list[np.ndarray]:
        """Even and odd radiance `(points, 2, N, columns)`, and any further fluence, at `points`."""
        material, columns = self.material, self.inflow.shape[-1]
        radiance = np.empty((len(cells), 2, material.pairs, columns), self.inflow.dtype)
        order = np.argsort(cells)
        for part in batches(len(order), material.size * (material.size + columns), 1 << 22):
            rows = order[part]
            some, which = np.unique(cells[rows], return_inverse=True)
            basis = material.basis(some)
            inflow = self.inflow[some].reshape(len(some), -1, columns)
            radiance[rows] = basis.evaluate(which, points[rows], basis.expand(inflow)[which])
            if thin := basis.thin:
                chosen, own = thin.find(which)
                linear = thin.evaluate(own, points[rows[chosen]], inflow[thin.rows])
                radiance[rows[chosen]] = thin.mix(radiance[rows[chosen]], linear, own)
        if self.shine is None:
            return [radiance, np.zeros((len(cells), columns))]
        if points.shape[1] == 1:
            scattered, direct = self.shine.in_slab(cells, points)
            return [radiance + scattered, direct]
        # In 2D a ray is a line, so its own light only has a mean over the cell.
        some, which = np.unique(cells, return_inverse=True)
        return [radiance, self.shine.deposit(some)[which] / volumes[:, None]]
