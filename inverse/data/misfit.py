"""How far predicted readings lie from measured ones, in units of their noise.

Residuals are real vectors of rows: the amplitudes of the usable readings, then their phases if any.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forward.support.errors import InputError, ResolutionWarning, warn
from inverse.data import phase
from inverse.data.channels import Channels
from inverse.data.noise import Noise
from inverse.support import Array, constant, namespace

OUTLIER = 4.0  # standard deviations at which a robust misfit halves a reading's weight
_FAINTEST = 1e-30  # share of the measured reading below which a prediction counts as dark


@dataclass(frozen=True)
class Fit:
    """Predictions set against the data.

    Attributes:
        residual: `(rows,)`, in units of the nominal noise, with the optodes' errors taken out.
        offsets: log gains: of the amplitudes, then of the phases.
        amounts: of each of the noise's patterns, in its standard deviations.
        slope: `(readings,)`, the complex residual's derivative by its log gain.
        factor: `(readings,)`, its derivative by the prediction.
    """

    residual: Array
    offsets: Array
    amounts: Array
    slope: Array
    factor: Array


@dataclass(frozen=True, eq=False)
class Misfit:
    """The data, and the loss that compares predictions with them.

    Attributes:
        target: `(readings,)`, what the model should read.
        start: `(readings,)`, what it reads for the initial medium.
        linear: compare readings, and not their logarithms.
    """

    channels: Channels
    target: np.ndarray
    start: np.ndarray
    linear: bool
    robust: bool

    @cached_property
    def _branch(self) -> phase.Branch:
        return phase.branch(self.channels, np.angle(self.start / self.target))

    def gain_rows(self, slope: Array) -> Array:
        """The residual's derivative by the offsets, `(rows, offsets)`."""
        columns = slope[:, None] * self.channels.gains
        if self.channels.phased:
            columns = namespace(columns).hstack([columns, 1j * columns])
        return self.channels.rows(columns)

    def _compare(self, predicted: Array, shared: Array, found: Array, linear: bool) -> Fit:
        """`found` holds the offsets, then the amounts of the log errors `shared`."""
        xp, channels = namespace(predicted), self.channels
        offsets, amounts = xp.split(found, [len(found) - shared.shape[1]])
        log_gain = channels.gains @ channels.join(offsets) + shared @ amounts
        direction = 1.0
        if xp.iscomplexobj(predicted) and not channels.phased:
            predicted, direction = xp.abs(predicted), xp.exp(-1j * xp.angle(predicted))
        ratio = predicted / self.target
        if linear:
            gain = xp.exp(log_gain)
            factor = direction * gain / self.target
            return Fit(channels.rows(gain * ratio - 1), offsets, amounts, gain * ratio, factor)
        dark = (xp.abs(ratio) if channels.phased else ratio) < _FAINTEST
        ratio = xp.where(dark, _FAINTEST, ratio)
        error = xp.log(xp.abs(ratio)) + log_gain
        if channels.phased:
            error = error + 1j * self._branch.unwrap(xp.angle(ratio))
        factor = xp.where(dark, 0, direction / (ratio * self.target))
        return Fit(channels.rows(error), offsets, amounts, xp.ones(len(self.target)), factor)

    def fit(self, predicted: Array, noise: Noise) -> Fit:
        """Compare readings with the data, at the gains and optode errors that suit them best.

        Those minimise `value`, so its gradient needs no derivative of them.
        """
        xp, channels = namespace(predicted), self.channels
        predicted = predicted.ravel()[np.flatnonzero(channels.usable)]
        count = channels.gains.shape[1] * channels.kinds
        prior = np.r_[np.zeros(count), np.ones(noise.patterns.shape[1])]
        found, shared = (
            xp.zeros(len(prior)),
            channels.join(noise.patterns * channels.sigma[:, None]),
        )
        passes = 25 if self.robust or self.linear else 2
        for done in range(passes if len(prior) else 0):
            # A logarithmic pass comes first: gains may be off by many orders of magnitude.
            logarithmic = not done and channels.fit_gains
            fit = self._compare(constant(predicted), shared, found, self.linear and not logarithmic)
            weights = self.weights(fit.residual, noise)
            if self.linear and logarithmic and not channels.phased:
                weights = weights * (self.target > 0)
            design = xp.hstack(
                [self.gain_rows(fit.slope), channels.rows(fit.slope[:, None] * shared)]
            )
            design = design * weights[:, None]
            normal = design.T @ design
            # Only the products of gains are determined; a faint ridge picks one split.
            normal = normal + xp.diag(prior + 1e-11 * normal.max())
            pull = design.T @ (weights * fit.residual) + prior * found
            found = found - xp.linalg.solve(normal, pull)
        return self._compare(predicted, shared, found, self.linear)

    def loss(self, residual: Array, noise: Noise) -> Array:
        """The sum of squared residuals or, if robust, of their Cauchy losses."""
        squares = residual**2 / noise.variance
        if self.robust:
            squares = OUTLIER**2 * namespace(squares).log1p(squares / OUTLIER**2)
        return squares.sum()

    def value(self, fit: Fit, noise: Noise) -> Array:
        """The loss, and the price of the optodes' errors."""
        return self.loss(fit.residual, noise) + fit.amounts @ fit.amounts

    def weights(self, residual: Array, noise: Noise) -> Array:
        """Row weights of the least-squares problem that touches `loss` here from above."""
        return (noise.variance + self.robust * (residual / OUTLIER) ** 2) ** -0.5

    def cotangent(self, fit: Fit, noise: Noise) -> np.ndarray:
        """The array c, shaped as the readings, with d(value / 2) = Re sum(c * d readings)."""
        channels = self.channels
        pull = self.weights(fit.residual, noise) ** 2 * fit.residual / channels.sigma
        return channels.scatter(np.conj(channels.join(pull)) * fit.factor, 0)

    def log_residual(self, fit: Fit) -> np.ndarray:
        """log(data / fit), in the shape of the data."""
        channels = self.channels
        error = channels.join(fit.residual * channels.sigma)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.log1p(error) if self.linear else error
        return channels.scatter(-error, np.nan).reshape(channels.given_shape)

    def gains(self, fit: Fit) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
        """The sources' and the detectors' factors, if they are fitted."""
        channels = self.channels
        if not channels.fit_gains:
            return None, None
        colours, sources = channels.usable.shape[:2]
        gains = np.exp(channels.join(fit.offsets)).reshape(colours, -1)
        gains = gains if channels.given_shape == channels.usable.shape else gains[0]
        return gains[..., :sources], gains[..., sources:]


def anchor(
    channels: Channels,
    data: np.ndarray,
    reference: np.ndarray | None,
    initial: np.ndarray,
    *,
    linear: bool,
    robust: bool,
) -> Misfit:
    """The misfit, once the model's readings of the `initial` medium are known."""
    if not np.isfinite(initial).all():
        raise InputError("The model gives no finite readings for initial. Check its units.")
    signed = np.abs(initial) if np.iscomplexobj(initial) else initial
    if (channels.relative or not linear) and (dark := channels.usable & ~(signed > 0)).any():
        warn(
            f"The model predicts {dark.sum()} non-positive readings for the initial medium; "
            "they are left out of the misfit. Use smaller cells or more directions.",
            ResolutionWarning,
        )
        channels = replace(channels, usable=channels.usable & ~dark)
    start, target = (initial if channels.phased else signed)[channels.usable], data[channels.usable]
    if reference is not None:
        target = target * start / reference[channels.usable]
    return Misfit(channels, target, start, linear, robust)
