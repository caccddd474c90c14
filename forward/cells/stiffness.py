"""From a medium to the matrices of all its cells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from forward.cells.condensed import ElementRule
from forward.cells.elements import Elements
from forward.cells.groups import Numbering
from forward.support.arrays import batches, distinct
from forward.support.dual import Dual


class Stiffness(Elements):
    """The matrices of some cells, for the whole mesh's `coefficients` `(3, cells)`.

    Identical cells are computed once: each group's `firsts` stand for them. All matrices lie flat
    in `pool`, each cell's from `base`.
    """

    def __init__(
        self,
        rule: ElementRule,
        numbering: Numbering,
        coefficients: np.ndarray,
        pool: np.ndarray | None = None,
    ) -> None:
        super().__init__(rule, numbering, coefficients, np.empty(len(numbering.cells), np.intp))
        firsts = []
        starts = [0]
        for group in numbering.groups:
            first, kind = distinct(group.pattern, *coefficients[:, group.cells])
            local = np.searchsorted(numbering.cells, group.cells)
            self.base[local] = starts[-1] + kind * group.width**2
            starts.append(starts[-1] + len(first) * group.width**2)
            firsts.append(local[first])
        self._starts = starts
        self.firsts = firsts
        if pool is not None:
            self.pool = pool.reshape(starts[-1])
            return
        self.pool = np.empty(starts[-1], type(rule.modulation))

        def store(some: np.ndarray, matrices: Dual) -> None:
            group = numbering.group[some[0]]
            self._table(group)[self.kinds(group, some)] = matrices.value

        self.each_matrix(np.concatenate(firsts), store)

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
        products = []
        dark = np.zeros((numbering.terminals.stop - len(values), values.shape[1]))
        padded = numbering.vector(values, dark)
        for index, (group, rows) in enumerate(zip(numbering.groups, numbering.rows, strict=True)):
            table = self._table(index)
            cells = np.searchsorted(numbering.cells, group.cells)
            for part in batches(len(cells), group.width**2):
                some = part if len(table) == len(cells) else self.kinds(index, cells[part])
                matrices = table[some].mT if transpose else table[some]
                product = matrices @ padded.take(rows[part], axis=0)
                products.append(product.reshape(-1, values.shape[1]))
        return numbering.adder @ np.concatenate(products)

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
