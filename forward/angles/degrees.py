"""Which degree of polynomials in the direction each face needs, from the medium round it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from forward.mesh import Mesh
from forward.support.graphs import distances_from, point_tree

EVERY_DIRECTION = 10_000
DEGREES = np.array([0, 2, 4, EVERY_DIRECTION])
# Knudsen numbers from which degree 2, degree 4 and every direction are needed.
_KNUDSEN = (0.3, 0.6, 1.2)
# A mesh that was cut out of a body loses the light at its cut. So cells that are this many times
# nearer to the cut than to any optode matter little, and keep degree 0 whatever they hold.
_MARGIN = 1.5
# In a dark body, a cell counts as dark while its own rate is this share of the typical one.
_LIKE_THE_TYPICAL = 0.5


class Reach(NamedTuple):
    """The transport mean free paths within which degree 2, degree 4 and every direction are needed,
    of each thing that makes light anisotropic. They raise a face above degree 2 only if its cells
    are `thin`: at most so many of those paths across. `cell_degrees` explains `dark`.

    Absorption that is `slight` beside musp does not count in a path, so that media which differ
    only in that get the same degrees, and share one plan.
    """

    optode: tuple[float, ...]
    wall: tuple[float, ...] = ()
    clear: tuple[float, ...] = ()
    thin: float = np.inf
    dark: tuple[int, ...] = tuple(DEGREES)
    slight: float = 0.0


# Below 3D unknowns are cheap, so the rule is generous, and starts at degree 2.
IN_THE_PLANE = Reach(optode=(6, 4, 2.5), wall=(2.5,), clear=(2.5, 2.5, 1))
# In 3D, where the solver keeps the user's cells or knows of no optodes.
ON_EVERY_WALL = Reach(optode=(4,), wall=(2.5,))


def diffusive_rate(coefficients: np.ndarray, modulation: complex = 0) -> np.ndarray:
    """The rate `(cells,)` in 1/mm at which diffuse light changes, √|3 μa (μa + μs′)|."""
    mua, mus, g = coefficients
    return np.sqrt(3 * abs((mua + modulation) * (mua + mus * (1 - g))))


def typical(mesh: Mesh, values: np.ndarray) -> float:
    """The median over the body's volume."""
    return float(np.quantile(values, 0.5, weights=mesh.volumes, method="inverted_cdf"))


def cell_degrees(
    mesh: Mesh, coefficients: np.ndarray, dark: tuple[int, ...] = tuple(DEGREES)
) -> np.ndarray:
    """What each cell's own medium needs, `(cells,)`.

    Light is nearly isotropic where its mean free path is short beside the length over which it
    changes: that of the cell's medium, of the typical one, or half the body's mean chord. Where
    a cell's own absorption is the cause and it still scatters much, as blood does, the four `dark`
    degrees stand in for `DEGREES`: thin cells gain more there than higher degrees.
    """
    mua, mus, g = coefficients
    rate = diffusive_rate(coefficients)
    across = mesh.faces.areas.flat[mesh.faces.boundary].sum() / (2 * mesh.volumes.sum())
    thresholds = np.multiply.outer(_KNUDSEN, mua + mus * (1 - g))
    if max(rate.max(), across) <= thresholds[0].min():  # this spares the median
        return np.zeros(len(rate), np.intp)
    around = max(typical(mesh, rate), across)
    step = (np.maximum(rate, around) > thresholds).sum(axis=0)
    is_dark = (rate >= max(across, around * _LIKE_THE_TYPICAL)) & (mus * (1 - g) > mua / 2)
    return np.where(is_dark, np.take(dark, step), DEGREES[step])


def free_paths(
    mesh: Mesh, transport: np.ndarray, seeds: Sequence[np.ndarray], limit: float
) -> Iterator[np.ndarray]:
    """For each set of half-faces, the transport mean free paths `(cells,)` from the nearest of
    them to each centroid, through faces. Beyond the `limit` they are infinite. `transport`
    `(cells,)` is their inverse in 1/mm."""
    faces = mesh.faces
    neighbours = faces.neighbours
    reach = np.linalg.norm(faces.centers - mesh.centers[:, None], axis=2)
    reach *= transport[:, None] + 1e-12
    steps = reach.ravel()[faces.pairs].sum(axis=1)
    links = neighbours.ravel(), neighbours[:, ::-1].ravel()
    graph = sparse.csr_array((steps.repeat(2), links), (len(reach),) * 2)
    for halves in seeds:
        yield distances_from(graph, halves // reach.shape[1], reach.flat[halves], limit)


def face_degrees(
    mesh: Mesh, coefficients: np.ndarray, optodes: np.ndarray, reach: Reach
) -> np.ndarray:
    """The degree `(P,)` of each pair of faces. `optodes` are half-faces where light enters or is
    read."""
    faces = mesh.faces
    neighbours = faces.neighbours
    mua, mus, g = coefficients
    own = np.maximum(cell_degrees(mesh, coefficients, reach.dark), 0 if mesh.dim == 3 else 2)
    degrees = own[neighbours].max(axis=1)

    clear_walls = faces.boundary[own[faces.boundary // faces.areas.shape[1]] == EVERY_DIRECTION]
    clear = np.r_[faces.pairs[degrees == EVERY_DIRECTION].ravel(), clear_walls]
    walls = faces.boundary[~faces.open]
    rules = [(optodes, reach.optode), (walls, reach.wall), (clear, reach.clear)]
    rules = [(halves, within) for halves, within in rules if within]
    limit = 2 * max(within[0] for _, within in rules)
    musp = mus * (1 - g)
    transport = musp + np.where(mua < reach.slight * musp, 0, mua)
    distances = free_paths(mesh, transport, [halves for halves, _ in rules], limit)
    thickness = transport * mesh.volumes ** (1 / mesh.dim)
    highest = np.where(thickness[neighbours].max(axis=1) <= reach.thin, EVERY_DIRECTION, 2)
    for distance, (_, within) in zip(distances, rules, strict=True):
        between = distance[neighbours].mean(axis=1)
        needed = DEGREES[sum(between < x for x in within)]
        degrees = np.maximum(degrees, np.minimum(needed, highest))
    if faces.open.any():
        centers = faces.centers.reshape(-1, mesh.dim)
        raised = np.unique(neighbours[degrees > 0])
        near = point_tree(centers[optodes]).query(mesh.centers[raised])[0]
        cut = point_tree(centers[faces.boundary[faces.open]]).query(mesh.centers[raised])[0]
        margin = np.zeros(len(own), bool)
        margin[raised] = near > _MARGIN * cut
        degrees[margin[neighbours].all(axis=1)] = 0
    return degrees
