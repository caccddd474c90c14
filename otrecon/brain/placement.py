"""Where a recording's optodes sit: by landmarks, wrapped from anchors, or on a block."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forward.support.checks import real_array, suggest
from forward.support.errors import InputError, warn
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.atlas import NAMES, atlas
from otrecon.anatomy.registration import fit_landmarks, landmark_key
from otrecon.anatomy.surface import to_world
from otrecon.anatomy.wrapping import wrap
from otrecon.brain.cleaning import own_names
from otrecon.io.layout import fewest_dimensions
from otrecon.io.recording import Recording

# In mm: the scalp, skull, fluid, grey and white matter of a block, about as under the atlas's C3.
_THICKNESSES = (6, 7, 3, 4, 30)
_MARGIN = 50  # mm of block round the optodes
_FAR_ANCHOR = 15.0  # mm; people place a cap to about 10
_STRETCHED = 0.1  # of a separation


@dataclass(frozen=True, eq=False)
class Placement:
    """`optodes` `(sources + detectors, 3)` on the surface of an `anatomy`, and `how` in words."""

    anatomy: Anatomy
    optodes: np.ndarray
    how: str
    on_block: bool = False


def place(
    recording: Recording,
    anatomy: Anatomy | None,
    anchors: Mapping[str, Any] | None,
    pairs: np.ndarray,
    max_distance: float,
) -> Placement:
    """`pairs` `(count, 2)` are the sources and detectors whose separations matter."""
    flat = flat_layout(recording)
    if flat is None:
        if anchors:
            raise InputError("The optodes are 3D, and `anchors` are for a flat layout. Drop them.")
        return _registered(recording, anatomy or atlas(), max_distance)
    layout, marks = flat
    if anchors:
        marks = _anchored(recording, layout, anchors)
    if marks:
        links = pairs + np.array([0, len(recording.sources)])
        return _wrapped(anatomy or atlas(), layout, marks, links)
    if anatomy is not None:
        raise InputError(
            "The optodes are a flat drawing, and nothing says where on the anatomy it lies. Give "
            "`anchors` at 10-5 points, or leave the anatomy out to image on a block."
        )
    return _on_block(layout)


def flat_layout(recording: Recording) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """The optodes `(count, 2)` and the landmarks `(2,)`, if one plane holds them all."""
    optodes = _optodes(recording)
    marks = np.reshape(list(recording.landmarks.values()), (-1, 3))
    optodes, marks = fewest_dimensions(optodes, marks, None)
    if optodes.shape[1] == 3:
        return None
    return optodes, dict(zip(recording.landmarks, marks, strict=True))


def carried(recording: Recording, anatomy: Anatomy) -> np.ndarray | None:
    """The optodes `(count, 3)` in the anatomy's frame, not yet on its surface; None if flat."""
    if flat_layout(recording) is not None:
        return None
    if not (recording.landmarks and anatomy.landmarks):
        return _optodes(recording)
    return to_world(fit_landmarks(recording.landmarks, anatomy.landmarks)[0], _optodes(recording))


def _optodes(recording: Recording) -> np.ndarray:
    optodes = np.vstack([recording.sources, recording.detectors])
    return np.pad(optodes, [(0, 0), (0, 3 - optodes.shape[1])])


def _registered(recording: Recording, anatomy: Anatomy, max_distance: float) -> Placement:
    has_marks = bool(recording.landmarks and anatomy.landmarks)
    if not has_marks and (recording.landmarks or anatomy.landmarks):
        lacking = "anatomy has" if recording.landmarks else "recording has"
        frame = "MNI's" if anatomy.space == "mni" else "the anatomy's"
        warn(f"The {lacking} no landmarks, so the optodes are taken to be in {frame} frame.")
    marks = recording.landmarks if has_marks else None
    placed = anatomy.register(
        recording.sources, recording.detectors, marks, max_distance=max_distance
    )
    return Placement(anatomy, np.vstack([placed.sources, placed.detectors]), f"{placed}.")


def _anchored(
    recording: Recording, layout: np.ndarray, anchors: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """By landmark, the point `(2,)` of the layout that lies on it."""
    if not isinstance(anchors, Mapping):
        raise InputError(f'anchors must be such as {{"C3": "S1", "Cz": (40, 0)}}, got {anchors!r}.')
    sources, detectors = own_names(recording)
    names = [*sources, *detectors]
    optodes = {name.lower(): point for name, point in zip(names, layout, strict=True)}
    marks = {}
    for mark, where in anchors.items():
        if isinstance(where, str):
            # A pair may be given either way round.
            if where.lower() not in optodes and mark.lower() in optodes:
                mark, where = where, mark
            if where.lower() not in optodes:
                raise InputError(f"The anchor {mark} names no optode. {suggest(where, names)}")
            where = optodes[where.lower()]
        marks[mark] = real_array(where, f"The anchor {mark}")
        if marks[mark].shape != (2,):
            raise InputError(f"The anchor {mark} must be an optode's name, or (x, y) in mm.")
    return marks


def _wrapped(
    anatomy: Anatomy, layout: np.ndarray, marks: dict[str, np.ndarray], links: np.ndarray
) -> Placement:
    known = {landmark_key(name): point for name, point in anatomy.landmarks.items()}
    for name in marks:
        if landmark_key(name) not in known:
            raise InputError(f"The anatomy has no landmark {name!r}, such as C3 or FCz, to anchor.")
    flat = np.array(list(marks.values()))
    targets = np.array([known[landmark_key(name)] for name in marks])
    if not (np.ptp(flat, axis=0).any() and np.ptp(targets, axis=0).any()):
        raise InputError("One anchor leaves a layout free to turn. Give two or more, far apart.")
    optodes, landed = wrap(anatomy.surface, layout, flat, targets, links)

    misses = np.linalg.norm(landed - targets, axis=1)
    before, after = (np.linalg.norm(np.subtract(*x[links.T]), axis=1) for x in (layout, optodes))
    stretch = np.max(np.abs(after - before) / np.maximum(before, 1))
    how = (
        f"The flat layout was wrapped from {len(marks)} anchors. It misses "
        f"{list(marks)[misses.argmax()]} most, by {misses.max():.0f} mm, and keeps its separations "
        f"within {stretch:.1%}."
    )
    if misses.max() > _FAR_ANCHOR or stretch > _STRETCHED:
        warn(f"{how} Check the anchors, and that the layout is in mm and to scale.")
    return Placement(anatomy, optodes, how)


def _on_block(layout: np.ndarray) -> Placement:
    """The block's top is z = 0, and x and y are the layout's."""
    how = (
        "The optodes are a flat drawing without anchors, so the image is on a block of the head's "
        "tissues, and its coordinates are the drawing's."
    )
    size = np.ceil(np.ptp(layout, axis=0)).astype(int) + 2 * _MARGIN
    if size.max() > 1000:
        raise InputError(f"The layout is {np.ptp(layout):.0f} mm wide. Check its unit of length.")
    warn(f"{how} To place it on the atlas, give `anchors` at 10-5 points.")
    column = np.repeat(list(NAMES), _THICKNESSES)[::-1]
    affine = np.eye(4)
    affine[:3, 3] = *(np.floor(layout.min(axis=0)) - _MARGIN), 0.5 - len(column)
    block = Anatomy(np.broadcast_to(column, (*size, len(column))), affine, names=NAMES)
    optodes = block.surface.project(np.pad(layout, [(0, 0), (0, 1)]))
    return Placement(block, optodes, how, on_block=True)
