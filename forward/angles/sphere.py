"""Directions on the whole sphere, none of them along a voxel's faces. The usual ones have the
symmetry of a cube."""

from functools import cache
from itertools import permutations, product

import numpy as np

from forward.support.arrays import distinct


def sphere_counts(most: int) -> list[int]:
    """The sizes of the sets: a triangle of points in each octant, with or without its corners."""
    return sorted(x for side in range(2, 16) for x in _counts(side) if x <= most)


def _counts(side: int) -> list[int]:
    return [4 * side * (side + 1) - 24 * bare for bare in range(1 + (side > 4))]


@cache
def sphere_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors `(count, 3)` and weights. The points repel each other until they are even, and
    the weights then change as little as it takes to integrate polynomials of low degree."""
    side = next(side for side in range(2, 16) if count in _counts(side))
    lattice = [(i, j, side - 1 - i - j) for i in range(side) for j in range(i, side)]
    lattice = [x for x in lattice if x[1] <= x[2] and (x[1] or count == _counts(side)[0])]
    seeds = np.sin(np.pi / 2 * (np.array(lattice) + 0.5) / (side + 0.5))
    mirrors = list(product((1, -1), repeat=3))
    turns = np.array([np.eye(3)[[*x]] * signs for x in permutations(range(3)) for signs in mirrors])
    first = distinct(*(turns @ seeds.T).transpose(2, 0, 1).reshape(-1, 3).T)[0]
    orbit, turn = np.divmod(first, len(turns))
    mirrored = seeds[:, :, None] == seeds[:, None]
    for _ in range(300):
        # A point on a mirror plane stays exactly there.
        seeds = (mirrored * seeds[:, None]).sum(axis=2) / mirrored.sum(axis=2)
        seeds /= np.linalg.norm(seeds, axis=1, keepdims=True)
        vectors = (turns[turn] @ seeds[orbit, :, None])[..., 0]
        gaps = seeds[:, None] - vectors
        squares = (gaps**2).sum(axis=2, keepdims=True)
        forces = (gaps / np.where(squares > 1e-12, squares, 1) ** 1.5).sum(axis=1)
        seeds = seeds + forces * 2 / count**1.5
    # Each has the mean 1 / (power + 1). With the symmetry, they settle all degrees up to 7.
    powers = np.array([0, 4, 6])[: min(len(seeds), 3)]
    values = (vectors[..., None] ** powers).mean(axis=1)
    change = np.linalg.lstsq(values.T, 1 / (powers + 1) - values.mean(axis=0))[0]
    return vectors, 1 / count + change


def layer_rule(axis: int, levels: int, azimuths: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors `(2 × levels × azimuths, 3)` and weights for a layer across an `axis`: Gauss
    points in the cosine to it on either side, which come near to grazing."""
    nodes, weights = np.polynomial.legendre.leggauss(levels)
    cosines = np.r_[1 + nodes, -1 - nodes].repeat(azimuths) / 2
    turns = np.tile(np.arange(azimuths) + 0.5, 2 * levels) * 2 * np.pi / azimuths
    sines = np.sqrt(1 - cosines**2)
    vectors = np.c_[cosines, sines * np.cos(turns), sines * np.sin(turns)]
    return np.roll(vectors, axis, axis=1), np.tile(weights, 2).repeat(azimuths) / (4 * azimuths)
