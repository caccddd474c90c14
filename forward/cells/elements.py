"""The elements of many cells, computed in batches when they are asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.groups import Numbering
from forward.cells.interpolation import Interpolant, families
from forward.support.arrays import batches, members
from forward.support.doubts import Doubt
from forward.support.dual import Dual
from forward.support.progress import progress
from forward.support.threads import run_all

# Numbers in the matrices of one batch.
_BATCH = 1 << 19


# Is given some items, the batch of their cells, each item's row in that batch, and each item's
# rows `(items, width)` in a vector.
Visitor = Callable[[np.ndarray, Condensed, np.ndarray, np.ndarray], None]


class Elements:
    """Of the cells of a `numbering`, for the whole mesh's `coefficients` `(3, cells)`.

    Cells with the same `base` `(cells,)` are identical. `doubts` are those of the elements that
    have been computed.
    """

    def __init__(
        self, rule: ElementRule, numbering: Numbering, coefficients: np.ndarray, base: np.ndarray
    ) -> None:
        self.rule = rule
        self.numbering = numbering
        self.coefficients = coefficients
        self.base = base
        self.doubts: set[Doubt] = set()

    def each_matrix(
        self,
        cells: np.ndarray,
        task: Callable[[np.ndarray, Dual], None],
        names: Sequence[str] = (),
        kind: type[Condensed] = Condensed,
    ) -> None:
        """Give `task` batches of `cells` from one group, and their matrices of that `kind` with
        slopes in `names`."""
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
            interpolant.fit(self.rule, names, kind)
            for part in batches(len(own), width**2 + 100):
                task(own[part], interpolant(self.coefficients[:, numbering.cells[own[part]]]))

        run_all(interpolate, work)
        rest = cells[direct]

        def compute(items: np.ndarray, batch: Condensed, which: np.ndarray, _: np.ndarray) -> None:
            task(rest[items], batch.matrix[which])

        self.visit(rest, compute, names, kind=kind)

    def visit(
        self,
        cells: np.ndarray,
        task: Visitor,
        names: Sequence[str] = (),
        merge: bool = True,
        kind: type[Condensed] = Condensed,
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
            batch = kind(self.rule, group, self.coefficients[:, group.cells], names)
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
