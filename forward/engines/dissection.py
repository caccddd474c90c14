"""Planning a nested dissection: which patches merge, in which order, through which faces."""

from __future__ import annotations

from itertools import count, pairwise

import numpy as np

from forward.engines.base import Graph
from forward.engines.bisection import bisect
from forward.engines.lists import Lists, like_sizes
from forward.engines.tree import Batch, Cells, Dissection, Front, Half, Handover, Level, Patch
from forward.support.arrays import members, ramps

# The cells of a leaf have at most so many unknowns together. A cell with more needs no front.
_LEAF = 100
# A front is large from so many outer unknowns.
_LARGE = 128
# Large fronts finish one patch of this depth before they begin the next, so few matrices wait.
_SECTIONS = 3


def dissect(graph: Graph) -> Dissection:
    return _Planner(graph).finish()


class _Planner:
    """Works from the leaves up. Each patch is known by its first leaf.

    Attributes:
        pairs, depths: the graph's pairs as they are eliminated, each with the end first that comes
            first in the order; and the depth at which that happens.
        starts, sided: `(ends,)`, each one's first unknown, and that as an `outer` numbers it.
        leaf, closing, at: `(ends,)`, each one's leaf, its pair's depth or -1, and its first row in
            the matrix of its patch.
        open: the ends that are not yet eliminated: by when they will be, and then by place.
        bare, slot: `(leaves,)`, whether a patch is one cell with no front, and where a large one
            waits, or -1.
        source, width: `(leaves,)`, of a small patch's matrix in the pool.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.cuts = cuts = bisect(graph, _LEAF)
        leaves = len(cuts.firsts) - 1
        place = np.argsort(cuts.order)[graph.cell]
        self.leaf = np.repeat(np.arange(leaves), np.diff(cuts.firsts))[place]
        self.closing = np.full(len(place), -1)
        self.closing[graph.pairs] = cuts.depths[:, None]
        ends = np.argsort(place - self.closing * len(cuts.order), kind="stable")
        self.open = ends[self.closing[ends] < len(cuts.splits)]

        partner = np.arange(len(place))
        partner[graph.pairs] = graph.pairs[:, ::-1]
        leaders = ends[place[ends] < place[partner[ends]]]
        self.pairs = np.c_[leaders, partner[leaders]]
        self.depths = self.closing[leaders]
        numbered = np.r_[leaders, graph.ports]
        sizes = graph.sizes[numbered]
        self.unknowns = int(sizes.sum())
        self.starts = np.empty(len(place), np.intp)
        self.starts[numbered] = self.starts[partner[numbered]] = np.cumsum(sizes) - sizes
        self.sided = self.starts.copy()
        self.sided[partner[leaders]] += self.unknowns + 1

        self.at = graph.at.copy()
        self.bare = graph.unknowns_per_cell()[cuts.order[cuts.firsts[:-1]]] > _LEAF
        self.slot = np.full(leaves, -1)
        self.source = np.zeros(leaves, np.intp)
        self.width = np.zeros(leaves, np.intp)
        self.slots = count()
        self.levels: list[Level] = []
        self.large: list[tuple[int, Front]] = []

    def finish(self) -> Dissection:
        self._add_leaves()
        for depth in reversed(range(len(self.cuts.splits))):
            self._add_depth(depth)
        ports = self._lists(self.graph.ports, 0 * self.graph.ports, 1)
        self.levels.append(Level([], []))
        at = ports.counted(self.at)
        root = self._patch(0, at, len(at), ports.alike(self.graph.shares))
        order = self.cuts.order
        return Dissection(order, self.levels, self._stages(), root, self.starts, self.unknowns)

    def _lists(self, ends: np.ndarray, front: np.ndarray, fronts: int) -> Lists:
        return Lists(ends, front, self.graph.sizes, fronts)

    def _add_leaves(self) -> None:
        graph = self.graph
        leaves = len(self.bare)
        pairs = self.pairs[self.depths == len(self.cuts.splits)]
        inner = self._lists(pairs[:, 0], self.leaf[pairs[:, 0]], leaves)
        outer = self._lists(self.open, self.leaf[self.open], leaves)
        kinds = like_sizes(np.flatnonzero(~self.bare), inner.counts, outer.counts)
        eliminated = np.zeros(leaves, np.intp)
        for some in kinds:
            eliminated[some] = inner.counts[some].max()
        into = np.empty(len(self.leaf), np.intp)
        into[pairs] = inner.within[:, None]
        into[outer.ends] = eliminated[outer.front] + outer.within

        of_cells = self._lists(np.arange(len(into)), graph.cell, len(graph.widths))
        rows = of_cells.counted(graph.at), of_cells.counted(into), of_cells.alike(graph.shares)
        inner_numbers = inner.counted(self.starts)
        outer_numbers = outer.counted(self.sided)
        self.levels.append(Level([], []))
        offset = 0
        for some in kinds:
            numbers = inner.padded(inner_numbers, some, self.unknowns)
            kept = outer.padded(outer_numbers, some, self.unknowns)
            cells = self._cells(some, of_cells, rows, numbers.shape[1] + kept.shape[1] + 1)
            offset = self._add_batch(cells, numbers, [kept], np.array([some, some + 1]), offset)
        self.at[outer.ends] = np.where(self.bare[outer.front], self.at[outer.ends], outer.within)

    def _cells(
        self, leaves: np.ndarray, lists: Lists, rows: tuple[np.ndarray, ...], size: int
    ) -> list[Cells]:
        """Those of a batch of `leaves`, whose fronts have that `size`."""
        counts = np.diff(self.cuts.firsts)[leaves]
        cells = self.cuts.order[self.cuts.firsts[leaves].repeat(counts) + ramps(counts)]
        front = np.arange(len(leaves)).repeat(counts)
        found = []
        for some in like_sizes(np.arange(len(cells)), lists.counts[cells]):
            own = cells[some]
            at, into, shares = map(lists.padded, rows, 3 * [own], (0, size, 1))
            widths = self.graph.widths[own]
            found.append(Cells(own, front[some], widths, at, into, _unless_ones(shares)))
        return found

    def _add_batch(
        self,
        parts: list[Cells] | tuple[Half, Half],
        inner: np.ndarray,
        kept: list[np.ndarray],
        leaves: np.ndarray,
        offset: int,
    ) -> int:
        """For the patches between those `leaves` `(2, fronts)`. Returns its end in the pool."""
        outer = np.hstack([*kept, np.full((len(inner), 1), self.unknowns)])
        batch = Batch(parts, inner, outer, self.cuts.firsts[leaves], offset)
        self.levels[-1].batches.append(batch)
        self.source[leaves[0]] = offset + outer.shape[1] ** 2 * np.arange(len(inner))
        self.width[leaves[0]] = outer.shape[1]
        return batch.end

    def _add_depth(self, depth: int) -> None:
        splits = self.cuts.splits[depth]
        low, middle, high = splits
        parent = np.full(len(self.bare), -1)
        parent[low.repeat(high - low) + ramps(high - low)] = np.arange(len(low)).repeat(high - low)
        self.open = self.open[self.closing[self.open] < depth]
        ends = self.open[parent[self.leaf[self.open]] >= 0]
        front = parent[self.leaf[ends]]
        second = self.leaf[ends] >= middle[front]
        pairs = self.pairs[self.depths == depth]
        inner = [self._lists(x, parent[self.leaf[x]], len(low)) for x in pairs.T]
        outer = [self._lists(ends[side], front[side], len(low)) for side in (~second, second)]

        apart = self.bare | (self.slot >= 0)
        large = (outer[0].counts + outer[1].counts >= _LARGE) | apart[low] | apart[middle]
        self.levels.append(Level([], []))
        if not large.all():
            self._add_small(splits, ~large, inner, outer)
        if large.any():
            both = self._lists(ends[large[front]], front[large[front]], len(low))
            self._add_large(depth, np.flatnonzero(large), inner, outer, both)

    def _add_small(
        self, splits: np.ndarray, small: np.ndarray, inner: list[Lists], outer: list[Lists]
    ) -> None:
        sizes = inner[0].counts, outer[0].counts, outer[1].counts
        kinds = like_sizes(np.flatnonzero(small), *sizes)
        inner_rows, outer_rows = ([x.counted(self.at) for x in each] for each in (inner, outer))
        inner_numbers = inner[0].counted(self.starts)
        outer_numbers = [x.counted(self.sided) for x in outer]
        before_second = np.zeros(len(small), np.intp)
        offset = self._room(
            sum(len(x) * (sizes[1][x].max() + sizes[2][x].max() + 1) ** 2 for x in kinds)
        )
        for some in kinds:
            halves = []
            kept = []
            for side, leaves in enumerate(splits[:2, some]):
                zeros = self.width[leaves, None] - 1
                closed = inner[side].padded(inner_rows[side], some, zeros)
                stays = outer[side].padded(outer_rows[side], some, zeros)
                at = np.hstack([closed, stays, zeros] if side else [closed, stays])
                halves.append(Half(self.source[leaves], self.width[leaves], at))
                kept.append(outer[side].padded(outer_numbers[side], some, self.unknowns))
            before_second[some] = kept[0].shape[1]
            numbers = inner[0].padded(inner_numbers, some, self.unknowns)
            offset = self._add_batch(
                (halves[0], halves[1]), numbers, kept, splits[::2, some], offset
            )
        for side, lists in enumerate(outer):
            own = small[lists.front]
            self.at[lists.ends[own]] = (lists.within + side * before_second[lists.front])[own]

    def _room(self, entries: int) -> int:
        """Where so many of the last level's can start in the pool: behind the leaves', which stay,
        and clear of those of the level before."""
        leaves = self.levels[0].batches
        before = self.levels[-2].batches or leaves
        fits = before is leaves or leaves[-1].end + entries <= before[0].offset
        return (leaves if fits else before)[-1].end

    def _add_large(
        self, depth: int, fronts: np.ndarray, inner: list[Lists], outer: list[Lists], both: Lists
    ) -> None:
        """`both` lists the outer unknowns of the two halves together."""
        splits = self.cuts.splits[depth]
        runs = _runs(both, self.leaf[both.ends] >= splits[1, both.front])
        halves: dict[int, list[Patch]] = {front: [] for front in fronts.tolist()}
        for side, lists in enumerate(zip(inner, outer, strict=True)):
            whole = self._lists(
                np.r_[lists[0].ends, lists[1].ends],
                np.r_[lists[0].front, lists[1].front],
                len(both.counts),
            )
            rows = whole.counted(self.at)
            shares = whole.alike(self.graph.shares)
            for front, patches in halves.items():
                at = whole.own(rows, front).copy()
                patch = self._patch(
                    splits[side, front], at, lists[0].counts[front], whole.own(shares, front)
                )
                patches.append(patch._replace(runs=runs[2 * front + side]))
        numbers = both.counted(self.sided)
        firsts = inner[0].begins + self.starts[inner[0].ends[:1]].sum()
        for front, patches in halves.items():
            slot = self.slot[splits[0, front]] = next(self.slots)
            closed = slice(int(firsts[front]), int(firsts[front] + inner[0].counts[front]))
            span = self.cuts.firsts[splits[::2, front]]
            self.large.append((depth, Front(slot, patches, closed, both.own(numbers, front), span)))
        self.bare[splits[0, fronts]] = False
        self.at[both.ends] = both.within

    def _patch(self, leaf: int, at: np.ndarray, inner: int, shares: np.ndarray) -> Patch:
        """Of the rows `at` of its matrix, so many are `inner`."""
        if self.bare[leaf]:
            cell = int(self.cuts.order[self.cuts.firsts[leaf]])
            return Patch(cell, self.graph.widths[cell], -1, at, _unless_ones(shares))
        if self.slot[leaf] >= 0:
            in_order = (at[:inner] == np.arange(inner)).all()
            return Patch(None, 0, self.slot[leaf], None if in_order else at[:inner].copy(), None)
        slot = next(self.slots)
        self.levels[-1].handed.append(Handover(slot, self.source[leaf], self.width[leaf], at))
        return Patch(None, 0, slot, None, None)

    def _stages(self) -> list[list[Front]]:
        """By where their section ends, and within it from the deepest up."""
        depths = np.array([depth for depth, _ in self.large], np.intp)
        ends = np.array([front.span[1] for _, front in self.large], np.intp)
        if (deep := depths >= _SECTIONS).any():
            sections = self.cuts.firsts[self.cuts.splits[_SECTIONS][2]]
            ends[deep] = sections[np.searchsorted(sections, ends[deep])]
        stages = members(ends * len(self.cuts.splits) - depths)
        return [[self.large[k][1] for k in stage] for stage in stages]


def _unless_ones(shares: np.ndarray) -> np.ndarray | None:
    return None if (shares == 1).all() else shares.copy()


def _runs(both: Lists, second: np.ndarray) -> list[np.ndarray]:
    """`Patch.runs` for each front's two halves in turn. The mask `second` says which of the ends
    come from that one."""
    halves = 2 * both.front + second
    (firsts,) = np.nonzero(np.diff(halves, prepend=-1))
    lengths = np.add.reduceat(both.sizes, firsts) if len(firsts) else firsts
    runs = Lists(np.arange(len(firsts)), halves[firsts], lengths, 2 * len(both.counts))
    table = np.c_[runs.within, both.within[firsts[runs.ends]], runs.sizes]
    edges = np.searchsorted(runs.front, np.arange(2 * len(both.counts) + 1)).tolist()
    return [table[start:stop] for start, stop in pairwise(edges)]
