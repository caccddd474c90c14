"""A pulse's readings and their derivatives, from those at each node of its Laplace transform."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from forward.interface.linearization import Linearization, require_rows, shaped
from forward.interface.settings import Settings
from forward.support.doubts import Doubt, Review, no_review
from forward.timing.base import Timing, combine_rows


class Transform(Protocol):
    """The readings' Laplace transform, and its derivatives. Its `values` `(sources, detectors,
    any)` are at a timing's nodes, or the terms of a series."""

    values: np.ndarray

    def jvp(self, mua: ArrayLike | None, mus: ArrayLike | None) -> np.ndarray:
        """The values' change."""

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        """The real part of Σ cotangent × the values' derivatives."""

    def rows(
        self, name: str, slopes: np.ndarray, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """As `Linearization.rows`, for outputs with the `slopes` of `Timing`."""

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]: ...

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]: ...


class NodesTransform:
    """A `Transform` from one solve at each node."""

    def __init__(self, nodes: Sequence[Linearization]) -> None:
        self._nodes = nodes
        self.values = np.stack([node.readings for node in nodes], axis=-1)

    def jvp(self, mua: ArrayLike | None, mus: ArrayLike | None) -> np.ndarray:
        return np.stack([node.jvp(mua, mus) for node in self._nodes], axis=-1)

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        pulled = [node.pull(names, cotangent[..., k]) for k, node in enumerate(self._nodes)]
        return list(np.sum(pulled, axis=0).real)

    def rows(
        self, name: str, slopes: np.ndarray, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        used = readings.max(axis=2)
        require_rows(int(readings.sum() + 2 * len(self._nodes) * used.sum()), int(cells.sum()), 8)
        by_node = [node.rows(name, used, cells) for node in self._nodes]
        return combine_rows(by_node, slopes, readings)

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        return self._nodes[0].foreseen_doubts(pairs)

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        for node in self._nodes:
            yield from node.found_doubts(pairs)


class PulsedLinearization(Linearization):
    """Readings are `(sources, detectors, outputs)`: gates, or the three moments. `review` gives
    any further doubts of them, for a mask of pairs."""

    def __init__(
        self,
        settings: Settings,
        transform: Transform,
        timing: Timing,
        review: Review = no_review,
    ) -> None:
        self._review = review
        self._settings = settings
        self._transform = transform
        self._timing = timing
        self.readings = timing.read(transform.values)
        self.mesh = settings.mesh
        self.probe = settings.require_probe()
        shape = (*transform.values.shape, timing.count)
        self._slopes = np.broadcast_to(timing.slopes(transform.values), shape)

    def delayed(self, delay_ns: ArrayLike) -> PulsedLinearization:
        """The same, with no new solve, for light that comes later by one time or by one for each
        pair."""
        shaped(delay_ns, self.readings.shape[:2], "delay_ns", float)
        later = self._timing.delayed(np.asarray(delay_ns, float))
        return PulsedLinearization(self._settings, self._transform, later, self._review)

    @property
    def by_delay(self) -> np.ndarray:
        """The readings' change per ns of delay."""
        return self._timing.by_delay(self._transform.values)

    def jvp(self, mua: ArrayLike | None = None, mus: ArrayLike | None = None) -> np.ndarray:
        return np.einsum("sdk,sdko->sdo", self._transform.jvp(mua, mus), self._slopes).real

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        if np.iscomplexobj(cotangent):
            parts = (self.pull(names, x) for x in (cotangent.real, cotangent.imag))
            return [real + 1j * imaginary for real, imaginary in zip(*parts, strict=True)]
        return self._transform.pull(names, np.einsum("sdo,sdko->sdk", cotangent, self._slopes))

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._transform.rows(name, self._slopes, pairs, cells)

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        return self._transform.foreseen_doubts(pairs)

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        yield from self._transform.found_doubts(pairs)
        yield from self._timing.doubts(self._transform.values, pairs)
        yield from self._review(self.readings, pairs)
