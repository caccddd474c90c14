"""From lateral wave numbers to distances: the Hankel transform, as a weighted sum.

If the plane's response to exp(i q x) is F(q), a disc of radius a lights one of radius b, at a
distance r, with the mean density

    ∫ F(q) D(q a) D(q b) J₀(q r) q dq / 2π,    D(x) = 2 J₁(x) / x.

F is costly and smooth, and the rest is cheap and oscillates. So F is sampled at even steps of
asinh(q / κ), and interpolated by sinc functions under a Gaussian. Their integrals are the weights:
a digital filter, as in geophysical sounding. They depend on the discs alone, and so serve every
medium, every modulation and every derivative. The samples lie on the real axis, since light that
grazes a clear layer grows without bound off it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import erfc, j0, j1, roots_legendre

from forward.support.arrays import batches, distinct, members

# The steps in asinh(q / κ) to choose from. The first keeps 8 digits in tissue at 30 mm.
STEPS = (0.17, 0.14, 0.1, 0.07)
# The Gaussian is exp(−this × steps²). A second filter's is narrower, and shows the error.
_NARROW, _NARROWER = 0.09, 0.12
_GAUSS = roots_legendre(12)


class DiscPairs(NamedTuple):
    """Pairs of discs in parallel planes: their lateral distances and radii in mm, `(pairs,)`."""

    distance: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def detail(self) -> np.ndarray:
        """The finest length that each pair can see: the gap between its discs, or their size."""
        gap = self.distance - self.first - self.second
        smaller = np.minimum(self.first, self.second)
        larger = np.maximum(self.first, self.second)
        return np.max([gap, smaller, larger / 4], axis=0)

    def shared_density(self) -> np.ndarray:
        """The transform of F = 1: the discs' common area, over the product of their own."""
        r, a, b = self
        smaller = np.minimum(a, b)
        larger = np.maximum(a, b)
        density = (r + smaller <= larger) / (np.pi * larger**2)
        crossing = (r + smaller > larger) & (r < a + b)
        r, a, b = (x[crossing] for x in self)
        lens = 0.0
        for own, other in ((a, b), (b, a)):
            angle = np.arccos(np.clip((r**2 + own**2 - other**2) / (2 * r * own), -1, 1))
            lens += own**2 * (angle - np.sin(2 * angle) / 2)
        density[crossing] = lens / (np.pi * a * b) ** 2
        return density


class HankelFilter:
    """For `discs`, and light that spreads over about `reach` mm, with one of the `STEPS`.

    Attributes:
        wave_numbers: `(Q,)` in 1/mm.
        weights: `(pairs, Q)`, from F there to the mean density in 1/mm².
        errors: the same, to an estimate of that density's error.
    """

    def __init__(self, discs: DiscPairs, reach: float, step: float) -> None:
        self._step = step
        self._kappa = 4 / max(reach, np.max(np.sum(discs, axis=0)))
        # Distant pairs need the filter's far tail too: their light is a small difference.
        finest = discs.detail.min()
        highest = min(20 / finest + 5, 230 / finest) * STEPS[0] / step
        self._samples = np.arange(np.ceil(self._position(highest))) + 0.5
        self.wave_numbers = self._kappa * np.sinh(step * self._samples)

        first, kind = distinct(*np.round(discs, 12))
        unlike = DiscPairs(*(x[first] for x in discs))
        both = np.empty((2, len(first), len(self._samples)))
        for group in members(np.floor(np.log2(unlike.detail))):
            both[:, group] = self._integrals(DiscPairs(*(x[group] for x in unlike)))
        # Past the last sample F is taken as constant, which is exact for unscattered light.
        shared = unlike.shared_density()
        both[0, :, -1] += shared - both[0].sum(axis=1)
        both[1, :, -2:] = 0
        both[1, :, -3] += shared - both[1].sum(axis=1)
        self.weights = both[0, kind]
        self.errors = (both[0] - both[1])[kind]

    def _position(self, wave_numbers: np.ndarray | float) -> np.ndarray:
        """In steps."""
        return np.arcsinh(wave_numbers / self._kappa) / self._step

    def _integrals(self, discs: DiscPairs) -> np.ndarray:
        """Both filters' weights `(2, pairs, Q)`, for pairs of about the same `detail`."""
        # Beyond this the kernel oscillates faster than any interpolant, and is faded out.
        detail = discs.detail.min()
        fade = (2 * np.pi / self._step + 70) / detail
        end = fade + 60 / detail
        evenly = np.arange(0, end, 8 / np.max(np.sum(discs, axis=0)))
        by_step = self._kappa * np.sinh(self._step * np.arange(0, int(self._position(end)), 2))
        edges = np.unique(np.r_[evenly, by_step, end])
        halves = np.diff(edges)[:, None] / 2
        q = (edges[:-1, None] + halves * (_GAUSS[0] + 1)).ravel()
        measure = (halves * _GAUSS[1]).ravel() * q / (2 * np.pi)
        measure *= erfc((q - fade) * detail / 11) / 2

        # F is even in q, so each sample has a mirror image.
        offsets = self._position(q)[:, None] + np.multiply.outer([-1, 1], self._samples)[:, None]
        sinc = np.sinc(offsets)
        interpolants = [
            (sinc * np.exp(-np.minimum(narrow * offsets**2, 100))).sum(axis=0)
            for narrow in (_NARROW, _NARROWER)
        ]
        weighted = np.array(interpolants) * measure[:, None]
        weights = np.empty((2, len(discs.distance), len(self._samples)))
        for part in batches(len(discs.distance), len(q)):
            r, a, b = (x[part] for x in discs)
            weights[:, part] = (j0(r[:, None] * q) * _disc(a, q) * _disc(b, q)) @ weighted
        return weights


def _disc(radii: np.ndarray, wave_numbers: np.ndarray) -> np.ndarray:
    """D(q a), `(radii, Q)`."""
    unlike, kind = np.unique(radii, return_inverse=True)
    x = np.maximum(unlike[:, None] * wave_numbers, 1e-100)
    return (2 * j1(x) / x)[kind]
