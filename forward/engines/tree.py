"""The plan of a nested dissection, as data.

A *front* eliminates the *inner* unknowns of a patch of cells, and leaves a matrix on its *outer*
ones. A leaf's front takes the matrices of its cells, and any other those of the patch's two halves.
Small fronts go first, level by level and in batches. Large ones follow, each by itself.

A face is open on two patches at once, so in the `outer` of one `unknowns + 1` is added to its
numbers. Padding has the number `unknowns`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Cells(NamedTuple):
    """Some `cells` `(C,)` of a batch of leaves, each with its `front` and its matrix's `width`.

    The rows `at` `(C, any)` go `into` those of the front, with their ends' `shares`, which are None
    if all are 1. Padding goes into a row past the last.
    """

    cells: np.ndarray
    front: np.ndarray
    width: np.ndarray
    at: np.ndarray
    into: np.ndarray
    shares: np.ndarray | None


class Half(NamedTuple):
    """One half of each patch in a batch. Its matrix starts at `source` `(fronts,)` in the pool, and
    has `width` rows. Of those, `at` `(fronts, any)` picks the inner ones and then the outer."""

    source: np.ndarray
    width: np.ndarray
    at: np.ndarray


class Batch(NamedTuple):
    """Small fronts, padded to one size.

    Attributes:
        parts: what they are made of.
        inner, outer: `(fronts, any)`. The outer unknowns of one half come before the other's. The
            last is always padding, so each matrix ends with a row and a column of zeros.
        span: `(2, fronts)`, where each patch begins and ends in `Dissection.order`.
        offset: where their matrices start in the pool.
    """

    parts: list[Cells] | tuple[Half, Half]
    inner: np.ndarray
    outer: np.ndarray
    span: np.ndarray
    offset: int

    @property
    def end(self) -> int:
        """Of its matrices in the pool."""
        return self.offset + self.outer.size * self.outer.shape[1]


class Handover(NamedTuple):
    """A small patch's matrix leaves the pool, to wait in a `slot` with only its rows `at`."""

    slot: int
    source: int
    width: int
    at: np.ndarray


class Level(NamedTuple):
    """First the matrices that are `handed` over to large fronts, and then independent `batches`."""

    handed: list[Handover]
    batches: list[Batch]


class Patch(NamedTuple):
    """A half of a large front, or the whole graph.

    Its matrix is the rows `at` of a `cell`'s of that `width`, with their `shares`. Without a cell
    it waits in a `slot`, with the inner rows first: `at` gives their order, unless they have it. Of
    a symmetric matrix that waits, only the upper triangle counts.

    Its outer unknowns lie in `runs` `(any, 3)`: where each begins among its own and among its
    front's, and how long it is.
    """

    cell: int | None
    width: int
    slot: int
    at: np.ndarray | None
    shares: np.ndarray | None
    runs: np.ndarray = np.zeros((0, 3), np.intp)

    def blocks(self) -> list[tuple[slice, slice]]:
        """Each of the runs among its own outer unknowns, and among its front's."""
        return [(slice(own, own + n), slice(into, into + n)) for own, into, n in self.runs.tolist()]


class Front(NamedTuple):
    """A large one, whose matrix will wait in its `slot`. It lists its `outer` unknowns in the order
    in which they will be eliminated, so that each of its `halves` fills a few blocks."""

    slot: int
    halves: list[Patch]
    inner: slice
    outer: np.ndarray
    span: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """How many unknowns are inner, and how many outer."""
        return self.inner.stop - self.inner.start, len(self.outer)


class Dissection(NamedTuple):
    """The `levels` of small fronts, the `stages` of independent large ones, and the `root`.

    `starts` `(ends,)` numbers the first unknown of each of the graph's ends.
    """

    order: np.ndarray
    levels: list[Level]
    stages: list[list[Front]]
    root: Patch
    starts: np.ndarray
    unknowns: int
