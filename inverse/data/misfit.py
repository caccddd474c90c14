"""How far predicted readings lie from measured ones, in units of their noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forward.support.arrays import namespace
from forward.support.errors import InputError
from inverse.assumptions import OUTLIER
from inverse.data.observations import Observations
from inverse.data.rows import Rows
from inverse.evidence.terms import Covariance
from inverse.options import Options
from inverse.support import Array, constant

_FAINTEST = 1e-30  # share of the measured reading below which a prediction counts as dark
_REWEIGHTINGS = 25


@dataclass(frozen=True, eq=False)
class Prediction:
    """The model's `readings` `(wavelengths, sources, detectors, ...)`.

    Attributes:
        delays: `(wavelengths, sources, detectors)` in ns, by which they were moved, if at all.
        rates: `(readings,)`, the change of their logarithms per ns of further delay.
        correction: `(rows,)`, added to the residual for a change that the readings leave out.
    """

    readings: Array
    delays: np.ndarray | None = None
    rates: np.ndarray | None = None
    correction: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Fit:
    """A prediction set against the data.

    Attributes:
        residual: `(rows,)`, with the offsets and the covariance's patterns taken out.
        offsets: the free log gains, then the changes of the free delays.
        amounts: of each pattern, in its standard deviations.
        by_offset: `(rows, offsets)`, the residual's derivative.
        by_reading: `(readings,)`, that of the complex residual by the model's reading.
    """

    residual: Array
    offsets: Array
    amounts: Array
    by_offset: Array
    by_reading: Array

    def plus(self, rows: np.ndarray | float) -> Fit:
        return replace(self, residual=self.residual + rows)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The data, and the loss that compares predictions with them.

    Attributes:
        target: `(readings,)`, what the model should read.
        start: `(readings,)`, what it reads for the initial medium.
        linear: compare readings, and not their logarithms.
        lowered: the logarithm by which `target` was set below the data.
    """

    rows: Rows
    target: np.ndarray
    start: np.ndarray
    linear: bool
    robust: bool
    lowered: np.ndarray | float = 0.0

    def fit(self, prediction: Prediction, covariance: Covariance) -> Fit:
        """Compare, at the offsets and the amounts of each error that suit the data best.

        Those minimise `value`, so its gradient needs no derivative of them.
        """
        rows = self.rows
        xp = namespace(prediction.readings)
        modelled = prediction.readings.ravel()[np.flatnonzero(rows.channels.usable)]
        free = rows.gains
        if prediction.rates is not None:
            free = np.hstack([free, prediction.rates[:, None] * rows.delays])
        patterns = covariance.patterns
        correction = prediction.correction
        is_amount = np.r_[np.zeros(free.shape[1]), np.ones(patterns.shape[1])]
        found = xp.zeros(len(is_amount))
        is_quadratic = not (self.robust or (self.linear and free.size))
        passes = 1 + bool(free.size) if is_quadratic else _REWEIGHTINGS
        for done in range(passes if len(found) else 0):
            # A logarithmic pass comes first: gains may be off by many orders of magnitude.
            linear = self.linear and bool(done or not rows.gain_scope or rows.reading.baseline)
            fit = self._compare(constant(modelled), free, patterns, found, linear).plus(correction)
            weights = self.weights(fit.residual, covariance)
            if self.linear and not linear:
                weights = weights * rows.for_each_part(rows.reading.brightness(self.target) > 0)
            design = xp.hstack([fit.by_offset, patterns]) * weights[:, None]
            normal = design.T @ design
            # Only the products of gains are determined; a faint ridge picks one split.
            ridge = 1e-11 * xp.max(normal.diagonal() * (1 - is_amount))
            normal = normal + xp.diag(xp.where(is_amount, 1, ridge))
            pull = design.T @ (weights * fit.residual) + is_amount * found
            found = found - xp.linalg.solve(normal, pull)
        return self._compare(modelled, free, patterns, found, self.linear).plus(correction)

    def loss(self, residual: Array, scatter: np.ndarray) -> Array:
        """Σ s, for s = residual² / scatter; or if robust, Cauchy's Σ c² log(1 + s / c²)."""
        squares = residual**2 / scatter
        if self.robust:
            squares = OUTLIER**2 * namespace(squares).log1p(squares / OUTLIER**2)
        return squares.sum()

    def value(self, fit: Fit, covariance: Covariance) -> Array:
        """The loss, and the price of the errors."""
        return self.loss(fit.residual, covariance.scatter) + fit.amounts @ fit.amounts

    def weights(self, residual: Array, covariance: Covariance) -> Array:
        """Row weights of the least-squares problem that touches `loss` here from above."""
        return (covariance.scatter + self.robust * (residual / OUTLIER) ** 2) ** -0.5

    def cotangent(self, fit: Fit, covariance: Covariance) -> np.ndarray:
        """The array c, shaped as the readings, with d(value / 2) = Re sum(c * d readings)."""
        rows = self.rows
        pull = self.weights(fit.residual, covariance) ** 2 * fit.residual / rows.sigma
        return rows.channels.scatter(np.conj(rows.reading.join(pull)) * fit.by_reading, 0)

    def log_residual(self, fit: Fit) -> np.ndarray:
        """log(data / fit), in the shape of the data."""
        channels = self.rows.channels
        error = self.rows.logarithms(fit.residual)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.log1p(error) if self.linear else error
        return channels.scatter(self.lowered - error, np.nan).reshape(channels.given_shape)

    def delays(self, prediction: Prediction, fit: Fit) -> np.ndarray:
        """`(pairs,)` in ns, if they are fitted."""
        assert prediction.delays is not None
        channels = self.rows.channels
        later = channels.members(self.rows.delay_scope) @ fit.offsets[self.rows.gains.shape[1] :]
        return np.asarray(prediction.delays[channels.pairs] + later)

    def instrument(self, prediction: Prediction, fit: Fit) -> dict[str, np.ndarray]:
        """The gains and delays that are fitted, as fields of a Result."""
        rows = self.rows
        channels = rows.channels
        gains = np.exp(rows.reading.join(fit.offsets[: rows.gains.shape[1]]))
        colours, sources = channels.pairs.shape[:2]
        fields = {}
        if rows.gain_scope == "pairs":
            fields["pair_gains"] = channels.by_pair(gains, np.nan)
        elif rows.gain_scope == "global":
            fields["pair_gains"] = gains[:, None, None] * np.ones(channels.pairs.shape)
        elif rows.gain_scope:
            fields["source_gains"] = gains.reshape(colours, -1)[:, :sources]
            fields["detector_gains"] = gains.reshape(colours, -1)[:, sources:]
        if rows.delay_scope:
            fields["delays_ns"] = channels.by_pair(self.delays(prediction, fit), np.nan)
        return {name: channels.as_given(array) for name, array in fields.items()}

    @cached_property
    def _logarithm(self) -> Callable[[Array], Array]:
        rows = self.rows
        return rows.reading.logarithm(rows.channels, self.start / self.target, rows.gain_scope)

    def _compare(
        self, modelled: Array, free: np.ndarray, patterns: np.ndarray, found: Array, linear: bool
    ) -> Fit:
        """`found` holds the offsets, then the amounts of the patterns."""
        rows = self.rows
        xp = namespace(modelled, found)
        offsets = found[: free.shape[1]]
        amounts = found[free.shape[1] :]
        observed, slope = rows.reading.observed(modelled)
        ratio = observed / self.target
        if linear:
            gain = xp.exp(free @ offsets)
            error = gain * ratio + rows.reading.baseline / self.target - 1
            by_offset = rows.of((gain * ratio)[:, None] * free)
            by_reading = slope * gain / self.target
        else:
            dark = rows.reading.brightness(ratio) < _FAINTEST
            ratio = xp.where(dark, _FAINTEST, ratio)
            error = self._logarithm(ratio) + free @ offsets
            by_offset = rows.of(free)
            by_reading = xp.where(dark, 0, slope / (ratio * self.target))
        return Fit(rows.of(error) + patterns @ amounts, offsets, amounts, by_offset, by_reading)


def anchor(
    observations: Observations, modelled: np.ndarray, blank: np.ndarray | None, options: Options
) -> Misfit:
    """The misfit, once the model's readings of the initial medium are known, and the `blank` ones
    of a `reference_medium`."""
    if not np.isfinite(modelled).all():
        raise InputError("The model gives no finite readings for initial. Check its units.")
    rows = observations.rows
    reading = rows.reading
    linear = options.misfit == "linear"
    first = reading.observed(modelled)[0]
    signed = linear and options.reference is None
    usable = reading.within_model(rows.channels, observations.data, first, signed)
    channels = replace(rows.channels, usable=usable)
    by_optode = rows.gain_scope is True or options.reference is not None
    reading.check(channels, observations.data, first, by_optode)
    at_rest = first if blank is None else reading.observed(blank)[0]
    if blank is not None:
        usable = reading.within_model(channels, observations.data, at_rest, False)
        channels = replace(channels, usable=usable)
    target = observations.data[usable]
    nominal = rows.nominal
    lowered: np.ndarray | float = 0.0
    if observations.reference is not None:
        reference = observations.reference[usable]
        target, widening = reading.referred(channels, target, reference, at_rest[usable])
        wider = channels.scatter(widening * np.ones(len(target)), 1)
        nominal = tuple(level * wider for level in nominal)
    elif options.photons and not linear and options.reference is None:
        lowered = reading.count_bias(channels, target * options.photons)
        target = target * np.exp(-lowered)
    rows = replace(rows, channels=channels, nominal=nominal)
    return Misfit(rows, target, first[usable], linear, bool(options.robust), lowered)
