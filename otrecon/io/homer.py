"""Homer's `.nirs` recordings, which are MATLAB files."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io import matlab
from otrecon.io.channels import Channels
from otrecon.io.layout import (
    CLOSEST_NEIGHBOURS,
    check_separations,
    fewest_dimensions,
    named_points,
    with_every_position,
)
from otrecon.io.measurements import Measurements, distinct_channels, require_few_pairs
from otrecon.io.recording import Recording
from otrecon.io.text import is_whole
from otrecon.io.trials import Stimuli, accepted_trials
from otrecon.io.units import MILLIMETRES, symbol

_NAMES = ("d", "dod", "procResult", "t", "s", "ml", "SD", "SD3D", "CondNames", "tIncMan")
_FIVE_LANDMARKS = ("Nz", "Iz", "RPA", "LPA", "Cz")


def read_homer(path: Path, *, dim: int | None = None) -> Recording:
    """Read the intensities `d`, or else the optical density `dod`."""
    file = matlab.variables(path, _NAMES)
    # SD is often a flat drawing of the cap, and SD3D the positions that were digitised.
    probes = [file[name] for name in ("SD3D", "SD") if isinstance(file.get(name), dict)]
    series = _array(file, "d")
    relative = False
    if not series.size:
        densities = [_array(holder, "dod") for holder in (file, file.get("procResult"))]
        series = np.exp(-max(densities, key=np.size))
        relative = True
    times = _array(file, "t").ravel()
    if not (probes and series.size and times.size):
        raise InputError(
            f"{path} has the variables {sorted(matlab.shapes(path))}, expected Homer's d, t and SD."
        )
    channels, wavelengths = (
        next((found for holder, name in places if (found := _array(holder, name)).size), None)
        for places in (
            [*((probe, "MeasList") for probe in probes), (file, "ml")],
            [(probe, "Lambda") for probe in probes],
        )
    )
    if channels is None or wavelengths is None or channels.shape[1] < 4:
        raise InputError(f"{path}: SD must have Lambda, and a MeasList of four columns. Add them.")
    if series.shape != (len(times), len(channels)) == series.T.shape:
        series = series.T
    if series.shape != (len(times), len(channels)):
        raise InputError(
            f"{path} has samples of shape {series.shape}, for {len(times)} times and "
            f"{len(channels)} rows of MeasList. Expected time × channel."
        )
    sources, detectors, landmarks = _geometry(path, probes)
    indices = channels[:, [3, 0, 1]]
    shape = (wavelengths.size, len(sources), len(detectors))
    if not (good := (is_whole(indices, 1) & (indices <= shape)).all(axis=1)).all():
        raise InputError(
            f"{path}, channel {good.argmin() + 1}: wavelength, source and detector are "
            f"{indices[good.argmin()].tolist()}, expected indices from 1 up to {list(shape)}."
        )
    indices = indices.astype(int) - 1
    sources = with_every_position(path, "source", sources, indices[:, 1])
    detectors = with_every_position(path, "detector", detectors, indices[:, 2])
    check_separations(path, sources, detectors, indices[:, 1:], "SD.SpatialUnit")
    active = _flags(path, probes, "MeasListAct", len(channels))
    included = _flags(path, [file], "tIncMan", len(times))
    require_few_pairs(path, shape)
    # The samples may fill much of the memory, so they are marked in place.
    series = np.require(series, requirements="W")
    series[~included] = np.nan
    series[:, ~active] = np.nan
    series[np.isinf(series)] = np.nan
    places = [f"channel {k + 1}" for k in range(len(channels))]
    once = np.isin(np.arange(len(channels)), distinct_channels(path, places, indices, series))
    stimuli = _stimuli(path, file, times)
    return Recording(
        None,
        times,
        wavelengths,
        *fewest_dimensions(sources, detectors, 3 if landmarks else dim),
        channels=Channels(indices, series, shape).select(once),
        landmarks=landmarks,
        stimuli=stimuli.onsets,
        durations=stimuli.durations,
        relative=relative,
    )


def read_homer_mean(
    path: Path, *, time: tuple[float, float] | None = None, dim: int | None = None
) -> Measurements:
    """Read the mean over time of each channel."""
    found = read_homer(path, dim=dim)
    if found.relative:
        raise InputError(f"{path} holds optical density, not intensities. Use read_recording.")
    return Measurements(found.mean(time), found.wavelengths, 0, found.sources, found.detectors)


def _array(holder: Any, name: str) -> np.ndarray:
    """A struct's field as a matrix of numbers; an empty one if it is absent or something else."""
    value = holder.get(name) if isinstance(holder, dict) else None
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub":
        return np.empty((0, 0))
    return np.atleast_2d(value).astype(float, copy=False)


def _flags(path: Path, holders: list[Any], name: str, count: int) -> np.ndarray:
    """Where `(count,)` no holder's field `name` is 0."""
    kept = np.ones(count, bool)
    for holder in holders:
        if (flags := _array(holder, name).ravel()).size not in (0, count):
            raise InputError(f"{path}: {name} has {flags.size} entries, expected {count}.")
        kept &= flags != 0 if flags.size else True
    return kept


def _geometry(path: Path, probes: list[Any]) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    for probe, suffix in ((probe, suffix) for probe in probes for suffix in ("3D", "")):
        sources = _array(probe, f"SrcPos{suffix}")
        detectors = _array(probe, f"DetPos{suffix}")
        if (
            sources.size
            and detectors.size
            and np.nan_to_num(np.r_[sources.flat, detectors.flat]).any()
        ):
            break
    else:
        raise InputError(f"{path}: SD has no SrcPos and DetPos. Export it with its probe.")
    if {sources.shape[1], detectors.shape[1]} not in ({2}, {3}):
        raise InputError(
            f"{path}: SrcPos has shape {sources.shape} and DetPos {detectors.shape}, expected "
            "(count, 3)."
        )
    stated = probe.get("SpatialUnit")
    if not (isinstance(stated, str) and stated):
        # Early files state none, and are in cm or in mm.
        known = [points[np.isfinite(points).all(axis=1)] for points in (sources, detectors)]
        gap = np.median(KDTree(known[1]).query(known[0])[0]) if len(known[0]) else np.nan
        stated = "cm" if gap < CLOSEST_NEIGHBOURS else "mm"
        warn(
            f"{path} has no SD.SpatialUnit. Neighbouring optodes are {gap:.3g} apart, which is "
            f"read as {stated}.",
            UnitWarning,
        )
    if symbol(stated) not in MILLIMETRES:
        raise InputError(f"{path}: SD.SpatialUnit is {stated!r}, expected mm, cm or m. Set it.")
    scale = MILLIMETRES[symbol(stated)]
    landmarks = _landmarks(path, probe, suffix) if sources.shape[1] == 3 else {}
    return sources * scale, detectors * scale, {k: p * scale for k, p in landmarks.items()}


def _landmarks(path: Path, probe: dict[str, Any], suffix: str) -> dict[str, np.ndarray]:
    """AtlasViewer stores positions with labels, and DOT-HUB five points in a fixed order."""
    stored = probe.get(f"Landmarks{suffix}")
    if isinstance(stored, dict):
        return named_points(path, _array(stored, "pos"), _strings(stored.get("labels")))
    return named_points(path, _array(probe, f"Landmarks{suffix}"), _FIVE_LANDMARKS)


def _strings(value: Any) -> list[str]:
    """A string or a cell array of them as a list, with "" for whatever is no string."""
    items = value if isinstance(value, list) else [value] if isinstance(value, str) else []
    return [item.strip() if isinstance(item, str) else "" for item in items]


def _stimuli(path: Path, file: dict[str, Any], times: np.ndarray) -> Stimuli:
    """The trials in `s`, a column for each condition. A rejected one has a negative number."""
    marks = np.nan_to_num(_array(file, "s"))
    if len(marks) != len(times) == marks.shape[1]:
        marks = marks.T
    if marks.size and len(marks) != len(times):
        raise InputError(f"{path}: s has {len(marks)} rows, expected one for each time.")
    names = _strings(file.get("CondNames"))
    conditions = []
    for k, column in enumerate(marks.T):
        name = names[k] if k < len(names) and names[k] else str(k + 1)
        for marked in (column > 0, column < 0):
            # Some instruments mark every sample of a trial, not only its first.
            edges = np.diff(np.pad(marked.astype(int), 1))
            first = np.flatnonzero(edges > 0)
            last = np.flatnonzero(edges < 0) - 1
            trials = np.column_stack([times[first], times[last] - times[first], column[first]])
            conditions.append((name, trials))
    return accepted_trials(path, conditions)
