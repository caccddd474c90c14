"""`otrecon reconstruct` on a recording alone: a `BrainImager`'s maps and tables, as files."""

import re
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from forward.support.errors import InputError, warn
from otrecon.anatomy.anatomy import Anatomy
from otrecon.brain.cleaning import conditions, own_names
from otrecon.brain.imager import BrainImager
from otrecon.brain.series import BrainSeries
from otrecon.cli.body import BODIES
from otrecon.cli.console import as_flag
from otrecon.cli.head import named_anatomy
from otrecon.cli.outputs import RESULT, TIME_COURSE, Outputs
from otrecon.cli.response import write_courses
from otrecon.cli.series import extinction_of, recording_of
from otrecon.io import Recording, read_anatomy, read_landmarks, write_nifti, write_vtu
from otrecon.io.extras import library
from otrecon.io.formats import RECORDINGS, stored_landmarks
from otrecon.io.media import read_media
from otrecon.io.optodes import numbered_optodes
from otrecon.io.spreadsheet import write_rows
from otrecon.io.store import load, save
from otrecon.io.vtu import series_fields
from otrecon.io.writing import require_writable
from otrecon.plots import save_plot

_OWN = ("minus", "continuous", "span", "anchors", "parcels", "imager")
# What a saved imager has settled.
_SETTLED = ("max_separation", "cell", "within", "max_distance")
_FOREIGN = (
    "mesh disc rectangle qm ring directions angular split mua musp g n roi roi_sphere roi_labels "
    "wavelength noise phase_noise fit_gains regularizer beta irf gates peak_shares background"
)
_IMAGES = ("HbO", "HbR", "t_HbO", "t_HbR", "sensitivity", "paths")
_PEAKS = "peaks.csv"
_PARCELS = ("parcels.csv", "shares.csv")


def add_brain_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("haemoglobin on the cortex, without a body").add_argument
    add("--cortex", action="store_true", help="image as on the atlas, but on an --anatomy")
    add("--minus", metavar="NAME", help="a condition to take off that of --stimulus")
    add("--continuous", action="store_true", help="image the recording as it runs, not its trials")
    add(
        "--span", type=float, nargs=2, metavar=("START", "STOP"), help="the seconds to map and test"
    )
    add(
        "--anchors",
        nargs="+",
        metavar="C3=S1",
        help="a flat layout's optodes, or X,Y, at 10-5 points",
    )
    add("--parcels", type=Path, metavar="FILE", help="a label volume, for each parcel's course")
    add("--imager", type=Path, metavar="FILE", help="keep the solved cap here, or reuse it")


def is_brain(options: Namespace) -> bool:
    """Whether the options ask for the cortex. Its own options are refused otherwise."""
    if options.cortex or not any(vars(options)[name] for name in BODIES):
        return True
    for name in filter(vars(options).get, _OWN):
        raise InputError(f"{as_flag(name)} needs the cortex. Drop the body, or add --cortex.")
    return False


def run_brain(options: Namespace, outputs: Outputs, record: dict[str, Any]) -> None:
    """Read and check every file, solve for the cap unless it was kept, and write the results."""
    _check(options)
    recording = _placed(recording_of(options), options)
    stimulus: Any = False if options.continuous else options.stimulus or None
    call = {
        "minus": options.minus,
        "window": options.window,
        "baseline": options.baseline,
        "span": options.span,
        "prune": options.prune is not False,
        "band": None if options.filter is False else options.band or "auto",
        "scalp": options.scalp is not False,
        "extinction": extinction_of(options),
    }
    library("nibabel", "The images of a head", "atlas")
    parcels = read_anatomy(options.parcels) if options.parcels else None
    names = conditions(recording, stimulus, options.minus)
    endings = _endings(names)
    outputs.claim(_files(endings, parcels is not None, has_t=True))

    imager = _imager(recording, options)
    found = imager(recording, stimulus, **call)
    every = list(found.values()) if isinstance(found, dict) else [found]
    options.console.summarise(found)
    files = [
        name
        for ending, series in zip(endings, every, strict=True)
        for name in _files([ending], parcels is not None, series.t is not None)
    ]
    files = list(dict.fromkeys(files))
    outputs.claim(files)
    every = [replace(x, settings=x.settings | record | {"files": files}) for x in every]
    found = every[0] if len(every) == 1 else {series.condition: series for series in every}
    folder = outputs.folder
    with outputs.writing():
        save(folder / RESULT[0], found)
        save_plot(folder / RESULT[1], found)
        _write_peaks(folder / _PEAKS, every)
        _write_images(folder, imager, dict(zip(endings, every, strict=True)))
        for ending, series in zip(endings, every, strict=True):
            _write_courses(folder, ending, series, parcels)
        if parcels is not None:
            _write_shares(folder / _PARCELS[1], imager, recording, parcels)


def _check(options: Namespace) -> None:
    if options.data.suffix.lower() not in RECORDINGS or options.reference:
        raise InputError(
            "Say what the body is, with --mesh, --anatomy, --disc or --rectangle. Only a lone "
            ".snirf or .nirs recording is imaged on the atlas's cortex."
        )
    given = [name for name in _FOREIGN.split() if not _is_unset(vars(options)[name])]
    given += ["width"] * (options.width != 2) + ["light"] * (options.light != "diffuse")
    if not options.anatomy:
        given += filter(vars(options).get, ("affine", "variable", "tissues", "anatomy_landmarks"))
    if given:
        raise InputError(
            f"{as_flag(given[0])} does not apply to the cortex's defaults. Drop it, or image all "
            "the tissue of an --anatomy or a --mesh."
        )
    if options.continuous and options.stimulus:
        raise InputError("--continuous and --stimulus contradict each other. Drop one.")
    if bool(options.sources) != bool(options.detectors):
        raise InputError("Give --sources and --detectors together.")


def _is_unset(value: object) -> bool:
    return value is None or value is False


def _placed(recording: Recording, options: Namespace) -> Recording:
    """With the optodes and the landmarks of the options."""
    if options.sources:
        recording = replace(
            recording,
            sources=numbered_optodes(
                options.sources, "source", 3, recording.source_labels
            ).positions,
            detectors=numbered_optodes(
                options.detectors, "detector", 3, recording.detector_labels
            ).positions,
            landmarks=stored_landmarks(options.sources, None),
        )
    if options.landmarks:
        recording = replace(recording, landmarks=read_landmarks(options.landmarks))
    return recording


def _imager(recording: Recording, options: Namespace) -> BrainImager:
    path = options.imager
    if path and path.exists():
        imager = load(path)
        if not isinstance(imager, BrainImager):
            raise InputError(f"{path} holds a {type(imager).__name__}. Name another --imager.")
        if given := list(filter(vars(options).get, (*_SETTLED, "anatomy", "anchors", "media"))):
            flags = ", ".join(map(as_flag, given))
            warn(f"{path} is used as it was made, whatever {flags} say. Delete it to start anew.")
        print(f"Reusing {imager}", flush=True)
        return imager
    if path:
        require_writable(path)
    imager = BrainImager(
        recording,
        named_anatomy(options) if options.anatomy else None,
        anchors=_anchors(options.anchors or ()),
        media=partial(read_media, options.media, n=1.4) if options.media else None,
        **{name: vars(options)[name] for name in _SETTLED if vars(options)[name] is not None},
    )
    print(imager, flush=True)
    if path:
        save(path, imager)
    return imager


def _anchors(words: Any) -> dict[str, Any]:
    anchors: dict[str, Any] = {}
    for word in words:
        mark, _, where = word.partition("=")
        try:
            anchors[mark] = [float(x) for x in where.split(",")] if "," in where else where
        except ValueError:
            where = ""
        if not (mark and where):
            raise InputError(f"--anchors has {word!r}. Expected such as C3=S1, or C3=20,-15 in mm.")
    return anchors


def _endings(names: list[str]) -> list[str]:
    """Of each condition's files: none if it is the only one."""
    if len(names) < 2:
        return [""]
    safe = [re.sub(r"[^\w.-]+", "-", name)[:40] for name in names]
    are_distinct = len({name.lower() for name in safe}) == len(safe)
    return [f"_{name}" if are_distinct else f"_{k}_{name}" for k, name in enumerate(safe, 1)]


def _files(endings: list[str], has_parcels: bool, has_t: bool) -> list[str]:
    own = [f"{name}{{}}.nii.gz" for name in _IMAGES[: 4 if has_t else 2]]
    own += [name.replace(".", "{}.") for name in (TIME_COURSE, *_PARCELS[:has_parcels])]
    shared = [f"{name}.nii.gz" for name in _IMAGES[4:]] + list(_PARCELS[1:]) * has_parcels
    return [*RESULT, _PEAKS, *(name.format(x) for x in endings for name in own), *shared]


def _write_peaks(path: Path, every: list[BrainSeries]) -> None:
    header = ["condition", "quantity", "x (mm)", "y (mm)", "z (mm)", "change (µM)", "t", "p"]
    rows = [
        [
            x.condition,
            peak.quantity,
            *peak.position,
            peak.change,
            peak.t,
            peak.p,
            peak.under,
            *x.span,
        ]
        for x in every
        for peak in x.peaks
    ]
    write_rows(path, [*header, "under", "from (s)", "to (s)"], rows)


def _write_images(folder: Path, imager: BrainImager, by_ending: dict[str, BrainSeries]) -> None:
    first = next(iter(by_ending.values()))
    images = {"sensitivity": np.asarray(first.sensitivity)}
    for ending, series in by_ending.items():
        images |= series_fields(series, ending)
    write_vtu(folder / RESULT[2], imager.mesh, **images)
    for name, values in images.items():
        write_nifti(folder / f"{name}.nii.gz", imager.anatomy, imager.mesh, values)
    paths = np.mean([imager.paths(*pair) for pair in np.argwhere(first.pairs)], axis=0)
    write_nifti(folder / "paths.nii.gz", imager.anatomy, imager.mesh, paths, per_volume=True)


def _write_courses(folder: Path, ending: str, series: BrainSeries, parcels: Anatomy | None) -> None:
    """Of HbO's peak, and of each parcel."""
    times = np.asarray(series.times)
    cell = series.peaks[0].cell
    courses = {f"{name} (µM)": values[:, cell] for name, values in series.change.items()}
    write_courses(folder / TIME_COURSE.replace(".", f"{ending}."), times, courses)
    if parcels is not None:
        courses = {
            f"{name} in {parcels.names.get(label, label)} (µM)": values
            for label, own in series.parcels(parcels).items()
            for name, values in own.items()
        }
        write_courses(folder / _PARCELS[0].replace(".", f"{ending}."), times, courses)


def _write_shares(path: Path, imager: BrainImager, recording: Recording, parcels: Anatomy) -> None:
    """Of the pairs that were measured."""
    shares = imager.shares(parcels)
    sources, detectors = own_names(recording)
    known = np.isfinite(next(iter(shares.values()))) & np.isfinite(recording.mean()).any(axis=0)
    rows = [
        [sources[s], detectors[d], *(share[s, d] for share in shares.values())]
        for s, d in np.argwhere(known)
    ]
    labels = [str(parcels.names.get(label, label)) for label in shares]
    write_rows(path, ["source", "detector", *labels], rows)
