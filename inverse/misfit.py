"""How far predicted readings lie from measured ones, in units of their noise.

Residuals are real vectors: the amplitudes of the usable readings, then their phases if any.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from forward.support.checks import choice, positive
from forward.support.errors import InputError, ResolutionWarning, warn
from inverse.readings import as_readings, noise_level, usable_readings
from inverse.support import constant, namespace

NOMINAL_NOISE = 0.01  # where an estimate of the noise starts
_OUTLIER = 4.0  # standard deviations at which a robust misfit halves a reading's weight
_FAINTEST = 1e-30  # share of the measured reading below which a prediction counts as dark
_TURNS = np.linspace(-2, 2, 33)  # trial trends of the phase error, over the longest distance


@dataclass(frozen=True)
class Fit:
    """Predictions set against the data.

    Attributes:
        residual: `(rows,)`, in units of the nominal noise.
        offsets: log gains: of the amplitudes, then of the phases.
        slope: `(readings,)`, the complex residual's derivative by its log gain.
        factor: `(readings,)`, its derivative by the prediction.
    """

    residual: Any
    offsets: Any
    slope: Any
    factor: Any


class Misfit:
    """Data, noise and unknown gains. Construction only validates; `anchor` completes it.

    Attributes:
        shape: `(wavelengths, sources, detectors)`.
        used: flat indices of the readings that count.
        sigma: `(rows,)`, the nominal standard deviation of each row.
        block: `(rows,)`. Rows of one wavelength and kind (amplitude, phase) share a noise level.
        stated: `(blocks,)`, whether the user gave that level.
        freedom: rows less the gains that they determine.
    """

    def __init__(
        self,
        model: Any,
        data: Any,
        wavelengths: int | None,
        *,
        noise: Any,
        phase_noise: Any,
        reference: Any,
        fit_gains: bool,
        robust: bool,
        reference_noise_ratio: float = 1.0,
        misfit: str = "log",
    ) -> None:
        self.linear = choice(misfit, "misfit", ("log", "linear")) == "linear"
        self.robust, self.fit_gains = bool(robust), bool(fit_gains)
        self.distance = cdist(model.probe.sources, model.probe.detectors)
        self.shape = (wavelengths or 1, *self.distance.shape)
        self.given_shape = self.shape if wavelengths else self.shape[1:]
        modulated = bool(model.frequency_mhz)
        self._data = as_readings(data, "data", self.given_shape, modulated)
        self.phased = np.iscomplexobj(self._data)
        self._reference = None
        usable = usable_readings(self._data, "data", signed=self.linear)
        if reference is not None:
            self._reference = as_readings(reference, "reference", self.given_shape, modulated)
            if np.iscomplexobj(self._reference) != self.phased:
                raise InputError(
                    "One of data and reference is complex and the other real. Give both with "
                    "phase, or both as amplitudes: abs(readings)."
                )
            usable &= usable_readings(self._reference, "reference", signed=False)
        self.relative = reference is not None
        ratio = positive(reference_noise_ratio, "reference_noise_ratio", or_zero=True)
        self.pairing = float(np.hypot(1, ratio)) if self.relative else 1.0

        levels = [noise_level(noise, "noise", 1.0, usable)]
        if self.phased:
            levels.append(noise_level(phase_noise, "phase_noise", np.pi / 180, usable))
        elif not (phase_noise is None or isinstance(phase_noise, str)):
            raise InputError(
                "phase_noise was given, but the data are real and have no phase. Leave it out, "
                "or pass complex readings: amplitude * exp(-1j * radians(lag))."
            )
        self.kinds = len(levels)
        self.stated = np.repeat([level is not None for level in levels], self.shape[0])
        self._levels = [np.full(self.shape, NOMINAL_NOISE) if v is None else v for v in levels]
        self._select(usable)

    def _select(self, usable: np.ndarray) -> None:
        if not usable.any(axis=(1, 2)).all():
            raise InputError(
                "No usable reading is left (at one wavelength at least): all are NaN, zero or "
                "negative in data or reference. Pass linear amplitudes, not their logarithms."
            )
        self.usable, self.used = usable, np.flatnonzero(usable)
        wavelengths, sources, detectors = self.shape
        self.sigma = self.pairing * np.concatenate([level[usable] for level in self._levels])
        colour, source, detector = np.nonzero(usable)
        self.block = np.concatenate([colour + kind * wavelengths for kind in range(self.kinds)])
        optodes = sources + detectors
        self._optodes = np.zeros((len(colour), wavelengths * optodes * self.fit_gains))
        self.freedom = len(self.sigma)
        if self.fit_gains:
            for optode in (source, sources + detector):
                self._optodes[np.arange(len(colour)), colour * optodes + optode] = 1
            self.freedom -= self.kinds * np.linalg.matrix_rank(self._optodes.T @ self._optodes)
        if not self.freedom:
            raise InputError(
                f"Gains alone would explain all {len(colour)} usable readings, and leave nothing "
                "to image. Add optodes, or turn fit_gains off and use a reference."
            )

    def anchor(self, initial: np.ndarray) -> None:
        """Take the model's readings of the initial medium, of `shape`."""
        signed = np.abs(initial) if np.iscomplexobj(initial) else initial
        if (self.relative or not self.linear) and (dark := self.usable & ~(signed > 0)).any():
            warn(
                f"The model predicts {dark.sum()} non-positive readings for the initial medium; "
                "they are left out of the misfit. Use smaller cells or more directions.",
                ResolutionWarning,
            )
            self._select(self.usable & ~dark)
        start = (initial if self.phased else signed)[self.usable]
        self._target = self._data[self.usable]
        if self._reference is not None:
            self._target = self._target * start / self._reference[self.usable]
        lengths = np.broadcast_to(self.distance, self.shape)[self.usable]
        self._trends = 2 * np.pi * np.outer(_TURNS, lengths / (lengths.max() or 1))
        self._shift = np.zeros(len(self.used))
        if self.phased and self.fit_gains:
            self._shift = self._optode_phases(np.angle(start / self._target))

    def _optode_phases(self, error: np.ndarray) -> np.ndarray:
        """The optodes' share of a wrapped phase error: the best rank-one fit to its phasors."""
        phasors = np.zeros((len(_TURNS), *self.shape), complex)
        phasors[:, self.usable] = np.exp(1j * (error - self._trends))
        left, strength, right = np.linalg.svd(phasors, full_matrices=False)
        best = _gentlest(strength[..., 0].sum(axis=1))
        return (np.angle(left[best, :, :, :1]) + np.angle(right[best, :, :1, :]))[self.usable]

    def _unwrap(self, error: Any) -> Any:
        """A phase error on the branch that grows steadily with distance, from zero at none."""
        xp = namespace(error)
        free = constant(error) - self._shift
        best = _gentlest(xp.cos(free - self._trends).sum(axis=1))
        turns = xp.round((free - xp.asarray(self._trends)[best]) / (2 * np.pi))
        return error - 2 * np.pi * turns

    def rows(self, values: Any) -> Any:
        """Complex `(readings, ...)` as real `(rows, ...)` in units of the nominal noise."""
        xp = namespace(values)
        stacked = xp.concatenate([values.real, values.imag]) if self.phased else values.real
        return (stacked.T / self.sigma).T

    def block_rms(self, rows: np.ndarray) -> np.ndarray:
        """The root mean square of `(rows,)` within each block."""
        return np.sqrt(np.bincount(self.block, rows**2) / np.bincount(self.block))

    def _complex(self, rows: Any) -> Any:
        half = len(rows) // 2
        return rows[:half] + 1j * rows[half:] if self.phased else rows

    def gain_rows(self, slope: Any) -> Any:
        """The residual's derivative by the offsets, `(rows, offsets)`."""
        columns = slope[:, None] * self._optodes
        xp = namespace(columns)
        return self.rows(xp.hstack([columns, 1j * columns]) if self.phased else columns)

    def _compare(self, predicted: Any, offsets: Any, linear: bool) -> Fit:
        xp = namespace(predicted)
        log_gain = self._optodes @ self._complex(offsets)
        direction = 1.0
        if xp.iscomplexobj(predicted) and not self.phased:
            predicted, direction = xp.abs(predicted), xp.exp(-1j * xp.angle(predicted))
        ratio = predicted / self._target
        if linear:
            gain = xp.exp(log_gain)
            factor = direction * gain / self._target
            return Fit(self.rows(gain * ratio - 1), offsets, gain * ratio, factor)
        dark = (xp.abs(ratio) if self.phased else ratio) < _FAINTEST
        ratio = xp.where(dark, _FAINTEST, ratio)
        error = xp.log(xp.abs(ratio)) + log_gain
        if self.phased:
            error = error + 1j * self._unwrap(xp.angle(ratio))
        factor = xp.where(dark, 0, direction / (ratio * self._target))
        return Fit(self.rows(error), offsets, xp.ones(len(self.used)), factor)

    def fit(self, predicted: Any, levels: np.ndarray) -> Fit:
        """Compare readings of `shape` with the data, at the gains that suit them best.

        `levels` `(blocks,)` multiply the nominal noise. The gains minimise `value`, so its
        gradient needs no derivative of them.
        """
        xp = namespace(predicted)
        predicted = predicted.ravel()[self.used]
        offsets = xp.zeros(self._optodes.shape[1] * self.kinds)
        passes = 25 if self.robust or self.linear else 2
        for count in range(passes * self.fit_gains):
            # A logarithmic pass comes first: gains may be off by many orders of magnitude.
            fit = self._compare(constant(predicted), offsets, self.linear and count > 0)
            weights = self.weights(fit.residual, levels)
            if self.linear and not count and not self.phased:
                weights = weights * (self._target > 0)
            design = self.gain_rows(fit.slope) * weights[:, None]
            normal = design.T @ design
            # Only the products of gains are determined; a faint ridge picks one split.
            normal = normal + 1e-11 * normal.max() * np.eye(len(offsets))
            offsets = offsets - xp.linalg.solve(normal, design.T @ (weights * fit.residual))
        return self._compare(predicted, offsets, self.linear)

    def value(self, residual: Any, levels: np.ndarray) -> Any:
        """The sum of squared residuals or, if robust, of their Cauchy losses."""
        squares = (residual / levels[self.block]) ** 2
        if self.robust:
            squares = _OUTLIER**2 * namespace(squares).log1p(squares / _OUTLIER**2)
        return squares.sum()

    def weights(self, residual: Any, levels: np.ndarray) -> Any:
        """Row weights of the least-squares problem that touches `value` here from above."""
        scale = levels[self.block]
        return (1 + self.robust * (residual / scale / _OUTLIER) ** 2) ** -0.5 / scale

    def cotangent(self, fit: Fit, levels: np.ndarray) -> np.ndarray:
        """The array c of `shape` with d(value / 2) = Re sum(c * d readings)."""
        pull = self.weights(fit.residual, levels) ** 2 * fit.residual / self.sigma
        return self.scatter(np.conj(self._complex(pull)) * fit.factor, 0)

    def scatter(self, values: np.ndarray, missing: float) -> np.ndarray:
        """Values of the usable readings, put back into an array of `shape`."""
        array = np.full(self.shape, missing, values.dtype)
        array[self.usable] = values
        return array

    def log_residual(self, fit: Fit) -> np.ndarray:
        """log(data / fit), in the shape of the data."""
        error = self._complex(fit.residual * self.sigma)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.log1p(error) if self.linear else error
        return self.scatter(-error, np.nan).reshape(self.given_shape)

    def gains(self, fit: Fit) -> list[Any]:
        """The sources' and the detectors' factors, or None twice."""
        if not self.fit_gains:
            return [None, None]
        gains = np.exp(self._complex(fit.offsets)).reshape(*self.given_shape[:-2], -1)
        return np.split(gains, [self.shape[1]], axis=-1)


def _gentlest(coherence: Any) -> Any:
    """The index of the best trend. Few distances alias trends, so a steep one must earn it."""
    return namespace(coherence).argmax(coherence * (1 - 0.1 * np.abs(_TURNS)))
