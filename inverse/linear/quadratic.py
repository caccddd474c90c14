"""A quadratic penalty as an operator, and Krylov solves with operators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from forward.support.arrays import batches

Operator = Callable[[np.ndarray], np.ndarray]
# Sparse factors stay small for a plane's five entries a row. A solid's do only up to this size.
_FACTORISED = 4000


@dataclass(frozen=True, eq=False)
class Quadratic:
    """(z - centre)ᵀ H (z - centre), where H is `matrix` but for a few cheap directions.

    With E = `cheap`, it is the least of (v - E c)ᵀ matrix (v - E c) + Σ price c² over c. So
    H⁻¹ = matrix⁻¹ + E diag(1 / price) Eᵀ.

    Attributes:
        matrix: positive definite.
        diagonal: that of `matrix`, or an estimate.
        cheap: `(size, count)`, directions that `matrix` does not couple to each other.
    """

    matrix: sparse.sparray | LinearOperator
    diagonal: np.ndarray
    centre: np.ndarray
    cheap: np.ndarray
    price: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of_diagonal(cls, diagonal: np.ndarray) -> Quadratic:
        """Σ diagonal z²."""
        size = len(diagonal)
        return cls(sparse.diags_array(diagonal), diagonal, np.zeros(size), np.zeros((size, 0)))

    @cached_property
    def _coupling(self) -> np.ndarray:
        pushed = self.matrix @ self.cheap if self.cheap.size else self.cheap
        return pushed / np.sqrt((self.cheap * pushed).sum(axis=0) + self.price)

    def times(self, z: np.ndarray) -> np.ndarray:
        """H z, for `(size,)` or `(size, count)`."""
        return self.matrix @ z - self._coupling @ (self._coupling.T @ z)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        """Half of the gradient."""
        return self.times(z - self.centre)

    @cached_property
    def _inverse(self) -> Operator:
        matrix, size = self.matrix, len(self.diagonal)
        if sparse.issparse(matrix) and (size <= _FACTORISED or matrix.nnz <= 5 * size):
            options = {"SymmetricMode": True}
            return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        scale = 1 / self.diagonal[:, None]
        return lambda right: conjugate_gradients(matrix.dot, lambda r: scale * r, right, 0.03)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """H⁻¹ right `(size, count)`. Without factors, it is good to a few percent."""
        solved = self.cheap / self.price @ (self.cheap.T @ right)
        # NumPy is slow on a few columns side by side, so take many that fit the cache, or one.
        for some in batches(right.shape[1], len(right), 1 << 19 if len(right) < 1 << 15 else 1):
            solved[:, some] += self._inverse(np.ascontiguousarray(right[:, some]))
        return solved


def conjugate_gradients(
    times: Operator, precondition: Operator, right: np.ndarray, tolerance: float, most: int = 1000
) -> np.ndarray:
    """Solve for each column of `right` at once.

    Unlike SciPy's, it measures the residual through the preconditioner, so that the directions
    that the data hardly see converge along with those that they pin down.
    """
    solved, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size = np.einsum("i...,i...->...", residual, direction)
    goal, tiny = tolerance**2 * size, np.finfo(float).tiny
    for _ in range(most):
        if np.all(size <= goal):
            break
        pushed = times(direction)
        curvature = np.einsum("i...,i...->...", direction, pushed)
        step = size * (curvature > 0) / np.maximum(abs(curvature), tiny)
        solved += step * direction
        residual -= step * pushed
        fresh = precondition(residual)
        size, before = np.einsum("i...,i...->...", residual, fresh), size
        direction *= size / np.maximum(abs(before), tiny)
        direction += fresh
    return solved


def probe_diagonal(times: Operator, size: int, probes: int) -> np.ndarray:
    """The diagonal of a symmetric operator: exact if `size <= probes`, and else an estimate.

    Each probe holds random signs on a share of the entries, so that the rest of a row averages out.
    """
    random, count = np.random.default_rng(0), min(size, probes)
    colour, signs = random.permutation(size) % count, random.choice([-1.0, 1.0], size)
    diagonal = np.zeros(size)
    for some in batches(count, size, 1 << 22):
        columns = signs[:, None] * (colour[:, None] == np.arange(count)[some])
        diagonal += (columns * times(columns)).sum(axis=1)
    return diagonal
