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
from math import prod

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
from forward.stages.refinement import AT_ONCE
from forward.support.arrays import batches, dense, members, sum_by
from forward.support.doubts import Doubt, Review
from forward.support.memory import fits_in_memory, require_memory, total_memory

# A factorisation costs about as much as solving for so many columns.
_FACTORISATION = 64

# Tangents and adjoints are kept for the next product while they take at most this share of memory.
_KEPT = 0.05

# Is given some cells of one group, their rows `(C, width)` in a vector, and by coefficient their
# tangents −dK x `(C, width, sources)`.
_TangentTask = Callable[[np.ndarray, np.ndarray, Sequence[np.ndarray]], None]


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
        lock = threading.Lock()

        def add(cells: np.ndarray, rows: np.ndarray, tangents: Sequence[np.ndarray]) -> None:
            pairs = zip(changes.values(), tangents, strict=True)
            loads = sum(change[cells, None, None] * tangent for change, tangent in pairs)
            part = np.tensordot(loads, adjoint.vector[rows], ([0, 1], [0, 1]))
            with lock:
                total[...] += part

        self._each_tangent(list(changes), add)
        for name, change in changes.items():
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
        gradients = np.zeros(
            (len(names), len(self._cell_map.parents)), np.result_type(weights, self.readings)
        )

        def add(cells: np.ndarray, rows: np.ndarray, tangents: Sequence[np.ndarray]) -> None:
            own = weights.take(rows, axis=0)
            gradients[:, cells] = [np.einsum("cks,cks->c", own, tangent) for tangent in tangents]

        self._each_tangent(names, add)
        for name, gradient in zip(names, gradients, strict=True):
            rays = (by_column[self._ray_source] * adjoint.rays[name]).sum(axis=1)
            gradient += sum_by(self._ray_cell, rays, len(gradient))
        return [self._cell_map.total(gradient) for gradient in gradients]

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        own = self._cell_map.spread(cells)
        place = self._cell_map.spread(np.cumsum(cells) - 1)
        require_rows(int(pairs.sum()), int(cells.sum()), self.readings.itemsize)
        vector, row_of, rays = self._each_detector_in(own, name)
        matrix = np.zeros((cells.sum(), pairs.sum()), self.readings.dtype)
        chosen = slice(None) if pairs.all() else np.flatnonzero(pairs)
        lock = threading.Lock()  # parts of one of the user's cells may be in several batches

        def add(some: np.ndarray, rows: np.ndarray, tangents: Sequence[np.ndarray]) -> None:
            for part in batches(len(some), pairs.size):
                weights = vector.take(row_of[rows[part]], axis=0)
                products = (tangents[0][part].mT @ weights).reshape(len(weights), -1)
                with lock:
                    self._cell_map.add(matrix, place[some[part]], products[:, chosen])

        self._each_tangent([name], add, own)
        segment, detector = np.nonzero(pairs[self._ray_source] & own[self._ray_cell, None])
        pair = (np.cumsum(pairs) - 1).reshape(pairs.shape)[self._ray_source[segment], detector]
        at = place[self._ray_cell[segment]], pair
        np.add.at(matrix, at, rays[segment, detector])
        return matrix.T

    def prepare_rows(self, names: Sequence[str]) -> None:
        """Do at once what the `rows` by these coefficients share."""
        self._prepare(names, self._each_detector())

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

    def _each_detector_in(self, cells: np.ndarray, name: str) -> tuple[np.ndarray, ...]:
        """Each detector's λ on at least the rows of a mask of the solver's `cells`; where each row
        of a vector is among those; and the rays by one coefficient.

        Where the whole of λ is large and most of it is not asked for, none of it is kept.
        """
        numbering = self._numbering
        detectors = self.readings.shape[1]
        needed = np.zeros(numbering.size, bool)
        for group, rows in zip(numbering.groups, numbering.rows, strict=True):
            needed[rows[cells[group.cells]]] = True
        large = needed.size * detectors * self.readings.itemsize > _KEPT * total_memory()
        if self._by_detector or self._lean or not large or needed.mean() > 0.5:
            adjoint = self._each_detector()
            self._prepare_rays([name], adjoint)
            return adjoint.vector, np.arange(numbering.size), adjoint.rays[name]

        each = sparse.eye_array(detectors, format="csc")
        vector = np.empty((needed.sum(), detectors), self.readings.dtype)
        rays = np.empty((len(self._ray_cell), detectors), self.readings.dtype)
        for some in batches(detectors, 1, AT_ONCE):
            adjoint = self._solve(each[:, some])
            vector[:, some] = adjoint.vector[needed]
            rays[:, some] = self._along_rays([name], adjoint)[0]
            del adjoint
        return vector, np.cumsum(needed) - 1, rays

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
        """Work out and keep what is missing of the adjoint's rays, and of the tangents if there is
        room. Several coefficients share most of that work."""
        self._prepare_rays(names, adjoint)
        numbering = self._numbering
        missing = [name for name in names if name not in self._tangents]
        shapes = [(*rows.shape, len(self.readings)) for rows in numbering.rows]
        size = self._terms * len(missing) * sum(map(prod, shapes)) * self.readings.itemsize
        if not 0 < size < _KEPT * total_memory():
            return
        found = [[np.empty(shape, self.readings.dtype) for shape in shapes] for _ in missing]

        def keep(cells: np.ndarray, _: np.ndarray, tangents: Sequence[np.ndarray]) -> None:
            own = np.searchsorted(numbering.cells, cells)
            for groups, tangent in zip(found, tangents, strict=True):
                groups[numbering.group[own[0]]][numbering.place[own]] = tangent

        self._each_tangent(missing, keep)
        self._tangents.update(zip(missing, found, strict=True))

    def _prepare_rays(self, names: Sequence[str], adjoint: _Adjoint) -> None:
        if missing := [name for name in names if name not in adjoint.rays]:
            adjoint.rays.update(zip(missing, self._along_rays(missing, adjoint), strict=True))

    def _each_tangent(
        self, names: Sequence[str], task: _TangentTask, wanted: np.ndarray | None = None
    ) -> None:
        """Give `task` all cells in batches, or those of the solver's that are `wanted`."""
        numbering = self._numbering
        sources = len(self.readings)
        own = np.arange(len(numbering.cells))
        own = own if wanted is None else own[wanted[numbering.cells]]
        kept = all(name in self._tangents for name in names)
        vector = np.zeros(0) if kept else self._online.inner.vector()

        def give(some: np.ndarray, slopes: Sequence[np.ndarray] = ()) -> None:
            group = numbering.group[some[0]]
            for part in batches(len(some), numbering.groups[group].width * sources):
                places = numbering.place[some[part]]
                rows = numbering.rows[group][places]
                if kept:
                    tangents = [self._tangents[name][group][places] for name in names]
                else:
                    values = -vector.take(rows, axis=0)
                    tangents = [slope[part] @ values for slope in slopes]
                task(numbering.cells[some[part]], rows, tangents)

        if not kept:
            self._stiffness.each_slope(own, give, names)
        elif names:
            for items in members(numbering.group[own]):
                give(own[items])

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
