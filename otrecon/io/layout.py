"""The optodes and landmarks that a recording stores with its samples."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.anatomy.registration import is_landmark, landmark_key
from otrecon.io.text import is_whole

# In mm. A cap's neighbours are 7 to 60 apart, and its longest channels reach 20 at the least.
CLOSEST_NEIGHBOURS = 6.5
_FARTHEST_NEIGHBOURS = 150.0
_SHORTEST_REACH = 20.0


def with_every_position(
    path: Path, kind: str, positions: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """`positions` `(count, dim)`, in which an optode without one repeats the next one's.

    `used` are the indices of the optodes that have channels. They must have a position.
    """
    known = np.isfinite(positions).all(axis=1)
    if lacking := sorted(set(used.tolist()) & set(np.flatnonzero(~known).tolist())):
        raise InputError(
            f"{path}: {kind} {lacking[0] + 1} has channels, but its position is "
            f"{positions[lacking[0]].tolist()}. Expected finite numbers: export it with its probe."
        )
    if not known.any():
        raise InputError(f"{path} has no {kind} with a position. Export it with its probe.")
    return with_gaps_filled(positions[known], known)


def with_gaps_filled(positions: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """The `positions` of the numbers where `listed` is true, with the next one's in each gap."""
    following = np.searchsorted(np.flatnonzero(listed), np.arange(len(listed)))
    return positions.take(following, axis=0, mode="clip")


def check_separations(
    path: Path, sources: np.ndarray, detectors: np.ndarray, pairs: np.ndarray, field: str
) -> None:
    """Warn if the measured `pairs` `(count, 2)` are no cap's. `field` holds the file's unit."""
    separations = np.linalg.norm(sources[pairs[:, 0]] - detectors[pairs[:, 1]], axis=1)
    nearest = np.full(len(sources), np.inf)
    np.minimum.at(nearest, pairs[:, 0], separations)
    typical = np.median(nearest[np.isfinite(nearest)])
    too_close = typical < CLOSEST_NEIGHBOURS and separations.max() < _SHORTEST_REACH
    if too_close or typical > _FARTHEST_NEIGHBOURS:
        likelier = "cm or m" if too_close else "a smaller unit"
        warn(
            f"{path}: neighbouring optodes are {typical:.3g} mm apart, and a cap's are about 30. "
            f"If its positions are really in {likelier}, correct its {field}.",
            UnitWarning,
        )


def named_points(
    path: Path, stored: np.ndarray, labels: Sequence[str], transposed: bool = False
) -> dict[str, np.ndarray]:
    """Landmarks `(3,)` by name, from rows of x, y, z and perhaps the number of a label.

    The rows may be stored as columns. Where both readings fit, `transposed` decides.
    """
    if not len(labels) or not np.nan_to_num(stored).any():
        return {}
    if stored.ndim < 2 and stored.size % 3 == 0:
        stored = stored.reshape(-1, 3)
    stored = np.atleast_2d(stored)
    for rows in (stored.T, stored) if transposed else (stored, stored.T):
        numbers = _label_numbers(rows, len(labels))
        if numbers is not None:
            break
    else:
        warn(
            f"{path}: landmarks of shape {stored.shape} do not fit their {len(labels)} labels, and "
            "are left out. Expected x, y, z for each label, or the label's number after them."
        )
        return {}
    if not np.nan_to_num(rows[:, :3]).any():
        return {}
    named = [
        (str(labels[number - 1]), point)
        for number, point in zip(numbers, rows[:, :3], strict=True)
        if number and labels[number - 1] and np.isfinite(point).all()
    ]
    return each_once(path, named)


def _label_numbers(rows: np.ndarray, labels: int) -> np.ndarray | None:
    """Each row's label, from 1, or 0 for none. None if the rows cannot be landmarks."""
    if rows.shape == (labels, 3):
        return np.arange(labels) + 1
    if rows.ndim != 2 or rows.shape[1] != 4:
        return None
    numbers = np.nan_to_num(rows[:, 3])
    if not is_whole(numbers, -1, max(labels, len(rows))).all():
        return None
    # SNIRF keeps 0 for a point without a label, but some writers count from it.
    from_zero = sorted(numbers) == list(range(labels))
    numbers = numbers.astype(int) + from_zero
    return np.where((numbers > 0) & (numbers <= labels), numbers, 0)


def each_once(path: Path, named: Iterable[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Points by name. A landmark in two places is refused."""
    first: dict[str, tuple[str, np.ndarray]] = {}
    doubtful = set()
    for name, point in named:
        earlier, place = first.setdefault(landmark_key(name), (name, point))
        if np.array_equal(place, point):
            continue
        if is_landmark(name):
            raise InputError(
                f"{path} has the landmark {name} twice, at {place.tolist()} and {point.tolist()}. "
                "Keep one."
            )
        doubtful.add(earlier)
    # Digitisers give one label, such as "extra", to all the points that trace the head's shape.
    if doubtful:
        warn(f"{path}: the labels {sorted(doubtful)} each name several points, which are left out.")
    return {name: point for name, point in first.values() if name not in doubtful}


def fewest_dimensions(
    sources: np.ndarray, detectors: np.ndarray, dim: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Optodes in 2D if one plane holds them all, unless `dim` is 3.

    A plane across an axis keeps the other two coordinates. A tilted one gets axes of its own,
    with distances preserved.
    """
    if dim not in (None, 3):
        raise InputError(f"dim must be 3, to keep positions in one plane as they are, got {dim!r}.")
    positions = np.vstack([sources, detectors])
    if positions.shape[1] == 3 and dim is None:
        spans = np.ptp(positions, axis=0)
        centred = positions - positions.mean(axis=0)
        local = centred @ np.linalg.svd(centred, full_matrices=len(centred) < 3)[2].T
        if (flat := np.flatnonzero(spans <= 0.01 * spans.max())).size:
            positions = np.delete(positions, flat[-1], axis=1)
        elif np.ptp(local[:, 2]) <= 0.01 * spans.max():
            positions = local[:, :2]
    return positions[: len(sources)], positions[len(sources) :]
