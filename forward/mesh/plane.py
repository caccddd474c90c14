"""Plane geometry on arrays of points, whose last axis holds x and y."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The z component of a × b."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: np.ndarray) -> np.ndarray:
    """The length of each vector."""
    return np.hypot(a[..., 0], a[..., 1])


def sides(corners: np.ndarray) -> np.ndarray:
    """The vector from each corner of polygons `(..., corners, 2)` to the next."""
    return np.roll(corners, -1, axis=-2) - corners


def signed_area(corners: np.ndarray) -> np.ndarray:
    """The area of polygons `(..., corners, 2)`, positive if they run counter-clockwise."""
    local = corners - corners[..., :1, :]
    return cross(local, np.roll(local, -1, axis=-2)).sum(axis=-1) / 2


def corner_sines(corners: np.ndarray) -> np.ndarray:
    """The sine of each interior angle: all positive in a convex counter-clockwise polygon."""
    after = sides(corners)
    after = after / np.maximum(norm(after), np.finfo(float).tiny)[..., None]
    return cross(np.roll(after, 1, axis=-2), after)


def project(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fraction along each segment that is nearest to each point, and the distance to it."""
    along = end - start
    fraction = np.clip(((points - start) * along).sum(-1) / (along**2).sum(-1), 0, 1)
    return fraction, norm(points - start - fraction[..., None] * along)


def pairs_within(
    points: np.ndarray, centers: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Indices `(center, point)` of every point that lies within a centre's radius."""
    found = KDTree(points).query_ball_point(centers, radii)
    counts = np.fromiter(map(len, found), int, len(found))
    return np.repeat(np.arange(len(found)), counts), np.fromiter(chain.from_iterable(found), int)


def first_contact(points: np.ndarray, segments: np.ndarray) -> np.ndarray | None:
    """A place where `segments` (pairs of indices) cross or touch, other than at a shared end."""
    start, end = points[segments[:, 0]], points[segments[:, 1]]
    lengths, middles = norm(end - start), (start + end) / 2
    i, j = pairs_within(middles, middles, lengths * 1.001)
    i, j = i[i != j], j[i != j]
    for a, b in ((i, j), (j, i)):
        for tip in segments[a].T:
            foreign = (tip[:, None] != segments[b]).all(axis=1)
            gap = project(points[tip], start[b], end[b])[1]
            touching = foreign & (gap <= 1e-6 * np.minimum(lengths[a], lengths[b]))
            if touching.any():
                return points[tip[touching][0]]

    def straddles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        along = end[a] - start[a]
        product = cross(along, start[b] - start[a]) * cross(along, end[b] - start[a])
        return product < -1e-18 * (lengths[a] * lengths[b]) ** 2

    crossing = straddles(i, j) & straddles(j, i)
    if not crossing.any():
        return None
    a, b = i[crossing][0], j[crossing][0]
    along, other = end[a] - start[a], end[b] - start[b]
    return start[a] + along * cross(start[b] - start[a], other) / cross(along, other)


def along_loop(loop: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The points at `distances` round a closed polygon, measured from its first corner."""
    arc = np.concatenate([[0], np.cumsum(norm(sides(loop)))])
    closed = np.vstack([loop, loop[:1]])
    return np.stack([np.interp(distances % arc[-1], arc, axis) for axis in closed.T], axis=-1)


def show(point: np.ndarray) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{value:.6g}" for value in np.atleast_1d(point)) + ")"
