"""Flat pictures of a mesh: all of a 2D one, or slices through a point of a 3D one."""

from dataclasses import dataclass

import numpy as np

from forward.mesh import Mesh
from forward.mesh.lattice import Lattice
from otrecon.support import pieces

# The coordinates that run across and up each slice.
PLANES = ([0, 1], [0, 2], [1, 2])
# A share of the body's size and not of a cell's, so that a truth and its image agree.
_REACH = 0.04
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


@dataclass(frozen=True)
class Section:
    """The `polygons` `(count, corners, 2)` of some `cells` `(count,)`, in the coordinates `axes`.

    A slice passes through `point`, and what lies within `reach` mm of it counts as in it.
    """

    cells: np.ndarray
    polygons: np.ndarray
    axes: list[int]
    point: np.ndarray | None = None
    reach: float = 0

    @property
    def normal(self) -> int:
        """The coordinate that a slice holds fixed."""
        return 3 - sum(self.axes)

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """Which of `positions` `(count, dim)` are in the picture's plane."""
        if self.point is None:
            return np.ones(len(positions), bool)
        return np.abs(positions - self.point)[:, self.normal] <= self.reach

    def outline(self, mask: np.ndarray | None = None) -> np.ndarray:
        """Segments `(count, 2, 2)` round the body, or round a `mask` of the mesh's cells."""
        polygons = self.polygons if mask is None else self.polygons[mask[self.cells]]
        edges = np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=2).reshape(-1, 2, 2)
        edges = edges[(edges[:, 0] != edges[:, 1]).any(axis=1)]
        # Two polygons that share an edge have its midpoint in common, to the last bit.
        _, first, counts = np.unique(edges.sum(1), axis=0, return_index=True, return_counts=True)
        return edges[first[counts == 1]]


def sections(mesh: Mesh, point: np.ndarray | None) -> list[Section]:
    """One for each panel of a picture."""
    if mesh.lattice is None:
        return [Section(np.arange(len(mesh.cells)), mesh.points[mesh.cells], [0, 1][: mesh.dim])]
    assert point is not None
    return [_slice(mesh.lattice, mesh.voxels, point, axes) for axes in PLANES]


def strongest(mesh: Mesh, strength: np.ndarray) -> np.ndarray:
    """The middle `(dim,)` of the strongest peak of `strength` `(cells,)`, at a cell's centroid.

    The highest cell would not do: it may stand alone, or at the very edge of a plateau.
    """
    strength = np.where(np.isfinite(strength), strength, 0)
    if not strength.max() > 0:
        strength = np.ones(len(strength))
    # A spike in one cell may be twice as high as the peak that holds the most.
    high = strength >= strength.max() / 4
    piece = pieces(mesh, high)
    heaviest = piece == np.bincount(piece, high * strength**2 * mesh.volumes).argmax()
    piece = pieces(mesh, heaviest & (strength >= strength[heaviest].max() / 2))
    peak = piece == piece[np.where(heaviest, strength, 0).argmax()]
    middle = np.average(mesh.centers[peak], axis=0, weights=(strength * mesh.volumes)[peak])
    return mesh.centers[peak][np.linalg.norm(mesh.centers[peak] - middle, axis=1).argmin()]


def _slice(lattice: Lattice, voxels: np.ndarray, point: np.ndarray, axes: list[int]) -> Section:
    normal = 3 - sum(axes)
    nodes = lattice.nodes[normal]
    layer = int(np.searchsorted(nodes[1:-1], point[normal]))
    cells = np.flatnonzero(voxels[:, normal] == layer)
    share = np.clip((point[normal] - nodes[layer]) / (nodes[layer + 1] - nodes[layer]), 0, 1)
    below, above = (lattice.level.take(k, normal) for k in (layer, layer + 1))
    across, up = np.moveaxis(voxels[cells][:, None, axes] + _SQUARE, 2, 0)
    levels = ((1 - share) * below + share * above)[across, up]
    corners = np.stack([lattice.nodes[axes[0]][across], lattice.nodes[axes[1]][up]], axis=2)
    met = (levels < 0).any(axis=1)
    reach = _REACH * np.ptp(lattice.position(np.r_[voxels, voxels + 1]), axis=0).max()
    return Section(cells[met], _inside(corners[met], levels[met]), axes, point, reach)


def _inside(corners: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The parts `(count, 8, 2)` of squares where `levels` `(count, 4)` are negative."""
    polygons = np.repeat(corners, 2, axis=1)
    for k in np.flatnonzero((levels >= 0).any(axis=1)):
        points = []
        for here, there in zip(range(4), (1, 2, 3, 0), strict=True):
            # From the inner end, so that both squares at an edge find the very same crossing.
            inner, outer = sorted((here, there), key=levels[k].__getitem__)
            if levels[k, here] < 0:
                points.append(corners[k, here])
            if levels[k, inner] < 0 <= levels[k, outer]:
                along = levels[k, inner] / (levels[k, inner] - levels[k, outer])
                points.append(corners[k, inner] + along * (corners[k, outer] - corners[k, inner]))
        polygons[k] = points + points[-1:] * (8 - len(points))
    return polygons
