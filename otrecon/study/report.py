"""A study's table and its picture of scores."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image  # which matplotlib brings

from otrecon.io.writing import atomic_write
from otrecon.plots import save_figure
from otrecon.plots.canvas import Canvas
from otrecon.plots.text import literal
from otrecon.study.plan import as_text

Row = dict[str, Any]

_END_OF_PNG = b"IEND\xaeB`\x82"
_PANELS = {
    "relative_error": "relative L2 error",
    "position_error": "position error (mm)",
    "contrast": "recovered share of the contrast",
    "dice": "Dice overlap",
}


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


def write_summary(path: Path, name: str, rows: list[Row], swept: list[str]) -> None:
    """Scores against the first swept setting, a line for each of the rest; seeds are averaged."""
    across, *others = [key for key in swept if not key.endswith(".seed")] or swept or ["run"]
    others = [key for key in others if not key.endswith(".seed")]
    ticks = list(dict.fromkeys(as_text(row[across]) for row in rows))
    lines: dict[str, list[Row]] = {}
    for row in rows:
        lines.setdefault(", ".join(as_text(row[key]) for key in others), []).append(row)

    canvas = Canvas(for_file=True)
    prefixes = [prefix for prefix in ("", "mus_") if f"{prefix}dice" in columns(rows)]
    for prefix, panels in zip(prefixes, canvas.axes(len(prefixes), len(_PANELS)), strict=True):
        for ax, (column, label) in zip(panels, _PANELS.items(), strict=True):
            for line, members in lines.items():
                x = np.array([ticks.index(as_text(row[across])) for row in members])
                y = np.array([row.get(prefix + column, np.nan) for row in members])
                means = [y[x == tick].mean() for tick in np.unique(x)]
                (drawn,) = ax.plot(np.unique(x), means, "o-", label=line)
                ax.plot(x, y, ".", color=drawn.get_color(), alpha=0.5)
            slanted = {"rotation": 20, "ha": "right"} if sum(map(len, ticks)) > 30 else {}
            ax.set_xticks(range(len(ticks)), [tick[:40] for tick in ticks], **slanted)
            ax.set(xlabel=across, ylabel=f"{prefix[:3] or 'mua'}: {label}")
            ax.set_ylim(min(0, ax.get_ylim()[0]), 1.05 * ax.get_ylim()[1])
            ax.grid(True, alpha=0.3)
    if others:
        canvas.panels[0, 0].legend(title=", ".join(others), fontsize="small")
    canvas.title(literal(name))
    save_figure(path, canvas.figure)
