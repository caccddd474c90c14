"""Bytes to text, in whatever encoding; and what a file is, if it is not text."""

import codecs
import re
from pathlib import Path

from forward.support.errors import InputError
from forward.support.memory import require_memory

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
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
_FIRST_BYTES = 1 << 16
# What text takes once it is split into lines, and those into fields.
_BYTES_PER_CHARACTER = 40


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


def decode(path: Path) -> str:
    """The text of a file."""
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


def split_lines(text: str) -> list[str]:
    """The lines of a text. Each conversion to Windows' line ends may have added a return."""
    return re.split(r"\r{0,9}\n|\r", text)
