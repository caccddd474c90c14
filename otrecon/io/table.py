"""Text tables whose columns are found by name: readings, optodes, landmarks and spectra."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from forward.support.errors import UnitWarning, warn
from otrecon.io.headings import Column, Vocabulary, subject_of_units
from otrecon.io.notes import Notes
from otrecon.io.table_rows import find_table
from otrecon.io.text import Row, Text, is_missing
from otrecon.io.units import is_unit, letters, symbol

COUNTER = "(?:index|idx|id|number|num|no|nr)?"
_NOTE = r"(?i)[#%(\[]|(all|in|units?)\b|\S+$"
# Whose units a column may give without naming another: not those of "fibre width unit".
_ANY_SUBJECT = "(data|measure(ment)?|length|spatial|position|coord(inate)?|xyz?|coefficient)?s?"
_WITH_UNIT = re.compile(r"([+-]?[\d.,]{1,30}(?:[eE][+-]?\d+)?) ?([^\d\s.,+-].{0,20})")
_REMARK = "note|remark|comment|desc"


class Table:
    """The rows below a header, whatever their delimiter, and whatever stands above them.

    Args:
        text: the file.
        vocabulary: the known columns, by name.
        required: the columns that make a line the header.
        expected: the columns in words, for a message.

    Attributes:
        header: the headings, each with the unit from the row below it.
        columns: the position of each known column.
        units: the unit in the heading of each known column, or "".
        rows: every field of every row.
        notes: the titles and comments.
    """

    def __init__(
        self, text: Text, vocabulary: Mapping[str, Column], required: set[str], expected: str
    ) -> None:
        self.text = text
        self._vocabulary = Vocabulary(vocabulary)
        self.header, self.rows, notes = find_table(text, self._vocabulary, required, expected)
        self.columns: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self._read: set[int] = set()
        self._name_columns()
        for name in self.columns:
            self._take_unit_from_cells(name)
        # A heading above no values is a note, as the last of "x, y, in cm" is.
        empty = [k for k in self.unread() if not any(self.cells(k))]
        remarks = [self.header.fields[k] for k in empty if re.match(_NOTE, self.header.fields[k])]
        self.notes = Notes(text, notes + [(self.header.line, remark) for remark in remarks])

    def cells(self, position: int) -> list[str]:
        """The column at a position, as text. A row may end before it."""
        return ["".join(row.fields[position : position + 1]) for row in self.rows]

    def words(self, name: str) -> list[str]:
        """A known column as text."""
        return self.cells(self.columns[name])

    def numbers(self, names: Sequence[str], decimal: str | None = None) -> dict[str, np.ndarray]:
        """Columns as numbers, each `(rows,)`, with NaN where a value is missing."""
        rows = [Row(k, [fields[self.columns[name]] for name in names]) for k, fields in self.rows]
        return dict(zip(names, self.text.numbers(rows, decimal).T, strict=True))

    def strip(self, name: str, prefix: str) -> None:
        """Take a pattern off the front of a column's numbers, as the S of S1."""
        for row, word in zip(self.rows, self.words(name), strict=True):
            row.fields[self.columns[name]] = re.sub(rf"(?i)^({prefix})[ _]?(?=\d)", "", word)

    def converted(self, name: str, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The column `name` of `values` in our unit, which it has if the file names none."""
        factors = self.factors(name)
        return values[name] if factors is None else values[name] * factors

    def factors(self, name: str) -> np.ndarray | None:
        """What takes a column's values to our unit, `(rows,)`, or None if the file names no unit.

        A unit may stand in the heading, below it, in a column of its own, in a title or a comment.
        """
        quantity = self._vocabulary.columns[name].quantity
        assert quantity is not None
        headed = quantity.factor(self.units[name])
        cells = self.unit_cells(name)
        if cells is None:
            factor = self.notes.factor(quantity, headed)
            return None if factor is None else np.full(len(self.rows), factor)
        stated = {cell for cell in cells if not is_missing(cell)}
        if len(stated) == 1:
            # Typed once, a unit stands for the whole column.
            cells = [*stated] * len(cells)
        factors = np.array([quantity.factor(cell) or np.nan for cell in cells])
        self.text.require(self.rows, factors > 0, f"{quantity.expected} as the unit of {name}")
        if headed:
            self.text.require(self.rows, factors == headed, f"the unit that heads {name}. Keep one")
        return factors

    def unit_cells(self, name: str, whatever: bool = False) -> list[str] | None:
        """The column that gives the unit of `name` in each row, if there is one.

        One that is just headed "unit" serves the columns that its units fit. With `whatever`, it
        serves this one if it has served no other.
        """
        quantity = self._vocabulary.columns[name].quantity
        assert quantity is not None
        found = []
        for position, heading in enumerate(self.header.fields):
            subject = subject_of_units(heading)
            if subject is None:
                continue
            stated = {cell for cell in self.cells(position) if not is_missing(cell)}
            if not stated:
                continue
            owner = self._vocabulary.meaning(subject)
            fits = re.fullmatch(_ANY_SUBJECT, subject) and all(map(quantity.factor, stated))
            spare = whatever and subject in ("", "data") and position not in self._read
            if owner == name or fits or spare:
                found.append(position)
        if not found:
            return None
        # Among several, a column's unit follows it.
        position = next((k for k in found if k > self.columns[name]), found[-1])
        self._read.add(position)
        return self.cells(position)

    def unread(self) -> list[int]:
        """The positions of the columns that have not been used."""
        return [k for k in range(len(self.header.fields)) if k not in self._read]

    def warn_of_unread(self, among: Collection[str] | None = None) -> None:
        """Name each unused column that holds a unit, or looks like a known one that is absent.

        `among` are the known columns whose absence could change a result; by default all.
        """
        for position in self.unread():
            heading = self.header.fields[position]
            cells = {cell for cell in self.cells(position) if not is_missing(cell)}
            if not cells or re.search(_REMARK, letters(heading)):
                continue
            if subject_of_units(heading) == "":
                raise self.text.error(
                    self.header.line,
                    f"the column {heading!r} holds {sorted(cells)!r:.60}, which is not a known "
                    "unit of any other. Convert the values, and name the unit in their headings.",
                )
            corrects = re.search("(?i)actual|correct|true", heading)
            ignored = f"{self.text.path}: the column {heading!r} is ignored."
            if name := self.lookalike(heading, among):
                quantity = self._vocabulary.columns[name].quantity
                unit = f", in {quantity.expected}" if quantity else ""
                warn(f"{ignored} If it holds the {name}, call it so{unit}.")
            elif corrects and self._vocabulary.is_mentioned_in(heading):
                warn(f"{ignored} If it goes before the other, give it that one's heading.")
            elif _holds_a_unit(heading, cells):
                warn(f"{ignored} It holds a unit: if it matters, see to it yourself.", UnitWarning)

    def lookalike(self, heading: str, among: Collection[str] | None = None) -> str | None:
        """The absent column that a heading may have been meant for."""
        candidates = self._vocabulary.columns if among is None else among
        return self._vocabulary.lookalike(heading, set(candidates) - self.columns.keys())

    def _name_columns(self) -> None:
        for k, heading in enumerate(self.header.fields):
            parsed = self._vocabulary.parse(heading)
            if parsed is None:
                continue
            name, unit = parsed
            self._read.add(k)
            if name not in self.columns:
                self.columns[name] = k
                self.units[name] = unit
            elif letters(unit) != letters(self.units[name]) or self.cells(k) != self.words(name):
                raise self.text.error(
                    self.header.line,
                    f"{self.header.fields[self.columns[name]]!r} and {heading!r} both name the "
                    f"{name}. Remove or rename one.",
                )

    def _take_unit_from_cells(self, name: str) -> None:
        """A unit that follows every number of a column, as in "4.5 cm", counts as its heading's."""
        quantity = self._vocabulary.columns[name].quantity
        if quantity is None:
            return
        position = self.columns[name]
        filled = [row.fields for row in self.rows if not is_missing(row.fields[position])]
        parts = []
        for fields in filled:
            found = _WITH_UNIT.fullmatch(fields[position])
            if found is None or not quantity.factor(found[2]):
                return
            parts.append(found)
        units = {self.units[name], *(found[2] for found in parts)} - {""}
        if not parts or len({letters(symbol(unit)) for unit in units}) > 1:
            return
        self.units[name] = parts[0][2]
        for fields, found in zip(filled, parts, strict=True):
            fields[position] = found[1]


def _holds_a_unit(heading: str, cells: set[str]) -> bool:
    """Whether a column's heading ends in a unit, or its cells are units."""
    ending = re.search(r"[(\[/](.+)$|[ _](\w\w+)$", heading)
    if ending and is_unit(ending[1] or ending[2]):
        return True
    # Lone letters are more often codes, as S for a source and M for male.
    worded = any(len(cell) > 1 for cell in cells)
    return subject_of_units(heading) is not None or (worded and all(map(is_unit, cells)))
