"""Derivatives of the readings, by the discrete adjoint on the forward factorisation.

One solve per source gives the face values x. One per detector gives the weights λ of a load in its
reading. With K a cell's matrix and b a beam's load, a reading changes by λᵀ (db − dK x).

A gradient weighs each source's readings by a cotangent. As λ is linear in the detectors, that takes
one solve for each source, with all detectors mixed into one.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from forward.interface.linearization import Linearization, require_rows, shaped
from forward.interface.readings import reading_doubts
from forward.interface.settings import Settings
from forward.interface.solver import Memory
from forward.light.beam import optical_depths
from forward.light.optodes import Mix
from forward.light.rays import upstream
from forward.mesh.cell_map import CellMap
from forward.stages.online import OnlineStage
from forward.stages.resolution import Review
from forward.support.arrays import batches, dense, members, sum_by
from forward.support.doubts import Doubt
from forward.support.memory import fits_in_memory, require_memory

# A factorisation costs about as much as solving for so many columns.
_FACTORISATION = 64

# Is given a group's number, places in it, and by coefficient their −dK x `(C, width, sources)`.
_TangentTask = Callable[[int, np.ndarray, Sequence[np.ndarray]], None]


def adjoints_ahead(sources: int, detectors: int) -> bool:
    """Whether to solve for every detector before factors are freed. If there are many, a gradient
    is cheaper from new factors."""
    return detectors <= sources + _FACTORISATION


@dataclass(frozen=True, eq=False)
class _Adjoint:
    """The solution for each column of a `mix` `(detectors, columns)`.

    Attributes:
        vector: `(rows, columns)`, λ on faces and terminals.
        ports: `(ports, columns)`, λ on a region's border.
        rays: by coefficient, what each segment of a ray adds: `(segments, columns)`.
    """

    mix: Mix
    vector: np.ndarray
    ports: np.ndarray
    rays: dict[str, np.ndarray] = field(default_factory=dict)


class NodeLinearization(Linearization):
    """Of one solve: steady or modulated light, or a node of a pulse's transform.

    `foresee` gives the medium's doubts for a mask of pairs, and `review` those that need its
    readings too. `memory` is what the solve needs on the way to a gradient.
    """

    def __init__(
        self,
        online: OnlineStage,
        settings: Settings,
        cell_map: CellMap,
        foresee: Callable[[np.ndarray], Iterator[Doubt]],
        review: Review,
        memory: Memory,
    ) -> None:
        self.readings = online.readings
        self.mesh = settings.mesh
        self.probe = settings.require_probe()
        self._online = online
        self._cell_map = cell_map
        self._foresee = foresee
        self._review = review
        self._memory = memory
        self._terms = settings.solves
        self._element_doubts = online.offline.doubts
        self._stiffness = online.offline.inner.stiffness
        self._numbering = self._stiffness.numbering
        self._beam = online.inner.load.beam
        self._ray_cell = self._beam.segments.cell if self._beam else np.zeros(0, np.intp)
        self._ray_source = self._beam.column if self._beam else self._ray_cell
        # By coefficient, −dK x for each group of cells: `(C, width, sources)`.
        self._tangents: dict[str, list[np.ndarray]] = {}
        self._by_detector: _Adjoint | None = None
        self._by_source: _Adjoint | None = None
        self._columns_mixed = 0
        self._lean = False

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        return self._foresee(pairs)

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        yield from self._element_doubts
        yield from reading_doubts(self.readings[pairs])
        yield from self._review(self.readings, pairs)

    def lean(self, derivatives: bool, ahead: bool = True) -> None:
        """Let the factors go, and all else but the readings unless `derivatives` are to come.

        Those need new factors, unless each detector is solved for `ahead`.
        """
        if derivatives:
            self._online.inner.values()
            if ahead:
                self._each_detector()
        self._lean = True
        self._online.offline.release()
        if not derivatives:
            del self._online, self._stiffness, self._beam

    def jvp(self, mua: ArrayLike | None = None, mus: ArrayLike | None = None) -> np.ndarray:
        changes = {
            name: self._cell_map.spread(shaped(value, self.mesh.volumes.shape, name, float))
            for name, value in (("mua", mua), ("mus", mus))
            if value is not None
        }
        adjoint = self._each_detector()
        self._prepare(list(changes), adjoint)
        total = np.zeros_like(self.readings)
        for name, change in changes.items():
            for cells, tangent, rows in self._by_group(name):
                loads = change[cells, None, None] * tangent
                total += np.tensordot(loads, adjoint.vector[rows], ([0, 1], [0, 1]))
            rays = change[self._ray_cell, None] * adjoint.rays[name]
            total += sum_by(self._ray_source, rays, len(total))
        return total

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        adjoint = self._adjoint_for(cotangent)
        self._prepare(names, adjoint)
        if adjoint is self._by_detector:
            weights = adjoint.vector @ cotangent.T
            by_column = cotangent
        else:
            weights = adjoint.vector
            by_column = np.eye(len(cotangent))
        pulled = []
        for name in names:
            rays = (by_column[self._ray_source] * adjoint.rays[name]).sum(axis=1)
            gradient = sum_by(self._ray_cell, rays, len(self._cell_map.parents))
            gradient = gradient.astype(np.result_type(gradient, weights))
            for cells, tangent, rows in self._by_group(name):
                gradient[cells] += np.einsum("cks,cks->c", weights[rows], tangent)
            pulled.append(self._cell_map.total(gradient))
        return pulled

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        own = self._cell_map.spread(cells)
        place = self._cell_map.spread(np.cumsum(cells) - 1)
        require_rows(int(pairs.sum()), int(cells.sum()), self.readings.itemsize)
        adjoint = self._each_detector()
        self._prepare_rays([name], adjoint)
        matrix = np.zeros((cells.sum(), pairs.sum()), self.readings.dtype)
        numbering = self._numbering
        chosen = slice(None) if pairs.all() else np.flatnonzero(pairs)
        lock = threading.Lock()  # parts of one of the user's cells may be in several batches

        def add(group: int, places: np.ndarray, tangents: Sequence[np.ndarray]) -> None:
            for part in batches(len(places), pairs.size):
                weights = adjoint.vector.take(numbering.rows[group][places[part]], axis=0)
                products = (tangents[0][part].mT @ weights).reshape(len(weights), -1)
                rows = place[numbering.groups[group].cells[places[part]]]
                with lock:
                    self._cell_map.add(matrix, rows, products[:, chosen])

        self._each_tangent([name], np.flatnonzero(own[numbering.cells]), add)
        segment, detector = np.nonzero(pairs[self._ray_source] & own[self._ray_cell, None])
        pair = (np.cumsum(pairs) - 1).reshape(pairs.shape)[self._ray_source[segment], detector]
        at = place[self._ray_cell[segment]], pair
        np.add.at(matrix, at, adjoint.rays[name][segment, detector])
        return matrix.T

    def prepare_rows(self, names: Sequence[str]) -> None:
        """Do at once what the `rows` by these coefficients share."""
        self._prepare(names, self._each_detector())

    def _by_group(self, name: str) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each group's cells, its −dK x, and its rows `(C, width)` in a vector."""
        cells = (group.cells for group in self._numbering.groups)
        return zip(cells, self._tangents[name], self._numbering.rows, strict=True)

    def _each_detector(self) -> _Adjoint:
        if self._by_detector is None:
            detectors = self.readings.shape[1]
            require_memory(
                self._bytes_for_each_detector(),
                f"Solving for each of {detectors:,} detectors",
                "Use jax.grad or the vjp of model.linearize, which do not; or fewer detectors.",
            )
            self._by_detector = self._solve(sparse.eye_array(detectors, format="csc"))
            self._by_source = None
        return self._by_detector

    def _bytes_for_each_detector(self) -> float:
        sources, detectors = self.readings.shape
        kept = self._memory.kept
        if not adjoints_ahead(sources, detectors):  # or else they have been counted
            kept += 4 * self._numbering.size * detectors * self.readings.itemsize
        return self._terms * kept + self._memory.passing

    def _adjoint_for(self, cotangent: np.ndarray) -> _Adjoint:
        """An adjoint for each source, until those of successive cotangents would have cost as much
        as one for each detector, which serves them all."""
        if self._by_source is not None and np.array_equal(self._by_source.mix, cotangent.T):
            return self._by_source
        sources, detectors = self.readings.shape
        self._columns_mixed += sources + _FACTORISATION * self._lean
        pays = self._columns_mixed >= detectors and fits_in_memory(self._bytes_for_each_detector())
        if self._by_detector is not None or pays:
            return self._each_detector()
        self._by_source = self._solve(np.array(cotangent.T, np.result_type(cotangent, float)))
        return self._by_source

    def _solve(self, mix: Mix) -> _Adjoint:
        values = self._online.offline.adjoint(mix)
        adjoint = _Adjoint(mix, values.vector(), values.ports)
        if self._lean:
            self._online.offline.release()
        return adjoint

    def _prepare(self, names: Sequence[str], adjoint: _Adjoint) -> None:
        """Work out and keep what is missing of the tangents and of the adjoint's rays. Several
        coefficients share most of that work."""
        self._prepare_rays(names, adjoint)
        missing = [name for name in names if name not in self._tangents]
        if not missing:
            return
        numbering = self._numbering
        shapes = [(*rows.shape, len(self.readings)) for rows in numbering.rows]
        found = [[np.empty(shape, self.readings.dtype) for shape in shapes] for _ in missing]

        def keep(group: int, places: np.ndarray, tangents: Sequence[np.ndarray]) -> None:
            for groups, tangent in zip(found, tangents, strict=True):
                groups[group][places] = tangent

        self._each_tangent(missing, np.arange(len(numbering.cells)), keep)
        self._tangents.update(zip(missing, found, strict=True))

    def _prepare_rays(self, names: Sequence[str], adjoint: _Adjoint) -> None:
        if missing := [name for name in names if name not in adjoint.rays]:
            adjoint.rays.update(zip(missing, self._along_rays(missing, adjoint), strict=True))

    def _each_tangent(self, names: Sequence[str], cells: np.ndarray, task: _TangentTask) -> None:
        """Give `task` the tangents of `cells`, which are places in the numbering, in batches."""
        numbering = self._numbering
        sources = len(self.readings)
        if all(name in self._tangents for name in names):
            for items in members(numbering.group[cells]):
                group = numbering.group[cells[items[0]]]
                for part in batches(len(items), numbering.groups[group].width * sources):
                    places = numbering.place[cells[items[part]]]
                    task(group, places, [self._tangents[name][group][places] for name in names])
            return
        vector = self._online.inner.vector()

        def apply(some: np.ndarray, slopes: Sequence[np.ndarray]) -> None:
            group = numbering.group[some[0]]
            for part in batches(len(some), numbering.groups[group].width * sources):
                places = numbering.place[some[part]]
                values = -vector.take(numbering.rows[group][places], axis=0)
                task(group, places, [slope[part] @ values for slope in slopes])

        self._stiffness.each_slope(cells, apply, names)

    def _along_rays(self, names: Sequence[str], adjoint: _Adjoint) -> list[np.ndarray]:
        """A cell changes what a ray scatters in it, and shades all that lies behind."""
        online = self._online
        beam = self._beam
        weights = adjoint.vector
        if beam is None:
            return [np.zeros((0, weights.shape[1]), weights.dtype)] * len(names)
        power = beam.power[:, None]
        detected = dense(beam.segments.detected @ adjoint.mix)
        unscattered = power * np.exp(-beam.depth)[:, None] * detected
        links = np.zeros((len(online.inside), weights.shape[1]), weights.dtype)
        links[online.inside] = unscattered + power * (beam.loads.T @ weights)
        exterior = online.offline.exterior
        if exterior and exterior.stretches:
            shadowed = exterior.stretches.shadowed
            sources = exterior.stretches.sources
            read = exterior.arriving[:, sources:].T @ adjoint.ports
            read += exterior.direct[sources:] @ adjoint.mix
            links[shadowed] = online.reaching[shadowed, None] * read
        # What each column owes to the light that passes each segment's end.
        behind = upstream(online.chain.ray[::-1], links[::-1])[::-1][online.inside] + unscattered
        depths = optical_depths(self._stiffness, beam.segments, names).slopes
        pairs = zip(beam.scatter(self._stiffness, names)[1:], depths, strict=True)
        return [power * (loads.T @ weights) - depth[:, None] * behind for loads, depth in pairs]
