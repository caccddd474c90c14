"""A study's table, with a row for each run."""

from pathlib import Path
from typing import Any

from PIL import Image  # which matplotlib brings

from otrecon.io.spreadsheet import Field, write_rows
from otrecon.study.plan import as_text

Row = dict[str, Any]

_END_OF_PNG = b"IEND\xaeB`\x82"


def columns(rows: list[Row]) -> list[str]:
    """Every key of any row, in the order of the fullest."""
    return list(dict.fromkeys(key for row in [max(rows, key=len), *rows] for key in row))


def write_table(path: Path, rows: list[Row]) -> None:
    """As CSV, in which a missing score is empty."""
    names = columns(rows)
    write_rows(path, names, ([_field(row.get(name)) for name in names] for row in rows))


def is_table(path: Path) -> bool:
    """Whether a file starts as the table of a study does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(100).startswith(b'"study","run",')


def is_picture(path: Path) -> bool:
    """Whether a file is a whole PNG, by the checksums of its parts."""
    try:
        with Image.open(path) as picture:
            picture.verify()
        return path.read_bytes().endswith(_END_OF_PNG)
    except (OSError, SyntaxError, ValueError):
        return False


def _field(value: Any) -> Field:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number or value is None else as_text(value)
