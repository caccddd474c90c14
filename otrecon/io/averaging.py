"""The mean over trials of a recording's channels, taken one trial at a time to spare memory."""

from collections.abc import Iterator

import numpy as np

from otrecon.io.channels import log_ratios, mean_of_known, nonzero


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
    scale = nonzero(mean_of_known(samples))

    def logs_at(moments: np.ndarray) -> np.ndarray:
        """Log readings `(moments, channels)`, interpolated between samples."""
        place = np.interp(moments, times, np.arange(len(times))).round(6)
        below = np.floor(place).astype(int)
        before = log_ratios(samples[below], scale)
        after = log_ratios(samples[np.ceil(place).astype(int)], scale)
        return before + (place - below)[:, None] * (after - before)

    levels = np.array([mean_of_known(logs_at(onset + rest)) for onset in onsets])

    def trials() -> Iterator[np.ndarray]:
        for onset, level in zip(onsets, levels, strict=True):
            yield logs_at(onset + lags) - level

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
    readings = scale * np.exp(response + mean_of_known(levels))
    return readings, np.sqrt(mean_of_known(variance_of_mean))
