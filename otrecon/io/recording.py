"""Readings over time, whatever file they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from forward.support.arrays import batches
from forward.support.checks import choice, coordinates, frozen, real_array
from forward.support.errors import InputError
from forward.support.memory import require_memory
from otrecon.io.averaging import average_trials
from otrecon.io.channels import Channels, log_ratios, mean_of_known, nonzero
from otrecon.io.measurements import Measurements
from otrecon.io.trials import Epochs, Stimuli, marks_bad_data, usual_step, whole_trials

# Seconds before a stimulus, and after it for the blood flow to settle.
_BEFORE = 5.0
_AFTER = 15.0
_SHORTEST = 20.0
_AS_IN_A_FRAME = (
    "wavelengths",
    "sources",
    "detectors",
    "frequency_mhz",
    "nominal",
    "source_labels",
    "detector_labels",
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Recording:
    """A time series of readings. Only the channels that were measured take memory.

    Attributes:
        readings: `(times, wavelengths, sources, detectors)`, NaN where missing or inactive.
            It is made when it is first used, and has room for all pairs.
        channels: the same without that room: `samples` `(times, channels)`, and their `indices`.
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

    # `readings` is no field, so that `dataclasses.replace` need not make it.
    channels: Channels
    times: np.ndarray
    wavelengths: np.ndarray
    sources: np.ndarray
    detectors: np.ndarray
    landmarks: Mapping[str, np.ndarray]
    stimuli: Mapping[str, np.ndarray]
    durations: Mapping[str, np.ndarray]
    nominal: Mapping[float, float]
    frequency_mhz: float = 0.0
    relative: bool = False
    noise: np.ndarray | None = None
    source_labels: Sequence[str] | None = None
    detector_labels: Sequence[str] | None = None

    def __init__(
        self,
        readings: ArrayLike | None = None,
        times: ArrayLike = (),
        wavelengths: ArrayLike = (),
        sources: ArrayLike = (),
        detectors: ArrayLike = (),
        *,
        landmarks: Mapping[str, ArrayLike] | None = None,
        stimuli: Mapping[str, ArrayLike] | None = None,
        durations: Mapping[str, ArrayLike] | None = None,
        frequency_mhz: float = 0.0,
        relative: bool = False,
        noise: np.ndarray | None = None,
        nominal: Mapping[float, float] | None = None,
        source_labels: Sequence[str] | None = None,
        detector_labels: Sequence[str] | None = None,
        channels: Channels | None = None,
    ) -> None:
        seconds = rising_times(times)
        channels = _channels(readings, channels, len(seconds))
        # One frame is measurements, whose checks serve here too.
        frame = Measurements(
            channels.spread(channels.samples[0]),
            wavelengths,  # type: ignore[arg-type]
            frequency_mhz,
            sources,  # type: ignore[arg-type]
            detectors,  # type: ignore[arg-type]
            nominal=nominal or {},
            source_labels=source_labels,
            detector_labels=detector_labels,
        )
        onsets = _by_name(stimuli, "stimuli")
        lengths = _by_name(durations, "durations")
        marks = (landmarks or {}).items()
        vars(self).update(
            {name: vars(frame)[name] for name in _AS_IN_A_FRAME},
            channels=channels,
            times=seconds,
            landmarks={name: coordinates(p, 3, f"landmarks[{name!r}]")[0] for name, p in marks},
            stimuli=onsets,
            durations={name: lengths.get(name, np.zeros(len(onsets[name]))) for name in onsets},
            relative=relative,
            noise=noise,
        )

    @cached_property
    def readings(self) -> np.ndarray:
        """`(times, wavelengths, sources, detectors)`, NaN where missing or inactive."""
        return frozen(self.channels.spread(self.channels.samples))

    @property
    def separations(self) -> np.ndarray:
        """The distance `(sources, detectors)` across each pair, in mm."""
        return np.linalg.norm(self.sources[:, None] - self.detectors, axis=2)

    @property
    def optical_density(self) -> np.ndarray:
        """−ln(reading / its mean over time), shaped as `readings`; or as the file gave it."""
        samples = self.channels.samples
        scale = 1 if self.relative else nonzero(mean_of_known(samples))
        return self.channels.spread(-log_ratios(samples, scale))

    @property
    def saturated(self) -> np.ndarray:
        """Channels `(wavelengths, sources, detectors)` that sit still at the instrument's ceiling.

        They look free of noise, and would hold an image at zero. Still is under a fiftieth of the
        median channel's fluctuation; of optical density, that is all that can be seen.
        """
        samples = self.channels.samples
        means = mean_of_known(samples)
        spread = np.empty(len(means))
        for part in batches(len(means), len(samples), 1 << 21):
            logs = log_ratios(samples[:, part], nonzero(means[part])).real
            spread[part] = np.sqrt(mean_of_known((logs - mean_of_known(logs)) ** 2))
        level = np.nan_to_num(np.abs(means))
        still = spread < np.median(spread[~np.isnan(spread)]) / 50
        at_ceiling = self.relative | (level > 0.9 * level.max())
        return self.channels.spread(still & at_ceiling, elsewhere=False)

    def mean(self, window: tuple[float, float] | None = None) -> np.ndarray:
        """The mean `(wavelengths, sources, detectors)` from `start` to `stop` in s, or over all."""
        kept = slice(None) if window is None else during(self.times, window, "window")
        return self.channels.spread(mean_of_known(self.channels.samples[kept]))

    def keep(self, channels: ArrayLike) -> "Recording":
        """A copy that is NaN outside a boolean mask, `(sources, detectors)` or as `mean()`."""
        mask = np.asarray(channels)
        shape = self.channels.shape
        if mask.dtype != bool or mask.shape not in (shape, shape[1:]):
            raise InputError(
                f"channels must be a boolean mask of shape {shape[1:]} or {shape}, got "
                f"{mask.dtype} of shape {mask.shape}. For instance: recording.separations < 45."
            )
        return replace(self, channels=self.channels.select(self.channels.pick(mask)))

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
        return average_over(self, epochs_of(self, self._stimulus(stimulus), window, baseline))

    def _stimulus(self, name: str | None) -> str:
        if not self.stimuli:
            raise InputError(
                "The recording has no stimuli. Image it from a baseline, or give their onsets in "
                's: dataclasses.replace(recording, stimuli={"task": [30, 90]}).'
            )
        if name is not None:
            return choice(str(name), "stimulus", self.stimuli)
        conditions = [other for other in self.stimuli if not marks_bad_data(other)]
        if len(conditions) != 1:
            raise InputError(
                f"Name one of the stimuli {', '.join(map(repr, self.stimuli))}: as the first "
                "argument of block_average, or after --stimulus."
            )
        return conditions[0]

    def __repr__(self) -> str:
        _, sources, detectors = self.channels.shape
        parts = [
            f"{len(self.times):,} times from {self.times[0]:.4g} to {self.times[-1]:.4g} s",
            f"{sources} sources × {detectors} detectors in {self.sources.shape[1]}D",
            "/".join(f"{nm:g}" for nm in self.wavelengths) + " nm",
            f"{len(self.channels.indices):,} channels",
            *(f"{len(onsets)} × {name!r}" for name, onsets in self.stimuli.items()),
        ]
        return f"Recording({', '.join(parts)})"


def epochs_of(
    recording: Recording,
    name: str,
    window: tuple[float, float] | None,
    baseline: tuple[float, float] | None,
) -> Epochs:
    """The trials and samples that `Recording.block_average` takes."""
    if window is None:
        window = -_BEFORE, max(float(np.median(recording.durations[name])) + _AFTER, _SHORTEST)
    start, stop = as_span(window, "window")
    if baseline is None and start >= 0:
        raise InputError(
            f"window starts at {start:g} s, which leaves no baseline before the onset. Start "
            "it earlier, or pass baseline."
        )
    first, last = (start, 0.0) if baseline is None else as_span(baseline, "baseline")
    start = min(start, first)
    stop = max(stop, last)
    samples = recording.channels.samples
    seen = ~np.isnan(samples).all(axis=1)
    stimuli = Stimuli(dict(recording.stimuli), dict(recording.durations))
    onsets = whole_trials(name, stimuli, (start, stop), recording.times, seen)
    step = usual_step(recording.times)
    require_memory(
        100 * (stop - start) / step * samples.shape[1],
        f"A window of {stop - start:g} s, in samples of {step:.3g} s,",
        "Shorten the window.",
    )
    lags = _ticks(start, stop, step, "window")
    return Epochs(name, onsets, lags, _ticks(first, last, step, "baseline"))


def average_over(recording: Recording, epochs: Epochs) -> Recording:
    """See `Recording.block_average`."""
    name, onsets, lags, rest = epochs
    channels = recording.channels
    response, noise = average_trials(channels.samples, recording.times, onsets, lags, rest)
    return replace(
        recording,
        channels=channels.with_samples(response),
        times=lags,
        stimuli={name: np.zeros(1)},
        durations={name: np.median(recording.durations[name], keepdims=True)},
        noise=channels.spread(noise) if len(onsets) > 1 else None,
    )


def during(times: np.ndarray, window: ArrayLike, name: str) -> slice:
    """Which of the rising `times` lie from a window's start to its stop. At least one does."""
    start, stop = as_span(window, name)
    kept = np.flatnonzero((times >= start - 1e-9) & (times <= stop + 1e-9))
    if not kept.size:
        raise InputError(
            f"{name} must hold a sample, got {start:g} to {stop:g} s. The recording runs from "
            f"{times[0]:g} to {times[-1]:g} s."
        )
    return slice(kept[0], kept[-1] + 1)


def rising_times(times: ArrayLike) -> np.ndarray:
    """`times` `(times,)` in s, which must not decrease."""
    seconds = real_array(times, "times").ravel()
    if (back := np.flatnonzero(np.diff(seconds) < 0)).size:
        raise InputError(
            f"times must not decrease, got {seconds[back[0]]:g} then {seconds[back[0] + 1]:g} s at "
            f"sample {back[0] + 1}. Split the recording there."
        )
    return seconds


def _channels(readings: ArrayLike | None, channels: Channels | None, count: int) -> Channels:
    """The channels that have any reading at `count` times: of `readings`, if those are given."""
    if readings is not None or channels is None:
        dense = np.asarray(readings)
        if dense.dtype.kind not in "fiuc" or dense.shape[:-3] != (count,) or not count:
            raise InputError(
                f"readings must be numbers of shape (times, wavelengths, sources, detectors) for "
                f"{count} times, got {dense.dtype} of shape {dense.shape}."
            )
        require_memory(
            2.0 * dense.itemsize * dense.size, f"A recording of {count:,} samples", "Shorten it."
        )
        channels = Channels.of(dense)
    if len(channels.samples) != count:
        raise InputError(
            f"Got {count} times for {len(channels.samples)} samples, expected one each."
        )
    if np.isinf(channels.samples).any():
        raise InputError("readings hold infinite values. Mark a missing reading with NaN.")
    channels = channels.select(~np.isnan(channels.samples).all(axis=0))
    if not len(channels.indices):
        raise InputError("The recording has no usable reading: all are missing or inactive.")
    frozen(channels.samples)
    return channels


def _by_name(values: Mapping[str, ArrayLike] | None, name: str) -> dict[str, np.ndarray]:
    items = (values or {}).items()
    return {str(key): real_array(value, f"{name}[{key!r}]").ravel() for key, value in items}


def as_span(window: ArrayLike, name: str) -> tuple[float, float]:
    """`window` as its start and its stop, in s."""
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
