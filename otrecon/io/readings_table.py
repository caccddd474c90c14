"""Plain tables of readings: one row per source, detector and wavelength."""

from pathlib import Path

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.measurements import Measurements, gather, lag_degrees, modulated
from otrecon.io.table import COUNTER, Table
from otrecon.io.text import Text, is_whole
from otrecon.io.units import HERTZ, amplitude_scales, degrees_per

_COLUMNS = {
    "source": f"(sources?|src|s){COUNTER}",
    "detector": f"(detectors?|det|d){COUNTER}",
    "amplitude": "(amplitudes?|ampl?|intensity|reading)(au|arb|arbunits?|counts|[mμunp]?[vwa])?",
    "phase": "(phases?|phi)(lag|shift|delay)?(?:in)?(deg|degrees?|rad|radians?)?",
    "wavelength": "(wavelengths?|wl|lambda|λ)(?:in)?(nm|[μu]m)?",
    "frequency": "(modulation)?(frequency|freq)(?:in)?([kmg]?hz)?",
    "active": "active",
    "unit": "(amplitude|data)?units?",
}
_EXPECTED = "source, detector and amplitude (linear), and perhaps phase and wavelength"


def read_table(
    path: Path, *, phase_unit: str | None = None, decimal: str | None = None, first_index: int = 1
) -> Measurements:
    """Read a table with the columns source, detector, amplitude, and perhaps more."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {decimal!r}.')
    if first_index not in (0, 1):
        raise InputError(f"first_index must be 0 or 1, got {first_index!r}.")
    text = Text(path)
    table = Table(text, _COLUMNS, {"source", "detector", "amplitude"}, _EXPECTED)
    for name in ("phase", "wavelength"):
        for heading in table.lookalikes(name):
            warn(f"{path}: the column {heading!r} is ignored. If it holds the {name}, call it so.")
    table.strip("source", "source|src|s")
    table.strip("detector", "detector|det|d")
    rows, units = table.rows, table.units
    values = table.numbers([name for name in table.columns if name != "unit"], decimal)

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
    if "unit" in table.columns:
        readings = readings * amplitude_scales(table.words("unit"), str(path))
    if "active" in values:
        text.require(rows, is_whole(values["active"], 0, 1), "active as 0 or 1")
        readings = np.where(values["active"] == 1, readings, np.nan)
    if not np.isnan(values.get("phase", np.nan)).all():
        text.require(rows, ~(readings < 0), "a linear amplitude, 0 or more, beside a phase")
        lag = _lag(path, values["phase"], units["phase"], phase_unit)
        readings = modulated(path, readings, lag)
    if cut_short(pairs[:, 0]):
        warn(f"{path}: the last source has fewer rows than all others. Is the file truncated?")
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


def _lag(path: Path, phase: np.ndarray, stated: str | None, given: str | None) -> np.ndarray:
    if stated and given and degrees_per(stated) != degrees_per(given):
        raise InputError(f"{path} gives its phase in {stated}, not {given}. Drop phase_unit.")
    if not (stated or given) and 0 < np.nanmax(np.abs(phase)) <= 2 * np.pi:
        warn(
            f"{path}: every phase is below 2π, but is read as degrees. "
            'Head the column "phase_rad" or "phase_deg", or pass phase_unit.',
            UnitWarning,
        )
    return phase * degrees_per(stated or given or "deg")
