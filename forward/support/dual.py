"""Arrays that carry their derivatives along, so that a formula and its slope are written once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np


class Dual:
    """A `value`, and its `slopes` in some parameters, each of the value's shape."""

    __array_ufunc__ = None  # NumPy then leaves `array * dual` to us

    def __init__(self, value: np.ndarray, slopes: Iterable[np.ndarray] = ()) -> None:
        self.value, self.slopes = value, tuple(slopes)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Dual:
        """Apply a linear function."""
        return Dual(function(self.value), map(function, self.slopes))

    def chain(self, value: np.ndarray, derivative: Callable[[], np.ndarray]) -> Dual:
        """An elementwise function of this, from its value and its derivative."""
        factor = derivative() if self.slopes else 0
        return Dual(value, (factor * slope for slope in self.slopes))

    def _product(self, times: Callable[[Any, Any], np.ndarray], other: Any) -> Dual:
        if not isinstance(other, Dual):
            return self.map(lambda part: times(part, other))
        pairs = zip(self.slopes, other.slopes, strict=True)
        slopes = (times(own, other.value) + times(self.value, theirs) for own, theirs in pairs)
        return Dual(times(self.value, other.value), slopes)

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return combine(np.add, self, other)
        value = self.value + other
        return Dual(value, (np.broadcast_to(slope, value.shape) for slope in self.slopes))

    def __sub__(self, other: Any) -> Dual:
        return combine(np.subtract, self, other) if isinstance(other, Dual) else self + -other

    def __rsub__(self, other: Any) -> Dual:
        return -self + other

    def __neg__(self) -> Dual:
        return self.map(np.negative)

    def __mul__(self, other: Any) -> Dual:
        return self._product(np.multiply, other)

    def __truediv__(self, other: Any) -> Dual:
        return self * other**-1.0

    def __pow__(self, power: Any) -> Dual:
        return self.chain(self.value**power, lambda: power * self.value ** (power - (power != 0)))

    def __matmul__(self, other: Any) -> Dual:
        return self._product(np.matmul, other)

    def __rmatmul__(self, other: np.ndarray) -> Dual:
        return self.map(lambda part: other @ part)

    def __getitem__(self, index: Any) -> Dual:
        return self.map(lambda part: part[index])

    def __setitem__(self, index: Any, other: Dual) -> None:
        for own, given in zip(self.parts, other.parts, strict=True):
            own[index] = given

    __radd__, __rmul__ = __add__, __mul__

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.value, *self.slopes

    @property
    def mT(self) -> Dual:
        return self.map(lambda part: part.mT)

    def solve(self, right: Dual) -> Dual:
        """The inverse of these matrices times `right`."""
        value = np.linalg.solve(self.value, right.value)
        if not self.slopes:
            return Dual(value)
        loads = [b - a @ value for a, b in zip(self.slopes, right.slopes, strict=True)]
        slopes = np.linalg.solve(self.value, np.concatenate(loads, axis=-1))
        return Dual(value, np.split(slopes, len(loads), axis=-1))


def combine(function: Callable[..., np.ndarray], *duals: Dual) -> Dual:
    """Apply a function that is linear in all its arguments together."""
    slopes = zip(*(dual.slopes for dual in duals), strict=True)
    return Dual(function(*(dual.value for dual in duals)), (function(*each) for each in slopes))


def join(duals: Iterable[Dual], axis: int) -> Dual:
    """Concatenate."""
    return combine(lambda *parts: np.concatenate(parts, axis), *duals)
