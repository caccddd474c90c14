"""The online stage: from a factorised medium and its light to face values and readings."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.light.beam import Beam, optical_depths
from forward.light.loads import Load
from forward.light.rays import upstream
from forward.stages.offline import OfflineStage
from forward.stages.system import FaceValues, System, fluence_in


class OnlineStage:
    """An offline stage lit by `inflow` `(walls, pairs, columns)` or by the power `emission`
    `(cells, columns)`, or else by the probe's sources.

    For collimated sources, `reaching` is the transmission up to each link of the rays' `chain`.
    """

    def __init__(
        self,
        offline: OfflineStage,
        inflow: np.ndarray | None = None,
        emission: np.ndarray | None = None,
    ) -> None:
        self.offline = offline
        self.inflow = inflow
        self.emission = emission
        exterior = offline.exterior
        sources = offline.discretisation.sources
        given = emission if inflow is None else inflow
        walls = sources.strengths.shape[0]
        self.diffuse = sources.load() if given is None else np.zeros((walls, given.shape[-1]))
        self.collimated = given is None and offline.discretisation.rays is not None
        beam = self._trace() if self.collimated else None
        self.inner = FaceValues(offline.inner, self._load(offline.inner, beam))
        if exterior is None:
            return
        if given is None:
            # The strength `(columns, sources)` of each of the exterior's columns in each source.
            mix = np.eye(sources.count)
            if exterior.stretches:
                shadowed = exterior.stretches.shadowed
                mix = np.r_[mix, mix[self.chain.source[shadowed]] * self.reaching[shadowed, None]]
            arriving = exterior.arriving @ mix
            self._direct = mix.T @ exterior.direct
        else:
            arriving, self._direct = exterior.condense(self._load(exterior.system, None))
        offline.close(self.inner, arriving)

    def _load(self, system: System, beam: Beam | None) -> Load:
        walls = system.numbering.walls
        cells = system.numbering.cells
        inflow = None if self.inflow is None else self.inflow[walls]
        emission = None if self.emission is None else self.emission[cells]
        return Load(self.diffuse[walls], inflow, beam, emission)

    def _trace(self) -> Beam:
        offline = self.offline
        stiffness = offline.inner.stiffness
        stretches = offline.exterior.stretches if offline.exterior else None
        chain = stretches.chain if stretches else offline.discretisation.rays
        assert chain is not None
        self.chain = chain
        self.inside = stretches.inside if stretches else np.ones(len(chain.ray), dtype=bool)
        depth = np.empty(len(chain.ray), stiffness.pool.dtype)
        depth[self.inside] = optical_depths(stiffness, chain[self.inside]).value
        if stretches:
            depth[~self.inside] = stretches.depth
        self.reaching = np.exp(-upstream(chain.ray, depth))
        power = self.reaching[self.inside]
        sources = self.diffuse.shape[1]
        return Beam.through(stiffness, chain[self.inside], power, sources)

    @cached_property
    def readings(self) -> np.ndarray:
        """`(columns, detectors)`, without touching the exterior."""
        readings = self.inner.readings(self.offline.detectors)
        exterior = self.offline.exterior
        if exterior is None:
            return readings
        return readings + self.inner.ports.T @ exterior.sensors + self._direct

    @cached_property
    def outer(self) -> FaceValues:
        exterior = self.offline.exterior
        assert exterior is not None
        stretches = exterior.stretches if self.collimated else None
        beam = stretches.by_source(self.reaching) if stretches else None
        values = FaceValues(exterior.system, self._load(exterior.system, beam))
        values.close(self.inner.ports)
        return values

    def parts(self) -> list[FaceValues]:
        return [self.inner] if self.offline.exterior is None else [self.inner, self.outer]

    def fluence(self, cells: np.ndarray) -> np.ndarray:
        """`(cells, columns)` in sorted cells of the mesh. The exterior is solved only if asked."""
        return fluence_in(cells, self.inner, lambda: self.outer)
