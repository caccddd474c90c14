"""The mean over trials of a recording's channels, taken one trial at a time to spare memory."""

from collections.abc import Iterator

import numpy as np

from otrecon.io.channels import log_ratios, mean_of_known, nonzero


class TrialLogs:
    """The log readings of `samples` `(times, channels)` round an onset, less their mean at `rest`.

    `times` are in s, and `rest` in s from the onset.
    """

    def __init__(self, samples: np.ndarray, times: np.ndarray, rest: np.ndarray) -> None:
        self.scale = nonzero(mean_of_known(samples))
        self._samples = samples
        self._times = times
        self._rest = rest
        self._levels: dict[float, np.ndarray] = {}

    def at(self, onset: float, lags: np.ndarray) -> np.ndarray:
        """`(lags, channels)`."""
        return self._interpolated(onset + lags) - self.level(onset)

    def level(self, onset: float) -> np.ndarray:
        """`(channels,)`, the mean at rest of ln(reading / `scale`)."""
        if onset not in self._levels:
            self._levels[onset] = mean_of_known(self._interpolated(onset + self._rest))
        return self._levels[onset]

    def _interpolated(self, moments: np.ndarray) -> np.ndarray:
        place = np.interp(moments, self._times, np.arange(len(self._times))).round(6)
        below = np.floor(place).astype(int)
        before = log_ratios(self._samples[below], self.scale)
        after = log_ratios(self._samples[np.ceil(place).astype(int)], self.scale)
        return before + (place - below)[:, None] * (after - before)


def average_trials(
    samples: np.ndarray, times: np.ndarray, onsets: np.ndarray, lags: np.ndarray, rest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean response `(lags, channels)`, and each channel's relative standard error.

    Args:
        samples: `(times, channels)`.
        times, onsets: in s.
        lags: the seconds from an onset at which to give the response.
        rest: those of the baseline, whose mean log reading is taken from each trial's own.
    """
    logs = TrialLogs(samples, times, rest)

    def trials() -> Iterator[np.ndarray]:
        return (logs.at(onset, lags) for onset in onsets)

    counts = np.zeros((len(lags), samples.shape[1]), int)
    total = np.zeros(counts.shape, samples.dtype)
    for trial in trials():
        known = ~np.isnan(trial)
        counts += known
        total += np.where(known, trial, 0)
    response = total * (1 / nonzero(counts))

    squares = np.zeros(counts.shape)
    for trial in trials():
        squares += np.nan_to_num((trial - response).real ** 2)
    variance_of_mean = squares / nonzero(counts * (counts - 1))
    levels = np.array([logs.level(onset) for onset in onsets])
    readings = logs.scale * np.exp(response + mean_of_known(levels))
    return readings, np.sqrt(mean_of_known(variance_of_mean))
