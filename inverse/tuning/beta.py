"""Rules that choose the regulariser's weight, β / α."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inverse.linear.spectrum import Spectrum
from inverse.problem import Problem

# The evidence sees total variation through a Gaussian that is fitted to the image itself, and so
# finds too much freedom in it. This factor was chosen on the suite of random problems.
_CAUTION = 3.0
FAINT = 1e-9  # a weight that leaves a few parameters to the data alone


@dataclass(frozen=True, eq=False)
class Curves:
    """Residual and penalty of the solution as functions of the weight, under unit noise.

    Attributes:
        power, squares: `(modes,)`: the spectrum, and the data's squared part along each mode.
        rest: the squared part that no image explains.
        limits: the least and the largest weight to consider.
    """

    power: np.ndarray
    squares: np.ndarray
    rest: float
    limits: tuple[float, float] = (0.0, np.inf)

    @classmethod
    def of(cls, spectrum: Spectrum, y: np.ndarray, limits: tuple[float, float]) -> Curves:
        """For whitened data `(rows, count)`, whose columns add in squares."""
        squares = np.sum((spectrum.left.T @ y) ** 2, axis=1)
        return cls(spectrum.power, squares, max(float(np.sum(y**2) - squares.sum()), 0), limits)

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

    def likeliest(self) -> float:
        """The weight under which the data are likeliest, with the image integrated out."""
        return _least_of(self._surprise, self._grid)

    def evidence(self) -> float:
        """Twice the log Bayes factor of the likeliest prior against no change at all."""
        return float(self.squares.sum() - self._surprise(np.array([self.likeliest()]))[0])

    def discrepancy(self, rows: int) -> float:
        """The weight that leaves a squared residual of `rows`."""
        # A draw of noise larger than its mean could be met only by fitting that noise.
        likeliest = np.array([self.likeliest()])
        target = max(rows, self._unfitted(likeliest)[0] @ self.squares + self.rest)
        return _least_of(lambda weights: np.abs(self._residual(weights) - target), self._grid)

    def corner(self) -> float:
        """The weight at which log penalty against log residual bends most."""
        # Far from the likeliest weight, steps in a short spectrum make corners of their own.
        ends = np.clip(self.likeliest() * np.array([1e-3, 1e3]), *self._grid[[0, -1]])
        return _least_of(self._bend, np.geomspace(ends[0], ends[1], 61))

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


def choose_beta(problem: Problem, curves: Curves) -> float:
    """β by the problem's rule, or as it was given."""
    rows = problem.channels.freedom
    if problem.rule is None:
        return float(problem.options.beta)
    if problem.rule == "auto" or not curves.squares.any():
        weight = curves.likeliest() * (1 if problem.penalty.quadratic else _CAUTION)
    else:
        weight = curves.discrepancy(rows) if problem.rule == "discrepancy" else curves.corner()
    weight = max(weight, problem.penalty.limits[0])
    if problem.is_determined:
        # A few parameters that can fit the data exactly have no noise to be guarded from.
        weight *= float(np.clip(curves.rest / rows, FAINT, 1))
    return problem.alpha * weight
