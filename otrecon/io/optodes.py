"""Positions of sources and detectors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forward.light.optodes import nearest_points
from forward.mesh import Mesh, plane
from forward.support.checks import choice
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.anatomy.registration import is_landmark
from otrecon.io.archive import PathLike
from otrecon.io.labels import KINDS, kind_of, match_labels, number_in, warn_if_out_of_order
from otrecon.io.layout import with_gaps_filled
from otrecon.io.points import Points, landmarks_of, read_points
from otrecon.io.repeats import without_repeats
from otrecon.io.text import Row, Text, is_whole

_NO_OPTODE = r"(?i)landmark|fiducial|total|mean"


@dataclass(frozen=True)
class Optodes:
    """The optodes of one kind in a file.

    Attributes:
        positions: `(count, 2 or 3)` in mm, by number.
        listed: `(count,)`, which numbers the file lists.
        turned_from: the file's frame, if it states another than RAS.
    """

    positions: np.ndarray
    listed: np.ndarray
    turned_from: str | None


def read_optodes(
    path: PathLike,
    *,
    mesh: Mesh | None = None,
    kind: str | None = None,
    labels: Sequence[str] | None = None,
) -> np.ndarray:
    """Read positions in mm from a NIRFAST `.source` or `.meas` file, a table, or 3D Slicer's files.

    Columns are found by name (`x`, `y`, and perhaps `z`, `num`, `name` and `type`). Without a
    header they are `x y` or `x y z`, perhaps after a name.

    Args:
        path: the file.
        mesh: if given, each optode moves to the nearest point of its boundary. Diffusion models
            place sources about 1/musp inside it.
        kind: "source" or "detector", for a table that lists both.
        labels: the optodes to return, in this order, as in `recording.source_labels`.

    Returns:
        `(count, 3)`, or `(count, 2)` if z is absent or constant and `mesh` is not 3D. Without
        `labels`, row k is optode number k + 1.
    """
    if mesh is not None and mesh.dim == 1:
        raise InputError(f"{path} holds 2D or 3D positions, and {mesh} is a slab.")
    optodes = numbered_optodes(path, kind, mesh.dim if mesh else None, labels)
    if mesh is None:
        return optodes.positions
    if optodes.turned_from:
        warn(
            f"{path} states the frame {optodes.turned_from}, so its optodes are brought to RAS. If "
            f"the mesh is in {optodes.turned_from} too, write RAS there to leave them as they are.",
            UnitWarning,
        )
    return onto_boundary(mesh, optodes.positions, path)


def numbered_optodes(
    path: PathLike, kind: str | None, dim: int | None, labels: Sequence[str] | None = None
) -> Optodes:
    """The optodes of a file, in `dim` dimensions or as few as they need, by number or by label."""
    text = Text(path)
    is_source_file = text.path.suffix.lower() == ".source"
    points = read_points(text, (2, 3, 4) if is_source_file else (2, 3))
    kind = kind and choice(kind, "kind", KINDS)
    of_kind = _of_kind(points, kind)
    opening = " ".join(line for k, line in text.lines if k < points.rows[0].line)
    if re.search(r"(?i)\bdistributed\b", opening) and is_source_file and of_kind.sum() > 1:
        raise InputError(
            f"{text.path} is marked distributed: its rows add up to one source spread over several "
            "rows, which is not supported. Remove that line to read them as separate sources, and "
            "add their readings."
        )
    positions = _in_dimension(points, dim, is_source_file and not points.headed)
    rows, names, numbers = _identified(points, np.flatnonzero(of_kind), kind)
    if labels is not None:
        order = match_labels(labels, names, str(text.path)) if names else None
        if order is not None:
            text.require(
                [points.rows[k] for k in rows[order]], points.placed[rows[order]], "a position"
            )
            return Optodes(positions[rows[order]], np.ones(len(order), bool), points.turned_from)
        warn_if_out_of_order(labels, str(text.path))

    placed = points.placed[rows]
    if not placed.any():
        raise InputError(f"{text.path} has no position for any {kind or 'optode'}. Add them.")
    listed = np.isin(np.arange(numbers.max() + 1), numbers[placed])
    if not listed.all():
        warn(
            f"{text.path} lacks the numbers {(np.flatnonzero(~listed) + 1).tolist()}. So that "
            "readings and links still go by number, each gap repeats the next optode's position."
        )
    by_number = rows[placed][np.argsort(numbers[placed])]
    return Optodes(with_gaps_filled(positions[by_number], listed), listed, points.turned_from)


def landmarks_among_optodes(path: PathLike) -> dict[str, np.ndarray]:
    """The rows of a table of optodes that are named as landmarks, as a digitiser lists them."""
    points = read_points(Text(path), (2, 3, 4))
    if points.names is None:
        return {}
    named = np.array([is_landmark(name) for name in points.names])
    return landmarks_of(points, np.flatnonzero(named & points.placed))


def _of_kind(points: Points, kind: str | None) -> np.ndarray:
    """Which rows `(rows,)` are the optodes asked for."""
    blank = [""] * len(points.rows)
    labels = list(zip(points.words.get("type", blank), points.names or blank, strict=True))
    kinds = [kind_of(stated) or kind_of(name) for stated, name in labels]
    present = {found for found in kinds if found}
    if len(present) == 2:
        if kind is None:
            raise InputError(
                f"{points.text.path} lists both sources and detectors. Pass "
                'kind="source" or kind="detector".'
            )
        return np.array([found == kind for found in kinds])
    # One set of fibres may serve as both, so only a type column can contradict `kind`.
    if kind and kind not in present and any(kind_of(stated) for stated, _ in labels):
        raise InputError(f"{points.text.path} has no row of the type {kind}. Check the file.")
    others = [
        any(is_landmark(word) or re.fullmatch(_NO_OPTODE, word) for word in pair) for pair in labels
    ]
    return ~np.array(others) if present else np.ones(len(labels), bool)


def _in_dimension(points: Points, dim: int | None, may_hold_widths: bool) -> np.ndarray:
    path = points.text.path
    positions = points.positions
    # NIRFAST's old sources have one more column than the mesh has dimensions: their width.
    ambiguous = may_hold_widths and positions.shape[1] == 3
    positions = positions[:, : 2 if ambiguous and dim == 2 else 3]
    if positions.shape[1] == 2 and dim == 3:
        raise InputError(f"{path} holds 2D positions, and the body is 3D. Add a column z.")
    if positions.shape[1] == 2 or dim == 3:
        return positions
    placed = positions[points.placed]
    low = placed[:, 2].min()
    high = placed[:, 2].max()
    if high - low <= 0.01 * np.ptp(placed, axis=0).max():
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


def _identified(
    points: Points, rows: np.ndarray, kind: str | None
) -> tuple[np.ndarray, list[str] | None, np.ndarray]:
    """The row, the name if there is one, and the number from 0 of each optode in `rows`, once.

    The number is that in its name, or else in the column `num`, or else its place in the file.
    """
    listed = _names(points, rows, kind)
    numbers = _numbers(points, rows, listed)
    if listed is not None:
        called = listed
    elif numbers is not None:
        called = [str(number) for number in numbers]
    else:
        return rows, None, np.arange(len(rows))

    def refusal(first: int, repeat: int) -> InputError:
        return points.refusal(rows[first], rows[repeat], f"optode {called[repeat]}")

    keys = [name.lower() for name in called] if numbers is None else numbers.tolist()
    kept = without_repeats(keys, points.positions[rows], refusal)
    rows = rows[kept]
    names = [called[k] for k in kept]
    if numbers is None:
        _warn_if_shuffled(points, names)
        return rows, names, np.arange(len(rows))
    numbers = numbers[kept]
    if numbers.max() > _highest_number(len(rows)):
        # Names such as S101 and S201 give an order, but do not count the optodes.
        return rows, names, numbers.argsort().argsort()
    return rows, names, numbers - min(numbers.min(), 1)


def _warn_if_shuffled(points: Points, names: list[str]) -> None:
    """A2 before A1 may be numbers out of order, or places on a cap, as F2 and F1 are."""
    stem = names[0].rstrip("0123456789")
    counted = [f"{stem}{k + 1}" for k in range(len(names))]
    if names != counted and set(names) == set(counted):
        warn(
            f"{points.text.path}: the optodes are taken in the order of their rows, {names[0]} "
            "first. If their names number them, write those as S1 or D1, or as plain numbers."
        )


def _names(points: Points, rows: np.ndarray, kind: str | None) -> list[str] | None:
    """The names of some rows, from the first column that tells optodes apart."""
    numbering = sorted(KINDS, key=lambda heading: heading != kind)
    for heading in ("name", "label", *numbering, "id", "location"):
        if heading not in points.words:
            continue
        names = [points.words[heading][k] for k in rows]
        numbered = [number_in(name) is not None for name in names]
        if all(numbered):
            return names
        # A column "source" may say where a position came from, and many may share a location.
        if heading in numbering or (heading == "location" and len(set(names)) < len(names)):
            continue
        # A bare "source" is a type, and no name.
        if all(
            name and (own or not kind_of(name)) for name, own in zip(names, numbered, strict=True)
        ):
            return names
    return None


def _numbers(points: Points, rows: np.ndarray, names: list[str] | None) -> np.ndarray | None:
    """The numbers of some rows: those in their `names`, or else in the column `num`, or None."""
    text = points.text
    in_names = [number_in(name) for name in names or [""]]
    if names and None not in in_names:
        numbers = np.array(in_names)
        column = [number_in(name) for name in points.names or ()] if names[0].isdecimal() else []
    elif "num" in points.words:
        pairs = zip(points.rows, points.words["num"], strict=True)
        cells = [Row(row.line, [word]) for row, word in pairs]
        column = text.numbers(cells, ".")[:, 0].tolist()
        numbers = np.array(column)[rows]
        text.require([cells[k] for k in rows], is_whole(numbers, 0), "a whole number as num")
    else:
        return None
    # Plain numbers that run on through both kinds only give the order.
    if len(rows) < len(column) == len(set(column)):
        return numbers.argsort().argsort() + 1
    if None in in_names:
        expected = f"numbers that count {len(rows)} optodes from 1"
        text.require(
            [points.rows[k] for k in rows], numbers <= _highest_number(len(rows)), expected
        )
    return numbers.astype(int)


def _highest_number(count: int) -> int:
    """Beyond this, a number is a serial or a slip, and not one with gaps before it."""
    return 2 * count + 16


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
