"""Move points to improve the shape of quadrilaterals, never at the cost of a convex one."""

import numpy as np

from forward.mesh import plane


def distortion(corners: np.ndarray) -> np.ndarray:
    """The condition number at each corner `(cells, 4)`: 1 in a square, infinite if not convex."""
    after = plane.sides(corners)
    before = np.roll(after, 1, axis=1)
    squares, twice_area = (after**2 + before**2).sum(axis=-1), 2 * plane.cross(before, after)
    convex = twice_area > 1e-12 * squares
    return np.divide(squares, twice_area, out=np.full_like(squares, np.inf), where=convex)


def move(points: np.ndarray, cells: np.ndarray, shift: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """`points + shift`, held back wherever a cell's distortion would pass its `limit`."""
    share = np.ones(len(points))
    suspects = np.arange(len(cells))
    while True:
        moved = points + share[:, None] * shift
        spoilt = suspects[distortion(moved[cells[suspects]]).max(axis=1) > limit[suspects]]
        held = np.zeros(len(points), bool)
        held[cells[spoilt]] = True
        held &= share > 0
        if not held.any():
            return moved
        share[held] = np.where(share[held] > 1e-3, share[held] / 2, 0)
        suspects = np.flatnonzero(held[cells].any(axis=1))


def relax(points: np.ndarray, cells: np.ndarray, fixed: int) -> np.ndarray:
    """Lower the sum of squared distortions by moving all but the first `fixed` points."""
    neighbours = [np.roll(cells, -1, axis=1), np.roll(cells, 1, axis=1), cells]
    for _ in range(10):
        ahead, behind = (points[index] - points[cells] for index in neighbours[:2])
        value = distortion(points[cells])
        weight = (value / plane.cross(ahead, behind))[..., None]
        pull_ahead = weight * (ahead + value[..., None] * plane.left(behind))
        pull_behind = weight * (behind - value[..., None] * plane.left(ahead))
        gradient, stiffness = np.zeros_like(points), np.full(len(points), 1e-300)
        pulls = pull_ahead, pull_behind, -pull_ahead - pull_behind
        for index, pull in zip(neighbours, pulls, strict=True):
            np.add.at(gradient, index, pull)
            np.add.at(stiffness, index, 2 * weight[..., 0] * value**2)
        shift = -gradient / stiffness[:, None]
        shift[:fixed] = 0
        points = move(points, cells, shift, np.maximum(1.05 * value.max(axis=1), 1.5))
    return points
