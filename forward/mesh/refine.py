"""Split cells so that the mesh stays conforming and convex."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from forward.mesh import plane
from forward.mesh.faces import Faces
from forward.mesh.limits import check_count
from forward.mesh.structured import Arrays

# Children for each pattern of halved faces. Nodes 0-3 are the vertices, 4-7 the middles of the
# faces and 8 the centre. Every child of a convex cell is convex.
_TEMPLATES = {
    (0, 0, 0, 0): [[0, 1, 2, 3]],
    (1, 0, 1, 0): [[0, 4, 6, 3], [4, 1, 2, 6]],
    (1, 0, 0, 1): [[0, 4, 8, 7], [4, 1, 2, 8], [7, 8, 2, 3]],
    (1, 1, 1, 1): [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
}


def split_intervals(points: np.ndarray, cells: np.ndarray, mask: np.ndarray) -> Arrays:
    """Halve the intervals in `mask`. Children take their parent's place in the order."""
    check_count(len(cells) + mask.sum(), 1)
    middles = len(points) + np.arange(mask.sum())
    children = np.repeat(cells, 1 + mask, axis=0)
    second = (np.cumsum(1 + mask) - 1)[mask]
    children[second - 1, 1] = children[second, 0] = middles
    points = np.vstack([points, points[cells[mask]].mean(axis=1)])
    order = np.argsort(points[:, 0])
    return points[order], np.argsort(order)[children]


def split_quadrilaterals(
    points: np.ndarray, cells: np.ndarray, faces: Faces, mask: np.ndarray
) -> Arrays:
    """Quarter the cells in `mask`, and cut their neighbours to fit.

    Children take their parent's place in the order. Child `k` of a quartered cell holds its
    parent's vertex `k`, as its own vertex `k`.
    """
    check_count(len(cells) + 3 * mask.sum(), 2)
    # This mesh conforms, so each half-face has one twin across it, or -1 at a wall.
    twins = np.full(cells.shape, -1)
    twins.flat[faces.pairs] = faces.pairs[:, ::-1]
    halved = _halved_faces(cells, twins, mask)
    shared = np.maximum(np.arange(cells.size).reshape(-1, 4), twins)
    owners = np.unique(shared[halved])
    middles = len(points) + np.searchsorted(owners, shared)
    points = np.vstack([points, faces.ends.reshape(-1, 2, 2)[owners].mean(axis=1)])
    pending = np.ones(len(cells), bool)
    children = []
    parents = []
    for pattern, template in _TEMPLATES.items():
        for turn in range(4):
            order = np.roll(np.arange(4), -turn)
            chosen = np.flatnonzero(pending & (halved[:, order] == pattern).all(axis=1))
            pending[chosen] = False
            nodes = np.c_[cells[chosen][:, order], middles[chosen][:, order]]
            if len(template) > 2:
                corners = points[nodes[:, :4]]
                centres = corners.mean(axis=1) if len(template) == 4 else _on_diagonal(corners)
                nodes = np.c_[nodes, len(points) + np.arange(len(chosen))]
                points = np.vstack([points, centres])
            children.append(nodes[:, template].reshape(-1, 4))
            parents.append(np.repeat(chosen, len(template)))
    return points, np.vstack(children)[np.argsort(np.concatenate(parents), kind="stable")]


def _on_diagonal(corners: np.ndarray) -> np.ndarray:
    """A point between vertex 2 and the line that cuts off vertex 0, so that all stays convex."""
    crossing = plane.signed_area(corners[:, [0, 1, 3]]) / plane.signed_area(corners) / 2
    return corners[:, 0] + ((1 + 2 * crossing) / 3)[:, None] * (corners[:, 2] - corners[:, 0])


def _halved_faces(cells: np.ndarray, twins: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Which faces `(cells, 4)` to halve: those of `mask`, and enough for an even count per cell.

    Only an even count can be filled with quadrilaterals. Cells with an odd one are joined in
    pairs along a spanning tree, which hugs the mask and has the outside as its root.
    """
    outside = len(cells)
    across = np.where(twins < 0, outside, twins // 4)
    halved = mask[:, None] | np.append(mask, False)[across]
    odd = np.append(halved.sum(axis=1) % 2 == 1, False)
    if not odd.any():
        return halved
    remote = np.append(~np.isin(cells, cells[mask]).any(axis=1), False)
    cell, face = np.nonzero(~halved)
    cell, other = np.unique([cell, across[cell, face]], axis=1)
    weights = 1.0 + 2 * remote[cell] + 2 * remote[other] + (other == outside)
    # An island inside the mask needs a link to the root too, though no path will take it.
    islands = np.setdiff1d(np.flatnonzero(~mask), cell[other == outside])
    links = np.r_[cell, islands], np.r_[other, np.full(len(islands), outside)]
    weights = np.r_[weights, np.full(len(islands), 9.0)]
    graph = coo_array((weights, np.array(links, np.int32)), (outside + 1,) * 2)
    order, parents = breadth_first_order(minimum_spanning_tree(graph), outside, directed=False)
    for child in order[:0:-1]:
        if odd[child]:
            odd[parents[child]] ^= True
            k = across[child].tolist().index(parents[child])
            halved[child, k] = True
            if twins[child, k] >= 0:
                halved.flat[twins[child, k]] = True
    return halved
