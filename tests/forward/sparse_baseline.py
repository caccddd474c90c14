"""The TFPM system assembled as one sparse matrix, for general solvers to be compared with."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from forward.cells.response import Responses


class Assembled:
    """inflow - (neighbour's or mirror's) outflow = given, for the inflow of every cell."""

    def __init__(self, model, medium):
        n, coefficients = model._concrete(medium)
        self.scheme = scheme = model._scheme(n)
        mesh = model.mesh
        responses = Responses(scheme.material(np.arange(len(mesh.cells)), coefficients))
        self.fluence_rows = responses.fluence[responses.kind]
        self.pairs = pairs = scheme.flux.shape[1]
        twins, rim = mesh.faces.twins.ravel(), mesh.faces.boundary
        links = np.tile(np.eye(pairs), (len(twins), 1, 1))
        links[rim] = 0 if scheme.mirror is None else scheme.mirror
        origin = np.where(twins >= 0, twins, np.arange(len(twins)))
        exchange = sparse.bsr_array((links, origin, np.arange(len(twins) + 1))).tocsr()
        exchange.eliminate_zeros()
        cells = np.arange(len(mesh.cells) + 1)
        response = sparse.bsr_array((responses.table[responses.kind], cells[:-1], cells)).tocsr()
        self.matrix = sparse.csc_matrix(sparse.eye_array(response.shape[0]) - exchange @ response)

    def right_side(self, inflow):
        """From `(batch, boundary faces, directions)`."""
        rim = self.scheme.mesh.faces.boundary
        given = np.zeros((self.scheme.mesh.cells.size, self.pairs, len(inflow)))
        entering = np.take_along_axis(inflow, self.scheme.entering[None], axis=2)
        given[rim] = entering.transpose(1, 2, 0)
        return given.reshape(-1, len(inflow))

    def fluence(self, solved):
        return np.einsum(
            "ck,cks->sc", self.fluence_rows, solved.reshape(*self.fluence_rows.shape, -1)
        )

    def solve(self, inflow):
        return self.fluence(spsolve(self.matrix, self.right_side(inflow).astype(self.matrix.dtype)))
