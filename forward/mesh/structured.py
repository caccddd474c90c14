"""Points and cells of grids, rectangles and discs."""

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from forward.mesh.limits import check_count, check_extent
from forward.support.errors import InputError

Arrays = tuple[np.ndarray, np.ndarray]


def lattice_cells(index: np.ndarray) -> np.ndarray:
    """The cells of a lattice of point indices `(rows, columns)`, row by row."""
    corners = [index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def grid(x: np.ndarray, y: np.ndarray) -> Arrays:
    """The tensor product of two lists of nodes."""
    check_count((len(x) - 1) * (len(y) - 1), 2)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return points, lattice_cells(np.arange(len(points)).reshape(len(y), len(x)))


def rectangle_nodes(size: np.ndarray, cell: float) -> list[np.ndarray]:
    """The nodes along x and y of a rectangle."""
    counts = np.maximum(1, np.round(size / cell))
    check_count(counts.prod(), 2)
    check_extent(size.max())
    return [np.linspace(0, side, int(n) + 1) for side, n in zip(size, counts, strict=True)]


def distort(x: np.ndarray, y: np.ndarray, kind: str, degree: float, seed: int) -> Arrays:
    """Fu and Tang's random and trapezoidal meshes (their Example 2), from a uniform grid."""
    if not 0 <= degree < 1:
        raise InputError(f"degree must be at least 0 and below 1, got {degree:g}.")
    shift = np.zeros((len(y), len(x), 2))
    if kind == "random":
        shift = np.random.default_rng(seed).uniform(-degree, degree, shift.shape) / 4
        shift[:, [0, -1], 0] = shift[[0, -1], :, 1] = 0
    elif kind == "trapezoidal":
        shift[1:-1:2, :, 1] = -degree * (-1.0) ** np.arange(len(x))
    else:
        raise InputError(f'distortion must be "random", "trapezoidal" or None, got {kind!r}.')
    points, cells = grid(x, y)
    return points + shift.reshape(-1, 2) * [x[1], y[1]], cells


def rim_count(perimeter: float, cell: float) -> int:
    """How many faces go round a body without corners.

    Readings depend on where faces end under an optode, so discs and smooth outlines share this
    rule. A multiple of 8 puts a disc's nodes on its axes, and faces an eighth longer than `cell`
    make up for the smaller cells within.
    """
    return 8 * max(2, int(0.7 * perimeter / (2 * np.pi * cell) + 0.47))


def disc(radius: float, cell: float) -> Arrays:
    check_count(3.5 * (radius / cell) * (radius / cell), 2)
    check_extent(2 * radius)
    return ringed_block(radius, rim_count(2 * np.pi * radius, cell))


def ringed_block(radius: float, faces: int) -> Arrays:
    """A square block of cells inside rings, of which the outer ones are concentric.

    The rim's `faces` points come last, counter-clockwise from +x.
    """
    side = faces // 4
    rings = max(2, round(0.21 * side))
    blended = rings // 2
    step = np.pi / (2 * side)
    radii = radius * np.exp(-0.85 * step * np.arange(rings - blended, -1, -1))

    block = np.arange((side + 1) ** 2).reshape(side + 1, side + 1)
    edge = np.concatenate([block[:-1, -1], block[-1, :0:-1], block[:0:-1, 0], block[0, :-1]])
    count = blended + len(radii) - 1
    around = np.vstack(
        [np.roll(edge, -side // 2), block.size + np.arange(count * 4 * side).reshape(count, -1)]
    )
    cells = np.vstack([lattice_cells(block), lattice_cells(np.c_[around, around[:, 0]].T)])

    angles = step * np.arange(4 * side)
    circles = radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return _harmonic(cells, circles.reshape(-1, 2)), cells


def _harmonic(cells: np.ndarray, last: np.ndarray) -> np.ndarray:
    """All points, given the `last` ones: each other point is the mean of its neighbours."""
    size = cells.max() + 1
    free = size - len(last)
    pairs = cells.ravel(), np.roll(cells, -1, axis=1).ravel()
    links = coo_array((np.ones(cells.size), pairs), (size, size)).tocsr()[:free]
    laplacian = diags_array(links.sum(axis=1)) - links[:, :free]
    return np.vstack([splu(laplacian.tocsc()).solve(links[:, free:] @ last), last])
