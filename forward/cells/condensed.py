"""Elements with their walls added, condensed onto the faces that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from forward.angles.harmonics import Harmonics
from forward.cells.clear import ClearElement
from forward.cells.collision import Collision
from forward.cells.element import Element
from forward.cells.groups import Group
from forward.cells.shapes import Shapes
from forward.cells.walls import Walls
from forward.support.dual import Dual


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
        self.group = group
        self._inner = (1 + group.walls) * group.inner
        collision = rule.collision(group.cells, group.inner, coefficients, names)
        element = ClearElement if group.clear else rule.element
        self.element = element(rule.shapes.select(group.cells, group.faces), collision)

        # The harmonics that all shared faces keep. Each has a row for light that is uniform in it.
        common = group.sizes[-1] if rule.symmetric and group.sizes else 0
        whole = self.element.energy(group.slots).map(
            partial(_bordered, extra=group.walls + 1 + common)
        )
        on_walls = self._add_terminals(whole.value, rule.walls)
        self._add_uniform_light(whole, on_walls[..., :common])
        left = self._eliminate(whole, rule.symmetric)
        self.matrix = left[:, : group.width, : group.width]
        if rule.symmetric:
            self.matrix = self.matrix.map(lambda x: (x + x.mT) / 2)
        if common:
            self._restore_row_sums(left[:, : sum(group.sizes), group.width :])

    def _add_terminals(self, whole: np.ndarray, walls: Walls) -> np.ndarray:
        """Fill in the walls and the terminals. Returns the walls' stiffness `(C, walls, N, N)`."""
        group = self.group
        size = group.inner
        first = sum(group.slots)
        whole[:, 0, first + group.walls] = whole[:, first + group.walls, 0] = -1
        self.wall_slots = walls.slot[group.cells[:, None], group.faces[:, : group.walls]]
        condition = walls.condition(self.wall_slots, size)
        areas = walls.areas[self.wall_slots, None]
        self.wall_loads = areas[..., None] * condition.load
        self.wall_echoes = areas * condition.echo
        stiffness = areas[..., None] * condition.stiffness
        diffuse = np.einsum("cwnp,cwp->cwn", self.wall_loads, condition.passed)
        echoes = (self.wall_echoes * condition.passed).sum(axis=2)
        for k in range(group.walls):
            own = slice((k + 1) * size, (k + 2) * size)
            terminal = first + k
            whole[:, own, own] += stiffness[:, k]
            whole[:, own, terminal] = whole[:, terminal, own] = -diffuse[:, k]
            whole[:, terminal, terminal] = echoes[:, k]
        return stiffness

    def _add_uniform_light(self, whole: Dual, on_walls: np.ndarray) -> None:
        """Fill in the last rows and columns with what it loses in the cell and on the walls."""
        count, _, size, common = on_walls.shape
        last = np.arange(-common, 0)
        absorbed = self.element.collision.even[:, :common] * self.element.shapes.volumes[:, None]
        whole[:, last + common, last] = whole[:, last, last + common] = absorbed
        walls = slice(size, self._inner)
        escaping = on_walls.reshape(count, self._inner - size, common)
        whole.value[:, walls, last] = escaping
        whole.value[:, last, walls] = escaping.mT

    def _eliminate(self, whole: Dual, symmetric: bool) -> Dual:
        """D − P B of [[A, B], [C, D]], with P = C A⁻¹. Its slopes need no further solve: they are
        dD − P dB − (dC − P dA) A⁻¹ B."""
        inner = slice(self._inner)
        kept = slice(self._inner, None)
        value = whole.value
        passing = np.linalg.solve(value[:, inner, inner].mT, value[:, kept, inner].mT).mT
        back = passing.mT
        if whole.slopes and not symmetric:
            back = np.linalg.solve(value[:, inner, inner], value[:, inner, kept])
        changes = [slope[:, kept] - passing @ slope[:, inner] for slope in whole.slopes]

        width = self.group.width
        self._rows = value[:, inner, : self._inner + width]
        self._passing = passing[:, :width]
        self._changes = [change[:, :width, inner] for change in changes]
        return Dual(
            value[:, kept, kept] - passing @ value[:, inner, kept],
            (change[..., kept] - change[..., inner] @ back for change in changes),
        )

    def _restore_row_sums(self, exact: Dual) -> None:
        """In a thin cell, what uniform light costs is a tiny difference of large entries, and
        rounding would act as a leak. Its `exact` cost is known, so put the defect on one face."""
        sizes = self.group.sizes
        count, common = exact.value.shape[1:]
        faces = (np.cumsum(sizes) - sizes)[:, None] + np.arange(common)
        for matrix, cost in zip(self.matrix.parts, exact.parts, strict=True):
            defect = cost - sum(matrix[:, :count, face[0] : face[-1] + 1] for face in faces)
            defect[:, :common] -= defect[:, faces].sum(axis=1) / 2
            matrix[:, :common, :common] += defect[:, :common] + defect[:, :common].mT
            matrix[:, common:count, :common] += defect[:, common:]
            matrix[:, :common, common:count] += defect[:, common:].mT

    @property
    def inner_energy(self) -> np.ndarray:
        """The matrix A on the mean and the walls."""
        return self._rows[..., : self._inner]

    @property
    def extension(self) -> np.ndarray:
        """From the faces and terminals to the mean and the walls, `(C, inner unknowns, width)`."""
        return -self._passing.mT

    def _flat(self, slots: np.ndarray) -> np.ndarray:
        kept = np.arange(self.group.inner) < np.array(self.group.slots)[:, None]
        return np.pad(slots[:, kept], ((0, 0), (0, self.group.walls + 1), (0, 0)))

    def load(self, rows: np.ndarray, on_slots: Dual) -> Dual:
        """From loads `(rows, slots, inner, columns)` in some cells to `(rows, width, columns)`."""
        flat = on_slots.map(self._flat)
        slopes = (np.linalg.solve(self.inner_energy.mT, x.mT).mT for x in self._changes)
        passing = Dual(self._passing, slopes)
        return flat[:, self._inner :] - passing[rows] @ flat[:, : self._inner]

    def slots(self, values: np.ndarray, on_slots: np.ndarray) -> np.ndarray:
        """Every slot's unknowns `(C, slots, inner, columns)`, from the `values` `(C, width,
        columns)` of faces and terminals, and the loads `on_slots`."""
        given = self._flat(on_slots)[:, : self._inner] - self._rows[..., self._inner :] @ values
        inner = np.linalg.solve(self.inner_energy, given)
        slots = np.zeros(on_slots.shape, inner.dtype)
        kept = np.arange(self.group.inner) < np.array(self.group.slots)[:, None]
        slots[:, kept] = np.concatenate([inner, values[:, : sum(self.group.sizes)]], axis=1)
        return slots


def _bordered(matrices: np.ndarray, extra: int) -> np.ndarray:
    """With so many more rows and columns, of zeros."""
    count, size, _ = matrices.shape
    grown = np.empty((count, size + extra, size + extra), matrices.dtype)
    grown[:, :size, :size] = matrices
    grown[:, size:] = grown[:, :, size:] = 0
    return grown
