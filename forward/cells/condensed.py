"""Elements with their walls added, condensed onto the faces that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from forward.angles.harmonics import Harmonics
from forward.cells.clear import ClearElement
from forward.cells.collision import Collision
from forward.cells.element import Element
from forward.cells.groups import Group
from forward.cells.shapes import Shapes
from forward.cells.walls import Walls
from forward.support.dual import Dual, combine, join


@dataclass(frozen=True)
class ElementRule:
    """All that an element depends on, but the medium. `Collision` explains the last two."""

    element: Callable[[Shapes, Collision], Element]
    symmetric: bool
    harmonics: Harmonics
    shapes: Shapes
    walls: Walls
    modulation: complex
    least: np.ndarray

    def collision(
        self, cells: np.ndarray, size: int, coefficients: np.ndarray, names: Sequence[str]
    ) -> Collision:
        """For `coefficients` `(3, cells)` in those cells of the mesh."""
        least = self.least[cells]
        return Collision(self.harmonics, size, coefficients, self.modulation, least, names)


class Condensed:
    """The cells of a `group` with `coefficients` `(3, C)`, and their means and walls eliminated.

    A terminal is a load b with a strength y. The `matrix` `(C, width, width)` is what is left of
    [[A, −b], [−bᵀ, echo]]. So its row gives minus what a terminal reads: the power that escapes
    through a wall, or a cell's fluence.
    """

    def __init__(
        self, rule: ElementRule, group: Group, coefficients: np.ndarray, names: Sequence[str] = ()
    ) -> None:
        self.group, size, walls = group, group.inner, rule.walls
        collision = rule.collision(group.cells, size, coefficients, names)
        element = ClearElement if group.clear else rule.element
        self.element = element(rule.shapes.select(group.cells, group.faces), collision)
        grow = ((0, 0), (0, group.walls + 1), (0, group.walls + 1))
        whole = self.element.energy(group.slots).map(lambda x: np.pad(x, grow))
        value, self._inner = whole.value, (1 + group.walls) * size
        value[:, 0, -1] = value[:, -1, 0] = -1
        self.wall_slots = walls.slot[group.cells[:, None], group.faces[:, : group.walls]]
        kinds, areas = walls.kind[self.wall_slots], walls.areas[self.wall_slots, None]
        self.wall_loads = areas[..., None] * walls.load[kinds, :size]
        self.wall_echoes = areas * walls.echo[kinds]
        wall_stiffness = areas[..., None] * walls.stiffness[kinds, :size, :size]
        for k, kind in enumerate(kinds.T):
            own, terminal = slice((k + 1) * size, (k + 2) * size), k - group.walls - 1
            diffuse = np.einsum("cnp,cp->cn", self.wall_loads[:, k], walls.passed[kind])
            value[:, own, own] += wall_stiffness[:, k]
            value[:, own, terminal] = value[:, terminal, own] = -diffuse
            value[:, terminal, terminal] = (self.wall_echoes[:, k] * walls.passed[kind]).sum(1)

        inner, kept = slice(self._inner), slice(self._inner, None)
        self._rows = whole.value[:, inner]
        self._passing = whole[:, inner, inner].mT.solve(whole[:, kept, inner].mT).mT
        self.matrix = whole[:, kept, kept] - self._passing @ whole[:, inner, kept]
        if rule.symmetric:
            self.matrix = self.matrix.map(lambda x: (x + x.mT) / 2)
        if rule.symmetric and group.sizes:
            self._restore_row_sums(wall_stiffness[..., : group.sizes[-1]])

    def _restore_row_sums(self, on_walls: np.ndarray) -> None:
        """In a thin cell, what uniform light costs is a tiny difference of large entries, and
        rounding would act as a leak. Work it out by itself, and put the defect on one face."""
        group, common = self.group, on_walls.shape[-1]
        volumes, even = self.element.shapes.volumes, self.element.collision.even
        on_mean = (even * volumes[:, None])[..., None] * np.eye(group.inner, common)
        inner = join([on_mean, 0 * on_mean[:, :1] + on_walls.reshape(len(volumes), -1, common)], 1)
        count = sum(group.sizes)
        faces = (np.cumsum(group.sizes) - group.sizes)[:, None] + np.arange(common)
        exact = -self._passing[:, :count] @ inner

        def restore(matrix: np.ndarray, exact: np.ndarray) -> np.ndarray:
            defect = exact - sum(matrix[:, :count, face[0] : face[-1] + 1] for face in faces)
            defect[:, :common] -= defect[:, faces].sum(axis=1) / 2
            matrix[:, :common, :common] += defect[:, :common] + defect[:, :common].mT
            matrix[:, common:count, :common] += defect[:, common:]
            matrix[:, :common, common:count] += defect[:, common:].mT
            return matrix

        self.matrix = combine(restore, self.matrix, exact)

    @property
    def inner_energy(self) -> np.ndarray:
        """The matrix A on the mean and the walls."""
        return self._rows[..., : self._inner]

    @property
    def extension(self) -> np.ndarray:
        """From the faces and terminals to the mean and the walls, `(C, inner unknowns, width)`."""
        return -self._passing.value.mT

    def _flat(self, slots: np.ndarray) -> np.ndarray:
        kept = np.arange(self.group.inner) < np.array(self.group.slots)[:, None]
        return np.pad(slots[:, kept], ((0, 0), (0, self.group.walls + 1), (0, 0)))

    def load(self, rows: np.ndarray, on_slots: Dual) -> Dual:
        """From loads `(rows, slots, inner, columns)` in some cells to `(rows, width, columns)`."""
        flat = on_slots.map(self._flat)
        return flat[:, self._inner :] - self._passing[rows] @ flat[:, : self._inner]

    def slots(self, values: np.ndarray, on_slots: np.ndarray) -> np.ndarray:
        """Every slot's unknowns `(C, slots, inner, columns)`, from the `values` `(C, width,
        columns)` of faces and terminals, and the loads `on_slots`."""
        given = self._flat(on_slots)[:, : self._inner] - self._rows[..., self._inner :] @ values
        inner = np.linalg.solve(self.inner_energy, given)
        slots = np.zeros(on_slots.shape, inner.dtype)
        kept = np.arange(self.group.inner) < np.array(self.group.slots)[:, None]
        slots[:, kept] = np.concatenate([inner, values[:, : sum(self.group.sizes)]], axis=1)
        return slots
