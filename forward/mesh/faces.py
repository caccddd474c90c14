"""Which cells meet at which faces, and the proof that they tile one body."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from forward.mesh import plane
from forward.mesh.surface import Surface
from forward.support.arrays import ramps
from forward.support.checks import frozen
from forward.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Faces:
    """The faces of every cell. Half-face `h = cell * F + f` is face `f` of `cell`.

    In 2D face `f` runs from vertex `f` to vertex `f + 1`. In 1D face 0 is the left one. In 3D
    they are -x, +x, -y, +y, -z, +z, and in a cut grid a seventh; one that is absent has no area.

    Attributes:
        pairs: `(P, 2)`, the half-faces that meet, each pair and the list in rising order. A coarse
            face that meets several fine ones is in a pair with each.
        normals: `(C, F, dim)`, outward unit normals, exactly opposite within a pair.
        areas: `(C, F)`, in mm² in 3D and mm in 2D; 1 in 1D.
        centers: `(C, F, dim)`, centroids.
        boundary: `(B,)`, the walls. In 2D they run with the body on their left, outer loop first.
        open: `(B,)`, walls where the body goes on but the mesh does not. They reflect nothing.
        ends: `(C, F, 2, dim)`, start and end points; empty in 3D.
        loops: `(L + 1,)`, loop `k` is `boundary[loops[k]:loops[k + 1]]`; empty in 3D.
        surface: the walls as triangles, in 3D.
    """

    pairs: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    centers: np.ndarray
    boundary: np.ndarray
    open: np.ndarray
    ends: np.ndarray = field(default_factory=lambda: np.zeros(0))
    loops: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    surface: Surface | None = None

    def __post_init__(self) -> None:
        for array in vars(self).values():
            if isinstance(array, np.ndarray):
                frozen(array)

    @property
    def neighbours(self) -> np.ndarray:
        """`(P, 2)`, the cells of each pair."""
        return self.pairs // self.areas.shape[1]

    @property
    def shared_areas(self) -> np.ndarray:
        """`(P,)`, over which each pair meets: that of its smaller face."""
        return self.areas.ravel()[self.pairs].min(axis=1)

    @property
    def shared(self) -> np.ndarray:
        """`(C, F)`, whether each half-face meets another."""
        shared = np.zeros(self.areas.shape, bool)
        shared.flat[self.pairs] = True
        return shared

    def beyond(self, halves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The half-face across each of the shared `halves`, at `points` `(count, dim)` on them.

        Of several that tile a coarse face evenly, it is the one with the nearest centroid.
        """
        own, other = self._both_ways
        first = np.searchsorted(own, halves)
        counts = np.searchsorted(own, halves, side="right") - first
        candidates = other[first.repeat(counts) + ramps(counts)]
        asker = np.arange(len(halves)).repeat(counts)
        centers = self.centers.reshape(-1, points.shape[1])[candidates]
        by_distance = np.lexsort((np.linalg.norm(centers - points[asker], axis=1), asker))
        return candidates[by_distance[np.cumsum(counts) - counts]]

    @cached_property
    def _both_ways(self) -> np.ndarray:
        """`(2, 2 P)`: every pair in both orders, sorted by the first row."""
        both = np.r_[self.pairs, self.pairs[:, ::-1]]
        return both[np.argsort(both[:, 0], kind="stable")].T.copy()

    @property
    def slots(self) -> np.ndarray:
        """`(C, F)`, each half-face's place in `boundary`, or -1."""
        slots = np.full(self.areas.shape, -1)
        slots.flat[self.boundary] = np.arange(len(self.boundary))
        return slots

    @property
    def boundary_ends(self) -> np.ndarray:
        """`(B, 2, dim)`, the start and end points of the boundary's faces."""
        return self.ends.reshape(-1, *self.ends.shape[2:])[self.boundary]


def in_order(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Half-faces that meet, as `Faces.pairs`."""
    pairs = np.sort(np.c_[one, other], axis=1)
    return pairs[np.lexsort(pairs.T[::-1])]


def interval_faces(points: np.ndarray, cells: np.ndarray) -> Faces:
    """The faces of intervals that each run from left to right."""
    order = np.argsort(points[cells[:, 0], 0], kind="stable")
    left = order[:-1]
    right = order[1:]
    apart = np.flatnonzero(cells[left, 1] != cells[right, 0])
    if apart.size:
        raise InputError(
            f"Cells {left[apart[0]]} and {right[apart[0]]} overlap or leave a gap: neighbours "
            "must share a point. Mesh.slab(nodes) builds a valid 1D mesh."
        )
    return Faces(
        pairs=in_order(2 * left + 1, 2 * right),
        normals=np.tile([[-1.0], [1.0]], (len(cells), 1, 1)),
        areas=np.ones(cells.shape),
        centers=points[cells],
        ends=np.repeat(points[cells][:, :, None], 2, axis=2),
        boundary=np.array([2 * order[0], 2 * order[-1] + 1]),
        open=np.zeros(2, bool),
        loops=np.arange(3),
    )


def quadrilateral_faces(points: np.ndarray, cells: np.ndarray) -> Faces:
    """The faces of convex counter-clockwise quadrilaterals.

    Such cells cannot overlap if neighbours lie on opposite sides of their face, they form one
    piece, and the boundary never meets itself. All three are checked.
    """
    segments = plane.cell_segments(cells)
    across = _across(segments.reshape(-1, 2), points)
    boundary, loops = _walk_boundary(points, segments.reshape(-1, 2), np.flatnonzero(across < 0))
    lower = np.flatnonzero(across > np.arange(len(across)))
    pairs = in_order(lower, across[lower])
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T // 4)), (len(cells),) * 2)
    pieces = connected_components(graph, directed=False)[0]
    if pieces > 1:
        raise InputError(
            f"The cells form {pieces} pieces that share no face, expected one body. "
            "Merge duplicate points, or mesh each body on its own."
        )
    ends = points[segments]
    along = ends[:, :, 1] - ends[:, :, 0]
    areas = plane.norm(along)
    normals = np.stack([along[..., 1], -along[..., 0]], axis=-1) / areas[..., None]
    return Faces(pairs, normals, areas, ends.mean(axis=2), boundary, boundary < 0, ends, loops)


def _across(segments: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each segment, the one that runs the other way, or -1."""
    keys = segments @ [len(points), 1]
    order = np.argsort(keys)
    repeated = np.flatnonzero(np.diff(keys[order]) == 0)
    if repeated.size:
        a, b = sorted(order[repeated[0] : repeated[0] + 2])
        raise InputError(
            f"Cells {a // 4} and {b // 4} overlap: both lie on the same side of the face at "
            f"{plane.show(points[segments[a]].mean(axis=0))}. Unfold the mesh there, or remove "
            "the repeated cell."
        )
    return plane.twin_segments(segments)


def _walk_boundary(
    points: np.ndarray, segments: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts, counts = np.unique(segments[free, 0], return_counts=True)
    if counts.max() > 1:
        contact: np.ndarray | None = points[starts[counts.argmax()]]
    else:
        contact = plane.first_contact(points, segments[free])
    if contact is not None:
        raise InputError(
            f"The mesh's boundary meets itself at {plane.show(contact)}: cells overlap there, or "
            "do not conform. Neighbours must share a whole face and both its points, so merge "
            "duplicate points and remove hanging ones."
        )
    leaving = dict(zip(segments[free, 0].tolist(), free.tolist(), strict=True))
    loops = []
    for vertex in segments[free, 0].tolist():
        loop = []
        while vertex in leaving:
            loop.append(leaving.pop(vertex))
            vertex = int(segments[loop[-1], 1])
        if loop:
            loops.append(loop)
    loops.sort(key=lambda loop: -float(plane.signed_area(points[segments[loop, 0]])))
    return np.concatenate(loops), np.cumsum([0, *map(len, loops)])
