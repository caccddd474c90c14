"""NIRFAST's readings (`.paa`) and its list of measured pairs (`.link`)."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from forward.support.errors import InputError
from otrecon.io.archive import PathLike, companion
from otrecon.io.measurements import Measurements, gather, lag_degrees, modulated
from otrecon.io.notes import Notes
from otrecon.io.readings_table import COLUMNS, cut_short, read_table
from otrecon.io.repeats import without_repeats
from otrecon.io.table import Table
from otrecon.io.text import Row, Text, flags_as_numbers, is_whole
from otrecon.io.units import AMPLITUDE, PHASE

# How a fluorescence file prefixes "amplitude" and "phase".
_PREFIXES = {"excitation": ("", "x"), "fluorescence": ("fl",), "emission": ("mm", "m")}
_PAIR = (["source", "det"], ["source", "detector"])
_LINK = {name: COLUMNS[name] for name in ("source", "detector", "active")}
_OWN_HEADING = r"source|det(ector)?|active|(x|fl|mm?)?(amplitude|phase)|w\d+(\.\d+)?"


def read_link(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The pairs `(pairs, 2)`, from 0, and which are active `(pairs, wavelengths or 1)`.

    An inactive pair may have the detector -1.
    """
    text = Text(path)
    words, rows = text.blocks()
    # Old files have no header, so words above them are a title, unless there is one a column.
    has_header = bool(text.names(words[-1:])) and len(words[-1].fields) in (3, len(rows[0].fields))
    if has_header or any(_header([row])[:2] in _PAIR for row in words):
        if _header(words)[:2] not in _PAIR or set(_header(words)[3:]) - {"active"}:
            # As a spreadsheet may leave it: in another order, or with more columns.
            table = Table(text, _LINK, set(_LINK), "source, detector and active")
            table.warn_of_unread()
            rows = [Row(k, [row[table.columns[name]] for name in _LINK]) for k, row in table.rows]
        width = max(3, len(rows[0].fields))
        flags_as_numbers(rows, range(2, width))
        values = text.matrix(rows, [width], "source, detector, active")
        active = values[:, 2:]
        return _pairs(text, rows, values, active), active == 1
    values = text.matrix(rows, [len(rows[0].fields)], "a source's detectors, padded with 0")
    text.require(rows, is_whole(values, 0), "detector numbers from 1, or 0 for none")
    if not values.any():
        raise InputError(f"{text.path} links no source to a detector: it holds only zeros.")
    pairs = np.column_stack([np.nonzero(values)[0], values[values > 0] - 1]).astype(int)
    return pairs, np.ones((len(pairs), 1), bool)


def read_paa(
    path: Path, *, link: PathLike | None = None, signal: str = "excitation"
) -> Measurements:
    """Read a `.paa` file. Old ones name no pairs, and take them from `link`."""
    text = Text(path)
    words, rows = text.blocks()
    header = _header(words)
    if signal == "excitation" and _is_plain_table(text, words, rows):
        table = read_table(path)
        # NIRFAST writes a phase of 0 for steady light.
        is_steady = not np.nan_to_num(table.readings.imag).any()
        return replace(table, readings=table.readings.real) if is_steady else table
    wavelengths = [float(name[1:]) for name in header if re.fullmatch(r"w\d+(\.\d+)?", name)]
    count = max(1, len(wavelengths))
    names = _columns(text, words, len(rows[0].fields), len(wavelengths))
    flags_as_numbers(rows, [k for k, name in enumerate(names) if name == "active"])
    values = text.matrix(rows, [len(names)], " ".join(dict.fromkeys(names)))
    notes = Notes(text, text.notes(rows[0].line))
    notes.require_own_unit(AMPLITUDE, "linear amplitudes")

    def columns(part: str, of: str = "excitation") -> np.ndarray:
        return values[:, np.isin(names, [prefix + part for prefix in _PREFIXES[of]])]

    amplitude = columns("amplitude", signal)
    lag = columns("phase", signal)
    if amplitude.shape[1] != count:
        held = [name for name in _PREFIXES if columns("amplitude", name).shape[1] == count]
        raise InputError(
            f"{path} has the columns {' '.join(names)}, expected one amplitude of the {signal}. "
            + (
                f'read_measurements reads them, with signal="{held[0]}".'
                if held
                else "Correct its header."
            )
        )
    lag = lag * (notes.factor(PHASE) or 1) if lag.size else np.zeros(amplitude.shape)
    if names[0] == "source":
        active = columns("active") if "active" in names else np.ones((len(rows), 1))
        pairs = _pairs(text, rows, values, active)
    else:
        link = companion(path.with_suffix(""), ".link") if link is None else Path(link)
        if not link.is_file():
            raise InputError(
                f"{path} is in NIRFAST's old layout, which names no sources or detectors, and "
                f"{link} does not exist. Pass the mesh's .link file as `link`."
            )
        pairs, active = read_link(link)
        if len(pairs) != len(rows) or active.shape[1] not in (1, count):
            cut = f"{path.name} is truncated, or " if len(rows) < len(pairs) else ""
            raise InputError(
                f"{path} has {len(rows)} rows at {count} wavelengths, but {link} lists "
                f"{len(pairs)} pairs at {active.shape[1]}: {cut}they do not belong together."
            )
    readings, lag = (np.where(active == 1, column, np.nan) for column in (amplitude, lag))
    # NIRFAST writes a phase of 0 for steady light.
    if np.nan_to_num(lag).any():
        text.require(rows, ~(readings < 0), "linear amplitudes, 0 or more")
        readings = modulated(path, readings, lag)
    indices = np.column_stack([np.tile(np.arange(count), len(rows)), np.repeat(pairs, count, 0)])
    places = np.repeat([f"line {row.line}" for row in rows], count)
    real = indices[:, 2] >= 0
    if not real.any():
        raise InputError(f"{path} holds no usable reading: every detector is 0.")
    return Measurements(
        gather(path, places[real].tolist(), indices[real], readings.ravel()[real]),
        np.array(wavelengths) if wavelengths else None,
    )


def write_paa(path: Path, data: Measurements) -> None:
    """Write every pair, the missing ones as inactive."""
    names = ["active", "amplitude", "phase"]
    if data.wavelengths is not None:
        names = [f"w{nm:.10g}" for nm in data.wavelengths]
    readings = data.readings.reshape(len(data.readings), -1).T
    amplitude = readings
    lag = np.zeros(readings.shape)
    if np.iscomplexobj(readings):
        amplitude = np.abs(readings)
        lag = lag_degrees(readings)
    triples = np.stack([~np.isnan(readings), amplitude, lag], axis=-1).reshape(len(readings), -1)
    pairs = np.indices(data.readings.shape[1:]).reshape(2, -1).T + 1
    header = "\t".join(["source", "det", *names])
    np.savetxt(path, np.hstack([pairs, triples]), "%.17g", "\t", header=header, comments="")


def _header(words: list[Row]) -> list[str]:
    return [name.lower() for name in words[-1].fields] if words else []


def _is_plain_table(text: Text, words: list[Row], rows: list[Row]) -> bool:
    """Whether a spreadsheet has moved its columns, added to them, or emptied some cells."""
    if not any({"source", "amplitude"} <= set(_header([row])) for row in words):
        return False
    header = _header(words)
    if header[:2] not in _PAIR or not all(re.fullmatch(_OWN_HEADING, word) for word in header):
        return True
    # NIRFAST's own columns may be parted by any blanks, among which an empty cell is lost.
    tabs = {text.raw[row.line - 1].count("\t") for row in (words[-1], *rows)}
    return tabs == {len(header) - 1} and any(len(row.fields) < len(header) for row in rows)


def _columns(text: Text, words: list[Row], width: int, wavelengths: int) -> list[str]:
    """A name for each column of numbers. Any layout may leave its phases out."""
    header = _header(words)
    pair = ["source", "detector"] if header[:2] in _PAIR else []
    named = header[len(pair) :]
    known = [bool(re.fullmatch(r"active|(x|fl|mm?)?(amplitude|phase)", name)) for name in named]
    if wavelengths or (header[:1] != ["source"] and not any(known)):
        each = ["active", "amplitude", "phase"] if pair else ["amplitude", "phase"]
        layouts = [pair + part * max(1, wavelengths) for part in (each, each[:-1])]
    elif named and all(known) and len(set(named)) == len(named):
        layouts = [pair + named, pair + named[: -1 if named[-1] == "phase" else None]]
    else:
        raise text.error(
            words[-1].line,
            f"found {' '.join(header)!r:.80}, expected 'source det active amplitude phase' "
            "or 'source det w661 ...'. To read it as a plain table, name it .txt.",
        )
    return layouts[1] if width == len(layouts[1]) else layouts[0]


def _pairs(text: Text, rows: list[Row], values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The source and detector `(rows, 2)` of each row, from 0, given its flags `active`."""
    text.require(rows, is_whole(active, 0, 1), "active as 0 or 1, or as FALSE or TRUE")
    # NIRFAST saves the padding of an old link file as inactive rows, with the detector 0.
    padding = (values[:, 1] == 0) & ~active.any(axis=1)
    counted = is_whole(values[:, 0], 1) & (is_whole(values[:, 1], 1) | padding)
    text.require(rows, counted, "source and detector as whole numbers from 1")

    def refusal(first: int, repeat: int) -> InputError:
        return text.error(
            rows[repeat].line,
            f"repeats the pair of line {rows[first].line}, but not whether it is active. Keep one.",
        )

    without_repeats(map(tuple, values[:, :2].tolist()), active, refusal)
    if cut_short(values[:, 0]):
        raise text.error(
            rows[-1].line,
            "the last source has fewer rows than all others, so the file may be truncated. "
            "Copy it again; if it is whole, list the missing pairs with active 0.",
        )
    return values[:, :2].astype(int) - 1
