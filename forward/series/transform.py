"""A pulse's readings as a series, and their derivatives.

At each w a reading changes by −λᵀ dK x, as for steady light. So the series of a derivative is the
product of two: that of the sources' field x, and that of the detectors' field λ.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from forward.interface.linearization import require_rows, shaped
from forward.interface.readings import reading_doubts
from forward.light.optodes import Mix
from forward.mesh.cell_map import CellMap
from forward.series.inertia import Slopes
from forward.series.recursion import Recursion
from forward.support.arrays import batches, dense, sum_by
from forward.support.doubts import Doubt
from forward.support.memory import require_memory
from forward.support.threads import run_all

# Numbers in one batch of cells.
_BATCH = 1 << 19

# Is given some cells, and the series of −dK x and of λ in them, each `(C, terms, width, columns)`.
_CellTask = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


@dataclass(frozen=True, eq=False)
class _Adjoint:
    """The field of the detectors, whose first terms have those `mixes`.

    Attributes:
        vectors: its terms in the body, or in a region.
        worth: for each term, what `PulsedBeams.read` gave.
        rays: by coefficient, what `PulsedBeams.slopes` gave.
    """

    mixes: Sequence[Mix]
    vectors: list[np.ndarray]
    worth: list[np.ndarray]
    rays: dict[str, np.ndarray] = field(default_factory=dict)


class SeriesTransform:
    """A `Transform` of terms. `foresee` gives the medium's doubts for a mask of pairs.

    Without `derivatives` it keeps no field, and not the factors either.
    """

    def __init__(
        self,
        recursion: Recursion,
        cell_map: CellMap,
        foresee: Callable[[np.ndarray], Iterator[Doubt]],
        derivatives: bool,
    ) -> None:
        readings = []
        self._field = []
        for term in recursion.terms():
            readings.append(term.readings)
            self._field += term.vectors[:derivatives]
        self._first = readings[0]
        self.values = np.stack(readings, axis=-1)
        self._foresee = foresee
        if derivatives:
            self._recursion = recursion
            self._cell_map = cell_map
            self._slopes: dict[str, Slopes] = {}
            self._by_detector: _Adjoint | None = None
            self._by_source: _Adjoint | None = None

    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        return self._foresee(pairs)

    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        """The first term is the steady reading of a darker medium."""
        return reading_doubts(self._first[pairs])

    def jvp(self, mua: ArrayLike | None, mus: ArrayLike | None) -> np.ndarray:
        adjoint = self._each_detector()
        total = np.zeros((len(self._field), *self._first.shape))
        lock = threading.Lock()

        def add(change: np.ndarray, cells: np.ndarray, *series: np.ndarray) -> None:
            part = np.tensordot(change[cells], _products(*series), 1)
            with lock:
                total[...] += part

        for name, value in (("mua", mua), ("mus", mus)):
            if value is None:
                continue
            change = self._cell_map.spread(shaped(value, (self._cell_map.count,), name, float))
            self._in_cells(name, adjoint, change != 0, partial(add, change))
            cells, sources, rays = self._along_rays(name, adjoint)
            by_source = sum_by(sources, change[cells, None, None] * rays, total.shape[1])
            total += by_source.swapaxes(0, 1)
        return np.moveaxis(total, 0, -1)

    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        """Each source's detectors shine together, with their weights in reverse order. The last
        term of the product is then the sum that is wanted."""
        mixes = cotangent.real.T[::-1]
        if self._by_source is None or not np.array_equal(self._by_source.mixes, mixes):
            self._by_source = None
            self._by_source = self._solve(list(mixes))
        everywhere = np.ones(len(self._cell_map.parents), bool)

        def add(gradient: np.ndarray, cells: np.ndarray, *series: np.ndarray) -> None:
            loads, weights = series
            gradient[cells] += np.einsum("ckws,ckws->c", loads[:, ::-1], weights)

        pulled = []
        for name in names:
            cells, sources, rays = self._along_rays(name, self._by_source)
            gradient = sum_by(cells, rays[np.arange(len(cells)), -1, sources], len(everywhere))
            self._in_cells(name, self._by_source, everywhere, partial(add, gradient))
            pulled.append(self._cell_map.total(gradient))
        return pulled

    def rows(
        self, name: str, slopes: np.ndarray, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        require_rows(int(readings.sum()), int(cells.sum()), 8)
        adjoint = self._each_detector()
        own = self._cell_map.spread(cells)
        place = self._cell_map.spread(np.cumsum(cells) - 1)
        used = readings.any(axis=2)
        wanted = readings[used]
        by_term = slopes[used].real.copy()
        matrix = np.zeros((cells.sum(), wanted.sum()))
        lock = threading.Lock()  # parts of one of the user's cells may be in several batches

        def add(members: np.ndarray, loads: np.ndarray, weights: np.ndarray) -> None:
            by_pair = _products(loads, weights).transpose(2, 3, 0, 1)[used]
            outputs = (by_pair @ by_term).swapaxes(0, 1)[:, wanted]
            with lock:
                self._cell_map.add(matrix, place[members], outputs)

        self._in_cells(name, adjoint, own, add)
        members, sources, rays = self._along_rays(name, adjoint)
        firsts = np.r_[0, np.cumsum(wanted.sum(axis=1))]
        for pair, (source, detector) in enumerate(np.argwhere(used) if len(members) else ()):
            some = (sources == source) & own[members]
            outputs = rays[some, :, detector] @ by_term[pair][:, wanted[pair]]
            np.add.at(matrix[:, firsts[pair] : firsts[pair + 1]], place[members[some]], outputs)
        return matrix.T

    def _each_detector(self) -> _Adjoint:
        if self._by_detector is None:
            sources, detectors = self._first.shape
            require_memory(
                8 * len(self._field) * len(self._field[0]) * (sources + detectors),
                f"A pulse from each of {detectors:,} detectors",
                "Use jax.grad or the vjp of model.linearize, which need none; or fewer detectors.",
            )
            self._by_source = None
            self._by_detector = self._solve([sparse.eye_array(detectors, format="csc")])
        return self._by_detector

    def _solve(self, mixes: Sequence[Mix]) -> _Adjoint:
        recursion = self._recursion
        adjoint = _Adjoint(mixes, [], [])
        for term in recursion.terms(recursion.detectors(mixes)):
            adjoint.vectors.append(term.vectors[0])
            if recursion.beams:
                adjoint.worth.append(recursion.beams.read(term.vectors))
        return adjoint

    def _in_cells(self, name: str, adjoint: _Adjoint, wanted: np.ndarray, task: _CellTask) -> None:
        """Give `task` the `wanted` of the solver's cells, in batches."""
        inertia = self._recursion.inertias[0]
        if name not in self._slopes:
            self._slopes[name] = inertia.slopes(name)
        count = len(self._field)
        expansion = self._recursion.per_mm.first(count)
        sources = self._first.shape[0]
        columns = adjoint.vectors[0].shape[1]
        groups = inertia.stiffness.numbering.groups
        work = []
        for index, group in enumerate(groups):
            chosen = np.flatnonzero(wanted[group.cells])
            width = inertia.rows[index].shape[1]
            size = count * (count + max(width, sources) * max(sources, columns)) + 4 * width**2
            work += [(index, chosen[part]) for part in batches(len(chosen), size, _BATCH)]

        def give(job: tuple[int, np.ndarray]) -> None:
            index, places = job
            rows = inertia.rows[index][places]
            field = np.stack([vector.take(rows, axis=0) for vector in self._field], axis=2)
            weights = np.stack([vector.take(rows, axis=0) for vector in adjoint.vectors], axis=1)
            loads = self._slopes[name].loads(expansion, index, places, field)
            task(groups[index].cells[places], loads.swapaxes(1, 2), weights)

        run_all(give, work)

    def _along_rays(
        self, name: str, adjoint: _Adjoint
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the beams' segments: their cells, their sources, and what they add to a derivative,
        `(segments, terms, columns)`."""
        beams = self._recursion.beams
        shape = len(self._field), adjoint.vectors[0].shape[1]
        if beams is None:
            return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros((0, *shape))
        if name not in adjoint.rays:
            detected = np.zeros((shape[0], len(beams.segments.cell), shape[1]))
            for k, mix in enumerate(adjoint.mixes):
                detected[k] = dense(beams.segments.detected @ mix)
            found = beams.slopes(name, adjoint.vectors, np.array(adjoint.worth), detected)
            adjoint.rays[name] = found.swapaxes(0, 1)
        own = beams.places[0]
        return beams.segments.cell[own], beams.segments.source[own], adjoint.rays[name]


def _products(loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product `(C, terms, sources, detectors)` of two series `(C, terms, width, columns)`."""
    cells, count, width, sources = loads.shape
    backwards = loads[:, ::-1].reshape(cells, -1, sources)
    forwards = weights.reshape(cells, count * width, -1)
    products = np.empty((cells, count, sources, forwards.shape[2]))
    for k in range(count):
        rows = (k + 1) * width
        np.matmul(backwards[:, -rows:].mT, forwards[:, :rows], out=products[:, k])
    return products
