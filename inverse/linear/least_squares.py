"""Penalised linear least squares, for any convex penalty that quadratics bound from above."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from inverse.linear.bounded import minimum_above
from inverse.linear.gram import DriftingGram, gram
from inverse.linear.krylov import Operator, conjugate_gradients
from inverse.linear.low_rank import LowRank
from inverse.linear.quadratic import Quadratic
from inverse.linear.spectrum import safe_weight
from inverse.linear.whitening import Whitening

_REWEIGHTINGS = 10
# The share of the tolerance at which reweightings end. Further falls add up to several times that.
LAST_FALL = 0.1
_STIFF = 1e100  # a curvature that holds an entry still


class Convex(Protocol):
    """A penalty R."""

    @property
    def quadratic(self) -> bool: ...

    def value(self, x: np.ndarray) -> float: ...

    def bound(self, x: np.ndarray) -> Quadratic:
        """A quadratic that, but for a constant, touches R at x from above."""


@dataclass(frozen=True, eq=False)
class Squares:
    """‖W (J z - y)‖² as ‖A z - seen‖² + rest, where A = `root @ images` has few rows."""

    root: np.ndarray
    images: np.ndarray
    seen: np.ndarray
    rest: float

    @classmethod
    def of(cls, jacobian: LowRank, whiten: Whitening, y: np.ndarray) -> Squares:
        """By a QR factorisation of the whitened patterns, with y `(rows,)` beside them."""
        count = len(jacobian.images)
        triangle = np.asarray(np.linalg.qr(whiten(np.c_[jacobian.patterns, y]), mode="r"))
        rest = float(np.sum(triangle[count:, -1] ** 2))
        return cls(triangle[:count, :count], jacobian.images, triangle[:count, -1], rest)

    def leading(self, rank: int) -> Squares:
        """For so many of the first patterns alone."""
        rest = self.rest + float(np.sum(self.seen[rank:] ** 2))
        return Squares(self.root[:rank, :rank], self.images[:rank], self.seen[:rank], rest)

    def apart_from(self, columns: np.ndarray) -> Squares:
        """For the other entries of z, while those in this mask take up what they can.

        Those have unit variance, so with B their columns of A, the rows gain (I + B Bᵀ)^-½.
        """
        whiten = Whitening.of(np.ones(len(self.root)), self.root @ self.images[:, columns])
        return Squares(whiten(self.root), self.images[:, ~columns], whiten(self.seen), self.rest)

    def times(self, z: np.ndarray) -> np.ndarray:
        """A z."""
        return self.root @ (self.images @ z)

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        """Aᵀ rows."""
        return self.images.T @ (self.root.T @ rows)

    def value(self, z: np.ndarray) -> float:
        return float(np.sum((self.times(z) - self.seen) ** 2)) + self.rest

    def gram(self, variances: np.ndarray, directions: sparse.sparray | None = None) -> np.ndarray:
        """A (diag(variances) + directions directionsᵀ) Aᵀ."""
        return self._of_rows(gram(self.images, variances), directions)

    def gram_near(
        self, variances: np.ndarray, directions: sparse.sparray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Variances close to these, and their `gram`. It is cheap if they are like the last."""
        variances, of_images = self._drifting.near(variances)
        return variances, self._of_rows(of_images, directions)

    def _of_rows(self, of_images: np.ndarray, directions: sparse.sparray | None) -> np.ndarray:
        along = self.images[:, :0] if directions is None else (directions.T @ self.images.T).T
        return self.root @ (of_images + along @ along.T) @ self.root.T

    @cached_property
    def _drifting(self) -> DriftingGram:
        return DriftingGram(self.images)

    @cached_property
    def loudness(self) -> np.ndarray:
        """`(size,)`, the squared norm of each of A's columns, were the patterns orthogonal."""
        return np.einsum("mc,mc,m->c", self.images, self.images, np.sum(self.root**2, axis=0))


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """squares(z) + weight × penalty(z), for z ≥ `lowest`.

    Attributes:
        x: the point that a step starts from.
        metric: `(size,)`, how much each entry counts in the length of a step.
        tolerance: the share of the value within which a minimum need be found.
    """

    squares: Squares
    penalty: Convex
    weight: float
    x: np.ndarray
    metric: np.ndarray
    lowest: float
    tolerance: float

    def value(self, z: np.ndarray) -> float:
        return self.squares.value(z) + self.weight * float(self.penalty.value(z))

    def minimize(
        self, z: np.ndarray, damping: float = 0.0, reweightings: int = _REWEIGHTINGS
    ) -> np.ndarray:
        """From z, with Levenberg and Marquardt's damping × ‖z - x‖² added.

        Each reweighting minimises a quadratic that bounds the penalty (Vogel and Oman, 1996). That
        alone creeps, so the bound is taken ahead of z for as long as that descends.
        """
        extra = damping * self.metric

        def damped(z: np.ndarray) -> float:
            return self.value(z) + float(extra @ (z - self.x) ** 2)

        z = np.maximum(z, self.lowest)
        value = damped(z)
        if self.penalty.quadratic:
            return self._under(self.penalty.bound(z), z, extra, 1e-5, 1e-12 * value)
        # A reweighting need only descend, since another follows.
        tolerance = 0.1 if np.isinf(self.lowest) else 1e-3
        last_step = np.zeros_like(z)
        for _ in range(reweightings):
            ahead = np.maximum(z + 0.7 * last_step, self.lowest)
            found = self._under(self.penalty.bound(ahead), ahead, extra, tolerance, 0.0)
            fall = value - damped(found)
            if fall < 0 and last_step.any():
                last_step = np.zeros_like(z)
                continue
            last_step = found - z
            z = found
            value -= fall
            if fall <= LAST_FALL * self.tolerance * value:
                break
        return z

    def _under(
        self, prior: Quadratic, z: np.ndarray, extra: np.ndarray, tolerance: float, enough: float
    ) -> np.ndarray:
        """The minimum, with this quadratic for the penalty and `extra` (z - x)² added."""
        squares = self.squares

        def descent(z: np.ndarray) -> np.ndarray:
            pull = squares.transposed(squares.seen - squares.times(z))
            return pull - extra * (z - self.x) - self.weight * prior.gradient(z)

        def solve(z: np.ndarray, held: np.ndarray) -> np.ndarray:
            weight, inverse = self._preconditioner(prior, extra + _STIFF * held)

            def times(both: np.ndarray) -> np.ndarray:
                v, curved = both.reshape(2, -1)
                return curved + ~held * (weight * prior.times(v) + extra * v)

            def precondition(residual: np.ndarray) -> np.ndarray:
                return (~held * inverse(residual)).ravel()

            right = ~held * descent(z)
            return z + conjugate_gradients(times, precondition, right, tolerance, enough)

        return minimum_above(self.lowest, z, descent, solve)

    def _preconditioner(self, prior: Quadratic, extra: np.ndarray) -> tuple[float, Operator]:
        """A safe weight, and an inverse of AᵀA + weight H + diag(extra).

        It is exact for few unknowns. Otherwise it takes H's diagonal, by Woodbury's identity. It
        returns its solution v above AᵀA v, which that identity gives for free.
        """
        squares = self.squares
        images = squares.images
        weight = safe_weight(self.weight, squares.loudness @ (1 / prior.diagonal))
        if len(extra) <= len(images):
            design = squares.root @ images
            normal = design.T @ design
            whole = linalg.lu_factor(
                normal + weight * prior.times(np.eye(len(extra))) + np.diag(extra)
            )

            def exact(right: np.ndarray) -> np.ndarray:
                v = linalg.lu_solve(whole, right)
                return np.array([v, normal @ v])

            return weight, exact
        cheap = prior.levels(weight, extra)
        variances, of_rows = squares.gram_near(1 / (weight * prior.diagonal + extra), cheap)
        factor = linalg.lu_factor(of_rows + np.eye(len(images)))
        along = cheap.T

        def spread(v: np.ndarray) -> np.ndarray:
            return variances * v + cheap @ (along @ v)

        def woodbury(right: np.ndarray) -> np.ndarray:
            explained = linalg.lu_solve(factor, squares.times(spread(right)), check_finite=False)
            curved = squares.transposed(explained)
            return np.array([spread(right - curved), curved])

        return weight, woodbury
