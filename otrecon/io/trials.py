"""The trials of a stimulus, and which of them count."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forward.support.errors import InputError, warn
from otrecon.io.repeats import without_repeats

# A pause is a gap of over so many usual steps, and so many seconds. A few lost samples are none.
_PAUSE_STEPS = 3.0
_PAUSE_SECONDS = 1.0
# Copies of a trial differ by this much, if one was stored in single precision.
_SAME_SECONDS = 1e-3


class Stimuli(NamedTuple):
    """The onsets and the durations `(trials,)` in s, by name."""

    onsets: dict[str, np.ndarray]
    durations: dict[str, np.ndarray]


class Epochs(NamedTuple):
    """The `onsets` of a stimulus's trials that count, and in s from each, the `lags` of the
    samples of its response and those of its `rest`."""

    name: str
    onsets: np.ndarray
    lags: np.ndarray
    rest: np.ndarray


def accepted_trials(path: Path, conditions: Iterable[tuple[str, np.ndarray]]) -> Stimuli:
    """The trials that a file lists, less the rejected and the doubled.

    Args:
        conditions: a name with its rows `(trials, 3)` of onset, duration and value. A name may come
            twice. A negative value marks a rejected trial, as in Homer.
    """
    listed: dict[str, np.ndarray] = {}
    for name, rows in conditions:
        listed[name] = np.vstack([listed.get(name, np.empty((0, 3))), rows])
    stimuli = Stimuli({}, {})
    for name, rows in listed.items():
        kept = _accepted(path, name, rows)
        if len(kept):
            stimuli.onsets[name] = kept[:, 0]
            stimuli.durations[name] = kept[:, 1]
    return stimuli


def _accepted(path: Path, name: str, listed: np.ndarray) -> np.ndarray:
    timed = listed[np.isfinite(listed[:, 0])]
    onsets = _snapped(timed[:, 0])
    durations = np.nan_to_num(timed[:, 1], posinf=0, neginf=0)

    def refusal(first: int, repeat: int) -> InputError:
        return InputError(
            f"{path} has the trial of {name!r} at {onsets[first]:g} s twice, lasting "
            f"{durations[first]:g} and {durations[repeat]:g} s. Keep one."
        )

    once = without_repeats(onsets.tolist(), _snapped(durations), refusal)
    # A trial that is stored twice is rejected if either copy is.
    rejected = np.isin(onsets[once], onsets[timed[:, 2] < 0])
    causes = {
        "rejected, by a negative value": int(rejected.sum()),
        "stored twice": len(timed) - len(once),
        "without an onset": len(listed) - len(timed),
    }
    if left_out := [f"{count} {cause}" for cause, count in causes.items() if count]:
        warn(f"{path}: of the {len(listed)} trials of {name!r}, left out: {'; '.join(left_out)}.")
    kept = np.array(once, int)[~rejected]
    values = np.unique(np.nan_to_num(timed[kept, 2], nan=1))
    if len(values) > 1:
        warn(
            f"{path}: the trials of {name!r} have values from {values[0]:g} to {values[-1]:g}, and "
            "all count alike. If they are different conditions, give each a name of its own."
        )
    return np.column_stack([timed[kept, 0], durations[kept]])


def _snapped(seconds: np.ndarray) -> np.ndarray:
    """Times `(count,)`, of which those that differ only by rounding are made equal."""
    rising = np.unique(seconds)
    firsts = rising[np.diff(rising, prepend=-np.inf) > _SAME_SECONDS]
    return firsts[np.searchsorted(firsts, seconds, "right") - 1]


def marks_bad_data(name: str) -> bool:
    """Whether a stimulus is one of MNE's annotations of spoilt stretches, such as BAD_motion."""
    return name == "BAD" or name.upper().startswith("BAD_") or name.startswith("BAD ")


def _bad_stretches(stimuli: Stimuli) -> np.ndarray:
    """The start and the stop `(stretches, 2)` in s of what is annotated as spoilt."""
    stretches = [
        np.column_stack([onsets, onsets + stimuli.durations[name]])
        for name, onsets in stimuli.onsets.items()
        if marks_bad_data(name)
    ]
    return np.vstack([np.empty((0, 2)), *stretches])


def usual_step(times: np.ndarray) -> float:
    """The seconds from one sample to the next."""
    steps = np.diff(np.unique(times))
    if not steps.size:
        raise InputError("The recording has only one moment, and so no trials to average.")
    return float(np.median(steps))


def pauses(times: np.ndarray) -> np.ndarray:
    """The indices of the samples that a pause follows."""
    return np.flatnonzero(np.diff(times) > max(_PAUSE_STEPS * usual_step(times), _PAUSE_SECONDS))


def whole_trials(
    name: str, stimuli: Stimuli, window: tuple[float, float], times: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The onsets of a stimulus whose `window`, in s round the onset, was recorded whole.

    `seen` `(times,)` marks the samples that have any reading.
    """
    start, stop = window
    onsets = stimuli.onsets[name]
    once = onsets[np.sort(np.unique(onsets, return_index=True)[1])]
    inside = (once + start >= times[0] - 1e-9) & (once + stop <= times[-1] + 1e-9)

    step = usual_step(times)
    gaps = pauses(times)
    # Only the first pause that ends after a window's start needs to be looked at.
    next_gap = np.searchsorted(times[gaps + 1], once + start + 1e-9)
    paused = np.r_[times[gaps], np.inf][next_gap] < once + stop - 1e-9
    # A stretch that was marked as bad is a pause too, if it takes all of a trial's window.
    samples = np.searchsorted(times[seen], [once + start - step, once + stop + step])
    paused |= samples[0] == samples[1]

    stretches = np.empty((0, 2)) if marks_bad_data(name) else _bad_stretches(stimuli)
    spoilt = np.zeros(len(once), bool)
    for first, last in stretches:
        spoilt |= (once + start < last) & (once + stop > first)

    causes = {
        "are listed twice": len(onsets) - len(once),
        f"reach beyond the recording's {times[0]:g} to {times[-1]:g} s": int((~inside).sum()),
        "fall in a pause of the recording": int((inside & paused).sum()),
        "touch a stretch that is annotated as BAD": int((inside & ~paused & spoilt).sum()),
    }
    problems = [
        f"{count} of the {len(onsets)} trials of {name!r}, from {start:g} to {stop:g} s round the "
        f"onset, {cause}"
        for cause, count in causes.items()
        if count
    ]
    kept = once[inside & ~paused & ~spoilt]
    if not kept.size:
        raise InputError(f"{'; '.join(problems) or f'{name!r} has no trials'}. Shorten the window.")
    for problem in problems:
        warn(f"{problem}, and are left out.")
    return kept
