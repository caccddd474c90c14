"""A pulse's readings and their derivatives, from those at each node of its Laplace transform."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from forward.interface.linearization import Linearization, require_rows, shaped
from forward.support.doubts import Doubt
from forward.timing.base import Timing, combine_rows


class PulsedLinearization(Linearization):
    """Readings are `(sources, detectors, outputs)`: gates, or the three moments."""

    def __init__(self, nodes: Sequence[Linearization], timing: Timing) -> None:
        self._nodes = nodes
        self._timing = timing
        self._transform = np.stack([node.readings for node in nodes], axis=-1)
        self.readings = timing.read(self._transform)
        self.mesh = nodes[0].mesh
        self.probe = nodes[0].probe
        shape = (*self._transform.shape, timing.count)
        self._slopes = np.broadcast_to(timing.slopes(self._transform), shape)

    def delayed(self, delay_ns: ArrayLike) -> PulsedLinearization:
        """The same, with no new solve, for light that comes later by one time or by one for each
        pair."""
        shaped(delay_ns, self._transform.shape[:2], "delay_ns", float)
        return PulsedLinearization(self._nodes, self._timing.delayed(np.asarray(delay_ns, float)))

    @property
    def by_delay(self) -> np.ndarray:
        """The readings' change per ns of delay."""
        return self._timing.by_delay(self._transform)

    def jvp(self, mua: ArrayLike | None = None, mus: ArrayLike | None = None) -> np.ndarray:
        changes = np.stack([node.jvp(mua, mus) for node in self._nodes], axis=-1)
        return np.einsum("sdk,sdko->sdo", changes, self._slopes).real

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        if np.iscomplexobj(cotangent):
            parts = (self.pull(names, x) for x in (cotangent.real, cotangent.imag))
            return [real + 1j * imaginary for real, imaginary in zip(*parts, strict=True)]
        each = np.einsum("sdo,sdko->ksd", cotangent, self._slopes)
        pulled = [node.pull(names, own) for node, own in zip(self._nodes, each, strict=True)]
        return list(np.sum(pulled, axis=0).real)

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        used = pairs.max(axis=2)
        count = int(cells.sum())
        require_rows(int(pairs.sum() + 2 * len(self._nodes) * used.sum()), count, 8)
        by_node = [node.rows(name, used, cells) for node in self._nodes]
        return combine_rows(by_node, self._slopes, pairs)

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        return self._nodes[0].foreseen_doubts(pairs)

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        for node in self._nodes:
            yield from node.found_doubts(pairs)
        yield from self._timing.doubts(self._transform, pairs)
