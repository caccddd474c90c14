"""Changes in the pairs' optical density: the mean response, and each trial's in a few spans."""

from dataclasses import dataclass

import numpy as np

from otrecon.brain.cleaning import bridged, log_readings
from otrecon.brain.frames import Changes, Span, binned
from otrecon.io.averaging import TrialLogs
from otrecon.io.channels import log_ratios, mean_of_known
from otrecon.io.recording import Recording, average_over, during, epochs_of
from otrecon.io.trials import usual_step

# In s: blood starts to respond so long after an onset, and stays for at least so long.
_DELAY = 2.0
_SHORTEST = 6.0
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
        count: the mean is as noisy as that of so many trials.
    """

    times: np.ndarray
    mean: np.ndarray
    spans: list[Span]
    trials: np.ndarray
    count: float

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
        spans = spans or _spans(times, max(_DELAY, times[0]), width)
        within = [during(epochs.lags, span, "span") for span in spans]
        logs = TrialLogs(recording.channels.samples, recording.times, epochs.rest)
        trials = []
        for onset in np.sort(epochs.onsets):
            trial = logs.at(onset, epochs.lags)
            trials.append([mean_of_known(trial[part]) for part in within])
        return cls(times, _density(changes), spans, -np.nan_to_num(np.real(trials)), len(trials))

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
        if spans is None and window is not None and baseline is not None:
            spans = [(times[0], times[-1])]
        spans = spans or _spans(times, times[0], max(np.ptp(times) / _MOST_SPANS, _SHORTEST))
        mean = _density(changes)
        return cls(times, mean, spans, np.empty((0, len(spans), mean.shape[1])), 1)

    def minus(self, other: "Response") -> "Response":
        """The contrast. Its trials are differences of those of both, paired in their order.

        Of the condition that has more trials, neighbours are averaged.
        """
        count = min(len(self.trials), len(other.trials))
        first, second = (
            np.array([group.mean(axis=0) for group in np.array_split(each.trials, count)])
            for each in (self, other)
        )
        noise = 1 / self.count + 1 / other.count
        return Response(self.times, self.mean - other.mean, self.spans, first - second, 1 / noise)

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


def _density(changes: Changes) -> np.ndarray:
    channels = changes.frames.channels
    return -bridged(log_ratios(channels.samples, channels.pick(changes.rest)).real)


def _spans(times: np.ndarray, start: float, width: float) -> list[Span]:
    """From `start` to the last of the `times`, each with a frame in it."""
    stop = float(times[-1])
    width = max(width, np.diff(times).max(initial=0))
    if stop - start <= width:
        return [(min(float(start), stop), stop)]
    step = max(width / 2, (stop - start - width) / (_MOST_SPANS - 1))
    firsts = np.arange(start, stop - width + step / 2, step)
    return [(float(first), float(min(first + width, stop))) for first in firsts]
