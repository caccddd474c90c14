"""The problem with the light linearised at one point.

Solving it costs no transport solve, so this is where β and the noise are chosen, where Gauss-Newton
finds its steps, and where any optimiser learns how far the minimum still is.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from inverse.misfit import NOMINAL_NOISE
from inverse.problem import Point, Problem
from inverse.spectrum import PRIOR_READINGS, Curves, Spectrum, inverse

LEAST_NOISE = 0.003  # no estimate of the noise goes lower: the model's own error is seldom less
_REWEIGHTINGS = 10
_NOISE_PASSES = 5


class Linearized:
    """Builds the Jacobian at `point`, sets the problem's β and noise levels, and plans a step.

    Args:
        rule: how to choose β; None keeps the problem's.

    Attributes:
        target: the minimiser.
        gain: the fall of the objective that it promises.
        residual: `(rows,)`, what it would leave, in units of the nominal noise.
        noise: `(blocks,)`, the noise that the data show, as multiples of the nominal noise.
        spare: `(blocks,)`, the degrees of freedom behind those estimates.
    """

    def __init__(self, problem: Problem, point: Point, rule: str | None) -> None:
        self._problem, self._x = problem, point.x
        misfit = problem.misfit
        self._fit = problem.fit(point)
        self._jacobian = problem.jacobian(point, self._fit)
        self._penalty = problem.penalty.near(point.x)
        self._floors = np.where(misfit.stated, 1, LEAST_NOISE / NOMINAL_NOISE)
        # With β given, a stated noise level is part of the user's objective and stays.
        adjustable = ~misfit.stated | (rule is not None)
        self.target, self.residual = point.x, self._fit.residual
        for remaining in reversed(range(_NOISE_PASSES)):
            weights = misfit.weights(self.residual, problem.levels)
            self._solve(weights, rule)
            levels = np.where(adjustable, np.maximum(self.noise, self._floors), 1)
            moved = np.abs(np.log(levels / problem.levels)).max() > 0.05
            reweighted = misfit.weights(self.residual, problem.levels) / weights
            if not remaining or not (moved or np.abs(np.log(reweighted)).max() > 0.2):
                break
            if moved:
                problem.levels = levels
        self.gain = self.promise(self.target)

    def _solve(self, weights: np.ndarray, rule: str | None) -> None:
        problem, misfit = self._problem, self._problem.misfit
        design, residual = self._jacobian * weights[:, None], self._fit.residual * weights
        leverage = np.zeros(len(weights))
        if misfit.fit_gains:
            gains = linalg.orth(misfit.gain_rows(self._fit.slope) * weights[:, None], 1e-9)
            design -= gains @ (gains.T @ design)
            residual = residual - gains @ (gains.T @ residual)
            leverage = (gains**2).sum(axis=1)
        self._design, self._y = design, design @ self._x - residual
        self.target, likeliest = self._minimize(self.target, rule)
        self.residual = (design @ self.target - self._y) / weights

        # MacKay's estimate: the residual of the likeliest image, over the freedom that it leaves.
        image, patterns, shares = likeliest
        squares = np.bincount(misfit.block, (design @ image - self._y) ** 2) * problem.levels**2
        squares /= misfit.kept_variance
        self.spare = np.maximum(np.bincount(misfit.block, 1 - leverage - patterns**2 @ shares), 0)
        self.noise = np.sqrt((squares + PRIOR_READINGS) / (self.spare + PRIOR_READINGS))

    def _minimize(
        self, z: np.ndarray, rule: str | None, damping: float = 0.0
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Reweighted least squares from z.

        Returns the minimiser and, for the likeliest β: its image, patterns in the data
        `(rows, modes)`, and the share of each that it fits.
        """
        problem, design, y = self._problem, self._design, self._y
        least, nominal = (self._floors / problem.levels).max(), (1 / problem.levels).min()
        basis, unseen = None, 0.0
        for remaining in reversed(range(1 if self._penalty.quadratic else _REWEIGHTINGS)):
            centre, matrix = self._penalty.bound(z)
            if damping:
                centre, matrix = self._damp(centre, matrix, damping)
            spectrum, right = Spectrum(design, matrix), y - design @ centre
            curves = Curves(spectrum, right, unseen, problem.misfit.freedom, least, nominal)
            if rule:
                chosen = curves.choose(rule) * (problem.penalty.caution if rule == "auto" else 1)
                problem.beta = problem.alpha * min(chosen, problem.penalty.most_weight)
            # With β = 0, the faintest weight still keeps unseen directions from blowing up.
            weight = 1.0 if damping else self._weight or 1e-13 * (spectrum.power.max() or 1)
            previous, z = z, centre + spectrum.solve(right, weight)
            if not remaining or np.abs(z - previous).max() < 1e-3 * np.abs(z).max():
                break
            if basis is None:
                # Light blurs so much that few patterns in the data depend on the image at all.
                least_power = min(1e-6 * min(weight, curves.likeliest), spectrum.power.max())
                basis = spectrum.left[:, spectrum.power >= least_power]
                unseen = max(y @ y - np.sum((y @ basis) ** 2), 0)
                design, y = basis.T @ design, y @ basis
        self.evidence = float(curves.surprise(np.inf) - curves.surprise(curves.likeliest))
        weight = min(curves.likeliest, problem.penalty.most_weight)
        patterns = spectrum.left if basis is None else basis @ spectrum.left
        shares = spectrum.power / (spectrum.power + weight)
        return z, (centre + spectrum.solve(right, weight), patterns, shares)

    @property
    def _weight(self) -> float:
        return self._problem.beta / self._problem.alpha

    def _damp(self, centre: np.ndarray, matrix: Any, damping: float) -> tuple[np.ndarray, Any]:
        """The weighted penalty and the damping as one quadratic."""
        extra = sparse.diags_array(damping * self._problem.map.metric)
        total = self._weight * matrix + extra
        return inverse(total)(self._weight * (matrix @ centre) + extra @ self._x), total

    def step(self, damping: float) -> np.ndarray:
        """The minimiser with Levenberg and Marquardt's term, damping × ‖z - x‖², added."""
        return self._minimize(self._x, None, damping)[0] if damping else self.target

    def promise(self, z: np.ndarray) -> float:
        """How far the objective would fall from here to z, if light were linear."""
        before, after = (
            np.sum((self._design @ v - self._y) ** 2) + self._weight * self._penalty.value(v)
            for v in (self._x, z)
        )
        return float(self._problem.alpha * (before - after) / 2)

    def deviation(self) -> np.ndarray:
        """The standard deviation of each entry of x, by Laplace's approximation."""
        spectrum = Spectrum(self._design, self._penalty.bound(self._x)[1])
        return np.sqrt(spectrum.variance(self._weight or 1e-13 * spectrum.power.max()))
