"""Bytes to lines, lines to fields, fields to numbers. Every text reader goes through here."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forward.support.errors import InputError, warn
from forward.support.memory import require_memory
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
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"\x89HDF": "an HDF5 file. If it is SNIRF, give it the suffix .snirf",
    b"MATLAB 5.0 MAT": "a MATLAB file. If it is a Homer recording, give it the suffix .nirs",
    b"MATLAB 7.3 MAT": "a MATLAB file. If it is a Homer recording, give it the suffix .nirs",
    b"\x93NUMPY": "a NumPy array. Open it with numpy.load",
    b"version https://git-lfs": "a Git LFS pointer. Fetch its content with `git lfs pull`",
}
# Spreadsheets write truth in the language of their menus.
_FLAGS = dict.fromkeys(["true", "yes", "wahr", "vrai", "verdadero", "vero", "waar"], "1") | (
    dict.fromkeys(["false", "no", "falsch", "faux", "falso", "onwaar"], "0")
)
_FIRST_BYTES = 1 << 16
# What text takes once it is split into lines, and those into fields.
_BYTES_PER_CHARACTER = 40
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
        text = unicodedata.normalize("NFKC", _decode(self.path))
        text = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", text)
        lines = re.split(r"\r*\n|\r", re.sub("[−–]", "-", text))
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
        width, joined = len(self.split(line, content, delimiter)), content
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


def identify(path: Path) -> str | None:
    """What a file's first bytes show it to be, and what to do with it."""
    with path.open("rb") as file:
        start = file.read(32)
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)


def _encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, or that the places of zero bytes betray."""
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    zeros = tuple(data[k::4].count(0) > len(data) / 6 for k in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get(zeros)  # type: ignore[arg-type]


def _decode(path: Path) -> str:
    if kind := identify(path):
        raise InputError(f"Expected text, but {path} is {kind}.")
    with path.open("rb") as file:
        data = file.read(_FIRST_BYTES)
        # A large file of another kind shows that at its start, so the rest need not be read.
        if b"\0" not in data or _encoding(data):
            needed = _BYTES_PER_CHARACTER * path.stat().st_size
            require_memory(needed, f"The text of {path}", "Check that it is the right file.")
            data += file.read()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding and error.end == len(data):
            raise InputError(
                f"{path} ends within a character, so it is truncated. Copy it again."
            ) from None
        if encoding:
            raise InputError(
                f"{path} starts as {encoding}, but byte {error.start} is in another encoding. "
                "Save it as UTF-8."
            ) from None
        # Legacy code pages agree on digits and column names, so the guess cannot change a number.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}, line {line}: found a zero byte, expected text. The file is damaged, mixes "
            "encodings, or is in a format that is not read. Save it as CSV in UTF-8."
        )
    return text
