"""The solver on cells: from a medium to its offline stage, and from that to what was asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from forward.derivatives.adjoint import NodeLinearization, adjoints_ahead
from forward.engines.nested import NestedPlan
from forward.interface.coupling import Fluences
from forward.interface.optics import Optics, Region
from forward.interface.settings import Settings
from forward.interface.solver import Boundary, Light, Memory, Saved, require_room
from forward.light.optodes import COLUMNS_AT_ONCE
from forward.series.scales import series_entries
from forward.stages.choice import Choice, Layout
from forward.stages.chooser import Chooser, refined, splits
from forward.stages.discretisation import Discretisation
from forward.stages.offline import Exterior, OfflineStage
from forward.stages.online import OnlineStage
from forward.stages.resolution import Review, faded_doubts, medium_doubts
from forward.stages.solution import MeshSolution
from forward.stages.subdomain import Subdomain, border
from forward.stages.system import System, table_batch
from forward.support.arrays import batches
from forward.support.doubts import Doubt, Report
from forward.support.memory import fits_in_memory

# A slab has so few inflows that tabulating them all is the fastest online stage.
_FEW_INFLOWS = 64
# Cells split only while so many times their memory is there, as a Jacobian or a fit needs more.
_HEADROOM = 1.5


@dataclass(frozen=True, eq=False)
class MeshSolver:
    """A `NodeSolver`.

    Attributes:
        chosen: its cells, directions and degrees; or while those follow the medium, their chooser.
        laplace: s in 1/ns, for light that varies in time as exp(s t).
        lean: whether it frees its factors after each use, being one node of many.
        region: to which it is restricted.
        parts: if so, the region's subdomain and then, unless the region is everything, the rest.
        exterior: that rest, solved.
    """

    chosen: Choice | Chooser
    laplace: complex
    lean: bool = False
    region: Region | None = None
    parts: tuple[Subdomain, ...] = ()
    exterior: Exterior | None = None

    @property
    def settings(self) -> Settings:
        return self.chosen.layout.settings

    def choice(self, optics: Optics, inflows: bool = False) -> Choice:
        if isinstance(self.chosen, Choice):
            return self.chosen
        return self.chosen.choose(optics, partial(self._fits, inflows=inflows))

    def memory(self, optics: Optics | None, inflows: bool = False) -> Memory:
        if isinstance(self.chosen, Chooser) and not fits_in_memory(self.chosen.least_bytes):
            return Memory(0, self.chosen.least_bytes)
        choice = self._foregone() if optics is None else self.choice(optics, inflows)
        if choice is None:
            return Memory(0, 0)
        return self._memory(choice, self.parts or (choice.whole,), inflows)

    def _fits(
        self,
        choice: Choice,
        inflows: bool = False,
        divided: Callable[[Choice], tuple[Subdomain, ...]] | None = None,
    ) -> bool:
        """Whether there is memory to spare for a choice, whole or as it is `divided`."""
        if not fits_in_memory(_HEADROOM * choice.least_bytes):
            return False
        parts = (choice.whole,) if divided is None else divided(choice)
        each = self._memory(choice, parts, inflows)
        return fits_in_memory(_HEADROOM * (self.settings.solves * each.kept + each.passing))

    def _memory(self, choice: Choice, parts: tuple[Subdomain, ...], inflows: bool) -> Memory:
        kept = sum(part.entries(self._columns()) for part in parts)
        passing = sum(part.plan.entries() for part in parts)
        if self.settings.in_series:
            kept += series_entries(parts, self._columns())
        elif inflows:
            factors = parts[0].plan.entries()
            table = self._tabulated_inflows(choice.layout) * parts[0].plan.unknowns
            kept += factors + table
            passing += 4 * table_batch(table) - factors
        return Memory(self.settings.itemsize * kept, self.settings.itemsize * passing)

    def doubts(self, optics: Optics, pairs: np.ndarray | None, whole: bool) -> Iterator[Doubt]:
        return medium_doubts(self.choice(optics), self._fixed, optics, pairs, whole)

    def solve(self, optics: Optics, report: Report) -> MeshSolution:
        light = Light(batch=self.settings.reading_shape[:1])
        layout = self.choice(optics).layout
        return MeshSolution(self.offline(optics), layout, light, report, self._review(optics))

    def linearize(self, optics: Optics, derivatives: bool = True) -> NodeLinearization:
        # JAX keeps this result for as long as the solver lives, so it must not refer to the solver.
        choice = self.choice(optics)
        foresee = partial(medium_doubts, choice, self._fixed, optics, whole=True)
        online = OnlineStage(self.offline(optics, derivatives=derivatives))
        review = self._review(optics)
        linear = NodeLinearization(online, choice.layout, foresee, review, self.memory(optics))
        if self.lean:
            linear.lean(derivatives, ahead=adjoints_ahead(*linear.readings.shape))
        return linear

    def fluences(
        self, optics: Optics, cells: np.ndarray, sources: bool, detectors: bool
    ) -> Fluences:
        offline = self.offline(optics)
        cell_map = self.choice(optics).layout.cell_map
        own = np.flatnonzero(cell_map.spread(cells))
        count = offline.detectors.count
        lit = seen = np.zeros((int(cells.sum()), 0))
        readings = np.zeros((0, count))
        if sources:
            online = OnlineStage(offline)
            lit = cell_map.mean(online.fluence(own), cells)
            readings = online.readings
            del online  # the detectors' fields take its place in memory
        if detectors:
            each = sparse.eye_array(count, format="csc")
            groups = batches(count, 1, COLUMNS_AT_ONCE)
            found = [offline.detected(each[:, group], own) for group in groups]
            seen = cell_map.mean(np.hstack(found), cells)
        if self.lean and self.exterior:
            self.exterior.system.release()
        return Fluences(np.array([self.laplace]), lit.T[None], seen.T[None], readings[..., None])

    def factorize(
        self, optics: Optics, saved: Saved = None, earlier: System | None = None
    ) -> MeshFactored:
        """The system of an `earlier` medium may lend its factors."""
        layout = self.choice(optics).layout
        tabulate = self._tabulated_inflows(layout) > 0
        offline = self.offline(optics, saved, None if self.exterior or tabulate else earlier)
        if tabulate:
            offline.inner.tabulate()
        return MeshFactored(self, layout, offline, self._review(optics))

    def offline(
        self,
        optics: Optics,
        saved: Saved = None,
        earlier: System | None = None,
        derivatives: bool = False,
    ) -> OfflineStage:
        """Factorise the body, or a restricted solver's region."""
        choice = self.choice(optics)
        discretisation = self._discretisation(choice.layout, optics.n)
        subdomain = self.parts[0] if self.parts else choice.whole
        coefficients = choice.layout.coefficients(optics)
        inner = System(discretisation.rule, subdomain, coefficients, saved, earlier, derivatives)
        return OfflineStage(discretisation, inner, self.exterior)

    def at(self, laplace: complex) -> MeshSolver:
        return replace(self, laplace=laplace, lean=True)._with_exterior(None)

    def adapted(self, optics: Optics) -> MeshSolver:
        choice = self.choice(optics)
        return self if choice is self.chosen else replace(self, chosen=choice)

    def refined(self, optics: Optics) -> MeshSolver:
        return MeshSolver(refined(self.choice(optics), optics), self.laplace, self.lean)

    def restrict(self, region: Region, saved: Saved = None) -> MeshSolver:
        """Case II, offline."""

        @cache
        def divided(choice: Choice) -> tuple[Subdomain, ...]:
            return choice.divide(choice.layout.cell_map.spread(region.roi))

        fits = partial(self._fits, divided=divided)
        choice = self.chosen
        if isinstance(choice, Choice) and splits(self.settings) and not fits(choice):
            choice = Chooser(Layout.of(self.settings))  # it was adapted with no region in mind
        if isinstance(choice, Chooser):
            choice = choice.choose(region.optics, fits)
        planned = replace(self, chosen=choice, region=region, parts=divided(choice), exterior=None)
        require_room(self.settings, planned.memory(region.optics).peak)
        return planned._with_exterior(saved)

    def restriction_pays(self, region: Region) -> bool:
        """Whether the dense solve on the border, m³/3, costs less than factorising the body."""
        choice = self.choice(region.optics)
        roi = choice.layout.cell_map.spread(region.roi)
        ports = float(choice.sizes.flat[border(choice.layout.mesh, roi)[:, 0]].sum())
        plan = choice.whole.plan
        return not isinstance(plan, NestedPlan) or ports**3 / 3 < plan.operations()

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"sizes": None}
        if isinstance(self.chosen, Choice) and splits(self.settings):
            state["choice"] = self.chosen.record()
        elif isinstance(self.chosen, Choice):
            state["sizes"] = self.chosen.sizes
        if self.region is not None:
            exterior = None if self.lean else self.exterior
            state["exterior"] = exterior.system.export() if exterior else None
        return state

    def restored(self, state: Mapping[str, Any], region: Region | None) -> MeshSolver:
        solver = self
        layout = self.chosen.layout
        if "choice" in state:
            solver = replace(self, chosen=Choice.from_record(layout, state["choice"]))
        elif state["sizes"] is not None:
            solver = replace(self, chosen=Choice.plain(layout, state["sizes"]))
        elif state.get("factored") and isinstance(self.chosen, Chooser):
            optics = Optics.of(self.settings.mesh, state["medium"])
            self.chosen.remember(optics, Choice.from_record(layout, state["factored"]))
        return solver if region is None else solver.restrict(region, state["exterior"])

    def _review(self, optics: Optics) -> Review:
        """A region's medium changes too often for that, and a node of many is no reading."""
        if self.lean or len(self.parts) > 1:
            return lambda *_: iter(())
        return partial(faded_doubts, self.choice(optics).layout, optics)

    def _with_exterior(self, saved: Saved) -> MeshSolver:
        """Solve all that lies outside the region, if anything does."""
        if self.region is None or len(self.parts) < 2:
            return self
        layout = self.chosen.layout
        background = self.region.optics
        discretisation = self._discretisation(layout, background.n)
        system = System(discretisation.rule, self.parts[1], layout.coefficients(background), saved)
        exterior = Exterior(discretisation, system)
        if self.lean:
            system.release()
        return replace(self, exterior=exterior)

    def _discretisation(self, layout: Layout, n: float) -> Discretisation:
        return layout.discretisation(n).at(self.laplace)

    def _foregone(self) -> Choice | None:
        """The choice, if no medium has a say in it; or one that needs no more memory."""
        return self.chosen if isinstance(self.chosen, Choice) else self.chosen.unsplit

    @property
    def _fixed(self) -> bool:
        return isinstance(self.chosen, Choice)

    def _columns(self) -> int:
        """How many fields are solved for at once, on the way to a gradient."""
        if self.settings.probe is None:
            return 0
        sources, detectors = self.settings.reading_shape[:2]
        return max(sources, detectors) if adjoints_ahead(sources, detectors) else sources

    def _tabulated_inflows(self, layout: Layout) -> int:
        """How many inflows `factorize` solves for in advance: all, or none."""
        count = len(layout.mesh.faces.boundary) * len(layout.harmonics)
        worthwhile = self.settings.engine != "nested" or count <= _FEW_INFLOWS
        return count if worthwhile and len(self.parts) < 2 else 0


@dataclass(frozen=True, eq=False)
class MeshFactored:
    """A `Factored`: the `offline` stage of a `solver`, on the cells of a `layout`."""

    solver: MeshSolver
    layout: Layout
    offline: OfflineStage
    review: Review

    @property
    def boundary(self) -> Boundary:
        return self.offline.discretisation.boundary(self.layout.settings.mesh)

    def solve(self, light: Light, report: Report) -> MeshSolution:
        return MeshSolution(self.offline, self.layout, light, report, self.review)

    def update(self, optics: Optics) -> MeshFactored:
        return self.solver.factorize(optics, earlier=self.offline.inner)

    def export(self) -> Saved:
        return self.offline.inner.export()
