"""What an engine is given and what it must do.

Cells exchange radiance through half-faces: index `cell * F + face`, N values each. With R the
cells' responses and P the swap of twin half-faces, an engine solves (P - R) z = q for the inflow
z on the interior half-faces, where q is what the cells emit by themselves. The adjoint is the
same with R transposed, on the same factors.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from forward.support.arrays import sum_by


@dataclass(frozen=True)
class Graph:
    """`twins` `(cells, F)` is -1 where a half-face is not interior.

    `ports` are the half-faces through which the rest of a mesh will be attached. `centers`
    `(cells, any)` and the mask `first` are only hints for the order of elimination.
    """

    twins: np.ndarray
    ports: np.ndarray
    centers: np.ndarray
    first: np.ndarray | None = None

    def adjacency(self) -> sparse.csr_matrix:
        count, faces = self.twins.shape
        cell, face = np.nonzero(self.twins >= 0)
        links = (np.ones(len(cell)), (cell, self.twins[cell, face] // faces))
        return sparse.csr_matrix(links, shape=(count, count))

    def pieces(self) -> np.ndarray:
        """The connected piece that each cell belongs to, numbered from 0."""
        return connected_components(self.adjacency(), directed=False)[1]


@dataclass(frozen=True)
class Load:
    """Radiance `(cells, F, N, columns)` on a few `cells`, sorted and without repeats."""

    cells: np.ndarray
    values: np.ndarray

    @classmethod
    def on_faces(cls, halves: np.ndarray, values: np.ndarray, faces: int) -> Load:
        """From `(halves, N, columns)`; values on the same half-face add up."""
        cells, row = np.unique(halves // faces, return_inverse=True)
        summed = sum_by(row * faces + halves % faces, values, len(cells) * faces)
        return cls(cells, summed.reshape(len(cells), faces, *values.shape[1:]))

    def add_to(self, values: np.ndarray, cells: np.ndarray) -> None:
        """Add this load to `values`, which stand on the sorted `cells`."""
        _, there, here = np.intersect1d(cells, self.cells, assume_unique=True, return_indices=True)
        values[there] += self.values[here]

    def at(self, cells: np.ndarray, dtype: np.typing.DTypeLike) -> np.ndarray:
        values = np.zeros((len(cells), *self.values.shape[1:]), dtype)
        self.add_to(values, cells)
        return values

    def __add__(self, other: Load) -> Load:
        cells = np.union1d(self.cells, other.cells)
        values = self.at(cells, np.result_type(self.values, other.values))
        other.add_to(values, cells)
        return Load(cells, values)


class Factors(Protocol):
    """The outcome of an offline stage."""

    def solve(self, emitted: Load, wanted: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Inflow `(wanted, F, N, columns)` in the sorted cells; zero on faces not interior."""

    def port_response(self) -> np.ndarray:
        """The matrix from inflow to outflow on the graph's ports, `(ports N, ports N)`."""

    def export(self) -> dict[str, np.ndarray]:
        """The arrays from which `Plan.factorize` restores these factors."""


class Plan(Protocol):
    """The index work for one graph, shared by all media."""

    def entries(self, pairs: int) -> float:
        """About how many numbers a factorisation holds at its peak."""

    def factorize(
        self, table: np.ndarray, kind: np.ndarray, saved: Mapping[str, np.ndarray] | None = None
    ) -> Factors:
        """The offline stage, for the responses `table[kind]`, each `(F N, F N)`."""
