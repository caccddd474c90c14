"""The cells' matrices assembled as one sparse matrix, for general solvers to be compared with."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from forward.cells.stiffness import Stiffness
from tests.forward.problems import chosen


class Assembled:
    """`matrix` is on the unknowns of the shared faces. No engine takes part in building it."""

    def __init__(self, model, medium):
        choice = chosen(model, medium)
        coefficients = choice.layout.coefficients(model.optics(medium))
        self.discretisation = choice.layout.discretisation(medium.n).at(model.solver.laplace)
        self.numbering = numbering = choice.whole.numbering
        self.stiffness = Stiffness(self.discretisation.rule, numbering, coefficients)
        whole = 0
        for group, rows in zip(numbering.groups, numbering.rows, strict=True):
            parts = np.broadcast_arrays(
                self.stiffness.matrices(group.cells), rows[:, :, None], rows[:, None]
            )
            values, *at = (part.ravel() for part in parts)
            whole = whole + sparse.csr_array((values, at), (numbering.size,) * 2)
        columns = sparse.csr_array(numbering.on_unknowns(whole.T).T)
        self.matrix = sparse.csc_matrix(numbering.on_unknowns(columns))
        self._cells = slice(
            numbering.terminals.stop - len(numbering.cells), numbering.terminals.stop
        )
        self._fluence = columns[self._cells]

    def _load(self, inflow):
        """From `(batch, boundary faces, directions)`."""
        directions, walls = self.discretisation.directions, self.discretisation.rule.walls
        entering = np.where(walls.leaves[walls.kind], directions.minus, directions.plus)
        given = np.take_along_axis(inflow, entering[None], axis=2)
        return self.stiffness.inflow_loads @ given.reshape(len(inflow), -1).T

    def right_side(self, inflow):
        return self.numbering.on_unknowns(self._load(inflow))

    def fluence(self, solved, inflow):
        direct = self._load(inflow)[self._cells]
        return (direct - self._fluence @ solved.reshape(-1, len(inflow))).T

    def solve(self, inflow):
        return self.fluence(spsolve(self.matrix, self.right_side(inflow)), inflow)
