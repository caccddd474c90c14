"""The elements of many cells, computed in batches when they are asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed, ElementRule
from forward.cells.groups import Group, Numbering
from forward.cells.interpolation import Family, families
from forward.support.arrays import batches, members
from forward.support.doubts import Doubt
from forward.support.dual import Dual, join
from forward.support.progress import progress
from forward.support.threads import run_all

# Numbers in the matrices of one batch.
_BATCH = 1 << 19


# Is given some items, the batch of their cells, each item's row in that batch, and each item's
# rows `(items, width)` in a vector.
Visitor = Callable[[np.ndarray, Condensed, np.ndarray, np.ndarray], None]
# Is given some cells of one group, and their matrices.
MatrixTask = Callable[[np.ndarray, Dual], None]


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
        task: MatrixTask,
        names: Sequence[str] = (),
        kind: type[Condensed] = Condensed,
    ) -> None:
        """Give `task` batches of `cells` from one group, and their matrices of that `kind` with
        slopes in `names`."""
        self.compute(self.interpolate(cells, task, names, kind), task, names, kind)

    def compute(
        self, cells: np.ndarray, task: MatrixTask, names: Sequence[str], kind: type[Condensed]
    ) -> None:
        """`each_matrix` without interpolation."""

        def give(items: np.ndarray, batch: Condensed, which: np.ndarray, _: np.ndarray) -> None:
            task(cells[items], batch.matrix[which])

        self.visit(cells, give, names, kind=kind)

    def interpolate(
        self, cells: np.ndarray, task: MatrixTask, names: Sequence[str], kind: type[Condensed]
    ) -> np.ndarray:
        """`each_matrix` for the cells where that pays. Returns the others."""
        numbering = self.numbering
        work = []
        left = np.ones(len(cells), bool)
        for items in members(numbering.group[cells]):
            index = numbering.group[cells[items[0]]]
            group = numbering.groups[index][numbering.place[cells[items]]]
            found = families(self.rule, group, self.coefficients[:, group.cells])
            for number, family in enumerate(found):
                left[items[np.concatenate(family.rows)]] = False
                work.append((cells[items], group, family, (index, number, kind, *names)))

        def evaluate(job: tuple[np.ndarray, Group, Family, tuple[object, ...]]) -> None:
            own, group, family, label = job
            tables = self._at_points(group, family, label, names, kind)
            rows = np.concatenate(family.rows)
            ends = np.cumsum([len(some) for some in family.rows])
            weights = np.split(family.weights(self.coefficients[:, group.cells[rows]]), ends)
            for shape, some in enumerate(family.rows):
                for part in batches(len(some), tables.value[0, 0].size + 100):
                    weighted_sums = partial(_weighted_sums, weights[shape][part])
                    task(own[some[part]], tables[shape].map(weighted_sums))

        run_all(evaluate, work)
        return cells[left]

    def _at_points(
        self,
        group: Group,
        family: Family,
        label: tuple[object, ...],
        names: Sequence[str],
        kind: type[Condensed],
    ) -> Dual:
        """A family's matrices `(shapes, points, ...)`. The last ones with each `label` are kept."""
        shapes = np.array([some[0] for some in family.rows])
        points = family.points()
        label = *label, self.rule.walls, self.rule.modulation
        key = group.cells[shapes].tobytes(), points.tobytes()
        known_key, tables = self.numbering.tables.get(label, (None, None))
        if known_key != key or tables is None:
            samples = group[shapes.repeat(points.shape[1])]
            media = np.tile(points, len(shapes))
            parts = batches(media.shape[1], 1, _batch_size(group))
            found = join((kind(self.rule, samples[x], media[:, x], names).matrix for x in parts), 0)
            tables = found.map(lambda x: x.reshape(len(shapes), -1, *x.shape[1:]))
            self.numbering.tables[label] = key, tables
        return tables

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
            step = _batch_size(group)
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


def _batch_size(group: Group) -> int:
    """In cells. Slopes have no say in it, so that they leave the matrices' last digits alone."""
    return max(1, _BATCH // (sum(group.slots) ** 2 + 30 * group.inner**2 + 100))


def _weighted_sums(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """From real `weights` `(C, points)` and `matrices` `(points, ...)` to `(C, ...)`."""
    sums = weights @ matrices.reshape(len(matrices), -1).view(float)
    return sums.view(matrices.dtype).reshape(-1, *matrices.shape[1:])
