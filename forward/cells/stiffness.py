"""From a medium to the matrices of all its cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.elements import Elements
from forward.cells.groups import Numbering
from forward.support.arrays import batches, distinct, members
from forward.support.dual import Dual
from forward.support.threads import serial_blas

# How many numbers the slopes by one coefficient may take, if they are computed ahead.
_ROOM_AHEAD = 1 << 23


class Stiffness(Elements):
    """The matrices of some cells, for the whole mesh's `coefficients` `(3, cells)`.

    Identical cells are computed once: each group's `firsts` stand for them, and `kinds_by_group`
    gives each cell's place among those. All matrices lie flat in `pool`, each cell's from `base`.

    If `derivatives` are to come, cells that are not interpolated get their slopes at once, as far
    as there is room: computed later, those would need all of the cell's work again. They are by
    the coefficients that earlier media were asked for; at first by mua, and by mus if light has a
    phase.
    """

    def __init__(
        self,
        rule: ElementRule,
        numbering: Numbering,
        coefficients: np.ndarray,
        pool: np.ndarray | None = None,
        derivatives: bool = False,
    ) -> None:
        super().__init__(rule, numbering, coefficients, np.empty(len(numbering.cells), np.intp))
        self.kinds_by_group = []
        firsts = []
        starts = [0]
        for group in numbering.groups:
            first, kind = distinct(group.pattern, *coefficients[:, group.cells])
            local = np.searchsorted(numbering.cells, group.cells)
            self.base[local] = starts[-1] + kind * group.width**2
            starts.append(starts[-1] + len(first) * group.width**2)
            firsts.append(local[first])
            self.kinds_by_group.append(kind)
        self._starts = starts
        self.firsts = firsts
        likely = ["mua", "mus"] if np.iscomplex(rule.modulation) else ["mua"]
        self._ahead = sorted(numbering.asked_for) or likely
        self._slopes: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if pool is not None:
            self.pool = pool.reshape(starts[-1])
            return
        self.pool = np.empty(starts[-1], type(rule.modulation))

        left = self.interpolate(np.concatenate(firsts), self._store, (), Condensed)
        ahead = self._make_room_for_slopes(left) if derivatives else np.zeros(len(left), bool)
        self.compute(left[ahead], self._store, self._ahead, Condensed)
        self.compute(left[~ahead], self._store, (), Condensed)

    def _make_room_for_slopes(self, cells: np.ndarray) -> np.ndarray:
        """Returns a mask of the `cells` that have it. Those that eliminate most go first."""
        numbering = self.numbering
        chosen = np.zeros(len(cells), bool)
        room = _ROOM_AHEAD
        by_group = {numbering.group[cells[x[0]]]: x for x in members(numbering.group[cells])}
        shares = [group.width / sum(group.slots) for group in numbering.groups]
        for index in sorted(by_group, key=shares.__getitem__):
            items = by_group[index]
            width = numbering.groups[index].width
            if len(items) * width**2 > room:
                continue
            room -= len(items) * width**2
            chosen[items] = True
            rows = np.full(len(self.firsts[index]), -1)
            rows[self.kinds(index, cells[items])] = np.arange(len(items))
            shape = len(self._ahead), len(items), width, width
            self._slopes[index] = rows, np.empty(shape, self.pool.dtype)
        return chosen

    def _store(self, cells: np.ndarray, matrices: Dual) -> None:
        group = self.numbering.group[cells[0]]
        kinds = self.kinds(group, cells)
        self._table(group)[kinds] = matrices.value
        if matrices.slopes:
            rows, slopes = self._slopes[group]
            slopes[:, rows[kinds]] = matrices.slopes

    def each_slope(
        self,
        cells: np.ndarray,
        task: Callable[[np.ndarray, Sequence[np.ndarray]], None],
        names: Sequence[str],
    ) -> None:
        """Give `task` batches of `cells` from one group, and their matrices' slopes in `names`."""
        self.numbering.asked_for.update(names)
        left = np.ones(len(cells), bool)
        for index, (rows, slopes) in self._slopes.items() if {*names} <= {*self._ahead} else ():
            (items,) = np.nonzero(self.numbering.group[cells] == index)
            own = rows[self.kinds(index, cells[items])]
            items = items[own >= 0]
            own = own[own >= 0]
            left[items] = False
            for part in batches(len(items), slopes[0, 0].size):
                task(cells[items[part]], [slopes[self._ahead.index(x), own[part]] for x in names])
        self.each_matrix(cells[left], lambda some, found: task(some, found.slopes), names)

    def matrices(self, cells: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Of `cells` that are all in one group, `(cells, rows, width)`."""
        index = self.numbering.group[cells[0]]
        return self._table(index)[self.kinds(index, cells), rows]

    def _table(self, group: int) -> np.ndarray:
        """The group's distinct matrices."""
        width = self.numbering.groups[group].width
        return self.pool[self._starts[group] : self._starts[group + 1]].reshape(-1, width, width)

    def kinds(self, group: int, cells: np.ndarray) -> np.ndarray:
        """The place of each of a group's `cells` among its distinct ones."""
        return (self.base[cells] - self._starts[group]) // self.numbering.groups[group].width ** 2

    def times(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The sum of the cells' matrices, times `values` `(unknowns, columns)` on the faces."""
        numbering = self.numbering
        columns = values.shape[1]
        padded = np.zeros((numbering.size, columns), np.result_type(values, self.pool))
        padded[: len(values)] = values
        numbering.unfold(padded)
        products = np.zeros(padded.shape, padded.dtype)
        kinds = self.kinds_by_group
        with serial_blas():
            for chunk in numbering.chunks:
                matrices = of_kinds(self._table(chunk.group), kinds[chunk.group], chunk.part)
                given = padded.take(chunk.rows, axis=0)
                chunk.add(products, (matrices.mT if transpose else matrices) @ given)
        return numbering.fold(products)

    def terminals(self, transpose: bool = False) -> sparse.csr_array:
        """The terminals' rows `(walls + cells, size)` of the whole matrix, or of its transpose."""
        return self._terminal_columns if transpose and not self.rule.symmetric else self._terminals

    @cached_property
    def _terminals(self) -> sparse.csr_array:
        return self._assemble_terminals(lambda cells, last: self.matrices(cells, last))

    @cached_property
    def _terminal_columns(self) -> sparse.csr_array:
        return self._assemble_terminals(lambda cells, last: self.matrices(cells).mT[:, last])

    def _assemble_terminals(self, pick: Callable[..., np.ndarray]) -> sparse.csr_array:
        numbering = self.numbering
        parts = []
        for group, rows in zip(numbering.groups, numbering.rows, strict=True):
            last = slice(sum(group.sizes), None)
            values = pick(np.searchsorted(numbering.cells, group.cells), last)
            at = rows[:, last, None] - numbering.unknowns, rows[:, None]
            parts.append([x.ravel() for x in np.broadcast_arrays(values, *at)])
        values, row, column = map(np.concatenate, zip(*parts, strict=True))
        shape = numbering.terminals.stop - numbering.unknowns, numbering.size
        return sparse.csr_array((values, (row, column)), shape)


def of_kinds(table: np.ndarray, kinds: np.ndarray, part: slice) -> np.ndarray:
    """The matrices in a `table` for a `part` of the cells that have those `kinds`. If all cells
    differ, that needs no copy."""
    return table[part] if len(table) == len(kinds) else table.take(kinds[part], axis=0)
