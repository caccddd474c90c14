"""Text tables whose columns are found by name: readings, optodes, landmarks and spectra."""

import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np

from forward.support.errors import InputError
from otrecon.io.text import DELIMITERS, Row, Text, is_comment, is_data

COUNTER = "(index|idx|id|number|num|no|nr)?"


class NoHeader(InputError):
    """No line names the columns that are needed."""


class Table:
    """The rows below a header, whatever their delimiter, and whatever stands above them.

    Args:
        text: the file.
        vocabulary: for each column, a pattern for the lower-case letters of its heading. The
            pattern's last group, where it matters, is the unit.
        required: the columns that make a line the header.
        expected: the columns in words, for a message.

    Attributes:
        header: the headings, each with the unit from the row below it.
        columns: the position of each known column.
        units: the unit of each known column, or None.
        rows: every field of every row.
    """

    def __init__(
        self, text: Text, vocabulary: Mapping[str, str], required: set[str], expected: str
    ) -> None:
        self.text, self._vocabulary = text, vocabulary
        header, delimiter, end = self._find_header(required, expected)
        self.header, end = self._with_units(header, delimiter, end)
        self.columns: dict[str, int] = {}
        self.units: dict[str, str | None] = {}
        body = [(k, line) for k, line in text.lines if k > end and not _is_filler(line)]
        if not body:
            raise text.error(
                header.line, "no rows follow the header. Check that the file is whole."
            )
        delimiter = self._fit_to_rows(delimiter, *body[0])
        self._name_columns()
        self.rows = self._rows(body, delimiter, header.fields)

    def words(self, name: str) -> list[str]:
        """A column as text."""
        return [row.fields[self.columns[name]] for row in self.rows]

    def numbers(self, names: Sequence[str], decimal: str | None = None) -> dict[str, np.ndarray]:
        """Columns as numbers, each `(rows,)`, with NaN where a value is missing."""
        rows = [Row(k, [fields[self.columns[name]] for name in names]) for k, fields in self.rows]
        return dict(zip(names, self.text.numbers(rows, decimal).T, strict=True))

    def strip(self, name: str, prefix: str) -> None:
        """Take a pattern off the front of a column's numbers, as the S of S1."""
        for row, word in zip(self.rows, self.words(name), strict=True):
            row.fields[self.columns[name]] = re.sub(rf"(?i)^({prefix})[ _]?(?=\d)", "", word)

    def lookalikes(self, name: str) -> list[str]:
        """Headings that may have been meant for the absent column `name`."""
        return [
            heading
            for heading in self.header.fields
            if name not in self.columns
            and (
                re.match(rf"(?i){name}\s*[(\[/]", heading)
                or (len(name) > 3 and name in _letters(heading))
                or difflib.get_close_matches(name, [heading.lower()], 1, 0.75)
            )
        ]

    def _meaning(self, heading: str) -> str | None:
        patterns = self._vocabulary.items()
        return next((name for name, p in patterns if re.fullmatch(p, _letters(heading))), None)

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
                fields = text.split(line, content.lstrip("#% "), delimiter)
                names = {self._meaning(field) for field in fields}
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
            or re.search(r"\d", re.sub(r"\^?-1\b|\b1/", "", content))
        ):
            return header, end
        joined = [f"{name} {unit}".strip() for name, unit in zip(header.fields, units, strict=True)]
        for k, (name, unit) in enumerate(zip(header.fields, units, strict=True)):
            if self._meaning(name) != self._meaning(joined[k]):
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
        foreign = delimiter == " " or delimiter not in content
        return own if foreign and width == len(self.header.fields) else delimiter

    def _name_columns(self) -> None:
        for k, heading in enumerate(self.header.fields):
            if (name := self._meaning(heading)) is None:
                continue
            if name in self.columns:
                raise self.text.error(
                    self.header.line,
                    f"{self.header.fields[self.columns[name]]!r} and {heading!r} both name the "
                    f"{name}. Remove or rename one.",
                )
            self.columns[name] = k
            groups = re.split(f"^(?:{self._vocabulary[name]})$", _letters(heading))[1:-1]
            self.units[name] = groups[-1] if groups else None

    def _rows(self, body: list[tuple[int, str]], delimiter: str, repeat: list[str]) -> list[Row]:
        text, headings = self.text, self.header.fields
        # Between blanks an empty field leaves no trace, so every field must be there.
        needed = len(headings) if delimiter == " " else max(self.columns.values()) + 1
        named = max(k for k, heading in enumerate(headings) if heading) + 1
        rows, end = [], 0
        for line, _ in body:
            if line <= end:
                continue
            content, end = text.record(line, delimiter)
            fields = text.split(line, content, delimiter)
            if fields == repeat:
                continue
            if len(fields) < needed or any(fields[named:]):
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


def _letters(heading: str) -> str:
    spelt = re.sub(r"((?:mu|μ)_?s)['′’]", r"\1p", heading.lower().replace("°", "deg"))
    return re.sub(r"[\W_]", "", spelt)


def _is_filler(line: str) -> bool:
    return is_comment(line) or bool(re.fullmatch(r"[\s|:=+-]+", line))
