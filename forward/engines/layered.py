"""The layered elimination of Fu and Tang, sections 3 and 4.

Each layer touches only the one before and the one after it. QR recursions carry the boundary
conditions through the layers from both ends, which leaves one small local system per layer. In
1D a layer is a cell. The paper's unknowns β are taken in the basis whose coefficients are the
values on a layer's two sides. So the faces within a layer are eliminated before the recursions
start, and each QR leaves out the columns that a unit block settles.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import dijkstra

from forward.engines.base import Graph, Matrices, assemble
from forward.support.arrays import batches
from forward.support.progress import Bar, progress
from forward.support.threads import serial_blas

# Rows from which BLAS's threads pay.
_THREADED = 1000


class Local(NamedTuple):
    """One layer's factors.

    `inside`, `spread` and `gather` eliminate the faces within it. `local` is the part of the
    inverse of the paper's M that gives the faces ahead. `minus` and `plus` are its rows (W Z), for
    the recursions that leave this layer towards the next and the previous one.
    """

    inside: np.ndarray
    spread: np.ndarray
    gather: np.ndarray
    local: np.ndarray
    minus: np.ndarray
    plus: np.ndarray


class LayeredPlan:
    """Unknowns run layer by layer. Each of `layers` gives the ranges behind, within and ahead."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        depth = grow_layers(graph)
        stage = depth[graph.cell[graph.pairs]].sum(axis=1)  # odd between layers
        counts = np.bincount(stage, graph.sizes[graph.pairs[:, 0]], 2 * depth.max() + 2)
        ends = np.r_[0, 0, np.cumsum(counts)].astype(np.intp).tolist()
        self.layers = [
            [slice(*ends[k : k + 2]) for k in range(s, s + 3)] for s in range(0, len(counts), 2)
        ]
        one, other = graph.pairs[np.argsort(stage, kind="stable")].T
        in_turn = np.r_[one, graph.ports]
        sizes = graph.sizes[in_turn]
        self.starts = np.zeros(len(graph.cell), np.intp)
        self.starts[in_turn] = np.cumsum(sizes) - sizes
        self.starts[other] = self.starts[one]
        self.unknowns = int(sizes.sum())
        self.interior = ends[-1]

    def entries(self) -> float:
        sizes = [[part.stop - part.start for part in layer] for layer in self.layers]
        back, within, ahead = np.array(sizes, float).T
        between = back + ahead
        # The recursions' equations outlive the layers' matrices, so both count beside the factors.
        held = within**2 + 2 * within * between + 3 * between**2
        assembled = (self.graph.unknowns_per_cell() ** 2).sum()
        return float(held.sum() + 1.5 * (within + between).max() ** 2 + 2 * assembled)

    def factorize(
        self, matrices: Matrices, saved: Mapping[str, np.ndarray] | None = None
    ) -> LayeredFactors:
        matrix = assemble(self.graph, self.starts, self.unknowns, matrices)
        return LayeredFactors(self, matrix, matrices.symmetric, saved)


class LayeredFactors:
    def __init__(
        self,
        plan: LayeredPlan,
        matrix: sparse.csr_array,
        symmetric: bool,
        saved: Mapping[str, np.ndarray] | None,
    ) -> None:
        self._plan = plan
        self._matrix = matrix
        self._symmetric = symmetric
        if saved is not None:
            flat = np.split(saved["storage"], np.cumsum(saved["shapes"].prod(axis=1))[:-1])
            blocks = [x.reshape(shape) for x, shape in zip(flat, saved["shapes"], strict=True)]
            self._factors = [Local(*blocks[i : i + 6]) for i in range(0, len(blocks), 6)]
            self.schur = saved["root"]
            return
        self._factors = _eliminate(matrix, plan.layers)
        ports = plan.unknowns - plan.interior
        self.schur = np.empty((ports, ports), matrix.dtype)
        for part in batches(ports, plan.unknowns, 1 << 24):
            columns = matrix[:, plan.interior + part.start : plan.interior + part.stop].toarray()
            self.schur[:, part] = self.condense(columns, np.zeros(0))[plan.interior :]

    def export(self) -> dict[str, np.ndarray]:
        blocks = [block for local in self._factors for block in local]
        storage = np.concatenate([block.ravel() for block in blocks])
        shapes = np.array([block.shape for block in blocks])
        return {"storage": storage, "shapes": shapes, "root": self.schur}

    @cached_property
    def _transposed(self) -> list[Local]:
        return _eliminate(self._matrix.T.tocsr(), self._plan.layers)

    def condense(self, load: np.ndarray, lit: np.ndarray, transpose: bool = False) -> np.ndarray:
        interior = self._plan.interior
        work = load.astype(np.result_type(self.schur, load))
        if len(self.schur):
            matrix = self._matrix.T if transpose else self._matrix
            work[interior:] -= matrix[interior:, :interior] @ self._solve(work, transpose)
        return work

    def substitute(
        self, work: np.ndarray, ports: np.ndarray, wanted: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        matrix = self._matrix.T if transpose else self._matrix
        load = work - matrix[:, self._plan.interior :] @ ports if len(ports) else work
        values = np.concatenate([self._solve(load, transpose), ports])
        # Rotations mix the large entries of thin cells into all others. One correction undoes that.
        values[: self._plan.interior] += self._solve(work - matrix @ values, transpose)
        return values

    def _solve(self, load: np.ndarray, transpose: bool) -> np.ndarray:
        """The interior's values, with none on the ports."""
        factors = self._transposed if transpose and not self._symmetric else self._factors
        steps = list(zip(factors, self._plan.layers, strict=True))
        load = load[: self._plan.interior].copy()
        values = np.empty_like(load)
        with serial_blas():
            for f, (back, within, ahead) in steps:
                if load[within].any():
                    behind, before = np.split(f.gather @ load[within], [back.stop - back.start])
                    load[back] += behind
                    load[ahead] += before
            minus, plus = [load[:0]], load[:0]  # the right-hand sides b⁻ and b⁺
            for f, (_, _, ahead) in steps[:-1]:
                minus.append(f.minus @ np.concatenate([load[ahead], minus[-1]]))
            for f, (back, _, ahead) in reversed(steps):
                values[ahead] = f.local @ np.concatenate([minus.pop(), plus])
                plus = f.plus @ np.concatenate([load[back], plus])
            for f, (back, within, ahead) in steps:
                beta = np.concatenate([values[back], values[ahead]])
                values[within] = f.inside @ load[within] + f.spread @ beta
        return values


def grow_layers(graph: Graph) -> np.ndarray:
    """The layer `(cells,)` of each cell: its distance in faces from the mask `graph.first`.

    A piece without such a cell starts from its leftmost. Pieces are numbered one after another.
    """
    piece = graph.pieces()
    order = np.argsort(graph.centers[:, 0])
    leftmost = order[np.unique(piece[order], return_index=True)[1]]
    chosen = np.flatnonzero(graph.first)
    seeds = np.r_[chosen, leftmost[~np.isin(piece[leftmost], piece[chosen])]]
    depth = dijkstra(graph.adjacency(), indices=seeds, unweighted=True, min_only=True)
    deepest = np.zeros(piece.max() + 1)
    np.maximum.at(deepest, piece, depth + 1)
    return (depth + (np.cumsum(deepest) - deepest)[piece]).astype(np.intp)


def _eliminate(matrix: sparse.csr_array, layers: list[list[slice]]) -> list[Local]:
    """The offline stage: each layer's own faces, the two recursions, and the local systems."""
    eliminated = []
    condensed = []
    small = max(ahead.stop - back.start for back, _, ahead in layers) < _THREADED
    with serial_blas() if small else nullcontext(), progress(4 * len(layers), "layers") as bar:
        for back, within, ahead in layers:
            dense = matrix[back.start : ahead.stop, back.start : ahead.stop].toarray()
            split = back.stop - back.start
            own = slice(split, within.stop - back.start)
            dense[:split, :split] = 0  # the layer before has counted this block
            sides = np.r_[:split, own.stop : len(dense)]
            inside = np.linalg.inv(dense[own, own])
            spread = -inside @ dense[own][:, sides]
            coupling = dense[sides, own]
            eliminated.append((inside, spread, -coupling @ inside))
            condensed.append((dense[np.ix_(sides, sides)] + coupling @ spread, split))
            bar.update()
        minus = _recur(condensed, True, bar)[::-1]
        plus = _recur(condensed[::-1], False, bar)
        condensed.clear()
        factors = []
        for blocks in eliminated:
            # Popped, so that each pair of equations is freed once it is inverted.
            (left, onward) = minus.pop()
            (right, backward) = plus.pop()
            local = np.linalg.inv(np.concatenate([left, right]))[len(left) :].copy()
            factors.append(Local(*blocks, local, onward, backward))
            bar.update()
    return factors


def _recur(
    layers: list[tuple[np.ndarray, int]], forwards: bool, bar: Bar
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per layer, the equations M that the layers passed give it, and the rows (W Z) onwards.

    Each layer's stiffness comes with the count of its unknowns that face the layer before. On
    either side, the paper's A⁻ or A⁺ stacks the values there on the flux, which is the stiffness's
    rows.
    """
    steps = []
    null = np.zeros((0, 0))
    carried = np.zeros((0, 0))
    for stiffness, split in layers:
        back, ahead = (slice(split), slice(split, None))[:: 1 if forwards else -1]
        known = null[:, : len(null)] @ stiffness[back]
        known[:, back] += carried
        # Rows that annul the columns behind. The next layer takes up what they leave on the others.
        stacked = np.concatenate([stiffness[ahead], known])
        null = _left_null_space(stacked[:, back])
        carried = null @ stacked[:, ahead]
        steps.append((known, null))
        bar.update()
    return steps


def _left_null_space(matrix: np.ndarray) -> np.ndarray:
    """The last rows of Q* in matrix = Q R, without forming the others."""
    rows, columns = matrix.shape
    last = np.eye(rows, rows - columns, -columns, matrix.dtype, order="F")
    if not (last.size and columns):
        return last.T
    factor, apply = linalg.get_lapack_funcs(("geqrt", "gemqrt"), (matrix,))
    reflectors, scales, _ = factor(min(columns, 192), matrix)
    return apply(reflectors, scales, last, overwrite_c=True)[0].conj().T
