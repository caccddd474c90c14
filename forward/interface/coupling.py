"""Readings that are linear in what each cell emits.

By reciprocity, power that a cell emits reaches a detector in proportion to the fluence there of
the detector's own light. With φ a source's fluence, ψ a detector's and V the volumes, an amount q
per unit of fluence adds Σ φ q V ψ over the cells to that pair's reading. That is fluorescence, and
with q = −δmua it is the first Born approximation of a change in absorption.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forward.interface.linearization import require_rows
from forward.interface.settings import Settings
from forward.support.memory import require_memory
from forward.timing.base import Timing, combine_rows


class Fluences(NamedTuple):
    """The optodes' light in some cells. A pulse has several terms, and other light has one.

    Attributes:
        laplace: `(terms,)`, in 1/ns. Each term varies in time as exp(laplace t).
        lit: `(terms, sources, cells)`, or with no sources if they were not asked for.
        seen: `(terms, detectors, cells)`, the share that is read of a power emitted there; or with
            no detectors.
        readings: `(sources, detectors, terms)`, of the sources in `lit`.
    """

    laplace: np.ndarray
    lit: np.ndarray
    seen: np.ndarray
    readings: np.ndarray


def require_fluences(settings: Settings, cells: int, media: int = 1) -> None:
    """Refuse the optodes' fluences in so many cells, if they and two working copies do not fit."""
    optodes = sum(settings.reading_shape[:2])
    require_memory(
        3 * (8 if settings.steady else 16) * settings.terms * media * optodes * cells,
        f"The light of {optodes} optodes in {cells:,} cells",
        "Restrict the model to a region, or use larger cells.",
    )


@dataclass(frozen=True, eq=False)
class Coupling:
    """From an amount in each of some cells to readings.

    Attributes:
        given: `(terms, rows, cells)`, the power emitted per unit of that amount.
        seen: `(terms, detectors, cells)`, the share of it that is read.
        slopes: for a pulse `(rows, detectors, terms, outputs)`, from its terms to its readings.
            Without it, the terms are the readings.
    """

    given: np.ndarray
    seen: np.ndarray
    slopes: np.ndarray | None

    @classmethod
    def of(
        cls, given: np.ndarray, seen: np.ndarray, timing: Timing | None, terms: np.ndarray
    ) -> Coupling:
        """A pulse's readings are linearised at `terms` `(rows, detectors, terms)`."""
        if timing is None:
            return cls(given, seen, None)
        shape = (*terms.shape, timing.count)
        return cls(given, seen, np.broadcast_to(timing.slopes(terms), shape))

    def terms(self, amounts: np.ndarray) -> np.ndarray:
        """`(terms, rows, detectors)` for `amounts` `(cells,)`, which JAX may be tracing."""
        return (self.given * amounts) @ self.seen.mT

    def pull(self, cotangent: np.ndarray) -> np.ndarray:
        """Σ cotangent × Jacobian over the readings, unconjugated: `(cells,)`."""
        if self.slopes is not None:
            cotangent = np.einsum("sdo,sdko->ksd", cotangent, self.slopes)
        weights = cotangent.reshape(*self.given.shape[:2], -1)
        pulled = (self.given * (weights @ self.seen)).sum(axis=(0, 1))
        return pulled if self.slopes is None else pulled.real

    def rows(self, readings: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The matrix `(readings, cells)` for a mask of the readings and a mask of the cells."""
        require_rows(int(readings.sum()), int(cells.sum()), self.seen.itemsize)
        given = self.given[..., cells]
        seen = self.seen[..., cells]
        if self.slopes is None:
            term, row, detector = readings.reshape(*given.shape[:2], -1).nonzero()
            return given[term, row] * seen[term, detector]
        row, detector = np.nonzero(readings.any(axis=2))
        require_rows(len(given) * len(row), int(cells.sum()), self.seen.itemsize)
        by_term = [a[row] * b[detector] for a, b in zip(given, seen, strict=True)]
        return combine_rows(by_term, self.slopes, readings)
