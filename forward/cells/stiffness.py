"""From a medium to the matrices of all its cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.groups import Numbering
from forward.cells.interpolation import Interpolant, families
from forward.support.arrays import batches, distinct, members
from forward.support.doubts import Doubt
from forward.support.dual import Dual
from forward.support.progress import progress
from forward.support.threads import run_all

# Numbers in the matrices of one batch.
_BATCH = 1 << 19


# Is given some items, the batch of their cells, each item's row in that batch, and each item's
# rows `(items, width)` in a vector.
Visitor = Callable[[np.ndarray, Condensed, np.ndarray, np.ndarray], None]


class Stiffness:
    """The matrices of some cells, for the whole mesh's `coefficients` `(3, cells)`.

    Identical cells are computed once. All matrices lie flat in `pool`, each cell's from `base`.
    `doubts` are those of the elements that have been computed.
    """

    def __init__(
        self,
        rule: ElementRule,
        numbering: Numbering,
        coefficients: np.ndarray,
        pool: np.ndarray | None = None,
    ) -> None:
        self.rule = rule
        self.numbering = numbering
        self.coefficients = coefficients
        self.base = np.empty(len(numbering.cells), np.intp)
        firsts = []
        starts = [0]
        for group in numbering.groups:
            first, kind = distinct(group.pattern, *coefficients[:, group.cells])
            local = np.searchsorted(numbering.cells, group.cells)
            self.base[local] = starts[-1] + kind * group.width**2
            starts.append(starts[-1] + len(first) * group.width**2)
            firsts.append(local[first])
        self._starts = starts
        self.doubts: set[Doubt] = set()
        if pool is not None:
            self.pool = pool.reshape(starts[-1])
            return
        self.pool = np.empty(starts[-1], type(rule.modulation))
        cells = np.concatenate(firsts)

        def store(some: np.ndarray, matrices: Dual) -> None:
            group = numbering.group[some[0]]
            self._table(group)[self._kinds(group, some)] = matrices.value

        self.each_matrix(cells, store)

    def each_matrix(
        self, cells: np.ndarray, task: Callable[[np.ndarray, Dual], None], names: Sequence[str] = ()
    ) -> None:
        """Give `task` batches of `cells` from one group, and their matrices with slopes in
        `names`."""
        numbering = self.numbering
        work = []
        direct = np.ones(len(cells), bool)
        for items in members(numbering.group[cells]):
            group = numbering.groups[numbering.group[cells[items[0]]]][
                numbering.place[cells[items]]
            ]
            for rows, interpolant in families(self.rule, group, self.coefficients[:, group.cells]):
                direct[items[rows]] = False
                work.append((cells[items[rows]], interpolant, group.width))

        def interpolate(family: tuple[np.ndarray, Interpolant, int]) -> None:
            own, interpolant, width = family
            interpolant.fit(self.rule, names)
            for part in batches(len(own), width**2 + 100):
                task(own[part], interpolant(self.coefficients[:, numbering.cells[own[part]]]))

        run_all(interpolate, work)
        rest = cells[direct]
        self.visit(
            rest, lambda items, batch, which, _: task(rest[items], batch.matrix[which]), names
        )

    def matrices(self, cells: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Of `cells` that are all in one group, `(cells, rows, width)`."""
        index = self.numbering.group[cells[0]]
        return self._table(index)[self._kinds(index, cells), rows]

    def _table(self, group: int) -> np.ndarray:
        """The group's distinct matrices."""
        width = self.numbering.groups[group].width
        return self.pool[self._starts[group] : self._starts[group + 1]].reshape(-1, width, width)

    def _kinds(self, group: int, cells: np.ndarray) -> np.ndarray:
        return (self.base[cells] - self._starts[group]) // self.numbering.groups[group].width ** 2

    def times(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The sum of the cells' matrices, times `values` `(unknowns, columns)` on the faces."""
        numbering = self.numbering
        products = []
        dark = np.zeros((numbering.terminals.stop - len(values), values.shape[1]))
        padded = numbering.vector(values, dark)
        for index, (group, rows) in enumerate(zip(numbering.groups, numbering.rows, strict=True)):
            table = self._table(index)
            cells = np.searchsorted(numbering.cells, group.cells)
            for part in batches(len(cells), group.width**2):
                some = part if len(table) == len(cells) else self._kinds(index, cells[part])
                matrices = table[some].mT if transpose else table[some]
                product = matrices @ padded.take(rows[part], axis=0)
                products.append(product.reshape(-1, values.shape[1]))
        return numbering.adder @ np.concatenate(products)

    def visit(
        self, cells: np.ndarray, task: Visitor, names: Sequence[str] = (), merge: bool = True
    ) -> None:
        """Give `task` the elements of `cells` in batches, with slopes in `names`.

        Cells are places in the numbering, and may repeat. With `merge`, identical ones share a row,
        and a batch may serve several calls. Without it, each call has items for all of its batch.
        """
        numbering = self.numbering
        key = self.base[cells] if merge else cells
        work = []
        for items in members(numbering.group[cells]):
            items = items[np.argsort(key[items], kind="stable")]
            group = numbering.groups[numbering.group[cells[items[0]]]]
            size = (sum(group.slots) ** 2 + 30 * group.inner**2 + 500) * (1 + len(names))
            step = max(1, _BATCH // size)
            (firsts,) = np.nonzero(np.diff(key[items], prepend=-1) | (not merge))
            work += [(some, step) for some in np.split(items, firsts[step::step])]

        def run(job: tuple[np.ndarray, int]) -> None:
            items, step = job
            index = numbering.group[cells[items[0]]]
            places = numbering.place[cells[items]]
            _, first, which = np.unique(key[items], return_index=True, return_inverse=True)
            group = numbering.groups[index][places[first]]
            batch = Condensed(self.rule, group, self.coefficients[:, group.cells], names)
            self.doubts.update(batch.element.doubts)
            for part in batches(len(items), 1, step):
                task(items[part], batch, which[part], numbering.rows[index][places[part]])

        with progress(len(work), "elements") as bar:
            run_all(run, work, bar.update)

    @cached_property
    def inflow_loads(self) -> sparse.csc_array:
        """From an inflow `(walls × pairs, any)` to its load on a vector."""
        numbering = self.numbering
        pairs = len(self.rule.harmonics)
        parts = [[np.zeros(0, np.intp)] * 3]

        def condense(
            walls: np.ndarray, batch: Condensed, which: np.ndarray, rows: np.ndarray
        ) -> None:
            group = batch.group
            every = np.arange(len(walls))
            terminal = (rows == numbering.unknowns + walls[:, None]).argmax(axis=1)
            own = terminal - sum(group.sizes)
            on_slots = np.zeros((len(walls), len(group.slots), group.inner, pairs))
            on_slots[every, 1 + own] = batch.wall_loads[which, own]
            values = batch.load(which, Dual(on_slots)).value
            values[every, terminal] -= batch.wall_echoes[which, own]
            at = rows[..., None], pairs * walls[:, None, None] + np.arange(pairs)
            parts.append([x.ravel() for x in np.broadcast_arrays(values, *at)])

        self.visit(numbering.wall_cells, condense)
        values, row, column = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array(
            (values, (row, column)), (numbering.size, len(numbering.walls) * pairs)
        )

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
