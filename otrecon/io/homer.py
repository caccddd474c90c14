"""Homer's `.nirs` recordings, which are MATLAB files."""

from pathlib import Path
from typing import Any

import numpy as np

from forward.support.checks import real_array
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io import matlab
from otrecon.io.measurements import Measurements, gather
from otrecon.io.points import fewest_dimensions
from otrecon.io.recording import Recording
from otrecon.io.text import is_whole
from otrecon.io.units import MILLIMETRES, symbol

_NAMES = ("d", "dod", "procResult", "t", "s", "ml", "SD", "SD3D", "CondNames", "tIncMan")
_FIVE_LANDMARKS = ("Nz", "Iz", "RPA", "LPA", "Cz")


def read_homer(path: Path, *, dim: int | None = None) -> Recording:
    """Read the intensities `d`, or else the optical density `dod`."""
    file = matlab.variables(path, _NAMES)
    # SD is often a flat drawing of the cap, and SD3D the positions that were digitised.
    probes = [file[name] for name in ("SD3D", "SD") if isinstance(file.get(name), dict)]
    series, relative = _array(file, "d"), False
    if not series.size:
        densities = [_array(holder, "dod") for holder in (file, file.get("procResult"))]
        series, relative = np.exp(-max(densities, key=np.size)), True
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
    if series.shape != (len(times), len(channels)):
        raise InputError(
            f"{path} has samples of shape {series.shape}, for {len(times)} times and "
            f"{len(channels)} rows of MeasList. Expected time × channel."
        )
    sources, detectors, landmarks = _geometry(path, probes)
    indices, shape = channels[:, [3, 0, 1]], (wavelengths.size, len(sources), len(detectors))
    if not (good := (is_whole(indices, 1) & (indices <= shape)).all(axis=1)).all():
        raise InputError(
            f"{path}, channel {good.argmin() + 1}: wavelength, source and detector are "
            f"{indices[good.argmin()].tolist()}, expected indices from 1 up to {list(shape)}."
        )
    active = _flags(path, probes, "MeasListAct", len(channels))
    included = _flags(path, [file], "tIncMan", len(times))
    series = np.where(included[:, None] & active & np.isfinite(series), series, np.nan)
    places = [f"channel {k + 1}" for k in range(len(channels))]
    onsets, durations = _stimuli(path, file, times)
    return Recording(
        gather(path, places, indices.astype(int) - 1, series, shape),
        times,
        wavelengths,
        *fewest_dimensions(sources, detectors, 3 if landmarks else dim),
        landmarks=landmarks,
        stimuli=onsets,
        durations=durations,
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
    return np.atleast_2d(value).astype(float)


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
        sources, detectors = _array(probe, f"SrcPos{suffix}"), _array(probe, f"DetPos{suffix}")
        if sources.size and detectors.size and (sources.any() or detectors.any()):
            break
    else:
        raise InputError(f"{path}: SD has no SrcPos and DetPos. Export it with its probe.")
    if {sources.shape[1], detectors.shape[1]} not in ({2}, {3}):
        raise InputError(
            f"{path}: SrcPos has shape {sources.shape} and DetPos {detectors.shape}, expected "
            "(count, 3)."
        )
    sources, detectors = (real_array(p, f"{path}: each position") for p in (sources, detectors))
    stated = probe.get("SpatialUnit")
    if not (isinstance(stated, str) and stated):
        # Early files state none, and are in cm or in mm. Neighbours are 7 to 60 mm apart.
        gap = np.median(np.linalg.norm(sources[:, None] - detectors, axis=2).min(axis=1))
        stated = "cm" if gap < 6.5 else "mm"
        warn(
            f"{path} has no SD.SpatialUnit. Neighbouring optodes are {gap:.3g} apart, which is "
            f"read as {stated}.",
            UnitWarning,
        )
    if symbol(stated) not in MILLIMETRES:
        raise InputError(f"{path}: SD.SpatialUnit is {stated!r}, expected mm, cm or m. Set it.")
    scale = MILLIMETRES[symbol(stated)]
    landmarks = _landmarks(probe, suffix) if sources.shape[1] == 3 else {}
    return sources * scale, detectors * scale, {k: p * scale for k, p in landmarks.items()}


def _landmarks(probe: dict[str, Any], suffix: str) -> dict[str, np.ndarray]:
    """AtlasViewer stores positions with labels, and DOT-HUB five points in a fixed order."""
    stored = probe.get(f"Landmarks{suffix}")
    points, names = _array(probe, f"Landmarks{suffix}"), _FIVE_LANDMARKS
    if isinstance(stored, dict):
        points, names = _array(stored, "pos"), stored.get("labels", ())
    if points.shape != (len(names), 3) or not points.any():
        return {}
    return {str(k): p for k, p in zip(names, points, strict=True) if np.isfinite(p).all()}


def _stimuli(path: Path, file: dict[str, Any], times: np.ndarray) -> tuple[dict[str, Any], ...]:
    """Onsets and durations by name. Homer marks a rejected trial with a negative number."""
    marks = _array(file, "s")
    marks = marks.T if marks.shape == (1, len(times)) else marks
    if marks.size and len(marks) != len(times):
        raise InputError(f"{path}: s has {len(marks)} rows, expected one for each time.")
    names = file.get("CondNames")
    names = [names] if isinstance(names, str) else names if isinstance(names, list) else []
    onsets, durations = {}, {}
    for k, column in enumerate(marks.T):
        name = names[k] if k < len(names) and isinstance(names[k], str) else ""
        name = name if name and name not in onsets else str(k + 1)
        # Some instruments mark every sample of a trial, not only its first.
        edges = np.diff(np.pad((column > 0).astype(int), 1))
        first, last = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0) - 1
        if first.size:
            onsets[name], durations[name] = times[first], times[last] - times[first]
    return onsets, durations
