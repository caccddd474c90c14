"""How a mode varies across a cell: functions of z = κ × depth, accurate from 0 to infinity.

Along a normal, t is 0 at the cell's centroid and 1 on the face. The odd profile is
S = sinh(z t) / sinh z. The even profile C is cosh(z t) less its mean, scaled to 1 on the face.
"""

from __future__ import annotations

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import numpy as np

# Closed forms cancel below this z², and are continued there from the nodes just above.
_SMALL = 0.02
_NODES = 0.11 + 0.09 * np.cos(np.pi * np.arange(6) / 5)
_TO_POWERS = np.linalg.inv(np.vander(_NODES / _SMALL))
_SERIES = [(-1) ** k / (factorial(k) * (k + 2)) for k in reversed(range(9))]


def through_zero(functions: Callable[[np.ndarray], np.ndarray], squares: np.ndarray) -> np.ndarray:
    """Even `functions` of z `(..., any)` at z² = `squares`, as `(functions, ..., any)`."""
    small = abs(squares) < _SMALL
    values = functions(np.sqrt(np.where(small, 1, squares)))
    if small.any():
        known = functions(np.sqrt(_NODES).reshape(*[1] * (squares.ndim - 1), -1))
        known = np.broadcast_to(known, (*values.shape[:-1], len(_NODES)))
        weights = np.vander(squares[small] / _SMALL, len(_NODES)) @ _TO_POWERS
        values[:, small] = np.einsum(
            "skf,sk->fs", np.moveaxis(known, 0, -1)[small.nonzero()[:-1]], weights
        )
    return values


def energies(squares: np.ndarray) -> np.ndarray:
    """What S adds to a straight line's energy, z coth z − 1; and what C's exceeds that by."""
    small = abs(squares) < _SMALL
    z = np.sqrt(np.where(small, 1, squares))
    even = squares / (z / np.tanh(z) - 1)
    x = squares[small]
    even[small] = 3 + x / (5 + x / (7 + x / (9 + x / 11)))  # Lambert's continued fraction
    odd = squares / even
    return np.stack([odd, even - odd])


class Sample(NamedTuple):
    """A point, or a weighted integral along a ray, by what it makes of functions of t.

    With t⁺ = max(t, 0) they are 1, t⁺, and exp(z (±t⁺ − 1)) − exp(−z).
    """

    total: np.ndarray
    ramp: np.ndarray
    rising: np.ndarray
    falling: np.ndarray


def at_point(z: np.ndarray, t: np.ndarray) -> Sample:
    t = np.clip(t, 0, 1)
    middle = np.exp(-z)
    return Sample(np.ones(1), t, np.exp(z * (t - 1)) - middle, np.exp(-z * (t + 1)) - middle)


def along_ray(z: np.ndarray, start: np.ndarray, stop: np.ndarray, depth: np.ndarray) -> Sample:
    """The mean under exp(−depth s), as s runs from 0 to 1 and t from `start` to `stop`."""
    crossing = np.clip(start / np.where(start == stop, 1, start - stop), 0, 1)
    low, high = np.where(start > 0, 0, crossing), np.where(stop > 0, 1, crossing)
    start, stop = np.clip(start, 0, 1), np.clip(stop, 0, 1)
    span, near, far = high - low, depth * low, depth * high
    total = span * mean_decay(near, far)
    ramp = start * total + (stop - start) * span * np.exp(-near) * decay_moment(far - near)
    middle = np.exp(-z) * total
    rising = span * mean_decay(near + z * (1 - start), far + z * (1 - stop))
    falling = span * mean_decay(near + z * (1 + start), far + z * (1 + stop))
    return Sample(mean_decay(0 * depth, depth), ramp, rising - middle, falling - middle)


def profiles(z: np.ndarray, even: Sample, odd: Sample, share: np.ndarray) -> np.ndarray:
    """A face's terms in the cell's field: S − t and C for the even part, their slopes for the odd.

    Each face shapes the half of the cell before it, and adds its `share` of what is constant. So
    nothing grows on any convex cell, and on a box the two halves join to the exact solution.
    """
    middle, sinh = np.exp(-z), -np.expm1(-2 * z)
    cosh = 2 - sinh - sinh / z
    terms = (
        (even.rising - even.falling) / sinh - even.ramp,
        (even.rising + even.falling + share * even.total * (2 * middle - sinh / z)) / cosh,
        z * (odd.rising + odd.falling) / sinh + share * odd.total * (2 * z * middle / sinh - 1),
        z * (odd.rising - odd.falling) / cosh,
    )
    return np.stack(np.broadcast_arrays(*terms))


def mean_decay(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The mean of exp(−x) as x runs from `start` to `stop`, real or complex."""
    rising = stop.real >= start.real
    low, span = np.where(rising, start, stop), np.where(rising, stop - start, start - stop)
    return np.exp(-low) * np.divide(-np.expm1(-span), span, np.ones_like(span), where=span != 0)


def decay_moment(span: np.ndarray) -> np.ndarray:
    """The mean of s exp(−s span) for s from 0 to 1."""
    small = abs(span) < 0.1
    closed = (mean_decay(0 * span, span) - np.exp(-span)) / np.where(small, 1, span)
    return np.where(small, np.polyval(_SERIES, span * small), closed)
