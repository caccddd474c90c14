"""Read and write measurements and recordings in the format that a file's suffix names."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from forward.support.checks import choice, number, real_array
from forward.support.errors import InputError
from otrecon.io.archive import PathLike, existing_file
from otrecon.io.homer import read_homer, read_homer_mean
from otrecon.io.measurements import Measurements, require_few_pairs
from otrecon.io.optodes import landmarks_among_optodes
from otrecon.io.paa import read_paa, write_paa
from otrecon.io.readings_table import read_table, write_table
from otrecon.io.recording import Recording
from otrecon.io.snirf import read_snirf, read_snirf_recording
from otrecon.io.snirf_file import open_snirf
from otrecon.io.snirf_probe import read_layout
from otrecon.io.snirf_writer import write_snirf
from otrecon.io.writing import atomic_write

_READERS: dict[str, Callable[..., Measurements]] = {
    ".paa": read_paa,
    ".snirf": read_snirf,
    ".nirs": read_homer_mean,
}
RECORDINGS: dict[str, Callable[..., Recording]] = {
    ".snirf": read_snirf_recording,
    ".nirs": read_homer,
}
_WRITERS = {".paa": write_paa, ".snirf": write_snirf} | dict.fromkeys(
    [".csv", ".tsv", ".txt"], write_table
)


def read_measurements(
    path: PathLike,
    *,
    shape: tuple[int, int] | None = None,
    frequency_mhz: float | None = None,
    phase_unit: str | None = None,
    decimal: str | None = None,
    first_index: int | None = None,
    link: PathLike | None = None,
    time: tuple[float, float] | None = None,
    signal: str | None = None,
    pulse: str | None = None,
    dim: int | None = None,
    block: int | None = None,
    run: int | None = None,
    moment_unit: str | None = None,
) -> Measurements:
    """Read a NIRFAST `.paa`, a `.snirf` or a Homer `.nirs` file, or else a plain table.

    The options supply what a file leaves unsaid. One that does not apply is an error.

    Args:
        path: the file.
        shape: `(sources, detectors)` of the probe, if its last optodes have no readings.
        frequency_mhz: the modulation frequency. In SNIRF it chooses among several; 0 is steady.
        phase_unit: "deg" or "rad". Tables default to degrees; SNIRF has no default.
        decimal: "." or ",", for a table whose numbers all read like 1,234.
        first_index: 0 for a table that counts its optodes from 0, not from 1.
        link: the `.link` file of an old `.paa` file; by default the one with the same stem.
        time: `(start, stop)` in seconds, the part of a recording to average; by default all.
        signal: what to read of a fluorescence experiment: "excitation" (the default),
            "fluorescence", or "emission" for the sources' own light at the emitted wavelength.
        pulse: "gates" or "moments" reads those of a SNIRF file. By default moments give only their
            totals, and gates are read if nothing else is there.
        dim: 3 keeps the 3D positions of optodes that lie in one plane.
        block, run: as in `read_recording`.
        moment_unit: such as "ps", for SNIRF's moments without a unit; by default its TimeUnit.
    """
    path = existing_file(path)
    reader = _READERS.get(path.suffix.lower(), read_table)
    if signal is not None:
        choice(signal, "signal", ("excitation", "fluorescence", "emission"))
    if frequency_mhz is not None:
        frequency_mhz = number(frequency_mhz, "frequency_mhz")
    data = _call(
        reader,
        path,
        phase_unit=phase_unit,
        decimal=decimal,
        first_index=first_index,
        link=link,
        time=time,
        signal=signal,
        pulse=pulse,
        dim=dim,
        block=block,
        run=run,
        moment_unit=moment_unit,
        frequency_mhz=frequency_mhz if reader is read_snirf else None,
    )
    if np.isnan(data.readings).all():
        raise InputError(f"{path} holds no usable reading: every amplitude is missing or inactive.")
    if frequency_mhz is not None:
        if data.frequency_mhz is not None and not np.isclose(data.frequency_mhz, frequency_mhz):
            raise InputError(
                f"{path} states {data.frequency_mhz:g} MHz, got frequency_mhz={frequency_mhz:g}. "
                "Leave it out, or correct the file."
            )
        data = replace(data, frequency_mhz=frequency_mhz)
    if shape is not None:
        wanted = real_array(shape, "shape").astype(int)
        if wanted.shape != (2,) or (wanted < data.readings.shape[1:3]).any():
            raise InputError(
                f"{path} reaches (sources, detectors) = {data.readings.shape[1:3]}, which does not "
                f"fit in {shape}. Check that the file and the probe belong together."
            )
        if data.sources is not None and (wanted > data.readings.shape[1:3]).any():
            raise InputError(
                f"{path} places (sources, detectors) = {data.readings.shape[1:3]}, not {shape}. "
                "Check that the file and the probe belong together."
            )
        require_few_pairs("shape", (len(data.readings), *wanted.tolist()))
        padding = [(0, 0), *((0, extra) for extra in wanted - data.readings.shape[1:3])]
        padding += [(0, 0)] * (data.readings.ndim - 3)
        data = replace(data, readings=np.pad(data.readings, padding, constant_values=np.nan))
    return data


def read_recording(
    path: PathLike,
    *,
    block: int | None = None,
    run: int | None = None,
    frequency_mhz: float | None = None,
    phase_unit: str | None = None,
    dim: int | None = None,
    density_base: float | str | None = None,
    condition: str | int | None = None,
) -> Recording:
    """Read a time series of intensities or optical density: a `.snirf` or a Homer `.nirs` file.

    Args:
        path: the file.
        block: which of a SNIRF file's data blocks, from 1, or -1 for the last. By default the raw
            intensities, or else the optical density.
        run: which of a SNIRF file's recordings, from 1, if it has several.
        frequency_mhz, phase_unit, dim: as in `read_measurements`.
        density_base: "e" or 10, the base of a SNIRF file's optical density; by default e.
        condition: which stimulus's mean response (`HRF dOD`), by its name or its number from 1.
    """
    path = existing_file(path)
    if path.suffix.lower() not in RECORDINGS:
        raise InputError(
            f"{path} is not a recording: expected the suffix {' or '.join(RECORDINGS)}. MNE-NIRS "
            "converts most instruments' files to SNIRF; read_measurements reads single frames."
        )
    options = dict(
        block=block,
        run=run,
        frequency_mhz=frequency_mhz,
        phase_unit=phase_unit,
        dim=dim,
        density_base=density_base,
        condition=condition,
    )
    return _call(RECORDINGS[path.suffix.lower()], path, **options)


def stored_landmarks(path: Path, run: int | None = None) -> dict[str, np.ndarray]:
    """The landmarks that a recording or a table of optodes holds beside them; often none."""
    if path.suffix.lower() == ".snirf":
        with open_snirf(path, run) as file:
            return read_layout(file, [], with_landmarks=True).landmarks
    if path.suffix.lower() == ".nirs":
        return dict(read_homer(path).landmarks)
    return landmarks_among_optodes(path)


def _call(reader: Callable[..., Any], path: Path, **given: Any) -> Any:
    options = {name: value for name, value in given.items() if value is not None}
    if unused := sorted(options.keys() - inspect.signature(reader).parameters):
        raise InputError(f"{unused[0]} does not apply to a file such as {path.name}. Leave it out.")
    return reader(path, **options)


def write_measurements(path: PathLike, measurements: Measurements) -> None:
    """Write a `.snirf`, `.paa`, `.csv`, `.tsv` or `.txt` file, atomically.

    Only SNIRF holds positions, gates and moments, and `.paa` holds no frequency.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            f"Cannot write {path}: expected one of the suffixes {', '.join(_WRITERS)}."
        )
    if not isinstance(measurements, Measurements):
        raise InputError(
            f"Expected Measurements, got {type(measurements).__name__}. "
            "Wrap an array as Measurements(readings)."
        )
    if measurements.readings.ndim == 4 and suffix != ".snirf":
        raise InputError(f"A {suffix} file cannot hold gates or moments. Write a .snirf file.")
    with atomic_write(path) as partial:
        _WRITERS[suffix](partial, measurements)
