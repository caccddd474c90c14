"""A multifrontal factorisation along a nested dissection.

Each front joins the matrices of two neighbouring patches, and eliminates the faces that they share:
by Cholesky for steady light, and otherwise with pivoting inside the front.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from forward.engines.base import Graph, Matrices
from forward.engines.dissection import Child, Fronts, dissect
from forward.support.arrays import batches
from forward.support.progress import progress
from forward.support.threads import run_all, serial_blas, share

# Numbers per task: enough that threads seldom wait for the interpreter's lock.
_BATCH = 1 << 19
# The multiplications from which threads pay in a sweep.
_THREADED = 3e8
# Rows from which a matrix is gathered row by row, and up to which LAPACK beats products.
_WIDE, _SMALL = 96, 24


class Pivots(NamedTuple):
    """The factors of a batch of fronts [[S, C], [D, ·]], each `(fronts, inner, any)`.

    With S = L Lᵀ they are L⁻¹, and L⁻¹ C twice. With pivoting they are S⁻¹, S⁻¹ C and (D S⁻¹)ᵀ; the
    last two are one array if the matrix is symmetric.
    """

    inverse: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


# A batch, its factors, and which of its fronts take part in a sweep.
Step = tuple[Fronts, Pivots, np.ndarray | slice]


class NestedPlan:
    def __init__(self, graph: Graph) -> None:
        self.tree = dissect(graph)
        self.starts, self.unknowns = self.tree.starts, self.tree.unknowns

    def entries(self) -> float:
        levels = self.tree.levels
        kept = sum(f.inner * (f.outer.size + f.inner * len(f.outer)) for x in levels for f in x)
        pools = [level[-1].end for level in levels]
        fronts = [f.inner * (2 * f.inner + f.outer.shape[1]) for x in levels for f in x]
        return float(kept + 2 * max(pools, default=0) + 4 * max(fronts, default=0))

    def operations(self) -> float:
        """What Cholesky's factorisation needs in this order."""
        sizes = [(f.inner, *f.outer.shape) for level in self.tree.levels for f in level]
        return sum(count * (n**3 / 3 + n * n * m + n * m * m) for n, count, m in sizes)

    def factorize(
        self, matrices: Matrices, saved: Mapping[str, np.ndarray] | None = None
    ) -> NestedFactors:
        return NestedFactors(self, matrices, saved)


class NestedFactors:
    def __init__(
        self, plan: NestedPlan, matrices: Matrices, saved: Mapping[str, np.ndarray] | None
    ) -> None:
        self._tree, self._symmetric = plan.tree, matrices.symmetric
        self._cholesky = matrices.symmetric and not np.iscomplexobj(matrices.pool)
        shapes = [
            (len(fronts.outer), fronts.inner, columns)
            for level in plan.tree.levels
            for fronts in level
            for columns in (fronts.inner, *fronts.outer.shape[1:] * (2 - matrices.symmetric))
        ]
        ends = np.cumsum([0, *(count * rows * columns for count, rows, columns in shapes)])
        # One allocation gets large pages, and is also what a saved factorisation stores.
        self._storage = saved["storage"] if saved else np.empty(ends[-1], matrices.pool.dtype)
        blocks = (self._storage[ends[i] : ends[i + 1]].reshape(x) for i, x in enumerate(shapes))

        def take() -> Pivots:
            inverse, upper = next(blocks), next(blocks)
            return Pivots(inverse, upper, upper if matrices.symmetric else next(blocks))

        self._levels = [[(fronts, take()) for fronts in level] for level in plan.tree.levels]
        self.schur = saved["root"] if saved else self._merge_all(matrices)

    def export(self) -> dict[str, np.ndarray]:
        return {"storage": self._storage, "root": self.schur}

    def _merge_all(self, matrices: Matrices) -> np.ndarray:
        """Fill in the pivots, and return the matrix on the ports."""
        most = max((level[-1].end for level in self._tree.levels), default=0)
        below, above = np.empty((2, most), matrices.pool.dtype)
        with progress(len(self._levels), "factorisation") as bar:
            for level in self._levels:
                tasks = []
                for fronts, pivots in level:
                    work = (fronts.inner + fronts.outer.shape[1]) ** 2
                    merge = partial(self._merge, fronts, pivots, matrices, below, above)
                    parts = batches(len(fronts.outer), work, _BATCH)
                    tasks += [(work * (x.stop - x.start), partial(merge, x)) for x in parts]
                # Largest first, so that the threads finish together.
                run_all(lambda task: task[1](), sorted(tasks, key=lambda task: -task[0]))
                below, above = above, below
                bar.update()
        root = _Patches(self._tree.root, matrices, below, slice(None))
        return root.rows(slice(None), slice(None))[0]

    def _merge(
        self,
        fronts: Fronts,
        pivots: Pivots,
        matrices: Matrices,
        below: np.ndarray,
        above: np.ndarray,
        part: slice,
    ) -> None:
        """Factorise `part` of a batch, and write minus the merged patches' matrices."""
        (count, size), n = fronts.outer.shape, fronts.inner
        merged = above[fronts.offset : fronts.end].reshape(count, size, size)[part]
        inverse, upper, lower = (block[part] for block in pivots)
        patches = [_Patches(child, matrices, below, part) for child in fronts.children]
        a, b = (patch.rows(slice(n), slice(None)) for patch in patches)
        shared = a[:, :, :n] + b[:, :, :n]
        coupling = back = np.concatenate([a[:, :, n:], b[:, :, n:]], axis=2)
        if self._cholesky:
            inverse[...] = _inverse_root(shared)
            back = np.matmul(inverse, coupling, out=upper)
        else:
            one = np.broadcast_to(np.eye(n), shared.shape)
            solved = np.linalg.solve(shared, np.concatenate([one, coupling], axis=2))
            inverse[...], upper[...] = solved[..., :n], solved[..., n:]
        if not self._symmetric:
            back = np.concatenate([x.rows(slice(n, None), slice(n)) for x in patches], axis=1).mT
            lower[...] = inverse.mT @ back
        # With Cholesky both factors are one array, and NumPy then does half the work.
        np.matmul(back.mT, upper, out=merged)
        split = a.shape[2] - n
        patches[0].subtract_from(merged[:, :split, :split], n)
        patches[1].subtract_from(merged[:, split:, split:], n)

    def condense(self, load: np.ndarray, lit: np.ndarray, transpose: bool = False) -> np.ndarray:
        unknowns, columns = load.shape
        # One half for each side of the faces, so that no two fronts add to one row.
        sums = np.zeros((2, unknowns + 1, columns), np.result_type(self._storage, load))
        sums[0, :-1] = load
        flat = sums.reshape(-1, columns)

        def up(step: Step) -> None:
            fronts, (inverse, _, lower), some = step
            own = _inner(sums[0], fronts)
            given = own[some] + _inner(sums[1], fronts)[some]
            own[some] = reduced = inverse[some] @ given
            flat[fronts.outer[some]] -= lower[some].mT @ (reduced if self._cholesky else given)

        self._sweep(up, lit, transpose, columns, 1)
        return sums[0, :-1]

    def substitute(
        self, work: np.ndarray, ports: np.ndarray, wanted: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        unknowns, columns = work.shape
        values = np.zeros((unknowns + 1, columns), np.result_type(work, ports))
        values[unknowns - len(ports) : -1] = ports

        def down(step: Step) -> None:
            fronts, (inverse, upper, _), some = step
            outer = values.take(fronts.outer[some], axis=0, mode="wrap")
            rest = _inner(work, fronts)[some] - upper[some] @ outer
            _inner(values, fronts)[some] = inverse[some].mT @ rest if self._cholesky else rest

        self._sweep(down, wanted, transpose, columns, -1)
        return values[:-1]

    def _sweep(
        self,
        task: Callable[[Step], None],
        cells: np.ndarray,
        transpose: bool,
        columns: int,
        direction: int,
    ) -> None:
        """Level by level, run `task` on the fronts whose patches hold any of `cells`."""
        if not len(cells):
            return
        marked = np.zeros(len(self._tree.order), dtype=bool)
        marked[cells] = True
        before = np.r_[0, np.cumsum(marked[self._tree.order])]
        with serial_blas() as threads:
            threads = threads if self._storage.size * columns > _THREADED else 1
            for level in self._levels[::direction]:
                steps = []
                for fronts, pivots in level:
                    if transpose and not self._symmetric:
                        pivots = Pivots(pivots.inverse.mT, pivots.lower, pivots.upper)
                    low, high = before[fronts.span]
                    (active,) = (high > low).nonzero()
                    for part in batches(len(active), fronts.outer.shape[1] * columns):
                        some = active[part]
                        # A run of fronts is a view; any other choice copies their factors.
                        run = some[-1] - some[0] < len(some)
                        pick = slice(some[0], some[-1] + 1) if run else some
                        steps.append((fronts, pivots, pick))
                share(task, steps, threads)


def _inner(vector: np.ndarray, fronts: Fronts) -> np.ndarray:
    """A view `(fronts, inner, columns)` of the rows that a batch eliminates."""
    shape = len(fronts.outer), fronts.inner, vector.shape[1]
    return vector[fronts.start : fronts.start + shape[0] * shape[1]].reshape(shape)


class _Patches:
    """The matrices of one child of some fronts, with rows and columns in the order of `child.at`.

    The pools of merged patches hold minus their matrices, which saves a pass over each.
    """

    def __init__(self, child: Child, matrices: Matrices, below: np.ndarray, part: slice) -> None:
        source, self._width, self._at = child.source[part], child.width[part], child.at[part]
        self._pool, self._leaf = matrices.pool if child.leaf else below, child.leaf
        self._start = matrices.base[source] if child.leaf else source

    def _blocks(self, rows: slice, columns: slice) -> Iterator[tuple[tuple, np.ndarray]]:
        """What the pool holds there, in blocks that stay in cache, each with its index."""
        down, across = self._at[:, rows], self._at[:, columns]
        if self._at.shape[1] < _WIDE:
            first = self._start[:, None] + down * self._width[:, None]
            yield (), self._pool.take(first[..., None] + across[:, None])
            return
        for k, (start, width) in enumerate(zip(self._start, self._width, strict=True)):
            matrix = self._pool[start : start + width**2].reshape(width, width)
            for some in batches(down.shape[1], width, 1 << 15):
                yield (k, some), matrix.take(down[k, some], axis=0).take(across[k], axis=1)

    def rows(self, rows: slice, columns: slice) -> np.ndarray:
        shape = (*self._at[:, rows].shape, self._at[:, columns].shape[1])
        result = np.empty(shape, self._pool.dtype)
        for index, block in self._blocks(rows, columns):
            np.multiply(block, 1 if self._leaf else -1, out=result[index])
        return result

    def subtract_from(self, target: np.ndarray, inner: int) -> None:
        """Take away their blocks on the unknowns that stay open."""
        for index, block in self._blocks(slice(inner, None), slice(inner, None)):
            (np.subtract if self._leaf else np.add)(target[index], block, out=target[index])


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """L⁻¹, where each of `matrices` is L Lᵀ. NumPy has no batched triangular solve."""
    half = matrices.shape[1] // 2
    if matrices.shape[1] <= _SMALL:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    result = np.zeros_like(matrices)
    result[:, :half, :half] = first = _inverse_root(matrices[:, :half, :half])
    below = matrices[:, half:, :half] @ first.mT
    result[:, half:, half:] = second = _inverse_root(matrices[:, half:, half:] - below @ below.mT)
    result[:, half:, :half] = -second @ (below @ first)
    return result
