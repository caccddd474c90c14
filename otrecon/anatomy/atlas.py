"""An adult head in MNI's frame, put together from what the wheels of MNE and Nilearn hold."""

import os
from contextlib import suppress
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path
from zipfile import BadZipFile
from zlib import error as ZlibError

import numpy as np
from scipy import ndimage

from forward.support.errors import warn
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.registration import fit_landmarks
from otrecon.anatomy.surface import to_world
from otrecon.io.extras import library
from otrecon.io.writing import atomic_write

NAMES = {1: "scalp", 2: "skull", 3: "fluid", 4: "grey", 5: "white"}
# Count this up whenever the atlas would be built otherwise.
_CACHED = "atlas-1.npz"
# From fsaverage's frame, MNI305, to MNI152, as FreeSurfer gives it.
_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
# Where Cutini, Scatturin and Zorzi (2011) put these on ICBM152. MNE's own ears lie 10 mm farther
# back, as in MEG, and would turn a cap that was digitised at the preauricular points.
_FIDUCIALS = {
    "Nz": (0, 84, -43),
    "Iz": (0, -114, -30),
    "LPA": (-75.1, -19.5, -48),
    "RPA": (76, -19.5, -47.7),
    "Cz": (-0.2, -11.6, 100.6),
}
# The skull takes this share of the way from its inside to the skin, but at most so many mm.
_SKULL_SHARE = 0.55
_THICKEST_SKULL = 7.0


@cache
def atlas() -> Anatomy:
    """An adult head on 1 mm voxels in MNI's frame, with tissue `names` and the 10-5 `landmarks`.

    Grey and white matter are ICBM152's. The skin and the inside of the skull are fsaverage's, and
    so are the 10-5 points, moved to meet ICBM152's fiducials. The outside of the skull is
    estimated, and fluid fills the rest.

    It needs the extra "atlas" on first use, and is then kept in the folder that OTRECON_CACHE
    names, by default `~/.cache/otrecon`.
    """
    path = _cache_folder() / _CACHED
    damage = OSError, ValueError, KeyError, EOFError, BadZipFile, ZlibError
    with suppress(*damage), np.load(path) as kept:
        return _anatomy(**kept)
    arrays = _build()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as partial, partial.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
    except OSError as error:
        warn(f"The atlas cannot be kept ({error}). Name another folder in OTRECON_CACHE.")
    return _anatomy(**arrays)


def _cache_folder() -> Path:
    if own := os.environ.get("OTRECON_CACHE"):
        return Path(own)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "otrecon"


def _anatomy(
    labels: np.ndarray, affine: np.ndarray, marks: np.ndarray, points: np.ndarray
) -> Anatomy:
    landmarks = dict(zip(marks.tolist(), points, strict=True))
    return Anatomy(labels, affine, landmarks=landmarks, names=NAMES, space="mni")


def _build() -> dict[str, np.ndarray]:
    for name in ("mne", "nilearn"):
        library(name, "The atlas's surfaces and tissues")
    datasets = library("nilearn.datasets", "The atlas's tissues")
    template = datasets.load_mni152_gm_template(resolution=1)
    grey = template.get_fdata(dtype=np.float32)
    white = datasets.load_mni152_wm_template(resolution=1).get_fdata(dtype=np.float32)
    affine = np.array(template.affine)

    head, cavity = (_inside(name, affine, grey.shape) for name in ("head", "inner_skull-bem"))
    brain = grey + white > 0.5
    # The two averages are of different people, and in places the brain would touch the skull.
    cavity |= ndimage.binary_dilation(brain)
    from_cavity = ndimage.distance_transform_edt(~cavity)
    from_air = ndimage.distance_transform_edt(head)
    skull = from_cavity <= np.minimum(_SKULL_SHARE * (from_cavity + from_air), _THICKEST_SKULL)
    innermost_first = [brain & (white > grey), brain, cavity, skull & head, head]
    labels = np.select(innermost_first, sorted(NAMES, reverse=True)).astype(np.uint8)

    landmarks = _landmarks()
    points = Anatomy(labels, affine).surface.project(np.array(list(landmarks.values())))
    return {"labels": labels, "affine": affine, "marks": np.array([*landmarks]), "points": points}


def _landmarks() -> dict[str, np.ndarray]:
    """The 10-5 points with the nasion and the ears, in mm."""
    mne = library("mne", "The atlas's landmarks")
    found = mne.channels.make_standard_montage("fsaverage_1005").get_positions()
    points = {name: 1000 * point for name, point in found["ch_pos"].items()}
    own = {"Nz": 1000 * found["nasion"], "LPA": points["T9"], "RPA": points["T10"]}
    fiducials = {name: np.array(point, float) for name, point in _FIDUCIALS.items()}
    affine = fit_landmarks(points | own, fiducials)[0]
    moved = {name: to_world(affine, point) for name, point in points.items()}
    return fiducials | moved | fiducials


def _inside(surface: str, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which voxels one of fsaverage's surfaces encloses."""
    mne = library("mne", "The atlas's surfaces")
    with as_file(files("mne") / "data" / "fsaverage" / f"fsaverage-{surface}.fif") as path:
        found = mne.read_bem_surfaces(path, verbose=False)[0]
    corners = to_world(np.linalg.inv(affine) @ _TO_MNI152, 1000 * found["rr"])
    return enclosed(corners[found["tris"]], shape)


def enclosed(triangles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which voxels have an odd number of `triangles` `(count, 3, 3)` above them, in indices."""
    crossings = np.zeros((*shape[:2], shape[2] + 1), np.uint8)
    # A nudge keeps the columns of voxels off the triangles' edges.
    for corners in triangles + np.array([1e-4, 3e-5, 0]):
        low = np.maximum(np.ceil(corners[:, :2].min(axis=0)), 0).astype(int)
        high = np.minimum(np.ceil(corners[:, :2].max(axis=0)), shape[:2]).astype(int)
        frame = np.vstack([corners[:, :2].T, np.ones(3)])
        if (high <= low).any() or abs(np.linalg.det(frame)) < 1e-12:
            continue
        i, j = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1)
        weights = np.linalg.solve(frame, [i, j, np.ones(len(i))])
        hit = (weights >= 0).all(axis=0)
        k = np.clip(np.ceil(corners[:, 2] @ weights), 0, shape[2]).astype(int)
        crossings[i[hit], j[hit], k[hit]] += 1
    above = np.cumsum(crossings[..., :0:-1], axis=2, dtype=np.uint8)[..., ::-1]
    return above % 2 == 1
