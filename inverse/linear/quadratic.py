"""A quadratic penalty as an operator. Its inverse is the covariance of a Gaussian prior."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, splu

from forward.support.arrays import batches
from inverse.linear.chebyshev import Chebyshev
from inverse.linear.krylov import conjugate_gradients

# Sparse factors stay small for a plane's five entries a row. A solid's do only up to this size.
_FACTORISED = 4000
ROUGHLY = 0.03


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
    cheap: sparse.sparray
    price: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of_diagonal(cls, diagonal: np.ndarray) -> Quadratic:
        """Σ diagonal z²."""
        size = len(diagonal)
        return cls(
            sparse.diags_array(diagonal), diagonal, np.zeros(size), sparse.csr_array((size, 0))
        )

    @cached_property
    def _coupling(self) -> sparse.sparray:
        if not self.price.size:
            return self.cheap
        pushed = self.matrix @ self.cheap
        stiffness = (self.cheap * pushed).sum(axis=0) + self.price
        return pushed @ sparse.diags_array(stiffness**-0.5)

    @cached_property
    def _coupled(self) -> sparse.sparray:
        return self._coupling.T

    def levels(self, weight: float = 1.0, extra: np.ndarray | None = None) -> sparse.sparray:
        """`(size, count)`, the cheap directions, each at the size that weight × H allows it, with
        diag(extra) added."""
        price = weight * self.price + (0 if extra is None else extra @ self.cheap**2)
        return self.cheap * price**-0.5

    def times(self, z: np.ndarray) -> np.ndarray:
        """H z, for `(size,)` or `(size, count)`."""
        pushed = self.matrix @ z
        if self.price.size:
            pushed -= self._coupling @ (self._coupled @ z)
        return pushed

    def gram(self, basis: np.ndarray) -> np.ndarray:
        """basisᵀ H basis, for `(size, count)`."""
        cheap = self._coupled @ basis
        parts = batches(basis.shape[1], len(basis), 1 << 23)
        whole = np.hstack([basis.T @ (self.matrix @ basis[:, some]) for some in parts])
        return whole - cheap.T @ cheap

    def gradient(self, z: np.ndarray) -> np.ndarray:
        """Half of the gradient."""
        return self.times(z - self.centre)

    def solve(self, right: np.ndarray, error: float = ROUGHLY) -> np.ndarray:
        """H⁻¹ right `(size, count)`. Without factors, it is good to the share `error`."""
        levels = self.levels()
        solved = levels @ (levels.T @ right)
        for some in batches(right.shape[1], len(right), 1 << 19):
            solved[:, some] += self._inverse(right[:, some], error)
        return solved

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray | None:
        """`(size, count)`, each with the covariance H⁻¹; None unless `matrix` is sparse.

        That matrix is a sum of squares: of jumps between two entries, and of single ones. Noise on
        each square has the matrix as its covariance, and so its solve has the inverse.
        """
        if not sparse.issparse(self.matrix):
            return None
        edges = sparse.triu(self.matrix, 1).tocoo()
        jumps = sparse.eye_array(len(self.diagonal), format="csc")
        jumps = (jumps[:, edges.row] - jumps[:, edges.col]) * np.sqrt(np.abs(edges.data))
        singles = np.sqrt(np.maximum(self.matrix.sum(axis=1), 0))
        draws = self.levels() @ random.normal(size=(len(self.price), count))
        for some in batches(count, len(singles) + edges.nnz, 1 << 22):
            width = draws[:, some].shape[1]
            right = jumps @ random.normal(size=(edges.nnz, width))
            right += singles[:, None] * random.normal(size=(len(singles), width))
            draws[:, some] += self._inverse(right)
        return draws

    def _inverse(self, right: np.ndarray, error: float = ROUGHLY) -> np.ndarray:
        if not sparse.issparse(self.matrix):
            scale = 1 / self.diagonal[:, None]
            return conjugate_gradients(self.matrix.dot, lambda r: scale * r, right, error)
        size = len(self.diagonal)
        if size <= _FACTORISED or self.matrix.nnz <= 5 * size:
            return self._factors.solve(right)
        return self._polynomial.solve(right, error)

    @cached_property
    def _factors(self) -> SuperLU:
        options = {"SymmetricMode": True}
        return splu(self.matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    @cached_property
    def _polynomial(self) -> Chebyshev:
        return Chebyshev.of(self.matrix)
