"""The Shared Near Infrared Spectroscopy Format, on h5py."""

import re
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from forward.support.checks import real_array
from forward.support.errors import InputError
from otrecon.io.measurements import Measurements, degrees_per, gather, lag_degrees, modulated
from otrecon.io.optodes import MILLIMETRES, flatten
from otrecon.io.table import HERTZ

_STEADY, _AMPLITUDE, _PHASE = 1, 101, 102
_INDICES = ("wavelengthIndex", "sourceIndex", "detectorIndex")
_UNITS = {
    "LengthUnit": MILLIMETRES,
    "FrequencyUnit": HERTZ,
    "TimeUnit": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0},
}


class _Channel(NamedTuple):
    place: str
    indices: list[int]
    kind: int
    frequency_index: int
    unit: str
    series: np.ndarray


def read_snirf(
    path: Path,
    *,
    frequency_mhz: float | None = None,
    phase_unit: str | None = None,
    time: tuple[float, float] | None = None,
) -> Measurements:
    """Read the mean over time of each raw channel."""
    try:
        with _h5py().File(path, "r") as file:
            runs = _numbered(file, "nirs")
            if len(runs) != 1:
                raise InputError(f"{path} has {len(runs)} /nirs groups, expected one recording.")
            return _read(path, runs[0], frequency_mhz, phase_unit, time)
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not valid SNIRF ({error}). Copy or export it again."
        ) from error


def write_snirf(path: Path, data: Measurements) -> None:
    """Write one time point, with a channel for each reading that is not missing."""
    is_modulated = np.iscomplexobj(data.readings)
    absent = [name for name in ("wavelengths", "sources", "detectors") if vars(data)[name] is None]
    if is_modulated and not data.frequency_mhz:
        absent.append("frequency_mhz")
    if absent:
        raise InputError(
            f"SNIRF needs {' and '.join(absent)}, which these measurements lack. Give them, as in "
            "Measurements(readings, wavelengths, frequency_mhz, sources, detectors)."
        )
    present = ~np.isnan(data.readings)
    if not present.any():
        raise InputError("Every reading is NaN, and SNIRF needs at least one channel.")
    values = data.readings[present]
    series = {_AMPLITUDE if data.frequency_mhz else _STEADY: values}
    if is_modulated:
        series = {_AMPLITUDE: np.abs(values), _PHASE: lag_degrees(values)}
    with _h5py().File(path, "w") as file:
        file["formatVersion"] = "1.1"
        tags = dict.fromkeys(["SubjectID", "MeasurementDate", "MeasurementTime"], "unknown")
        tags.update(LengthUnit="mm", TimeUnit="s", FrequencyUnit="MHz")
        file.create_group("nirs/metaDataTags").update(tags)
        probe = file.create_group("nirs/probe")
        probe["wavelengths"] = data.wavelengths
        for name in ("source", "detector"):
            positions = vars(data)[name + "s"]
            probe[name + "Pos2D"] = np.pad(positions, [(0, 0), (0, 2 - positions.shape[1])])
        if data.frequency_mhz:
            probe["frequencies"] = [data.frequency_mhz]
        block = file.create_group("nirs/data1")
        block["time"] = [0.0]
        block["dataTimeSeries"] = np.concatenate(list(series.values()))[None]
        channels = [(kind, index) for kind in series for index in np.argwhere(present) + 1]
        for k, (kind, index) in enumerate(channels, 1):
            fields = dict(zip(_INDICES, index, strict=True), dataType=kind, dataTypeIndex=1)
            group = block.create_group(f"measurementList{k}")
            group.update({name: np.int32(value) for name, value in fields.items()})
            if kind == _PHASE:
                group["dataUnit"] = "deg"


def _h5py() -> ModuleType:
    try:
        import h5py
    except ImportError as error:
        raise ImportError('SNIRF files need h5py, the extra "snirf": pip install h5py') from error
    return h5py


def _numbered(group: Any, stem: str) -> list[Any]:
    names = [name for name in group if re.fullmatch(rf"{stem}\d*", name)]
    return [group[name] for name in sorted(names, key=lambda name: int(name[len(stem) :] or 0))]


def _flat(group: Any, name: str) -> list[Any]:
    """A dataset's values, be it a scalar or an array; none if it is absent or empty."""
    if name not in group or not group[name].size:
        return []
    values = np.ravel(group[name][()]).tolist()
    return [value.decode().strip() if isinstance(value, bytes) else value for value in values]


def _unit(path: Path, run: Any, name: str) -> float:
    stated = "".join(_flat(run["metaDataTags"], name))
    # Millihertz would differ from megahertz by case alone, but modulates no instrument.
    key = stated.lower().replace("µ", "μ")
    if key not in _UNITS[name]:
        raise InputError(
            f"{path}: {name} is {stated!r}, expected one of {', '.join(_UNITS[name])}. "
            "Set it in metaDataTags."
        )
    return _UNITS[name][key]


def _positions(path: Path, run: Any) -> list[np.ndarray]:
    # 2D positions are often a flattened drawing of a cap, so real 3D ones come first.
    for dim in (3, 2):
        sources, detectors = (_flat(run["probe"], f"{n}Pos{dim}D") for n in ("source", "detector"))
        if sources and detectors and (dim == 2 or np.any(sources + detectors)):
            points = real_array(sources + detectors, f"{path}: each position").reshape(-1, dim)
            points = points * _unit(path, run, "LengthUnit")
            return np.split(
                flatten(points, str(path)) if dim == 3 else points, [len(sources) // dim]
            )
    raise InputError(f"{path} has no positions of sources and detectors. Export it with its probe.")


def _channels(path: Path, run: Any, block: Any, time: Any) -> list[_Channel]:
    if "dataTimeSeries" not in block or not block["dataTimeSeries"].size:
        return []
    series = np.atleast_2d(np.asarray(block["dataTimeSeries"], float))
    series = series + (_flat(block, "dataOffset") or 0)
    if time is not None:
        times = np.array(_flat(block, "time")) * _unit(path, run, "TimeUnit")
        if len(times) == 2 != len(series):
            times = times[0] + times[1] * np.arange(len(series))
        window = real_array(time, "time")
        if window.shape != (2,) or not (kept := (times >= window[0]) & (times <= window[1])).any():
            raise InputError(
                f"time must be (start, stop) in seconds and hold a sample, got {time!r}. "
                f"{path} runs from {times[0]:g} to {times[-1]:g} s."
            )
        series = series[kept]
    names = (*_INDICES, "dataType", "dataTypeIndex", "dataUnit")
    if "measurementLists" in block:
        lists = {name: _flat(block["measurementLists"], name) for name in names}
        count = len(lists["dataType"])
        entries = [{name: lists[name][k : k + 1] for name in names} for k in range(count)]
    else:
        groups = _numbered(block, "measurementList")
        entries = [{name: _flat(group, name) for name in names} for group in groups]
    if len(entries) != series.shape[1]:
        raise InputError(
            f"{path}: {block.name} has {series.shape[1]} columns of data and describes "
            f"{len(entries)} channels. Expected time × channel: export it again."
        )
    return [
        _Channel(
            place=f"{block.name} channel {k + 1}",
            indices=[int((entry[name] or [0])[0]) - 1 for name in _INDICES],
            kind=int(entry["dataType"][0]),
            frequency_index=int((entry["dataTypeIndex"] or [1])[0]) - 1,
            unit="".join(entry["dataUnit"]),
            series=series[:, k],
        )
        for k, entry in enumerate(entries)
    ]


def _mean(series: np.ndarray) -> Any:
    known = series[np.isfinite(series)]
    return known.mean() if known.size else np.nan


def _read(
    path: Path, run: Any, wanted: float | None, phase_unit: str | None, time: Any
) -> Measurements:
    channels = [c for block in _numbered(run, "data") for c in _channels(path, run, block, time)]
    if not channels:
        raise InputError(f"{path} holds no data: it has no dataTimeSeries. Export it again.")
    frequency, channels = _one_frequency(path, run, channels, wanted)
    wavelengths = np.array(_flat(run["probe"], "wavelengths"))
    sources, detectors = _positions(path, run)
    shape = len(wavelengths), len(sources), len(detectors)
    for channel in channels:
        if not all(0 <= k < size for k, size in zip(channel.indices, shape, strict=True)):
            raise InputError(
                f"{path}, {channel.place}: wavelength, source and detector are "
                f"{[k + 1 for k in channel.indices]}, expected indices from 1 up to {list(shape)}."
            )

    def collect(chosen: list[_Channel], values: list[float]) -> np.ndarray:
        indices = np.array([c.indices for c in chosen], int).reshape(-1, 3)
        return gather(path, [c.place for c in chosen], indices, np.array(values, float), shape)

    amplitudes = [c for c in channels if c.kind != _PHASE]
    readings = collect(amplitudes, [_mean(c.series) for c in amplitudes])
    if phases := [c for c in channels if c.kind == _PHASE]:
        if not phase_unit and not all(c.unit for c in phases):
            raise InputError(
                f"{path} does not say whether its phase is in degrees or radians. "
                'Pass phase_unit="deg" or phase_unit="rad".'
            )
        lags = []
        for channel in phases:
            lag = channel.series * degrees_per(channel.unit or phase_unit or "")
            lags.append(_mean(np.unwrap(lag[np.isfinite(lag)], period=360)))
        readings = modulated(path, readings, collect(phases, lags))
    return Measurements(readings, wavelengths, frequency, sources, detectors)


def _one_frequency(
    path: Path, run: Any, channels: list[_Channel], wanted: float | None
) -> tuple[float, list[_Channel]]:
    """The frequency in MHz to read, and its channels. Modulated ones go before steady ones."""
    found: dict[float, list[_Channel]] = {}
    for channel in channels:
        if channel.kind == _STEADY:
            found.setdefault(0.0, []).append(channel)
        elif channel.kind in (_AMPLITUDE, _PHASE):
            stated = _flat(run["probe"], "frequencies")[max(channel.frequency_index, 0)]
            found.setdefault(stated * (_unit(path, run, "FrequencyUnit") / 1e6), []).append(channel)
    if not found:
        raise InputError(
            f"{path} has the data types {sorted({c.kind for c in channels})}, expected raw "
            "amplitude (1 or 101) and phase (102). Export the recording before any processing."
        )
    if wanted is None:
        choices = [mhz for mhz in found if mhz] or [0.0]
    else:
        choices = [mhz for mhz in found if np.isclose(mhz, wanted)]
    if len(choices) != 1:
        listed = ", ".join(f"{mhz:g}" for mhz in found)
        raise InputError(f"{path} holds {listed} MHz. Pass one as frequency_mhz, got {wanted}.")
    return choices[0], found[choices[0]]
