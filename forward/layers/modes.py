"""The exact solutions in one layer, for light that varies sideways as exp(i q x).

With μ = cos θ, the transport equation is then

    μ ∂ψ/∂z + (μa + s n / c + μs (1 − K) + i q sin θ cos φ) ψ = 0.

Let E and O be the bracket over μ, on the sum e and the difference o of the light that goes down and
its mirror image that goes up. Then e' = −O o and o' = −E e, so e = v exp(∓k z) with O E v = k² v.
The lateral term makes that problem unsymmetric, unlike the one in `cells/modes.py`.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from forward.layers.ordinates import Refracted

# Per mm. Without any loss, modes that go up and down coincide, and trapped light is undetermined.
LEAST_MUA = 1e-9


class Material(NamedTuple):
    """What a layer is made of. `absorption` is mua + s n / c, in 1/mm."""

    absorption: complex
    mus: float
    g: float
    n: float


class LayerModes:
    """The N modes that decay downwards, at each of Q `wave_numbers` in 1/mm.

    Their mirror images decay upwards.

    Attributes:
        rates: `(Q, N)`, k in 1/mm.
        even, odd: `(Q, N, N)`, e and o of the modes, as columns.
        along, against: the same for the light that goes the way a mode decays, and the other way.
    """

    def __init__(self, unknowns: Refracted, material: Material, wave_numbers: np.ndarray) -> None:
        self.unknowns = unknowns
        self.material = material
        extinction = np.diag((material.absorption + material.mus) / unknowns.cosine)
        collision = extinction - material.mus * unknowns.scattering(material.g)
        on_even, on_odd = collision[:, None] + wave_numbers[:, None, None] * unknowns.sideways
        squares, self.even = np.linalg.eig(on_odd @ on_even)
        self.rates = np.sqrt(squares.astype(complex))
        self.odd = np.linalg.solve(on_odd, self.even) * self.rates[:, None]
        self.along = (self.even + self.odd) / 2
        self.against = (self.even - self.odd) / 2

    def decay(self, depth: float | np.ndarray) -> np.ndarray:
        """exp(−k depth), `(..., Q, N)` for depths `(...)` in mm, which may be infinite."""
        depth = np.asarray(depth)[..., None, None]
        finite = np.isfinite(depth)
        return finite * np.exp(-self.rates * np.where(finite, depth, 0))

    @cached_property
    def fluence(self) -> np.ndarray:
        """`(Q, N)`, of each mode where it starts."""
        return self.unknowns.fluence @ self.even

    @cached_property
    def changes(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of E and of O by mua, mus and g, between modes: each `(3, Q, N, N)`.

        The first mode of each pair runs backwards, which turns the sign of its odd terms in φ.
        """
        unknowns = self.unknowns
        material = self.material
        by_mua = np.stack([np.diag(1 / unknowns.cosine)] * 2)
        by_mus = by_mua - unknowns.scattering(material.g)
        by_g = -material.mus * unknowns.scattering(material.g, slope=True)
        slopes = np.stack([by_mua, by_mus, by_g], axis=1) * (-1.0) ** unknowns.order
        on_even, on_odd = slopes[:, :, None]
        return self.even.mT @ on_even @ self.even, self.odd.mT @ on_odd @ self.odd

    def overlaps(self, thickness: float) -> tuple[np.ndarray, np.ndarray]:
        """The integrals over a layer of products of two modes' decays, each `(Q, N, N)`: of two
        that start on the same side, and of two that start on opposite sides."""
        first = self.rates[:, :, None]
        second = self.rates[:, None, :]
        same = integrated_decay(first + second, thickness)
        if np.isinf(thickness):
            return same, np.zeros(same.shape)
        decay = self.decay(thickness)
        slower = first.real < second.real
        common = np.where(slower, decay[:, :, None], decay[:, None, :])
        gap = np.where(slower, second - first, first - second)
        return same, common * integrated_decay(gap, thickness)


def integrated_decay(rates: np.ndarray, thickness: float) -> np.ndarray:
    """∫ exp(−k z) dz from 0 to the `thickness`, for each of the `rates` k."""
    if np.isinf(thickness):
        return 1 / rates
    whole = np.full(rates.shape, thickness, complex)
    return np.divide(-np.expm1(-rates * thickness), rates, out=whole, where=rates != 0)
