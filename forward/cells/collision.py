"""The collision operator μa + μs (1 − K) of a batch of cells, which is diagonal on harmonics."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forward.angles.harmonics import Harmonics
from forward.medium import COEFFICIENTS
from forward.support.arrays import distinct
from forward.support.dual import Dual


class Collision:
    """For `coefficients` `(3, C)`, on the first `size` even harmonics, with slopes in `names`.

    `modulation` is added to mua: s n / c in 1/mm, for light that varies as exp(s t). The stiffness
    of a void is infinite, so cells scatter at least `least` `(C,)` per mm, which conserves energy.

    Attributes:
        mua, mus, g, absorption, reduced: `(C,)`; the last are mua + modulation and mua + mus'.
        even: `(C, size)`, the operator on the even harmonics.
        resist: `(C, odd)`, its inverse on the odd ones.
        void: a mask of the cells that were given scattering to reach `least`.
        kinds: `(C,)`, one number for all the cells with the same operator.
    """

    def __init__(
        self,
        harmonics: Harmonics,
        size: int,
        coefficients: np.ndarray,
        modulation: complex,
        least: np.ndarray,
        names: Sequence[str] = (),
    ) -> None:
        self.harmonics, self.size = harmonics, size
        self.mua, self.mus, self.g = (
            Dual(values, (np.full(len(values), float(name == own)) for name in names))
            for own, values in zip(COEFFICIENTS, coefficients, strict=True)
        )
        reduced = self.mua + self.mus * (1 - self.g)
        added = np.maximum(least - reduced.value, 0)
        self.absorption, self.reduced = self.mua + modulation, reduced + added
        self.void = added > 0
        self.kinds = distinct(*coefficients, added)[1]

        def rates(degrees: np.ndarray) -> Dual:
            scattering = self.mus[:, None] * (1 - self.g[:, None] ** degrees)
            return self.absorption[:, None] + scattering + added[:, None] * (degrees > 0)

        self.even = rates(harmonics.degrees[0, :size])
        self.resist = rates(harmonics.degrees[1, : harmonics.odd_count(size)]) ** -1.0
        if size == 1 < len(harmonics):
            # Degree 2 is not kept here. This much of it gives transport's rate of decay.
            self.resist *= 1 + 0.8 * self.absorption[:, None] / rates(np.array([2]))
