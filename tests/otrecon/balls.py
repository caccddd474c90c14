"""A small head and its recordings, made without the imager's own paths."""

import warnings
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

import otrecon as ot

RADIUS = 60
NAMES = {1: "scalp", 2: "skull", 3: "grey"}
WAVELENGTHS = (760, 850)
SPECTRA = np.array([ot.Extinction.standard().of(["HbO", "HbR"], x, per="µM") for x in WAVELENGTHS])
TIMES = np.arange(0, 520, 0.25)
ONSETS = {"left": np.arange(10, 490, 60), "right": np.arange(40, 490, 60)}
SITES = {"left": np.array([-9.0, 4, 48]), "right": np.array([10.0, -5, 48])}
BLOOD = np.array([10, -3])  # µM
OPTIONS = {"cell": 4, "within": 20, "progress": False}


def on_top(x, y):
    return np.array([x, y, np.sqrt(RADIUS**2 - x**2 - y**2)])


MARKS = {"Nz": (0, 1, 0), "Iz": (0, -1, 0), "LPA": (-1, 0, 0), "RPA": (1, 0, 0), "Cz": (0, 0, 1)}
MARKS = {name: RADIUS * np.array(way) for name, way in MARKS.items()}
MARKS |= {"C1": on_top(-20, 0), "C2": on_top(20, 0), "FCz": on_top(0, 20)}


@cache
def head():
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -64
    radii = 2 * np.linalg.norm(np.indices((65,) * 3) - 32, axis=0)
    labels = 3 - np.digitize(radii, [RADIUS - 9, RADIUS - 4, RADIUS])
    return ot.Anatomy(labels, affine, landmarks=MARKS, names=NAMES)


@cache
def light():
    """The optodes, finer cells, and the paths `(wavelengths, sources, detectors, cells)`."""
    grid = 11.0 * (np.argwhere(np.ones((5, 5))) - 2)
    optodes = head().project(np.array([on_top(x, y) for x, y in grid]))
    mesh = head().mesh(3, optodes, 20)
    model = ot.Model(mesh, ot.Probe(optodes[::2], optodes[1::2]), 8, split=False)
    paths = []
    for nm in WAVELENGTHS:
        medium = head().medium(mesh, {k: ot.tissue(name, nm) for k, name in NAMES.items()})
        with warnings.catch_warnings(action="ignore", category=ot.ResolutionWarning):
            jacobian = model.jacobian(medium)
        paths.append(-jacobian.mua / jacobian.readings[..., None])
    return optodes, mesh, np.array(paths)


def course(onsets):
    return np.exp(-(((TIMES[:, None] - onsets - 8) / 4) ** 2)).sum(axis=1)


def recording(seed=0, strength=1.0, scalp=2.0):
    """Two conditions, each with a spot of its own and a patchy scalp, under pulse and drift."""
    optodes, mesh, paths = light()
    random = np.random.default_rng(seed)
    x, y, _ = mesh.centers.T
    skin = paths @ (head().share(mesh, 1) * (1 + 0.5 * np.sin(x / 12 + 1) * np.cos(y / 15)))
    skin *= (SPECTRA @ (1, 0.1))[:, None, None]
    densities = 0.3 * np.multiply.outer(np.sin(2 * np.pi * 1.1 * TIMES), skin)
    for name, site in SITES.items():
        spot = paths @ (mesh.sphere(site, 6) * head().share(mesh, 3))
        spot *= (SPECTRA @ BLOOD)[:, None, None]
        both = spot + scalp * skin * spot.max() / skin.max()
        densities += strength * np.multiply.outer(course(ONSETS[name]), both)
    densities += 1e-3 * random.normal(size=densities.shape)
    densities += np.multiply.outer(TIMES / 500, 0.03 * random.normal(size=skin.shape))
    turn = Rotation.from_rotvec([1, 2, 3])
    return ot.Recording(
        random.uniform(1, 5, skin.shape) * np.exp(-densities),
        TIMES,
        WAVELENGTHS,
        turn.apply(optodes[::2]) + 50,
        turn.apply(optodes[1::2]) + 50,
        landmarks={name: turn.apply(MARKS[name]) + 50 for name in list(MARKS)[:5]},
        stimuli=ONSETS,
    )


def sideways(position, name):
    """How far a point is from a condition's site, along the scalp."""
    way = SITES[name] / np.linalg.norm(SITES[name])
    return np.linalg.norm(position - (position @ way) * way)
