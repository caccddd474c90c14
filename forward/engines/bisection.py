"""Halving a graph of cells again and again, where that severs the fewest unknowns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from forward.engines.base import Graph

# A cut through at least so many unknowns may bend round rich faces, if the mean face has the second
# number times the least. It moves among this share of its patch's cells on either side.
_BENT_FROM, _UNEVEN, _BAND = 500, 1.5, 0.1


class Bisection(NamedTuple):
    """A *patch* is a range of cells in the `order`. Those that are not cut any more are *leaves*.

    Attributes:
        firsts: `(leaves + 1,)`, where each leaf begins, and where the last one ends.
        splits: for each depth from the root down, `(3, patches)`: the leaves at which each patch
            that is cut there begins, at which its second half does, and before which it ends.
        depths: `(faces,)`, at which each of the graph's pairs is severed; `len(splits)` if never.
    """

    order: np.ndarray
    firsts: np.ndarray
    splits: list[np.ndarray]
    depths: np.ndarray


def bisect(graph: Graph, leaf: int) -> Bisection:
    """Down to single cells, or to patches whose cells together have `leaf` unknowns at most.

    All patches of a depth are cut at once, each across whichever axis, or diagonal in 2D, is best.
    """
    count, dim = graph.centers.shape
    axes = np.r_[np.eye(dim), [[1, 1], [1, -1]]] if dim == 2 else np.eye(dim)
    ends = graph.cell[graph.pairs.T]
    weights = graph.sizes[graph.pairs[:, 0]]
    uneven = weights.sum() > _UNEVEN * len(weights) * weights.min(initial=weights.max(initial=1))
    unknowns = graph.unknowns_per_cell()

    # Along each axis, the cells by patch and then by place; and what passing each adds to a cut.
    orders = np.argsort(axes @ graph.centers.T, kind="stable")
    ranks = np.argsort(orders)
    signed = weights * np.sign(ranks[:, ends[1]] - ranks[:, ends[0]])
    gains = np.array([_net(ends, each, count) for each in signed])

    depths = np.full(len(weights), -1)
    whole = np.arange(len(weights))
    patch = np.zeros(count, np.intp)
    firsts = np.array([0, count])
    splits: list[np.ndarray] = []
    while (cut := (np.diff(firsts) > 1) & (np.bincount(patch, unknowns) > leaf)).any():
        axis, middle, severed = _best_cuts(orders, gains, firsts)
        own = np.repeat(np.arange(len(cut)), np.diff(firsts))
        beyond = np.empty(count)
        beyond[orders[axis[own], np.arange(count)]] = np.arange(count) - middle[own]
        second = (beyond >= 0) & cut[patch]
        if uneven and (bent := (cut & (severed >= _BENT_FROM))[patch]).any():
            shares = np.where(bent, (beyond + 0.5) / np.diff(firsts)[patch], np.nan)
            second[bent] = _bend(ends[:, whole], weights[whole], shares)[bent]

        parted = second[ends[0, whole]] != second[ends[1, whole]]
        faces = whole[parted]
        whole = whole[~parted]
        depths[faces] = len(splits)
        gains -= [_net(ends[:, faces], each[faces], count) for each in signed]
        middle = firsts[1:] - np.bincount(patch, second).astype(np.intp)
        splits.append(np.array([firsts[:-1], middle, firsts[1:]])[:, cut])
        firsts = np.union1d(firsts, middle)
        patch = (np.cumsum(1 + cut) - 1 - cut)[patch] + second
        keys = patch.astype(np.min_scalar_type(len(firsts)))  # short keys are sorted by counting
        orders = np.take_along_axis(orders, np.argsort(keys[orders], kind="stable"), 1)
    depths[whole] = len(splits)
    return Bisection(orders[0], firsts, [np.searchsorted(firsts, x) for x in splits], depths)


def _net(ends: np.ndarray, amounts: np.ndarray, count: int) -> np.ndarray:
    """In each of `count` cells, the `amounts` of faces that begin there less those that end."""
    return 1.0 * np.bincount(ends[0], amounts, count) - np.bincount(ends[1], amounts, count)


def _best_cuts(
    orders: np.ndarray, gains: np.ndarray, firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each patch, the axis and the place of a plane cut through its middle third, and the
    unknowns that it severs. Those are least beside the product of the halves' sizes."""
    places = np.arange(firsts[-1])
    lengths = np.diff(firsts)
    left = places - firsts[:-1].repeat(lengths)
    right = lengths.repeat(lengths) - left
    balanced = 3 * np.minimum(left, right) >= left + right
    passed = np.take_along_axis(gains, orders, 1)
    severed = np.cumsum(passed, axis=1) - passed
    scores = np.where(balanced, (severed + 0.01) / np.maximum(left * right, 1), np.inf)
    least = np.minimum.reduceat(scores, firsts[:-1], axis=1)
    axis = least.argmin(axis=0)
    is_best = scores[axis.repeat(lengths), places] == least.min(axis=0).repeat(lengths)
    middle = np.minimum.reduceat(np.where(is_best, places, len(places)), firsts[:-1])
    return axis, middle, severed[axis, middle]


def _bend(ends: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A mask of the cells beyond the least cuts, by the theorem of the greatest flow.

    `shares` `(cells,)` say how far each cell lies beyond its patch's plane cut, and are NaN in
    other patches. All cells before the band are one source, and all behind it one sink.
    """
    count = len(shares)
    source = count
    sink = count + 1
    node = np.where(shares < -_BAND, source, np.where(shares > _BAND, sink, np.arange(count)))
    used = ~np.isnan(shares[ends[0]]) & (node[ends[0]] != node[ends[1]])
    links = node[ends[:, used]].astype(np.int32)
    entries = np.tile(weights[used], 2).astype(np.int32), (links.ravel(), links[::-1].ravel())
    capacity = sparse.csr_array(entries, (count + 2, count + 2))
    spare = capacity - maximum_flow(capacity, source, sink).flow
    spare.eliminate_zeros()
    beyond = np.ones(count + 2, bool)
    beyond[breadth_first_order(spare, source, return_predecessors=False)] = False
    return beyond[node]
