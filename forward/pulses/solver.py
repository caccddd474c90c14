"""The one place that knows of a solve for each node."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from forward.interface.coupling import Fluences
from forward.interface.optics import Optics, Region
from forward.interface.solver import (
    Boundary,
    Factored,
    Light,
    Memory,
    NodeSolver,
    Saved,
    require_room,
)
from forward.pulses.linearization import NodesTransform, PulsedLinearization
from forward.pulses.solution import NodesSolution
from forward.support.doubts import Doubt, Report
from forward.timing.base import Timing


class PulsedSolver:
    """A `Solver` for what `timing` reads of a pulse, given one for its `first` node."""

    def __init__(self, timing: Timing, first: NodeSolver) -> None:
        self.timing = timing
        self.settings = first.settings
        self.region = first.region
        self._first = first
        if first.region is not None:  # each node is about to solve the exterior
            require_room(self.settings, self.memory(first.region.optics).peak)
        self.nodes = (first, *map(first.at, timing.laplace[1:]))

    def memory(self, optics: Optics | None, inflows: bool = False) -> Memory:
        each = self._first.memory(optics, inflows)
        return Memory(len(self.timing.laplace) * each.kept, each.passing)

    def doubts(self, optics: Optics, pairs: np.ndarray | None, whole: bool) -> Iterator[Doubt]:
        return self._first.doubts(optics, pairs, whole)

    def solve(self, optics: Optics, report: Report) -> NodesSolution:
        nodes = [node.solve(optics, report) for node in self.nodes]
        return NodesSolution(nodes, self.timing, report)

    def linearize(self, optics: Optics, derivatives: bool = True) -> PulsedLinearization:
        nodes = [node.linearize(optics, derivatives) for node in self.nodes]
        return PulsedLinearization(self.settings, NodesTransform(nodes), self.timing)

    def fluences(
        self, optics: Optics, cells: np.ndarray, sources: bool, detectors: bool
    ) -> Fluences:
        each = [node.fluences(optics, cells, sources, detectors) for node in self.nodes]
        return Fluences(
            laplace=self.timing.laplace,
            lit=np.concatenate([node.lit for node in each]),
            seen=np.concatenate([node.seen for node in each]),
            readings=np.concatenate([node.readings for node in each], axis=-1),
        )

    def factorize(self, optics: Optics, saved: Saved = None) -> PulsedFactored:
        return PulsedFactored([node.factorize(optics) for node in self.nodes], self.timing)

    def adapted(self, optics: Optics) -> PulsedSolver:
        first = self._first.adapted(optics)
        return self if first is self._first else PulsedSolver(self.timing, first)

    def refined(self, optics: Optics) -> PulsedSolver:
        return PulsedSolver(self.timing, self._first.refined(optics))

    def restrict(self, region: Region) -> PulsedSolver:
        return PulsedSolver(self.timing, self._first.restrict(region))

    def restriction_pays(self, region: Region) -> bool:
        return self._first.restriction_pays(region)

    def state(self) -> dict[str, Any]:
        return self._first.state()

    def restored(self, state: Mapping[str, Any], region: Region | None) -> PulsedSolver:
        return PulsedSolver(self.timing, self._first.restored(state, region))


@dataclass(frozen=True, eq=False)
class PulsedFactored:
    """The `Factored` of every node."""

    nodes: Sequence[Factored]
    timing: Timing

    @property
    def boundary(self) -> Boundary:
        return self.nodes[0].boundary

    def solve(self, light: Light, report: Report) -> NodesSolution:
        nodes = [node.solve(light, report) for node in self.nodes]
        return NodesSolution(nodes, self.timing, report)

    def update(self, optics: Optics) -> PulsedFactored:
        return PulsedFactored([node.update(optics) for node in self.nodes], self.timing)

    def export(self) -> Saved:
        """Nothing: the factors of so many nodes are too large to be worth a file."""
        return None
