"""Nested dissection: neighbouring patches merge by one dense solve on the faces they share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from forward.engines.base import Graph, Load
from forward.engines.dissection import Group, Side, dissect
from forward.support.arrays import batches
from forward.support.progress import progress
from forward.support.threads import run_all, serial_blas, share

# Numbers per task: enough that threads seldom wait for the interpreter's lock.
_BATCH = 1 << 21
# Rows of radiance per step of a sweep, and the multiplications from which threads pay in one.
_ROWS, _THREADED = 1 << 13, 3e8


class Merge(NamedTuple):
    """The factors of a group of merges of patches a and b, each `(merges, rows, columns)`.

    Blocks are named by the faces that light leaves and enters: `a_io` leads from a's outer faces
    to its inner ones. `bounce` is (I - b_ii a_ii)^-1: all the passes across the shared faces.
    """

    a_ii: np.ndarray
    a_io: np.ndarray
    a_oi: np.ndarray
    b_ii: np.ndarray
    b_io: np.ndarray
    b_oi: np.ndarray
    bounce: np.ndarray

    def transposed(self) -> Merge:
        """The factors for transposed responses, with a and b exchanged."""
        blocks = self.b_ii, self.b_oi, self.b_io, self.a_ii, self.a_oi, self.a_io, self.bounce
        return Merge(*(block.mT for block in blocks))

    def exchange(self, from_a: np.ndarray, from_b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What enters a and b through the shared faces, from what each emits there (consumed)."""
        from_b += self.b_ii @ from_a
        into_a = self.bounce @ from_b
        from_a += self.a_ii @ into_a
        return into_a, from_a


class Step(NamedTuple):
    """Some merges of one `group`, with the inner and outer half-faces of their two patches."""

    group: int
    merge: Merge
    a_in: np.ndarray
    a_out: np.ndarray
    b_in: np.ndarray
    b_out: np.ndarray


class NestedPlan:
    def __init__(self, graph: Graph) -> None:
        self.tree = dissect(graph)
        self.shape, self.outermost = graph.twins.shape, np.flatnonzero(graph.twins < 0)

    def entries(self, pairs: int) -> float:
        levels = self.tree.levels
        kept = sum(
            group.span.shape[1] * sum(rows * columns for rows, columns in _block_shapes(group, 1))
            for level in levels
            for group in level
        )
        pool = max((sum(group.blocks for group in level) for level in levels), default=0)
        return float(kept + 2 * pool) * pairs**2

    def factorize(
        self, table: np.ndarray, kind: np.ndarray, saved: Mapping[str, np.ndarray] | None = None
    ) -> NestedFactors:
        pairs = table.shape[1] // self.shape[1]
        groups = [group for level in self.tree.levels for group in level]
        shapes = [(g.span.shape[1], *shape) for g in groups for shape in _block_shapes(g, pairs)]
        ends = np.cumsum([0, *(count * rows * columns for count, rows, columns in shapes)])
        # One allocation gets large pages, and is also what a saved factorisation stores.
        storage = np.empty(ends[-1], table.dtype) if saved is None else saved["storage"]
        blocks = [storage[ends[i] : ends[i + 1]].reshape(shape) for i, shape in enumerate(shapes)]
        merges = [Merge(*blocks[i : i + 7]) for i in range(0, len(blocks), 7)]
        root = self._merge_all(table, kind, iter(merges)) if saved is None else saved["root"]
        depths = [depth for depth, level in enumerate(self.tree.levels) for _ in level]
        return NestedFactors(self, list(zip(depths, groups, merges, strict=True)), storage, root)

    def _merge_all(
        self, table: np.ndarray, kind: np.ndarray, merges: Iterator[Merge]
    ) -> np.ndarray:
        """Fill in the merges, and return the response on the ports."""
        tree, faces = self.tree, self.shape[1]
        pairs = table.shape[1] // faces
        most = max((sum(group.blocks for group in level) for level in tree.levels), default=0)
        pools = np.empty((2, most * pairs**2), table.dtype)
        below = table[kind[0]]
        with progress(len(tree.levels), "factorisation") as bar:
            for depth, level in enumerate(tree.levels):
                above, tasks = pools[depth % 2], []
                for group, merge in zip(level, merges, strict=False):
                    count, size = group.span.shape[1], group.open_faces * pairs
                    out = above[group.offset * pairs**2 :][: count * size**2]
                    out = out.reshape(count, size, size)
                    sources = [
                        (table, kind[side.source] * faces**2) if side.leaf else (below, side.source)
                        for side in group.sides
                    ]
                    work = (size + merge.bounce.shape[1]) ** 2
                    tasks += [
                        (
                            work * (part.stop - part.start),
                            partial(_merge, group, merge, sources, out, part, pairs),
                        )
                        for part in batches(count, work, _BATCH)
                    ]
                # Largest first, so that the threads finish together.
                run_all(lambda task: task[1](), sorted(tasks, key=lambda task: -task[0]))
                below = above
                bar.update()
        at = tree.ports_at[None]
        return _gather(below, np.zeros(1, np.intp), tree.root_width, at, at, pairs)[0]


class NestedFactors:
    def __init__(
        self,
        plan: NestedPlan,
        groups: list[tuple[int, Group, Merge]],
        storage: np.ndarray,
        root: np.ndarray,
    ) -> None:
        self._plan, self._groups, self._storage, self._root = plan, groups, storage, root

    def port_response(self) -> np.ndarray:
        return self._root

    def export(self) -> dict[str, np.ndarray]:
        return {"storage": self._storage, "root": self._root}

    def solve(self, emitted: Load, wanted: np.ndarray, transpose: bool = False) -> np.ndarray:
        count = self._plan.shape[0]
        dtype = np.result_type(self._storage, emitted.values)
        # One array serves both sweeps: a half-face's outflow is last read just before its inflow
        # is written. Pages that neither touches are never really allocated.
        field = np.zeros((count, *emitted.values.shape[1:]), dtype)
        field[emitted.cells] = emitted.values
        light = field.reshape(-1, *field.shape[2:])
        upwards, downwards = (self._sweep(cells, transpose) for cells in (emitted.cells, wanted))
        lit = {step.group for level in upwards for step in level}

        def up(step: Step) -> None:
            _, merge, a_in, a_out, b_in, b_out = step
            if a_out.size + b_out.size:
                into_a, into_b = merge.exchange(_read(light, a_in), _read(light, b_in))
                light[a_out] += _per_face(merge.a_oi @ into_a, light)
                light[b_out] += _per_face(merge.b_oi @ into_b, light)

        def down(step: Step) -> None:
            group, merge, a_in, a_out, b_in, b_out = step
            from_a, from_b = merge.a_io @ _read(light, a_out), merge.b_io @ _read(light, b_out)
            if group in lit:
                from_a += _read(light, a_in)
                from_b += _read(light, b_in)
            light[a_in], light[b_in] = (_per_face(x, light) for x in merge.exchange(from_a, from_b))

        with serial_blas() as threads:
            threads = threads if self._storage.size * field.shape[-1] > _THREADED else 1
            for level in upwards:
                share(up, level, threads)
            light[self._plan.outermost] = 0
            for level in reversed(downwards):
                share(down, level, threads)
        return field if len(wanted) == count else field[wanted]

    def _sweep(self, cells: np.ndarray, transpose: bool) -> list[list[Step]]:
        """Level by level, the merges whose patches hold any of `cells`."""
        marked = np.zeros(self._plan.shape[0], dtype=bool)
        marked[cells] = True
        before = np.r_[0, np.cumsum(marked[self._plan.tree.order])]
        levels: list[list[Step]] = [[] for _ in self._plan.tree.levels]
        for index, (depth, group, merge) in enumerate(self._groups):
            if not merge.bounce.size:
                continue
            low, high = before[group.span]
            (active,) = (high > low).nonzero()
            a, b = group.sides[::-1] if transpose else group.sides
            merge = merge.transposed() if transpose else merge
            halves = a.inner, a.outer, b.inner, b.outer
            rows = merge.bounce.shape[1] + merge.a_oi.shape[1] + merge.b_oi.shape[1]
            if len(active) == len(low) <= max(1, _ROWS // rows):
                levels[depth].append(Step(index, merge, *halves))
                continue
            for part in batches(len(active), rows, _ROWS):
                some = active[part]
                # A run of merges is a view; any other choice would copy the factors.
                pick = slice(some[0], some[-1] + 1) if some[-1] - some[0] < len(some) else some
                chosen = Merge(*(block[pick] for block in merge))
                levels[depth].append(Step(index, chosen, *(faces[pick] for faces in halves)))
        return levels


def _read(field: np.ndarray, halves: np.ndarray) -> np.ndarray:
    _, pairs, columns = field.shape
    return field.take(halves, axis=0).reshape(len(halves), halves.shape[1] * pairs, columns)


def _per_face(values: np.ndarray, field: np.ndarray) -> np.ndarray:
    _, pairs, columns = field.shape
    return values.reshape(len(values), values.shape[1] // pairs, pairs, columns)


def _block_shapes(group: Group, pairs: int) -> list[tuple[int, int]]:
    n = group.sides[0].inner.shape[1] * pairs
    a, b = (side.outer.shape[1] * pairs for side in group.sides)
    return [(n, n), (n, a), (a, n), (n, n), (n, b), (b, n), (n, n)]


def _gather(
    pool: np.ndarray,
    starts: np.ndarray,
    width: int,
    rows: np.ndarray,
    columns: np.ndarray,
    pairs: int,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The blocks on the faces `rows` × `columns` of matrices of `width` faces in a flat pool."""
    lines = (rows[:, :, None] * pairs + np.arange(pairs)).reshape(len(rows), rows.shape[1] * pairs)
    index = (starts[:, None] * pairs + lines * width)[:, :, None] + columns[:, None, :]
    if out is None:
        out = np.empty((*lines.shape, columns.shape[1] * pairs), pool.dtype)
    # "clip" lets take write straight into `out`.
    pool.reshape(-1, pairs).take(index, axis=0, out=out.reshape(*index.shape, pairs), mode="clip")
    return out


def _merge(
    group: Group,
    merge: Merge,
    sources: list[tuple[np.ndarray, np.ndarray]],
    merged: np.ndarray,
    part: slice,
    pairs: int,
) -> None:
    """Factorise `part` of a group, and write the merged patches' responses."""
    m, merged = Merge(*(block[part] for block in merge)), merged[part]

    def block(k: int, rows: np.ndarray, columns: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        pool, starts = sources[k]
        side: Side = group.sides[k]
        return _gather(pool, starts[part], side.width, rows[part], columns[part], pairs, out)

    for k, side in enumerate(group.sides):
        block(k, side.inner_at, side.inner_at, m[3 * k])
        block(k, side.inner_at, side.outer_at, m[3 * k + 1])
        block(k, side.outer_at, side.inner_at, m[3 * k + 2])
    count, inner, split = m.a_io.shape
    m.bounce[...] = np.linalg.inv(np.eye(inner) - m.b_ii @ m.a_ii)
    into_a = np.empty((count, inner, merged.shape[2]), merged.dtype)
    np.matmul(m.bounce @ m.b_ii, m.a_io, out=into_a[:, :, :split])
    np.matmul(m.bounce, m.b_io, out=into_a[:, :, split:])
    into_b = m.a_ii @ into_a
    into_b[:, :, :split] += m.a_io
    np.matmul(m.a_oi, into_a, out=merged[:, :split])
    np.matmul(m.b_oi, into_b, out=merged[:, split:])
    for k, own in enumerate((slice(split), slice(split, None))):
        merged[:, own, own] += block(k, group.sides[k].outer_at, group.sides[k].outer_at, None)
