"""Tables of positions: optodes, landmarks, or both in one file."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.anatomy.registration import landmark_key
from otrecon.io.archive import PathLike
from otrecon.io.bids import bids_frames, bids_millimetres
from otrecon.io.frames import is_nose_first, named_frames, to_ras
from otrecon.io.headings import Column
from otrecon.io.notes import Notes
from otrecon.io.repeats import without_repeats
from otrecon.io.slicer import read_markups
from otrecon.io.table import COUNTER, Table
from otrecon.io.table_rows import NoHeader
from otrecon.io.text import Row, Text, is_missing
from otrecon.io.units import LENGTH

_PLACE = "(?:pos|position|coord|coordinate)?"
_WORDS = {
    "num": Column("(optode|fib(er|re))?(num|number|index|id|no|nr)"),
    "name": Column("(optode|landmark|source|detector)?name|optode|landmark|fib(er|re)"),
    "label": Column("(optode|landmark|source|detector)?label"),
    "location": Column("location"),
    "source": Column(f"(source|src){COUNTER}"),
    "detector": Column(f"(detector|det){COUNTER}"),
    "type": Column("(optode)?(type|kind|role)"),
    "frame": Column("coord(inate)?(system|frame)|frame|space"),
    "defined": Column("defined"),
}
# The headings of the three axes, by the frame that they imply. 3D Slicer exports the last two.
_AXES = {None: "xyz", "LPS": "lps", "RAS": "ras"}
# 3D Slicer's older files number their frames.
_SLICER_FRAMES = {"0": "RAS", "1": "LPS"}


@dataclass(frozen=True)
class Points:
    """The rows of a table of positions.

    Attributes:
        positions: `(rows, 2 or 3)` in mm, and in RAS if the file states its frame. A named point
            that was not placed is NaN.
        headed: whether a header names the columns.
        words: the columns of text that the file has, such as "name" and "type".
        turned_from: the file's frame, if it states another than RAS.
    """

    text: Text
    rows: list[Row]
    positions: np.ndarray
    headed: bool
    words: dict[str, list[str]] = field(default_factory=dict)
    turned_from: str | None = None

    @property
    def names(self) -> list[str] | None:
        """What each row is called, if a column says."""
        columns = (self.words.get(heading) for heading in ("name", "label", "location", "id"))
        return next(filter(None, columns), None)

    @property
    def placed(self) -> np.ndarray:
        """Which rows `(rows,)` have a position."""
        return ~np.isnan(self.positions).all(axis=1)

    def refusal(self, first: int, repeat: int, name: str) -> InputError:
        """The error for a point that two rows put in different places."""
        return self.text.error(
            self.rows[repeat].line,
            f"{name} is on line {self.rows[first].line} too, at another position. Expected each "
            "point once, with a name or number of its own: keep one.",
        )


def read_points(text: Text, widths: tuple[int, ...] = (2, 3)) -> Points:
    """Read positions by their header, or else as rows of `widths` numbers, perhaps after a name."""
    if text.path.suffix.lower() == ".json":
        return _markups(text)
    table = _table(text)
    points = _bare(text, widths) if table is None else _headed(*table)
    for line, content in text.notes(0) if points.names else ():
        # A spreadsheet saves the name #1 without quotes.
        if re.fullmatch(r"#\d+([\s,;|]+[+-]?[\d.]+){2,}\W*", content[:200]):
            advice = "is taken as a comment. If it is a point, put its name in quotes."
            warn(str(text.error(line, f"{content!r:.60} {advice}")))
    unplaced = ~points.placed & bool(points.words) & points.placed.any()
    known = np.isfinite(points.positions).all(axis=1)
    text.require(points.rows, known | unplaced, "a number for every coordinate")
    return points


def read_landmarks(path: PathLike) -> dict[str, np.ndarray]:
    """Read points `(3,)` in mm by name.

    The file is a table with the columns `name`, `x`, `y` and `z`, or 3D Slicer's `.fcsv` or
    `.mrk.json`. If it states its frame, such as LPS, the points are brought to RAS.
    """
    points = read_points(Text(path))
    if points.names is None or points.positions.shape[1] != 3:
        raise InputError(f"{path} must give a name, x, y and z in each row, as in 'Nz 0 85 -40'.")
    named = np.array([bool(name) for name in points.names])
    points.text.require(points.rows, named | ~points.placed, "a name for each point")
    if unplaced := np.array(points.names)[named & ~points.placed].tolist():
        warn(f"{path}: the landmarks {unplaced} have no position, and are left out.")
    return landmarks_of(points, np.flatnonzero(points.placed))


def landmarks_of(points: Points, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Some rows as points by name."""
    names = [(points.names or [])[k] for k in rows]
    kept = without_repeats(
        map(landmark_key, names),
        points.positions[rows],
        lambda first, repeat: points.refusal(rows[first], rows[repeat], names[repeat]),
    )
    return {names[k]: points.positions[rows[k]] for k in kept}


def _markups(text: Text) -> Points:
    names, positions, frames = zip(*read_markups(text), strict=True)
    if np.isinf(positions).any() or np.isnan(positions).all():
        raise InputError(f"{text.path} must give its points finite positions. Place them again.")
    in_ras = np.array([to_ras(*pair) for pair in zip(positions, frames, strict=True)])
    # JSON has no rows, so each point goes by the line of its label.
    lines = [k for k, line in text.lines if re.search(r'"label"\s*:', line)] or [1]
    rows = [Row(lines[min(k, len(lines) - 1)], [name]) for k, name in enumerate(names)]
    turned_from = next((frame for frame in frames if frame != "RAS"), None)
    return Points(text, rows, in_ras, True, {"name": list(names)}, turned_from)


def _table(text: Text) -> tuple[Table, str | None] | None:
    """The table and the frame that its headings imply, or None if there is no header."""
    for frame, initials in _AXES.items():
        columns = dict(_WORDS)
        for axis, initial in zip("xyz", initials, strict=True):
            columns[axis] = Column(f"{_PLACE}{initial}{_PLACE}", LENGTH)
            columns[f"template{axis}"] = Column(f"template{axis}")
        with suppress(NoHeader):
            return Table(text, columns, set("xyz" if frame else "xy"), "x and y"), frame
    return None


def _bare(text: Text, widths: tuple[int, ...]) -> Points:
    words, rows = text.blocks()
    for row in words:
        if text.names([row]) and _is_header(text, row, rows[0]):
            raise text.error(
                row.line,
                f"found {text.raw[row.line - 1]!r:.80}, expected a header that names x and y, one "
                f'x and one y, or no header. Give a unit as in "x (cm)": {LENGTH.expected}. Put # '
                "before a title.",
            )
    columns = {}
    if all(re.match(r"(?i)(?!nan$)[a-z#]", row.fields[0]) for row in rows):
        columns["name"] = [row.fields[0].rstrip(":") for row in rows]
        rows = [Row(line, fields[1:]) for line, fields in rows]
    values = text.matrix(rows, widths, "x y or x y z; other columns need a header")
    notes = Notes(text, text.notes(rows[0].line))
    values = values * (notes.factor(LENGTH) or 1)
    return _in_ras(Points(text, rows, values, False, columns), notes, None)


def _is_header(text: Text, words: Row, first: Row) -> bool:
    """Whether some words above the `first` row are a header that was not understood, or a title."""
    content = text.raw[words.line - 1]
    # A letter that stands alone is an axis, as in "x (ft) y (ft)", but not in "x and y in cm".
    if re.search(r"(?i)\bx\b", content) and not re.search(r"(?i)\b(and|in|of|the)\s", content):
        return True
    delimiter = text.delimiter(first.line)
    cells = text.split(words.line, content, delimiter)
    if delimiter != " " and len(cells) > 1:
        # A spreadsheet keeps a title in one cell, and a detail such as a date in two.
        filled = [cell for cell in cells if cell]
        return len(filled) == len(first.fields) and words.line + 1 == first.line
    return len(words.fields) == len(first.fields) and words.line + 1 == first.line


def _headed(table: Table, frame: str | None) -> Points:
    text = table.text
    axes = [axis for axis in "xyz" if axis in table.columns]
    for heading in table.header.fields:
        if "z" not in axes and re.match(r"(?i)z\s*[(\[/]", heading):
            raise text.error(
                table.header.line, f"the unit of {heading!r} is not {LENGTH.expected}. Convert it."
            )
    values = _coordinates(table, axes)
    # BIDS writes n/a for what was not digitised, and may give a template's positions instead.
    if np.isnan(values).all() and all(f"template{axis}" in table.columns for axis in axes):
        values = _coordinates(table, [f"template{axis}" for axis in axes])
    values = values * _millimetres(table, axes)
    if len(axes) == 3 and np.isnan(values[:, 2]).all():
        values = values[:, :2]
    words = {name: table.words(name) for name in _WORDS if name in table.columns}
    # A column "id" may hold names such as S1.
    if "num" in words and all(word[:1].isalpha() for word in words["num"]):
        words["id"] = words.pop("num")
    if "defined" in words:
        values[np.array(words.pop("defined")) == "0"] = np.nan
    if text.path.suffix.lower() == ".fcsv":
        # 3D Slicer's own counter starts anywhere.
        words = {name: cells for name, cells in words.items() if name not in ("num", "id")}
        # After the named fields comes the point's status, which is 2 once it is placed.
        statuses = table.cells(len(table.header.fields))
        values[[status not in ("", "2", "2.0") for status in statuses]] = np.nan
    table.warn_of_unread(among=("x", "y", "z", "num", "name", "type", "frame"))
    if not words.keys() & {"num", "id", "name", "label", "source", "detector"}:
        _warn_of_another_order(table)
    return _in_ras(Points(text, table.rows, values, True, words), table.notes, frame)


def _warn_of_another_order(table: Table) -> None:
    """Name an unread column that numbers the rows, and not in their order."""
    count = len(table.rows)
    for position in table.unread():
        cells = table.cells(position)
        numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 7]
        in_order = sorted(numbers)
        if numbers != in_order and in_order in ([*range(count)], [*range(1, count + 1)]):
            warn(
                f"{table.text.path}: the column {table.header.fields[position]!r} is ignored, and "
                "the rows are taken in order. If it numbers the optodes, call it num."
            )


def _in_ras(points: Points, notes: Notes, implied: str | None) -> Points:
    """The points in RAS, if the headings, a column or a note state their frame."""
    path = points.text.path
    frames = bids_frames(path) | ({implied} if implied else set())
    for cell in set(points.words.get("frame", [])):
        frames |= set() if is_missing(cell) else named_frames(f"frame {cell}")
    for line, content in notes.lines:
        frames |= named_frames(content)
        if "LPS" in content and not named_frames(content):
            advice = "If that is the frame, add the line '# CoordinateSystem = LPS'."
            warn(str(points.text.error(line, f"mentions LPS, which is not applied. {advice}")))
        if is_nose_first(content):
            advice = "It is not brought to RAS: give its axes, as in '# CoordinateSystem = ALS'."
            message = f"states a system whose x points to the nose. {advice}"
            warn(str(points.text.error(line, message)), UnitWarning)
        numbered = re.search(r"(?i)CoordinateSystem\s*=\s*(\d+|IJK)", content)
        if numbered and numbered[1] not in _SLICER_FRAMES:
            raise points.text.error(
                line, f"{numbered[0]} counts voxels (IJK), expected LPS or RAS. Save it in those."
            )
        frames |= {_SLICER_FRAMES[numbered[1]]} if numbered else set()
    if len(frames) > 1:
        raise InputError(f"{path} names the frames {sorted(frames)}, expected one. Keep its own.")
    if not frames and path.suffix.lower() == ".fcsv":
        warn(
            f"{path} states no frame, so RAS is taken. If left and right come out swapped, add the "
            "line '# CoordinateSystem = LPS'.",
            UnitWarning,
        )
    if frames <= {"RAS"}:
        return points
    (frame,) = frames
    count = min(points.positions.shape[1], 3)
    if count == 2 and frame[2] not in "SI":
        raise InputError(f"{path} states the frame {frame}, and has no z. Add that column.")
    solid = np.pad(points.positions[:, :count], [(0, 0), (0, 3 - count)])
    return replace(points, positions=to_ras(solid, frame)[:, :count], turned_from=frame)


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


def _millimetres(table: Table, axes: list[str]) -> np.ndarray | float:
    """The millimetres in each coordinate's unit, to broadcast over `(rows, axes)`."""
    factors = [table.factors(axis) for axis in axes]
    stated = [factor for factor in factors if factor is not None]
    if len(stated) == len(axes):
        return np.column_stack(stated)
    if any((factor != 1).any() for factor in stated):
        raise table.text.error(
            table.header.line, "only some coordinates have a unit. Give it in every heading."
        )
    return bids_millimetres(table.text.path)
