"""Distances in a graph of cells, and among points."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree


def point_tree(points: np.ndarray) -> KDTree:
    """A tree of `points` `(count, dim)` that is safe to build under `jit`.

    JAX's callbacks round denormal numbers to zero. A balanced tree parts equal coordinates of 0 by
    one of those, so it would recurse until the process crashes.
    """
    return KDTree(points, balanced_tree=False)


def distances_from(
    graph: sparse.csr_array, cells: np.ndarray, starts: np.ndarray, limit: float = np.inf
) -> np.ndarray:
    """The least distance `(cells,)` in a graph from any of some `cells`, at which it is `starts`.
    Beyond the `limit` it is infinite."""
    count = graph.shape[0]
    first = np.full(count, np.inf)
    np.minimum.at(first, cells, starts)
    (seeds,) = np.nonzero(first < np.inf)
    # One more node leads to them all.
    data = np.r_[graph.data, first[seeds] + 1e-12]
    indices = np.r_[graph.indices, seeds].astype(np.int32)
    pointers = np.r_[graph.indptr, len(data)].astype(np.int32)
    seeded = sparse.csr_array((data, indices, pointers), (count + 1, count + 1))
    return dijkstra(seeded, indices=count, limit=limit)[:count]
