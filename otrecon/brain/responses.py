"""Changes in the pairs' optical density: the mean response, and each trial's in a few spans."""

from dataclasses import dataclass, replace

import numpy as np

from forward.support.errors import InputError
from otrecon.brain.cleaning import bridged, log_readings
from otrecon.brain.frames import Changes, Span, binned
from otrecon.io.averaging import TrialLogs
from otrecon.io.channels import log_ratios, mean_of_known
from otrecon.io.recording import Epochs, Recording, average_over, during, epochs_of
from otrecon.io.trials import usual_step

# In s: blood starts to respond so long after an onset, and stays for at least so long.
_DELAY = 2.0
_SHORTEST = 6.0
_SETTLED = 10.0  # s after a stimulus ends
_MOST_SPANS = 12
# In s. Noise is judged on means over this long, since a map is a mean over a few of them.
_BIN = 2.0


@dataclass(frozen=True, eq=False)
class Response:
    """Arrays are in optical density, with the channels in the recording's order.

    Attributes:
        times: `(times,)` in s.
        mean: `(times, channels)`.
        spans: the seconds over which a map may be taken.
        trials: `(trials, spans, channels)` in the order of time; none without a stimulus.
        counts: how many trials each condition has; none without a stimulus.
        doubt: what to say of the seconds that were asked for.
        stimulus: its name; "" without one.
        approach: `(trials, 3, channels)`, the means over each half of the baseline, and over the
            first seconds in which blood responds. None unless a baseline comes before those.
        parts: of a contrast, the responses to its two conditions.
    """

    times: np.ndarray
    mean: np.ndarray
    spans: list[Span]
    trials: np.ndarray
    counts: tuple[int, ...] = ()
    doubt: str | None = None
    stimulus: str = ""
    approach: np.ndarray | None = None
    parts: tuple["Response", ...] = ()

    @property
    def count(self) -> float:
        """The mean is as noisy as that of so many trials."""
        return 1 / sum(1 / count for count in self.counts or (1,))

    @classmethod
    def after(
        cls,
        recording: Recording,
        stimulus: str,
        window: Span | None,
        baseline: Span | None,
        spans: list[Span] | None,
        most: int,
    ) -> "Response":
        """To a stimulus. By default the spans are as long as it lasts, and overlap by half."""
        if window is None and recording.times[0] < 0 and not recording.stimuli[stimulus].any():
            window = recording.times[0], recording.times[-1]  # it is a mean response already
        epochs = epochs_of(recording, stimulus, window, baseline)
        changes = Changes.after(average_over(recording, epochs), window, baseline, most)
        times = changes.frames.times
        width = max(float(np.median(recording.durations[stimulus])), _SHORTEST)
        first, last = epochs.rest[[0, -1]]
        spans = _given(spans, times, baseline or (first, 0)) or _spans(
            times, max(_DELAY, times[0]), width
        )
        doubt = None
        if last > _DELAY and first < width + _SETTLED:
            doubt = (
                f"The baseline runs to {last:.3g} s after each onset, and so holds the response, "
                "whose sign it may turn. End it at 0, or for seconds on the recording's clock pass "
                "stimulus=False."
            )
        within = [during(epochs.lags, span, "span") for span in spans]
        logs = TrialLogs(recording.channels.samples, recording.times, epochs.rest)
        trials = []
        for onset in np.sort(epochs.onsets):
            trial = logs.at(onset, epochs.lags)
            trials.append([mean_of_known(trial[part]) for part in within])
        densities = -np.nan_to_num(np.real(trials))
        approach = _approach(logs, epochs) if last <= _DELAY else None
        counts = (len(trials),)
        return cls(times, _density(changes), spans, densities, counts, doubt, stimulus, approach)

    @classmethod
    def along(
        cls,
        recording: Recording,
        window: Span | None,
        baseline: Span | None,
        spans: list[Span] | None,
        most: int,
    ) -> "Response":
        """Without a stimulus. By default the one span is the `window`, if that has a baseline."""
        changes = Changes.along(recording, window, baseline, most)
        times = changes.frames.times
        spans = _given(spans, times, baseline)
        if not spans and window is not None and baseline is not None:
            spans = [(times[0], times[-1])]
        spans = spans or _spans(times, times[0], max(np.ptp(times) / _MOST_SPANS, _SHORTEST))
        mean = _density(changes)
        return cls(times, mean, spans, np.empty((0, len(spans), mean.shape[1])))

    def minus(self, other: "Response") -> "Response":
        """The contrast. Its trials are differences of those of both, paired in their order.

        Of the condition that has more trials, neighbours are averaged.
        """
        count = min(len(self.trials), len(other.trials))
        first, second = (
            np.array([group.mean(axis=0) for group in np.array_split(each.trials, count)])
            for each in (self, other)
        )
        return replace(
            self,
            mean=self.mean - other.mean,
            trials=first - second,
            counts=self.counts + other.counts,
            approach=None,
            parts=(self, other),
        )

    @property
    def by_span(self) -> np.ndarray:
        """`(spans, channels)`, of the mean."""
        frames = [during(self.times, span, "span") for span in self.spans]
        return np.array([self.mean[part].mean(axis=0) for part in frames])


def fluctuations(recording: Recording) -> np.ndarray:
    """`(bins, channels)`, the whole recording's optical density."""
    each = round(_BIN / usual_step(recording.times))
    each = int(np.clip(each, 1, max(len(recording.times) // 8, 1)))
    return -bridged(binned(log_readings(recording).real, each))


def _approach(logs: TrialLogs, epochs: Epochs) -> np.ndarray | None:
    """See `Response.approach`. A baseline of one sample has no halves."""
    if len(epochs.rest) < 2:
        return None
    step = epochs.rest[1] - epochs.rest[0]
    periods = [*np.array_split(epochs.rest, 2), np.arange(_DELAY, _DELAY + _SHORTEST, step)]
    trials = [[mean_of_known(logs.at(onset, lags)) for lags in periods] for onset in epochs.onsets]
    return -np.nan_to_num(np.real(trials))


def _density(changes: Changes) -> np.ndarray:
    channels = changes.frames.channels
    return -bridged(log_ratios(channels.samples, channels.pick(changes.rest)).real)


def _given(spans: list[Span] | None, times: np.ndarray, baseline: Span | None) -> list[Span]:
    """The user's, cut to the frames that there are."""
    kept = []
    for start, stop in spans or ():
        if start > times[-1] or stop < times[0]:
            raise InputError(
                f"span is {start:g} to {stop:g} s, and the window {times[0]:.4g} to "
                f"{times[-1]:.4g} s. Move it, or widen the window."
            )
        span = float(max(start, times[0])), float(min(stop, times[-1]))
        if baseline is not None and baseline[0] <= span[0] and span[1] <= baseline[1]:
            raise InputError("span lies in the baseline, from which changes count. Move one.")
        kept.append(span)
    return kept


def _spans(times: np.ndarray, start: float, width: float) -> list[Span]:
    """From `start` to the last of the `times`, each with a frame in it."""
    stop = float(times[-1])
    width = max(width, np.diff(times).max(initial=0))
    if stop - start <= width:
        return [(min(float(start), stop), stop)]
    step = max(width / 2, (stop - start - width) / (_MOST_SPANS - 1))
    firsts = np.arange(start, stop - width + step / 2, step)
    return [(float(first), float(min(first + width, stop))) for first in firsts]
