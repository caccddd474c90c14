"""A matrix that comes in blocks, and its factors on the smaller of its two sides."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

ENTRIES = 1 << 25  # held at once: a quarter of a gigabyte
FIRST_RANK = 320  # light blurs so much that this many patterns often carry the whole image
_MOST_RANK = 2560
_PROBES = 8
Block = tuple[np.ndarray, slice, np.ndarray]  # rows, columns and their entries


@dataclass(frozen=True, eq=False)
class LowRank:
    """A matrix J as `patterns @ images`, `(rows, count)` and `(count, size)`.

    If it is exact, one factor is the identity. If not, the patterns are orthonormal under some
    weights: first J's `rank` leading ones, then random probes of the rest, and last what remains of
    one vector that must not be missed. Each column of `images` lies together in memory, as sparse
    products need it.

    Attributes:
        unreached: `(rows,)`, the diagonal of the projector on all but the leading patterns, over
            the squared weights. None if the factors are exact.
    """

    patterns: np.ndarray
    images: np.ndarray
    rank: int
    unreached: np.ndarray | None = None

    def times(self, z: np.ndarray) -> np.ndarray:
        """J z."""
        return self.patterns @ (self.images @ z)

    def leading(self) -> LowRank:
        """Without the probes and the vector that was kept."""
        return LowRank(self.patterns[:, : self.rank], self.images[: self.rank], self.rank)

    def covariance(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """J Z Zᵀ Jᵀ as columns and a diagonal, given `coordinates` = `images` @ Z.

        The diagonal is what the leading patterns leave out, spread evenly over all other
        directions. The last pattern plays no part: a basis that was made to hold the data would
        leave every other direction looking free of noise.
        """
        columns = self.patterns[:, : self.rank] @ coordinates[: self.rank]
        if self.unreached is None:
            return columns, np.zeros(len(columns))
        probes = coordinates[self.rank : -1]
        return columns, np.sum(probes**2) / len(probes) * self.unreached


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A matrix `(rows, size)` that `compute` yields block by block.

    It is held if that is small. Otherwise each product computes the blocks anew, which for many
    vectors at once is far cheaper than a tangent or adjoint pass for each.
    """

    shape: tuple[int, int]
    compute: Callable[[], Iterator[Block]]

    def times(self, columns: np.ndarray) -> np.ndarray:
        """J @ columns `(size, count)`, in their precision."""
        product = np.zeros((self.shape[0], columns.shape[1]))
        for rows, some, block in self._blocks():
            product[rows] += _as_precise(block, columns) @ columns[some]
        return product

    def combine(self, patterns: np.ndarray) -> np.ndarray:
        """patterns.T @ J, for `(rows, count)`, in their precision."""
        product = np.zeros((self.shape[1], patterns.shape[1]))
        for rows, some, block in self._blocks():
            product[some] += _as_precise(block, patterns).T @ patterns[rows]
        return product.T

    def column_norms(self) -> np.ndarray:
        """`(size,)`."""
        squares = np.zeros(self.shape[1])
        for _, some, block in self._blocks():
            squares[some] += np.einsum("rc,rc->c", block, block)
        return np.sqrt(squares)

    def factors(self, rank: int, weights: np.ndarray, kept: np.ndarray) -> LowRank:
        """Exact if rows or columns are not many more than `rank`; else that many leading patterns.

        Those come from a random range finder (Halko, Martinsson and Tropp, 2011), under the row
        `weights`. The vector `kept` `(rows,)` lies within the patterns. If that is the residual,
        the misfit's gradient stays exact, and only its curvature is approximate.
        """
        count, size = self.shape
        if min(count, size) <= 1.5 * rank + _PROBES + 1:
            return self._exact()
        random = np.random.default_rng(0)
        weights = weights[:, None]
        # The patterns need only be near the leading ones, so half the digits find them as well.
        mixtures = weights / weights.max() * random.normal(size=(count, rank))
        images = self.combine(mixtures.astype(np.float32))
        # As under the priors, a cell that is seen faintly may change the more.
        images /= np.sqrt(np.einsum("mc,mc->c", images, images)) + np.finfo(float).tiny
        leading = weights * self.times(images.T.astype(np.float32))
        del images
        probes = random.normal(size=(count, _PROBES))
        basis = linalg.qr(np.c_[leading, probes, weights[:, 0] * kept], mode="economic")[0]
        reached = np.sum(basis[:, :rank] ** 2, axis=1)
        unreached = np.maximum(1 - reached, 0) / weights[:, 0] ** 2
        return LowRank(basis / weights, self.combine(weights * basis), rank, unreached)

    def _exact(self) -> LowRank:
        count, size = self.shape
        matrix = np.empty(self.shape, order="F")
        for rows, some, block in self._blocks():
            matrix[_as_slice(rows), some] = block
        if size < count:
            return LowRank(matrix, np.eye(size), size)
        return LowRank(np.eye(count), matrix, count)

    def _blocks(self) -> Iterator[Block]:
        fits = self.shape[0] * self.shape[1] <= ENTRIES
        return iter(self._held) if fits else self.compute()

    @cached_property
    def _held(self) -> list[Block]:
        return list(self.compute())


def _as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """A slice copies several times as fast as indices do."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and (np.diff(rows) == 1).all() else rows


def _as_precise(block: np.ndarray, other: np.ndarray) -> np.ndarray:
    return block.astype(np.float32) if other.dtype == np.float32 else block


def affordable(rank: int, shape: tuple[int, int]) -> bool:
    """Whether factors of this rank, and the few copies that go with them, stay within bounds."""
    return rank <= _MOST_RANK and rank * sum(shape) <= 2 * ENTRIES
