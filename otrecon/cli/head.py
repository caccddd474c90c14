"""The part of `otrecon reconstruct` that reads an anatomy and places a cap on it."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import suggest
from forward.support.errors import InputError, warn
from otrecon.anatomy.anatomy import WITHIN, Anatomy
from otrecon.anatomy.registration import FARTHEST, Registration
from otrecon.anatomy.tissues import TISSUES, TYPICAL_NM, head_tissue, typical_medium
from otrecon.io import read_anatomy, read_landmarks
from otrecon.io.extras import library
from otrecon.io.formats import stored_landmarks
from otrecon.io.media import read_media
from otrecon.io.optodes import numbered_optodes
from otrecon.io.points import read_points
from otrecon.io.text import Text
from otrecon.io.volumes import read_affine

_INDEX = 1.4


@dataclass(frozen=True)
class Head:
    """An anatomy, the optodes on it, and which of `TISSUES` its labels are, as far as is known."""

    OPTIONS: ClassVar = (
        "affine",
        "variable",
        "anatomy_landmarks",
        "landmarks",
        "tissues",
        "max_distance",
        "within",
    )

    anatomy: Anatomy
    placed: Registration
    tissues: dict[int, str]
    within: float

    def labels(self, *names: str) -> list[int]:
        """The labels of some tissues."""
        return [label for label, name in self.tissues.items() if name in names]

    def mesh(self, cell: float) -> Mesh:
        """The tissue near the optodes."""
        return self.anatomy.mesh(
            cell, np.r_[self.placed.sources, self.placed.detectors], self.within
        )

    def media(self, table: Path | None, wavelength: float | None) -> dict[int, Medium]:
        """A medium for each label: from a table, or else the typical ones."""
        if table:
            return read_media(table, wavelength, _INDEX)
        if unnamed := sorted(set(self.anatomy.present) - self.tissues.keys()):
            raise InputError(
                f"The tissues of the labels {unnamed} are unknown. Name every label in order, as "
                "in --tissues scalp skull fluid grey white; or add --media, or --mua and --musp."
            )
        if wavelength != TYPICAL_NM:
            warn(
                f"The built-in tissue values are for {TYPICAL_NM} nm, and are used at every "
                "wavelength. For your own, add --media: a table of label, wavelength, mua and musp."
            )
        return {label: typical_medium(name, _INDEX) for label, name in self.tissues.items()}


def add_head_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("with an anatomy").add_argument
    add("--affine", type=Path, metavar="FILE", help="4 × 4, from voxel indices to mm")
    add("--variable", metavar="NAME", help="the volume, in a .mat file that has several")
    add("--tissues", nargs="+", metavar="NAME", help=f"of labels 1, 2, …: {', '.join(TISSUES)}")
    add("--anatomy-landmarks", type=Path, metavar="FILE", help="a table of name, x, y, z")
    add("--landmarks", type=Path, metavar="FILE", help="likewise, digitised with the optodes")
    add("--max-distance", type=float, metavar="MM", help=f"of an optode from it ({FARTHEST:g})")
    add("--within", type=float, metavar="MM", help=f"model tissue this near an optode ({WITHIN:g})")


def named_anatomy(options: Namespace) -> Anatomy:
    """That of --anatomy, with the names of --tissues."""
    library("nibabel", "The images of an anatomy")
    for name in options.tissues or ():
        if head_tissue(name) is None:
            raise InputError(f"--tissues has {name!r}. {suggest(name, TISSUES)}")
    affine = read_affine(options.affine) if options.affine else None
    anatomy = read_anatomy(
        options.anatomy,
        affine=affine,
        landmarks=options.anatomy_landmarks,
        variable=options.variable,
    )
    print(anatomy, flush=True)
    if (
        affine is None
        and options.anatomy.suffix.lower() in (".mat", ".npy")
        and np.array_equal(anatomy.affine, np.eye(4))
    ):
        warn(
            f"{options.anatomy} states no frame, so its voxels are taken to be 1 mm, and its first "
            "axis to run from left to right. If they are not, add --affine."
        )
    if not options.tissues:
        return anatomy
    names = dict(enumerate(options.tissues, 1))
    marks = anatomy.landmarks
    return Anatomy(
        anatomy.labels, anatomy.affine, landmarks=marks, names=names, space=anatomy.space
    )


def read_head(
    options: Namespace,
    stored: tuple[np.ndarray, np.ndarray] | None,
    labels: Mapping[str, Sequence[str] | None],
) -> Head:
    """Read the anatomy, and register the `stored` optodes of the data, or else the options'.

    `labels` are what the data call each "source" and "detector".
    """
    if options.ring is not None:
        raise InputError("--ring is for 2D bodies. Give an anatomy --sources and --detectors.")
    optode_frame = None
    if stored is None:
        tabled = numbered_optodes(options.sources, "source", 3, labels["source"])
        optode_frame = tabled.turned_from
        sources = tabled.positions
        detectors = numbered_optodes(options.detectors, "detector", 3, labels["detector"]).positions
    else:
        sources, detectors = stored
    if sources.shape[1] != 3:
        raise InputError(
            f"{options.data} has only a flat drawing of its optodes. An anatomy needs 3D "
            "positions: add --sources and --detectors."
        )
    anatomy = named_anatomy(options)
    if options.landmarks:
        landmarks = read_landmarks(options.landmarks)
        frame = read_points(Text(options.landmarks)).turned_from
        if frame != optode_frame:
            turned = options.landmarks if frame else options.sources
            others = "optodes" if frame else "landmarks"
            warn(
                f"{turned} states the frame {frame or optode_frame}, and is brought to RAS. If the "
                f"{others} are in that frame too, their file must say so, or left and right swap."
            )
    else:
        landmarks = stored_landmarks(options.data if stored else options.sources, options.run)
    if not (landmarks or anatomy.landmarks):
        print(
            "Taking the optodes to be in the anatomy's frame. If they are not, add --landmarks "
            "and --anatomy-landmarks.",
            flush=True,
        )
    elif not options.landmarks and bool(landmarks) != bool(anatomy.landmarks):
        lacking, remedy = ("anatomy has", "anatomy-") if landmarks else ("optodes have", "")
        warn(
            f"The {lacking} no landmarks, so the optodes are taken to be in the anatomy's frame. "
            f"If they are not, add --{remedy}landmarks."
        )
        landmarks = {}
    limit = FARTHEST if options.max_distance is None else options.max_distance
    placed = anatomy.register(sources, detectors, landmarks or None, max_distance=limit)
    print(placed, flush=True)
    names = anatomy.names
    known = {
        k: kind for k, name in names.items() if (kind := head_tissue(name)) and k in anatomy.present
    }
    return Head(anatomy, placed, known, WITHIN if options.within is None else options.within)
