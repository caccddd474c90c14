"""The boundary condition, as a stiffness and a load on the even radiance at a wall."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from forward.angles.fresnel import reflection, smooth_transmittance
from forward.angles.harmonics import Harmonics
from forward.mesh import Mesh
from forward.support.arrays import batches, distinct
from forward.support.threads import run_all


class Condition(NamedTuple):
    """Per unit area of some walls, whose axes lead in all arrays, on N harmonics.

    The inflow is what is given, plus the mirror M times the outflow; u is their mean. The net
    outflow is then 2 |μ| (I + M)⁻¹ ((I − M) u − given).

    Attributes:
        passed: `(pairs,)`, the share of the outflow that gets out. By reciprocity, it is also the
            inflow from uniform light outside.
        stiffness: `(N, N)`.
        load: `(N, pairs)`, of a given inflow.
        echo: `(pairs,)`. The power that escapes is (load @ passed) · u − echo · given.
    """

    passed: np.ndarray
    stiffness: np.ndarray
    load: np.ndarray
    echo: np.ndarray


class Walls:
    """The faces `mesh.faces.boundary`. Walls of one `kind` have the same condition.

    Attributes:
        kind: `(B,)`.
        slot: `(cells, F)`, each half-face's place among the walls, or -1.
        leaves: `(kinds, pairs)`, whether a pair's first direction is the one that leaves.
        flux: `(kinds, pairs)`, from radiance to power.
    """

    def __init__(self, mesh: Mesh, harmonics: Harmonics, n: float, exact: bool = False) -> None:
        """`reflection` explains `exact`."""
        faces = mesh.faces
        self.slot = faces.slots
        self.areas = faces.areas.ravel()[faces.boundary]
        self.normals = faces.normals.reshape(-1, mesh.dim)[faces.boundary]
        first, self.kind = distinct(*self.normals.round(13).T, faces.open)
        self._normals = self.normals[first]
        self._reflects = ~faces.open[first] & (n > 1)
        self._cosines = harmonics.cosines(self._normals)
        self.leaves = self._cosines > 0
        self.flux = harmonics.weights * abs(self._cosines)
        self._harmonics = harmonics
        self._n = n
        self._exact = exact
        self._mirrors: dict[int, Condition] = {}

    def condition(self, slots: np.ndarray, size: int) -> Condition:
        """Of the walls `slots`, on the first `size` harmonics."""
        kinds = self.kind[slots]
        if size < len(self._harmonics) or not self._reflects[kinds].any():
            return self._of_polynomials(kinds, size)
        missing = np.array(sorted({*kinds.ravel().tolist()} - {*self._mirrors}), np.intp)
        run_all(lambda part: self._mirror(missing[part]), batches(len(missing), size**2, 1 << 14))
        each = zip(*(self._mirrors[kind] for kind in kinds.ravel().tolist()), strict=True)
        return Condition(*(np.reshape(x, (*kinds.shape, *x[0].shape)) for x in each))

    def entering(self, slots: np.ndarray) -> np.ndarray:
        """The power that uniform light outside brings in through each of these walls, if they keep
        every direction."""
        _, first, which = np.unique(self.kind[slots], return_index=True, return_inverse=True)
        passed = self.condition(slots[first], len(self._harmonics)).passed[which]
        return self.areas[slots] * (self.flux[self.kind[slots]] * passed).sum(axis=1)

    def _of_polynomials(self, kinds: np.ndarray, size: int) -> Condition:
        """The mirror image of a direction is seldom in the set, but polynomials have a value there.

        With R for the reflectance, M is R on their part that is alike in both, and −R on the part
        that changes sign. An inflow is shared alike with its image.
        """
        flux = self.flux[kinds]
        reflects = self._reflects[kinds]
        passed = np.ones_like(flux)
        values = self._harmonics.values[0, :, :size]
        unlike = np.zeros((*flux.shape, size))
        if reflects.any():
            some = kinds[reflects]
            passed[reflects] = smooth_transmittance(
                abs(self._cosines[some]), flux[reflects], self._n
            )
            vectors = self._harmonics.vectors
            normals = self._normals[some, None]
            images = vectors - 2 * (vectors @ normals.mT) * normals
            unlike[reflects] = (values - self._harmonics.at(images, size)) / 2
        alike = values - unlike
        admitted = flux / (2 - passed)
        load = 2 * alike.mT * admitted[..., None, :]
        stiffness = load * passed[..., None, :] @ alike
        stiffness += unlike.mT * (2 * flux * (2 - passed) / passed)[..., None, :] @ unlike
        return Condition(passed, stiffness, load, passed * admitted)

    def _mirror(self, kinds: np.ndarray) -> None:
        """Work out the condition of some kinds of wall with every direction, and keep it."""
        harmonics = self._harmonics
        flux = self.flux[kinds]
        pairs = len(harmonics)
        mirror = np.zeros((len(kinds), pairs, pairs))
        passed = np.ones_like(flux)
        if (some := self._reflects[kinds]).any():
            leaving = np.sign(self._cosines[kinds[some]])[..., None] * harmonics.vectors
            found = reflection(
                self._normals[kinds[some]], leaving, flux[some], self._n, self._exact
            )
            mirror[some], passed[some] = found
        admitted = flux[..., None] * np.linalg.inv(np.eye(pairs) + mirror)
        even = harmonics.values[0]
        load = 2 * even.T @ admitted
        echo = (passed[:, None] @ admitted)[:, 0]
        each = map(Condition, passed, load @ (even - mirror @ even), load, echo)
        self._mirrors.update(zip(kinds.tolist(), each, strict=True))
