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

# A fit never assumes less noise than this, unless the user states it.
_LEAST_NOISE = 0.003
# Cells draw a change only so well, and an image that chases the rest grows spikes. It is fitted no
# closer than this share of the signal, or than the nominal noise if that is less.
_CELL_ERROR = 0.03
_REWEIGHTINGS = 10
# Light blurs so much that few patterns in the data depend on the image at all. Reweighting leaves
# out those that a fit would follow by less than this share.
_UNSEEN = 1e-4
_NOISE_PASSES = 5
_MEDIAN_SQUARE = 0.4549  # of a standard normal variable


class Linearized:
    """Builds the Jacobian at `point`, sets the problem's β and noise levels, and plans a step.

    Args:
        rule: how to choose β; None keeps the problem's.

    Attributes:
        target: the minimiser.
        gain: the fall of the objective that it promises.
        residual: `(rows,)`, what it would leave, in units of the nominal noise.
        evidence: how strongly the data call for any change at all; see `Curves`.
        noise: `(blocks,)`, the noise that the data show, as multiples of the nominal noise.
        spare: `(blocks,)`, the degrees of freedom behind those estimates.
    """

    def __init__(self, problem: Problem, point: Point, rule: str | None) -> None:
        self._problem, self._x, self.rule = problem, point.x, rule
        misfit = problem.misfit
        self._fit = problem.fit(point)
        self._jacobian = problem.jacobian(point, self._fit)
        self._penalty = problem.penalty.near(point.x)
        self._limits = problem.penalty.limits(misfit.freedom)
        self._floors = np.where(misfit.stated, 1, _LEAST_NOISE / NOMINAL_NOISE)
        if problem.map.per_cell:
            nominal = NOMINAL_NOISE / misfit.block_rms(misfit.sigma)
            self._floors = np.maximum(
                self._floors, np.minimum(_CELL_ERROR * problem.signal, nominal)
            )
        # With β given, a stated noise level is part of the user's objective and stays.
        adjustable = ~misfit.stated | (rule is not None)
        self._patterns: np.ndarray | None = None
        self.target, self.residual = point.x, self._fit.residual
        for remaining in reversed(range(_NOISE_PASSES)):
            self._weigh(misfit.weights(self.residual, problem.levels))
            self.target, likeliest = self._minimize(self.target, self._y, rule)
            self._estimate_noise(*likeliest)
            self.residual = self._residual(self.target)
            levels = np.where(adjustable, np.maximum(self.noise, self._floors), 1)
            moved = np.abs(np.log(levels / problem.levels)).max() > 0.05
            reweighted = misfit.weights(self.residual, problem.levels) / self._weights
            if not remaining or not (moved or np.abs(np.log(reweighted)).max() > 0.2):
                break
            if moved:
                problem.levels = levels
        self.gain = self.promise(self.target)

    def _weigh(self, weights: np.ndarray) -> None:
        misfit = self._problem.misfit
        self._weights, self._gains = weights, np.zeros((len(weights), 0))
        if misfit.fit_gains:
            self._gains = linalg.orth(misfit.gain_rows(self._fit.slope) * weights[:, None], 1e-9)
        self._design = self.whiten(self._jacobian)
        self._y = self._design @ self._x - self.whiten(self._fit.residual)
        self._basis = None
        if self._patterns is not None:
            self._basis = linalg.qr(self.whiten(self._patterns), mode="economic")[0]

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """`(rows, ...)` weighted by the noise in force, less what gains could explain."""
        weighted = (rows.T * self._weights).T
        return weighted - self._gains @ (self._gains.T @ weighted)

    def _residual(self, z: np.ndarray) -> np.ndarray:
        return (self._design @ z - self._y) / self._weights

    def _estimate_noise(self, image: np.ndarray, patterns: np.ndarray, shares: np.ndarray) -> None:
        """MacKay's estimate: the likeliest image's residual, over the freedom that it leaves."""
        misfit = self._problem.misfit
        free = np.maximum(1 - (self._gains**2).sum(axis=1) - patterns**2 @ shares, 1e-9)
        squares = self._residual(image) ** 2
        self.spare = np.bincount(misfit.block, free)
        totals = np.bincount(misfit.block, squares)
        if misfit.robust:
            medians = [np.median((squares / free)[misfit.block == k]) for k in range(len(totals))]
            totals = self.spare * medians / _MEDIAN_SQUARE
        self.noise = np.sqrt((totals + PRIOR_READINGS) / (self.spare + PRIOR_READINGS))

    def _minimize(
        self, z: np.ndarray, y: np.ndarray, rule: str | None = None, damping: float = 0.0
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Reweighted least squares from z.

        Returns the minimiser and, for the likeliest β: its image, patterns in the data
        `(rows, modes)`, and the share of each that it fits.
        """
        problem = self._problem
        noises = (self._floors / problem.levels).max(), (1 / problem.levels).min()
        design, seen, unseen = self._reduce(y)
        for remaining in reversed(range(1 if self._penalty.quadratic else _REWEIGHTINGS)):
            centre, matrix = self._penalty.bound(z)
            if damping:
                centre, matrix = self._damp(centre, matrix, damping)
            spectrum, right, basis = Spectrum(design, matrix), seen - design @ centre, self._basis
            curves = Curves(spectrum, right, problem.misfit.freedom, unseen, noises, self._limits)
            if rule:
                caution = problem.penalty.caution if rule == "auto" else 1
                problem.beta = problem.alpha * caution * curves.choose(rule)
                self.evidence = curves.evidence
            weight = 1.0 if damping else self._safe_weight(spectrum)
            previous, z = z, centre + spectrum.solve(right, weight)
            if not remaining or np.abs(z - previous).max() <= 1e-3 * np.abs(z).max():
                break
            if basis is None and not damping:
                least = min(_UNSEEN * min(weight, curves.likeliest), spectrum.power.max())
                self._basis = spectrum.left[:, spectrum.power >= least]
                self._patterns = self._basis / self._weights[:, None]
                design, seen, unseen = self._reduce(y)
        patterns = spectrum.left if basis is None else basis @ spectrum.left
        shares = spectrum.power / (spectrum.power + curves.likeliest)
        return z, (centre + spectrum.solve(right, curves.likeliest), patterns, shares)

    def _reduce(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The design and y within the patterns that matter, and the squared norm of y's rest."""
        if self._basis is None:
            return self._design, y, 0.0
        seen = y @ self._basis
        return self._basis.T @ self._design, seen, max(y @ y - seen @ seen, 0)

    @property
    def _weight(self) -> float:
        return self._problem.beta / self._problem.alpha

    def _safe_weight(self, spectrum: Spectrum) -> float:
        """Even with β = 0, directions that the data do not see must not blow up."""
        return max(self._weight, 1e-14 * spectrum.power.max()) or 1.0

    def _damp(self, centre: np.ndarray, matrix: Any, damping: float) -> tuple[np.ndarray, Any]:
        """The weighted penalty and the damping as one quadratic."""
        extra = sparse.diags_array(damping * self._problem.map.metric)
        total = self._weight * matrix + extra
        return inverse(total)(self._weight * (matrix @ centre) + extra @ self._x), total

    def step(self, damping: float) -> np.ndarray:
        """The minimiser with Levenberg and Marquardt's term, damping × ‖z - x‖², added."""
        return self._minimize(self._x, self._y, None, damping)[0] if damping else self.target

    def correct(self, trial: Point, damping: float) -> np.ndarray:
        """The step again, allowing for how the light at a trial differed from the prediction."""
        y = self._design @ trial.x - self.whiten(self._problem.fit(trial).residual)
        return self._minimize(trial.x, y, None, damping)[0]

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
        return np.sqrt(spectrum.variance(self._safe_weight(spectrum)))
