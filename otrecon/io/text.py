"""Bytes to lines, lines to fields, fields to numbers. Every text reader goes through here."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forward.support.errors import InputError
from otrecon.io.archive import PathLike, existing_file

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—"}
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d?\d?([{group} '’]\d\d\d)+)([{decimal}]\d*)?|[{decimal}]\d+)"
        r"(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
DELIMITERS = ("\t", ";", ",", "|", " ")


class Row(NamedTuple):
    """The fields of one line, which is counted from 1."""

    line: int
    fields: list[str]


class Text:
    """A text file. `lines` holds the number and text of each line that has any content."""

    def __init__(self, path: PathLike) -> None:
        self.path = existing_file(path)
        text = unicodedata.normalize("NFKC", _decode(self.path))
        text = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text)
        self.raw = re.split(r"\r*\n|\r", re.sub("[−–]", "-", text))
        self.lines = [
            (k, line) for k, line in enumerate(self.raw, 1) if re.search(r'[^\s,;|"]', line)
        ]
        if not self.lines:
            raise InputError(f"{self.path} is empty. It may be truncated: copy or save it again.")

    def error(self, line: int, message: str) -> InputError:
        """An error that names this file and a line of it."""
        return InputError(f"{self.path}, line {line}: {message}")

    def split(self, line: int, text: str, delimiter: str) -> list[str]:
        """The fields of a line, without quotes or padding. " " stands for any run of blanks."""
        if delimiter == " ":
            text = " ".join(text.split())
        try:
            fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise self.error(line, f"{error}. Expected a plain text table.") from None
        return [field.strip() for field in fields]

    def blocks(self) -> tuple[list[Row], list[Row]]:
        """The lines of words that open the file, and the rows of numbers below them."""
        lines = [(k, line) for k, line in self.lines if not is_comment(line)]
        first = next((k for k, line in lines if _is_data(line)), None)
        if first is None:
            raise InputError(f"{self.path} holds no numbers. It may be truncated: copy it again.")
        words = [
            Row(k, re.findall(r'[^\s,;|"#%]+', line.partition(" # ")[0]))
            for k, line in self.lines
            if k < first
        ]
        sample = self.raw[first - 1].strip()
        delimiter = next((mark for mark in ";|" if mark in sample), " ")
        if delimiter == " " and "," in sample and not re.search(r"[^,\s]\s+[^,\s]", sample):
            delimiter = ","
        rows = []
        for k, line in lines:
            if k >= first:
                fields = self.split(k, line.strip().strip(delimiter), delimiter)
                rows.append(Row(k, fields))
        return [row for row in words if row.fields], rows

    def names(self, words: Sequence[Row]) -> list[str]:
        """Each of the opening lines as one name, comments left out."""
        return [" ".join(fields) for line, fields in words if not is_comment(self.raw[line - 1])]

    def matrix(
        self, rows: Sequence[Row], widths: Iterable[int], what: str, keep: Sequence[int] = ()
    ) -> np.ndarray:
        """`rows` as numbers, or only the columns `keep`. All have the same one of `widths`."""
        widths = list(widths)
        if len(rows[0].fields) in widths:
            widths = [len(rows[0].fields)]
        for row in rows:
            if len(row.fields) not in widths:
                raise self.error(
                    row.line,
                    f"found {len(row.fields)} values, expected {' or '.join(map(str, widths))} "
                    f"({what}). The file may be truncated: copy it again, or mend that line.",
                )
        self.check_ending(rows)
        if keep:
            rows = [Row(line, [fields[k] for k in keep]) for line, fields in rows]
        try:
            return self.numbers(rows, ".")
        except InputError:
            return self.numbers(rows, None)

    def numbers(self, rows: Sequence[Row], decimal: str | None) -> np.ndarray:
        """Rows of equal length as numbers, with NaN for a blank or a word such as N/A."""
        decimal = decimal or self._decimal_mark(rows)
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
        if len(above) >= 8 and (padded or len(fields[-1]) < min(above)):
            raise self.error(line, advice)
        if len(fields[-1]) < max(above, default=0):
            warnings.warn(str(self.error(line, advice)), stacklevel=2)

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
                'Write it in full; for a table of readings, pass decimal="," or decimal=".".',
            )
        return next(iter(only), ".")


def is_comment(line: str) -> bool:
    """Whether a line is a comment in the manner of Python, MATLAB or C, and not a #REF! or #N/A."""
    return line.lstrip(' \t"').startswith(("#", "%", "//")) and not re.match(
        r'[\s"]*#(N/A|[A-Z/0]+[!?])', line
    )


def is_whole(values: np.ndarray, low: float, high: float = 1e9) -> np.ndarray:
    """Where `values` are whole numbers from `low` to `high`."""
    return (values == np.round(values)) & (values >= low) & (values <= high)


def _is_data(line: str) -> bool:
    """Whether a line holds numbers. One with a spoilt first value must not pass for a title."""
    fields = re.findall(r'[^\s,;|"]+', line.lower())
    numeric = [field in _MISSING or bool(re.match(r"[+-]?\.?\d", field)) for field in fields]
    return bool(re.search(r"\d|nan", line.lower())) and (
        numeric[0] or sum(numeric) > len(fields) / 2
    )


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path} is not valid {encoding} ({error.reason}). It may be truncated: copy it "
                "again, or save it as UTF-8."
            ) from None
        # Legacy code pages agree on digits and column names, so the guess cannot change a number.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path} is a binary or damaged file, expected text. Save a spreadsheet as CSV, and "
            "unpack a compressed file."
        )
    return text
