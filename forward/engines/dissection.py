"""The plan of a nested dissection: which patches merge, in which order, through which faces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forward.engines.base import Graph
from forward.support.arrays import distinct, members, ramps

# Fronts with fewer open unknowns than this on a side are padded a little, to fill batches.
_PADDED = 128


class Child(NamedTuple):
    """One of the two patches in each front of a batch.

    `source` `(fronts,)` is its cell if it is a `leaf`, and otherwise where its matrix starts in the
    pool of the level below. That matrix has `width` rows, and `at` `(fronts, any)` picks those of
    the front's inner unknowns, then those that stay open.
    """

    leaf: bool
    source: np.ndarray
    width: np.ndarray
    at: np.ndarray


class Fronts(NamedTuple):
    """A batch of merges that each eliminate `inner` unknowns, numbered in turn from `start`.

    `outer` `(fronts, any)` are the unknowns that stay open. A face is open on two patches at once,
    so on one of them `unknowns + 1` is added; padding has the number `unknowns`. The merged
    matrices start at `offset` in their level's pool. Front i covers the cells from `span[0, i]` to
    `span[1, i]` in `Dissection.order`.
    """

    children: tuple[Child, Child]
    start: int
    inner: int
    outer: np.ndarray
    offset: int
    span: np.ndarray

    @property
    def end(self) -> int:
        """Of its matrices in the pool."""
        return self.offset + self.outer.size * self.outer.shape[1]


@dataclass(frozen=True)
class Dissection:
    """`levels` of batches from the cells up to the `root`, whose `at` picks the graph's ports.

    `starts` `(cells, F)` numbers the first unknown of each half-face.
    """

    order: np.ndarray
    levels: list[list[Fronts]]
    root: Child
    starts: np.ndarray
    unknowns: int


def dissect(graph: Graph) -> Dissection:
    count, faces = graph.twins.shape
    twins, sizes = graph.twins.ravel(), graph.sizes.ravel()
    order, splits = _bisect(graph)
    place = np.argsort(order)
    unknowns = int(sizes[twins >= 0].sum() // 2 + sizes[graph.ports].sum())
    # Until the faces are numbered, `outer` counts through the unknowns of all half-faces.
    own = np.cumsum(sizes) - sizes

    # Each open half-face knows its place in its patch's matrix, and each patch is known by its
    # first cell.
    halves, at, starts = np.flatnonzero(sizes), graph.at.flatten(), np.zeros_like(twins)
    source, width = order.copy(), graph.widths[order]
    levels, numbered = [], 0
    for low, middle, high in reversed(splits):
        parent = np.searchsorted(low, np.arange(count), side="right") - 1
        parent[np.arange(count) >= high[parent]] = -1
        merging = parent[place[halves // faces]] >= 0
        mine, halves = halves[merging], halves[~merging]
        node = parent[place[mine // faces]]
        closes = (twins[mine] >= 0) & (parent[place[twins[mine] // faces]] == node)
        # Four lists a front: the open half-faces of either child, then the closing ones.
        part = 4 * node + 2 * closes + (place[mine // faces] >= middle[node])
        ranked = np.lexsort((np.where(closes, np.minimum(mine, twins[mine]), at[mine]), part))
        mine, node, closes, part = mine[ranked], node[ranked], closes[ranked], part[ranked]
        counts = np.bincount(part, sizes[mine], 4 * len(low)).astype(np.intp)
        begins = np.cumsum(counts) - counts
        within = np.cumsum(sizes[mine]) - sizes[mine] - begins[part]
        at_each, own_each = (x[mine].repeat(sizes[mine]) + ramps(sizes[mine]) for x in (at, own))
        counts, begins = counts.reshape(-1, 4), begins.reshape(-1, 4)

        leaves = np.c_[middle - low, high - middle] == 1
        coarse = np.where(counts < _PADDED, np.ceil(4 * np.log2(counts + 1)), counts)
        level, offset = [], 0
        first_start, second_at = np.empty((2, len(low)), np.intp)
        for nodes in members(distinct(counts[:, 2], *coarse.T[:2], *leaves.T)[1]):
            children, outer, most = [], [], counts[nodes].max(axis=0)
            for k, begin in enumerate((low[nodes], middle[nodes])):
                ramp, last = np.arange(most[k]), counts[nodes, k, None] - 1
                stays = begins[nodes, k, None] + np.minimum(ramp, last)
                closing = begins[nodes, 2 + k, None] + np.arange(most[2])
                leaf, picked = bool(leaves[nodes[0], k]), at_each[np.hstack([closing, stays])]
                children.append(Child(leaf, source[begin], width[begin], picked))
                outer.append(np.where(ramp <= last, own_each[stays], -1))
            span, inner, size = np.array([low[nodes], high[nodes]]), int(most[2]), most[:2].sum()
            pair = children[0], children[1]
            level.append(Fronts(pair, numbered, inner, np.hstack(outer), offset, span))
            first_start[nodes], second_at[nodes] = numbered + inner * np.arange(len(nodes)), most[0]
            source[low[nodes]], width[low[nodes]] = offset + size**2 * np.arange(len(nodes)), size
            numbered, offset = numbered + inner * len(nodes), level[-1].end
        levels.append(level)
        starts[mine[closes]] = (first_start[node] + within)[closes]
        at[mine] = within + second_at[node] * (part % 2)
        halves = np.r_[halves, mine[~closes]]

    ports = sizes[graph.ports]
    starts[graph.ports] = numbered + np.cumsum(ports) - ports
    second = (twins >= 0) & (twins < np.arange(len(twins)))
    number = np.r_[(starts + second * (unknowns + 1)).repeat(sizes) + ramps(sizes), unknowns]
    levels = [[fronts._replace(outer=number[fronts.outer]) for fronts in level] for level in levels]
    on_ports = at[graph.ports].repeat(ports) + ramps(ports)
    root = Child(not levels, source[:1], width[:1], on_ports[None])
    return Dissection(order, levels, root, starts.reshape(count, faces), unknowns)


def _bisect(graph: Graph) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """An order of the cells, and per depth the ranges low..middle..high into which it splits.

    Every patch of a depth is cut at once, along whichever axis, or diagonal in 2D, severs fewest
    unknowns.
    """
    count, faces = graph.twins.shape
    one, face = np.nonzero(graph.twins // faces > np.arange(count)[:, None])
    other = graph.twins[one, face] // faces
    weights, dim = graph.sizes[one, face], graph.centers.shape[1]
    axes = np.r_[np.eye(dim), [[1, 1], [1, -1]]] if dim == 2 else np.eye(dim)
    keys = [np.argsort(np.argsort(graph.centers @ axis, kind="stable")) for axis in axes]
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
            begun, ended = (np.bincount(end + 1, weights * inside, count + 1) for end in (a, b))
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
