"""Which degree of polynomials in the direction each face needs, from the medium round it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from forward.mesh import Mesh

EVERY_DIRECTION = 10_000
DEGREES = np.array([0, 2, 4, EVERY_DIRECTION])
# Knudsen numbers from which degree 2, degree 4 and every direction are needed.
_KNUDSEN = (0.3, 0.6, 1.2)
# The transport mean free paths within which they are needed, of each thing that makes light
# anisotropic. Below 3D unknowns are cheap, so the rule is generous, and starts at degree 2.
_REACH = (
    {"optode": (6, 4, 2.5), "wall": (2.5, 0, 0), "clear": (2.5, 2.5, 1)},
    {"optode": (4, 0, 0), "wall": (2.5, 0, 0)},
)
# A mesh that was cut out of a body loses the light at its cut. So cells that are this many times
# nearer to the cut than to any optode matter little, and keep degree 0 whatever they hold.
_MARGIN = 1.5


def diffusive_rate(coefficients: np.ndarray, modulation: complex = 0) -> np.ndarray:
    """The rate `(cells,)` in 1/mm at which diffuse light changes, √|3 μa (μa + μs′)|."""
    mua, mus, g = coefficients
    return np.sqrt(3 * abs((mua + modulation) * (mua + mus * (1 - g))))


def typical(mesh: Mesh, values: np.ndarray) -> float:
    """The median over the body's volume."""
    return float(np.quantile(values, 0.5, weights=mesh.volumes, method="inverted_cdf"))


def cell_degrees(mesh: Mesh, coefficients: np.ndarray) -> np.ndarray:
    """What each cell's own medium needs, `(cells,)`.

    Light is nearly isotropic where its mean free path is short beside the length over which it
    changes: that of the cell's medium, of the typical one, or half the body's mean chord.
    """
    mua, mus, g = coefficients
    rate = diffusive_rate(coefficients)
    across = mesh.faces.areas.flat[mesh.faces.boundary].sum() / (2 * mesh.volumes.sum())
    rate = np.maximum(rate, max(typical(mesh, rate), across))
    return DEGREES[(rate > np.multiply.outer(_KNUDSEN, mua + mus * (1 - g))).sum(axis=0)]


def face_degrees(mesh: Mesh, coefficients: np.ndarray, optodes: np.ndarray) -> np.ndarray:
    """The degree `(P,)` of each pair of faces. `optodes` are half-faces where light enters or is
    read."""
    faces = mesh.faces
    count = len(mesh.volumes)
    neighbours = faces.neighbours
    mua, mus, g = coefficients
    own = np.maximum(cell_degrees(mesh, coefficients), 0 if mesh.dim == 3 else 2)
    degrees = own[neighbours].max(axis=1)

    # Optical distances from each centroid to its faces, and so between cells.
    reach = np.linalg.norm(faces.centers - mesh.centers[:, None], axis=2)
    reach *= (mua + mus * (1 - g))[:, None] + 1e-12
    steps = reach.ravel()[faces.pairs].sum(axis=1)
    links = neighbours.ravel(), neighbours[:, ::-1].ravel()
    graph = sparse.csr_array((steps.repeat(2), links), (count, count + 1))
    clear_walls = faces.boundary[own[faces.boundary // reach.shape[1]] == EVERY_DIRECTION]
    clear = np.r_[faces.pairs[degrees == EVERY_DIRECTION].ravel(), clear_walls]
    seeds = {"optode": optodes, "wall": faces.boundary[~faces.open], "clear": clear}
    for name, within in _REACH[mesh.dim == 3].items():
        halves = seeds[name]
        first = np.full(count + 1, np.inf)
        np.minimum.at(first, halves // reach.shape[1], reach.flat[halves])
        seeded = sparse.vstack([graph, sparse.csr_array(np.where(first < np.inf, first, 0)[None])])
        distance = dijkstra(seeded.tocsr(), indices=count, limit=2 * max(within))
        between = distance[neighbours].mean(axis=1)
        degrees = np.maximum(degrees, DEGREES[sum(between < x for x in within)])
    if faces.open.any():
        centers = faces.centers.reshape(-1, mesh.dim)
        near, cut = (
            KDTree(centers[x]).query(mesh.centers)[0] for x in (optodes, faces.boundary[faces.open])
        )
        margin = near > _MARGIN * cut
        degrees[margin[neighbours].all(axis=1)] = 0
    return degrees
