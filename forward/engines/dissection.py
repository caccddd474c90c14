"""The plan of a nested dissection: which patches merge, in which order, through which faces."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from forward.engines.base import Graph
from forward.support.arrays import distinct


class Side(NamedTuple):
    """One of the two patches in each merge of a group.

    `inner` and `outer` `(merges, faces)` are its half-faces that close and that stay open;
    `inner_at` and `outer_at` are their places in its response matrix, which has `width` faces.
    `source` is its cell if it is a `leaf`, and otherwise where that matrix starts in the pool of
    the level below, in blocks of N × N.
    """

    leaf: bool
    source: np.ndarray
    width: int
    inner: np.ndarray
    inner_at: np.ndarray
    outer: np.ndarray
    outer_at: np.ndarray


class Group(NamedTuple):
    """Merges of equal shape, done as one batch. Their results start at `offset` in the pool.

    Merge i covers the cells from `span[0, i]` to `span[1, i]` in `Dissection.order`.
    """

    sides: tuple[Side, Side]
    offset: int
    span: np.ndarray

    @property
    def open_faces(self) -> int:
        return sum(side.outer.shape[1] for side in self.sides)

    @property
    def blocks(self) -> int:
        return self.span.shape[1] * self.open_faces**2


@dataclass(frozen=True)
class Dissection:
    """`levels` of groups from the cells up to the root, whose matrix has `root_width` faces.

    `ports_at` are the places of the graph's ports in that matrix.
    """

    order: np.ndarray
    levels: list[list[Group]]
    ports_at: np.ndarray
    root_width: int


def dissect(graph: Graph) -> Dissection:
    count, faces = graph.twins.shape
    twins = graph.twins.ravel()
    order, splits = _bisect(graph)
    place = np.argsort(order)
    is_open = twins >= 0
    is_open[graph.ports] = True

    # Each open half-face knows its place in its patch's matrix, and each patch is known by its
    # first cell. Patches of one cell keep all their faces, as the response table does.
    halves = np.flatnonzero(is_open)
    at = np.arange(len(twins)) % faces
    source = order.copy()
    levels = []
    for low, middle, high in reversed(splits):
        parent = np.searchsorted(low, np.arange(count), side="right") - 1
        parent[np.arange(count) >= high[parent]] = -1
        merging = parent[place[halves // faces]] >= 0
        mine, halves = halves[merging], halves[~merging]
        node = parent[place[mine // faces]]
        second = place[mine // faces] >= middle[node]
        closes = (twins[mine] >= 0) & (parent[place[twins[mine] // faces]] == node)
        part = 2 * closes + second
        ranked = np.lexsort((np.where(closes, np.minimum(mine, twins[mine]), at[mine]), part, node))
        mine, node, closes = mine[ranked], node[ranked], closes[ranked]
        sizes = np.bincount(4 * node + part[ranked], minlength=4 * len(low)).reshape(-1, 4)
        starts = (np.cumsum(sizes) - sizes.ravel()).reshape(-1, 4)

        leaves = np.c_[middle - low, high - middle] == 1
        first, kind = distinct(*sizes.T, *leaves.T)
        members = np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])
        groups, offset = [], 0
        for one, nodes in zip(first, members, strict=True):
            lists = [mine[starts[nodes, k, None] + np.arange(sizes[one, k])] for k in range(4)]
            sides = []
            for k, begin in enumerate((low, middle)):
                outer, inner, leaf = lists[k], lists[2 + k], bool(leaves[one, k])
                width = faces if leaf else inner.shape[1] + outer.shape[1]
                sides.append(
                    Side(leaf, source[begin[nodes]], width, inner, at[inner], outer, at[outer])
                )
            group = Group((sides[0], sides[1]), offset, np.array([low[nodes], high[nodes]]))
            source[low[nodes]] = offset + np.arange(len(nodes)) * group.open_faces**2
            offset += group.blocks
            groups.append(group)
        levels.append(groups)
        at[mine] = np.arange(len(mine)) - starts[node, 0]
        halves = np.r_[halves, mine[~closes]]
    return Dissection(order, levels, at[graph.ports], len(graph.ports) if levels else faces)


def _bisect(graph: Graph) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """An order of the cells, and per depth the ranges low..middle..high into which it splits.

    Every patch of a depth is cut at once, along whichever axis or diagonal severs fewest faces.
    """
    count, faces = graph.twins.shape
    one, face = np.nonzero(graph.twins // faces > np.arange(count)[:, None])
    other = graph.twins[one, face] // faces
    dim = graph.centers.shape[1]
    axes = sorted(
        (a for a in product((1, 0, -1), repeat=dim) if a > (0,) * dim), key=np.count_nonzero
    )
    keys = [np.argsort(np.argsort(graph.centers @ axis, kind="stable")) for axis in np.array(axes)]
    places = np.arange(count)
    order, low, splits = places.copy(), np.zeros(1, dtype=np.intp), []
    while len(low) < count:
        high = np.r_[low[1:], count]
        patch = np.repeat(np.arange(len(low)), high - low)
        left, right = places - low[patch], high[patch] - places
        balanced = 3 * np.minimum(left, right) >= left + right
        best, middle, chosen = np.full(len(low), np.inf), low.copy(), order
        for key in keys:
            trial = order[np.argsort(patch * count + key[order], kind="stable")]
            place = np.empty_like(trial)
            place[trial] = places
            a, b = np.sort([place[one], place[other]], axis=0)
            inside = patch[a] == patch[b]
            begun, ended = (np.bincount(end[inside] + 1, minlength=count + 1) for end in (a, b))
            severed = np.cumsum(begun - ended)[:count]
            score = np.where(balanced, (severed + 0.01) / np.maximum(left * right, 1), np.inf)
            least = np.minimum.reduceat(score, low)
            cut = np.minimum.reduceat(np.where(score == least[patch], places, count), low)
            better = least < best
            best, middle = np.minimum(least, best), np.where(better, cut, middle)
            chosen = np.where(better[patch], trial, chosen)
        order, large = chosen, high - low > 1
        splits.append((low[large], middle[large], high[large]))
        low = np.union1d(low, middle)
    return order, splits
