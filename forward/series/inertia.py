"""What carries light over from each term of a series to the next: the cells' mass and inertia."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forward.cells.assembly import Chunk, chunks
from forward.cells.condensed import Condensed
from forward.cells.elements import Elements
from forward.cells.frozen import Frozen, bubble_count, bubbles, lags
from forward.cells.stiffness import Stiffness, of_kinds
from forward.medium import COEFFICIENTS
from forward.support.dual import Dual
from forward.support.threads import serial_blas
from forward.timing.expansion import Expansion, multiplier

# The step of a difference, as a share of a cell's rate of collisions, or of the second number in
# 1/mm if that is less. It gives only how the frozen shapes move: about a hundredth of a derivative.
_STEP, _DENSE = 1e-4, 0.1
# In clear cells large terms cancel. Longer steps of second order balance rounding and truncation.
_CLEAR_STEP = 1e-3


class Inertia:
    """For the cells of a `stiffness`, what `cells/frozen.py` describes.

    Its vectors have `size` rows: those of the numbering, and then the bubbles. Lists have an array
    for each group of cells.

    Attributes:
        rows: `(C, width)`, where the rows of each cell's matrices go.
        kinds: `(C,)`, each cell's place in a table.
        tables: `(kinds, 2 × width, width)`, M above N.
        lags: `(C,)`, τ in mm.
    """

    def __init__(self, stiffness: Stiffness) -> None:
        self.stiffness = stiffness
        numbering = stiffness.numbering
        self.size = numbering.size
        self.rows = []
        self.kinds = stiffness.kinds_by_group
        for index, group in enumerate(numbering.groups):
            count = len(group.cells) * bubble_count(group, len(stiffness.rule.harmonics))
            own = self.size + np.arange(count).reshape(len(group.cells), -1)
            self.rows.append(np.hstack([numbering.rows[index], own]))
            self.size += count
        self.chunks = chunks(self.rows)
        self.lags = self._lags(stiffness.coefficients)
        self.tables = self._frozen(stiffness.coefficients)

    def slopes(self, name: str) -> Slopes:
        stiffness = self.stiffness
        plain = [np.zeros_like(table[:, : table.shape[2]]) for table in self.tables]

        def store(cells: np.ndarray, slopes: Sequence[np.ndarray]) -> None:
            group = stiffness.numbering.group[cells[0]]
            width = slopes[0].shape[1]
            plain[group][stiffness.kinds(group, cells), :width, :width] = slopes[0]

        stiffness.each_slope(np.concatenate(stiffness.firsts), store, [name])

        # Powers of ten keep like cells alike, so that they are still interpolated together.
        rates = np.minimum(1 / lags(stiffness.rule, stiffness.coefficients), _DENSE)
        steps = np.where(rates < _DENSE, _CLEAR_STEP, _STEP) * 10 ** np.floor(
            np.log10(rates) + 1e-9
        )
        found = self._differences(name, steps)
        if rates.min() < _DENSE:
            for own, coarse in zip(found, self._differences(name, 2 * steps), strict=True):
                own += own - coarse
        return Slopes(self, plain, found[: len(plain)], found[len(plain) :])

    def _differences(self, name: str, steps: np.ndarray) -> list[np.ndarray]:
        """Of each group's table, and then of each group's lags, for `steps` in all cells of the
        mesh. They go upwards, as a coefficient may be zero."""
        stiffness = self.stiffness
        numbering = stiffness.numbering
        moved = stiffness.coefficients.copy()
        moved[COEFFICIENTS.index(name)] += steps
        tables = self._frozen(moved)
        changes = self._lags(moved)
        for index, group in enumerate(numbering.groups):
            tables[index] -= self.tables[index]
            tables[index] /= steps[numbering.cells[stiffness.firsts[index]], None, None]
            changes[index] -= self.lags[index]
            changes[index] /= steps[group.cells]
        return tables + changes

    def _lags(self, coefficients: np.ndarray) -> list[np.ndarray]:
        groups = self.stiffness.numbering.groups
        return [lags(self.stiffness.rule, coefficients[:, group.cells]) for group in groups]

    def _frozen(self, coefficients: np.ndarray) -> list[np.ndarray]:
        stiffness = self.stiffness
        tables = [
            np.empty((len(firsts), 2 * rows.shape[1], rows.shape[1]))
            for firsts, rows in zip(stiffness.firsts, self.rows, strict=True)
        ]

        def store(cells: np.ndarray, matrices: Dual) -> None:
            group = stiffness.numbering.group[cells[0]]
            tables[group][stiffness.kinds(group, cells)] = matrices.value

        varied = Elements(stiffness.rule, stiffness.numbering, coefficients, stiffness.base)
        varied.each_matrix(np.concatenate(stiffness.firsts), store, kind=Frozen)
        return tables

    def bubble_loads(self, batch: Condensed, vector: np.ndarray) -> np.ndarray:
        """The loads `(C, inner unknowns, columns)` that give a batch's cells the bubbles of a
        `vector`."""
        numbering = self.stiffness.numbering
        cells = np.searchsorted(numbering.cells, batch.group.cells)
        rows = self.rows[numbering.group[cells[0]]][numbering.place[cells], batch.group.width :]
        return batch.inner_energy @ bubbles(batch) @ vector[rows]


class History:
    """Running sums, which give the load of all earlier terms on the next.

    The series of δ and of δ / (1 + τ δ) are geometric, with the ratios β and r. So with
    zₖ = xₖ + r zₖ₋₁ in each cell, and with ds / dw for the step, the load after term k is

        bₖ = β bₖ₋₁ + step Σ_cells (N (zₖ − β zₖ₋₁) − M xₖ).
    """

    def __init__(self, inertia: Inertia, expansion: Expansion, columns: int) -> None:
        self._inertia = inertia
        self._expansion = expansion
        self._ratios = [np.asarray(expansion.ratio(lags))[:, None, None] for lags in inertia.lags]
        # N z in each cell, and b over the step.
        self._sums = [np.zeros((*rows.shape, columns)) for rows in inertia.rows]
        self._load = np.zeros((inertia.size, columns))

    def after(self, vector: np.ndarray) -> np.ndarray:
        """The load `(size, columns)` on the term that follows this one."""
        self._load *= self._expansion.bend
        with serial_blas():
            for chunk in self._inertia.chunks:
                chunk.add(self._load, self._advance(chunk, vector))
        return self._expansion.step * self._load

    def _advance(self, chunk: Chunk, vector: np.ndarray) -> np.ndarray:
        """Take some cells' sums one term on. Returns what they add to the load."""
        inertia = self._inertia
        group, part = chunk.group, chunk.part
        matrices = of_kinds(inertia.tables[group], inertia.kinds[group], part)
        by_mass, by_inertia = np.split(matrices @ vector.take(chunk.rows, axis=0), 2, axis=1)
        sums = self._sums[group][part]
        added = -self._expansion.bend * sums
        sums *= self._ratios[group][part]
        sums += by_inertia
        added += sums
        added -= by_mass
        return added


class Slopes:
    """Of an `Inertia` in one coefficient: by group, those of K, of the tables and of the lags."""

    def __init__(
        self,
        inertia: Inertia,
        plain: Sequence[np.ndarray],
        tables: Sequence[np.ndarray],
        lags: Sequence[np.ndarray],
    ) -> None:
        self._inertia = inertia
        self._plain = plain
        self._tables = tables
        self._lags = lags

    def loads(
        self, expansion: Expansion, group: int, places: np.ndarray, field: np.ndarray
    ) -> np.ndarray:
        """Minus the change of some cells' matrices, times the series of their `field`:

            −(dK + δ dM − φ dN + φ² N dτ) field,    φ = δ / (1 + τ δ).

        Both are `(C, width, terms, columns)`.
        """
        inertia = self._inertia
        kinds = inertia.kinds[group][places]
        cells, width, count, _ = field.shape
        flat = field.reshape(cells, width, -1)
        changes = self._tables[group][kinds]
        by_lag = self._lags[group][places, None, None] * inertia.tables[group][kinds, width:]
        matrices = np.stack([-changes[:, :width], changes[:, width:], -by_lag], axis=2)
        products = matrices.reshape(cells, 3 * width, width) @ flat

        phi = multiplier(expansion.lagged(inertia.lags[group][places]))
        delta = np.broadcast_to(multiplier(expansion.lagged(np.zeros(()))), phi.shape)
        factors = np.concatenate([delta, phi, phi @ phi], axis=2)
        loads = factors[:, None] @ products.reshape(cells, width, 3 * count, -1)
        loads -= (self._plain[group][kinds] @ flat).reshape(loads.shape)
        return loads
