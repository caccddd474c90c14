"""Positions of sources and detectors."""

import re

import numpy as np

from forward.mesh import Mesh, plane
from forward.probe import nearest_boundary
from forward.support.errors import InputError
from otrecon.io.archive import PathLike
from otrecon.io.text import Row, Text, is_whole

MILLIMETRES = {"um": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "dm": 100.0, "m": 1000.0}


def read_optodes(path: PathLike, *, mesh: Mesh | None = None) -> np.ndarray:
    """Read positions `(count, 2)` in mm from a NIRFAST `.source` or `.meas` file, or a table.

    Columns are found by name (`x`, `y`, and perhaps `z` and `num`). Without a header they are
    `x y` or `x y z`.

    Args:
        path: the file.
        mesh: if given, each optode moves to the nearest point of its boundary. Diffusion models
            place sources about 1/musp inside it.
    """
    text = Text(path)
    words, rows = text.blocks()
    headers = [row for row in words if {"x", "y"} & dict(_headings(row.fields)).keys()]
    if not headers:
        if titles := [row for row in words if text.names([row]) and row.fields[1:]]:
            raise text.error(titles[-1].line, "expected a header that names x and y, or none.")
        values = text.matrix(rows, [2, 3], "x y or x y z; other columns need a header")
        columns = dict(zip("xyz", values.T, strict=False))
    else:
        columns = _named_columns(text, headers[-1], words, rows)
    positions = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    text.require(rows, np.isfinite(positions), "a number for every coordinate")
    if (numbers := columns.get("num")) is not None:
        first = np.isin(np.arange(len(rows)), np.unique(numbers, return_index=True)[1])
        text.require(
            rows,
            is_whole(numbers, 1, len(rows)) & first,
            f"each optode number from 1 to {len(rows)} once. The file may be truncated; a source "
            "spread over several rows is not supported",
        )
        positions = positions[np.argsort(numbers)]
    if positions.shape[1] == 3 and np.ptp(positions[:, 2]) > 0.01 * np.ptp(positions, axis=0).max():
        raise InputError(
            f"{text.path}: the third coordinate runs from {positions[:, 2].min():g} to "
            f"{positions[:, 2].max():g}, so the optodes are not in one plane of constant z, and "
            "otrecon is 2D. Keep one plane; if the columns are not x y z, name them in a header."
        )
    positions = positions[:, :2]
    return positions if mesh is None else _onto_boundary(mesh, positions, text)


def _headings(fields: list[str]) -> list[tuple[str, float]]:
    """Each heading's name and its millimetres per unit, from "x", "x (cm)", "x_m" and the like."""
    pattern = r"(\S+?)(?:[\s_]*[(\[\s_]([uμmcd]?m)[)\]]?)?(?=\s|$)"
    return [
        ("num" if name in ("number", "index", "id") else name, MILLIMETRES[unit or "mm"])
        for name, unit in re.findall(pattern, " ".join(fields).lower())
    ]


def _named_columns(
    text: Text, header: Row, words: list[Row], rows: list[Row]
) -> dict[str, np.ndarray]:
    headings = _headings(header.fields)
    names = [name for name, _ in headings]
    below = text.names([row for row in words if row.line > header.line])
    if names.count("x") != 1 or names.count("y") != 1 or below:
        raise text.error(
            header.line,
            "expected a header with one x and one y, directly above the numbers. "
            'Give a unit in the heading, as in "x (cm)".',
        )
    keep = [k for k, name in enumerate(names) if name in ("x", "y", "z", "num")]
    values = text.matrix(rows, [len(names)], " ".join(names), keep)
    return {names[k]: headings[k][1] * column for k, column in zip(keep, values.T, strict=True)}


def _onto_boundary(mesh: Mesh, positions: np.ndarray, text: Text) -> np.ndarray:
    if mesh.dim != 2:
        raise InputError(f"{text.path} holds 2D positions, and {mesh} is not 2D.")
    slots, fractions, distances = nearest_boundary(mesh, positions)
    extent = np.ptp(mesh.points, axis=0).max()
    # Deep enough for 1/musp in weakly scattering tissue, but not for another unit or origin.
    reach = min(0.15 * extent, max(3, 0.05 * extent))
    if distances.max() > reach:
        k = distances.argmax()
        raise InputError(
            f"{text.path}: optode {k + 1} at {plane.show(positions[k])} is {distances[k]:.3g} mm "
            f"from the boundary of {mesh}, expected at most {reach:.3g} mm. Check that both "
            "share an origin and are in mm."
        )
    ends = mesh.faces.boundary_ends[slots]
    return ends[:, 0] + fractions[:, None] * (ends[:, 1] - ends[:, 0])


def flatten(positions: np.ndarray, where: str) -> np.ndarray:
    """Coordinates `(count, 2)` within the plane that holds `positions` `(count, 3)`.

    A plane across an axis keeps the other two coordinates. A tilted one gets axes of its own,
    with distances preserved.
    """
    spans = np.ptp(positions, axis=0)
    slack = 0.01 * spans.max()
    for axis in (2, 1, 0):
        if spans[axis] <= slack:
            return np.delete(positions, axis, axis=1)
    centred = positions - positions.mean(axis=0)
    local = centred @ np.linalg.svd(centred)[2].T
    if np.ptp(local[:, 2]) > slack:
        raise InputError(
            f"{where}: the optodes are not in one plane. They spread {np.ptp(local[:, 2]):.3g} mm "
            f"across the best one, expected at most {slack:.3g} mm. otrecon is 2D: keep the "
            "optodes of one plane."
        )
    return local[:, :2]
