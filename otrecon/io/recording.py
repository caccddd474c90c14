"""Readings over time, whatever file they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from forward.support.checks import choice, coordinates, frozen, real_array
from forward.support.errors import InputError
from otrecon.io.measurements import Measurements
from otrecon.io.trials import usual_step, whole_trials

# Seconds before a stimulus, and after it for the blood flow to settle.
_BEFORE, _AFTER, _SHORTEST = 5.0, 15.0, 20.0


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A time series of readings.

    Attributes:
        readings: `(times, wavelengths, sources, detectors)`, NaN where missing or inactive.
        times: `(times,)` in s.
        wavelengths: `(wavelengths,)` in nm.
        sources, detectors: `(count, 2 or 3)` positions in mm.
        landmarks: points `(3,)` in the optodes' frame, by name.
        stimuli: onsets `(trials,)` in s, by name.
        durations: `(trials,)` in s, by name; 0 where the file gives none.
        frequency_mhz: the modulation frequency; 0 for steady light.
        relative: whether the readings are exp(−optical density), each channel on its own scale.
        noise: of a block average, each channel's relative standard error over the trials,
            `(wavelengths, sources, detectors)`. Otherwise None.
        nominal, source_labels, detector_labels: as in `Measurements`.
    """

    readings: np.ndarray
    times: np.ndarray
    wavelengths: np.ndarray
    sources: np.ndarray
    detectors: np.ndarray
    _: KW_ONLY
    landmarks: Mapping[str, np.ndarray] = field(default_factory=dict)
    stimuli: Mapping[str, np.ndarray] = field(default_factory=dict)
    durations: Mapping[str, np.ndarray] = field(default_factory=dict)
    frequency_mhz: float = 0.0
    relative: bool = False
    noise: np.ndarray | None = None
    nominal: Mapping[float, float] = field(default_factory=dict)
    source_labels: Sequence[str] | None = None
    detector_labels: Sequence[str] | None = None

    def __post_init__(self) -> None:
        readings, times = np.asarray(self.readings), real_array(self.times, "times").ravel()
        if (
            readings.dtype.kind not in "fiuc"
            or readings.shape[:-3] != times.shape
            or not times.size
        ):
            raise InputError(
                f"readings must be numbers of shape (times, wavelengths, sources, detectors) for "
                f"{len(times)} times, got {readings.dtype} of shape {readings.shape}."
            )
        if np.isinf(readings).any():
            raise InputError("readings hold infinite values. Mark a missing reading with NaN.")
        if np.isnan(readings).all():
            raise InputError("The recording has no usable reading: all are missing or inactive.")
        if (back := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"times must not decrease, got {times[back[0]]:g} then {times[back[0] + 1]:g} s at "
                f"sample {back[0] + 1}. Split the recording there."
            )
        frame = Measurements(
            readings[0],
            self.wavelengths,
            self.frequency_mhz,
            self.sources,
            self.detectors,
            nominal=self.nominal,
            source_labels=self.source_labels,
            detector_labels=self.detector_labels,
        )
        stimuli = {
            str(k): real_array(v, f"stimuli[{k!r}]").ravel() for k, v in self.stimuli.items()
        }
        durations = {str(k): real_array(v, f"durations[{k!r}]") for k, v in self.durations.items()}
        vars(self).update(
            vars(frame),
            readings=frozen(readings.astype(frame.readings.dtype)),
            times=times,
            landmarks={
                k: coordinates(p, 3, f"landmarks[{k!r}]")[0] for k, p in self.landmarks.items()
            },
            stimuli=stimuli,
            durations={k: durations.get(k, np.zeros(len(v))) for k, v in stimuli.items()},
        )

    @property
    def separations(self) -> np.ndarray:
        """The distance `(sources, detectors)` across each pair, in mm."""
        return np.linalg.norm(self.sources[:, None] - self.detectors, axis=2)

    @property
    def optical_density(self) -> np.ndarray:
        """−ln(reading / its mean over time), shaped as `readings`; or as the file gave it."""
        return -_log(self.readings / (1 if self.relative else _nonzero(self.mean())))

    @property
    def saturated(self) -> np.ndarray:
        """Channels `(wavelengths, sources, detectors)` that sit still at the instrument's ceiling.

        They look free of noise, and would hold an image at zero. Still is under a fiftieth of the
        median channel's fluctuation; of optical density, that is all that can be seen.
        """
        density = self.optical_density.real
        spread = np.sqrt(mean_of_known((density - mean_of_known(density)) ** 2))
        level = np.nan_to_num(np.abs(self.mean()))
        still = spread < np.median(spread[~np.isnan(spread)]) / 50
        return still & (self.relative | (level > 0.9 * level.max()))

    def mean(self, window: tuple[float, float] | None = None) -> np.ndarray:
        """The mean `(wavelengths, sources, detectors)` from `start` to `stop` in s, or over all."""
        kept = slice(None) if window is None else during(self.times, window, "window")
        return mean_of_known(self.readings[kept])

    def keep(self, channels: Any) -> "Recording":
        """A copy that is NaN outside a boolean mask, `(sources, detectors)` or as `mean()`."""
        mask, shape = np.asarray(channels), self.readings.shape[1:]
        if mask.dtype != bool or mask.shape not in (shape, shape[1:]):
            raise InputError(
                f"channels must be a boolean mask of shape {shape[1:]} or {shape}, got "
                f"{mask.dtype} of shape {mask.shape}. For instance: recording.separations < 45."
            )
        return replace(self, readings=np.where(mask, self.readings, np.nan))

    def block_average(
        self,
        stimulus: str | None = None,
        window: tuple[float, float] | None = None,
        baseline: tuple[float, float] | None = None,
    ) -> "Recording":
        """The mean response to a stimulus, as a recording whose times count from the onset.

        Each trial's log readings are taken from their own baseline, which removes slow drift, and
        averaged. The result covers the baseline as well as the window, and `mean(baseline)` is
        its reference.

        Args:
            stimulus: its name, unless there is only one.
            window: `(start, stop)` in s round the onset. By default from 5 s before it to 15 s
                after the stimulus ends, and 20 s at least.
            baseline: `(start, stop)` likewise. By default the part of the window before the onset.
        """
        name = self._stimulus(stimulus)
        if window is None:
            window = -_BEFORE, max(float(np.median(self.durations[name])) + _AFTER, _SHORTEST)
        start, stop = _span(window, "window")
        if baseline is None and start >= 0:
            raise InputError(
                f"window starts at {start:g} s, which leaves no baseline before the onset. Start "
                "it earlier, or pass baseline."
            )
        first, last = (start, 0.0) if baseline is None else _span(baseline, "baseline")
        start, stop = min(start, first), max(stop, last)
        seen = ~np.isnan(self.readings).all(axis=(1, 2, 3))
        onsets = whole_trials(name, self.stimuli[name], (start, stop), self.times, seen)
        step = usual_step(self.times)
        lags, rest = _ticks(start, stop, step, "window"), _ticks(first, last, step, "baseline")

        scale = _nonzero(self.mean())
        used = ~np.isnan(scale)
        logs = _log(self.readings[:, used] / scale[used])
        levels = np.array([mean_of_known(self._at(logs, onset + rest)) for onset in onsets])
        trials = np.array([self._at(logs, onset + lags) for onset in onsets]) - levels[:, None]
        response = mean_of_known(trials)
        readings = np.full((len(lags), *used.shape), np.nan, logs.dtype)
        readings[:, used] = scale[used] * np.exp(response + mean_of_known(levels))
        noise = None
        if len(onsets) > 1:
            others = _nonzero((~np.isnan(trials)).sum(axis=0) - 1)
            variance = mean_of_known((trials - response).real ** 2) / others
            noise = np.full(used.shape, np.nan)
            noise[used] = np.sqrt(mean_of_known(variance))
        return replace(
            self,
            readings=readings,
            times=lags,
            stimuli={name: np.zeros(1)},
            durations={name: np.median(self.durations[name], keepdims=True)},
            noise=noise,
        )

    def _stimulus(self, name: Any) -> str:
        if not self.stimuli:
            raise InputError(
                "The recording has no stimuli. Image it from a baseline, or give their onsets in "
                's: dataclasses.replace(recording, stimuli={"task": [30, 90]}).'
            )
        if name is None and len(self.stimuli) > 1:
            raise InputError(
                f"Name one of the stimuli {', '.join(map(repr, self.stimuli))}: as the first "
                "argument of block_average, or after --stimulus."
            )
        return (
            next(iter(self.stimuli))
            if name is None
            else choice(str(name), "stimulus", self.stimuli)
        )

    def _at(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`series` `(samples, channels)` interpolated to `times`."""
        place = np.interp(times, self.times, np.arange(len(series))).round(6)
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        return series[below] + (place - below)[:, None] * (series[above] - series[below])

    def __repr__(self) -> str:
        count, _, sources, detectors = self.readings.shape
        parts = [
            f"{count:,} times from {self.times[0]:.4g} to {self.times[-1]:.4g} s",
            f"{sources} sources × {detectors} detectors in {self.sources.shape[1]}D",
            "/".join(f"{nm:g}" for nm in self.wavelengths) + " nm",
            f"{(~np.isnan(self.readings).all(axis=0)).sum():,} channels",
            *(f"{len(onsets)} × {name!r}" for name, onsets in self.stimuli.items()),
        ]
        return f"Recording({', '.join(parts)})"


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis of all but NaN, which it is where nothing is known."""
    known = ~np.isnan(values)
    return np.where(known, values, 0).sum(axis=0) * (1 / _nonzero(known.sum(axis=0)))


def during(times: np.ndarray, window: Any, name: str) -> np.ndarray:
    """Which of `times` lie from a window's start to its stop. At least one does."""
    start, stop = _span(window, name)
    if not (kept := (times >= start - 1e-9) & (times <= stop + 1e-9)).any():
        raise InputError(
            f"{name} must hold a sample, got {start:g} to {stop:g} s. The recording runs from "
            f"{times[0]:g} to {times[-1]:g} s."
        )
    return kept


def _span(window: Any, name: str) -> tuple[float, float]:
    ends = real_array(window, name)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"{name} must be (start, stop) in seconds, in that order, got {window!r}.")
    return float(ends[0]), float(ends[1])


def _ticks(start: float, stop: float, step: float, name: str) -> np.ndarray:
    """The multiples of `step` from `start` to `stop`."""
    ticks = step * np.arange(np.ceil(start / step - 1e-6), np.floor(stop / step + 1e-6) + 1)
    if not ticks.size:
        raise InputError(f"{name} holds no sample: they are {step:.3g} s apart. Widen it.")
    return ticks


def _nonzero(values: np.ndarray) -> np.ndarray:
    """`values` with NaN for 0, and for a negative real number: a dark channel has no scale."""
    return np.where(values != 0 if np.iscomplexobj(values) else values > 0, values, np.nan)


def _log(ratios: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.log(_nonzero(ratios))
