"""Cells sorted into groups whose matrices have one layout, and the rows of their unknowns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from forward.cells.assembly import Chunk, chunks
from forward.cells.shapes import Shapes
from forward.mesh import Faces
from forward.support.arrays import distinct, members, ramps
from forward.support.dual import Dual


@dataclass(frozen=True)
class Group:
    """`cells` of a mesh, with `faces` `(C, F)` in the order of their slots: the `walls` first.

    The mean and the walls have `inner` unknowns each, which are eliminated inside the cell. The
    other faces keep `sizes`. After those, the cell's matrix has *terminals*, through which light is
    given and read: one for each wall, and one for the cell itself. Cells with one `pattern` `(C,)`
    differ only in their medium. `clear` cells take the element of that name.
    """

    cells: np.ndarray
    faces: np.ndarray
    pattern: np.ndarray
    walls: int
    inner: int
    sizes: tuple[int, ...]
    clear: bool

    @property
    def slots(self) -> tuple[int, ...]:
        return (self.inner,) * (1 + self.walls) + self.sizes

    @property
    def width(self) -> int:
        """Of the cell's matrix."""
        return sum(self.sizes) + self.walls + 1

    def __getitem__(self, rows: np.ndarray | slice) -> Group:
        parts = self.cells[rows], self.faces[rows], self.pattern[rows]
        return replace(self, cells=parts[0], faces=parts[1], pattern=parts[2])


class Resolution(NamedTuple):
    """What the solver keeps of the light's directions, in all cells of a mesh.

    Attributes:
        sizes: `(cells, F)`, how many harmonics each shared face has; 0 for any other.
        inner: `(cells,)`, how many each cell's mean and walls have.
        clear: a mask of the cells that take the `ClearElement`.
    """

    sizes: np.ndarray
    inner: np.ndarray
    clear: np.ndarray


def group_cells(
    shapes: Shapes, cells: np.ndarray, resolution: Resolution, faces: Faces
) -> list[Group]:
    """The groups of some sorted `cells`. Their faces run from the walls to the poorest."""
    sizes, inner, clear = (each[cells] for each in resolution)
    slots = faces.slots[cells]
    most = inner.max()
    rank = np.where(slots >= 0, most + 1 + faces.open[slots], sizes)
    pattern = distinct(shapes.kinds[cells], *rank.T)[1]
    order = np.argsort(-rank, axis=1, kind="stable")
    rank = np.take_along_axis(rank, order, 1)
    groups = []
    for rows in members(distinct(*rank.T, inner, clear)[1]):
        own = rank[rows[0]][rank[rows[0]] > 0].tolist()
        walls = sum(size > most for size in own)
        groups.append(
            Group(
                cells[rows],
                order[rows, : len(own)],
                pattern[rows],
                walls,
                int(inner[rows[0]]),
                tuple(own[walls:]),
                bool(clear[rows[0]]),
            )
        )
    return groups


class Ends(NamedTuple):
    """Each side of each face between cells, `(ends,)`: its half-face among those of some cells,
    the first of its unknowns, their number, and its share of that half-face's area."""

    halves: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    shares: np.ndarray


class Numbering:
    """The rows of a vector on some `cells`: the faces' `unknowns`, then the terminals of their
    `walls`, then those of the cells, and last the *joints*.

    A joint is a coarse face that meets several fine ones. It has no unknowns: its values are the
    mean of theirs, and its load is shared among them alike. So a cell's matrix is the same whatever
    its neighbours, and the sum of all is still symmetric and conserves energy.

    Attributes:
        means: `(joints' rows, unknowns)`, from the unknowns to the values on the joints.
        walls: the sorted places of these cells' walls among all the mesh's.
        wall_cells: the place in `cells` of each of those.
        rows: for each group, `(C, width)`: where its matrices' rows go.
        group, place: `(cells,)`, where each cell is among the groups.
        tables: what `Elements` interpolates from, kept for the next medium.
        asked_for: the coefficients by which any medium's slopes were wanted.
    """

    def __init__(
        self,
        cells: np.ndarray,
        groups: list[Group],
        ends: Ends,
        unknowns: int,
        wall_slot: np.ndarray,
    ) -> None:
        self.cells, self.groups, self.unknowns = cells, groups, unknowns
        own, face = np.nonzero(wall_slot[cells] >= 0)
        order = np.argsort(wall_slot[cells[own], face])
        self.walls, self.wall_cells = wall_slot[cells[own], face][order], own[order]
        self.terminals = slice(unknowns, unknowns + len(self.walls) + len(cells))
        self.means, first_rows = _joints(ends, unknowns, self.terminals.stop)
        self.size = self.terminals.stop + self.means.shape[0]
        starts = np.zeros((len(cells), wall_slot.shape[1]), np.intp)
        starts.flat[ends.halves] = first_rows
        self.group, self.place = np.empty((2, len(cells)), np.intp)
        self.rows = []
        self.asked_for: set[str] = set()
        self.tables: dict[tuple[object, ...], tuple[object, Dual]] = {}
        for index, group in enumerate(groups):
            local = np.searchsorted(cells, group.cells)
            self.group[local], self.place[local] = index, np.arange(len(local))
            first = starts[local[:, None], group.faces[:, group.walls :]]
            faces = [first[:, k, None] + np.arange(size) for k, size in enumerate(group.sizes)]
            slots = wall_slot[group.cells[:, None], group.faces[:, : group.walls]]
            terminals = np.c_[np.searchsorted(self.walls, slots), len(self.walls) + local]
            self.rows.append(np.hstack([*faces, unknowns + terminals]))

    def on_unknowns(self, loads: sparse.sparray) -> sparse.sparray:
        """From `loads` `(rows, columns)` to `(unknowns, columns)`."""
        own = loads[: self.unknowns]
        return own + self.means.T @ loads[self.terminals.stop :] if self.means.nnz else own

    def fold(self, loads: np.ndarray) -> np.ndarray:
        """The same for an array, in place: pages of zeros that no joint meets take no memory."""
        if self.means.nnz:
            met, shares = self._met
            loads[met] += shares @ loads[self.terminals.stop :]
        return loads[: self.unknowns]

    def unfold(self, vector: np.ndarray) -> np.ndarray:
        """Fill in the joints of a `vector` `(rows, columns)` from its unknowns."""
        vector[self.terminals.stop :] = self.means @ vector[: self.unknowns]
        return vector

    @cached_property
    def _met(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The unknowns that meet a joint, and their rows of the transposed means."""
        met = np.unique(self.means.indices)
        return met, self.means.T.tocsr()[met]

    @cached_property
    def chunks(self) -> list[Chunk]:
        return chunks(self.rows)


def _joints(ends: Ends, unknowns: int, first: int) -> tuple[sparse.csr_array, np.ndarray]:
    """`Numbering.means`, and the first row `(ends,)` of each end's half-face, if the joints' rows
    begin at `first`."""
    joined = np.bincount(ends.halves)[ends.halves] > 1
    halves, starts, sizes, shares = (part[joined] for part in ends)
    leaders, joint = distinct(halves)
    begins = (np.cumsum(sizes[leaders]) - sizes[leaders])[joint]
    at = begins.repeat(sizes) + ramps(sizes), starts.repeat(sizes) + ramps(sizes)
    means = sparse.csr_array((shares.repeat(sizes), at), (sizes[leaders].sum(), unknowns))
    rows = ends.starts.copy()
    rows[joined] = first + begins
    return means, rows
