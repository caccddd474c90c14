"""Collimated light in some cells: what it loads them with, and what is left of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from forward.cells.condensed import Condensed
from forward.cells.elements import Elements
from forward.cells.profiles import (
    mean_decay,
)
from forward.light.first_scatter import extinction, first_scatter
from forward.light.rays import Segments
from forward.support.dual import Dual

# Light scattered from a ray this faint is outshone by what was scattered before.
DARK = 1e-18


def optical_depths(elements: Elements, segments: Segments, names: Sequence[str] = ()) -> Dual:
    coefficients = elements.coefficients[:, segments.cell]
    collision = elements.rule.collision(segments.cell, 1, coefficients, names)
    return extinction(collision) * segments.length


@dataclass(frozen=True)
class Beam:
    """The `segments` of rays in the cells of some elements, at their places `cells` there.

    Each has an optical `depth`, starts with `power`, and counts towards one `column` of so many
    `columns`. `loads` `(rows, segments)` is what each adds to a vector, per unit of that power.
    """

    segments: Segments
    cells: np.ndarray
    depth: np.ndarray
    power: np.ndarray
    column: np.ndarray
    columns: int
    loads: sparse.csc_array

    @classmethod
    def through(
        cls, elements: Elements, segments: Segments, power: np.ndarray, sources: int
    ) -> Beam:
        cells = np.searchsorted(elements.numbering.cells, segments.cell)
        depth = optical_depths(elements, segments).value
        unknown = sparse.csc_array((0, 0))
        beam = cls(segments, cells, depth, power, segments.source, sources, unknown)
        return replace(beam, loads=beam.scatter(elements)[0])

    @property
    def bright(self) -> np.ndarray:
        return np.flatnonzero(abs(self.power * self.segments.weight) > DARK)

    def scatter(self, elements: Elements, names: Sequence[str] = ()) -> list[sparse.csc_array]:
        """The `loads`, and then their slopes in the named coefficients of each segment's cell."""
        bright = self.bright
        found = [[np.zeros(0, np.intp)] * (3 + len(names))]

        def condense(
            items: np.ndarray, batch: Condensed, which: np.ndarray, rows: np.ndarray
        ) -> None:
            segments = self.segments[bright[items]]
            load = batch.load(which, first_scatter(batch, which, segments)[..., None])
            load = load * segments.weight[:, None, None]
            at = rows, bright[items].repeat(rows.shape[1])
            found.append([x.ravel() for x in (*at, load.value, *load.slopes)])

        elements.visit(self.cells[bright], condense, names)
        row, column, *values = map(np.concatenate, zip(*found, strict=True))
        shape = elements.numbering.size, len(self.cells)
        return [sparse.csc_array((x, (row, column)), shape) for x in values]

    def by_column(self, values: np.ndarray) -> sparse.csr_array:
        """`values` `(segments,)` times their power, each in its column: `(segments, columns)`."""
        at = np.arange(len(values)), self.column
        return sparse.csr_array((self.power * values, at), (len(values), self.columns))

    def readings(self) -> np.ndarray:
        """The unscattered light on each detector, `(columns, detectors)`."""
        return (self.by_column(np.exp(-self.depth)).T @ self.segments.detected).toarray()

    def escaped(self) -> np.ndarray:
        return self.by_column(np.exp(-self.depth)).T @ self.segments.escaping

    def deposit(self, cells: int) -> np.ndarray:
        """Fluence × volume `(cells, columns)` of the unscattered light."""
        path = self.segments.weight * self.segments.length * mean_decay(0 * self.depth, self.depth)
        at = self.cells, self.column
        return sparse.coo_array((self.power * path, at), (cells, self.columns)).toarray()
