"""A multifrontal factorisation along a nested dissection.

Each front joins the matrices of neighbouring patches, and eliminates the faces that they share:
by Cholesky for steady light, and otherwise with pivoting inside the front.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from itertools import compress
from math import prod
from typing import NamedTuple

import numpy as np

from forward.engines.base import Graph, Matrices
from forward.engines.dissection import dissect
from forward.engines.fronts import LargeFronts, Pivots, SmallFronts
from forward.engines.tree import Batch, Dissection
from forward.support.arrays import batches, put_rows, rows_of
from forward.support.progress import progress
from forward.support.threads import run_by_cost, serial_blas

# The multiplications from which threads pay.
_THREADED = 3e8


class _Step(NamedTuple):
    """Of a sweep: a large front, or some of a batch."""

    inner: np.ndarray | slice
    outer: np.ndarray
    pivots: Pivots


class NestedPlan:
    def __init__(self, graph: Graph) -> None:
        self.tree = tree = dissect(graph)
        self.starts = tree.starts
        self.unknowns = tree.unknowns
        small = [batch for level in tree.levels for batch in level.batches]
        large = [front for stage in tree.stages for front in stage]
        # Of the block C in each batch, and then in each large front.
        self.shapes = [(*x.inner.shape, x.outer.shape[1]) for x in small] + [x.shape for x in large]
        self._sizes = np.array([(1, *x)[-3:] for x in self.shapes], float).T
        self.pool = max((batch.end for batch in small), default=0)
        self.spans = np.array([front.span for front in large], np.intp).reshape(-1, 2).T
        self._passing = _most_in_passing(tree, self.pool)

    def kept(self) -> float:
        """How many numbers symmetric factors hold."""
        count, n, m = self._sizes.reshape(3, -1)
        return float(count @ (n * (n + m)))

    def entries(self) -> float:
        return self.kept() + self._passing

    def operations(self) -> float:
        """What Cholesky's factorisation needs in this order."""
        count, n, m = self._sizes.reshape(3, -1)
        return float(count @ (n**3 / 3 + n * n * m + n * m * m))

    def factorize(
        self,
        matrices: Matrices,
        saved: Mapping[str, np.ndarray] | None = None,
        single: bool = False,
    ) -> NestedFactors:
        """In `single` precision, the factors solve only to a few digits."""
        dtype = matrices.pool.dtype
        halved = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        return NestedFactors(self, matrices, saved, halved if single else dtype)


def _most_in_passing(tree: Dissection, pool: int) -> float:
    """The numbers in the matrices of patches, and in the work on them, at their peak."""
    waiting = {x.slot: len(x.at) ** 2 for level in tree.levels for x in level.handed}
    held = sum(waiting.values())
    most = held + pool
    for front in (front for stage in tree.stages for front in stage):
        n, m = front.shape
        waiting[front.slot] = m * m
        most = max(most, held + m * m + 4 * n * (2 * n + m))
        held += m * m - sum(waiting.get(half.slot, 0) for half in front.halves)
    return float(most)


class NestedFactors:
    def __init__(
        self,
        plan: NestedPlan,
        matrices: Matrices,
        saved: Mapping[str, np.ndarray] | None,
        dtype: np.dtype,
    ) -> None:
        self._plan = plan
        self._tree = tree = plan.tree
        self._symmetric = matrices.symmetric
        self._cholesky = matrices.definite
        entries = plan.kept()
        if not matrices.symmetric:
            entries += sum(map(prod, plan.shapes))
        # One allocation gets large pages, and is also what a saved factorisation stores.
        self._storage = saved["storage"] if saved else np.empty(int(entries), dtype)
        pivots = _lay_out(self._storage.reshape(int(entries)), plan.shapes, matrices.symmetric)
        self._small = [[(batch, next(pivots)) for batch in x.batches] for x in tree.levels]
        self._large = [[(front, next(pivots)) for front in stage] for stage in tree.stages]
        self._large_steps = [_Step(x.inner, x.outer, y) for stage in self._large for x, y in stage]
        self._every_step: dict[int, list[_Step]] = {}
        self.schur = saved["root"] if saved else self._merge_all(matrices)

    def export(self) -> dict[str, np.ndarray]:
        return {"storage": self._storage, "root": self.schur}

    def _merge_all(self, matrices: Matrices) -> np.ndarray:
        """Fill in the pivots, and return the matrix on the ports."""
        tree = self._tree
        waiting = {}
        small = SmallFronts(matrices, np.empty(self._plan.pool, self._storage.dtype), tree.unknowns)
        one_thread = serial_blas() if self._plan.operations() < _THREADED else nullcontext()
        with one_thread, progress(len(self._small) + len(self._large), "factorisation") as bar:
            for level, work in zip(tree.levels, self._small, strict=True):
                waiting.update({patch.slot: small.hand_over(patch) for patch in level.handed})
                run_by_cost([task for each in work for task in small.tasks(*each)])
                bar.update()
            del small
            large = LargeFronts(matrices, waiting)
            for stage in self._large:
                run_by_cost([large.task(*each) for each in stage])
                bar.update()
        return large.root(tree.root)

    def condense(self, load: np.ndarray, lit: np.ndarray, transpose: bool = False) -> np.ndarray:
        unknowns, columns = load.shape
        # One half for each side of the faces, so that no two fronts add to one row.
        sums = np.zeros((2, unknowns + 1, columns), np.result_type(self._storage, load))
        sums[0, :-1] = load
        own, other = sums
        flat = sums.reshape(-1, columns)

        def up(step: _Step) -> None:
            inner, outer, (inverse, upper, lower) = step
            if transpose and not self._symmetric:
                inverse = inverse.mT
                lower = upper
            given = rows_of(own, inner) + rows_of(other, inner)
            reduced = inverse @ given
            put_rows(own, inner, reduced)
            sent = lower.mT @ (reduced if self._cholesky else given)
            put_rows(flat, outer, np.subtract(flat.take(outer, axis=0), sent, out=sent))

        self._sweep(up, lit, columns, 1)
        return own[:-1]

    def substitute(
        self, work: np.ndarray, ports: np.ndarray, wanted: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        unknowns, columns = work.shape
        values = np.zeros((unknowns + 1, columns), np.result_type(work, ports))
        values[unknowns - len(ports) : -1] = ports

        def down(step: _Step) -> None:
            inner, outer, (inverse, upper, lower) = step
            # Padding reads any row, and is coupled to none.
            passed = (lower if transpose else upper) @ values.take(outer, axis=0, mode="wrap")
            rest = np.subtract(rows_of(work, inner), passed, out=passed)
            put_rows(values, inner, inverse.mT @ rest if self._cholesky else rest)

        self._sweep(down, wanted, columns, -1)
        return values[:-1]

    def _sweep(
        self, task: Callable[[_Step], None], cells: np.ndarray, columns: int, direction: int
    ) -> None:
        """Up the tree or down it, run `task` on the fronts whose patches hold any of `cells`.

        It takes one thread. Most fronts are over too soon to pay for one of ours, and BLAS's gain a
        sixth, but take over ten times as long while another program holds a core.
        """
        with serial_blas():
            for step in self._steps(cells, columns)[::direction]:
                task(step)

    def _steps(self, cells: np.ndarray, columns: int) -> list[_Step]:
        if not len(cells):
            return []
        marked = np.zeros(len(self._tree.order), dtype=bool)
        marked[cells] = True
        everywhere = marked.all()
        if everywhere and columns in self._every_step:
            return self._every_step[columns]
        before = np.r_[0, np.cumsum(marked[self._tree.order])]
        steps = [step for level in self._small for step in _small_steps(level, before, columns)]
        low, high = before[self._plan.spans]
        steps += compress(self._large_steps, (high > low).tolist())
        if everywhere:
            self._every_step[columns] = steps
        return steps


def _lay_out(
    storage: np.ndarray, shapes: list[tuple[int, ...]], symmetric: bool
) -> Iterator[Pivots]:
    """Views of the `storage` for blocks C of those `shapes`."""
    start = 0
    for shape in shapes:
        blocks = []
        for own in ((*shape[:-1], shape[-2]), shape, shape)[: 3 - symmetric]:
            blocks.append(storage[start : start + prod(own)].reshape(own))
            start += prod(own)
        yield Pivots(blocks[0], blocks[1], blocks[-1])


def _small_steps(
    level: list[tuple[Batch, Pivots]], before: np.ndarray, columns: int
) -> Iterator[_Step]:
    """`before` counts the marked cells before each place in the order."""
    for batch, pivots in level:
        low, high = before[batch.span]
        (active,) = (high > low).nonzero()
        for part in batches(len(active), batch.outer.shape[1] * columns):
            some = active[part]
            # A run of fronts is a view; any other choice copies their factors.
            pick = slice(some[0], some[-1] + 1) if some[-1] - some[0] < len(some) else some
            upper = pivots.upper[pick]
            lower = upper if pivots.lower is pivots.upper else pivots.lower[pick]
            own = Pivots(pivots.inverse[pick], upper, lower)
            yield _Step(batch.inner[pick], batch.outer[pick], own)
