"""Tables of results, written for a spreadsheet to open."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from otrecon.io.writing import atomic_write

# A spreadsheet runs a field that starts with one of these, also after blanks and in full width.
_FORMULA = tuple("=+-@＝＋－＠")
_CONTROL = tuple("\t\r\n")

Field = str | float | None


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Iterable[Field]]) -> None:
    """Write CSV in which text is quoted and is never a formula. None and NaN are empty.

    Numbers keep ten digits, which hides their rounding.
    """
    with atomic_write(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(field: Field) -> str | float:
    if isinstance(field, float):
        return "" if math.isnan(field) else float(f"{field:.10g}")
    if not isinstance(field, str):
        return "" if field is None else field
    is_formula = field.lstrip().startswith(_FORMULA) or field.startswith(_CONTROL)
    return f"'{field}" if is_formula else field
