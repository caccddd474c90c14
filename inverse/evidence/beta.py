"""The image's own variance once the others are settled, and the classical rules for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from inverse.linear.least_squares import Squares
from inverse.linear.quadratic import Quadratic
from inverse.linear.spectrum import Spectrum

Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Curves:
    """Evidence, residual and penalty as functions of the prior's weight, under unit noise.

    Along each singular vector the data have the variance 1 + power / weight, and the minimiser
    leaves the share 1 / (1 + power / weight) of them.

    Attributes:
        power, squares: `(images,)`: the spectrum, and the data's squared part along each vector.
        rest: the squared part that no image explains.
        limits: the least and the largest weight to consider.
    """

    power: np.ndarray
    squares: np.ndarray
    rest: float
    limits: Limits = (0.0, np.inf)

    @classmethod
    def of(cls, spectrum: Spectrum, y: np.ndarray, limits: Limits) -> Curves:
        """For whitened data `(rows, count)`, whose columns add in squares."""
        squares = np.sum((spectrum.left.T @ y) ** 2, axis=1)
        return cls(spectrum.power, squares, max(float(np.sum(y**2) - squares.sum()), 0), limits)

    @classmethod
    def of_diagonal(cls, problem: Squares, prior: Quadratic) -> Curves:
        """For a prior whose matrix is diagonal, which needs no solve."""
        gram = problem.gram(1 / prior.diagonal, prior.levels())
        power, axes = linalg.eigh(gram, driver="evd")
        return cls(np.maximum(power, 0), (problem.seen @ axes) ** 2, problem.rest)

    def likeliest(self) -> float:
        """The weight under which the data are likeliest, with the image integrated out."""
        return _least_of(self._surprise, self._grid)

    def evidence(self) -> float:
        """Twice the log Bayes factor of the likeliest prior against no change at all."""
        return float(self.squares.sum() - self._surprise(np.array([self.likeliest()]))[0])

    def discrepancy(self, rows: int) -> float:
        """The weight that leaves a squared residual of `rows` (Morozov, 1966)."""
        # A draw of noise larger than its mean could be met only by fitting that noise.
        likeliest = np.array([self.likeliest()])
        target = max(rows, self._unfitted(likeliest)[0] @ self.squares + self.rest)
        return _least_of(lambda weights: np.abs(self._residual(weights) - target), self._grid)

    def corner(self) -> float:
        """The weight at which log penalty against log residual bends most (Hansen, 1992)."""
        # Far from the likeliest weight, steps in a short spectrum make corners of their own.
        ends = np.clip(self.likeliest() * np.array([1e-3, 1e3]), *self._grid[[0, -1]])
        return _least_of(self._bend, np.geomspace(ends[0], ends[1], 61))

    @property
    def _grid(self) -> np.ndarray:
        ends = np.clip((self.power.max() or 1.0) * np.array([1e-13, 1e4]), *self.limits)
        return np.geomspace(ends[0], ends[1], 171)

    def _unfitted(self, weights: np.ndarray) -> np.ndarray:
        return 1 / (1 + self.power / weights[:, None])

    def _surprise(self, weights: np.ndarray) -> np.ndarray:
        """-2 log evidence, up to a constant."""
        unfitted = self._unfitted(weights)
        return unfitted @ self.squares - np.log(unfitted).sum(axis=1)

    def _residual(self, weights: np.ndarray) -> np.ndarray:
        return self._unfitted(weights) ** 2 @ self.squares + self.rest

    def _bend(self, weights: np.ndarray) -> np.ndarray:
        """Minus the curvature."""
        unfitted = self._unfitted(weights)
        terms = unfitted * (1 - unfitted) * self.squares
        penalty = terms.sum(axis=1) + 1e-300  # times the weight
        # The curve's slope is -1 / ratio, and `fall` is -d log(penalty) / d log(weight).
        ratio = penalty / (self._residual(weights) + 1e-300)
        fall = 2 * (terms * unfitted).sum(axis=1) / penalty + 1e-300
        return -ratio * (1 - fall * (1 + ratio)) / (fall * (1 + ratio**2) ** 1.5)


def _least_of(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    for _ in range(3):
        best = int(np.argmin(function(grid)))
        grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 21)
    return float(grid[10])
