"""A SNIRF file's probe: its optodes, landmarks and wavelengths, in mm and nm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io import hdf5
from otrecon.io.frames import is_nose_first, named_frames, to_ras
from otrecon.io.layout import named_points, with_every_position
from otrecon.io.measurements import require_few_pairs
from otrecon.io.snirf_file import Channel, Run

# Haemoglobin's spectra change by up to 2% in a nanometre.
_WIDEST_SPREAD_NM = 2.0


class Colours(NamedTuple):
    """The wavelengths of some channels.

    Attributes:
        wavelengths: `(wavelengths,)` in nm, the actual ones where the file gives them.
        nominal: the nominal wavelength of each actual one that differs from it.
        layers: for each of the file's wavelength indices, its place in `wavelengths`.
    """

    wavelengths: np.ndarray
    nominal: dict[float, float]
    layers: np.ndarray


class Layout(NamedTuple):
    """Positions `(count, 2 or 3)` in mm, the optodes' labels, and the landmarks `(3,)` by name."""

    sources: np.ndarray
    detectors: np.ndarray
    source_labels: list[str] | None
    detector_labels: list[str] | None
    landmarks: dict[str, np.ndarray]


def read_layout(run: Run, channels: Sequence[Channel], with_landmarks: bool) -> Layout:
    """The probe's geometry, once the indices of `channels` have been checked against it."""
    sources, detectors, transposed = _optodes(run)
    shape = len(run.probe("wavelengths")), len(sources), len(detectors)
    require_few_pairs(run.path, shape)
    _check_indices(run, channels, shape)
    indices = np.array([channel.indices for channel in channels], int).reshape(-1, 3)
    sources = with_every_position(run.path, "source", sources, indices[:, 1])
    detectors = with_every_position(run.path, "detector", detectors, indices[:, 2])
    landmarks = {}
    if sources.shape[1] == 3:
        frame = _frame(run)
        sources = to_ras(sources, frame)
        detectors = to_ras(detectors, frame)
        if with_landmarks:
            stored = hdf5.array(run.group, "probe/landmarkPos3D").astype(float)
            points = named_points(run.path, stored, run.probe("landmarkLabels"), transposed)
            scale = run.unit("LengthUnit")
            landmarks = {name: to_ras(scale * point, frame) for name, point in points.items()}
    elif with_landmarks:
        landmarks = _drawn_landmarks(run, transposed)
    return Layout(
        sources,
        detectors,
        _labels(run, "source", len(sources)),
        _labels(run, "detector", len(detectors)),
        landmarks,
    )


def read_colours(run: Run, channels: Sequence[Channel], fluorescence: bool = False) -> Colours:
    """The lasers' wavelengths or, for fluorescence with a laser listed twice, the emitted ones."""
    listed = run.probe("wavelengths")
    emitted = fluorescence and len(set(listed)) < len(listed)
    if emitted:
        bands = run.probe("wavelengthsEmission")
        if len(bands) != len(listed) or len(set(bands)) < len(set(zip(listed, bands, strict=True))):
            raise InputError(
                f"{run.path} lists a laser twice, in the wavelengths {listed}, and the "
                f"wavelengthsEmission {bands} do not tell them all apart. Export each laser alone."
            )
        listed = bands
    named = {nm: layer for layer, nm in enumerate(dict.fromkeys(listed))}
    layers = np.array([named[nm] for nm in listed])
    stated: list[list[float]] = [[] for _ in named]
    for channel in channels:
        actual = channel.emitted_nm if emitted else channel.actual_nm
        if actual > 0:  # Writers fill the field with 0 or NaN when they do not know.
            stated[layers[channel.indices[0]]].append(actual)
    wavelengths = [_actual(run, nm, values) for nm, values in zip(named, stated, strict=True)]
    nominal = {new: float(old) for new, old in zip(wavelengths, named, strict=True) if new != old}
    return Colours(np.array(wavelengths), nominal, layers)


def _actual(run: Run, nominal: float, stated: list[float]) -> float:
    if not stated:
        return float(nominal)
    mean = round(float(np.mean(stated)), 3)
    if abs(mean - nominal) > 0.1 * nominal:
        raise InputError(
            f"{run.path}: the wavelengthActual of {nominal:g} nm is {mean:g}, expected one within "
            "a tenth of it. Correct one of them."
        )
    if np.ptp(stated) > _WIDEST_SPREAD_NM:
        warn(
            f"{run.path}: the actual wavelengths of {nominal:g} nm run from {min(stated):g} to "
            f"{max(stated):g} nm. Their mean, {mean:g} nm, is taken for every channel."
        )
    return mean


def _drawn_landmarks(run: Run, transposed: bool) -> dict[str, np.ndarray]:
    """Those of a flat drawing, at z = 0."""
    stored = np.atleast_2d(hdf5.array(run.group, "probe/landmarkPos2D").astype(float))
    rows = stored.T if transposed else stored
    if rows.ndim != 2 or rows.shape[1] not in (2, 3):
        return {}
    points = named_points(run.path, np.insert(rows, 2, 0, axis=1), run.probe("landmarkLabels"))
    return {name: run.unit("LengthUnit") * point for name, point in points.items()}


def _check_indices(run: Run, channels: Sequence[Channel], shape: tuple[int, int, int]) -> None:
    modules = {module for channel in channels for module in channel.modules}
    if any(run.probe("useLocalIndex")) and modules - {0, 1}:
        raise InputError(
            f"{run.path} sets useLocalIndex: its optodes are counted within each module, and the "
            "file does not say which positions those are. Export it with global indices."
        )
    for channel in channels:
        if not all(0 <= k < size for k, size in zip(channel.indices, shape, strict=True)):
            raise InputError(
                f"{run.path}, {channel.place}: wavelength, source and detector are "
                f"{[k + 1 for k in channel.indices]}, expected indices from 1 up to {list(shape)}."
            )


def _optodes(run: Run) -> tuple[np.ndarray, np.ndarray, bool]:
    """Sources and detectors, each `(count, 2 or 3)`, and whether they are stored by column."""
    # 2D positions are often a flattened drawing of a cap, so real 3D ones come first.
    for dim in (3, 2):
        names = [f"probe/{kind}Pos{dim}D" for kind in ("source", "detector")]
        stored = [hdf5.array(run.group, name).astype(float) for name in names]
        if not all(array.size for array in stored):
            continue
        # Three points in 3D look the same either way, so the other array decides, or the samples.
        oblong = [a.shape for a in stored if a.ndim == 2 and a.shape[0] != a.shape[1]]
        transposed = all(s[0] == dim for s in oblong) if oblong else run.is_transposed()
        sources, detectors = (
            _points(run, name, array, dim, transposed)
            for name, array in zip(names, stored, strict=True)
        )
        both = np.nan_to_num(np.vstack([sources, detectors]))
        if dim == 2 or both.any():
            width = 3 if both[:, 2:].any() else dim
            scale = run.unit("LengthUnit")
            return scale * sources[:, :width], scale * detectors[:, :width], transposed
    raise InputError(
        f"{run.path} has no positions of sources and detectors. Export it with its probe."
    )


def _points(run: Run, name: str, stored: np.ndarray, dim: int, transposed: bool) -> np.ndarray:
    """A list of points, which may be stored flat or by column. Flat ones may have a z too."""
    if stored.ndim < 2 and stored.size % dim == 0:
        return stored.reshape(-1, dim)
    stored = np.atleast_2d(stored)
    # Two flat points with a z of 0 have the shape of three points by column.
    has_z = stored.shape == (2, 3) and dim == 2 and not stored[:, 2].any()
    for rows in (stored.T, stored) if transposed and not has_z else (stored, stored.T):
        if rows.ndim == 2 and rows.shape[1] in (dim, 3):
            return rows
    raise InputError(f"{run.path}: {name} has shape {stored.shape}, expected (count, {dim}).")


def _frame(run: Run) -> str:
    """The directions of the axes, if the file names them, and otherwise "RAS"."""
    system = hdf5.string(run.group, "probe/coordinateSystem")
    description = hdf5.string(run.group, "probe/coordinateSystemDescription")
    frames = named_frames(f"frame {system}") or named_frames(description)
    if len(frames) == 1:
        return frames.pop()
    if (frames or is_nose_first(f"frame {system}")) and not run.probe("landmarkLabels"):
        warn(
            f"{run.path} has the coordinateSystem {system!r}, and no landmarks. Its positions are "
            "left as they are, and may not be in an anatomy's RAS: register them by landmarks.",
            UnitWarning,
        )
    return "RAS"


def _labels(run: Run, kind: str, count: int) -> list[str] | None:
    """A name for each optode. A source may have one for each wavelength: then the first."""
    name = f"probe/{kind}Labels"
    labels = np.array([str(label) for label in hdf5.flat(run.group, name)])
    if not labels.size or not all(labels):
        return None
    shape = run.group[name].shape
    if labels.size != count and len(shape) == 2 and count in shape:
        by_optode = labels.reshape(shape) if shape[0] == count else labels.reshape(shape).T
        labels = by_optode[:, 0]
    if len(labels) != count or len(set(labels)) < count:
        warn(
            f"{run.path} has {len(set(labels))} different {kind}Labels for {count} {kind}s, so "
            "they are not used, and the optodes go by their indices."
        )
        return None
    return labels.tolist()
