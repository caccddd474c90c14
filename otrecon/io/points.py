"""Tables of positions: optodes, landmarks, or both in one file."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forward.support.errors import InputError
from otrecon.io.archive import PathLike
from otrecon.io.table import NoHeader, Table
from otrecon.io.text import Row, Text
from otrecon.io.units import MILLIMETRES, symbol

_PLACE = "(?:pos|position|coord|coordinate)?"
_COLUMNS = {axis: f"{_PLACE}{axis}{_PLACE}(?:in)?([uμmcd]?m)?" for axis in "xyz"} | {
    "num": "num|number|index|id|no|nr",
    "name": "(?:optode|landmark)?(?:name|label)|optode|landmark|location",
    "type": "(?:optode)?(?:type|kind|role)",
    "unit": "units?",
    "templatex": "templatex",
    "templatey": "templatey",
    "templatez": "templatez",
}


@dataclass(frozen=True)
class Points:
    """The rows of a table of positions. A column that the file lacks is None.

    Attributes:
        positions: `(rows, 2 or 3)` in mm.
        headed: whether a header names the columns.
    """

    text: Text
    rows: list[Row]
    positions: np.ndarray
    headed: bool
    names: list[str] | None = None
    types: list[str] | None = None
    numbers: np.ndarray | None = None


def read_points(text: Text, widths: tuple[int, ...] = (2, 3)) -> Points:
    """Read positions by their header, or else as rows of `widths` numbers, perhaps after a name."""
    try:
        points = _headed(Table(text, _COLUMNS, {"x", "y"}, "x and y"))
    except NoHeader:
        points = _bare(text, widths)
    text.require(points.rows, np.isfinite(points.positions), "a number for every coordinate")
    return points


def read_landmarks(path: PathLike) -> dict[str, np.ndarray]:
    """Read points `(3,)` in mm by name, from a table with the columns `name`, `x`, `y` and `z`."""
    points = read_points(Text(path))
    if points.names is None or points.positions.shape[1] != 3:
        raise InputError(f"{path} must give a name, x, y and z in each row, as in 'Nz 0 85 -40'.")
    once = np.array([name not in points.names[:k] for k, name in enumerate(points.names)])
    points.text.require(points.rows, once, "each name once")
    return dict(zip(points.names, points.positions, strict=True))


def _bare(text: Text, widths: tuple[int, ...]) -> Points:
    words, rows = text.blocks()
    for row in words:
        if text.names([row]) and row.fields[1:]:
            raise text.error(
                row.line,
                "expected a header that names x and y, one x and one y, or no header. "
                f'Give a unit as in "x (cm)": one of {", ".join(MILLIMETRES)}.',
            )
    names = None
    if all(re.match(r"(?i)(?!nan$)[a-z]", row.fields[0]) for row in rows):
        names = [row.fields[0].rstrip(":") for row in rows]
        rows = [Row(line, fields[1:]) for line, fields in rows]
    values = text.matrix(rows, widths, "x y or x y z; other columns need a header")
    return Points(text, rows, values, False, names)


def _headed(table: Table) -> Points:
    text, axes = table.text, [axis for axis in "xyz" if axis in table.columns]
    if unknown := table.lookalikes("z"):
        raise text.error(
            table.header.line,
            f"the unit of {unknown[0]!r} is not one of {', '.join(MILLIMETRES)}. Convert it.",
        )
    values = _coordinates(table, axes)
    # BIDS writes n/a for what was not digitised, and may give a template's positions instead.
    if np.isnan(values).all() and all(f"template{axis}" in table.columns for axis in axes):
        values = _coordinates(table, [f"template{axis}" for axis in axes])
    values = values * _millimetres(table, axes)
    if len(axes) == 3 and np.isnan(values[:, 2]).all():
        values = values[:, :2]
    names, types, numbers = (
        table.words(name) if name in table.columns else None for name in ("name", "type", "num")
    )
    # A column "id" may hold names such as S1.
    if numbers and all(re.match(r"(?i)[a-z]", word) for word in numbers):
        names, numbers = names or numbers, None
    counted = table.numbers(["num"], ".")["num"] if numbers else None
    return Points(text, table.rows, values, True, names, types, counted)


def _coordinates(table: Table, names: list[str]) -> np.ndarray:
    # No body is a metre across, so 1.250 is never a thousand and more.
    commas = any("," in word for name in names for word in table.words(name))
    try:
        columns = table.numbers(names)
    except InputError:
        if commas:
            raise
        columns = table.numbers(names, ".")
    return np.column_stack(list(columns.values()))


def _millimetres(table: Table, axes: list[str]) -> np.ndarray:
    """The millimetres in each coordinate's unit, to broadcast over `(rows, axes)`."""
    units = [table.units[axis] for axis in axes]
    if all(units):
        return np.array([MILLIMETRES[unit or "mm"] for unit in units])
    if set(units) - {None, "mm"}:
        raise table.text.error(
            table.header.line, "only some coordinates have a unit. Give it in every heading."
        )
    stated = table.words("unit") if "unit" in table.columns else [_bids_unit(table.text.path)]
    if unknown := [unit for unit in stated if symbol(unit) not in MILLIMETRES]:
        raise InputError(
            f"{table.text.path}: the unit of length is {unknown[0]!r}, expected one of "
            f"{', '.join(MILLIMETRES)}."
        )
    return np.array([[MILLIMETRES[symbol(unit)]] for unit in stated])


def _bids_unit(path: Path) -> str:
    """BIDS keeps the unit of `*_optodes.tsv` in a file beside it."""
    sidecar = path.with_name(path.name.replace("optodes.tsv", "coordsystem.json"))
    if sidecar == path or not sidecar.is_file():
        return "mm"
    with suppress(ValueError, KeyError, TypeError):
        return str(json.loads(sidecar.read_bytes())["NIRSCoordinateUnits"])
    raise InputError(f"{sidecar} must be JSON that gives NIRSCoordinateUnits. Correct it.")


def fewest_dimensions(
    sources: np.ndarray, detectors: np.ndarray, dim: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Optodes in 2D if one plane holds them all, unless `dim` is 3.

    A plane across an axis keeps the other two coordinates. A tilted one gets axes of its own,
    with distances preserved.
    """
    if dim not in (None, 3):
        raise InputError(f"dim must be 3, to keep positions in one plane as they are, got {dim!r}.")
    positions = np.vstack([sources, detectors])
    if positions.shape[1] == 3 and dim is None:
        spans = np.ptp(positions, axis=0)
        centred = positions - positions.mean(axis=0)
        local = centred @ np.linalg.svd(centred, full_matrices=len(centred) < 3)[2].T
        if (flat := np.flatnonzero(spans <= 0.01 * spans.max())).size:
            positions = np.delete(positions, flat[-1], axis=1)
        elif np.ptp(local[:, 2]) <= 0.01 * spans.max():
            positions = local[:, :2]
    return positions[: len(sources)], positions[len(sources) :]
