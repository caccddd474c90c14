"""Text tables whose columns are found by name: readings, optodes, landmarks and spectra."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.limits import MOST_COLUMNS
from otrecon.io.notes import Notes
from otrecon.io.text import DELIMITERS, Row, Text, is_comment, is_data, is_missing
from otrecon.io.units import Quantity, is_unit, letters

COUNTER = "(?:index|idx|id|number|num|no|nr)?"
_LONGEST_HEADING = 80
_NOTE = r"(?i)[#%(\[]|(all|in|units?)\b|\S+$"
# Whose units a column may give without naming another: not those of "fibre width unit".
_ANY_SUBJECT = "(data|measure(ment)?|length|spatial|position|coord(inate)?|xyz?|coefficient)?s?"
_REMARK = "note|remark|comment|desc"


class NoHeader(InputError):
    """No line names the columns that are needed."""


class Column(NamedTuple):
    """A known column: a pattern for the lower-case letters of its heading, and what it holds."""

    pattern: str
    quantity: Quantity | None = None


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
        self._vocabulary = vocabulary
        # 3D Slicer writes two more fields than it names.
        self._may_run_on = text.path.suffix.lower() == ".fcsv"
        header, delimiter, end = self._find_header(required, expected)
        self.header, end = self._with_units(header, delimiter, end)
        notes = [note for note in text.notes(header.line) if not header.line < note[0] <= end]
        body = [(k, line) for k, line in text.lines if k > end and not _is_filler(line)]
        if not body:
            raise text.error(
                header.line, "no rows follow the header. Check that the file is whole."
            )
        delimiter = self._fit_to_rows(delimiter, *body[0])
        self.rows = self._rows(body, delimiter, header.fields)
        self.columns: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self._read: set[int] = set()
        self._name_columns()
        # A heading above no values is a note, as the last of "x, y, in cm" is.
        empty = [k for k in self.unread() if not any(self.cells(k))]
        remarks = [self.header.fields[k] for k in empty if re.match(_NOTE, self.header.fields[k])]
        self.notes = Notes(text, notes + [(header.line, remark) for remark in remarks])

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
        quantity = self._vocabulary[name].quantity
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
        quantity = self._vocabulary[name].quantity
        assert quantity is not None
        found = []
        for position, heading in enumerate(self.header.fields):
            subject = _subject_of_units(heading)
            if subject is None:
                continue
            stated = {cell for cell in self.cells(position) if not is_missing(cell)}
            if not stated:
                continue
            owner = self._meaning(subject)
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
            if _subject_of_units(heading) == "":
                raise self.text.error(
                    self.header.line,
                    f"the column {heading!r} holds {sorted(cells)!r:.60}, which is not a known "
                    "unit of any other. Convert the values, and name the unit in their headings.",
                )
            ignored = f"{self.text.path}: the column {heading!r} is ignored."
            if name := self.lookalike(heading, among):
                quantity = self._vocabulary[name].quantity
                unit = f", in {quantity.expected}" if quantity else ""
                warn(f"{ignored} If it holds the {name}, call it so{unit}.")
            elif re.search("actual|correct|true", heading, re.I) and self._names_a_column(heading):
                warn(f"{ignored} If it goes before the other, give it that one's heading.")
            elif _holds_a_unit(heading, cells):
                warn(f"{ignored} It holds a unit: if it matters, see to it yourself.", UnitWarning)

    def lookalike(self, heading: str, among: Collection[str] | None = None) -> str | None:
        """The absent column that a heading may have been meant for."""
        words = _words(heading)
        # A lone letter tells something only as the first word, as in "n tissue".
        telling = words[:1] + [word for word in words[1:] if len(word) > 1]
        telling.append(letters(re.split(r"[(\[/]", heading)[0]))
        for name, column in self._vocabulary.items():
            if name in self.columns or (among is not None and name not in among):
                continue
            if any(re.fullmatch(column.pattern, word) for word in telling):
                return name
            spellings = [name, *re.findall(r"[a-z]{6,}", column.pattern)]
            if len(name) > 3 and name in letters(heading):
                return name
            if any(len(word) > 3 and s.startswith(word) for word in telling for s in spellings):
                return name
            if any(difflib.get_close_matches(word, spellings, 1, 0.8) for word in telling):
                return name
        return None

    def _names_a_column(self, heading: str) -> bool:
        return any(self._meaning(word) for word in _words(heading))

    def _parse(self, heading: str) -> tuple[str, str] | None:
        """The known column that a heading names, and the unit that follows the name, or ""."""
        spelt = letters(heading[:_LONGEST_HEADING])
        begun = {k: v for k, v in self._vocabulary.items() if re.match(v.pattern, spelt)}
        for cut in range(len(spelt), 0, -1):
            for name, (pattern, quantity) in begun.items():
                if not re.fullmatch(pattern, spelt[:cut]):
                    continue
                rest = spelt[cut:]
                for unit in (rest, rest.removeprefix("in")):
                    if not rest or (quantity and quantity.factor(unit)):
                        return name, unit
        return None

    def _meaning(self, heading: str) -> str | None:
        parsed = self._parse(heading)
        return parsed[0] if parsed else None

    def _find_header(self, required: set[str], expected: str) -> tuple[Row, str, int]:
        """The last line above the numbers that names the columns, its delimiter and its end."""
        text, found, closest = self.text, None, (-1, 0, set[str | None]())
        for line, content in text.lines[:200]:
            if found and line > found[2] and not is_comment(content) and re.search(r"\d", content):
                break
            for delimiter in DELIMITERS:
                content, end = text.record(line, delimiter)
                if delimiter == " ":
                    # Join a bracketed unit to its heading.
                    content = re.sub(r"\s+(?=[(\[])", "", content)
                if delimiter in ",;|":
                    content = re.sub(rf"^#(?=[{delimiter}])", "no.", content)
                # 3D Slicer announces its header.
                content = re.sub(r'(?i)^("?)[#% ]*(columns\s*[=:]\s*)?', r"\1", content)
                fields = text.split(line, content, delimiter)
                if len(fields) > MOST_COLUMNS:
                    raise text.error(
                        line,
                        f"found {len(fields):,} columns, expected at most {MOST_COLUMNS:,}. Give "
                        "each item a row of its own.",
                    )
                names = {self._meaning(word) for word in fields if not word[:1].isdigit()}
                if names >= required and len(fields) > 1:
                    found = Row(line, fields), delimiter, end
                    break
                if len(names & required) > closest[0]:
                    closest = len(names & required), line, names
        if found:
            return found
        raise NoHeader(
            f"{text.path}, line {closest[1]}: found {text.raw[closest[1] - 1]!r:.80}, expected a "
            f"header with the columns {expected}. Add or rename: "
            f"{', '.join(sorted(required - closest[2]))}."
        )

    def _with_units(self, header: Row, delimiter: str, end: int) -> tuple[Row, int]:
        """The header, joined with a row of units if one stands below it, and its last line."""
        line, content = next(((k, line) for k, line in self.text.lines if k > end), (0, ""))
        units = self.text.split(line, content.lstrip("#% "), delimiter)
        if (
            len(units) != len(header.fields)
            or units == header.fields
            or re.search(r"\d", re.sub(r"(?i)\^?-1\b|\b1 ?/|(base|log)\W*10", "", content))
            # A first row may have a name and no values.
            or (sum(map(is_missing, units)) >= len(units) - 1 and not any(map(is_unit, units)))
        ):
            return header, end
        joined = [
            name if is_missing(unit) or _ends_in(name, unit) else f"{name} ({unit})"
            for name, unit in zip(header.fields, units, strict=True)
        ]
        for k, (name, unit) in enumerate(zip(header.fields, units, strict=True)):
            if _subject_of_units(name) is None and self._meaning(name) != self._meaning(joined[k]):
                if is_comment(content):
                    return header, end
                raise self.text.error(
                    line, f"{unit!r} is not a known unit of {name}. Convert the column."
                )
        return Row(line, joined), line

    def _fit_to_rows(self, delimiter: str, line: int, content: str) -> str:
        """The rows' delimiter. A typed header may use another, or have blanks in its headings."""
        text, own = self.text, self.text.delimiter(line)
        width = len(text.split(line, content, own))
        if delimiter == " " and width < len(self.header.fields):
            headings = self.header.fields[:1]
            for word in self.header.fields[1:]:
                name = self._meaning(headings[-1])
                if name and name == self._meaning(headings[-1] + word):
                    headings[-1] += f" {word}"
                else:
                    headings.append(word)
            if len(headings) == width:
                self.header = Row(self.header.line, headings)
        named = len(self.header.fields)
        foreign = delimiter == " " or len(text.split(line, content, delimiter)) < named
        fits = width == named or (self._may_run_on and width > named)
        return own if foreign and fits else delimiter

    def _name_columns(self) -> None:
        for k, heading in enumerate(self.header.fields):
            parsed = self._parse(heading)
            if parsed is None:
                continue
            name, unit = parsed
            self._read.add(k)
            if name not in self.columns:
                self.columns[name] = k
                self.units[name] = unit
            elif unit != self.units[name] or self.cells(k) != self.words(name):
                raise self.text.error(
                    self.header.line,
                    f"{self.header.fields[self.columns[name]]!r} and {heading!r} both name the "
                    f"{name}. Remove or rename one.",
                )

    def _rows(self, body: list[tuple[int, str]], delimiter: str, repeat: list[str]) -> list[Row]:
        text, headings = self.text, self.header.fields
        # Between blanks an empty field leaves no trace, so every field must be there.
        known = [k for k, heading in enumerate(headings) if self._meaning(heading)]
        needed = len(headings) if delimiter == " " else max(known) + 1
        named = max(k for k, heading in enumerate(headings) if heading) + 1
        rows, end = [], 0
        for line, _ in body:
            if line <= end:
                continue
            content, end = text.record(line, delimiter)
            fields = text.split(line, content, delimiter)
            if fields == repeat:
                continue
            if len(fields) < needed or (any(fields[named:]) and not self._may_run_on):
                advice = "Name every column; with decimal commas, separate columns by semicolons."
                if len(fields) < needed:
                    advice = text.cut_hint(end) if is_data(content) else "Put # before a remark."
                raise text.error(
                    line,
                    f"found {len(fields)} fields in {content!r:.60}, expected {named}. {advice}",
                )
            rows.append(Row(line, fields))
        if not rows:
            raise text.error(self.header.line, "no rows follow the header, only its copies.")
        text.check_ending(rows)
        return rows


def _subject_of_units(heading: str) -> str | None:
    """The "phase" of "phase unit" or "unit of phase"; "" for "unit"; None for other headings."""
    found = re.fullmatch(r"units?(?:of)?(.*)|(.*?)units?|uom|einheit", letters(heading))
    return found[1] or found[2] or "" if found else None


def _words(heading: str) -> list[str]:
    """The runs of letters in a heading, in lower case. A capital starts one, as in phaseLag."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def _ends_in(heading: str, unit: str) -> bool:
    """Whether a heading has this unit in brackets already."""
    return heading.rstrip(")]").endswith((f"({unit.strip('()[]')}", f"[{unit.strip('()[]')}"))


def _holds_a_unit(heading: str, cells: set[str]) -> bool:
    """Whether a column's heading ends in a unit, or its cells are units."""
    ending = re.search(r"[(\[/](.+)$|[ _](\w\w+)$", heading)
    if ending and is_unit(ending[1] or ending[2]):
        return True
    # Lone letters are more often codes, as S for a source and M for male.
    worded = any(len(cell) > 1 for cell in cells)
    return _subject_of_units(heading) is not None or (worded and all(map(is_unit, cells)))


def _is_filler(line: str) -> bool:
    return is_comment(line) or bool(re.fullmatch(r"[\s|:=+,;-]+", line))
