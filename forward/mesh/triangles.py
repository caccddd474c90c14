"""Constrained Delaunay triangles inside a polygon."""

import numpy as np
from scipy.spatial import Delaunay

from forward.mesh import plane


def triangulate(points: np.ndarray, count: int) -> np.ndarray:
    """Counter-clockwise triangles that fill the polygon `points[:count]`, on all of `points`.

    The Delaunay triangles that respect the polygon are kept, and the gaps are closed one
    triangle at a time.
    """
    # A distant frame keeps straight sides off the convex hull, where Qhull would leave slivers.
    reach = 3 * np.ptp(points, axis=0).max()
    frame = reach * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    centred = points - points.mean(axis=0)
    triangles = Delaunay(np.vstack([centred, frame])).simplices.astype(int)
    triangles = triangles[triangles.max(axis=1) < len(points)]
    triangles = triangles[plane.contains(points[:count], points[triangles].mean(axis=1))]
    triangles = triangles[plane.corner_sines(points[triangles]).min(axis=1) > 1e-9]

    sides = set(map(tuple, plane.loop_segments(count).tolist()))
    for a, b in sorted(sides - _edges(triangles)):
        corners = points[triangles]
        cut = plane.crosses(points[a], points[b], corners, np.roll(corners, -1, axis=1))
        triangles = triangles[~cut.any(axis=1)]
    edges = _edges(triangles)
    front = (sides | {(b, a) for a, b in edges if (a, b) not in sides}) - edges
    added = []
    while front:
        a, b = min(front)
        c = _apex(points, a, b, np.array(sorted(front)))
        added.append([a, b, c])
        for edge in ((a, b), (b, c), (c, a)):
            if edge in front:
                front.remove(edge)
            else:
                front.add(edge[::-1])
    return np.vstack([triangles, *added])


def _edges(triangles: np.ndarray) -> set[tuple[int, ...]]:
    return set(map(tuple, plane.cell_segments(triangles).reshape(-1, 2).tolist()))


def _apex(points: np.ndarray, a: int, b: int, front: np.ndarray) -> int:
    """The visible point of the front, left of `a` to `b`, that sees them at the widest angle."""
    candidates = np.unique(front)
    angles = plane.turn(points[a] - points[candidates], points[b] - points[candidates])
    start, end = points[front[:, 0]], points[front[:, 1]]
    for k in np.argsort(-angles, kind="stable"):
        c = candidates[k]
        if not 1e-9 < angles[k] < np.pi - 1e-9:
            continue
        others = points[np.setdiff1d(candidates, [a, b, c])]
        corners = points[[a, b, c]]
        sides = plane.sides(corners)
        within = plane.cross(sides, others[:, None] - corners) > -1e-10 * plane.norm(sides) ** 2
        blocked = plane.crosses(points[[a, b], None], points[c], start, end)
        if not within.all(axis=1).any() and not blocked.any():
            return int(c)
    raise plane.too_thin(points[a])
