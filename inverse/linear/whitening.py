"""From correlated errors to unit noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True, eq=False)
class Whitening:
    """W with Wᵀ W = C⁻¹, for a covariance C = `diag(weights⁻²) + patterns @ patterns.T`.

    With U S Vᵀ = diag(weights) patterns, W = (I - U diag(1 - 1 / √(1 + S²)) Uᵀ) diag(weights).

    Attributes:
        weights: `(rows,)`.
        axes: U, `(rows, count)`.
        lost: `(count,)`, the share that is taken out along each.
    """

    weights: np.ndarray
    axes: np.ndarray
    lost: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, patterns: np.ndarray) -> Whitening:
        if not patterns.size:
            return cls(weights, patterns, np.zeros(0))
        axes, sizes, _ = linalg.svd(weights[:, None] * patterns, full_matrices=False)
        return cls(weights, axes, 1 - 1 / np.hypot(1, sizes))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """W rows, for `(rows,)` or `(rows, count)`."""
        return self._shrink((rows.T * self.weights).T)

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """Wᵀ white."""
        return (self._shrink(white).T * self.weights).T

    def without_patterns(self, rows: np.ndarray) -> np.ndarray:
        """`(rows,)` less the likeliest amounts of the patterns."""
        return self._shrink(self(rows)) / self.weights

    def _shrink(self, weighted: np.ndarray) -> np.ndarray:
        return weighted - (self.axes * self.lost) @ (self.axes.T @ weighted)
