"""A study's table, with a row for each run."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image  # which matplotlib brings

from otrecon.io.writing import atomic_write
from otrecon.study.plan import as_text

Row = dict[str, Any]

_END_OF_PNG = b"IEND\xaeB`\x82"


def columns(rows: list[Row]) -> list[str]:
    """Every key of any row, in the order of the fullest."""
    return list(dict.fromkeys(key for row in [max(rows, key=len), *rows] for key in row))


def write_table(path: Path, rows: list[Row]) -> None:
    """Write CSV in which text is quoted and is never a formula. A missing score is empty."""
    with atomic_write(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(names := columns(rows))
        writer.writerows([_cell(row.get(name)) for name in names] for row in rows)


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


def _cell(value: Any) -> Any:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    text = as_text(value)
    formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(tuple("\t\r\n"))
    return f"'{text}" if formula else text
