"""The radiance at any point, from the face values and the cells' own fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from forward.angles.directions import Directions
from forward.angles.harmonics import Harmonics
from forward.cells.condensed import Condensed
from forward.light.first_scatter import slab_scatter
from forward.mesh import Mesh
from forward.stages.system import FaceValues
from forward.support.checks import coordinates
from forward.support.errors import InputError


class Interior:
    """A subdomain's solution, without its factors.

    `within` gives a batch's further loads `(C, inner unknowns, columns)` on its means and walls.
    """

    def __init__(
        self, values: FaceValues, within: Callable[[Condensed], np.ndarray] | None = None
    ) -> None:
        self._within = within
        self._stiffness, self._load = values.system.stiffness, values.load
        self._vector, self.cells = values.vector(), values.system.numbering.cells

    def at(self, cells: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Even and odd harmonics `(points, 2, N, columns)` and the unscattered fluence, at
        `offsets` `(points, dim)` from the centroids of the mesh's `cells`."""
        stiffness, beam, columns = self._stiffness, self._load.beam, self._vector.shape[1]
        shape, dtype = (len(cells), 2, len(stiffness.rule.harmonics), columns), self._vector.dtype
        radiance, direct = np.zeros(shape, dtype), np.zeros((len(cells), columns), dtype)
        local, slab = np.searchsorted(self.cells, cells), offsets.shape[1] == 1

        def store(
            points: np.ndarray, batch: Condensed, which: np.ndarray, rows: np.ndarray
        ) -> None:
            values = self._vector[rows[np.unique(which, return_index=True)[1]]]
            loads = self._load.on_slots(stiffness, batch)
            if self._within:
                inner = loads[:, : 1 + batch.group.walls]
                inner += self._within(batch).reshape(inner.shape)
            slots = batch.slots(values, loads)
            for parity, part in enumerate(batch.element.radiance(slots, which, offsets[points])):
                radiance[points, parity, : part.shape[1]] = part
            if beam and slab:
                row, own = np.nonzero(local[points, None] == beam.cells[beam.bright])
                point, own = points[row], beam.bright[own]
                if not len(own):
                    return
                *parts, fluence = slab_scatter(
                    batch.element, which[row], beam.segments[own], offsets[point]
                )
                power, at = beam.power[own] * beam.segments.weight[own], (point, beam.column[own])
                for parity, part in enumerate(parts):
                    np.add.at(radiance[:, parity, : part.shape[1]].mT, at, part * power[:, None])
                np.add.at(direct, at, fluence * power)

        stiffness.visit(local, store, merge=False)
        if beam and not slab:
            # A ray is a line, so its own light only has a mean over the cell.
            volumes = stiffness.rule.shapes.volumes[cells, None]
            direct = beam.deposit(len(self.cells))[local] / volumes
        return radiance, direct


def locate(mesh: Mesh, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each of a user's points, and its offset from that cell's centroid."""
    points = coordinates(points, mesh.dim, "points")
    cells = mesh.locate(points)
    if (cells < 0).any():
        raise InputError(
            f"{(cells < 0).sum()} of the points lie outside the mesh, the first at "
            f"{points[cells.argmin()].tolist()}. Keep those with mesh.locate(points) >= 0."
        )
    return cells, points - mesh.centers[cells]


def evaluate(parts: Sequence[Interior], cells: np.ndarray, offsets: np.ndarray) -> list[np.ndarray]:
    """`Interior.at`, in whichever of the `parts` holds each cell."""
    rows = [np.flatnonzero(np.isin(cells, part.cells)) for part in parts]
    found = [part.at(cells[own], offsets[own]) for part, own in zip(parts, rows, strict=True)]
    order = np.argsort(np.concatenate(rows))
    return [np.concatenate(each)[order] for each in zip(*found, strict=True)]


def by_direction(directions: Directions, harmonics: Harmonics, values: np.ndarray) -> np.ndarray:
    """From even and odd harmonics `(points, 2, N, columns)` to `(points, directions, columns)`."""
    even, odd = (harmonics.values @ values).swapaxes(0, 1)
    radiance = np.empty((len(even), len(directions), even.shape[2]), even.dtype)
    radiance[:, directions.plus] = even + odd
    radiance[:, directions.minus] = even - odd
    return radiance
