"""The bodies on which speed is measured: each a model and a medium, made from nothing."""

from itertools import count

import numpy as np
from scipy.io import loadmat

import otrecon as ot
from otrecon.anatomy.tissues import typical_medium
from tests.benchmarks.heads import SHARED

SIZE, CELL, INDEX = np.array([80, 80, 40]), 2, 1.37
HEAD = SHARED / "data/icbm152_head"
CYLINDER = SHARED / "data/nirfast_cylinder/cylinder_stnd"
GREY = 3
SEEDS = count(1)


def uneven(cells, seed=0):
    """A different mua in each of so many cells."""
    return np.random.default_rng(seed).uniform(0.005, 0.015, cells)


def another(medium, where=True):
    """A medium not seen before, so that no side can answer from a cache."""
    return medium.replace(mua=np.where(where, uneven(len(medium.mua), next(SEEDS)), medium.mua))


def facing_arrays(size):
    """Sixteen sources under a box, and sixteen detectors on top of it."""
    grid = np.stack(np.meshgrid(*2 * [[0.2, 0.4, 0.6, 0.8]]), -1).reshape(-1, 2) * size[:2]
    return ot.Probe(np.c_[grid, np.zeros(16)], np.c_[grid, np.full(16, size[2])])


def slab(size=SIZE, cell=CELL):
    mesh = ot.Mesh.block(size, cell)
    return ot.Model(mesh, facing_arrays(size)), ot.Medium(uneven(len(mesh.volumes)), 1, n=INDEX)


def icbm152():
    """The anatomy, and its tissues with clear fluid."""
    affine = np.eye(4)
    affine[:3, 3] = -87, -124, -76.5
    media = dict(enumerate(map(typical_medium, ["fluid", "white", "grey", "skull", "scalp"]), 1))
    media[1] = ot.Medium.from_reduced(0.004, 0.01, n=1.4)
    return ot.read_anatomy(HEAD / "headvol.mat", affine=affine), media


def head():
    """ICBM152 under its cap of 52 optodes."""
    anatomy, media = icbm152()
    cap = loadmat(HEAD / "optode_information.mat")
    placed = anatomy.register(cap["srcpos"], cap["detpos"], None)
    mesh = anatomy.mesh(CELL, near=np.r_[placed.sources, placed.detectors])
    return ot.Model(mesh, ot.Probe(placed.sources, placed.detectors)), anatomy.medium(mesh, media)


def whole_head():
    """The same under 200 optodes, evenly spread from the brow to the nape; and its grey matter."""
    anatomy, media = icbm152()
    scalp = anatomy.surface.points[::20]
    scalp = scalp[scalp[:, 2] > -15 + 0.25 * scalp[:, 1]]
    optodes = [scalp[scalp[:, 2].argmax()]]
    nearest = np.full(len(scalp), np.inf)
    while len(optodes) < 200:
        nearest = np.minimum(nearest, np.linalg.norm(scalp - optodes[-1], axis=1))
        optodes.append(scalp[nearest.argmax()])
    optodes = np.array(optodes)
    mesh = anatomy.mesh(CELL, near=optodes)
    model = ot.Model(mesh, ot.Probe(optodes[::2], optodes[1::2]))
    return model, anatomy.medium(mesh, media), anatomy.share(mesh, GREY) > 0.5


def has(folder):
    if not folder.exists():
        print(f"\nA part is left out: {folder} is missing. See docs/heads.md.")
    return folder.exists()


def ball(mesh):
    """In the middle of the slab, with 3% of its volume."""
    return mesh.sphere(SIZE / 2, (0.03 * SIZE.prod() / (4 / 3 * np.pi)) ** (1 / 3))


def squares():
    """80 × 80 cells in 2D, and a region of four squares of 8 × 8."""
    mesh = ot.Mesh.rectangle((80, 80), 1)
    offsets = abs(abs(mesh.centers - mesh.centers.mean(axis=0)) - 16)
    medium = ot.Medium(uneven(len(mesh.volumes)), 1, n=INDEX)
    return ot.Model(mesh, ot.Probe.ring(mesh, 16)), medium, (offsets < 4).all(axis=1)
