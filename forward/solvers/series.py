"""The solver for pulses in a volume."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from forward.interface.coupling import Fluences
from forward.interface.optics import Optics, Region
from forward.interface.settings import Settings
from forward.interface.solver import Boundary, Light, Memory, Saved, require_room
from forward.light.optodes import COLUMNS_AT_ONCE
from forward.pulses.linearization import PulsedLinearization
from forward.series.edge import edge_doubts
from forward.series.inertia import Inertia
from forward.series.recursion import Drive, Recursion
from forward.series.scales import planned
from forward.series.solution import SeriesSolution
from forward.series.transform import SeriesTransform
from forward.solvers.mesh import MeshSolver
from forward.stages.choice import Choice
from forward.stages.resolution import medium_doubts
from forward.support.arrays import batches
from forward.support.doubts import Doubt, Report
from forward.timing.base import Timing
from forward.timing.expansion import Expansion


@dataclass(frozen=True, eq=False)
class SeriesSolver:
    """A `Solver` for what `timing` reads of a pulse.

    Attributes:
        body: chooses the cells, and factorises. If it is restricted, it is at the series' origin.
        expansion: in 1/ns, unless it follows the medium.
    """

    timing: Timing
    body: MeshSolver
    expansion: Expansion | None = None

    @property
    def settings(self) -> Settings:
        return self.body.settings

    @property
    def region(self) -> Region | None:
        return self.body.region

    def memory(self, optics: Optics | None, inflows: bool = False) -> Memory:
        return self.body.memory(optics)

    def doubts(self, optics: Optics, pairs: np.ndarray | None, whole: bool) -> Iterator[Doubt]:
        return self.body.doubts(optics, pairs, whole)

    def solve(self, optics: Optics, report: Report) -> SeriesSolution:
        light = Light(batch=self.settings.reading_shape[:1])
        return self.factorize(optics).solve(light, report)

    def linearize(self, optics: Optics, derivatives: bool = True) -> PulsedLinearization:
        # JAX keeps this result for as long as the solver lives, so it must not refer to the solver.
        fixed = isinstance(self.body.chosen, Choice)
        choice = self.body.choice(optics)
        foresee = partial(medium_doubts, choice, fixed, optics, whole=True)
        recursion = self.recursion(optics)
        transform = SeriesTransform(recursion, self.body.free_cells(choice), foresee, derivatives)
        timing = self.timing.of_series(recursion.expansion)
        review = partial(edge_doubts, choice.layout, optics)
        return PulsedLinearization(self.settings, transform, timing, review)

    def fluences(
        self, optics: Optics, cells: np.ndarray, sources: bool, detectors: bool
    ) -> Fluences:
        recursion = self.recursion(optics)
        laplace = self.timing.laplace
        cell_map = recursion.layout.cell_map
        own = np.flatnonzero(cell_map.spread(cells))

        def light(drive: Drive | None) -> list[np.ndarray]:
            """The fluence `(nodes, columns, cells)`, and the readings with nodes first."""
            each = [
                (cell_map.mean(term.fluence(own), cells).T, term.readings)
                for term in recursion.terms(drive)
            ]
            to_nodes = recursion.expansion.to_nodes(laplace)
            return [np.tensordot(to_nodes, x, (0, 0)) for x in zip(*each, strict=True)]

        count = self.settings.reading_shape[1]
        lit = seen = np.zeros((len(laplace), 0, int(cells.sum())))
        readings = np.zeros((len(laplace), 0, count))
        if sources:
            lit, readings = light(None)
        if detectors:
            every = sparse.eye_array(count, format="csc")
            drives = [
                recursion.detectors([every[:, x]]) for x in batches(count, 1, COLUMNS_AT_ONCE)
            ]
            seen = np.hstack([light(drive)[0] for drive in drives])
        return Fluences(laplace, lit, seen, np.moveaxis(readings, 0, -1))

    def factorize(self, optics: Optics, saved: Saved = None) -> SeriesFactored:
        return SeriesFactored(self, self.recursion(optics, saved), optics)

    def recursion(self, optics: Optics, saved: Saved = None) -> Recursion:
        expansion, watched = self._planned(optics)
        body = replace(self.body, laplace=expansion.origin)
        layout = body.choice(optics).layout
        return Recursion(body.offline(optics, saved), layout, expansion, self._outside, watched)

    def adapted(self, optics: Optics) -> SeriesSolver:
        return (
            self if self.expansion else replace(self, body=self.body.adapted(optics))._cut(optics)
        )

    def refined(self, optics: Optics) -> SeriesSolver:
        return replace(self, body=self.body.refined(optics))

    def restrict(self, region: Region) -> SeriesSolver:
        body = replace(self.body, laplace=self._planned(region.optics)[0].origin)
        return replace(self, body=body.restrict(region))._cut(region.optics)

    def restriction_pays(self, region: Region) -> bool:
        return self.body.restriction_pays(region)

    def state(self) -> dict[str, Any]:
        return self.body.state() | {"series": self.expansion and astuple(self.expansion)}

    def restored(self, state: Mapping[str, Any], region: Region | None) -> SeriesSolver:
        """An older file has no series, and no factors either."""
        expansion = Expansion(*state["series"]) if state.get("series") else None
        if region is None:
            return SeriesSolver(self.timing, self.body.restored(state, None), expansion)
        origin = (expansion or planned(self.settings, region.optics)[0]).origin
        body = replace(self.body, laplace=origin).restored(state, region)
        return SeriesSolver(self.timing, body, expansion)._cut(region.optics)

    @cached_property
    def _outside(self) -> Inertia | None:
        exterior = self.body.exterior
        return Inertia(exterior.system.stiffness) if exterior else None

    def _planned(self, optics: Optics) -> tuple[Expansion, np.ndarray | None]:
        return (self.expansion, None) if self.expansion else planned(self.settings, optics)

    def _cut(self, optics: Optics) -> SeriesSolver:
        """With the series that this medium needs. Only its readings tell how long that is."""
        expansion, watched = self._planned(optics)
        if watched is not None:
            require_room(self.settings, self.memory(optics).peak)
            expansion = self.recursion(optics).expansion
        return replace(self, expansion=expansion)


@dataclass(frozen=True, eq=False)
class SeriesFactored:
    """A `Factored`: the `recursion` of a `solver` for some `optics`."""

    solver: SeriesSolver
    recursion: Recursion
    optics: Optics

    @property
    def boundary(self) -> Boundary:
        return self.recursion.offline.discretisation.boundary(self.solver.settings.mesh)

    def solve(self, light: Light, report: Report) -> SeriesSolution:
        review = partial(edge_doubts, self.recursion.layout, self.optics)
        return SeriesSolution(self.recursion, light, self.solver.timing, report, review)

    def update(self, optics: Optics) -> SeriesFactored:
        """With a solve for each term, new factors are always the cheaper way."""
        return self.solver.factorize(optics)

    def export(self) -> Saved:
        return self.recursion.offline.inner.export()
