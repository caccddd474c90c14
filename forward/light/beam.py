"""Collimated light in one part of a mesh, before and at its first scattering."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forward.cells.first_scatter import FirstScatter, extinction, extinction_slope
from forward.cells.response import Responses
from forward.engines.base import Load
from forward.light.rays import Segments
from forward.support.arrays import batches, sum_by

# Light scattered from a ray this faint is outshone by what was scattered before.
_DARK = 1e-18


class Beam:
    """The `segments` that lie in the cells of `responses`, and their optical `depth`."""

    def __init__(self, responses: Responses, segments: Segments) -> None:
        self.responses, self.segments = responses, segments
        self.cell = np.searchsorted(responses.material.cells, segments.cell)
        self.rate = extinction(responses.material, self.cell)
        self.depth = self.rate * segments.length

    def scatter(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, FirstScatter]]:
        """The `chosen` segments in batches: each batch's places in `chosen`, and its scattering."""
        material = self.responses.material
        order = np.argsort(self.cell[chosen], kind="stable")
        for part in batches(len(order), material.size**2, 1 << 19):
            some = chosen[order[part]]
            cells, which = np.unique(self.cell[some], return_inverse=True)
            basis = self.responses.basis(cells)
            yield (
                order[part],
                FirstScatter(material, basis, which, self.segments[some], self.rate[some]),
            )


@dataclass(frozen=True)
class Shine:
    """A beam whose segments start with `power`, and count towards `column` of so many `columns`."""

    beam: Beam
    power: np.ndarray
    column: np.ndarray
    columns: int

    @property
    def bright(self) -> np.ndarray:
        return np.flatnonzero(abs(self.power) > _DARK)

    def _per_cell(self, chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of the `chosen` segments, and the sums `(cells, columns, ...)` of values."""
        cells, row = np.unique(self.beam.cell[chosen], return_inverse=True)
        sums = sum_by(row * self.columns + self.column[chosen], values, len(cells) * self.columns)
        return cells, sums.reshape(len(cells), self.columns, *values.shape[1:])

    def emission(self, name: str | None = None) -> np.ndarray:
        """What the `bright` segments emit, `(bright, F N)`, or its slope in their own cell."""
        beam, bright, material = self.beam, self.bright, self.beam.responses.material
        result = np.empty((len(bright), material.size), material.dtype)
        for rows, scatter in beam.scatter(bright):
            if name is None:
                result[rows] = scatter.emission()
            else:
                slope = extinction_slope(material, beam.cell[bright[rows]], name)
                result[rows] = scatter.emission_slope(name, slope)
        return result * self.power[bright, None]

    def load(self, emission: np.ndarray) -> Load:
        material = self.beam.responses.material
        cells, values = self._per_cell(self.bright, emission)
        return Load(cells, values.mT.reshape(-1, material.faces, material.pairs, self.columns))

    def detected(self) -> np.ndarray:
        """The unscattered light that each segment brings to each detector."""
        return (self.power * np.exp(-self.beam.depth))[:, None] * self.beam.segments.detected

    def readings(self) -> np.ndarray:
        return sum_by(self.column, self.detected(), self.columns)

    def escaped(self) -> np.ndarray:
        leaving = self.power * np.exp(-self.beam.depth) * self.beam.segments.escaping
        return sum_by(self.column, leaving, self.columns)

    def deposit(self, wanted: np.ndarray) -> np.ndarray:
        """Fluence × volume `(wanted, columns)` of the light that no face has seen scattered."""
        beam = self.beam
        chosen = self.bright[np.isin(beam.cell[self.bright], wanted)]
        values = np.empty(len(chosen), beam.depth.dtype)
        for rows, scatter in beam.scatter(chosen):
            values[rows] = scatter.path + scatter.deposit()
        cells, sums = self._per_cell(chosen, values * self.power[chosen])
        return sum_by(np.searchsorted(wanted, cells), sums, len(wanted))

    def in_slab(self, cells: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
        """At `points` in `cells` of a 1D mesh: the even and odd radiance `(points, 2, N, columns)`
        that was scattered in the point's own cell, and the unscattered fluence."""
        beam, material = self.beam, self.beam.responses.material
        matches = [np.flatnonzero(cells == beam.cell[segment]) for segment in self.bright]
        point = np.concatenate([np.zeros(0, np.intp), *matches])
        chosen = np.repeat(self.bright, [len(match) for match in matches])
        parts = np.empty((len(chosen), 2, material.pairs), material.dtype)
        for rows, scatter in beam.scatter(chosen):
            parts[rows] = scatter.slab_radiance(points[point[rows]])
        distance = abs(points[point] - beam.segments.start[chosen])[:, 0]
        index, count = point * self.columns + self.column[chosen], len(cells) * self.columns
        scattered = sum_by(index, parts * self.power[chosen, None, None], count)
        direct = sum_by(index, self.power[chosen] * np.exp(-beam.rate[chosen] * distance), count)
        scattered = scattered.reshape(len(cells), self.columns, 2, material.pairs)
        return [np.moveaxis(scattered, 1, -1), direct.reshape(len(cells), self.columns)]
