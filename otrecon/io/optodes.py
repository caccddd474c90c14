"""Positions of sources and detectors."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forward.light.optodes import nearest_points
from forward.mesh import Mesh, plane
from forward.support.checks import choice
from forward.support.errors import InputError, warn
from otrecon.anatomy.registration import is_landmark
from otrecon.io.archive import PathLike
from otrecon.io.points import Points, read_points
from otrecon.io.text import Text, is_whole

_KINDS = {
    "source": "sources?|src|s|emitter|transmitter|tx|laser|led",
    "detector": "detectors?|det|d|receiver|rx|sensor|photodiode|apd",
}
_NO_OPTODE = r"(?i)landmark|fiducial|total|mean"


@dataclass(frozen=True)
class Optodes:
    """Positions `(count, 2 or 3)` by number, and which numbers the file lists `(count,)`."""

    positions: np.ndarray
    listed: np.ndarray


def read_optodes(
    path: PathLike, *, mesh: Mesh | None = None, kind: str | None = None
) -> np.ndarray:
    """Read positions in mm from a NIRFAST `.source` or `.meas` file, or a table.

    Columns are found by name (`x`, `y`, and perhaps `z`, `num`, `name` and `type`). Without a
    header they are `x y` or `x y z`, perhaps after a name.

    Args:
        path: the file.
        mesh: if given, each optode moves to the nearest point of its boundary. Diffusion models
            place sources about 1/musp inside it.
        kind: "source" or "detector", for a table that lists both.

    Returns:
        `(count, 3)`, or `(count, 2)` if z is absent or constant and `mesh` is not 3D. Row k is
        optode number k + 1.
    """
    if mesh is not None and mesh.dim == 1:
        raise InputError(f"{path} holds 2D or 3D positions, and {mesh} is a slab.")
    positions = numbered_optodes(path, kind, mesh.dim if mesh else None).positions
    return positions if mesh is None else onto_boundary(mesh, positions, path)


def numbered_optodes(path: PathLike, kind: str | None, dim: int | None) -> Optodes:
    """The optodes of a file, in `dim` dimensions or as few as they need."""
    text = Text(path)
    is_source_file = text.path.suffix.lower() == ".source"
    points = read_points(text, (2, 3, 4) if is_source_file else (2, 3))
    chosen = _of_kind(points, kind and choice(kind, "kind", _KINDS))
    opening = " ".join(line for k, line in text.lines if k < points.rows[0].line)
    if re.search(r"(?i)\bdistributed\b", opening) and is_source_file and chosen.sum() > 1:
        raise InputError(
            f"{text.path} is marked distributed: its rows add up to one source spread over several "
            "rows, which is not supported. Remove that line to read them as separate sources, and "
            "add their readings."
        )
    positions = _in_dimension(points, dim, is_source_file and not points.headed)[chosen]
    numbers = _numbers(points, chosen)
    listed = np.isin(np.arange(numbers.max() + 1), numbers)
    if not listed.all():
        warn(
            f"{text.path} lacks the numbers {(np.flatnonzero(~listed) + 1).tolist()}. So that "
            "readings and links still go by number, each gap repeats the next optode's position."
        )
    order = np.argsort(numbers)
    return Optodes(
        positions[order[np.searchsorted(numbers[order], np.arange(len(listed)))]], listed
    )


def landmarks_among_optodes(path: PathLike) -> dict[str, np.ndarray]:
    """The rows of a table of optodes that are named as landmarks, as a digitiser lists them."""
    points = read_points(Text(path), (2, 3, 4))
    named = zip(points.names or (), points.positions, strict=False)
    return {name: point for name, point in named if is_landmark(name)}


def _kind(word: str) -> str | None:
    pattern = r"(?i)({})[ _#-]?\d*"
    return next((k for k, p in _KINDS.items() if re.fullmatch(pattern.format(p), word)), None)


def _of_kind(points: Points, kind: str | None) -> np.ndarray:
    """Which rows `(rows,)` are the optodes asked for."""
    blank = [""] * len(points.rows)
    labels = list(zip(points.types or blank, points.names or blank, strict=True))
    kinds = [_kind(stated) or _kind(name) for stated, name in labels]
    present = {found for found in kinds if found}
    if len(present) == 2:
        if kind is None:
            raise InputError(
                f"{points.text.path} lists both sources and detectors. Pass "
                'kind="source" or kind="detector".'
            )
        return np.array([found == kind for found in kinds])
    # One set of fibres may serve as both, so only a type column can contradict `kind`.
    if kind and kind not in present and any(_kind(stated) for stated, _ in labels):
        raise InputError(f"{points.text.path} has no row of the type {kind}. Check the file.")
    others = [
        any(is_landmark(word) or re.fullmatch(_NO_OPTODE, word) for word in pair) for pair in labels
    ]
    return ~np.array(others) if present else np.ones(len(labels), bool)


def _in_dimension(points: Points, dim: int | None, may_hold_widths: bool) -> np.ndarray:
    path, positions = points.text.path, points.positions
    # NIRFAST's old sources have one more column than the mesh has dimensions: their width.
    ambiguous = may_hold_widths and positions.shape[1] == 3
    positions = positions[:, : 2 if ambiguous and dim == 2 else 3]
    if positions.shape[1] == 2 and dim == 3:
        raise InputError(f"{path} holds 2D positions, and the body is 3D. Add a column z.")
    if positions.shape[1] == 2 or dim == 3:
        return positions
    low, high = positions[:, 2].min(), positions[:, 2].max()
    if high - low <= 0.01 * np.ptp(positions, axis=0).max():
        return positions[:, :2]
    if ambiguous:
        raise InputError(
            f"{path} has no header, so its third column may be z or the width. Pass the mesh, or "
            "add the header 'x y z' or 'x y fwhm'."
        )
    if dim == 2:
        raise InputError(
            f"{path}: z runs from {low:g} to {high:g}, so the optodes are not in one plane of "
            "constant z, and the body is 2D. Keep one plane, or use a 3D body."
        )
    return positions


def _numbers(points: Points, chosen: np.ndarray) -> np.ndarray:
    """The number of each chosen optode, from 0: by its `num`, its name, or else its row."""
    count, most = chosen.sum(), 2 * chosen.sum() + 16
    if points.numbers is not None:
        rows = [row for row, keep in zip(points.rows, chosen, strict=True) if keep]
        numbers = points.numbers[chosen]
        once = np.isin(np.arange(count), np.unique(numbers, return_index=True)[1])
        points.text.require(rows, is_whole(numbers, 0) & once, "a whole number of its own as num")
        # Numbers that run on through both kinds only give the order.
        if not chosen.all() and len(set(points.numbers)) == len(chosen):
            return numbers.argsort().argsort()
        points.text.require(rows, numbers <= most, f"numbers that count {count} optodes from 1")
    else:
        names = np.array(points.names or [""] * len(chosen))[chosen]
        digits = [re.search(r"\d{1,6}$", name) if _kind(name) else None for name in names]
        numbers = np.array([int(found[0]) for found in digits if found])
        if len(set(numbers)) < count or numbers.max() > most:
            return np.arange(count)
    return (numbers - min(numbers.min(), 1)).astype(int)


def onto_boundary(mesh: Mesh, positions: np.ndarray, path: PathLike) -> np.ndarray:
    """The nearest points of a mesh's boundary, to the optodes of the file `path`."""
    nearest, distances = nearest_points(mesh, positions)
    extent = np.ptp(mesh.points, axis=0).max()
    # Deep enough for 1/musp in weakly scattering tissue, but not for another unit or origin.
    reach = min(0.15 * extent, max(3, 0.05 * extent))
    if distances.max() > reach:
        k = distances.argmax()
        raise InputError(
            f"{Path(path)}: optode {k + 1} at {plane.show(positions[k])} is {distances[k]:.3g} mm "
            f"from the boundary of {mesh}, expected at most {reach:.3g} mm. Check that both "
            "share an origin and are in mm."
        )
    return nearest
