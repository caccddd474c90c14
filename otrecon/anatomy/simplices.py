"""Triangles or tetrahedra that fill a body: which of them holds a point, and their boundary."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from forward.support.arrays import batches, distinct

# The faces of each kind of cell, in VTK's order of its corners.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
CORNERS = {shape: 1 + max(map(max, faces)) for shape, faces in _FACES.items()}
DIMENSION = {shape: 2 if len(faces[0]) == 2 else 3 for shape, faces in _FACES.items()}


class Simplices:
    """A mesh of triangles (2D) or tetrahedra (3D).

    Attributes:
        nodes: `(nodes, dim)` in mm.
        elements: `(elements, dim + 1)` indices of nodes, turned to have positive volumes.
        volumes: `(elements,)`.
    """

    def __init__(self, nodes: np.ndarray, elements: np.ndarray) -> None:
        self.nodes = nodes
        self.dim = nodes.shape[1]
        signed = np.linalg.det(nodes[elements[:, 1:]] - nodes[elements[:, :1]])
        swapped = elements[:, [1, 0, *range(2, self.dim + 1)]]
        self.elements = np.where(signed[:, None] < 0, swapped, elements)
        self.volumes = np.abs(signed) / (2 if self.dim == 2 else 6)

    @cached_property
    def facets(self) -> np.ndarray:
        """The edges or triangles `(count, dim)` that only one element has, facing outwards."""
        faces = self.elements[:, _FACES["triangle" if self.dim == 2 else "tetra"]]
        faces = faces.reshape(-1, self.dim)
        kind = distinct(*np.sort(faces, axis=1).T)[1]
        return faces[np.bincount(kind)[kind] == 1]

    def outline(self) -> np.ndarray | None:
        """The boundary `(count, 2)` of triangles, or None unless it is one simple loop."""
        following = dict(self.facets.tolist())
        loop = []
        node = next(iter(following), -1)
        while node in following:
            loop.append(node)
            node = following.pop(node)
        return self.nodes[loop] if 0 < len(loop) == len(self.facets) else None

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The element `(count,)` that holds each point, or -1, and its nodes' weights there."""
        origin, size, shape, starts, members, low, high = self._bins
        found = np.full(len(points), -1)
        weights = np.zeros((len(points), self.dim + 1))
        place = np.floor((points - origin) / size).astype(int)
        bins = np.ravel_multi_index(tuple(place.T), shape, mode="clip")
        counts = np.diff(starts)[bins]
        for part in batches(len(points), int(counts.max(initial=1)), 1 << 22):
            point, nth = _runs(counts[part])
            point += part.start
            element = members[starts[bins[point]] + nth]
            for axis in range(self.dim):
                x = points[point, axis]
                near = (x >= low[element, axis]) & (x <= high[element, axis])
                point = point[near]
                element = element[near]
            offsets = points[point] - self.nodes[self.elements[element, 0]]
            rest = np.einsum("pd,pdk->pk", offsets, self._inverses[element])
            shares = np.column_stack([1 - rest.sum(axis=1), rest])
            inside = (shares >= -1e-9).all(axis=1)
            found[point[inside]] = element[inside]
            weights[point[inside]] = shares[inside]
        return found, weights

    def crossing(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Where `(dim,)` a line crosses the boundary nearest to `point`, or NaN if it misses."""
        corners = self.nodes[self.facets]
        # Solve  point + t direction = first corner + weights @ edges  on every facet.
        edges = corners[:, 1:] - corners[:, :1]
        along = np.broadcast_to(-direction, (len(corners), 1, self.dim))
        systems = np.concatenate([along, edges], axis=1).mT
        crossed = np.abs(np.linalg.det(systems)) > 1e-12
        solved = np.linalg.solve(systems[crossed], (point - corners[crossed, 0])[..., None])[..., 0]
        weights = solved[:, 1:]
        steps = solved[(weights >= -1e-9).all(axis=1) & (weights.sum(axis=1) <= 1 + 1e-9), 0]
        return point + direction * (steps[np.abs(steps).argmin()] if steps.size else np.nan)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An element `(count,)` of the node nearest to each point, and weights that pick it."""
        used, first = np.unique(self.elements, return_index=True)
        element, corner = np.divmod(first[KDTree(self.nodes[used]).query(points)[1]], self.dim + 1)
        return element, np.eye(self.dim + 1)[corner]

    @cached_property
    def _inverses(self) -> np.ndarray:
        """What takes an offset from an element's first node to weights; NaN if it is flat."""
        edges = self.nodes[self.elements[:, 1:]] - self.nodes[self.elements[:, :1]]
        solid = self.volumes > 1e-12 * np.abs(edges).max(axis=(1, 2)) ** self.dim
        inverses = np.full(edges.shape, np.nan)
        inverses[solid] = np.linalg.inv(edges[solid])
        return inverses

    @cached_property
    def _bins(self) -> tuple:
        """A regular grid, and for each of its bins the elements whose boxes reach into it."""
        corners = self.nodes[self.elements]
        slack = 1e-9 * np.ptp(corners)
        low = corners.min(axis=1) - slack
        high = corners.max(axis=1) + slack
        origin = low.min(axis=0)
        size = (high - low).prod(axis=1).mean() ** (1 / self.dim)
        size = max(size, (high.max(axis=0) - origin).max() / 256)
        first, last = (np.floor((end - origin) / size).astype(int) for end in (low, high))
        shape = tuple(last.max(axis=0) + 1)
        spans = last - first + 1
        element, nth = _runs(spans.prod(axis=1))
        bins = np.zeros(len(element), int)
        for axis in range(self.dim):
            nth, step = np.divmod(nth, spans[element, axis])
            bins = bins * shape[axis] + first[element, axis] + step
        starts = np.r_[0, np.bincount(bins, minlength=np.prod(shape)).cumsum()]
        return origin, size, shape, starts, element[np.argsort(bins, kind="stable")], low, high


def split(shape: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convex cells as simplices, with the cell that each came from.

    Every cell, and every face, is split from its lowest node, so that neighbours agree. Nodes
    past the corners, as higher orders have, are left out.
    """
    cells = cells[:, : CORNERS[shape]]
    if shape in ("triangle", "tetra"):
        return cells, np.arange(len(cells))
    apex = cells.min(axis=1)
    pieces = []
    parents = []
    for corners in _FACES[shape]:
        face = cells[:, corners]
        size = len(corners)
        away = np.flatnonzero(face.min(axis=1) != apex)
        turn = (face[away].argmin(axis=1)[:, None] + np.arange(size)) % size
        face = np.take_along_axis(face[away], turn, axis=1)
        for part in [[0, 1, 2], [0, 2, 3]] if size == 4 else [list(range(size))]:
            pieces.append(np.column_stack([apex[away], face[:, part]]))
            parents.append(away)
    return np.concatenate(pieces), np.concatenate(parents)


def _runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of the given lengths, laid end to end: each item's run, and its place within it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
