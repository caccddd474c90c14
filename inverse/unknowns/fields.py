"""A named quantity in every cell, and how one number x changes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from forward.support.arrays import namespace
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.support import Array

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False)
class Field:
    """A positive quantity that changes by factors: x = (value / start - start / value) / 2.

    Any x gives a positive value, and a doubling counts as much as a halving. Unlike a logarithm,
    x grows in proportion for large factors, so that a prior on it does not favour tall spikes.

    Attributes:
        start: `(cells,)`, the values at x = 0.
        low, high: bounds that the values approach. They bend the logarithm c of the factor to
            c / (1 + (c / room)⁴)^¼, which leaves the prior alone away from them.
    """

    name: str
    start: np.ndarray
    low: float = 0.0
    high: float = np.inf

    lowest = -np.inf  # the bound below x

    def values(self, x: Array) -> Array:
        """`(cells,)`, for x `(cells,)`."""
        xp = namespace(x)
        change = xp.arcsinh(x)
        bent = change * self._bending(change) ** -0.25
        return xp.clip(self.start * xp.exp(bent), self.low, self.high)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """d values / dx."""
        return self.values(x) * self._bending(np.arcsinh(x)) ** -1.25 / np.hypot(1, x)

    def _bending(self, change: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            tightness = 1 / np.log(np.array([[self.low], [self.high]]) / self.start)
        below, above = np.where(np.isfinite(tightness), tightness, 0)
        return 1 + (change * namespace(change).where(change > 0, above, below)) ** 4


class Amount(Field):
    """A quantity that is nothing in most cells, which factors would only creep towards.

    It is start × (1 + x), for x ≥ -1. At 0 it keeps its slope, so that a cell can rise again.
    """

    lowest = -1.0

    def values(self, x: Array) -> Array:
        return self.start * namespace(x).where(x < -1, 0, 1 + x)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self.start * (x >= -1)


def within_bounds(fields: list[Field], bounds: Bounds | None, free: np.ndarray) -> list[Field]:
    """The fields under a user's bounds, which must suit their starts in the cells `free`."""
    if not (bounds is None or isinstance(bounds, Mapping)):
        raise InputError(f'bounds must look like {{"mua": (0.001, 0.1)}}, got {bounds!r:.60}.')
    for name in bounds or {}:
        choice(name, "each name in bounds", [field.name for field in fields])
    for field in fields:
        if not field.start[free].any():
            raise InputError(
                f"{field.name} starts at zero in every cell to be fitted, and unknowns change by "
                "factors. Start from a positive guess."
            )
    if bounds is None:
        return fields
    return [_bounded(field, bounds.get(field.name, (None, None)), free) for field in fields]


def _bounded(field: Field, given: tuple[float | None, float | None], free: np.ndarray) -> Field:
    bounded = Field(field.name, field.start, field.low, field.high)
    try:
        low, high = given
        low = field.low if low is None else float(low)
        high = field.high if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"bounds[{field.name!r}] must be (low, high), got {given}.") from None
    start = field.start[free]
    if not (low == 0 or 0 < low < start.min()) or not high > start.max():
        raise InputError(
            f"bounds[{field.name!r}] is ({low:g}, {high:g}), but must not be negative and must lie "
            f"strictly round the initial values, {start.min():g} to {start.max():g}. Widen it."
        )
    return replace(bounded, low=low, high=high)
