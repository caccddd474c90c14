"""The arithmetic of a front: join its parts' matrices, and eliminate the faces that they share.

Moving numbers costs more than multiplying them, up to fronts of several hundred unknowns. So small
fronts go in batches, with one gather for all; large ones add whole blocks, of one triangle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from forward.engines import lapack
from forward.engines.base import Matrices
from forward.engines.tree import Batch, Cells, Front, Half, Handover, Patch
from forward.support.arrays import batches

# Numbers per task: enough that threads seldom wait for the interpreter's lock.
_BATCH = 1 << 18
# Rows in a strip of a product of which one triangle is needed.
_STRIP = 192
# Multiplications that take as long as moving one number.
_MOVE = 100
# A matrix is mirrored in strips of this width, which stay in cache.
_BELOW = np.tri(96, k=-1, dtype=bool)

# Its cost, and the work.
Task = tuple[float, Callable[[], None]]


class Pivots(NamedTuple):
    """The factors of a front [[S, C], [D, ·]], each `(inner, any)`; a batch's lead with its fronts.

    With S = L Lᵀ they are L⁻¹, and L⁻¹ C twice. With pivoting they are S⁻¹, S⁻¹ C and (D S⁻¹)ᵀ; the
    last two are one array if the matrix is symmetric.
    """

    inverse: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


class SmallFronts:
    """Reads the cells' `matrices`, and reads and writes those of patches in a `pool`. The `padding`
    of a batch has that number."""

    def __init__(self, matrices: Matrices, pool: np.ndarray, padding: int) -> None:
        self._matrices = matrices
        self._pool = pool
        self._padding = padding

    def tasks(self, batch: Batch, pivots: Pivots) -> Iterator[Task]:
        """Independent parts of a batch."""
        count, outer = batch.outer.shape
        inner = batch.inner.shape[1]
        merged = self._pool[batch.offset : batch.end].reshape(count, outer, outer)
        for part in batches(count, (inner + outer) ** 2, _BATCH):
            own = Pivots(*(block[part] for block in pivots))
            cost = (inner + _MOVE) * (inner + outer) ** 2 * (part.stop - part.start)
            yield cost, partial(self._merge, batch, part, own, merged[part])

    def hand_over(self, patch: Handover) -> np.ndarray:
        return _rows_and_columns(self._pool[patch.source :], patch.width, patch.at)

    def _merge(self, batch: Batch, part: slice, pivots: Pivots, merged: np.ndarray) -> None:
        size = batch.inner.shape[1]
        inner = slice(size)
        outer = slice(size, None)
        if isinstance(batch.parts, list):
            parts = [self._assemble(batch.parts, part, size + merged.shape[1])]
        else:
            parts = [self._gather(half, part) for half in batch.parts]
        shared = sum((x[:, inner, inner] for x in parts[1:]), parts[0][:, inner, inner])
        front, row = np.nonzero(batch.inner[part] == self._padding)
        shared[front, row, row] = 1
        coupling = back = np.concatenate([x[:, inner, outer] for x in parts], axis=2)
        if self._matrices.definite:
            pivots.inverse[...] = np.linalg.inv(np.linalg.cholesky(shared))
            back = np.matmul(pivots.inverse, coupling, out=pivots.upper)
        else:
            if not self._matrices.symmetric:
                back = np.concatenate([x[:, outer, inner] for x in parts], axis=1).mT
            _pivot(shared, coupling, back, pivots, self._matrices.symmetric)
        np.matmul(-back.mT, pivots.upper, out=merged)
        block = slice(0)
        for matrices in parts:
            block = slice(block.stop, block.stop + matrices.shape[1] - size)
            merged[:, block, block] += matrices[:, outer, outer]

    def _assemble(self, parts: list[Cells], fronts: slice, size: int) -> np.ndarray:
        """The sums `(fronts, size, size)` of some leaves' cells."""
        sums = np.zeros((fronts.stop - fronts.start, size + 1, size + 1), self._pool.dtype)
        for cells in parts:
            own = slice(*np.searchsorted(cells.front, (fronts.start, fronts.stop)))
            starts = self._matrices.base[cells.cells[own]]
            values = self._matrices.pool.take(_places(starts, cells.width[own], cells.at[own]))
            if cells.shares is not None:
                values *= cells.shares[own, :, None] * cells.shares[own, None]
            starts = (cells.front[own] - fronts.start) * sums[0].size
            into = _places(starts, np.array([size + 1]), cells.into[own])
            np.add.at(sums.reshape(-1), into.ravel(), values.ravel().astype(sums.dtype, copy=False))
        return sums[:, :size, :size]

    def _gather(self, half: Half, part: slice) -> np.ndarray:
        places = _places(half.source[part], half.width[part], half.at[part])
        return self._pool.take(places, mode="wrap")  # this mode checks no bounds


class LargeFronts:
    """Reads the cells' `matrices`, and takes and leaves those of patches among the `waiting`."""

    def __init__(self, matrices: Matrices, waiting: dict[int, np.ndarray]) -> None:
        self._matrices = matrices
        self._symmetric = matrices.symmetric
        self._waiting = waiting

    def task(self, front: Front, pivots: Pivots) -> Task:
        inner, outer = front.shape
        return (inner + _MOVE) * (inner + outer) ** 2, partial(self._merge, front, pivots)

    def root(self, root: Patch) -> np.ndarray:
        """The matrix on the ports."""
        matrix, order = self._take(root)
        return self._square(matrix, order)

    # The lower triangles of symmetric matrices hold whatever the memory did.
    @np.errstate(invalid="ignore", over="ignore")
    def _merge(self, front: Front, pivots: Pivots) -> None:
        rests = self._assemble(front, pivots)
        shared, coupling, lower = pivots
        size = len(front.outer)
        merged = self._waiting[front.slot] = np.empty((size, size), shared.dtype)
        if self._matrices.definite:
            lapack.eliminate(shared, coupling, merged)
        else:
            back = lower.copy()
            _pivot(shared, coupling, back, pivots, self._symmetric)
            for strip in batches(size, 1, _STRIP if self._symmetric else size):
                rest = slice(strip.start, None)
                np.matmul(-back[:, strip].T, coupling[:, rest], out=merged[strip, rest])
        for matrix, blocks in rests:
            for first, (mine, into) in enumerate(blocks):
                rows = matrix[mine]
                targets = merged[into]
                for mine, into in blocks[first * self._symmetric :]:
                    block = targets[:, into]
                    block += rows[:, mine]

    def _assemble(
        self, front: Front, pivots: Pivots
    ) -> list[tuple[np.ndarray, list[tuple[slice, slice]]]]:
        """Fill in S, C and Dᵀ. Returns each half's matrix on its outer unknowns, and its blocks."""
        shared, coupling, back = pivots
        size = len(shared)
        corners = []
        rests = []
        for half in front.halves:
            matrix, order = self._take(half)
            corner = matrix[:size, :size]
            # Cholesky reads one triangle.
            one_will_do = self._matrices.definite and order is None
            corners.append(corner.T if one_will_do else self._square(corner, order))
            inner = slice(None) if order is None else order
            blocks = half.blocks()
            for mine, into in blocks:
                coupling[:, into] = matrix[:size, size:][inner, mine]
                if not self._symmetric:
                    back[:, into] = matrix[size:, :size][mine, inner].T
            rests.append((matrix[size:, size:], blocks))
        np.add(corners[0], corners[1], out=shared)
        return rests

    def _take(self, patch: Patch) -> tuple[np.ndarray, np.ndarray | None]:
        """Its matrix, and the order of its inner rows unless they have it."""
        if patch.cell is None:
            return self._waiting.pop(patch.slot), patch.at
        assert patch.at is not None
        pool = self._matrices.pool[self._matrices.base[patch.cell] :]
        matrix = _rows_and_columns(pool, patch.width, patch.at)
        if patch.shares is not None:
            matrix *= np.outer(patch.shares, patch.shares)
        return matrix, None

    def _square(self, matrix: np.ndarray, order: np.ndarray | None) -> np.ndarray:
        """Both triangles of a block on the diagonal, in an `order`."""
        for strip in batches(len(matrix), 1, len(_BELOW)) if self._symmetric else ():
            block = matrix[strip, strip]
            np.copyto(block, block.T, where=_BELOW[: len(block), : len(block)])
            matrix[strip.stop :, strip] = matrix[strip, strip.stop :].T
        return matrix if order is None else matrix.take(order, 0).take(order, 1)


def _pivot(
    shared: np.ndarray, coupling: np.ndarray, back: np.ndarray, pivots: Pivots, symmetric: bool
) -> None:
    """Fill in `pivots` from S, C and Dᵀ, with pivoting."""
    size = shared.shape[-1]
    one = np.broadcast_to(np.eye(size), shared.shape)
    solved = np.linalg.solve(shared, np.concatenate([one, coupling], axis=-1))
    pivots.inverse[...] = solved[..., :size]
    pivots.upper[...] = solved[..., size:]
    if not symmetric:
        np.matmul(pivots.inverse.mT, back, out=pivots.lower)


def _places(starts: np.ndarray, widths: np.ndarray, at: np.ndarray) -> np.ndarray:
    """`(matrices, rows, rows)`, of the rows and columns `at` in matrices that lie flat."""
    return (starts[:, None] + at * widths[:, None])[..., None] + at[:, None]


def _rows_and_columns(flat: np.ndarray, width: int, at: np.ndarray) -> np.ndarray:
    """Of the square matrix with which a `flat` array begins."""
    return flat[: width * width].reshape(width, width).take(at, 0).take(at, 1)
