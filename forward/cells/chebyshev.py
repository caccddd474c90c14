"""Interpolation at Chebyshev points of the interval from −1 to 1."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpts1, chebvander

from forward.support.dual import Dual

_DIGITS = 14

nodes = chebpts1


def points_needed(room: np.ndarray | float, at: np.ndarray | float = 0.0) -> np.ndarray:
    """For a function whose nearest pole lies `room` lengths of the interval beyond its end.

    The error falls as the ratio of two of Bernstein's ellipses: the largest through any point `at`,
    and that through the pole (Trefethen, Approximation Theory and Approximation Practice, ch. 8).
    """
    lost = np.arccosh(np.add(at, 0j)).real.max()
    gained = np.maximum(np.arccosh(1 + 2 * room) - lost, 0.01)
    return np.ceil(_DIGITS * np.log(10) / gained).astype(int)


def lagrange(x: Dual, count: int) -> Dual:
    """The weights `(points, count)` of the values at the `nodes`, for `x` `(points,)`."""
    series, derived = _to_series(count)
    terms = chebvander(x.value, count - 1)
    return x[:, None].chain(terms @ series, lambda: terms[:, : len(derived)] @ derived)


@cache
def _to_series(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From the values at the nodes to Chebyshev's series, and to that of its derivative."""
    series = np.linalg.inv(chebvander(nodes(count), count - 1))
    return series, chebder(series)
