"""Plane geometry on arrays of points, whose last axis holds x and y."""

from itertools import chain

import numpy as np

from forward.support.errors import InputError
from forward.support.graphs import point_tree


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The z component of a × b."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(a: np.ndarray) -> np.ndarray:
    """The length of each vector."""
    return np.hypot(a[..., 0], a[..., 1])


def left(a: np.ndarray) -> np.ndarray:
    """Each vector turned a quarter counter-clockwise."""
    return np.stack([-a[..., 1], a[..., 0]], axis=-1)


def turn(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The angle from a to b, in radians counter-clockwise."""
    return np.arctan2(cross(a, b), (a * b).sum(axis=-1))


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
    squared = np.maximum((along**2).sum(-1), np.finfo(float).tiny)
    fraction = np.clip(((points - start) * along).sum(-1), 0, squared) / squared
    return fraction, norm(points - start - fraction[..., None] * along)


def pairs_within(
    points: np.ndarray, centers: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Indices `(center, point)` of every point that lies within a centre's radius."""
    found = point_tree(points).query_ball_point(centers, radii)
    counts = np.fromiter(map(len, found), int, len(found))
    return np.repeat(np.arange(len(found)), counts), np.fromiter(chain.from_iterable(found), int)


def cell_segments(cells: np.ndarray) -> np.ndarray:
    """The two point indices of each side `(..., corners, 2)` of polygons `(..., corners)`."""
    return np.stack([cells, np.roll(cells, -1, axis=-1)], axis=-1)


def loop_segments(count: int) -> np.ndarray:
    """The sides of the polygon whose corners are the first `count` points."""
    return cell_segments(np.arange(count))


def twin_segments(segments: np.ndarray) -> np.ndarray:
    """For each of `segments` `(count, 2)`, the one that runs the other way, or -1."""
    size = segments.max() + 1
    keys, reversed_keys = segments @ [size, 1], segments @ [1, size]
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], reversed_keys) % len(keys)]
    return np.where(keys[found] == reversed_keys, found, -1)


def crosses(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Whether the segments ab and cd cross, away from their ends."""

    def straddles(start: np.ndarray, along: np.ndarray, *tips: np.ndarray) -> np.ndarray:
        one, other = (cross(along, tip - start) for tip in tips)
        slack = 1e-10 * (along**2).sum(axis=-1)
        return (np.minimum(one, other) < -slack) & (np.maximum(one, other) > slack)

    return straddles(a, b - a, c, d) & straddles(c, d - c, a, b)


def crossings(loop: np.ndarray, height: float) -> np.ndarray:
    """The sorted x at which a closed polygon crosses the line y = `height`."""
    ahead = np.roll(loop, -1, axis=0)
    cut = (loop[:, 1] <= height) != (ahead[:, 1] <= height)
    start, along = loop[cut], ahead[cut] - loop[cut]
    return np.sort(start[:, 0] + along[:, 0] * (height - start[:, 1]) / along[:, 1])


def east_point(loop: np.ndarray) -> tuple[int, np.ndarray]:
    """The side and the point at which a line along +x through the centroid last leaves a loop."""
    local = loop - loop[0]
    ahead = np.roll(local, -1, axis=0)
    level = (cross(local, ahead) * (local + ahead)[:, 1]).sum() / (6 * signed_area(local))
    rising = np.flatnonzero((local[:, 1] <= level) & (ahead[:, 1] > level))
    along = (ahead - local)[rising]
    exits = loop[rising] + along * ((level - local[rising, 1]) / along[:, 1])[:, None]
    last = exits[:, 0].argmax()
    return int(rising[last]), exits[last]


def contains(loop: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each point lies inside a closed polygon."""
    order = np.argsort(points[:, 1])
    heights = points[order, 1]
    inside = np.zeros(len(points), bool)
    for start, end in zip(loop, np.roll(loop, -1, axis=0), strict=True):
        low, high = np.searchsorted(heights, sorted([start[1], end[1]]))
        level = order[low:high]
        inside[level] ^= cross(end - start, points[level] - start) * (end[1] - start[1]) > 0
    return inside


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
    crossing = crosses(start[i], end[i], start[j], end[j])
    if not crossing.any():
        return None
    a, b = i[crossing][0], j[crossing][0]
    along, other = end[a] - start[a], end[b] - start[b]
    return start[a] + along * cross(start[b] - start[a], other) / cross(along, other)


def arc_lengths(loop: np.ndarray) -> np.ndarray:
    """The distance round a closed polygon to each corner, and back to the first."""
    return np.concatenate([[0], np.cumsum(norm(sides(loop)))])


def along_loop(loop: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The points at `distances` round a closed polygon, measured from its first corner."""
    arc = arc_lengths(loop)
    closed = np.vstack([loop, loop[:1]])
    return np.stack([np.interp(distances % arc[-1], arc, axis) for axis in closed.T], axis=-1)


def show(point: np.ndarray) -> str:
    """A point as it appears in messages."""
    return "(" + ", ".join(f"{value:.6g}" for value in np.atleast_1d(point)) + ")"


def too_thin(point: np.ndarray) -> InputError:
    """The error for an outline whose detail is lost in rounding."""
    return InputError(
        f"The outline is too thin to mesh near {show(point)}: its sides all but touch. "
        "Widen or remove that part."
    )


def frames(normals: np.ndarray) -> np.ndarray:
    """Right-handed axes `(count, 3, 3)` in 3D, as rows: each unit normal, then two in its plane."""
    first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([normals, first, np.cross(normals, first)], axis=1)
