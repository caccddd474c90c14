"""Directions in plane layers: rings round the normal, which refraction maps onto each other.

A ring is named by n sin θ, which Snell's law keeps from layer to layer. Round a ring, the radiance
is a short series Σ iᵐ ψₘ cos mφ. One unknown is one term of one ring, in one hemisphere: the power
that it carries across a plane, over the root of the ring's étendue. So scaled, the unknowns pass
through a step of the index unchanged, but for Fresnel's loss.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import hessenberg
from scipy.special import roots_jacobi, roots_legendre

from forward.angles.fresnel import reflectance

# Light that can get out is smooth in its direction, so past so many rings it takes few more.
_SMOOTH = 6
# One ring to a range of cosines c errs by c³ / 4 in the rate of diffusion, and two are exact.
_NARROW = 0.12


class Resolution(NamedTuple):
    """About so many `rings` to a right angle, and so many `terms` round the widest."""

    rings: int
    terms: int


class Ordinates:
    """The unknowns of a stack with these `indices`, in a medium of index `outside`.

    The first ring is the normal itself, which carries a collimated beam. Rings are in rising order,
    so a layer's unknowns are the first so many. No layer of an index above `turbid` scatters, so
    hardly any light takes the directions that only those layers have.

    Attributes:
        invariant, etendue, order: `(unknowns,)`: n sin θ; n² cos θ d cos θ; and m.
    """

    def __init__(
        self, indices: tuple[float, ...], turbid: float, outside: float, resolution: Resolution
    ) -> None:
        self.outside = outside
        rings, terms = resolution
        invariants, etendues = _rings(indices, turbid, outside, rings)
        lowest = np.array([min(n for n in indices if n > p) for p in invariants])
        # An odd count would add a direction that never moves sideways, as only the normal should.
        counts = np.maximum(2 * np.ceil(terms * invariants / lowest / 2 - 0.25), 2).astype(int)
        counts = np.minimum(counts, terms)
        counts[0] = 1
        self.invariant = invariants.repeat(counts)
        self.etendue = etendues.repeat(counts)
        self.order = np.concatenate([np.arange(count) for count in counts])
        self._azimuths = np.pi * (self.order + 0.5) / counts.repeat(counts)
        self._within = {n: Refracted(self, n) for n in set(indices)}

    def within(self, n: float) -> Refracted:
        """Those that travel in a layer of index `n`."""
        return self._within[n]

    def reflectance(self, n: float, beyond: float) -> np.ndarray:
        """Of each unknown of a layer of index `n`, at a step to the index `beyond`."""
        return reflectance(self.within(n).cosine, n / beyond)

    def escape(self, n: float) -> np.ndarray:
        """The power that leaves the body, per unit of each unknown that meets its surface."""
        return self.within(n).power * (1 - self.reflectance(n, self.outside))

    def inflow(self, n: float, light: str) -> np.ndarray:
        """The unknowns of a unit power that has entered a layer of index `n`."""
        power = self.within(n).power
        shape = np.eye(len(power))[0] if light == "collimated" else self.escape(n)
        return shape / (power @ shape)

    @property
    def vectors(self) -> np.ndarray:
        """`(4 × unknowns, 3)`: the discrete directions that give the same equations, as they run
        in the densest layer. Each stands for four: up and down, and to either side of the wave."""
        sines = self.invariant / max(self._within)
        azimuths = self._azimuths
        one = np.c_[sines * np.cos(azimuths), sines * np.sin(azimuths), np.sqrt(1 - sines**2)]
        return np.vstack([one * [1, y, z] for y in (1, -1) for z in (1, -1)])

    def __len__(self) -> int:
        return len(self.order)


class Refracted:
    """The unknowns in a layer of index `n`, and the terms of the transport equation between them.

    Attributes:
        cosine: `(unknowns,)`, cos θ.
        power, fluence: `(unknowns,)`, what a unit of each adds to those.
    """

    def __init__(self, ordinates: Ordinates, n: float) -> None:
        inside = ordinates.invariant < n
        self.order = ordinates.order[inside]
        self._sine = ordinates.invariant[inside] / n
        self._etendue = ordinates.etendue[inside]
        self.cosine = np.sqrt(1 - self._sine**2)
        self.power = np.sqrt(self._etendue) * (self.order == 0)
        self.fluence = self.power / self.cosine

    @cached_property
    def sideways(self) -> np.ndarray:
        """i tan θ cos φ, `(unknowns, unknowns)`. The factors iᵐ make it real and antisymmetric."""
        later = self.order[1:]
        links = np.select([later == 0, later == 1], [0, np.sqrt(0.5)], 0.5)
        links = links * (self._sine / self.cosine)[1:]
        return np.diag(links, -1) - np.diag(links, 1)

    def scattering(self, g: float, slope: bool = False) -> np.ndarray:
        """The phase function over cos θ, on light that is even and odd in cos θ: `(2, N, N)`.

        It is gˡ on the harmonics of degree l (Henyey and Greenstein), or with `slope` l gˡ⁻¹.
        """
        harmonics, degrees = self._harmonics
        factors = degrees * g ** np.maximum(degrees - 1, 0) if slope else g**degrees
        return (harmonics * factors[:, None]) @ harmonics.mT

    @cached_property
    def _harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        """Spherical harmonics `(2, N, N)` as columns over √cos θ, and their degrees `(2, N)`.

        They are orthonormal under the rings' own weights, so scattering conserves energy exactly.
        """
        count = len(self.order)
        harmonics = np.zeros((2, count, count))
        degrees = np.zeros((2, count), int)
        root_weight = np.sqrt(self._etendue / self.cosine)
        for m in range(self.order.max() + 1):
            (own,) = np.nonzero(self.order == m)
            for parity in (0, 1):
                lowest = (root_weight * self._sine**m * self.cosine**parity)[own]
                harmonics[parity][np.ix_(own, own)] = _polynomials(self.cosine[own] ** 2, lowest)
                degrees[parity, own] = m + parity + 2 * np.arange(len(own))
        return harmonics / np.sqrt(self.cosine)[:, None], degrees


# A fit asks for the same ones at every step.
shared_ordinates = lru_cache(maxsize=32)(Ordinates)


def _rings(
    indices: tuple[float, ...], turbid: float, outside: float, rings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each ring's n sin θ and étendue.

    Radiance has a kink at each critical angle. Between two it is smooth in the cosine in that
    medium where the range ends by grazing, so each range gets Gauss points in that cosine. The
    first gets Radau's, which include the normal.
    """
    ends = sorted({0.0, *indices, min(outside, max(indices))})
    invariants = []
    etendues = []
    for low, high in pairwise(ends):
        lowest = min(n for n in indices if n >= high)
        angle = np.arcsin(high / lowest) - np.arcsin(low / lowest)
        density = rings if high in indices else min(rings, _SMOOTH + (rings - _SMOOTH) / 3)
        count = int(np.ceil(density * angle / (np.pi / 2) - 0.25))
        steepest = np.sqrt(1 - (low / high) ** 2)
        count = max(count, 1 + (steepest > _NARROW)) if low < max(turbid, outside) else 1
        if low:
            nodes, weights = roots_legendre(count)
        else:
            nodes, weights = roots_jacobi(max(count, 2), 1, 0)
            weights = weights / (1 - nodes)
            nodes = np.r_[nodes, 1]
            weights = np.r_[weights, 2 - weights.sum()]
        cosines = steepest * (nodes[::-1] + 1) / 2
        invariants.append(high * np.sqrt(1 - cosines**2))
        etendues.append(high**2 * cosines * steepest * weights[::-1] / 2)
    return np.concatenate(invariants), np.concatenate(etendues)


def _polynomials(x: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Orthonormal columns: `lowest` times polynomials in `x` of rising degree.

    That is Lanczos' process, done by Householder's reflections, which stay orthogonal.
    """
    bordered = np.diag(np.r_[0, x])
    bordered[0, 1:] = bordered[1:, 0] = lowest
    return hessenberg(bordered, calc_q=True)[1][1:, 1:]
