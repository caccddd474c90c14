"""Plain tables of readings: one row per source, detector and wavelength, or per distance."""

import re
from itertools import compress
from pathlib import Path

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.headings import Column
from otrecon.io.measurements import Measurements, gather, lag_degrees, modulated
from otrecon.io.table import COUNTER, Table
from otrecon.io.table_rows import NoHeader
from otrecon.io.text import Text, flags_as_numbers, is_whole
from otrecon.io.units import (
    AMPLITUDE,
    FREQUENCY,
    LENGTH,
    PHASE,
    WAVELENGTH,
    degrees_per,
    in_one_unit,
    letters,
    symbol,
)

COLUMNS = {
    "source": Column(f"(?!snr)(sources?|src|s){COUNTER}"),
    "detector": Column(f"(detectors?|det|d){COUNTER}"),
    "amplitude": Column("amplitudes?|ampl?|intensity|reading", AMPLITUDE),
    "phase": Column("(phases?|phi)(lag|shift|delay)?", PHASE),
    "wavelength": Column("(wavelengths?|wl|lambda|λ){1,2}", WAVELENGTH),
    "frequency": Column("(modulation)?(frequency|freq)", FREQUENCY),
    "active": Column("(is)?active"),
}
_BY_DISTANCE = COLUMNS | {
    "distance": Column("(sourcedetector|sd)?(distances?|dist|separations?)|sds|rho|ρ|r", LENGTH)
}
_EXPECTED = "source, detector and amplitude (linear), and perhaps phase and wavelength"
# What a title or a comment may say of the whole table.
_NOTED_WAVELENGTHS = (
    r"(?<![\d.,/-])(?P<number>\d{3,4}(?:\.\d+)?) ?nm\b",
    r"(?:wavelength|lambda|λ)[\W_]+(?:nm\W+)?(?P<number>\d{3,4})\W*$",
    r"(?:wavelength|lambda|λ)\W+(?P<number>\d[.,]\d+) ?(?P<unit>[uμ]m)\b",
)
_NUMBER = r"(?P<number>\d+(?:[.,]\d+)?(?:e\+?\d)?)"
# An instrument has other frequencies too, and that of its samples is seldom in MHz.
_FREQUENCY = r"(?<!sampling[ _])(?<!sample[ _])(?<!repetition[ _])freq[a-z]*"
_NOTED_FREQUENCIES = (
    rf"(?:{_FREQUENCY}|modulat\w*|\bat|\bf|nm)\W+{_NUMBER} ?(?P<unit>[MG]Hz)\b",
    rf"^\W*{_NUMBER} ?(?P<unit>[MG]Hz)\s*(?:[,;]|\W*$)",
    rf"{_FREQUENCY}[\W_]+(?P<unit>[MG]Hz)\W+{_NUMBER}\W*$",
)
# Columns that would leave rows out, if they were understood.
_VERDICTS = (
    r"(?i)(is)?[ _]?(inactive|in ?use|used?|valid|enabled?|good|bad|(in|ex)cluded?|rejected)"
)


def read_table(
    path: Path, *, phase_unit: str | None = None, decimal: str | None = None, first_index: int = 1
) -> Measurements:
    """Read a table with the columns source, detector, amplitude, and perhaps more.

    With a distance in place of the first two, the detectors lie along x from one source.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {decimal!r}.')
    if first_index not in (0, 1):
        raise InputError(f"first_index must be 0 or 1, got {first_index!r}.")
    text = Text(path, on_decimals='Pass decimal="," or decimal="."')
    table = _table(text)
    rows = table.rows
    if "active" in table.columns:
        flags_as_numbers(rows, [table.columns["active"]])
    values = table.numbers(list(table.columns), decimal)

    places = {}
    if "distance" in values:
        distances, detector = _distances(table, values)
        places = {"sources": np.zeros((1, 3)), "detectors": distances[:, None] * [1, 0, 0]}
        values |= {"source": 0 * detector + first_index, "detector": detector + first_index}
    pairs = np.column_stack([values["source"], values["detector"]])
    text.require(
        rows,
        is_whole(pairs, first_index),
        f"source and detector as whole numbers from {first_index}. "
        "If they count from 0, pass first_index=0",
    )
    wavelengths, layer = _wavelengths(table, values)
    frequency = _frequency(table, values)
    lag = None
    if not np.isnan(values.get("phase", np.nan)).all():
        lag = _lag(path, values["phase"], table.factors("phase"), phase_unit)
    readings, unit = _amplitudes(table, values)
    if lag is not None:
        text.require(rows, ~(readings < 0), "a linear amplitude, 0 or more, beside a phase")
        readings = modulated(path, readings, lag)
    _warn_of_unread(table)
    if cut_short(pairs[:, 0]):
        warn(f"{path}: the last source has fewer rows than all others. Is the file truncated?")
    indices = np.column_stack([layer, pairs - first_index]).astype(int)
    kept = _without_retaken(indices, values.get("active", np.ones(len(rows))) == 1)
    lines = [f"line {rows[k].line}" for k in kept]
    gathered = gather(path, lines, indices[kept], readings[kept])
    return Measurements(
        gathered, wavelengths, frequency, places.get("sources"), places.get("detectors"), unit=unit
    )


def _table(text: Text) -> Table:
    """With numbered optodes, or else with distances alone."""
    try:
        table = Table(text, COLUMNS, {"source", "detector", "amplitude"}, _EXPECTED)
    except NoHeader as lacking:
        try:
            table = Table(text, _BY_DISTANCE, {"distance", "amplitude"}, _EXPECTED)
        except NoHeader:
            raise lacking from None
        if "source" in table.columns:
            raise lacking from None
        return table
    table.strip("source", "source|src|s")
    table.strip("detector", "detector|det|d")
    return table


def _distances(table: Table, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distances in mm, in the order that they first come, and which each row has, `(rows,)`."""
    each = table.converted("distance", values)
    table.text.require(table.rows, each >= 0, "a distance of 0 or more in every row")
    distances = list(dict.fromkeys(each.tolist()))
    return np.array(distances), np.array([distances.index(x) for x in each])


def _without_retaken(indices: np.ndarray, active: np.ndarray) -> list[int]:
    """The rows, but for inactive ones whose channel `indices` `(rows, 3)` an active one has too."""
    channels = list(map(tuple, indices.tolist()))
    measured = set(compress(channels, active))
    return [k for k, channel in enumerate(channels) if active[k] or channel not in measured]


def _wavelengths(
    table: Table, values: dict[str, np.ndarray]
) -> tuple[np.ndarray | None, np.ndarray]:
    """The wavelengths in nm, if any are stated, and which of them each row has, `(rows,)`."""
    if np.isnan(values.get("wavelength", np.nan)).all():
        noted = table.notes.value(WAVELENGTH, _NOTED_WAVELENGTHS)
        return None if noted is None else np.array([noted]), np.zeros(len(table.rows), int)
    table.text.require(table.rows, values["wavelength"] > 0, "a wavelength in every row")
    return np.unique(table.converted("wavelength", values), return_inverse=True)


def _frequency(table: Table, values: dict[str, np.ndarray]) -> float | None:
    """The frequency in MHz, if one is stated."""
    if np.isnan(values.get("frequency", np.nan)).all():
        return table.notes.value(FREQUENCY, _NOTED_FREQUENCIES)
    mhz = table.converted("frequency", values)
    table.text.require(table.rows, mhz == mhz[0], "one frequency throughout. Split the file")
    return float(mhz[0])


def _amplitudes(table: Table, values: dict[str, np.ndarray]) -> tuple[np.ndarray, str | None]:
    """The amplitudes `(rows,)`, NaN where a row is inactive, and their unit if it is stated."""
    amplitudes = values["amplitude"]
    unit = table.units["amplitude"] or None
    table.notes.factor(AMPLITUDE, 1 if unit else None)  # Refuses a title that says dB.
    if cells := table.unit_cells("amplitude", whatever=True):
        if unit:
            alike = np.array(
                [letters(symbol(cell)) in ("", letters(symbol(unit))) for cell in cells]
            )
            table.text.require(table.rows, alike, "the unit that heads amplitude. Keep one")
        scales, unit = in_one_unit(cells, str(table.text.path))
        amplitudes = amplitudes * scales
    if "active" in values:
        expected = "active as 0 or 1, or as FALSE or TRUE"
        table.text.require(table.rows, is_whole(values["active"], 0, 1), expected)
        amplitudes = np.where(values["active"] == 1, amplitudes, np.nan)
    return amplitudes, unit


def _warn_of_unread(table: Table) -> None:
    table.warn_of_unread()
    for heading in table.header.fields:
        if re.fullmatch(_VERDICTS, heading) and not table.lookalike(heading):
            warn(
                f"{table.text.path}: the column {heading!r} is ignored. To leave rows out, give "
                "them 0 in a column called active."
            )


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


def _lag(path: Path, phase: np.ndarray, stated: np.ndarray | None, given: str | None) -> np.ndarray:
    """The phase in degrees, from the degrees in the file's unit, or else the `given` unit."""
    if stated is not None:
        if given and (stated != degrees_per(given)).any():
            raise InputError(f"{path} does not give its phase in {given}. Drop phase_unit.")
        return phase * stated
    if not given and 0 < np.nanmax(np.abs(phase)) <= 2 * np.pi:
        warn(
            f"{path}: every phase is below 2π, but is read as degrees. "
            'Head the column "phase_rad" or "phase_deg", or pass phase_unit.',
            UnitWarning,
        )
    return phase * degrees_per(given or "deg")
