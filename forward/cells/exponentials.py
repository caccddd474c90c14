"""Means of exp(-x) over an interval, accurate from x = 0 to infinity."""

from __future__ import annotations

from functools import cached_property
from math import factorial

import numpy as np

_SERIES = [(-1) ** k / (factorial(k) * (k + 2)) for k in reversed(range(9))]


class MeanDecay:
    """The mean of exp(-x) as x runs from `start` to `stop`, real or complex, elementwise."""

    def __init__(self, start: np.ndarray, stop: np.ndarray) -> None:
        self.start, self.stop = start, stop
        self._rising = stop.real >= start.real
        self._low = np.where(self._rising, start, stop)
        self._span = span = np.where(self._rising, stop, start) - self._low
        self._drop = np.expm1(-span)
        self._head = np.exp(-self._low)
        self._body = np.divide(-self._drop, span, out=np.ones_like(span), where=span != 0)
        self.value = self._head * self._body

    @cached_property
    def _moment(self) -> np.ndarray:
        """The mean of s exp(-s span) for s from 0 to 1."""
        small = abs(self._span) < 0.1
        moment = (self._body - self._drop - 1) / np.where(small, 1, self._span)
        moment[small] = np.polyval(_SERIES, self._span[small])
        return moment

    @cached_property
    def less_one(self) -> np.ndarray:
        """`value - 1`, without the cancellation."""
        return np.expm1(-self._low) * self._body + (self._drop + self._span * self._moment)

    @cached_property
    def by_stop(self) -> np.ndarray:
        """The derivative in `stop`. That in `start` is `-value - by_stop`."""
        by_high = -self._head * self._moment
        return np.where(self._rising, by_high, -self.value - by_high)

    def stretch(self, stop: np.ndarray) -> np.ndarray:
        """The derivative in log ν, where `start` and the part `stop` of its end go as 1/ν."""
        return self.start * (self.value + self.by_stop) - stop * self.by_stop
