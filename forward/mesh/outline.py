"""Check an outline, and choose the boundary nodes of its mesh."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import plane
from forward.mesh.structured import rim_count
from forward.support.checks import coordinates
from forward.support.errors import InputError

AREA_TOLERANCE = 0.01
_CORNER = np.radians(30)


def simple_outline(outline: ArrayLike) -> np.ndarray:
    """The outline counter-clockwise, without repeated points. It must not meet itself."""
    points = _distinct(coordinates(outline, 2, "outline"))
    if len(points) < 3:
        raise InputError(f"An outline needs three or more distinct points, got {len(points)}.")
    if (contact := plane.first_contact(points, plane.loop_segments(len(points)))) is not None:
        raise InputError(
            f"The outline crosses or touches itself at {plane.show(contact)}. Expected one simple "
            "loop round some area: list its points once, in order."
        )
    return points if plane.signed_area(points) > 0 else points[::-1]


def boundary_nodes(outline: np.ndarray, cell: float) -> np.ndarray:
    """An even number of nodes on the outline, about `cell` apart, with its corners at even places.

    The even nodes alone also form a simple polygon, which the coarse mesh fills.
    """
    corners = _corners(outline, cell)
    if corners.size:
        outline = np.roll(outline, -corners[0], axis=0)
        arc = plane.arc_lengths(outline)
        runs = pairwise(arc[[*(corners - corners[0]), -1]])
        spans = [np.linspace(a, b, 1 + max(1, int((b - a) / (2 * cell) + 0.7))) for a, b in runs]
    else:
        side, start = plane.east_point(outline)
        outline = _distinct(np.vstack([start, np.roll(outline, -side - 1, axis=0)]))
        arc = plane.arc_lengths(outline)
        spans = [np.linspace(0, arc[-1], 1 + rim_count(arc[-1], cell) // 2)]
    # A mark is the distance of a coarse node along the outline. The last one closes the loop.
    marks = np.unique(np.concatenate(spans))
    tolerance, area = cell / 4, plane.signed_area(outline)
    while True:
        fine = np.interp(np.arange(2 * len(marks) - 1) / 2, np.arange(len(marks)), marks)
        nodes = plane.along_loop(outline, fine[:-1])
        coarse = nodes[::2]
        worst, strays = _farthest_vertices(outline, arc, marks)
        lengths = plane.norm(plane.sides(coarse))
        misses = _farthest_vertices(outline, arc, fine)[1].reshape(-1, 2).max(axis=1)
        split = (misses > tolerance) | (strays > np.maximum(0.15 * lengths, tolerance))
        if not split.any():
            split = _tangled(nodes, strays, lengths)
        if split.any():
            marks = np.union1d(marks, worst[split])
        elif abs(plane.signed_area(nodes) / area - 1) > AREA_TOLERANCE:
            tolerance /= 2
        else:
            return _balanced(nodes, strays < 1e-9 * lengths, cell)


def is_round(outline: np.ndarray, cell: float) -> bool:
    """Whether the outline has no corner, and is hardly longer than a circle of its area."""
    circumference = np.sqrt(4 * np.pi * plane.signed_area(outline))
    return (
        not _corners(outline, cell).size and plane.arc_lengths(outline)[-1] < 1.005 * circumference
    )


def _distinct(points: np.ndarray) -> np.ndarray:
    extent = np.ptp(points, axis=0).max() if len(points) else 0
    return points[plane.norm(plane.sides(points)) > 1e-7 * extent]


def _corners(outline: np.ndarray, cell: float) -> np.ndarray:
    """The vertices that end a long straight side, or where the outline turns most within a cell."""
    sides, arc = plane.sides(outline), plane.arc_lengths(outline)
    angles = np.abs(plane.turn(np.roll(sides, 1, axis=0), sides))
    bends = np.flatnonzero(angles > 1e-7)
    runs = plane.norm(plane.sides(outline[bends]))
    runs = np.maximum(runs, np.roll(runs, 1))
    # Many short sides with slight bends between them stand for a curve.
    curve = (runs < arc[-1] / 40) & (angles[bends] < 2 * np.pi / 40)
    corners = bends[(runs >= 1.5 * cell) & ~curve].tolist()
    before, after = (plane.along_loop(outline, arc[bends] + step) for step in (-cell, cell))
    turns = np.abs(plane.turn(outline[bends] - before, after - outline[bends]))
    for k in np.argsort(-turns, kind="stable")[: (turns > _CORNER).sum()]:
        gaps = np.abs(arc[corners] - arc[bends[k]])
        if np.minimum(gaps, arc[-1] - gaps).min(initial=np.inf) >= 0.99 * cell:
            corners.append(bends[k])
    return np.sort(np.array(corners, int))


def _farthest_vertices(
    outline: np.ndarray, arc: np.ndarray, marks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the chord between each two marks: the mark and distance of the farthest vertex."""
    ends = plane.along_loop(outline, marks)
    chord = np.searchsorted(marks, arc[:-1], side="right") - 1
    distances = plane.project(outline, ends[chord], ends[chord + 1])[1]
    distances[np.isin(arc[:-1], marks)] = 0
    worst, strays = marks[:-1].copy(), np.zeros(len(marks) - 1)
    np.maximum.at(strays, chord, distances)
    found = distances == strays[chord]
    worst[chord[found]] = arc[:-1][found]
    return worst, strays


def _tangled(nodes: np.ndarray, strays: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The chords to split because a short cut makes the boundary meet itself or turn over."""
    coarse, curved = nodes[::2], strays > 1e-9 * lengths
    if len(coarse) < 3 or plane.signed_area(coarse) <= 0:
        return curved
    for loop in (coarse, nodes):
        if (contact := plane.first_contact(loop, plane.loop_segments(len(loop)))) is not None:
            gaps = plane.project(contact, coarse, np.roll(coarse, -1, axis=0))[1]
            near = curved & (gaps <= strays + 1e-5 * lengths)
            return near if near.any() else curved
    return np.zeros(len(coarse), bool)


def _balanced(nodes: np.ndarray, straight: np.ndarray, cell: float) -> np.ndarray:
    """Split straight chords opposite a near node, so that cells lie square across thin parts."""
    coarse = nodes[::2]
    ahead = np.roll(coarse, -1, axis=0)
    lengths = plane.norm(ahead - coarse)
    chord, node = plane.pairs_within(coarse, (coarse + ahead) / 2, 0.6 * lengths)
    fraction, distance = plane.project(coarse[node], coarse[chord], ahead[chord])
    inward = plane.cross(ahead[chord] - coarse[chord], coarse[node] - coarse[chord]) > 0
    margin = np.minimum(fraction, 1 - fraction) * lengths[chord]
    wanted = straight[chord] & inward & (margin > np.maximum(distance, cell / 100))
    places = np.arange(len(coarse) + 1.0)
    for place in (chord + fraction)[wanted]:
        if np.abs(places - place).min() * lengths[int(place)] > cell / 100:
            places = np.append(places, place)
    places = np.sort(places)
    fine = np.interp(np.arange(2 * len(places) - 2) / 2, np.arange(len(places)), 2 * places)
    closed = np.vstack([nodes, nodes[:1]])
    return np.column_stack([np.interp(fine, np.arange(len(closed)), axis) for axis in closed.T])
