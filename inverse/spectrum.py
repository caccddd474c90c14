"""min ‖A z - y‖² + weight zᵀ H z for every weight at once, and rules that choose the weight."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

RULES = ("auto", "discrepancy", "l-curve")
SIGNIFICANT = 16.0  # the evidence above which a change is taken as real
PRIOR_READINGS = 4  # how many readings the nominal noise level is worth, when it is estimated


def inverse(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for a positive definite matrix, sparse or dense."""
    if sparse.issparse(matrix):
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    factor = linalg.cho_factor(matrix)
    return lambda right: linalg.cho_solve(factor, right)


class Spectrum:
    """The singular values of A in the metric H, from data or parameter space: the smaller one.

    Attributes:
        power: `(modes,)`, squared singular values.
        left: `(rows, modes)`, orthonormal patterns in the data.
    """

    def __init__(self, design: np.ndarray, matrix: Any) -> None:
        self._in_data_space = design.shape[0] <= design.shape[1]
        if self._in_data_space:
            self._solve = inverse(matrix)
            self._images = self._solve(design.T)
            power, self.left = linalg.eigh(design @ self._images, driver="evd")
            self.power = np.maximum(power, 0)
        else:
            dense = matrix.toarray() if sparse.issparse(matrix) else matrix
            power, self._right = linalg.eigh(design.T @ design, dense)
            seen = power > 1e-15 * power.max()
            self.power = np.where(seen, power, 0)
            self.left = design @ self._right * seen / np.sqrt(np.where(seen, power, 1))

    def solve(self, y: np.ndarray, weight: float) -> np.ndarray:
        """The minimiser z."""
        filtered = y @ self.left / (self.power + weight)
        if self._in_data_space:
            return self._images @ (self.left @ filtered)
        return self._right @ (np.sqrt(self.power) * filtered)

    def variance(self, weight: float) -> np.ndarray:
        """The diagonal of (AᵀA + weight H)⁻¹."""
        if not self._in_data_space:
            return self._right**2 @ (1 / (self.power + weight))
        size = len(self._images)
        prior = [
            self._solve(np.eye(size, min(256, size - first), -first)).diagonal(-first)
            for first in range(0, size, 256)
        ]
        learnt = (self._images @ self.left) ** 2 @ (1 / (self.power + weight))
        return np.maximum(np.concatenate(prior) - learnt, 0) / weight


class Curves:
    """Residual and penalty of the solution as functions of the weight.

    Args:
        y: the right-hand side.
        rows: independent rows, dropped ones included.
        unseen: squared residual of rows that were dropped from A because nothing explains them.
        noises: with the weights' own noise as 1: the least that it may be estimated at, and where
            that estimate leans when rows are few.
        limits: the least and the largest weight to consider.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        y: np.ndarray,
        rows: int,
        unseen: float = 0.0,
        noises: tuple[float, float] = (0.0, 1.0),
        limits: tuple[float, float] = (0.0, np.inf),
    ) -> None:
        self._power, self._squares = spectrum.power, (y @ spectrum.left) ** 2
        self._unseen = unseen + max(y @ y - self._squares.sum(), 0)
        self._rows, (self._least, self._nominal) = rows, noises
        ends = np.clip((self._power.max() or 1.0) * np.array([1e-13, 1e4]), *limits)
        self._grid = np.geomspace(ends[0], ends[1], 171)
        # The weight under which the data are likeliest, with the image integrated out.
        self.likeliest = self._least_of(self._surprise, self._grid)
        # Twice the log Bayes factor of that image against none.
        self.evidence = float(self._surprise(np.inf) - self._surprise(self.likeliest))

    def _unfitted(self, weights: Any) -> np.ndarray:
        return 1 / (1 + self._power / np.asarray(weights)[..., None])

    def _noise(self, unfitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = unfitted @ self._squares + self._unseen + PRIOR_READINGS * self._nominal**2
        return total, np.maximum(total / (self._rows + PRIOR_READINGS), self._least**2)

    def _surprise(self, weights: Any) -> np.ndarray:
        """-2 log evidence, up to a constant, at the best noise level for each weight."""
        unfitted = self._unfitted(weights)
        total, variance = self._noise(unfitted)
        spread = (self._rows + PRIOR_READINGS) * np.log(variance) - np.log(unfitted).sum(axis=-1)
        return total / variance + spread

    def _residual(self, weights: np.ndarray) -> np.ndarray:
        return self._unfitted(weights) ** 2 @ self._squares + self._unseen

    @staticmethod
    def _least_of(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
        for _ in range(3):
            best = int(np.argmin(function(grid)))
            grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 21)
        return float(grid[10])

    def choose(self, rule: str) -> float:
        """The weight by one of `RULES`."""
        if rule == "auto" or not self._squares.any():
            return self.likeliest
        if rule == "discrepancy":
            # A draw of noise larger than its mean could be met only by fitting that noise.
            target = self._rows * np.maximum(1, self._noise(self._unfitted(self.likeliest))[1])
            return self._least_of(lambda w: np.abs(self._residual(w) - target), self._grid)
        # Far from the likeliest weight, steps in a short spectrum make corners of their own.
        ends = max(self.likeliest / 1e3, self._grid[0]), min(self.likeliest * 1e3, self._grid[-1])
        return self._least_of(self._bend, np.geomspace(*ends, 61))

    def _bend(self, weights: np.ndarray) -> np.ndarray:
        """Minus the curvature of log penalty against log residual."""
        unfitted = self._unfitted(weights)
        terms = unfitted * (1 - unfitted) * self._squares
        penalty = terms.sum(axis=1) + 1e-300  # times the weight
        # The curve's slope is -1 / ratio, and `fall` is -d log(penalty) / d log(weight).
        ratio = penalty / (self._residual(weights) + 1e-300)
        fall = 2 * (terms * unfitted).sum(axis=1) / penalty + 1e-300
        return -ratio * (1 - fall * (1 + ratio)) / (fall * (1 + ratio**2) ** 1.5)
