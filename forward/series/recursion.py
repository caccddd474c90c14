"""The terms of a pulse's light, one after the other.

Each cell's matrix is K + ΔK(w), with ΔK(0) = 0. So in the series of (K + ΔK) x = b, term k is

    K xₖ = bₖ − Σ ΔKⱼ xₖ₋ⱼ,    j from 1 to k,

which is one solve with the factors of K. That holds in a region and its exterior alike.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forward.interface.solver import Light
from forward.light.loads import Load
from forward.light.optodes import Mix
from forward.series.beams import PulsedBeams, at_half, blend
from forward.series.inertia import History, Inertia
from forward.series.scales import has_settled
from forward.stages.choice import Layout
from forward.stages.offline import OfflineStage
from forward.stages.system import FaceValues, fluence_in
from forward.support.progress import progress
from forward.timing.base import LIGHT_MM_PER_NS
from forward.timing.expansion import Expansion

# From the numbers of a part and of a term to its load.
Drive = Callable[[int, int], Load]


class Term(NamedTuple):
    """For each part of the body, its face `values`, and its `vectors` as `Inertia` orders them.
    The `readings` are `(columns, detectors)`."""

    values: list[FaceValues]
    vectors: list[np.ndarray]
    readings: np.ndarray

    def fluence(self, cells: np.ndarray) -> np.ndarray:
        """`(cells, columns)` in sorted cells of the solver's mesh."""
        return fluence_in(cells, self.values[0], lambda: self.values[1])


class Recursion:
    """A medium that is factorised at the origin of an `expansion` in 1/ns, on a `layout`.

    Its parts are the body; or a region, and then its exterior, whose inertia is `outside`. With a
    mask of `watched` pairs, the expansion is cut as soon as their readings have settled.
    """

    def __init__(
        self,
        offline: OfflineStage,
        layout: Layout,
        expansion: Expansion,
        outside: Inertia | None,
        watched: np.ndarray | None,
    ) -> None:
        self.offline = offline
        self.layout = layout
        self._expansion = expansion
        self._watched = watched
        self.per_mm = expansion.scaled(offline.discretisation.n / LIGHT_MM_PER_NS)
        self.systems = [offline.inner]
        self.inertias = [Inertia(offline.inner.stiffness)]
        if offline.exterior and outside:
            self.systems.append(offline.exterior.system)
            self.inertias.append(outside)
        self._walls = [system.numbering.walls for system in self.systems]
        self._detectors = [offline.discretisation.detectors.on(walls) for walls in self._walls]

    @cached_property
    def beams(self) -> PulsedBeams | None:
        discretisation = self.offline.discretisation
        if discretisation.rays is None:
            return None
        parts = [system.stiffness for system in self.systems]
        return PulsedBeams(discretisation.rays, discretisation.sources.count, parts, self.per_mm)

    @property
    def expansion(self) -> Expansion:
        """With as many terms as the probe's readings need."""
        if self._watched is not None:
            deque(self.terms(), maxlen=0)
        return self._expansion

    def terms(self, drive: Drive | None = None) -> Iterator[Term]:
        """Under a drive, or else the probe's sources. Each is worked out when it is asked for."""
        count = (self.expansion if drive else self._expansion).count
        watched = self._watched
        readings = []
        for term in self._terms(drive or self._sources, count):
            yield term
            if watched is not None:
                readings.append(term.readings[watched])
                if has_settled(np.array(readings)):
                    self._expansion = self._expansion.first(len(readings))
                    break
        self._watched = None

    def _terms(self, drive: Drive, count: int) -> Iterator[Term]:
        columns = drive(0, 0).diffuse.shape[1]
        histories = [History(inertia, self.per_mm, columns) for inertia in self.inertias]
        earlier = [np.zeros((inertia.size, columns)) for inertia in self.inertias]
        with progress(count, "terms") as bar:
            for k in range(count):
                term = self._solve([drive(part, k) for part in range(len(earlier))], earlier)
                bar.update()
                yield term
                earlier = [x.after(y) for x, y in zip(histories, term.vectors, strict=True)]

    def _solve(self, loads: Sequence[Load], earlier: Sequence[np.ndarray]) -> Term:
        values = []
        for system, load, added in zip(self.systems, loads, earlier, strict=True):
            given = added[: system.numbering.size]
            if load.given is not None:
                given += load.given
            values.append(FaceValues(system, replace(load, given=given)))
        if len(values) > 1:
            self.offline.close(values[0], values[1].on_ports)
            values[1].close(values[0].ports)
        # A bubble has unit energy, so its load is its strength.
        for part, vector in zip(values, earlier, strict=True):
            part.vector(out=vector[: part.system.numbering.size])
        readings = [x.readings(y) for x, y in zip(values, self._detectors, strict=True)]
        return Term(values, list(earlier), np.sum(readings, axis=0))

    def _sources(self, part: int, k: int) -> Load:
        strengths = self.offline.discretisation.sources.on(self._walls[part]).load()
        return Load(strengths * (k == 0), beam=self.beams.term(part, k) if self.beams else None)

    def detectors(self, mixes: Sequence[Mix]) -> Drive:
        """The detectors as sources: each of the first terms has a mix of them."""

        def drive(part: int, k: int) -> Load:
            if k < len(mixes):
                return Load(self._detectors[part].load(mixes[k]))
            return Load(np.zeros((len(self._walls[part]), mixes[0].shape[1])))

        return drive

    def drive(self, light: Light) -> Drive | None:
        """Of a pulse at time 0. The probe's sources need none."""
        if light.inflow is not None:
            return self._inflow(self.layout.on_walls(light.inflow))
        if light.emission is None:
            return None
        emission = self.layout.cell_map.divide(light.emission)

        def drive(part: int, k: int) -> Load:
            dark = np.zeros((len(self._walls[part]), emission.shape[1]))
            return Load(dark, emission=None if k else emission[self.systems[part].numbering.cells])

        return drive

    def _inflow(self, inflow: np.ndarray) -> Drive:
        rates = [(system.stiffness, at_half(system.stiffness)) for system in self.systems]
        widths = self.offline.discretisation.rule.shapes.widths
        numberings = [system.numbering for system in self.systems]
        blends = [blend(self.per_mm, widths[x.cells[x.wall_cells]]) for x in numberings]

        def drive(part: int, k: int) -> Load:
            own = inflow[self._walls[part]]
            first, second = blends[part][k, ..., None, None] * own
            # The load's own inflow is at s₀, and gives the field within the cells on the walls.
            loads = [stiffness.inflow_loads for stiffness in rates[part]]
            change = (loads[1] - loads[0]) @ second.reshape(-1, own.shape[2])
            return Load(np.zeros((len(own), own.shape[2])), inflow=first + second, given=change)

        return drive
