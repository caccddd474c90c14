"""Henyey-Greenstein scattering on a discrete set of directions.

The continuous kernel multiplies a spherical harmonic of degree l by g**l. The discrete one does
the same to the polynomials that are orthonormal on the quadrature. Degree 0 makes it conserve
energy and degree 1 keeps the reduced scattering exact, however few the directions.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.legendre import legvander

from forward.angles.directions import Directions
from forward.support.checks import frozen
from forward.support.dual import Dual

# A direction parallel to a face is tilted this far, so that the face has a say in it.
_GRAZING = 1e-4


class Harmonics:
    """Orthonormal polynomials on the N opposite pairs of a direction set, by rising degree.

    A radiance is split into its even and odd parts, psi(±direction) = even ± odd. Axis 0 of
    `degrees` `(2, N)`, `orthogonal` and `values` (both `(2, pairs, N)`) is that parity. The first
    even harmonic is 1, so its coefficient is the fluence.
    """

    def __init__(self, directions: Directions) -> None:
        self.vectors = directions.vectors[directions.plus]
        self.weights = directions.weights[directions.plus]
        root = np.sqrt(2 * self.weights)[:, None]
        self.orthogonal, self.degrees = _lanczos(self.vectors, root)
        self.values = self.orthogonal / root
        self.order = _beam_order(directions)
        self._components: dict[int, np.ndarray] = {}
        self._squares: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.weights)

    def count(self, degree: np.ndarray) -> np.ndarray:
        """How many even harmonics there are up to each `degree`."""
        return np.searchsorted(self.degrees[0], degree, side="right")

    def at(self, vectors: np.ndarray, even: int) -> np.ndarray:
        """The first `even` harmonics `(..., even)` at any unit `vectors` `(..., 3)`."""
        degree = self.degrees[0, even - 1]
        axes = np.array(list(combinations_with_replacement(range(3), degree)), np.intp)
        known = self.vectors[:, axes].prod(axis=-1)
        coefficients = np.linalg.lstsq(known, self.values[0, :, :even])[0]
        values = vectors[..., axes].prod(axis=-1) @ coefficients
        values[..., 0] = self.values[0, 0, 0]
        return values

    def odd_count(self, even: int) -> int:
        """How many odd harmonics the first `even` ones stream into."""
        if even == len(self):
            return even
        return int(np.searchsorted(self.degrees[1], self.degrees[0, even - 1] + 1, side="right"))

    def cosines(self, normals: np.ndarray) -> np.ndarray:
        """Of each pair's first direction to `normals` `(..., dim)`, never quite 0: `(..., N)`."""
        cosines = normals @ self.vectors.T
        return np.where(abs(cosines) < _GRAZING, _GRAZING, cosines)

    def streaming(self, cosines: np.ndarray, even: int) -> np.ndarray:
        """Multiplication by `cosines` `(..., N)`, as matrices `(..., odd, even)` on harmonics."""
        into = self.orthogonal[1, :, : self.odd_count(even)]
        return (into.T * cosines[..., None, :]) @ self.orthogonal[0, :, :even]

    def components(self, even: int) -> np.ndarray:
        """Multiplication by each of the direction's components, `(dim, odd, even)`."""
        if even not in self._components:
            self._components[even] = frozen(self.streaming(self.vectors.T, even))
        return self._components[even]

    def diffusion(self, resist: np.ndarray, even: int) -> np.ndarray:
        """Ωₐ R Ω_b for all components a and b, `(C, dim², even, even)`. The operator R has the
        diagonal `resist` `(C, odd)`, with one value for each degree."""
        components = self.components(even)
        if len(components) == 1:  # each degree has one harmonic, so there is nothing to gather
            return (components.mT * resist[:, None, None]) @ components
        firsts = np.flatnonzero(np.diff(self.degrees[1, : resist.shape[1]], prepend=-1))
        if even not in self._squares:
            each = np.split(components, firsts[1:], axis=1)
            self._squares[even] = np.array([(x.mT[:, None] @ x).ravel() for x in each])
        return (resist[:, firsts] @ self._squares[even]).reshape(len(resist), -1, even, even)

    def beam_moments(self, g: Dual) -> Dual:
        """The Legendre moments `(cells, order)` of what a beam scatters.

        Delta-M: the forward peak that the directions cannot resolve stays in the beam.
        """
        return g[:, None] ** np.arange(self.order) - (g * (g.value > 0))[:, None] ** self.order

    def beam_lobes(self, beams: np.ndarray) -> np.ndarray:
        """(2l+1) P_l(direction · beam) in the harmonics of its parity, `(beams, order, N)`."""
        degree = np.arange(self.order)
        lobes = legvander(beams @ self.vectors.T, self.order - 1) * (2 * degree + 1)
        lobes *= np.sqrt(2 * self.weights)[:, None]
        lobes = np.einsum("bpl,lpk->blk", lobes, self.orthogonal[degree % 2])
        # A lobe is orthogonal to all lower degrees. What quadrature error puts there would add
        # power, current and false anisotropy.
        return lobes * (self.degrees[degree % 2] >= degree[:, None])


def _lanczos(vectors: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each degree is the last one times a component, less all that came before."""
    count = len(vectors)
    found = [root, np.empty((count, 0))]
    degrees: list[list[int]] = [[0], []]
    newest = root
    for degree in range(1, 2 * count):
        known = found[degree % 2]
        fresh = (vectors[:, :, None] * newest[:, None, :]).reshape(count, -1)
        fresh -= known @ (known.T @ fresh)
        left, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        newest = left[:, sizes > 1e-7][:, : count - known.shape[1]]
        if not newest.size:
            break
        newest = np.linalg.qr(newest - known @ (known.T @ newest))[0]
        found[degree % 2] = np.c_[known, newest]
        degrees[degree % 2] += [degree] * newest.shape[1]
    for parity, known in enumerate(found):
        # Directions that nearly coincide leave shapes that no polynomial of modest degree has.
        missing = count - known.shape[1]
        rest = np.linalg.qr(known, mode="complete")[0][:, count - missing :]
        found[parity] = np.c_[known, rest]
        degrees[parity] += [2 * count + parity] * missing
    return np.array(found), np.array(degrees)


def _beam_order(directions: Directions) -> int:
    """How many Legendre terms of a beam's first scattering the set resolves."""
    count = len(directions)
    if directions.dim > 1:
        return round(np.sqrt(count)) + 1
    inexact = abs(directions.weights @ legvander(directions.vectors[:, 0], count)[:, 1:]) > 1e-11
    return int(inexact.argmax()) + 1 if inexact.any() else count
