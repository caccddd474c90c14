"""What an engine is given and what it must do.

Each cell has a matrix on the unknowns of its faces, and an engine solves with their sum. Faces on
the border to another part of the mesh are *ports*: they are numbered last, and not eliminated.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from forward.support.arrays import ramps


@dataclass(frozen=True)
class Graph:
    """Cells, and the faces between them as a list of pairs.

    A face has an *end* in each of its two cells, and a port has only one. A cell may have any
    number of ends.

    Attributes:
        cell: `(ends,)`, whose each is, in rising order.
        sizes, at: `(ends,)`. Each has so many unknowns, from that row of its cell's matrix.
        shares: `(ends,)`. Where several ends have the same rows, those stand for their mean, with
            these weights. Any other end has 1.
        pairs: `(faces, 2)`, the two ends of each face, the lower first.
        ports: the ends that are in no pair, in the order of their unknowns.
        widths: `(cells,)`, the rows of each matrix. Engines ignore those beyond the ends'.
        centers, first: `(cells, dim)` and a mask; only hints for the order of elimination.
    """

    cell: np.ndarray
    sizes: np.ndarray
    at: np.ndarray
    shares: np.ndarray
    pairs: np.ndarray
    ports: np.ndarray
    widths: np.ndarray
    centers: np.ndarray
    first: np.ndarray

    def unknowns_per_cell(self) -> np.ndarray:
        return np.bincount(self.cell, self.sizes, len(self.widths)).astype(np.intp)

    def adjacency(self) -> sparse.csr_matrix:
        ends = self.cell[self.pairs]
        links = np.ones(ends.size), (ends.ravel(), ends[:, ::-1].ravel())
        return sparse.csr_matrix(links, shape=(len(self.widths),) * 2)

    def pieces(self) -> np.ndarray:
        """The connected piece that each cell belongs to, numbered from 0."""
        return connected_components(self.adjacency(), directed=False)[1]


class Matrices(NamedTuple):
    """The cells' matrices, flat in `pool` from `base` `(cells,)`. If they are real and `symmetric`,
    their sum is positive definite."""

    pool: np.ndarray
    base: np.ndarray
    symmetric: bool

    @property
    def definite(self) -> bool:
        return self.symmetric and not np.iscomplexobj(self.pool)


class Factors(Protocol):
    """The outcome of an offline stage. `schur` is what it leaves of the matrix, on the ports."""

    schur: np.ndarray

    def condense(self, load: np.ndarray, lit: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Eliminate a load `(unknowns, columns)` that lies on the faces of the cells `lit`.

        The result's last rows are the load that is left on the ports.
        """

    def substitute(
        self, work: np.ndarray, ports: np.ndarray, wanted: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        """The values `(unknowns, columns)`, from what `condense` gave and the values on the ports.

        They need only be right on the faces of the cells `wanted`.
        """

    def export(self) -> dict[str, np.ndarray]:
        """The arrays from which `Plan.factorize` restores these factors."""


class Plan(Protocol):
    """The index work for one graph, shared by all media. It numbers the `unknowns`: each
    end's run from `starts` `(ends,)`."""

    starts: np.ndarray
    unknowns: int

    def entries(self) -> float:
        """About how many numbers a factorisation holds at its peak."""

    def factorize(
        self, matrices: Matrices, saved: Mapping[str, np.ndarray] | None = None
    ) -> Factors:
        """The offline stage."""


def assemble(
    graph: Graph, starts: np.ndarray, unknowns: int, matrices: Matrices
) -> sparse.csr_array:
    """The sum of the cells' matrices."""
    sizes = graph.sizes
    counts = graph.unknowns_per_cell()
    at, number = (x.repeat(sizes) + ramps(sizes) for x in (graph.at, starts))
    cell = np.repeat(np.arange(len(counts)), counts)
    each = counts[cell]
    column = (np.cumsum(counts) - counts)[cell].repeat(each) + ramps(each)
    values = matrices.pool[
        (matrices.base[cell] + at * graph.widths[cell]).repeat(each) + at[column]
    ]
    shares = graph.shares.repeat(sizes)
    values *= shares.repeat(each) * shares[column]
    return sparse.csr_array((values, (number.repeat(each), number[column])), (unknowns,) * 2)
