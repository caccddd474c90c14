"""Plane layers on a mesh, with optodes at random places in their cells, and their true readings."""

from typing import NamedTuple

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.timing.base import LIGHT_MM_PER_NS
from tests.forward.references import load

CASES = {case["id"]: case for case in load("layers")["cases"]}
# For each kind of layer, the ranges of mua and of musp in 1/mm.
KINDS = {
    "clear": ((1e-4, 0.005), (0.002, 0.03)),
    "hazy": ((0.002, 0.01), (0.1, 0.4)),
    "tissue": ((0.004, 0.03), (0.6, 2)),
    "dark": ((0.05, 0.15), (0.7, 2)),
    "blood": ((0.3, 1), (0.8, 1.5)),
}


def two_rows(source, apart, random):
    """Detectors so many mm from a source on z = 0: along x, and then at a slant."""
    slant = random.uniform(0.3, 0.8)
    ways = np.array([(1, 0, 0), (np.cos(slant), np.sin(slant), 0)])
    return (source + ways[:, None] * np.array(apart)[:, None]).reshape(-1, 3)


def painted(mesh, thicknesses, layers):
    """The medium of `layers`, one value for each, on the cells of a mesh."""
    layer = np.searchsorted(np.cumsum(thicknesses), mesh.centers[:, 2])
    each = (np.broadcast_to(x, len(thicknesses)) for x in (layers.mua, layers.mus, layers.g))
    return Medium(*(values[layer] for values in each), layers.n)


def monte_carlo_errors(name, seed=0, nearest=0, **options):
    """For a case of layers.json on 2 mm cells: the separations, and the errors `(2, separations)`
    along an axis and at a slant."""
    used, model, medium = monte_carlo_case(name, seed, nearest, **options)
    apart, expected = (np.array(CASES[name][key])[used] for key in ("separations", "readings"))
    return apart, np.asarray(model(medium)).reshape(2, -1) / expected - 1


class PulseErrors(NamedTuple):
    """Each `(2, separations)`. Gates' errors are beyond twice the reference's own, over those above
    5% of the peak: all, or all but the rising edge's foot. The `lowest` is a share of the peak."""

    apart: np.ndarray
    gates: np.ndarray
    from_half_the_peak: np.ndarray
    mean_times: np.ndarray
    lowest: np.ndarray


def pulse_errors(name, seed=0, nearest=10, **options):
    """As `monte_carlo_errors`, for gates of 50 ps from 10 mm on. Other pairs may be nearer."""
    case = CASES[name]
    edges = 0.05 * np.arange(len(case["gates"][0]) + 1)
    used, model, medium = monte_carlo_case(name, seed, nearest, gates_ns=edges, **options)
    apart = np.array(case["separations"])
    far = apart >= 10
    found = np.asarray(model.silenced()(medium)).reshape(2, used.sum(), -1)[:, far[used]]
    expected, noise = (np.array(case[x], float)[far] for x in ("gates", "gates_relative_error"))
    shares = expected / expected.max(axis=1, keepdims=True)
    bright = shares > 0.05
    errors = np.where(bright, abs(found / np.where(bright, expected, 1) - 1) - 2 * noise, 0)
    risen = np.maximum.accumulate(shares, axis=1) > 0.5

    moments = model.silenced().replace(gates_ns=None, moments=True)(medium)
    times = np.reshape(moments[..., 1], (2, -1))[:, far[used]]
    paths = np.sum(case["partial_path"], axis=1)[far]
    return PulseErrors(
        apart[far],
        errors.max(axis=2),
        (errors * risen).max(axis=2),
        times * LIGHT_MM_PER_NS / (medium.n * paths) - 1,
        found.min(axis=2) / found.max(axis=2),
    )


def monte_carlo_case(name, seed, nearest, margin=18, **options):
    """The mask of a case's separations from the `nearest` on, and its model and medium."""
    case = CASES[name]
    random = np.random.default_rng(seed)
    used = np.array(case["separations"]) >= nearest
    apart = np.array(case["separations"])[used]
    source = np.r_[margin + random.uniform(-1, 1, 2), 0]
    detectors = two_rows(source, apart, random)
    thicknesses = [layer["thickness"] for layer in case["layers"]]
    size = 2 * np.ceil((detectors.max(axis=0)[:2] + margin) / 2)
    mesh = Mesh.block((*size, sum(thicknesses)), 2)
    values = ([layer[key] for layer in case["layers"]] for key in ("mua", "mus", "g"))
    medium = painted(mesh, thicknesses, Medium(*values, case["layers"][0]["n"]))
    return used, Model(mesh, Probe([source], detectors, light=case["light"]), **options), medium


def block_errors(width, turn=(0, 0), light="diffuse", seed=0, apart=(4, 6, 9, 14)):
    """Against the plane-layer solver, `(2, separations)`: on a block of tissue that is turned
    against its 2 mm grid by two angles."""
    random = np.random.default_rng(seed)
    tissue = Medium(0.01, 1, n=1.4)
    source = np.r_[random.uniform(-1, 1, 2), 0]
    detectors = two_rows(source, apart, random)
    truth = Model(Mesh.layers([16]), Probe([source], detectors, width, light))(tissue)

    (cos_x, cos_y), (sin_x, sin_y) = np.cos(turn), np.sin(turn)
    about_x = np.array([(1, 0, 0), (0, cos_x, -sin_x), (0, sin_x, cos_x)])
    frame = about_x @ np.array([(cos_y, 0, sin_y), (0, 1, 0), (-sin_y, 0, cos_y)])
    middle, half = np.array([8, 4, 8]), np.array([22, 18, 8])

    def level(*point):
        return (abs(np.stack(point, -1) @ frame - middle) - half).max(axis=-1)

    reach = 2 * np.ceil(abs(frame) @ half / 2)
    mesh = Mesh.implicit(level, frame @ middle - reach, frame @ middle + reach, 2)
    probe = Probe([frame @ source], detectors @ frame.T, width, light)
    return np.asarray(Model(mesh, probe)(tissue) / truth).reshape(2, -1) - 1


def random_body(seed):
    """One to three layers on tissue or dark tissue, from clear to blood, on cells of 1 to 4 mm with
    sides up to 1:5. Returns the layers' kinds, a model and its medium, and the same on plane
    layers.
    """
    random = np.random.default_rng(seed)
    kinds = list(random.choice(list(KINDS), random.integers(1, 4), p=[0.15, 0.15, 0.4, 0.15, 0.15]))
    kinds.append(random.choice(["tissue", "dark"], p=[0.8, 0.2]))
    ranges = np.log([KINDS[kind] for kind in kinds])
    mua, musp = np.exp(random.uniform(ranges[..., 0], ranges[..., 1])).T
    layers = Medium.from_reduced(mua, musp, random.choice([0, 0.8]), random.choice([1, 1.4]))

    sides = np.full(3, random.uniform(1, 4))
    axis = random.integers(3)
    sides[axis] *= random.choice([1, 5 ** random.uniform(-1, 1)])
    sides[2] = np.clip(sides[2], 0.5, 6)
    counts = np.ceil(random.uniform(1, 4, len(kinds)) / sides[2])
    counts[-1] = np.ceil(10 / sides[2])
    thicknesses = counts * sides[2]

    # Light goes far to the side in a layer that hardly scatters.
    margin = 26 if {"clear", "hazy"} & set(kinds) else 14
    source = np.r_[margin + random.uniform(0, 1, 2) * sides[:2], 0]
    detectors = two_rows(source, (6, 10, 16), random)
    if random.random() < 0.3:
        detectors = np.r_[detectors, [source + np.r_[3, 1, thicknesses.sum()]]]
    probe = Probe([source], detectors, light=random.choice(["diffuse", "collimated"]))
    x, y = map(_nodes, sides[:2], detectors.max(axis=0)[:2], [margin] * 2)
    mesh = Mesh.grid(x, y, sides[2] * np.arange(counts.sum() + 1))
    on_mesh = Model(mesh, probe), painted(mesh, thicknesses, layers)
    return kinds, on_mesh, (Model(Mesh.layers(thicknesses), probe), layers)


def _nodes(side, last, margin):
    """Cells `side` mm wide round optodes from `margin` to `last`, and of 4 mm or more beyond."""
    near = side * np.arange((margin - 7) // side, (last + 7) // side + 2)
    beyond = max(side, 4) * np.arange(1, (margin - 7) // max(side, 4) + 2)
    return np.r_[near[0] - beyond[::-1], near, near[-1] + beyond]
