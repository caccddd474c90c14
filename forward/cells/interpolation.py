"""Elements of cells that share a shape, by interpolation in their coefficients.

A cell's matrix is analytic in mua and mus. Where many voxels differ in those alone, a few elements
at Chebyshev points give all the others, to rounding.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from forward.cells.chebyshev import lagrange, nodes, points_needed
from forward.cells.condensed import ElementRule
from forward.cells.groups import Group
from forward.support.arrays import distinct, members
from forward.support.dual import Dual

# Interpolate only for at least so many cells, and on no more points than this along one axis.
_FEWEST_CELLS, _MOST_POINTS = 8, 40


class Family(NamedTuple):
    """Cells of one group whose coefficients lie in one box.

    Attributes:
        rows: for each of its shapes, the rows of the group that have it.
        low, high: `(3,)`, the box's corners.
        counts: `(3,)`, how many points it has along each axis.
    """

    rows: list[np.ndarray]
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray

    def points(self) -> np.ndarray:
        """The coefficients `(3, points)` at which each shape's matrix is needed."""
        shares = (1 + np.array(list(product(*map(nodes, self.counts))))) / 2
        return (self.low + shares * (self.high - self.low)).T

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        """Of those matrices, `(C, points)`, for `coefficients` `(3, C)`."""
        span = np.where(self.high > self.low, self.high - self.low, 1)
        unit = 2 * (coefficients.T - self.low) / span - 1
        mua, mus = (lagrange(Dual(unit[:, k]), int(self.counts[k])).value for k in range(2))
        return (mua[:, :, None] * mus[:, None]).reshape(len(unit), -1)


def families(rule: ElementRule, group: Group, coefficients: np.ndarray) -> Iterator[Family]:
    """Those that have more cells of each shape than points, for `coefficients` `(3, C)`.

    Cells that differ in mua alone are taken first, as they need few points.
    """
    if not rule.symmetric or rule.shapes.normals.shape[2] == 1:
        return
    left = _common(group.pattern, np.arange(len(group.cells)), _FEWEST_CELLS)
    for fixed in (slice(1, 3), slice(2, 3)):
        taken = np.zeros(len(group.cells), bool)
        kinds = np.zeros(len(group.cells), np.intp)
        kinds[left] = distinct(*coefficients[fixed, left])[1]
        enough = _common(kinds, left, _FEWEST_CELLS)
        for rows in (enough[some] for some in members(kinds[enough])):
            low, high = _box(coefficients[:, rows])
            counts = _points(low, high, rule.shapes.depths[group.cells[rows]].max())
            unlike = rows[distinct(group.pattern[rows], *coefficients[:, rows])[0]]
            shapes = group.pattern[_common(group.pattern, unlike, counts.prod() + 1)]
            rows = rows[np.isin(group.pattern[rows], shapes)]
            if counts.max() <= _MOST_POINTS and rows.size:
                taken[rows] = True
                yield Family([rows[x] for x in members(group.pattern[rows])], low, high, counts)
        left = left[~taken[left]]


def _common(kinds: np.ndarray, rows: np.ndarray, fewest: int) -> np.ndarray:
    """Those `rows` whose kind occurs at least so often among them."""
    return rows[np.bincount(kinds[rows])[kinds[rows]] >= fewest]


def _box(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corners round them, on a coarse grid: the next medium then often has the same box."""
    low = coefficients.min(axis=1)
    high = coefficients.max(axis=1)
    varies = high > low
    step = 2 ** np.floor(np.log2(np.where(varies, high - low, 1))) / 2
    return (
        np.where(varies, np.floor(low / step) * step, low),
        np.where(varies, np.ceil(high / step) * step, high),
    )


def _points(low: np.ndarray, high: np.ndarray, depth: float) -> np.ndarray:
    """How many points mua, mus and g need, from how far the nearest pole lies below their range.

    There is one where nothing scatters any more, and one where gain would balance the light that
    diffuses out of the cell.
    """
    thinnest = low[0] + low[1] * (1 - abs(low[2]))
    thickest = high[0] + high[1] * (1 - low[2])
    room = np.array([min(thinnest, 1 / (3 * thickest * depth**2 + depth)), thinnest / 2, 1])
    varies = high > low
    return np.where(varies, points_needed(room / np.where(varies, high - low, 1)) + 1, 1)
