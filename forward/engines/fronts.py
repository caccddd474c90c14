"""The arithmetic of a front: join two patches' matrices, and eliminate the faces that they share.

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
from forward.engines.dissection import Child, Fronts
from forward.support.arrays import batches

# Numbers per task: enough that threads seldom wait for the interpreter's lock.
_BATCH = 1 << 18
# Rows in a strip of a product of which one triangle is needed.
_STRIP = 192
# Multiplications that take as long as moving one number.
_MOVE = 100


class Pivots(NamedTuple):
    """The factors of a batch of fronts [[S, C], [D, ·]], each `(fronts, inner, any)`.

    With S = L Lᵀ they are L⁻¹, and L⁻¹ C twice. With pivoting they are S⁻¹, S⁻¹ C and (D S⁻¹)ᵀ; the
    last two are one array if the matrix is symmetric.
    """

    inverse: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


class Merger:
    """Reads patches from the cells' `matrices` or the pool `below`, and writes them `above`."""

    def __init__(self, matrices: Matrices, below: np.ndarray, above: np.ndarray) -> None:
        self._matrices, self._below, self._above = matrices, below, above
        self._symmetric = matrices.symmetric

    def tasks(self, fronts: Fronts, pivots: Pivots) -> Iterator[tuple[float, Callable[[], None]]]:
        """Independent parts of a batch, each with its cost."""
        (count, size), n = fronts.outer.shape, fronts.inner
        merged = self._above[fronts.offset : fronts.end].reshape(count, size, size)
        merge = self._merge_large if fronts.runs else self._merge_small
        for part in batches(count, (n + size) ** 2, _BATCH):
            own = Pivots(*(block[part] for block in pivots))
            cost = (n + _MOVE) * (n + size) ** 2 * (part.stop - part.start)
            yield cost, partial(merge, fronts, part, own, merged[part])

    def root(self, root: Child) -> np.ndarray:
        """The matrix on the ports."""
        if not root.large:
            return self._gather(root, slice(None))[0]
        return self._whole(self._view(root, 0)).take(root.at[0], 0).take(root.at[0], 1)

    def _merge_small(self, fronts: Fronts, part: slice, pivots: Pivots, merged: np.ndarray) -> None:
        inner, outer = slice(fronts.inner), slice(fronts.inner, None)
        a, b = (self._gather(child, part) for child in fronts.children)
        shared = a[:, inner, inner] + b[:, inner, inner]
        coupling = back = np.concatenate([a[:, inner, outer], b[:, inner, outer]], axis=2)
        if self._matrices.definite:
            pivots.inverse[...] = np.linalg.inv(np.linalg.cholesky(shared))
            back = np.matmul(pivots.inverse, coupling, out=pivots.upper)
        else:
            if not self._symmetric:
                back = np.concatenate([a[:, outer, inner], b[:, outer, inner]], axis=1).mT
            self._pivot(shared, coupling, back, pivots)
        np.matmul(-back.mT, pivots.upper, out=merged)
        split = a.shape[2] - fronts.inner
        merged[:, :split, :split] += a[:, outer, outer]
        merged[:, split:, split:] += b[:, outer, outer]

    def _merge_large(self, fronts: Fronts, part: slice, pivots: Pivots, merged: np.ndarray) -> None:
        for front, target, *own in zip(range(part.start, part.stop), merged, *pivots, strict=True):
            rests = self._assemble(fronts, front, *own)
            shared, coupling, lower = own
            if self._matrices.definite:
                lapack.eliminate(shared, coupling, target)
            else:
                back = lower.copy()
                self._pivot(shared, coupling, back, Pivots(*own))
                size = len(target)
                for strip in batches(size, 1, _STRIP if self._symmetric else size):
                    rest = slice(strip.start, None)
                    np.matmul(-back[:, strip].T, coupling[:, rest], out=target[strip, rest])
            for matrix, runs in zip(rests, fronts.runs[front], strict=True):
                for first, (mine, into) in enumerate(runs):
                    rows, targets = matrix[mine], target[into]
                    for mine, into in runs[first * self._symmetric :]:
                        block = targets[:, into]
                        block += rows[:, mine]

    def _assemble(
        self, fronts: Fronts, front: int, shared: np.ndarray, coupling: np.ndarray, back: np.ndarray
    ) -> list[np.ndarray]:
        """Fill in a large front's S, C and Dᵀ. Returns the children's blocks on what stays open."""
        n, rests, parts = fronts.inner, [], []
        for child, runs in zip(fronts.children, fronts.runs[front], strict=True):
            matrix, at = self._view(child, front), child.at[front]
            inner: np.ndarray | slice = slice(n)
            if not child.large:
                matrix = matrix.take(at, 0).take(at, 1)
                if child.shares is not None:
                    matrix *= np.outer(child.shares[front], child.shares[front])
                parts.append(matrix[:n, :n])
            elif not parts:
                # The first child's order is the front's, and Cholesky reads one triangle.
                corner = matrix[:n, :n]
                parts.append(corner.T if self._matrices.definite else self._whole(corner))
            else:
                inner = at[:n]
                parts.append(self._whole(matrix[:n, :n]).take(inner, 0).take(inner, 1))
            for mine, into in runs:
                coupling[:, into] = matrix[:n, n:][inner, mine]
                if not self._symmetric:
                    back[:, into] = matrix[n:, :n][mine, inner].T
            rests.append(matrix[n:, n:])
        np.add(parts[0], parts[1], out=shared)
        return rests

    def _pivot(
        self, shared: np.ndarray, coupling: np.ndarray, back: np.ndarray, pivots: Pivots
    ) -> None:
        """Fill in `pivots` from S, C and Dᵀ, with pivoting."""
        n = shared.shape[-1]
        one = np.broadcast_to(np.eye(n), shared.shape)
        solved = np.linalg.solve(shared, np.concatenate([one, coupling], axis=-1))
        pivots.inverse[...], pivots.upper[...] = solved[..., :n], solved[..., n:]
        if not self._symmetric:
            np.matmul(pivots.inverse.mT, back, out=pivots.lower)

    def _pool(self, child: Child, fronts: slice | int) -> tuple[np.ndarray, np.ndarray]:
        """Where the child's matrices lie, and the start of each."""
        if child.leaf:
            return self._matrices.pool, self._matrices.base[child.source[fronts]]
        return self._below, child.source[fronts]

    def _view(self, child: Child, front: int) -> np.ndarray:
        (pool, start), width = self._pool(child, front), child.width[front]
        return pool[start : start + width * width].reshape(width, width)

    def _gather(self, child: Child, part: slice) -> np.ndarray:
        """Small patches' matrices, in the order of `child.at`."""
        (pool, start), at = self._pool(child, part), child.at[part]
        first = start[:, None] + at * child.width[part, None]
        matrices = pool.take(first[..., None] + at[:, None], mode="wrap")
        if child.shares is not None:
            matrices *= child.shares[part, :, None] * child.shares[part, None]
        return matrices

    def _whole(self, matrix: np.ndarray) -> np.ndarray:
        """Both triangles of a large patch's matrix, or of a block on its diagonal."""
        if not self._symmetric:
            return matrix
        return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
