"""Elements of cells that share a shape, by interpolation in their coefficients.

A cell's matrix is analytic in mua and mus. Where thousands of voxels differ in those alone, a few
elements at Chebyshev points give all the others, to rounding.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.groups import Group
from forward.support.arrays import distinct, members
from forward.support.dual import Dual

_DIGITS = 14
# Interpolate only for so many cells a point, and on no more points than this along one axis.
_CELLS_PER_POINT, _MOST_POINTS = 2, 40


class Interpolant:
    """The matrix of the first cell of `group`, for mua and mus between `low` and `high`."""

    def __init__(self, group: Group, low: np.ndarray, high: np.ndarray, counts: np.ndarray) -> None:
        self._group, self._counts = group, counts
        self._middle, self._half = (low + high) / 2, (high - low) / 2

    def fit(self, rule: ElementRule, names: Sequence[str], kind: type[Condensed]) -> None:
        unit = np.array(list(product(*map(chebpts1, self._counts)))).T
        points = self._middle[:, None] + self._half[:, None] * unit
        matrix = kind(rule, self._group[np.zeros(unit.shape[1], int)], points, names).matrix
        self._shape = matrix.value.shape[1:]
        to_series = np.linalg.inv(self._terms(points))
        self._series = matrix.map(lambda x: to_series @ x.reshape(len(x), -1))

    def _terms(self, coefficients: np.ndarray) -> np.ndarray:
        unit = (coefficients.T - self._middle) / np.where(self._half > 0, self._half, 1)
        mua, mus = (chebvander(unit[:, k], self._counts[k] - 1) for k in range(2))
        return (mua[:, :, None] * mus[:, None]).reshape(len(unit), -1)

    def __call__(self, coefficients: np.ndarray) -> Dual:
        """The matrices for `coefficients` `(3, C)`."""
        terms = self._terms(coefficients)
        return self._series.map(lambda x: (terms @ x).reshape(-1, *self._shape))


def families(
    rule: ElementRule, group: Group, coefficients: np.ndarray
) -> Iterator[tuple[np.ndarray, Interpolant]]:
    """The rows of a group that are worth interpolating, with the interpolant for each set of them.

    `coefficients` are `(3, C)`. Cells that differ in mua alone are taken first, as they need few
    points.
    """
    if not rule.symmetric or rule.shapes.normals.shape[2] == 1:
        return
    left = np.arange(len(group.cells))
    for fixed in (slice(1, 3), slice(2, 3)):
        family = distinct(group.pattern[left], *coefficients[fixed, left])[1]
        large = np.bincount(family)[family] >= 4 * _CELLS_PER_POINT
        taken = [left[:0]]
        for rows in (left[large][some] for some in members(family[large])):
            own = coefficients[:, rows]
            low, high = own.min(axis=1), own.max(axis=1)
            counts = _points(low, high, rule.shapes.depths[group.cells[rows[0]]].max())
            if counts.max() <= _MOST_POINTS and _CELLS_PER_POINT * counts.prod() <= len(
                distinct(*own)[0]
            ):
                taken.append(rows)
                yield rows, Interpolant(group[rows[:1]], low, high, counts)
        left = left[~np.isin(left, np.concatenate(taken))]


def _points(low: np.ndarray, high: np.ndarray, depth: float) -> np.ndarray:
    """How many points mua, mus and g need, from how far the nearest pole lies below their range.

    There is one where nothing scatters any more, and one where gain would balance the light that
    diffuses out of the cell.
    """
    forward = 1 - abs(low[2])
    thinnest, thickest = low[0] + low[1] * forward, high[0] + high[1] * (1 - low[2])
    room = np.array([min(thinnest, 1 / (3 * thickest * depth**2 + depth)), thinnest / 2, 1])
    distance = 1 + 2 * room / np.maximum(high - low, 1e-300)
    needed = _DIGITS * np.log(10) / np.arccosh(np.maximum(distance, 1.001))
    return np.where(high > low, np.ceil(needed) + 1, 1).astype(int)
