"""The offline stages.

Case I factorises the whole body. Case II factorises all that lies outside a region once, and then
for each medium the region alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from forward.light.beam import Beam, optical_depths
from forward.light.loads import Load
from forward.light.optodes import COLUMNS_AT_ONCE, Mix
from forward.light.rays import Segments, upstream
from forward.stages.discretisation import Discretisation
from forward.stages.system import FaceValues, System, fluence_in
from forward.support.arrays import batches, sum_by
from forward.support.doubts import Doubt


class Exterior:
    """Seen from the region, the rest of the body is a matrix `schur` on the border, some sources
    and some detectors.

    With m unknowns on the border, `sensors` `(m, detectors)` reads their values. Each column of
    light from outside has its load `arriving` `(m, columns)`, and its `direct` `(columns,
    detectors)` reading. The first columns are the sources. The others are `stretches`, whose
    strength depends on the region.
    """

    def __init__(self, discretisation: Discretisation, system: System) -> None:
        walls = system.numbering.walls
        sources = discretisation.sources.on(walls)
        rays = discretisation.rays
        self.system = system
        self.schur = system.factors.schur
        self.detectors = discretisation.detectors.on(walls)
        self.stretches = Stretches(system, rays, sources.count) if rays else None
        if not sources.count:
            return
        each = sparse.eye_array(self.detectors.count, format="csc")
        groups = batches(self.detectors.count, 1, COLUMNS_AT_ONCE)
        self.sensors = np.hstack([self.adjoint(each[:, some]).on_ports.copy() for some in groups])
        loads = [Load(sources.load())]
        if self.stretches:
            groups = batches(self.stretches.columns, 1, COLUMNS_AT_ONCE)
            beams = map(self.stretches.by_column, groups)
            loads = [Load(np.zeros((len(walls), beam.columns)), beam=beam) for beam in beams]
        arriving, direct = zip(*map(self.condense, loads), strict=True)
        self.arriving = np.hstack(arriving)
        self.direct = np.vstack(direct)

    def adjoint(self, mix: Mix) -> FaceValues:
        """The solution for a `mix` of the detectors, until it is closed on the border."""
        return FaceValues(self.system, Load(self.detectors.load(mix)), transpose=True)

    def condense(self, load: Load) -> tuple[np.ndarray, np.ndarray]:
        """What a load leaves on the border, and what is read while the values there are zero."""
        values = FaceValues(self.system, load)
        return values.on_ports.copy(), values.readings(self.detectors)


class Stretches:
    """Runs of a ray outside the region. Changes inside only scale the light of each.

    `chain` holds the segments `inside` the region, and between them the first segment of each
    stretch; `depth` is the optical depth of those stretches. The `shadowed` places in the chain
    are stretches behind the region, which have one column each after the sources'.
    """

    def __init__(self, system: System, rays: Segments, sources: int) -> None:
        outside = np.isin(rays.cell, system.numbering.cells)
        new_ray = np.r_[True, np.diff(rays.ray) > 0]
        begins = outside & (new_ray | np.r_[True, ~outside[:-1]])
        self._stretch = np.cumsum(begins)[outside] - 1
        depth = optical_depths(system.stiffness, rays[outside]).value
        power = np.exp(-upstream(self._stretch, depth))
        self._beam = Beam.through(system.stiffness, rays[outside], power, sources)
        self.depth = sum_by(self._stretch, depth, begins.sum())
        linked = begins | ~outside
        self.chain = rays[linked]
        self.inside = ~outside[linked]
        self.shadowed = np.flatnonzero((begins & ~new_ray)[linked])
        self.sources = sources
        self.columns = sources + len(self.shadowed)
        column = self.chain.source.copy()
        column[self.shadowed] = np.arange(sources, self.columns)
        self._column = column[~self.inside][self._stretch]

    def by_column(self, columns: slice) -> Beam:
        """Some of the columns, each at the strength that it would have behind a void."""
        chosen = (self._column >= columns.start) & (self._column < columns.stop)
        column = (self._column - columns.start) * chosen
        count = columns.stop - columns.start
        return replace(self._beam, power=self._beam.power * chosen, column=column, columns=count)

    def by_source(self, reaching: np.ndarray) -> Beam:
        """The true light, given the transmission up to each link of the chain."""
        return replace(self._beam, power=self._beam.power * reaching[~self.inside][self._stretch])


class OfflineStage:
    """One medium, factorised. Case I has no `exterior`. In Case II, `inner` is the region alone."""

    def __init__(
        self, discretisation: Discretisation, inner: System, exterior: Exterior | None
    ) -> None:
        self.discretisation = discretisation
        self.inner = inner
        self.exterior = exterior
        self.coefficients = inner.stiffness.coefficients
        self.detectors = discretisation.detectors.on(inner.numbering.walls)
        self._definite = discretisation.rule.symmetric and np.isrealobj(inner.stiffness.pool)
        self._border = self._factorize_border() if exterior else None

    @property
    def doubts(self) -> list[Doubt]:
        """Those that the cells' matrices raised."""
        outer = self.exterior.system.stiffness.doubts if self.exterior else ()
        return [*self.inner.stiffness.doubts, *outer]

    def _factorize_border(self) -> tuple[np.ndarray, np.ndarray | bool]:
        assert self.exterior is not None
        border = self.inner.factors.schur + self.exterior.schur
        factorize = linalg.cho_factor if self._definite else linalg.lu_factor
        # LAPACK sees the transpose, which needs no copy.
        return factorize(border.T, overwrite_a=True, check_finite=False)

    def release(self) -> None:
        """Free the factors. They are computed again if they are needed."""
        self.inner.release()
        self._border = None

    def close(self, values: FaceValues, arriving: np.ndarray) -> None:
        """Solve on the border, for the region's own load and the load `arriving` from outside."""
        if self._border is None:
            self._border = self._factorize_border()
        load = values.on_ports + arriving
        if self._definite:
            values.close(linalg.cho_solve(self._border, load, check_finite=False))
        else:
            transposed = int(not values.transpose)
            values.close(linalg.lu_solve(self._border, load, transposed, check_finite=False))

    def adjoint(self, mix: Mix) -> FaceValues:
        """The solution in the region for a `mix` of the detectors: the weight of a load there in
        that mix of the readings."""
        values = FaceValues(self.inner, Load(self.detectors.load(mix)), transpose=True)
        if self.exterior:
            self.close(values, self.exterior.sensors @ mix)
        return values

    def detected(self, mix: Mix, cells: np.ndarray) -> np.ndarray:
        """The fluence `(cells, columns)` of that solution, in any sorted cells of the mesh."""
        inner = self.adjoint(mix)

        def outer() -> FaceValues:
            assert self.exterior is not None
            values = self.exterior.adjoint(mix)
            values.close(inner.ports)
            return values

        return fluence_in(cells, inner, outer)
