"""A rough inverse of a prior's sparse matrix, for many right-hand sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from inverse.linear.krylov import conjugate_gradients

_SLOWEST = 1.01, 1e5  # the range that takes from no step to about a thousand


@dataclass(frozen=True, eq=False)
class Chebyshev:
    """Chebyshev's acceleration of Jacobi's iteration (Golub and Varga, 1961).

    The matrix is S⁻¹ (I - B) S⁻¹, where S is diagonal, and B is symmetric and nowhere negative.
    Unlike conjugate gradients, this applies one polynomial to all columns. So a faint difference
    between two of them is solved for as closely as they are.

    Attributes:
        scale: `(size, 1)`, the diagonal of S.
        jacobi: B, in single precision, which halves the memory traffic that bounds each step.
        radius: about its largest eigenvalue.
    """

    scale: np.ndarray
    jacobi: sparse.csr_array
    radius: float

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Chebyshev:
        """With D the diagonal, no eigenvalue of D⁻¹ matrix lies below 1 / max(matrix⁻¹ D 1)."""
        diagonal = matrix.diagonal()
        slowest = conjugate_gradients(matrix.dot, lambda r: r / diagonal, diagonal, 1e-3).max()
        scaling = sparse.diags_array(diagonal**-0.5)
        jacobi = (scaling @ (sparse.diags_array(diagonal) - matrix) @ scaling).tocsr()
        radius = 1 - 1 / float(np.clip(slowest, *_SLOWEST))
        return cls(diagonal[:, None] ** -0.5, jacobi.astype(np.float32), radius)

    def solve(self, right: np.ndarray, error: float) -> np.ndarray:
        """For `(size, count)`, to the share `error` along each eigenvector."""
        right = self.scale * right
        sizes = np.maximum(right.max(axis=0), -right.min(axis=0)) + np.finfo(float).tiny
        unit = np.ascontiguousarray(right / sizes, np.float32)
        before = np.zeros_like(unit)
        solved = unit
        stride = 2.0
        for _ in range(int(np.arccosh(1 / error) / np.arccosh(1 / self.radius))):
            stride = 1 / (1 - self.radius**2 * stride / 4)
            step = self.jacobi @ solved
            step += unit
            step -= before
            step *= np.float32(stride)
            step += before
            before = solved
            solved = step
        return self.scale * sizes * solved
