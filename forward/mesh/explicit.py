"""Checks of the points and cells that define a 1D or 2D mesh."""

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import plane, structured
from forward.mesh.limits import check_count
from forward.support.checks import real_array
from forward.support.errors import InputError


def checked_arrays(points: ArrayLike, cells: ArrayLike) -> structured.Arrays:
    points, cells = real_array(points, "points"), real_array(cells, "cells")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] not in (1, 2):
        raise InputError(
            f"points must have shape (count, 1) or (count, 2), got {points.shape}. "
            "For a flat mesh, drop the z column. A 3D mesh is a cut grid: see Mesh.implicit."
        )
    dim = points.shape[1]
    if cells.ndim != 2 or cells.shape[1] != 2 * dim or not len(cells):
        raise InputError(
            f"cells must have shape (count, {2 * dim}) in {dim}D, got {cells.shape}. "
            "For a triangle mesh, pass its outline to Mesh.polygon."
        )
    check_count(len(cells), dim)
    bad = (cells != np.round(cells)) | (cells < 0) | (cells >= len(points))
    if bad.any():
        raise InputError(
            f"cells must hold whole indices from 0 to {len(points) - 1}, got {cells[bad][0]:g}. "
            "If they count from 1, subtract 1."
        )
    return points, cells.astype(np.int64)


def oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Cells turned counter-clockwise about their first vertex, or left to right."""
    if points.shape[1] == 1:
        widths = np.diff(points[cells, 0])
        cells, bad = np.where(widths < 0, cells[:, ::-1], cells), widths[:, 0] == 0
        fault = "degenerate: it has no width"
    else:
        clockwise = plane.signed_area(points[cells]) < 0
        cells = np.where(clockwise[:, None], cells[:, [0, 3, 2, 1]], cells)
        edges = plane.norm(plane.sides(points[cells]))
        bad = plane.corner_sines(points[cells]).min(axis=1) < 1e-9
        bad |= edges.min(axis=1) < 1e-12 * edges.max(axis=1)
        fault = (
            "folded, degenerate or not convex: it needs four distinct corners, listed in order "
            "round it, with every angle under 180 degrees"
        )
    if bad.any():
        corners = ", ".join(map(plane.show, points[cells[bad.argmax()]]))
        raise InputError(
            f"Cell {bad.argmax()} is {fault}. Its corners are {corners}. "
            f"Mend it, and {bad.sum() - 1} more like it."
        )
    return cells
