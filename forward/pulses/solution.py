"""The light after a pulse, from the light at each node."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from forward.solution import PulsedSolution, Solution
from forward.support.doubts import Report
from forward.support.errors import InputError
from forward.timing.base import Timing


def read_inside(timing: Timing, transform: np.ndarray) -> np.ndarray:
    """`timing.read`, of any light but the detectors'."""
    if timing.response.shares.ndim > 1:
        raise InputError(
            "This model has an irf for each pair, which only readings can follow. For the "
            "light inside, use model.replace(irf=None)."
        )
    return timing.read(transform)


class NodesSolution(PulsedSolution):
    def __init__(self, nodes: Sequence[Solution], timing: Timing, report: Report) -> None:
        self._nodes = nodes
        self._timing = timing
        self._report = report
        self.mesh = nodes[0].mesh
        self.probe = nodes[0].probe
        self.directions = nodes[0].directions

    def _stacked(self, pick: Callable[[Solution], np.ndarray]) -> np.ndarray:
        return np.stack([pick(node) for node in self._nodes], axis=-1)

    def _read(self, pick: Callable[[Solution], np.ndarray]) -> np.ndarray:
        return read_inside(self._timing, self._stacked(pick))

    @cached_property
    def readings(self) -> np.ndarray:
        transform = self._stacked(lambda node: node.readings)
        self._report(self._timing.doubts(transform))
        return self._timing.read(transform)

    @property
    def fluence(self) -> np.ndarray:
        return self._read(lambda node: node.fluence)

    @property
    def absorbed(self) -> np.ndarray:
        return self._read(lambda node: node.absorbed)

    @property
    def escaped(self) -> np.ndarray:
        return self._read(lambda node: node.escaped)

    @property
    def balance(self) -> np.ndarray:
        """The worst of the solves that make up the pulse, with no further axis."""
        return self._stacked(lambda node: node.balance).max(axis=-1)

    def radiance_at(self, points: ArrayLike) -> np.ndarray:
        return self._read(lambda node: node.radiance_at(points))

    def fluence_at(self, points: ArrayLike) -> np.ndarray:
        return self._read(lambda node: node.fluence_at(points))

    def __repr__(self) -> str:
        return f"Pulsed{self._nodes[0]!r}"
