"""A correlator's table: a column of lags, and a column of g2 for each detector."""

import re
from typing import NamedTuple

import numpy as np

from forward.support.checks import choice
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.archive import PathLike
from otrecon.io.headings import Column, Vocabulary
from otrecon.io.notes import Notes
from otrecon.io.table import Table
from otrecon.io.table_rows import NoHeader
from otrecon.io.text import Row, Text, is_comment, is_missing
from otrecon.io.units import MILLIMETRES, SECONDS, Quantity, letters

_UNITS = {unit: SECONDS[unit] for unit in ("s", "ms", "us", "μs", "ns")}
_LAG = Quantity("lag", _UNITS, "s, ms, µs or ns", r"[mnuμ]?s|(?:milli|micro|nano)?sec(?:ond)?s?")
_COLUMNS = {"lag": Column("(time|correlation)?(lag|tau|τ|delay|time|t)s?(time)?s?", _LAG)}
_DISTANCE = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?(mm|cm)(?![a-z])")


class Curves(NamedTuple):
    """What `read_correlation` gives, and the `distances` in mm that head the curves, or NaN."""

    lags: np.ndarray
    g2: np.ndarray
    distances: np.ndarray


def read_correlation(
    path: PathLike, *, lag_unit: str | None = None, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The lags `(lags,)` in s, and g2 `(1, detectors, lags)` with NaN where it is missing.

    The lags are headed "lag", "tau" or "delay", or without a header come first. Every other column
    that falls from 1 + β towards 1 is a detector's curve, and so is one that is headed "g2-1".

    Args:
        lag_unit: "s", "ms", "us" or "ns", if the file does not say. By default it is s.
        decimal: "." or ",", if the numbers do not show which.
    """
    return read_curves(path, lag_unit, decimal)[:2]


def read_curves(path: PathLike, lag_unit: str | None, decimal: str | None) -> Curves:
    """See `read_correlation`."""
    text = Text(path, 'Pass decimal="," or decimal="."')
    if decimal is not None:
        choice(decimal, "decimal", (".", ","))
    given = None if lag_unit is None else _UNITS[choice(lag_unit, "lag_unit", _UNITS)]
    try:
        rows, headings, stated = _headed(text)
    except NoHeader:
        words, rows = text.blocks()
        last = "".join(text.names(words)[-1:])
        if len(last.split()) == len(rows[0].fields) or Vocabulary(_COLUMNS).is_mentioned_in(last):
            raise  # that is a header, and no title
        headings = [f"column {k + 1}" for k in range(len(rows[0].fields))]
        stated = Notes(text, text.notes(rows[0].line)).factor(_LAG)
        text.require(rows, np.array([len(x.fields) == len(headings) for x in rows]), "a full row")
        text.check_ending(rows)
    if stated is not None and given is not None and np.any(stated != given):
        raise InputError(f"{text.path} states another unit of lags than {lag_unit}. Drop lag_unit.")

    values = text.numbers(rows, decimal)
    lags = values[:, 0] * (stated if stated is not None else given or 1.0)
    text.require(rows, lags >= 0, "a lag of 0 or more")
    is_first = np.isin(np.arange(len(lags)), np.unique(lags, return_index=True)[1])
    text.require(rows, is_first, "each lag once, with a column for each detector")
    if stated is None and given is None and lags[lags > 0].min(initial=np.inf) >= 1e-4:
        message = f"{text.path} names no unit, and its lags are long for s. If so, pass lag_unit."
        warn(message, UnitWarning)
    order = np.argsort(lags)
    headings, g2 = _curves(text, headings[1:], values[order, 1:].T)
    return Curves(lags[order], g2[None], np.array([_distance(x) for x in headings]))


def _distance(heading: str) -> float:
    """In mm, from a heading such as "g2 at 2.5 cm"."""
    found = _DISTANCE.findall(heading.lower())
    if len(found) != 1:
        return np.nan
    number, unit = found[0]
    return float(number.replace(",", ".")) * MILLIMETRES[unit]


def _headed(text: Text) -> tuple[list[Row], list[str], np.ndarray | float | None]:
    """The rows and the headings, with the lags first; and what takes those to s, if it is said."""
    table = Table(text, _COLUMNS, {"lag"}, "lag, and one for each curve")
    factors: np.ndarray | float | None = table.factors("lag")
    line = table.header.line
    if factors is None and is_comment(text.raw[line - 1]):  # such as "# lags in ms"
        factors = Notes(text, [(line, text.raw[line - 1])]).factor(_LAG)
    kept = [table.columns["lag"]]
    for position in table.unread():
        cells = table.cells(position)
        is_numeric = any(cell.lstrip("+-.,")[:1].isdigit() for cell in cells)
        # A detector that has no values keeps its place.
        if is_numeric or (table.header.fields[position] and all(map(is_missing, cells))):
            kept.append(position)
    columns = zip(*map(table.cells, kept), strict=True)
    rows = [Row(row.line, list(cells)) for row, cells in zip(table.rows, columns, strict=True)]
    return rows, [table.header.fields[k] for k in kept], factors


def _curves(text: Text, headings: list[str], columns: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The headings and the values of the columns that hold g2."""
    curves = []
    kept = []
    others = []
    for heading, column in zip(headings, columns, strict=True):
        lacks_one = "g2minus1" in letters(heading.replace("-", "minus"))
        curve = column + lacks_one
        known = curve[~np.isnan(curve)]
        if not known.size or (0.98 < np.median(known) < 2.1 and known[0] > 1):
            curves.append(curve)
            kept.append(heading)
        else:
            others.append(heading)
    if not any(np.isfinite(curve).any() for curve in curves):
        raise InputError(
            f"{text.path} holds no column of g2, which falls from 1 + β to 1. Give each lag a row, "
            'and head a column "g2-1" if 1 has been taken off it.'
        )
    if others:
        warn(f"{text.path}: {', '.join(map(repr, others)):.200} is no g2, and is left out.")
    return kept, np.array(curves)
