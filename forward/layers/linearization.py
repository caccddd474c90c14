"""The readings of plane layers with their derivatives, which are few enough to hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from forward.interface.linearization import Linearization, shaped
from forward.interface.readings import reading_doubts
from forward.interface.settings import Settings
from forward.medium import COEFFICIENTS
from forward.support.doubts import Doubt


class LayersLinearization(Linearization):
    """`slopes` gives `(sources, detectors, 3, layers)`, and `foresee` the doubts about a mask."""

    def __init__(
        self,
        settings: Settings,
        readings: np.ndarray,
        slopes: Callable[[], np.ndarray],
        foresee: Callable[[np.ndarray], Iterator[Doubt]],
    ) -> None:
        self.mesh = settings.mesh
        self.probe = settings.require_probe()
        self.readings = readings
        self._slopes = slopes
        self._foresee = foresee

    def _by(self, name: str) -> np.ndarray:
        return self._slopes()[:, :, COEFFICIENTS.index(name)]

    def jvp(self, mua: ArrayLike | None = None, mus: ArrayLike | None = None) -> np.ndarray:
        change = np.zeros_like(self.readings)
        for name, value in (("mua", mua), ("mus", mus)):
            if value is not None:
                change += self._by(name) @ shaped(value, self.mesh.volumes.shape, name, float)
        return change

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        return [np.tensordot(cotangent, self._by(name), 2) for name in names]

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._by(name)[pairs][:, cells]

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        return self._foresee(pairs)

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        # A negative reading is a lost one, and was foreseen.
        return reading_doubts(self.readings[pairs], signed=True)
