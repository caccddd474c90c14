"""Adding what each cell gives into one vector, a few cells at a time so that it stays in cache."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from forward.support.arrays import batches, put_rows

# A chunk's matrices stay in cache with its part of a vector, if that has so many columns.
_COLUMNS = 16


class Chunk:
    """A `part` of the cells of one `group`, whose matrices have the `rows` `(C, width)`."""

    def __init__(self, group: int, part: slice, rows: np.ndarray) -> None:
        self.group = group
        self.part = part
        self.rows = rows
        order = np.argsort(rows, axis=None, kind="stable").astype(np.int32)
        in_order = rows.ravel()[order]
        (firsts,) = np.diff(in_order, prepend=-1).nonzero()
        self._met = in_order[firsts]
        bounds = np.r_[firsts, rows.size].astype(np.int32)
        self._adder = sparse.csr_array((np.ones(rows.size), order, bounds))

    def add(self, vector: np.ndarray, values: np.ndarray) -> None:
        """Add `values` `(C, width, columns)` to a contiguous `vector` `(rows, columns)`."""
        sums = self._adder @ values.reshape(self.rows.size, -1)
        sums += vector.take(self._met, axis=0)
        put_rows(vector, self._met, sums)


def chunks(rows: Sequence[np.ndarray]) -> list[Chunk]:
    """Of all cells, from each group's `rows` `(C, width)`."""
    return [
        Chunk(group, part, own[part])
        for group, own in enumerate(rows)
        for part in batches(len(own), own.shape[1] * (own.shape[1] + _COLUMNS))
    ]
