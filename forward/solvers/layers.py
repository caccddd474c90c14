"""The solver on plane layers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from forward.interface.coupling import Fluences
from forward.interface.optics import Optics, Region
from forward.interface.readings import reading_doubts
from forward.interface.settings import Settings
from forward.interface.solver import Factored, Memory, Saved
from forward.layers.convergence import Level, Refiner
from forward.layers.linearization import LayersLinearization
from forward.layers.readout import ENTRIES_AT_ONCE
from forward.layers.solution import LayersSolution
from forward.support.doubts import Doubt, Report
from forward.support.errors import InputError


@dataclass(frozen=True, eq=False)
class LayersSolver:
    """A `NodeSolver`.

    Attributes:
        refiner: of directions and wave numbers.
        laplace: s in 1/ns, for light that varies in time as exp(s t).
        level: the choice, unless it follows the medium.
        region: to which it is restricted. That saves nothing, but keeps derivatives within it.
    """

    refiner: Refiner
    laplace: complex
    level: Level | None = None
    region: Region | None = None

    @property
    def settings(self) -> Settings:
        return self.refiner.settings

    def chosen(self, optics: Optics) -> Level:
        return self.level or self.refiner.trial(optics, None).level

    def memory(self, optics: Optics | None, inflows: bool = False) -> Memory:
        sources, detectors = self.settings.reading_shape[:2]
        slopes = 3 * sources * detectors * len(self.settings.mesh.volumes)
        # About twenty complex matrices for each layer, and six rows of weights for each pair.
        passing = 16 * 20 * ENTRIES_AT_ONCE + 8 * 6 * 100 * sources * detectors
        return Memory(self.settings.itemsize * slopes, passing)

    def doubts(self, optics: Optics, pairs: np.ndarray | None, whole: bool) -> Iterator[Doubt]:
        return _doubts(self.refiner, optics, self.level, pairs)

    def solve(self, optics: Optics, report: Report) -> LayersSolution:
        readings = self.linearize(optics, derivatives=False).readings
        report(reading_doubts(readings, signed=True))
        body = self.refiner.body(optics, self.laplace)
        resolution = self.refiner.resolution(self.chosen(optics).directions)
        mesh = self.settings.require_layers()
        return LayersSolution(mesh, body, self.refiner.placement, resolution, readings)

    def linearize(self, optics: Optics, derivatives: bool = True) -> LayersLinearization:
        # JAX keeps this result for as long as the solver lives, so it must not refer to the solver.
        refiner = self.refiner
        respond = cache(partial(refiner.respond, optics, self.chosen(optics), self.laplace))
        if self.level is None and self.laplace == refiner.laplace:
            readings = refiner.trial(optics, None).fine.readings.copy()
        else:
            readings = respond(derivatives).readings
        inside = 1.0 if self.region is None else self.region.roi
        slopes = cache(lambda: respond(True).slopes * inside)
        foresee = partial(_doubts, refiner, optics, self.level)
        return LayersLinearization(self.settings, readings, slopes, foresee)

    def fluences(
        self, optics: Optics, cells: np.ndarray, sources: bool, detectors: bool
    ) -> Fluences:
        raise InputError(
            "Emitted light and outside_rows need cells that are small against the light's spread, "
            "and a plane layer is one cell. Use Mesh.block or Mesh.grid."
        )

    def factorize(self, optics: Optics, saved: Saved = None) -> Factored:
        raise InputError(
            "Plane layers take no inflow, and need no offline stage: call model(medium) or "
            "model.solve(medium). For an inflow that is the same all over the plane, use Mesh.slab."
        )

    def at(self, laplace: complex) -> LayersSolver:
        return replace(self, laplace=laplace)

    def adapted(self, optics: Optics) -> LayersSolver:
        return self if self.level else replace(self, level=self.chosen(optics))

    def refined(self, optics: Optics) -> LayersSolver:
        """A layer is exact in depth, so halving it changes nothing."""
        return replace(self, region=None)

    def restrict(self, region: Region) -> LayersSolver:
        return replace(self.adapted(region.optics), region=region)

    def restriction_pays(self, region: Region) -> bool:
        return False

    def state(self) -> dict[str, Any]:
        return {"sizes": self.level and np.array(self.level)}

    def restored(self, state: Mapping[str, Any], region: Region | None) -> LayersSolver:
        level = None if state["sizes"] is None else Level(*state["sizes"].tolist())
        return replace(self, level=level, region=region)


def _doubts(
    refiner: Refiner, optics: Optics, level: Level | None, pairs: np.ndarray | None
) -> Iterator[Doubt]:
    if pairs is not None:
        yield from refiner.trial(optics, level).doubts(pairs)
