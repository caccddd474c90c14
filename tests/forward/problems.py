"""Small seeded problems that several test files use."""

import numpy as np
import pytest

from forward.light.optodes import nearest_points
from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe

PHYSICS = {
    "plain": {},
    "anisotropic": {"g": 0.9},
    "refracting": {"n": 1.4},
    "collimated": {"light": "collimated"},
    "modulated": {"frequency_mhz": 300},
    "everything": {"g": 0.8, "n": 1.4, "light": "collimated", "frequency_mhz": 300},
}


def body(dim, random, light="diffuse"):
    """A distorted mesh 6 mm across, and a probe that sits off its vertices."""
    if dim == 1:
        nodes = np.r_[0, np.sort(random.uniform(0, 6, 11)), 6]
        return Mesh.slab(nodes), Probe([[0], [6]], [[0], [6]], light=light)
    if dim == 3:
        centre = random.uniform(-0.3, 0.3, 3)
        mesh = Mesh.implicit(
            lambda *at: np.linalg.norm(np.stack(at, -1) - centre, axis=-1) - 3,
            [-4, -4, -2],
            [4] * 3,
            2,
        )
        optodes = nearest_points(
            mesh, np.array([[3, 1, 0], [-1, 1, -2], [-2, -2, 1], [0, 1, 3], [2, -1, -2.0]])
        )[0]
        return mesh, Probe(optodes[:2], optodes[2:], width=(4, 4.5), light=light)
    mesh = Mesh.rectangle((6, 5), 1, distortion="random", seed=int(random.integers(1000)))
    sources, detectors = [(0, 2.3), (3.4, 5)], [(6, 2.1), (2.2, 0), (0, 3.5)]
    return mesh, Probe(sources, detectors, width=1.5, light=light)


def tissue(mesh, random, g=0.0, n=1.0):
    count = len(mesh.cells)
    mua, musp = random.uniform(0.01, 0.05, count), np.exp(random.uniform(-3.5, 0.7, count))
    return Medium.from_reduced(mua, musp, g * random.uniform(0.8, 1, count), n)


def setup(dim, physics, seed=0):
    """A mesh, a probe, a medium and a frequency for one of `PHYSICS`."""
    random, options = np.random.default_rng(seed), dict(PHYSICS[physics])
    mesh, probe = body(dim, random, options.pop("light", "diffuse"))
    frequency = options.pop("frequency_mhz", 0)
    return mesh, probe, tissue(mesh, random, **options), frequency


def scattered_region(mesh, random):
    """Several pieces, one of them on the boundary."""
    roi = random.random(len(mesh.cells)) < 0.3
    roi[[0, len(roi) // 2]], roi[1] = True, False
    return roi


def gap(found, expected):
    """The largest difference, relative to the largest value."""
    return np.abs(np.asarray(found) - np.asarray(expected)).max() / np.abs(expected).max()


def chosen(model, medium=None):
    """What a steady or modulated model's solver chooses for a medium."""
    return model.solver.choice(model.optics(medium or Medium(0.01, 1)))


# The small bodies, and the references' rows of detectors, have pairs that are a few cells or one
# free path apart, and clear cells beside them.
near_pairs = pytest.mark.filterwarnings(
    "ignore:Cells of .* mm under the optodes|.* within about one transport|Clear cells lie near"
    "|.* crosses clear cells by the optodes"
)
