"""Plain tables of readings: one row per source, detector and wavelength."""

import difflib
import re
import warnings
from pathlib import Path

import numpy as np

from forward.support.errors import InputError, UnitWarning
from otrecon.io.measurements import Measurements, degrees_per, gather, lag_degrees, modulated
from otrecon.io.text import DELIMITERS, Row, Text, is_comment, is_whole

_COUNTER = "(index|idx|id|number|num|no|nr)?"
# Matched against a heading's letters. The last group, where it matters, is the unit.
_COLUMNS = {
    "source": f"(sources?|src|s){_COUNTER}",
    "detector": f"(detectors?|det|d){_COUNTER}",
    "amplitude": "(amplitudes?|ampl?|intensity|reading)(au|arb|arbunits?|counts|[mμunp]?[vwa])?",
    "phase": "(phases?|phi)(lag|shift|delay)?(?:in)?(deg|degrees?|rad|radians?)?",
    "wavelength": "(wavelengths?|wl|lambda|λ)(?:in)?(nm|[μu]m)?",
    "frequency": "(modulation)?(frequency|freq)(?:in)?([kmg]?hz)?",
    "active": "active",
}
_REQUIRED = {"source", "detector", "amplitude"}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def read_table(
    path: Path, *, phase_unit: str | None = None, decimal: str | None = None, first_index: int = 1
) -> Measurements:
    """Read a table with the columns source, detector, amplitude, and perhaps more."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {decimal!r}.')
    if first_index not in (0, 1):
        raise InputError(f"first_index must be 0 or 1, got {first_index!r}.")
    text = Text(path)
    header, delimiter = _find_header(text)
    header = _with_units(text, header, delimiter)
    columns, units = _columns(text, header)
    rows = _rows(text, header, delimiter, columns)
    values = dict(zip(columns, text.numbers(rows, decimal).T, strict=True))

    pairs = np.column_stack([values["source"], values["detector"]])
    text.require(
        rows,
        is_whole(pairs, first_index),
        f"source and detector as whole numbers from {first_index}. "
        "If they count from 0, pass first_index=0",
    )
    wavelengths = None
    layer: np.ndarray = np.zeros(len(rows), int)
    if not np.isnan(values.get("wavelength", np.nan)).all():
        text.require(rows, values["wavelength"] > 0, "a wavelength in every row")
        scale = 1 if units["wavelength"] in (None, "nm") else 1000
        wavelengths, layer = np.unique(values["wavelength"] * scale, return_inverse=True)
    frequency = None
    if "frequency" in values:
        given = values["frequency"]
        text.require(rows, given == given[0], "one frequency throughout. Split the file")
        frequency = given[0] * (HERTZ[units["frequency"] or "mhz"] / 1e6)
    readings = values["amplitude"]
    if "active" in values:
        text.require(rows, is_whole(values["active"], 0, 1), "active as 0 or 1")
        readings = np.where(values["active"] == 1, readings, np.nan)
    if not np.isnan(values.get("phase", np.nan)).all():
        text.require(rows, ~(readings < 0), "a linear amplitude, 0 or more, beside a phase")
        lag = _lag(path, values["phase"], units["phase"], phase_unit)
        readings = modulated(path, readings, lag)
    if cut_short(pairs[:, 0]):
        warnings.warn(
            f"{path}: the last source has fewer rows than all others. Is the file truncated?",
            stacklevel=3,
        )
    indices = np.column_stack([layer, pairs - first_index]).astype(int)
    places = [f"line {row.line}" for row in rows]
    return Measurements(gather(path, places, indices, readings), wavelengths, frequency)


def write_table(path: Path, data: Measurements) -> None:
    """Write every pair, the missing ones too, so that the shape survives."""
    layer, source, detector = np.indices(data.readings.shape).reshape(3, -1)
    readings = data.readings.ravel()
    columns: dict[str, np.ndarray] = {"source": source + 1, "detector": detector + 1}
    if data.wavelengths is not None:
        columns["wavelength_nm"] = data.wavelengths[layer]
    if data.frequency_mhz is not None:
        columns["frequency_mhz"] = np.full(len(layer), data.frequency_mhz)
    if np.iscomplexobj(readings):
        columns.update(amplitude=np.abs(readings), phase_deg=lag_degrees(readings))
    else:
        columns.update(amplitude=readings)
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    rows = [tuple(columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")


def cut_short(sources: np.ndarray) -> bool:
    """Whether every source has equally many rows, but for the one that ends the file."""
    labels, counts = np.unique(sources, return_counts=True)
    last = labels == sources[-1]
    others = counts[~last]
    return bool(len(others) > 1 and np.ptp(others) == 0 and counts[last][0] < others[0])


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower().replace("°", "deg"))


def _meaning(heading: str) -> str | None:
    return next(
        (name for name in _COLUMNS if re.fullmatch(_COLUMNS[name], _letters(heading))), None
    )


def _find_header(text: Text) -> tuple[Row, str]:
    """The last line before the numbers that names the required columns, and its delimiter."""
    found, closest = None, (-1, 0, set[str | None]())
    for line, content in text.lines[:200]:
        if found and not is_comment(content) and re.search(r"\d", content):
            break
        for delimiter in DELIMITERS:
            if delimiter == " ":
                # Join a bracketed unit to its heading.
                content = re.sub(r"\s+(?=[(\[])", "", content)
            fields = text.split(line, content.lstrip("#% "), delimiter)
            names = {_meaning(field) for field in fields}
            if names >= _REQUIRED:
                found = Row(line, fields), delimiter
                break
            if len(names & _REQUIRED) > closest[0]:
                closest = len(names & _REQUIRED), line, names
    if found:
        return found
    raise text.error(
        closest[1],
        f"found {text.raw[closest[1] - 1]!r:.80}, expected a header with the columns source, "
        "detector and amplitude (linear), and perhaps phase and wavelength. Add or rename: "
        f"{', '.join(sorted(_REQUIRED - closest[2]))}.",
    )


def _with_units(text: Text, header: Row, delimiter: str) -> Row:
    """The header, joined with a row of units if one stands below it."""
    line, content = next(((k, line) for k, line in text.lines if k > header.line), (0, ""))
    units = text.split(line, content, delimiter)
    if len(units) != len(header.fields) or units == header.fields or re.search(r"\d", content):
        return header
    joined = [f"{name} {unit}".strip() for name, unit in zip(header.fields, units, strict=True)]
    for name, unit, heading in zip(header.fields, units, joined, strict=True):
        if _meaning(name) != _meaning(heading):
            raise text.error(line, f"{unit!r} is not a known unit of {name}. Convert the column.")
    return Row(line, joined)


def _columns(text: Text, header: Row) -> tuple[dict[str, int], dict[str, str | None]]:
    """The position and unit of each known column."""
    columns: dict[str, int] = {}
    units: dict[str, str | None] = {}
    for k, heading in enumerate(header.fields):
        if (name := _meaning(heading)) is None:
            continue
        if name in columns:
            raise text.error(
                header.line,
                f"{header.fields[columns[name]]!r} and {heading!r} both name the {name}. "
                "Remove or rename one.",
            )
        columns[name] = k
        units[name] = re.split(f"^{_COLUMNS[name]}$", _letters(heading))[-2]
    for name in {"phase", "wavelength"} - columns.keys():
        for heading in header.fields:
            if name in _letters(heading) or difflib.get_close_matches(
                name, [heading.lower()], 1, 0.75
            ):
                warnings.warn(
                    f"{text.path}: the column {heading!r} is ignored. If it holds the {name}, "
                    f"call it {name!r}.",
                    stacklevel=4,
                )
    return columns, units


def _rows(text: Text, header: Row, delimiter: str, columns: dict[str, int]) -> list[Row]:
    """The fields of the known columns, in each row of data."""
    # Between blanks an empty field leaves no trace, so every field must be there.
    needed = len(header.fields) if delimiter == " " else max(columns.values()) + 1
    named = max(k for k, heading in enumerate(header.fields) if heading) + 1
    whole = []
    for line, content in text.lines:
        if line <= header.line or is_comment(content) or re.fullmatch(r"[\s|:=+-]+", content):
            continue
        fields = text.split(line, content, delimiter)
        if fields == header.fields:
            continue
        if len(fields) < needed or any(fields[named:]):
            advice = (
                "The file may be truncated: copy it again, or mend that line."
                if len(fields) < needed
                else "Name every column; with decimal commas, separate columns by semicolons."
            )
            raise text.error(
                line, f"found {len(fields)} fields in {content!r:.60}, expected {named}. {advice}"
            )
        for name, label in (("source", "source|src|s"), ("detector", "detector|det|d")):
            fields[columns[name]] = re.sub(rf"(?i)^({label})[ _]?(?=\d)", "", fields[columns[name]])
        whole.append(Row(line, fields))
    if not whole:
        raise text.error(header.line, "no rows follow the header. The file may be truncated.")
    text.check_ending(whole)
    return [Row(line, [fields[k] for k in columns.values()]) for line, fields in whole]


def _lag(path: Path, phase: np.ndarray, stated: str | None, given: str | None) -> np.ndarray:
    if stated and given and degrees_per(stated) != degrees_per(given):
        raise InputError(f"{path} gives its phase in {stated}, not {given}. Drop phase_unit.")
    if not (stated or given) and 0 < np.nanmax(np.abs(phase)) <= 2 * np.pi:
        warnings.warn(
            f"{path}: every phase is below 2π, but is read as degrees. "
            'Head the column "phase_rad" or "phase_deg", or pass phase_unit.',
            UnitWarning,
            stacklevel=4,
        )
    return phase * degrees_per(stated or given or "deg")
