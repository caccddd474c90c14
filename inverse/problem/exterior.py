"""An outside that is fitted too, and held still for Case II while it changes little."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inverse.assumptions import OUTSIDE_DRIFT
from inverse.data.model import Light
from inverse.data.subject import Subject
from inverse.unknowns.maps import Coefficients, FieldMap


@dataclass(frozen=True, eq=False)
class Exterior:
    """The cells beyond the region, as they were at one solve of the whole body.

    Attributes:
        x, coefficients, light: at that solve.
        slopes: `(rows, levels)`, the residual's derivative by the levels through those cells.
    """

    subject: Subject
    unknowns: FieldMap
    x: np.ndarray
    coefficients: Coefficients
    light: Sequence[Light]
    slopes: np.ndarray

    def serves(self, x: np.ndarray) -> bool:
        """Whether Case II and a first-order `correction` may stand for a whole solve at x."""
        return bool(np.abs(self._drift(x)).max() <= OUTSIDE_DRIFT) and self._held is not None

    def linearize(self, coefficients: Coefficients) -> list[Light]:
        """The light for these coefficients within the region, and the held ones beyond."""
        assert self._held is not None
        free = self.unknowns.free
        return self._held.linearize(
            {
                name: np.where(free, coefficients[name], old)
                for name, old in self.coefficients.items()
            }
        )

    def correction(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)`, what the outside's drift adds to the residual."""
        return np.asarray(self.slopes @ self._drift(x))

    def _drift(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x - self.x)[self.unknowns.is_level]

    @cached_property
    def _held(self) -> Subject | None:
        return self.subject.held(self.coefficients, self.unknowns.free)
