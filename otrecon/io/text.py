"""Text to lines, lines to fields, fields to numbers. Every text reader goes through here."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from forward.support.errors import InputError, warn
from otrecon.io.archive import PathLike, existing_file
from otrecon.io.decoding import decode, split_lines

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—"}
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d?\d?([{group} '’]\d\d\d)+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
# Spreadsheets write truth in the language of their menus.
_FLAGS = dict.fromkeys(["true", "yes", "wahr", "vrai", "verdadero", "vero", "waar"], "1") | (
    dict.fromkeys(["false", "no", "falsch", "faux", "falso", "onwaar"], "0")
)
DELIMITERS = ("\t", ";", ",", "|", " ")


class Row(NamedTuple):
    """The fields of one line, which is counted from 1."""

    line: int
    fields: list[str]


class Text:
    """A text file. `lines` holds the number and text of each line that has any content.

    `on_decimals` is the advice for a number such as 1,234, since only some readers have an option.
    """

    def __init__(
        self, path: PathLike, on_decimals: str = "Write it in full, as 1.2340 or 1234"
    ) -> None:
        self.path = existing_file(path)
        self._on_decimals = on_decimals
        text = unicodedata.normalize("NFKC", decode(self.path))
        text = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text)
        lines = split_lines(re.sub("[−–]", "-", text))
        # Text that was copied from a page of Markdown may bring its fences along.
        self.raw = ["" if line.startswith("```") else line for line in lines]
        self.lines = [
            (k, line) for k, line in enumerate(self.raw, 1) if re.search(r'[^\s,;|"]', line)
        ]
        if not self.lines:
            raise InputError(f"{self.path} is empty. Copy or save it again.")

    def error(self, line: int, message: str) -> InputError:
        """An error that names this file and a line of it."""
        return InputError(f"{self.path}, line {line}: {message}")

    def split(self, line: int, text: str, delimiter: str) -> list[str]:
        """The fields of a line, without quotes or padding. " " stands for any run of blanks."""
        if delimiter == " ":
            if '"' not in text:
                return text.split()
            text = " ".join(text.split())
        try:
            fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise self.error(line, f"{error}. Expected a plain text table.") from None
        return [field.strip() for field in fields]

    def record(self, line: int, delimiter: str) -> tuple[str, int]:
        """The text of the row that starts at `line`, and its last line: quotes may hold breaks."""
        content = self.raw[line - 1]
        if not _in_quotes(content, delimiter):
            return content, line
        width = len(self.split(line, content, delimiter))
        joined = content
        for last, following in enumerate(self.raw[line : line + 50], line + 1):
            # A stray quote must not swallow the rows below it.
            if is_data(following) and len(self.split(last, following, delimiter)) == width > 1:
                break
            joined += " " + following
            if not _in_quotes(joined, delimiter):
                return joined, last
        return content, line

    def delimiter(self, line: int) -> str:
        """What separates the numbers of a line."""
        sample = self.raw[line - 1].strip()
        if mark := next((mark for mark in ";|" if mark in sample), None):
            return mark
        return "," if "," in sample and not re.search(r"[^,\s]\s+[^,\s]", sample) else " "

    def cut_hint(self, line: int) -> str:
        """Advice on a row that is too short. Only the last one can have lost its end."""
        if line == len(self.raw):
            return "The file ends within this line, so it may be truncated: copy it again."
        return "Mend that line, and write NaN for a missing value."

    def blocks(self) -> tuple[list[Row], list[Row]]:
        """The lines of words that open the file, and the rows of numbers below them."""
        lines = [(k, line) for k, line in self.lines if not is_comment(line)]
        first = next((k for k, line in lines if is_data(line)), None)
        if first is None:
            raise InputError(f"{self.path} holds no rows of numbers. Check that it is whole.")
        words = [
            Row(k, re.findall(r'[^\s,;|"#%]+', line.partition(" # ")[0]))
            for k, line in self.lines
            if k < first
        ]
        delimiter = self.delimiter(first)
        rows = []
        for k, line in lines:
            if k >= first:
                fields = self.split(k, line.strip().strip(delimiter), delimiter)
                rows.append(Row(k, fields))
        return [row for row in words if row.fields], rows

    def notes(self, first: int) -> list[tuple[int, str]]:
        """The lines above line `first`, and the comments below it."""
        return [
            (k, line) for k, line in self.lines if k < first or (k > first and is_comment(line))
        ]

    def names(self, words: Sequence[Row]) -> list[str]:
        """Each of the opening lines as one name, comments left out."""
        return [" ".join(fields) for line, fields in words if not is_comment(self.raw[line - 1])]

    def matrix(self, rows: Sequence[Row], widths: Iterable[int], what: str) -> np.ndarray:
        """`rows` as numbers. All have the same one of `widths`."""
        widths = list(widths)
        if len(rows[0].fields) in widths:
            widths = [len(rows[0].fields)]
        for row in rows:
            if len(row.fields) not in widths:
                short = len(row.fields) < min(widths)
                raise self.error(
                    row.line,
                    f"found {len(row.fields)} values, expected {' or '.join(map(str, widths))} "
                    f"({what}). {self.cut_hint(row.line) if short else 'Check the columns.'}",
                )
        self.check_ending(rows)
        try:
            return self.numbers(rows, ".")
        except InputError:
            return self.numbers(rows, None)

    def numbers(self, rows: Sequence[Row], decimal: str | None) -> np.ndarray:
        """Rows of equal length as numbers, with NaN for a blank or a word such as N/A."""
        decimal = decimal or self._decimal_mark(rows)
        # Meshes have millions of numbers, and plain ones need no second look.
        if decimal == "." and not re.search(r"[^0-9.eE+-]", "".join("".join(r[1]) for r in rows)):
            with suppress(ValueError):
                if np.isfinite(values := np.array([row.fields for row in rows], float)).all():
                    return values
        pattern = _NUMBERS[decimal]
        values = np.full((len(rows), len(rows[0].fields)), np.nan)
        for i, row in enumerate(rows):
            for j, field in enumerate(row.fields):
                if pattern.fullmatch(field):
                    plain = re.sub(rf"[^\deE+{decimal}-]", "", field)
                    values[i, j] = float(plain.replace(decimal, "."))
                if np.isinf(values[i, j]) or (
                    np.isnan(values[i, j]) and field.lower() not in _MISSING
                ):
                    raise self.error(
                        row.line,
                        f"found {field!r:.40}, expected a number with {decimal!r} as its decimal "
                        "mark. Correct it, or write NaN for a missing value.",
                    )
        return values

    def require(self, rows: Sequence[Row], good: np.ndarray, expected: str) -> None:
        """Raise at the first of `rows` where `good`, `(rows,)` or `(rows, columns)`, is false."""
        if not good.all():
            line = rows[int(np.argwhere(~good)[0, 0])].line
            found = " ".join(self.raw[line - 1].split())
            raise self.error(line, f"found {found!r:.80}, expected {expected}.")

    def check_ending(self, rows: Sequence[Row]) -> None:
        """Look for a cut inside the last number, which would leave another valid number."""
        line, fields = rows[-1]
        if line < len(self.raw) or not re.search(r"\d[.eE+-]*$", self.raw[-1]):
            return
        above = [len(row.fields[-1]) for row in rows[:-1] if re.search(r"\d", row.fields[-1])]
        advice = (
            f"the file stops at {fields[-1]!r} with no line break, short of the lines above. "
            "It may be truncated: copy it again, or end the line if it is whole."
        )
        # NIRFAST ends every row with a blank.
        padded = all(self.raw[row.line - 1][-1].isspace() for row in rows[:-1])
        # With as many decimals as all the others, a number is short only because it is small.
        ends = [re.search(r"[.,].+", row.fields[-1]) for row in rows]
        whole = all(ends) and len({len(end[0]) for end in ends if end}) == 1
        if len(above) >= 8 and (padded or (not whole and len(fields[-1]) < min(above))):
            raise self.error(line, advice)
        if not whole and len(fields[-1]) < max(above, default=0):
            warn(str(self.error(line, advice)))

    def _decimal_mark(self, rows: Sequence[Row]) -> str:
        """The mark that the numbers themselves reveal: 1,234 fits both, 0,5 only one."""
        only: dict[str, tuple[int, str]] = {}
        unclear = None
        for line, fields in rows:
            for field in fields:
                fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(field)]
                if len(fits) == 1:
                    only.setdefault(fits[0], (line, field))
                elif fits and ("," in field or ("." in field and ";" in self.raw[line - 1])):
                    unclear = unclear or (line, field)
        if len(only) == 2:
            (first, one), (line, other) = only.values()
            raise self.error(
                line,
                f"{other!r} and {one!r} on line {first} differ in their decimal mark. Use one.",
            )
        if unclear and not only:
            raise self.error(
                unclear[0],
                f"{unclear[1]!r} could hold a decimal mark or a thousands separator. "
                f"{self._on_decimals}.",
            )
        return next(iter(only), ".")


def is_comment(line: str) -> bool:
    """Whether a line is a comment in the manner of Python, MATLAB or C, and not a #REF! or #N/A."""
    if not line.lstrip(' \t"').startswith(("#", "%", "//")):
        return False
    # A spreadsheet quotes a comment too, but numbers after the quotes make it a row's name.
    is_name = re.match(
        r'\s*"[^"]*"[\s,;|](.*?[\s,;|"])?[+-]?\.?\d[^\s,;|]*[\s,;|]+"?[+-]?\.?\d', line[:500]
    )
    return not (is_name or re.match(r'[\s"]*#(N/A|[A-Z/0]+[!?])', line))


def is_missing(field: str) -> bool:
    """Whether a field is blank, or a word such as N/A."""
    return field.lower() in _MISSING


def flags_as_numbers(rows: Sequence[Row], columns: Iterable[int]) -> None:
    """Write TRUE as 1 and FALSE as 0 in some columns, in place."""
    for column in columns:
        for _, fields in rows:
            if column < len(fields):
                fields[column] = _FLAGS.get(fields[column].lower(), fields[column])


def is_whole(values: np.ndarray, low: float, high: float = 1e9) -> np.ndarray:
    """Where `values` are whole numbers from `low` to `high`."""
    return (values == np.round(values)) & (values >= low) & (values <= high)


def is_data(line: str) -> bool:
    """Whether a line holds numbers. One with a spoilt first value must not pass for a title."""
    fields = re.findall(r'[^\s,;|"]+', line.lower())
    numeric = [field in _MISSING or bool(re.match(r"[+-]?\.?\d", field)) for field in fields]
    return bool(re.search(r"\d|nan", line.lower())) and (
        numeric[0] or sum(numeric) > len(fields) / 2
    )


def _in_quotes(content: str, delimiter: str) -> bool:
    """Whether a line ends inside a quoted field, so that a CSV reader would take the next too."""
    if '"' not in content or len(content) > 10_000:
        return False
    return len(list(csv.reader([content, "next"], delimiter=delimiter, skipinitialspace=True))) == 1
