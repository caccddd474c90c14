"""The layered elimination of Fu and Tang, sections 3 and 4.

Each layer touches only the one before and the one after it. QR recursions carry the boundary
conditions through the layers from both ends, which leaves one small local system per layer. In
1D a layer is a cell. The paper's unknowns β are taken in the basis whose coefficients are the
layer's inflow, so its rows B and D are eliminated before the recursions start, and each QR
leaves out the columns that a unit block settles.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import dijkstra
from tqdm import tqdm

from forward.engines.base import Graph, Load
from forward.support.arrays import batches
from forward.support.progress import progress
from forward.support.threads import serial_blas

# Rows from which BLAS's threads pay, and a layer's response is worth keeping sparse.
_THREADED, _SPARSE = 1000, 200


class Layer(NamedTuple):
    """Its `cells`, and the half-faces that lie `within` it and `between` it and other layers.

    The first `behind` of `between` face the layer before. `within` holds twins side by side.
    """

    cells: np.ndarray
    within: np.ndarray
    between: np.ndarray
    behind: int


class Local(NamedTuple):
    """One layer's factors.

    `inside`, `spread` and `gather` eliminate the faces within it. `local` is the inverse of the
    paper's M. `minus` and `plus` are its rows (W Z), for the recursions that leave this layer
    towards the next and the previous one.
    """

    inside: np.ndarray
    spread: np.ndarray
    gather: np.ndarray
    local: np.ndarray
    minus: np.ndarray
    plus: np.ndarray


class LayeredPlan:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.depth = grow_layers(graph)
        faces, twins = graph.twins.shape[1], graph.twins.ravel()
        halves = np.flatnonzero(twins >= 0)
        own = self.depth[halves // faces]
        part = (own - self.depth[twins[halves] // faces]) % 3  # within, behind, ahead
        order = np.lexsort((np.minimum(halves, twins[halves]), part, own))
        count = self.depth.max() + 1
        sizes = np.bincount(3 * own + part, minlength=3 * count).reshape(-1, 3)
        lists = np.split(halves[order], np.cumsum(sizes.sum(axis=1))[:-1])
        cells = np.split(np.argsort(self.depth, kind="stable"), np.cumsum(np.bincount(self.depth)))
        self.layers = [
            Layer(members, found[:within], found[within:], behind)
            for members, found, (within, behind, _) in zip(
                cells, lists, sizes.tolist(), strict=False
            )
        ]

    def entries(self, pairs: int) -> float:
        within, between = np.array([(len(x.within), len(x.between)) for x in self.layers], float).T
        # The recursions' equations outlive the responses, so both count beside the factors.
        held = within**2 + 2 * within * between + 3.5 * between**2
        return float(held.sum() + 4 * np.maximum(within, between).max() ** 2) * pairs**2

    def factorize(
        self, table: np.ndarray, kind: np.ndarray, saved: Mapping[str, np.ndarray] | None = None
    ) -> LayeredFactors:
        if saved is not None:
            ends = np.cumsum(saved["shapes"].prod(axis=1))
            flat = np.split(saved["storage"], ends[:-1])
            blocks = [x.reshape(shape) for x, shape in zip(flat, saved["shapes"], strict=True)]
            factors = [Local(*blocks[i : i + 6]) for i in range(0, len(blocks), 6)]
            return LayeredFactors(self, table, kind, factors)
        faces = self.graph.twins.shape[1]
        pairs = table.shape[1] // faces
        eliminated, responses = [], []
        small = max(len(layer.between) for layer in self.layers) * pairs < _THREADED
        with (
            serial_blas() if small else nullcontext(),
            progress(4 * len(self.layers), "factorisation") as bar,
        ):
            for layer in self.layers:
                *blocks, response = _condense(layer, table, kind, faces)
                eliminated.append(blocks)
                responses.append((response, layer.behind * pairs))
                bar.update()
            minus = _recur(responses, True, bar)[::-1]
            plus = _recur(responses[::-1], False, bar)
            responses.clear()
            factors = []
            for blocks in eliminated:
                # Popped, so that each pair of equations is freed once it is inverted.
                (left, onward), (right, back) = minus.pop(), plus.pop()
                local = np.linalg.inv(np.concatenate([left, right]))
                factors.append(Local._make([*blocks, local, onward, back]))
                bar.update()
        return LayeredFactors(self, table, kind, factors)


class LayeredFactors:
    def __init__(
        self, plan: LayeredPlan, table: np.ndarray, kind: np.ndarray, factors: list[Local]
    ) -> None:
        self._plan, self._table, self._kind, self._factors = plan, table, kind, factors

    def export(self) -> dict[str, np.ndarray]:
        blocks = [block for local in self._factors for block in local]
        storage = np.concatenate([block.ravel() for block in blocks])
        return {"storage": storage, "shapes": np.array([block.shape for block in blocks])}

    def port_response(self) -> np.ndarray:
        ports, faces = self._plan.graph.ports, self._plan.graph.twins.shape[1]
        size = self._table.shape[1]
        count = len(ports) * size // faces
        result = np.empty((count, count), self._table.dtype)
        for part in batches(count, len(self._kind) * size, 1 << 25):
            unit = np.eye(count)[:, part]
            load = Load.on_faces(ports, unit.reshape(len(ports), size // faces, -1), faces)
            shape, response = load.values.shape, self._table[self._kind[load.cells]]
            direct = response @ load.values.reshape(len(response), size, -1)
            inflow = self.solve(Load(load.cells, direct.reshape(shape)), load.cells)
            outflow = (direct + response @ inflow.reshape(direct.shape)).reshape(shape)
            rows = np.searchsorted(load.cells, ports // faces)
            result[:, part] = outflow[rows, ports % faces].reshape(count, -1)
        return result

    def solve(self, emitted: Load, wanted: np.ndarray, transpose: bool = False) -> np.ndarray:
        plan = self._plan
        dtype = np.result_type(self._table, emitted.values)
        source = emitted.at(np.arange(len(self._kind)), dtype)
        result = np.zeros_like(source)
        pairs, columns = source.shape[2:]
        given, found = (x.reshape(-1, pairs, columns) for x in (source, result))
        within = [given[layer.within].reshape(-1, columns) for layer in plan.layers]
        between = [given[layer.between].reshape(-1, columns) for layer in plan.layers]
        splits = [layer.behind * pairs for layer in plan.layers]
        with serial_blas():
            local = (self._backward if transpose else self._forward)(within, between, splits)
            for s in np.unique(plan.depth[wanted]):
                layer, f = plan.layers[s], self._factors[s]
                if transpose:
                    beta = local[s]
                    inside = _add(f.gather.T @ beta, f.inside.T, within[s])
                else:
                    beta = f.local @ local[s]
                    inside = _add(f.spread @ beta, f.inside, within[s])
                found[layer.between] = beta.reshape(-1, pairs, columns)
                found[layer.within] = inside.reshape(-1, pairs, columns)
        return result[wanted]

    def _forward(
        self, within: list[np.ndarray], between: list[np.ndarray], splits: list[int]
    ) -> list[np.ndarray]:
        """The right-hand sides (b⁻ b⁺) of the local systems."""
        factors, last = self._factors, len(splits) - 1
        own = [_add(q, f.gather, x) for f, x, q in zip(factors, within, between, strict=True)]
        jumps = [
            np.concatenate([own[s][splits[s] :], -own[s + 1][: splits[s + 1]]]) for s in range(last)
        ]
        sides = [np.empty_like(x) for x in own]
        for s in range(last):
            known = np.concatenate([jumps[s], -sides[s][: splits[s]]])
            sides[s + 1][: splits[s + 1]] = factors[s].minus @ known
        for s in range(last, 0, -1):
            known = np.concatenate([jumps[s - 1], sides[s][splits[s] :]])
            sides[s - 1][splits[s - 1] :] = -factors[s].plus @ known
        return sides

    def _backward(
        self, within: list[np.ndarray], between: list[np.ndarray], splits: list[int]
    ) -> list[np.ndarray]:
        """The same steps transposed and in reverse, which ends on the faces between layers."""
        factors, last = self._factors, len(splits) - 1
        sides = [
            f.local.T @ _add(q, f.spread.T, x)
            for f, x, q in zip(factors, within, between, strict=True)
        ]
        own = [np.zeros_like(x) for x in sides]

        def spread_jump(s: int, known: np.ndarray) -> np.ndarray:
            n = splits[s + 1]
            own[s][splits[s] :] += known[:n]
            own[s + 1][:n] -= known[n : 2 * n]
            return known[2 * n :]

        for s in range(1, last + 1):
            known = -factors[s].plus.T @ sides[s - 1][splits[s - 1] :]
            sides[s][splits[s] :] += spread_jump(s - 1, known)
        for s in range(last - 1, -1, -1):
            known = factors[s].minus.T @ sides[s + 1][: splits[s + 1]]
            sides[s][: splits[s]] -= spread_jump(s, known)
        return own


def _add(start: np.ndarray, matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
    """`start + matrix @ load`. Most layers have no load."""
    return start + matrix @ load if load.size and load.any() else start


def grow_layers(graph: Graph) -> np.ndarray:
    """The layer `(cells,)` of each cell: its distance in faces from the first layer.

    That is `graph.first`, or else the outermost cells; for a chain of cells, its first. Pieces
    that do not touch are numbered one after another.
    """
    faces, piece = graph.twins.shape[1], graph.pieces()
    outermost = np.flatnonzero((graph.twins < 0).any(axis=1))
    if faces == 2:
        outermost = outermost[np.unique(piece[outermost], return_index=True)[1]]
    chosen = np.flatnonzero(graph.first) if graph.first is not None else outermost[:0]
    seeds = np.r_[chosen, outermost[~np.isin(piece[outermost], piece[chosen])]]
    depth = dijkstra(graph.adjacency(), indices=seeds, unweighted=True, min_only=True).astype(
        np.intp
    )
    deepest = np.zeros(piece.max() + 1, dtype=np.intp)
    np.maximum.at(deepest, piece, depth + 1)
    return depth + (np.cumsum(deepest) - deepest)[piece]


def _condense(
    layer: Layer, table: np.ndarray, kind: np.ndarray, faces: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`inside`, `spread` and `gather`, and the layer's response on the faces between layers."""
    pairs = table.shape[1] // faces
    cell, face = np.divmod(np.concatenate([layer.within, layer.between]), faces)
    count, n = len(cell), len(layer.within) * pairs
    i, j = np.nonzero(cell[:, None] == cell)
    blocks = table.reshape(-1, faces, pairs, faces, pairs)[kind[cell[i]], face[i], :, face[j]]
    flat: Any
    if count * pairs < _SPARSE:
        flat = np.zeros((count, pairs, count, pairs), table.dtype)
        flat[i, :, j] = blocks
        flat = flat.reshape(count * pairs, count * pairs)
    else:
        flat = sparse.bsr_array((blocks, j, np.searchsorted(i, np.arange(count + 1)))).tocsr()
    rows = np.arange(n)
    system = np.zeros((n, n), table.dtype)
    system[rows, (rows // pairs ^ 1) * pairs + rows % pairs] = 1
    inside = np.linalg.inv(system - flat[:n, :n])
    spread = inside @ flat[:n, n:]
    return inside, spread, flat[n:, :n] @ inside, flat[n:, n:] + flat[n:, :n] @ spread


def _recur(
    responses: list[tuple[np.ndarray, int]], forwards: bool, bar: tqdm
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Per layer, the equations M that the layers passed give it, and the rows (W Z) onwards.

    Each response comes with the count of its values that face the layer before. On either side,
    the paper's A⁻ or A⁺ stacks the light that crosses forwards on that which crosses backwards:
    one half is the layer's inflow there, and the other its response.
    """
    steps: list[tuple[np.ndarray, np.ndarray]] = []
    for response, split in responses:
        back, ahead = (slice(split), slice(split, None))[:: 1 if forwards else -1]
        count = len(response[back])
        rows = steps[-1][1] if steps else response[back, back]
        halves = rows[:, :count], rows[:, count : 2 * count]
        on_inflow, on_outflow = halves[:: 1 if forwards else -1]
        known = on_outflow @ response[back]
        known[:, back] += on_inflow
        # Rows that annul the response and `known` on the columns behind. The inflow ahead then
        # takes up what they leave on the other columns.
        stacked = np.concatenate([response[ahead], known])
        null = _left_null_space(stacked[:, back])
        pair = null[:, : len(null)], -null @ stacked[:, ahead]
        onward = np.hstack([*pair[:: 1 if forwards else -1], null[:, len(null) :]])
        steps.append((known, onward))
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
