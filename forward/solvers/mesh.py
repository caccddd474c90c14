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
from forward.mesh.cell_map import CellMap
from forward.series.scales import series_entries
from forward.stages.choice import Choice, Layout
from forward.stages.chooser import Chooser, refined, splits
from forward.stages.discretisation import Discretisation
from forward.stages.offline import Exterior, OfflineStage
from forward.stages.online import OnlineStage
from forward.stages.refinement import can_be_single, refined_entries, single_pays
from forward.stages.resolution import faded_doubts, medium_doubts
from forward.stages.solution import MeshSolution
from forward.stages.subdomain import Subdomain, border
from forward.stages.system import System, table_batch
from forward.support.arrays import batches
from forward.support.doubts import Doubt, Report, Review, no_review
from forward.support.memory import fits_in_memory

# A slab has so few inflows that tabulating them all is the fastest online stage.
_FEW_INFLOWS = 64
# Cells split only while so many times their memory is there, as a Jacobian or a fit needs more.
_HEADROOM = 1.5
# So many numbers on a region's border are no burden, however small the body.
_SMALL_BORDER = 1 << 25


@dataclass(frozen=True, eq=False)
class MeshSolver:
    """A `NodeSolver`.

    Attributes:
        chosen: its cells, directions and degrees; or while those follow the medium, their chooser.
        laplace: s in 1/ns, for light that varies in time as exp(s t).
        lean: whether it frees its factors after each use, being one node of many.
        region: to which it is restricted.
        parts: if so, the region's subdomain and then the rest; or the whole body as one.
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
        return self._has_headroom(self._memory(choice, parts, inflows))

    def _memory(self, choice: Choice, parts: tuple[Subdomain, ...], inflows: bool) -> Memory:
        return self._in_precision(choice, parts, inflows, self._single(choice, parts, inflows))

    def _in_precision(
        self, choice: Choice, parts: tuple[Subdomain, ...], inflows: bool, single: bool
    ) -> Memory:
        kept = sum(part.entries(self._columns()) for part in parts)
        factors = [part.plan.entries() for part in parts]
        if single:
            factors = [refined_entries(parts[0])]
        passing = sum(factors)
        if self.settings.in_series:
            kept += series_entries(parts, self._columns())
        elif inflows:
            table = self._tabulated_inflows(choice.layout) * parts[0].plan.unknowns
            kept += factors[0] + table
            passing += 4 * table_batch(table) - factors[0]
        return Memory(self.settings.itemsize * kept, self.settings.itemsize * passing)

    def _single(self, choice: Choice, parts: tuple[Subdomain, ...], inflows: bool) -> bool:
        """Whether to factorise in single precision: where that is faster, or memory is short.
        Inflows and series take too many solves for the first."""
        if not can_be_single(parts[0]):
            return False
        few_solves = not (inflows or self.settings.in_series or self.settings.probe is None)
        if few_solves and single_pays(parts[0], sum(self.settings.reading_shape[:2])):
            return True
        return not self._has_headroom(self._in_precision(choice, parts, inflows, single=False))

    def _has_headroom(self, each: Memory) -> bool:
        return fits_in_memory(_HEADROOM * (self.settings.solves * each.kept + each.passing))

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
        free = self.free_cells(choice)
        linear = NodeLinearization(
            online, self.settings, free, foresee, review, self.memory(optics)
        )
        if self.lean:
            linear.lean(derivatives, ahead=adjoints_ahead(*linear.readings.shape))
        return linear

    def free_cells(self, choice: Choice) -> CellMap:
        """The map by which derivatives pass, and are zero outside a region."""
        cell_map = choice.layout.cell_map
        return cell_map if self.region is None else cell_map.within(self.region.roi)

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
        lender = None if self.exterior or tabulate else earlier
        offline = self.offline(optics, saved, lender, inflows=True)
        if tabulate:
            offline.inner.tabulate()
        return MeshFactored(self, layout, offline, self._review(optics))

    def offline(
        self,
        optics: Optics,
        saved: Saved = None,
        earlier: System | None = None,
        derivatives: bool = False,
        inflows: bool = False,
    ) -> OfflineStage:
        """Factorise the body, or a restricted solver's region."""
        choice = self.choice(optics)
        discretisation = self._discretisation(choice.layout, optics.n)
        parts = self.parts or (choice.whole,)
        coefficients = choice.layout.coefficients(optics)
        single = self._single(choice, parts, inflows)
        rule = discretisation.rule
        inner = System(rule, parts[0], coefficients, saved, earlier, derivatives, single)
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
            roi = choice.layout.cell_map.spread(region.roi)
            return (choice.whole,) if _too_wide(choice, roi) else choice.divide(roi)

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
        plan = choice.whole.plan
        if not isinstance(plan, NestedPlan):
            return True
        return _ports(choice, roi) ** 3 / 3 < plan.operations() and not _too_wide(choice, roi)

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
        if self.lean or (self.region and not self.region.roi.all()):
            return no_review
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


def _ports(choice: Choice, roi: np.ndarray) -> float:
    """The unknowns on the border of a mask of the solver's cells."""
    return float(choice.sizes.flat[border(choice.layout.mesh, roi)[:, 0]].sum())


def _too_wide(choice: Choice, roi: np.ndarray) -> bool:
    """Whether the border's three dense matrices would outweigh the whole body's factors, as round a
    cortex. The whole body is then solved for each medium."""
    entries = 3 * _ports(choice, roi) ** 2
    return entries > _SMALL_BORDER and entries > choice.whole.plan.entries()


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
