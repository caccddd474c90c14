"""What is done to a recording's channels before any image: pruning and filtering."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import choice, real_array
from forward.support.errors import InputError
from otrecon.anatomy.registration import optode_names
from otrecon.io.channels import log_ratios, mean_of_known, nonzero
from otrecon.io.recording import Recording
from otrecon.io.trials import marks_bad_data, pauses, usual_step

# In Hz. Blood's response lies below the upper end, and the pulse above it.
BAND = (0.01, 0.5)
# The relative fluctuation beyond which a channel is hopeless, as in NeuroDOT.
_MOST_NOISE = 0.075
# Light falls with distance, so a channel that is this much rougher than longer ones has a fault.
_MOST_OVER_OTHERS = 10.0
_ORDER = 3  # of each Butterworth filter


def conditions(recording: Recording, stimulus: object = None, minus: object = None) -> list[str]:
    """The `stimulus`, or by default all that have trials and mark no spoilt stretch.

    False gives none. `minus`, that of a contrast, is only checked.
    """
    stimuli = recording.stimuli.items()
    known = [name for name, onsets in stimuli if len(onsets) and not marks_bad_data(name)]
    is_named = stimulus is not None and stimulus is not False
    if minus is not None and (not is_named or str(stimulus) == str(minus)):
        raise InputError(f"A contrast needs two conditions. Name a stimulus other than {minus!r}.")
    if not is_named:
        return known if stimulus is None else []
    if not known:
        raise InputError(f"The recording has no stimuli, and so no {stimulus!r}. Leave it out.")
    if minus is not None:
        choice(str(minus), "minus", known)
    return [choice(str(stimulus), "stimulus", known)]


def log_readings(recording: Recording) -> np.ndarray:
    """`(times, channels)`, ln of each reading over its channel's mean. NaN where it is dark."""
    samples = recording.channels.samples
    return log_ratios(samples, nonzero(mean_of_known(samples)))


def usual_band(recording: Recording) -> tuple[float, float]:
    """`BAND`, but low enough to pass a task that repeats slowly."""
    return min(BAND[0], 1 / (3 * _period(recording))), BAND[1]


def band_doubt(recording: Recording, band: ArrayLike) -> str | None:
    """The `band` cuts into the task's own rate."""
    low = float(np.ravel(band)[0])
    period = _period(recording)
    if low * period <= 2 / 3:
        return None
    return (
        f"The filter starts at {low:g} Hz, and the task repeats every {period:.0f} s. That shrinks "
        f"the response, and may turn its sign: start below {0.5 / period:.2g} Hz."
    )


def _period(recording: Recording) -> float:
    """In s, that of the slowest condition."""
    onsets = [np.unique(recording.stimuli[name]) for name in conditions(recording)]
    periods = [np.median(np.diff(each)) for each in onsets if len(each) > 1]
    periods += [2 * recording.durations[name].max() for name in conditions(recording)]
    return float(max([1.0, *periods]))


def filtered(recording: Recording, band: ArrayLike) -> Recording:
    """With only the frequencies of `band`, `(low, high)` in Hz, in its log readings.

    The filters shift nothing in time. They bridge missing samples, and stop at pauses.
    """
    ends = real_array(band, "band")
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"band must be (low, high) in Hz, such as (0.01, 0.5); got {band!r}.")
    if ends[0] >= (highest := 0.5 / usual_step(recording.times)):
        raise InputError(f"band starts at {ends[0]:g} Hz, and the samples hold {highest:.3g} Hz.")
    channels = recording.channels
    passed = _within(log_readings(recording), recording.times, *ends)
    samples = mean_of_known(channels.samples) * np.exp(passed)
    return replace(recording, channels=channels.with_samples(samples))


def _within(logs: np.ndarray, times: np.ndarray, low: float, high: float) -> np.ndarray:
    """`logs` `(times, channels)`, filtered. What is NaN stays so."""
    rate = 1 / usual_step(times)
    stretches = np.split(logs, pauses(times) + 1)
    passed = np.concatenate([_passed(bridged(part), rate, low, high) for part in stretches])
    return np.where(np.isnan(logs), np.nan, passed)


def _passed(logs: np.ndarray, rate: float, low: float, high: float) -> np.ndarray:
    from scipy import signal  # which would slow every import of otrecon

    def through(cutoff: float, kind: str, values: np.ndarray) -> np.ndarray:
        sections = signal.butter(_ORDER, cutoff, kind, fs=rate, output="sos")
        padding = min(len(values) - 1, int(3 * rate / cutoff))
        return signal.sosfiltfilt(sections, values, axis=0, padtype="even", padlen=padding)

    if high < rate / 2:
        logs = through(high, "lowpass", logs)
    # A stretch that is shorter than one period, such as a mean response, holds no drift to remove.
    if low * len(logs) / rate >= 1 and low < rate / 2:
        logs = through(low, "highpass", signal.detrend(logs, axis=0))
    return logs


def bridged(values: np.ndarray) -> np.ndarray:
    """`(times, channels)` with straight lines across NaN, and zeros where nothing is known."""
    missing = np.isnan(values)
    whole = np.where(missing, 0, values)
    for k in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        gaps = missing[:, k]
        whole[gaps, k] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), values[~gaps, k])
    return whole


def faults(recording: Recording) -> dict[str, np.ndarray]:
    """By reason, the masks `(channels,)` of the channels that no image should use."""
    channels = recording.channels
    logs = log_readings(recording).real
    recorded = ~np.isnan(logs).all(axis=1)
    dark = np.isnan(logs[recorded]).mean(axis=0) > 0.5
    steps = np.diff(logs, axis=0)
    roughness = np.sqrt(np.nan_to_num(mean_of_known(steps**2)) / 2)
    slow = _within(logs, recording.times, *BAND)
    noisy = np.fmax(roughness, np.sqrt(mean_of_known(slow**2))) > _MOST_NOISE

    separations = channels.pick(recording.separations)
    typical = np.array([np.median(roughness[separations >= 0.9 * own]) for own in separations])
    noisy |= roughness > _MOST_OVER_OTHERS * np.maximum(typical, np.median(roughness))
    return {
        "mostly missing or dark": dark,
        "saturated or constant": channels.pick(recording.saturated) | (roughness == 0),
        "noisy": noisy,
    }


def pruned(recording: Recording) -> tuple[Recording, dict[str, list[str]]]:
    """Without the pairs that have a fault at any wavelength, and their names by reason."""
    kept = np.ones(recording.channels.shape[1:], bool)
    dropped = {}
    for reason, mask in faults(recording).items():
        pairs = kept & recording.channels.spread(mask, elsewhere=False).any(axis=0)
        kept &= ~pairs
        if pairs.any():
            dropped[reason] = pair_names(recording, pairs)
    if not recording.channels.pick(kept).any():
        raise InputError(
            f"Every pair was dropped: {counted(dropped)}. Check the recording, or pass prune=False."
        )
    return recording.keep(kept), dropped


def own_names(recording: Recording) -> tuple[list[str], list[str]]:
    """Of the sources and of the detectors: the file's, or else S1, S2, … and D1, D2, …."""
    count = len(recording.sources)
    numbered = optode_names(count, len(recording.detectors))
    short = [name[0].upper() + name.split()[1] for name in numbered]
    return (
        list(recording.source_labels or short[:count]),
        list(recording.detector_labels or short[count:]),
    )


def pair_names(recording: Recording, pairs: np.ndarray) -> list[str]:
    """Such as "S1-D3", for a mask `(sources, detectors)`."""
    sources, detectors = own_names(recording)
    return [f"{sources[s]}-{detectors[d]}" for s, d in np.argwhere(pairs)]


def counted(dropped: dict[str, list[str]]) -> str:
    """Such as "2 noisy (S1-D3, S2-D3)"."""
    return "; ".join(
        f"{len(names)} {reason}" + f" ({', '.join(names)})" * (len(names) <= 8)
        for reason, names in dropped.items()
    )
