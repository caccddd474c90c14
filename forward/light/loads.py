"""All that lights some cells, as the right-hand side of their equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed
from forward.cells.stiffness import Stiffness
from forward.light.beam import Beam
from forward.light.first_scatter import first_scatter


@dataclass(frozen=True)
class Load:
    """Each column is a problem of its own. Arrays have a row for each wall of the numbering.

    Attributes:
        diffuse: `(walls, columns)`, the strength of uniform light outside.
        inflow: `(walls, pairs, columns)`, radiance given just inside.
        beam: collimated light.
        emission: `(cells, columns)`, the power that each cell emits, alike in all directions.
        given: `(rows, columns)`, any further load on the faces and terminals.
    """

    diffuse: np.ndarray
    inflow: np.ndarray | None = None
    beam: Beam | None = None
    emission: np.ndarray | None = None
    given: np.ndarray | None = None

    def lit(self, stiffness: Stiffness) -> np.ndarray:
        """The cells that it acts on."""
        if self.given is not None:
            return np.arange(len(stiffness.numbering.cells))
        walls = self.diffuse.any(axis=1) | (self.inflow is not None)
        cells = stiffness.numbering.wall_cells[walls]
        if self.emission is not None:
            cells = np.r_[cells, np.flatnonzero(self.emission.any(axis=1))]
        return np.r_[cells, self.beam.cells[self.beam.bright]] if self.beam else cells

    def vector(self, stiffness: Stiffness, transpose: bool) -> np.ndarray:
        """`(rows, columns)`. On a terminal, it is what that reads if all face values are zero."""
        strengths = self.diffuse if self.emission is None else np.r_[self.diffuse, self.emission]
        lit = np.flatnonzero(strengths.any(axis=1))
        vector = stiffness.terminals(not transpose)[lit].T @ -strengths[lit]
        if self.inflow is not None:
            vector = vector + stiffness.inflow_loads @ self.inflow.reshape(-1, vector.shape[1])
        if beam := self.beam:
            added = sparse.coo_array(beam.loads @ beam.by_column(np.ones(len(beam.cells))))
            vector[added.coords] += added.data
        if self.given is not None:
            vector += self.given
        return vector

    def on_slots(self, stiffness: Stiffness, batch: Condensed) -> np.ndarray:
        """The inflow and the beam in a batch of distinct, sorted cells: `(C, slots, N,
        columns)`."""
        group, numbering = batch.group, stiffness.numbering
        shape = len(group.cells), len(group.slots), group.inner, self.diffuse.shape[1]
        dtype = np.result_type(stiffness.pool, 0 if self.inflow is None else self.inflow)
        loads = np.zeros(shape, dtype)
        if self.inflow is not None:
            given = self.inflow[np.searchsorted(numbering.walls, batch.wall_slots)]
            loads[:, 1 : 1 + group.walls] = batch.wall_loads @ given
        if beam := self.beam:
            own = beam.bright[np.isin(beam.segments.cell[beam.bright], group.cells)]
            segments = beam.segments[own]
            rows = np.searchsorted(group.cells, segments.cell)
            if len(own):
                each = first_scatter(batch, rows, segments).value
                power = (beam.power[own] * segments.weight)[:, None, None]
                np.add.at(np.moveaxis(loads, 3, 1), (rows, beam.column[own]), each * power)
        return loads
