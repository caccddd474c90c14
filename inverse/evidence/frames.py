"""Many frames of one model: a few columns that stand for them all, and their gaps."""

from __future__ import annotations

import numpy as np

from inverse.linear.spectrum import Spectrum
from inverse.linear.whitening import Whitening

_COLUMNS = 32


def condensed(y: np.ndarray) -> np.ndarray:
    """Columns whose outer products add up to about the mean of those of y `(rows, times)`.

    The strongest courses in time are kept exactly, and random sums stand for the rest.
    """
    times = y.shape[1]
    if times <= 2 * _COLUMNS:
        return y / np.sqrt(times)
    random = np.random.default_rng(0)
    courses = np.linalg.qr(y.T @ (y @ random.normal(size=(times, _COLUMNS))))[0]
    sums = random.choice([-1.0, 1.0], (times, _COLUMNS)) / np.sqrt(_COLUMNS)
    sums -= courses @ (courses.T @ sums)
    return y @ np.hstack([courses, sums]) / np.sqrt(times)


def filled(
    y: np.ndarray, missing: np.ndarray, whiten: Whitening, spectrum: Spectrum, weight: float
) -> np.ndarray:
    """y with the likeliest values in its gaps. Its image is that of the frame without them.

    With P the inverse of the data's covariance, the gaps g hold -P[g, g]⁻¹ P[g, rest] y[rest].
    """
    if not missing.any():
        return y
    rows = np.flatnonzero(missing.any(axis=1))
    picks = np.zeros((len(y), len(rows)))
    picks[rows, np.arange(len(rows))] = 1
    precision = whiten.transposed(spectrum.unfitted(whiten(picks), weight))
    y = np.where(missing, 0, y)
    pull = precision.T @ y
    among = precision[rows]
    by_gaps: dict[bytes, list[int]] = {}
    for frame in np.flatnonzero(missing.any(axis=0)):
        by_gaps.setdefault(missing[rows, frame].tobytes(), []).append(int(frame))
    for frames in map(np.array, by_gaps.values()):
        gaps = np.flatnonzero(missing[rows, frames[0]])
        filling = np.linalg.solve(among[np.ix_(gaps, gaps)], pull[np.ix_(gaps, frames)])
        y[np.ix_(rows[gaps], frames)] = -filling
    return y
