"""Where a table stands in its text: the header, whatever is above it, and the rows below."""

import re
from typing import NamedTuple

from forward.support.errors import InputError
from otrecon.io.headings import Vocabulary, subject_of_units
from otrecon.io.limits import MOST_COLUMNS, MOST_TITLE_LINES
from otrecon.io.text import DELIMITERS, Row, Text, is_comment, is_data, is_missing
from otrecon.io.units import is_unit

# A remark may name the columns too, as "x and y in cm" and "x: left, y: back" do.
_PROSE = r"(?i)\s(and|are|is|the|to)\s|\w: [^,]+, \w+: "


class NoHeader(InputError):
    """No line names the columns that are needed."""


class TableText(NamedTuple):
    """A table as text.

    Attributes:
        header: the headings, each with the unit from the row below it.
        rows: every field of every row.
        notes: the titles and comments, each with its line.
    """

    header: Row
    rows: list[Row]
    notes: list[tuple[int, str]]


class _Header(NamedTuple):
    row: Row
    delimiter: str
    last_line: int


def find_table(text: Text, vocabulary: Vocabulary, required: set[str], expected: str) -> TableText:
    """The table whose header names the `required` columns. `expected` has those in words."""
    written = _find_header(text, vocabulary, required, expected)
    header = _with_units(text, vocabulary, written)
    notes = [
        (line, content)
        for line, content in text.notes(written.row.line)
        if not written.row.line < line <= header.last_line
    ]
    body = [k for k, content in text.lines if k > header.last_line and not _is_filler(content)]
    if not body:
        raise text.error(
            written.row.line, "no rows follow the header. Check that the file is whole."
        )
    header = _fit_to_row(text, vocabulary, header, body[0])
    return TableText(header.row, _rows(text, vocabulary, header, body, written.row.fields), notes)


def _find_header(text: Text, vocabulary: Vocabulary, required: set[str], expected: str) -> _Header:
    """The last line above the numbers that names the columns."""
    found = None
    tried = []
    for line, content in text.lines[: MOST_TITLE_LINES + 1]:
        has_numbers = not is_comment(content) and re.search(r"\d", content)
        if found and line > found.last_line and has_numbers:
            break
        for delimiter in DELIMITERS:
            header = _as_header(text, line, delimiter)
            fields = header.row.fields
            names = {vocabulary.meaning(word) for word in fields if not word[:1].isdigit()}
            is_prose = delimiter == " " and re.search(_PROSE, content[:1000])
            if names >= required and len(fields) > 1 and not is_prose:
                found = header
                break
            tried.append((required - names or required, header.row))
    if found:
        return found
    lacking, closest = min(tried, key=lambda attempt: len(attempt[0]))
    causes = (vocabulary.unknown_unit(heading, lacking) for heading in closest.fields)
    advice = next(filter(None, causes), f"Add or rename: {', '.join(sorted(lacking))}.")
    raise NoHeader(
        f"{text.path}, line {closest.line}: found {text.raw[closest.line - 1]!r:.80}, expected a "
        f"header with the columns {expected}. {advice}"
    )


def _as_header(text: Text, line: int, delimiter: str) -> _Header:
    content, last_line = text.record(line, delimiter)
    if delimiter == " ":
        # Join a bracketed unit to its heading.
        content = re.sub(r"(?<!\s)\s+(?=[(\[])", "", content)
    if delimiter in ",;|":
        content = re.sub(rf"^#(?=[{delimiter}])", "no.", content)
    # 3D Slicer announces its header.
    content = re.sub(r'(?i)^("?)[#% ]*(columns\s*[=:]\s*)?', r"\1", content)
    fields = text.split(line, content, delimiter)
    if len(fields) > MOST_COLUMNS:
        raise text.error(
            line,
            f"found {len(fields):,} columns, expected at most {MOST_COLUMNS:,}. Give each item a "
            "row of its own.",
        )
    return _Header(Row(line, fields), delimiter, last_line)


def _with_units(text: Text, vocabulary: Vocabulary, header: _Header) -> _Header:
    """The header, joined with a row of units if one stands below it."""
    headings = header.row.fields
    line, content = next((below for below in text.lines if below[0] > header.last_line), (0, ""))
    units = text.split(line, content.lstrip("#% "), header.delimiter)
    if (
        len(units) != len(headings)
        or units == headings
        or re.search(r"\d", re.sub(r"(?i)\^?-1\b|\b1 ?/|(base|log)\W*10", "", content))
        # A first row may have a name and no values.
        or (sum(map(is_missing, units)) >= len(units) - 1 and not any(map(is_unit, units)))
    ):
        return header
    joined = []
    for heading, unit in zip(headings, units, strict=True):
        whole = heading if is_missing(unit) or _ends_in(heading, unit) else f"{heading} ({unit})"
        is_spoilt = vocabulary.meaning(heading) != vocabulary.meaning(whole)
        if is_spoilt and subject_of_units(heading) is None:
            if is_comment(content):
                return header
            raise text.error(
                line, f"{unit!r} is not a known unit of {heading}. Convert the column."
            )
        joined.append(whole)
    return _Header(Row(line, joined), header.delimiter, line)


def _fit_to_row(text: Text, vocabulary: Vocabulary, header: _Header, line: int) -> _Header:
    """The header, with the delimiter of the row at `line`. A typed one may use another."""
    content = text.raw[line - 1]
    own = text.delimiter(line)
    width = len(text.split(line, content, own))
    headings = header.row.fields
    if header.delimiter == " " and width < len(headings):
        rejoined = _rejoined(vocabulary, headings)
        headings = rejoined if len(rejoined) == width else headings
    named = len(headings)
    foreign = header.delimiter == " " or len(text.split(line, content, header.delimiter)) < named
    fits = width == named or (_may_run_on(text) and width > named)
    delimiter = own if foreign and fits else header.delimiter
    return _Header(Row(header.row.line, headings), delimiter, header.last_line)


def _rejoined(vocabulary: Vocabulary, words: list[str]) -> list[str]:
    """Headings that were split at their own blanks, as "phase lag" is."""
    headings = words[:1]
    for word in words[1:]:
        name = vocabulary.meaning(headings[-1])
        if name and name == vocabulary.meaning(headings[-1] + word):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _rows(
    text: Text, vocabulary: Vocabulary, header: _Header, body: list[int], repeat: list[str]
) -> list[Row]:
    """The rows that start at the lines `body`, but for any that `repeat` the header."""
    headings = header.row.fields
    known = [k for k, heading in enumerate(headings) if vocabulary.meaning(heading)]
    # Between blanks an empty field leaves no trace, so every field must be there.
    needed = len(headings) if header.delimiter == " " else max(known) + 1
    named = max(k for k, heading in enumerate(headings) if heading) + 1
    rows = []
    end = 0
    for line in body:
        if line <= end:
            continue
        content, end = text.record(line, header.delimiter)
        fields = text.split(line, content, header.delimiter)
        if fields == repeat:
            continue
        if len(fields) < needed or (any(fields[named:]) and not _may_run_on(text)):
            advice = "Name every column; with decimal commas, separate columns by semicolons."
            if len(fields) < needed:
                advice = text.cut_hint(end) if is_data(content) else "Put # before a remark."
            raise text.error(
                line, f"found {len(fields)} fields in {content!r:.60}, expected {named}. {advice}"
            )
        rows.append(Row(line, fields))
    if not rows:
        raise text.error(header.row.line, "no rows follow the header, only its copies.")
    text.check_ending(rows)
    return rows


def _may_run_on(text: Text) -> bool:
    """3D Slicer writes two more fields than it names."""
    return text.path.suffix.lower() == ".fcsv"


def _ends_in(heading: str, unit: str) -> bool:
    """Whether a heading has this unit in brackets already."""
    return heading.rstrip(")]").endswith((f"({unit.strip('()[]')}", f"[{unit.strip('()[]')}"))


def _is_filler(line: str) -> bool:
    return is_comment(line) or bool(re.fullmatch(r"[\s|:=+,;-]+", line))
