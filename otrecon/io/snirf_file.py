"""What a SNIRF file holds: its blocks of samples, their channels, and its units."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from forward.support.memory import require_memory
from otrecon.io import hdf5
from otrecon.io.decoding import identify
from otrecon.io.extras import library
from otrecon.io.units import HERTZ, MILLIMETRES, SECONDS, symbol

if TYPE_CHECKING:
    from h5py import Group

INDICES = ("wavelengthIndex", "sourceIndex", "detectorIndex")
_MODULES = ("moduleIndex", "sourceModuleIndex", "detectorModuleIndex")
_KIND = ("dataType", "dataTypeIndex", "dataTypeLabel", "dataUnit")
_OPTICS = ("wavelengthActual", "wavelengthEmissionActual", "sourcePower", "detectorGain")
_FIELDS = (*INDICES, *_MODULES, *_KIND, *_OPTICS)
# A sample as a float, a copy of it when channels are left out, and some masks.
_BYTES_PER_SAMPLE = 18.0
_UNITS = {"LengthUnit": MILLIMETRES, "FrequencyUnit": HERTZ, "TimeUnit": SECONDS}


@dataclass(frozen=True)
class Channel:
    """One column of a data block. Indices count from 0, and `block` from 1.

    A number that the file leaves out is 0.
    """

    block: int
    column: int
    place: str
    indices: tuple[int, ...]
    kind: int
    kind_index: int
    width_index: int
    label: str
    unit: str
    modules: tuple[int, ...]
    actual_nm: float
    emitted_nm: float
    power: float
    gain: float


@contextmanager
def open_snirf(path: Path, run: int | None = None) -> Iterator["Run"]:
    """One recording of a file, with h5py's errors turned into ones that name their cause."""
    h5py = library("h5py", "SNIRF files")
    if not h5py.is_hdf5(path):
        found = identify(path) or ("not HDF5" if path.stat().st_size else "empty")
        raise InputError(f"Expected SNIRF, which is HDF5, but {path} is {found}.")
    try:
        with h5py.File(path, "r") as file:
            runs = hdf5.numbered(file, "nirs")
            chosen = len(runs) == 1 if run is None else run in range(1, len(runs) + 1)
            if not chosen:
                advice = "Pass one's number, from 1, as `run`" if runs else "Export it as SNIRF"
                wanted = "expected one" if run is None else f"and no run {run!r}"
                raise InputError(f"{path} has {len(runs)} /nirs groups, {wanted}. {advice}.")
            _check_version(path, hdf5.string(file, "formatVersion"))
            yield Run(path, runs[(run or 1) - 1])
    except InputError:
        raise
    except (OSError, RuntimeError) as error:
        cause = "is truncated" if "truncated" in str(error) else "is damaged, or in use"
        raise InputError(f"{path} {cause} ({error}). Copy or export it again.") from error
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path} does not follow the SNIRF specification ({error}). Export it again."
        ) from error


def _check_version(path: Path, version: str) -> None:
    major = version.partition(".")[0]
    if major.isdecimal() and int(major) > 1:
        warn(f"{path} has the formatVersion {version}, and is read as version 1. Check the result.")


class Run:
    """A `/nirs` group. A block's samples are read only when they are asked for."""

    def __init__(self, path: Path, group: "Group") -> None:
        self.path = path
        self.group = group
        self.blocks = hdf5.numbered(group, "data")

    def probe(self, name: str) -> list[Any]:
        """The values of a field of the probe; none if it is absent."""
        return hdf5.flat(self.group, f"probe/{name}")

    def unit(self, name: str) -> float:
        """The mm, Hz or s in the file's LengthUnit, FrequencyUnit or TimeUnit."""
        stated = hdf5.string(self.group, f"metaDataTags/{name}")
        if name == "TimeUnit" and symbol(stated) in ("", "unknown"):
            warn(f"{self.path} states no TimeUnit, so its times are read as seconds.", UnitWarning)
            return 1.0
        if stated == "mHz":
            warn(f"{self.path}: its FrequencyUnit mHz is read as MHz, not millihertz.", UnitWarning)
        if symbol(stated) not in _UNITS[name]:
            raise InputError(
                f"{self.path}: {name} is {stated!r}, expected one of {', '.join(_UNITS[name])}. "
                "Set it in metaDataTags."
            )
        return _UNITS[name][symbol(stated)]

    def channels(self) -> list[Channel]:
        """The channels of every block that holds data."""
        found = []
        for number, block in enumerate(self.blocks, 1):
            if "dataTimeSeries" not in block or not block["dataTimeSeries"].size:
                continue
            for k, entry in enumerate(_entries(block)):
                place = f"{block.name} channel {k + 1}"
                if not entry["dataType"]:
                    raise InputError(f"{self.path}, {place}: has no dataType. Export it again.")
                whole = {name: _whole(entry[name]) for name in (*INDICES, "dataTypeIndex")}
                found.append(
                    Channel(
                        block=number,
                        column=k,
                        place=place,
                        indices=tuple(whole[name] - 1 for name in INDICES),
                        kind=_whole(entry["dataType"]),
                        kind_index=max(whole["dataTypeIndex"] - 1, 0),
                        width_index=max(_whole(entry["dataTypeIndex"][-1:]) - 1, 0),
                        label="".join(map(str, entry["dataTypeLabel"])),
                        unit="".join(map(str, entry["dataUnit"])),
                        modules=tuple(_whole(entry[name]) for name in _MODULES),
                        actual_nm=_first(entry["wavelengthActual"]),
                        emitted_nm=_first(entry["wavelengthEmissionActual"]),
                        power=_first(entry["sourcePower"]),
                        gain=_first(entry["detectorGain"]),
                    )
                )
        if not found:
            raise InputError(
                f"{self.path} holds no data: it has no dataTimeSeries with a measurementList. "
                "Export it again."
            )
        return found

    def samples(self, number: int, channels: int) -> np.ndarray:
        """A block's samples `(times, channels)`, with their offsets added."""
        block = self.blocks[number - 1]
        stored = block["dataTimeSeries"]
        shape = stored.shape
        transposed = _is_transposed(block, channels) or (channels == 1 and len(shape) == 1)
        width = channels if transposed else shape[-1] if shape else 1
        if width != channels or len(shape) > 2:
            raise InputError(
                f"{self.path}: {block.name} has {width} columns of data and describes "
                f"{channels} channels. Expected time × channel: export it again."
            )
        require_memory(
            _BYTES_PER_SAMPLE * stored.size,
            f"{self.path}, with {stored.size // channels:,} samples of {channels:,} channels,",
            "Export a shorter part of it.",
        )
        series = np.atleast_2d(np.asarray(stored, float))
        series = series.T if transposed else series
        series += hdf5.flat(block, "dataOffset") or 0
        series[np.isinf(series)] = np.nan
        return series

    def times(self, number: int, count: int) -> np.ndarray:
        """The times `(count,)` of a block's samples."""
        block = self.blocks[number - 1]
        stated = (block["time"].size or 0) if "time" in block else 0
        if stated not in (2, count):
            raise InputError(
                f"{self.path}: {block.name} has {stated:,} times for {count:,} samples. Expected "
                "one each, or a start and a step: export it again."
            )
        times = np.asarray(block["time"], float).ravel() * self.unit("TimeUnit")
        return times if stated == count else times[0] + times[1] * np.arange(count)

    def is_transposed(self) -> bool:
        """Whether the samples are stored by column, and so probably every other array too."""
        return any(_is_transposed(block, _channel_count(block)) for block in self.blocks)


def _is_transposed(block: "Group", channels: int) -> bool:
    """MATLAB's HDF5 functions reverse the axes, unless the writer takes care."""
    if "dataTimeSeries" not in block or "time" not in block:
        return False
    shape = list(block["dataTimeSeries"].shape or [])
    if len(shape) != 2:
        return False
    return shape[1] != channels == shape[0] and block["time"].size in (2, shape[1])


def _channel_count(block: "Group") -> int:
    if "measurementLists" in block:
        return len(hdf5.flat(block, "measurementLists/dataType"))
    return sum(str(name).startswith("measurementList") for name in block)


def _first(values: list[Any]) -> float:
    """The first value as a number, or 0 for one that is left empty."""
    number = float(values[0] or 0) if values else 0.0
    return number if np.isfinite(number) else 0.0


def _whole(values: list[Any]) -> int:
    number = _first(values)
    if number != round(number):
        raise ValueError(f"the index {number:g} is not a whole number")
    return int(number)


def _entries(block: "Group") -> list[dict[str, list[Any]]]:
    """The fields of each channel."""
    if "measurementLists" not in block:
        absent: dict[str, list[Any]] = {name: [] for name in _FIELDS}
        return [
            absent | {name: hdf5.flat(group, name) for name in group if name in _FIELDS}
            for group in hdf5.numbered(block, "measurementList")
        ]
    group = block["measurementLists"]
    lists = {name: hdf5.flat(group, name) for name in _FIELDS}
    count = len(lists["dataType"])
    if count != 2 and hdf5.array(group, "dataTypeIndex").shape == (2, count):
        lists["dataTypeIndex"] = hdf5.array(group, "dataTypeIndex").T.ravel().tolist()
    # One unit or label may stand for all channels.
    lists = {name: values * count if len(values) == 1 else values for name, values in lists.items()}
    # A gate may have two indices: of its delay, and of its width.
    steps = {name: 1 + (len(lists[name]) == 2 * count) for name in _FIELDS}
    return [
        {name: lists[name][n * k : n * k + n] for name, n in steps.items()} for k in range(count)
    ]
