"""The plan of a nested dissection: which patches merge, in which order, through which faces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forward.engines.base import Graph
from forward.support.arrays import distinct, members, ramps

# Fronts with fewer open unknowns than this are merged in batches, and padded a little to fill them.
_LARGE = 128

# Where some of a child's open unknowns lie among its own, and among its front's.
Run = tuple[slice, slice]
Splits = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


class Child(NamedTuple):
    """One of the two patches in each front of a batch.

    `source` `(fronts,)` is its cell if it is a `leaf`, and otherwise where its matrix starts in the
    pool of the level below. That matrix has `width` rows, and `at` `(fronts, any)` picks those of
    the front's inner unknowns, then those that stay open. A `large` patch has those rows in order,
    but for the inner ones, and if it is symmetric holds its upper triangle alone. A leaf's rows
    count with their ends' `shares`, which are None if all are 1.
    """

    leaf: bool
    large: bool
    source: np.ndarray
    width: np.ndarray
    at: np.ndarray
    shares: np.ndarray | None


class Fronts(NamedTuple):
    """A batch of merges that each eliminate `inner` unknowns, numbered in turn from `start`.

    `outer` `(fronts, any)` are the unknowns that stay open. A face is open on two patches at once,
    so on one of them `unknowns + 1` is added; padding has the number `unknowns`. The merged
    matrices start at `offset` in their level's pool. Front i covers the cells from `span[0, i]` to
    `span[1, i]` in `Dissection.order`.

    A small front lists the open unknowns of one child and then the other's. A large one lists them
    in the order in which they will close, so that each child fills a few blocks of its matrix:
    `runs` holds those for every front and child.
    """

    children: tuple[Child, Child]
    start: int
    inner: int
    outer: np.ndarray
    offset: int
    span: np.ndarray
    runs: list[list[list[Run]]]

    @property
    def end(self) -> int:
        """Of its matrices in the pool."""
        return self.offset + self.outer.size * self.outer.shape[1]


@dataclass(frozen=True)
class Dissection:
    """`levels` of batches from the cells up to the `root`, whose `at` picks the graph's ports.

    `starts` `(ends,)` numbers the first unknown of each of the graph's ends.
    """

    order: np.ndarray
    levels: list[list[Fronts]]
    root: Child
    starts: np.ndarray
    unknowns: int


def dissect(graph: Graph) -> Dissection:
    count = len(graph.widths)
    sizes = graph.sizes
    lower, upper = graph.pairs.T
    order, splits = _bisect(graph)
    unknowns = int(sizes[lower].sum() + sizes[graph.ports].sum())
    # Until the faces are numbered, `outer` counts through the unknowns of all ends.
    own = np.cumsum(sizes) - sizes
    partner = np.full(len(sizes), -1)
    partner[graph.pairs] = graph.pairs[:, ::-1]

    # Each patch is known by its first cell, and each open end knows its row in that patch.
    ends, place, closing = _by_closing(graph, order, splits)
    rank = np.argsort(ends)
    at = graph.at.copy()
    starts = np.zeros(len(sizes), np.intp)
    source = order.copy()
    width = graph.widths[order]
    was_large = np.zeros(count, bool)
    levels = []
    numbered = 0
    for step, (low, middle, high) in enumerate(reversed(splits)):
        parent = _patch_of(low, high, count)
        waiting = ends[np.searchsorted(closing[ends], step) :]
        mine = waiting[parent[place[waiting]] >= 0]
        node = parent[place[mine]]
        closes = closing[mine] == step
        second = place[mine] >= middle[node]
        # Four lists a front: the open ends of either child, then the closing ones.
        part = 4 * node + 2 * closes + second
        ranked = np.argsort(part * len(ends) + rank[np.where(closes & second, partner[mine], mine)])
        mine = mine[ranked]
        node = node[ranked]
        closes = closes[ranked]
        part = part[ranked]
        counts, begins, within = _lay_out(part, sizes[mine], 4 * len(low))
        counts = counts.reshape(-1, 4)
        begins = begins.reshape(-1, 4)
        kinds = np.c_[np.c_[middle - low, high - middle] == 1, was_large[low], was_large[middle]]
        large = (counts[:, :2].sum(axis=1) >= _LARGE) | kinds[:, 2:].any(axis=1)
        (sorted_in,) = np.nonzero(large[node] & ~closes)
        sorted_in = sorted_in[np.argsort(node[sorted_in] * len(ends) + rank[mine[sorted_in]])]
        within[sorted_in] = _lay_out(node[sorted_in], sizes[mine[sorted_in]], len(low))[2]
        ramp = ramps(sizes[mine])
        at_each, own_each, into = (
            x.repeat(sizes[mine]) + ramp for x in (at[mine], own[mine], within)
        )

        share_each = graph.shares[mine].repeat(sizes[mine])

        coarse = np.where(large[:, None], counts, np.ceil(2 * np.log2(counts + 1)))
        level = []
        offset = 0
        first_start, second_at = np.empty((2, len(low)), np.intp)
        for nodes in members(distinct(counts[:, 2], *coarse.T[:2], *kinds.T, large)[1]):
            children = []
            stays = []
            most = counts[nodes].max(axis=0)
            for k, begin in enumerate((low[nodes], middle[nodes])):
                ramp = np.arange(most[k])
                last = counts[nodes, k, None] - 1
                stay = begins[nodes, k, None] + np.minimum(ramp, last)
                rows = np.hstack([begins[nodes, 2 + k, None] + np.arange(most[2]), stay])
                leaf, is_large = kinds[nodes[0], k::2].tolist()
                shares = _unless_ones(share_each[rows]) if leaf else None
                child = Child(leaf, is_large, source[begin], width[begin], at_each[rows], shares)
                children.append(child)
                stays.append(np.where(ramp <= last, stay, -1))
            stay = np.hstack(stays)
            runs = []
            outer = np.where(stay >= 0, own_each[stay], -1)
            if large[nodes[0]]:
                np.put_along_axis(outer, into[stay], outer.copy(), 1)
                runs = [[_runs(into[x]) for x in pair] for pair in zip(*stays, strict=True)]
            span = np.array([low[nodes], high[nodes]])
            inner = int(most[2])
            size = most[:2].sum()
            pair = children[0], children[1]
            level.append(Fronts(pair, numbered, inner, outer, offset, span, runs))
            first_start[nodes] = numbered + inner * np.arange(len(nodes))
            second_at[nodes] = most[0]
            source[low[nodes]] = offset + size**2 * np.arange(len(nodes))
            width[low[nodes]] = size
            numbered = numbered + inner * len(nodes)
            offset = level[-1].end
        levels.append(level)
        was_large[low] = large
        starts[mine[closes]] = (first_start[node] + within)[closes]
        at[mine] = within + (second_at * ~large)[node] * (part % 2)

    ports = sizes[graph.ports]
    starts[graph.ports] = numbered + np.cumsum(ports) - ports
    second = np.zeros(len(sizes), bool)
    second[upper] = True
    number = np.r_[(starts + second * (unknowns + 1)).repeat(sizes) + ramps(sizes), unknowns]
    levels = [[fronts._replace(outer=number[fronts.outer]) for fronts in level] for level in levels]
    on_ports = at[graph.ports].repeat(ports) + ramps(ports)
    shares = None if levels else _unless_ones(graph.shares[graph.ports].repeat(ports)[None])
    root = Child(not levels, bool(was_large[0]), source[:1], width[:1], on_ports[None], shares)
    return Dissection(order, levels, root, starts, unknowns)


def _unless_ones(shares: np.ndarray) -> np.ndarray | None:
    return None if (shares == 1).all() else shares


def _by_closing(
    graph: Graph, order: np.ndarray, splits: Splits
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends, sorted by the level at which they close and then by their cell's place in `order`;
    and for every end that place and level. Ports never close."""
    count = len(order)
    place = np.argsort(order)[graph.cell]
    closing = np.full(len(place), len(splits))
    # Two cells meet in the highest merge that has its seam between them.
    seams = np.zeros(count, np.intp)
    for step, (_, middle, _) in enumerate(reversed(splits)):
        seams[middle] = step
    one, other = graph.pairs.T
    low = np.minimum(place[one], place[other])
    high = np.maximum(place[one], place[other])
    for step in range(len(splits)):
        passed = np.cumsum(seams == step)
        closing[one[passed[high] > passed[low]]] = step
    closing[other] = closing[one]
    return np.argsort(closing * count + place, kind="stable"), place, closing


def _patch_of(low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` places, the range low..high that holds it, or -1."""
    patch = np.searchsorted(low, np.arange(count), side="right") - 1
    return np.where(np.arange(count) < high[patch], patch, -1)


def _lay_out(
    part: np.ndarray, sizes: np.ndarray, parts: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For items sorted by `part`: each part's size and beginning, and each item's start in its
    part."""
    counts = np.bincount(part, sizes, parts).astype(np.intp)
    begins = np.cumsum(counts) - counts
    return counts, begins, np.cumsum(sizes) - sizes - begins[part]


def _runs(rows: np.ndarray) -> list[Run]:
    """Rising `rows`, as stretches without a gap."""
    breaks = (np.flatnonzero(rows[1:] - rows[:-1] > 1) + 1).tolist()
    ends = zip([0, *breaks], [*breaks, len(rows)], strict=True)
    return [(slice(a, b), slice(int(rows[a]), int(rows[a]) + b - a)) for a, b in ends if b > a]


def _bisect(graph: Graph) -> tuple[np.ndarray, Splits]:
    """An order of the cells, and per depth the ranges low..middle..high into which it splits.

    Every patch of a depth is cut at once, along whichever axis, or diagonal in 2D, severs fewest
    unknowns.
    """
    count, dim = graph.centers.shape
    one = graph.cell[graph.pairs[:, 0]]
    other = graph.cell[graph.pairs[:, 1]]
    weights = graph.sizes[graph.pairs[:, 0]]
    axes = np.r_[np.eye(dim), [[1, 1], [1, -1]]] if dim == 2 else np.eye(dim)
    keys = [np.argsort(np.argsort(graph.centers @ axis, kind="stable")) for axis in axes]
    places = np.arange(count)
    order = places.copy()
    low = np.zeros(1, dtype=np.intp)
    splits = []
    while len(low) < count:
        high = np.r_[low[1:], count]
        patch = np.repeat(np.arange(len(low)), high - low)
        left = places - low[patch]
        right = high[patch] - places
        balanced = 3 * np.minimum(left, right) >= left + right
        best = np.full(len(low), np.inf)
        middle = low.copy()
        chosen = order
        for key in keys:
            trial = order[np.argsort(patch * count + key[order])]
            place = np.empty_like(trial)
            place[trial] = places
            ends = place[one], place[other]
            a = np.minimum(*ends)
            b = np.maximum(*ends)
            inside = patch[a] == patch[b]
            begun, ended = (np.bincount(end + 1, weights * inside, count + 1) for end in (a, b))
            severed = np.cumsum(begun - ended)[:count]
            score = np.where(balanced, (severed + 0.01) / np.maximum(left * right, 1), np.inf)
            least = np.minimum.reduceat(score, low)
            cut = np.minimum.reduceat(np.where(score == least[patch], places, count), low)
            better = least < best
            best = np.minimum(least, best)
            middle = np.where(better, cut, middle)
            chosen = np.where(better[patch], trial, chosen)
        order = chosen
        large = high - low > 1
        splits.append((low[large], middle[large], high[large]))
        low = np.sort(np.r_[low, middle[large]])
    return order, splits
