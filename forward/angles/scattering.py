"""Henyey-Greenstein scattering on a discrete set of directions.

The continuous kernel multiplies a spherical harmonic of degree l by g**l. The discrete one does
the same to the polynomials that are orthonormal on the quadrature. Degree 0 makes it conserve
energy and degree 1 keeps the reduced scattering exact, however few the directions.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from forward.angles.directions import Directions


class Harmonics:
    """Orthonormal polynomials on the N opposite pairs of a direction set.

    A radiance is split into its even and odd parts, psi(±direction) = even ± odd. Axis 0 of
    `degrees` `(2, N)`, `orthogonal` and `values` (both `(2, pairs, N)`) is that parity.
    `on_directions` `(2 N, 2 N)` holds them all, at each pair's first direction and then its second.
    """

    def __init__(self, directions: Directions) -> None:
        self.vectors = directions.vectors[directions._plus]
        self.weights = directions.weights[directions._plus]
        root = np.sqrt(2 * self.weights)[:, None]
        self.orthogonal, self.degrees = _lanczos(self.vectors, root)
        self.values = self.orthogonal / root
        even, odd = self.values
        self.on_directions = np.block([[even, odd], [even, -odd]])
        self.order = _beam_order(directions)

    def losses(self, g: np.ndarray) -> np.ndarray:
        """The share of `mus` that each harmonic loses, `(cells, 2, N)`."""
        return 1 - g[:, None, None] ** self.degrees

    def collision_slope(self, name: str, mus: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The derivative of mua + mus (1 - g**l) in the named coefficient, `(cells, 2, N)`."""
        if name == "mua":
            return np.ones((len(g), *self.degrees.shape))
        if name == "mus":
            return self.losses(g)
        return -mus[:, None, None] * _power_slope(g[:, None, None], self.degrees)

    def beam_moments(
        self, g: np.ndarray, count: int | None = None, slope: bool = False
    ) -> np.ndarray:
        """The first Legendre moments `(cells, count)` of what a beam scatters, or their slope in g.

        Delta-M: the forward peak that the directions cannot resolve stays in the beam.
        """
        power = _power_slope if slope else np.power
        peak = power(np.maximum(g, 0), self.order)
        return power(g[:, None], np.arange(count or self.order)) - peak[:, None]

    def beam_lobes(self, beams: np.ndarray) -> np.ndarray:
        """(2l+1) P_l(direction · beam) in the harmonics of its parity, `(beams, order, N)`."""
        degree = np.arange(self.order)
        lobes = legvander(beams @ self.vectors.T, self.order - 1) * (2 * degree + 1)
        lobes *= np.sqrt(2 * self.weights)[:, None]
        lobes = np.einsum("bpl,lpk->blk", lobes, self.orthogonal[degree % 2])
        # A lobe is orthogonal to all lower degrees. What quadrature error puts there would add
        # power, current and false anisotropy.
        return lobes * (self.degrees[degree % 2] >= degree[:, None])


def _power_slope(base: np.ndarray, exponent: np.ndarray | int) -> np.ndarray:
    return exponent * base ** np.maximum(exponent - 1, 0)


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
