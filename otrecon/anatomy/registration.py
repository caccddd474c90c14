"""From the frame in which optodes were digitised to a body's, by the landmarks that both have."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from forward.support.checks import coordinates, length
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.anatomy.surface import to_world

FARTHEST = 20.0  # mm; an atlas fitted by five landmarks leaves optodes about half as far off
_SYNONYMS = {
    "nz": "nas|nasion|fidnz",
    "iz": "ini|inion",
    "lpa": "al|le|leftear|leftpreauricular|fidt9",
    "rpa": "ar|re|rightear|rightpreauricular|fidt10",
    "cz": "vertex",
}


@dataclass(frozen=True, eq=False, repr=False)
class Registration:
    """Optodes on a body's surface, and how well they fitted it. Print it for a summary.

    Attributes:
        sources, detectors: `(count, 3)` in the body's frame.
        source_distances, detector_distances: `(count,)`, how far each moved to the surface, in mm.
        landmark_distances: by name, how far each landmark remains from the body's, in mm.
        affine: `(4, 4)`, from the optodes' frame to the body's.
    """

    sources: np.ndarray
    detectors: np.ndarray
    source_distances: np.ndarray
    detector_distances: np.ndarray
    landmark_distances: dict[str, float]
    affine: np.ndarray

    def __repr__(self) -> str:
        distances = np.r_[self.source_distances, self.detector_distances]
        worst = optode_names(len(self.sources), len(self.detectors))[distances.argmax()]
        fit = "no landmarks"
        if misses := list(self.landmark_distances.values()):
            fit = f"{len(misses)} landmarks fit within {max(misses):.1f} mm"
        return (
            f"Registration({fit}; optodes moved {np.median(distances):.1f} mm to the surface in "
            f"the median, and {worst} most, {distances.max():.1f} mm)"
        )


def optode_names(sources: int, detectors: int) -> list[str]:
    """What instruments call the optodes: counted from 1."""
    counts = {"source": sources, "detector": detectors}
    return [f"{kind} {k + 1}" for kind, count in counts.items() for k in range(count)]


def onto_surface(
    project: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    names: Sequence[str],
    limit: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest points `(count, 3)` of a surface and the distances, none of them over `limit`."""
    limit = length(limit, "max_distance")
    feet = project(points)
    distances = np.linalg.norm(feet - points, axis=1)
    if far := [k for k in np.argsort(-distances) if distances[k] > limit]:
        place = ", ".join(f"{x:.4g}" for x in points[far[0]])
        raise InputError(
            f"{names[far[0]]} at ({place}) is {distances[far[0]]:.1f} mm from the surface, "
            f"expected at most {limit:g} mm ({len(far)} of {len(points)} too far off: "
            f"{', '.join(names[k] for k in far[:6])}{', …' * (len(far) > 6)}). Check that "
            "position, the landmarks, and that lengths are in mm; or raise max_distance."
        )
    return feet, distances


def as_landmarks(value: Any, name: str) -> dict[str, np.ndarray]:
    """`value` as points `(3,)` by name."""
    if not isinstance(value, Mapping):
        raise InputError(
            f'{name} must be a dictionary of points, as in {{"Nz": (0, 85, -40), ...}}, got '
            f"{type(value).__name__}."
        )
    return {str(key): coordinates(p, 3, f"{name}[{key!r}]").ravel() for key, p in value.items()}


def fit_landmarks(
    digitised: Mapping[str, np.ndarray], targets: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, float]]:
    """The affine `(4, 4)` that best takes landmarks to their namesakes, and what it leaves."""
    _require_one_place_each(digitised, "optodes'")
    _require_one_place_each(targets, "anatomy's")
    known = {landmark_key(name): point for name, point in targets.items()}
    names = list(
        {landmark_key(name): name for name in digitised if landmark_key(name) in known}.values()
    )
    if len(names) < 3:
        raise InputError(
            f"The optodes' landmarks {list(digitised)!r:.100} and the anatomy's "
            f"{list(targets)!r:.100} share {len(names)} names, expected three or more, such as Nz, "
            "LPA and RPA. Give both their landmarks; if they already share a frame, give none."
        )
    start, end = (
        np.array(p)
        for p in zip(*((digitised[k], known[landmark_key(k)]) for k in names), strict=True)
    )
    before = start - start.mean(axis=0)
    after = end - end.mean(axis=0)
    spreads = np.array([np.linalg.svd(points, compute_uv=False) for points in (before, after)])
    if (spreads[:, 1] <= 0.05 * spreads[:, 0]).any():
        raise InputError(f"The landmarks {names} lie on one line. Add one that is off it.")
    # Landmarks near one plane say nothing of stretch across it.
    if (spreads[:, 2] > 0.25 * spreads[:, 0]).all():
        linear = np.linalg.lstsq(before, after)[0].T
    else:
        left, weights, right = np.linalg.svd(after.T @ before)
        signs = np.array([1, 1, np.sign(np.linalg.det(left @ right))])
        linear = (left * signs) @ right * (weights @ signs) / (before**2).sum()
    affine = np.eye(4)
    affine[:3] = np.column_stack([linear, end.mean(axis=0) - linear @ start.mean(axis=0)])
    misses = np.linalg.norm(to_world(affine, start) - end, axis=1)
    _judge(linear, dict(zip(names, misses, strict=True)), np.sqrt((after**2).sum(axis=1).mean()))
    return affine, dict(zip(names, misses.tolist(), strict=True))


def _require_one_place_each(landmarks: Mapping[str, np.ndarray], whose: str) -> None:
    first: dict[str, str] = {}
    for name, point in landmarks.items():
        earlier = first.setdefault(landmark_key(name), name)
        if not np.array_equal(landmarks[earlier], point):
            raise InputError(
                f"The {whose} landmarks {earlier!r} and {name!r} name one point, but are in "
                "different places. Keep one."
            )


def _judge(linear: np.ndarray, misses: dict[str, float], radius: float) -> None:
    stretches = np.linalg.svd(linear, compute_uv=False)
    worst = max(misses, key=misses.__getitem__)
    if misses[worst] > 0.2 * radius or stretches[0] > 1.5 * stretches[2]:
        raise InputError(
            f"The two sets of landmarks are not of one shape: the best fit stretches by "
            f"{stretches[2]:.2f} to {stretches[0]:.2f}, and leaves {worst} {misses[worst]:.1f} mm "
            "off. Check their names and positions, and leave a doubtful one out."
        )
    if np.linalg.det(linear) < 0:
        warn(
            "The landmarks fit only as a mirror image. Unless one of the two frames is "
            "left-handed, left and right are swapped in one of them."
        )
    if not 0.7 < (scale := stretches.prod() ** (1 / 3)) < 1.4:
        warn(
            f"The landmarks fit only when the optodes are scaled by {scale:.3g}. Check that both "
            "are in mm, and that the anatomy is of the subject's size.",
            UnitWarning,
        )


def is_landmark(name: str) -> bool:
    """Whether a name is that of the nasion, the inion, an ear or the vertex."""
    return landmark_key(name) in _SYNONYMS


def landmark_key(name: str) -> str:
    """What all the spellings of a landmark's name share."""
    letters = re.sub(r"[\W_]", "", name.lower()) or name
    return next((key for key, other in _SYNONYMS.items() if re.fullmatch(other, letters)), letters)
