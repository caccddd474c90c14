"""What a probe reads of one medium, at one choice of directions and wave numbers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forward.interface.optics import Optics
from forward.layers.modes import LEAST_MUA, Material
from forward.layers.ordinates import Ordinates, Resolution, shared_ordinates
from forward.layers.sampling import Placement, Sampling
from forward.layers.stack import Stack
from forward.support.arrays import batches
from forward.support.threads import serial_blas
from forward.timing.base import LIGHT_MM_PER_NS

# A layer that scatters less than this share of a beam is clear.
_CLEAR = 1e-4
# The entries of all layers' matrices that are worked on at once.
ENTRIES_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False)
class LayeredBody:
    """Layers of these `thicknesses` and `optics` in a medium of index `outside`, for light that
    varies in time as exp(`laplace` t)."""

    thicknesses: np.ndarray
    optics: Optics
    outside: float
    laplace: complex

    @property
    def indices(self) -> np.ndarray:
        """`(layers,)`. Rounded, as a tiny step would trap light that all but grazes."""
        return np.broadcast_to(np.round(self.optics.n, 6), self.thicknesses.shape)

    @property
    def absorption(self) -> np.ndarray:
        """`(layers,)`, mua + s n / c in 1/mm. It is real if it can be."""
        laplace = self.laplace if np.imag(self.laplace) else np.real(self.laplace)
        mua = np.maximum(self.optics.coefficients[0], LEAST_MUA)
        return mua + laplace * self.indices / LIGHT_MM_PER_NS

    def ordinates(self, resolution: Resolution) -> Ordinates:
        scatters = self.optics.coefficients[1] > _CLEAR / self.thicknesses
        turbid = float(self.indices.max(where=scatters, initial=0))
        indices = tuple(np.unique(self.indices).tolist())
        return shared_ordinates(indices, turbid, round(self.outside, 6), resolution)

    def stacks(self, ordinates: Ordinates, wave_numbers: np.ndarray) -> Iterator[Stack]:
        """One for each batch of the wave numbers."""
        _, mus, g = self.optics.coefficients
        materials = list(map(Material, self.absorption, mus, g, self.indices))
        entries = len(materials) * len(ordinates) ** 2
        for part in batches(len(wave_numbers), entries, ENTRIES_AT_ONCE):
            yield Stack(ordinates, materials, self.thicknesses, wave_numbers[part])

    def typed(self, values: np.ndarray) -> np.ndarray:
        """Real numbers for real light. The modes are complex even then, in conjugate pairs."""
        return values if np.imag(self.laplace) else values.real


class Readout:
    """The `readings` `(sources, detectors)` of a `body`, and if asked their `slopes` `(sources,
    detectors, 3, layers)` by mua, mus and g.

    Attributes:
        errors: an estimate of what the sum over wave numbers misses of each reading.
        rounding: about what rounding adds to each.
        nearby: the readings of pairs a little farther apart.
    """

    def __init__(
        self,
        body: LayeredBody,
        placement: Placement,
        resolution: Resolution,
        sampling: Sampling,
        derivatives: bool = False,
    ) -> None:
        lit_sides, self._source = np.unique(placement.source_sides, return_inverse=True)
        read_sides, self._detector = np.unique(placement.detector_sides, return_inverse=True)
        self._body = body
        escaped = []
        slopes = []
        with serial_blas():
            for stack in body.stacks(body.ordinates(resolution), sampling.wave_numbers):
                lit = [stack.lit(side, placement.probe.light) for side in lit_sides]
                escaped.append([[stack.escaped(x, side) for side in read_sides] for x in lit])
                if derivatives:
                    seen = [stack.seen(side) for side in read_sides]
                    slopes.append([[stack.slopes(x, y) for y in seen] for x in lit])
        transform = np.concatenate(escaped, axis=2)
        self.readings = self._read(sampling.weights, transform)
        self.nearby = self._read(sampling.nearby, transform)
        self.errors = abs(self._read(sampling.errors, transform))
        self.rounding = 1e-13 * self._read(abs(sampling.weights), abs(transform))
        if derivatives:
            self.slopes = self._read(sampling.weights, np.concatenate(slopes, axis=2))

    def _read(self, weights: np.ndarray, transform: np.ndarray) -> np.ndarray:
        """`(sources, detectors, ...)` from `(lit sides, read sides, Q, ...)`."""
        transform = self._body.typed(transform)
        found = np.empty((*weights.shape[:2], *transform.shape[3:]), transform.dtype)
        for lit, read in np.ndindex(transform.shape[:2]):
            pairs = np.outer(self._source == lit, self._detector == read)
            found[pairs] = np.tensordot(weights[pairs], transform[lit, read], 1)
        return found
