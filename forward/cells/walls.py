"""The boundary condition, as a stiffness and a load on the even radiance at a wall."""

from __future__ import annotations

import numpy as np

from forward.angles.fresnel import reflection
from forward.angles.harmonics import Harmonics
from forward.mesh import Mesh
from forward.support.arrays import batches, distinct
from forward.support.threads import run_all


class Walls:
    """The faces `mesh.faces.boundary`. All arrays are per unit area, with a row for each `kind`.

    The inflow is what is given, plus the mirror M times the outflow; u is their mean. The net
    outflow is then 2 |μ| (I + M)⁻¹ ((I − M) u − given).

    Attributes:
        kind: `(B,)`, the row of each wall.
        slot: `(cells, F)`, each half-face's place among the walls, or -1.
        leaves: `(kinds, pairs)`, whether a pair's first direction is the one that leaves.
        flux: `(kinds, pairs)`, from radiance to power.
        passed: `(kinds, pairs)`, the share of the outflow that gets out. By reciprocity, it is also
            the inflow from uniform light outside.
        stiffness: `(kinds, N, N)`.
        load: `(kinds, N, pairs)`, of a given inflow.
        echo: `(kinds, pairs)`. The power that escapes is (load @ passed) · u − echo · given.
    """

    def __init__(self, mesh: Mesh, harmonics: Harmonics, n: float, exact: bool = False) -> None:
        """`reflection` explains `exact`."""
        faces, pairs = mesh.faces, len(harmonics)
        self.slot = faces.slots
        self.areas = faces.areas.ravel()[faces.boundary]
        self.normals = faces.normals.reshape(-1, mesh.dim)[faces.boundary]
        first, self.kind = distinct(*self.normals.round(13).T, faces.open)
        normals = self.normals[first]
        cosines = harmonics.cosines(normals)
        self.leaves, self.flux = cosines > 0, harmonics.weights * abs(cosines)
        mirror, self.passed = np.zeros((len(first), pairs, pairs)), np.ones_like(self.flux)
        if n > 1:
            leaving = np.sign(cosines)[..., None] * harmonics.vectors

            def reflect(part: slice) -> None:
                some = closed[part]
                found = reflection(normals[some], leaving[some], self.flux[some], n, exact)
                mirror[some], self.passed[some] = found

            closed = np.flatnonzero(~faces.open[first])
            run_all(reflect, batches(len(closed), pairs**2, 1 << 14))
        admitted = self.flux[..., None] * np.linalg.inv(np.eye(pairs) + mirror)
        even = harmonics.values[0]
        self.load = 2 * even.T @ admitted
        self.stiffness = self.load @ (even - mirror @ even)
        self.echo = (self.passed[:, None] @ admitted)[:, 0]

    @property
    def entering(self) -> np.ndarray:
        """The power `(B,)` that uniform light outside brings in through each wall."""
        return self.areas * (self.flux * self.passed).sum(axis=1)[self.kind]
