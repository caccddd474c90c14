"""Small array operations that the solver shares."""

from __future__ import annotations

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse


def namespace(*arrays: Any) -> Any:
    """NumPy, unless JAX is tracing one of the arrays: one formula then serves both."""
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, in their given order, and the kind of every row."""
    order = np.lexsort(columns)
    fresh = np.zeros(len(order), dtype=bool)
    fresh[:1] = True
    for column in columns:
        fresh[1:] |= column[order[1:]] != column[order[:-1]]
    first = order[fresh]
    rank = np.argsort(first)
    kind = np.empty(len(order), dtype=np.intp)
    kind[order] = np.argsort(rank)[np.cumsum(fresh) - 1]
    return first[rank], kind


def members(kind: np.ndarray) -> list[np.ndarray]:
    """The indices that hold each value of `kind`, in rising order of both."""
    order = np.argsort(kind, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(kind[order])) + 1) if len(kind) else []


def ramps(counts: np.ndarray) -> np.ndarray:
    """`arange(count)` for each of `counts`, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def sum_by(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Row i of the result, `(count, ...)`, is the sum of the rows of `values` with index i."""
    rows = len(index)
    adder = sparse.csr_array((np.ones(rows), (index, np.arange(rows))), shape=(count, rows))
    flat = values.reshape(rows, int(np.prod(values.shape[1:])))
    return (adder @ flat).reshape(count, *values.shape[1:])


def rows_of(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """`array[rows]`, but faster. Rows past the end give the last."""
    return array[rows] if isinstance(rows, slice) else array.take(rows, axis=0, mode="clip")


def put_rows(array: np.ndarray, rows: np.ndarray | slice, values: np.ndarray) -> None:
    """`array[rows] = values`, for contiguous arrays of one type. Each row moves as one item, which
    is over twice as fast."""
    if isinstance(rows, slice):
        array[rows] = values
    elif values.size:
        row = _opaque(array.strides[0])
        array.view(row).put(rows, values.view(row))


@cache
def _opaque(size: int) -> np.dtype:
    return np.dtype((np.void, size))


def dense(matrix: np.ndarray | sparse.sparray) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def batches(count: int, entries_each: int, entries: int = 1 << 17) -> list[slice]:
    """Slices over `count` items, each of about `entries` numbers so that it stays in cache."""
    step = max(1, entries // max(1, entries_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
