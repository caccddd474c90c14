"""Our error against Monte Carlo in 3D: the cases of tests/reference/box.json."""

import numpy as np

from forward.emission import Fluorescence
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from tests.forward.references import load

CASES = {case["id"]: case for case in load("box")["cases"]}
# Four discs of 2 mm, times 4 / π, stand for a patch of 4 × 4 mm.
TILES = np.array([[-1, -1, 0], [-1, 1, 0], [1, -1, 0], [1, 1, 0]])
POLES = [(0, 0, 1), (1, 1, 0), (1, 1, 1), (0.3, -0.5, 0.8), (-0.9, 0.2, 0.1)]


def rms(ratios):
    return float(np.sqrt(np.mean((np.asarray(ratios) - 1) ** 2)))


def build(case, cell=2, detectors=None, **options):
    """The model and the medium of a case."""
    mesh, medium = Mesh.block(case["size"], cell), Medium(**case["background"], n=case["n"])
    for region in case["regions"]:
        mask = mesh.box(*zip(*(region[f"{axis}_mm"] for axis in "xyz"), strict=True))
        medium = medium.paint(mask, region["mua"], region["mus"], region["g"])
    tiles = np.array(detectors or case["detectors"])[:, None] + TILES
    probe = Probe([case["source"]], tiles.reshape(-1, 3), light=case["light"])
    return Model(mesh, probe, **options), medium


def patches(readings):
    """From `(1, tiles, ...)` to `(patches, ...)`."""
    readings = np.asarray(readings)[0]
    return readings.reshape(-1, 4, *readings.shape[1:]).sum(axis=1) * 4 / np.pi


def beyond(case, distance):
    return np.linalg.norm(np.subtract(case["detectors"], case["source"]), axis=1) > distance


def steady_error(name, cell=2, distance=11, **options):
    case = CASES[name]
    model, medium = build(case, cell, **options)
    return rms((patches(model(medium)) / case["readings"])[beyond(case, distance)])


def modulated_errors(name, **options):
    """The rms error of the amplitude, and the largest of the phase in degrees."""
    case, far = CASES[name], beyond(CASES[name], 11)
    model, medium = build(case, frequency_mhz=100, **options)
    found, expected = patches(model(medium)), case["modulated"]
    phase = np.degrees(abs(np.angle(found) + expected["phase_lag_rad"]))
    return rms((abs(found) / expected["amplitude"])[far]), phase[far].max()


def absorber_error(**options):
    """The largest error of a reading's ratio to that without the absorber."""
    case = CASES["absorber_collimated"]
    model, medium = build(case, **options)
    ratios = patches(model(medium)) / patches(model(Medium(**case["background"])))
    return abs(ratios - case["ratio_to_homogeneous"])[beyond(case, 11)].max()


def head_errors(**options):
    """The rms errors of the readings, and of the paths in the brain that exceed 1 mm."""
    case = CASES["head_clear"]
    model, medium = build(case, **options)
    linear, far = model.linearize(medium), beyond(case, 11)
    brain = model.mesh.centers[:, 2] > case["layers_z_mm"][2][0]
    readings, expected = patches(linear.readings), np.array(case["partial_path_mm"])[:, 2]
    paths = -patches(linear.jvp(mua=brain)) / readings
    return rms((readings / case["readings"])[far]), rms((paths / expected)[far & (expected > 1)])


def diffuse_errors(cell=2):
    """With the default light on a wide slab: the separations in mm, and at each the relative error
    of the reading and of its mean path. Detectors lie along an axis, and at a slant."""
    (case,) = (x for x in load("layers")["cases"] if x["id"] == "tissue_diffuse")
    (layer,) = case["layers"]
    apart = np.array(case["separations"])
    source = np.array([24.6, 25.3, 0])
    ways = np.array([(1, 0, 0), (0.8, 0.6, 0)])
    detectors = source + ways[:, None] * apart[:, None]
    mesh = Mesh.block((80, 68, layer["thickness"]), cell)
    model = Model(mesh, Probe([source], detectors.reshape(-1, 3)))
    linear = model.linearize(Medium(*(layer[key] for key in ("mua", "mus", "g", "n"))))
    readings = linear.readings.reshape(2, -1)
    paths = -linear.jvp(mua=1.0).reshape(2, -1) / readings
    return apart, readings / case["readings"] - 1, paths / np.ravel(case["partial_path"]) - 1


def sphere_errors(poles, cell=2, **options):
    """For a source towards each of `poles`, the rms error of the bands from 30 degrees on."""
    case = CASES["sphere"]
    radius, bands = case["radius"], np.radians(case["bands_degrees"][2:])
    poles = np.array(poles) / np.linalg.norm(poles, axis=1, keepdims=True)
    # Each band is read at Gauss points in its height, at eight azimuths.
    nodes, weights = np.polynomial.legendre.leggauss(2)
    top, bottom = np.cos(bands.T)[..., None]
    heights, turn = (top + bottom + nodes * (top - bottom)) / 2, np.arange(8) * np.pi / 4 + 0.3
    ring = np.sqrt(1 - heights**2)[..., None] * np.exp(1j * turn)
    local = np.stack(np.broadcast_arrays(heights[..., None], ring.real, ring.imag), axis=-1)
    frames = np.array([np.linalg.svd(pole[None])[2] for pole in poles])
    frames[:, 0] = poles
    detectors = radius * (local.reshape(-1, 3) @ frames).reshape(-1, 3)
    probe = Probe(radius * poles, detectors, (2, 1), case["light"])
    readings = Model(Mesh.ball(radius, cell), probe, **options)(Medium(**case["background"]))
    own = np.einsum("ssbha->sbha", np.reshape(readings, (len(poles), len(poles), *ring.shape)))
    power = own.mean(axis=3) @ weights / (np.pi / 4) * np.pi * radius**2 * (top - bottom)[:, 0]
    return [rms(bands / case["readings"][2:]) for bands in power]


def long_block_error(cell=1):
    """The largest gap between the 2D model and the middle of a block that is lit along its length.

    Light is given on whole faces, so that both see one source and the same detectors.
    """
    medium = Medium.from_reduced(0.02, 1, 0.5, 1.4)
    detectors = np.array([(20, 9), (11, 20), (20, 17), (0, 19), (15, 0)])
    found, nodes = [], np.arange(0, 20.1, cell)
    for mesh in (Mesh.grid(nodes, nodes), Mesh.grid(nodes, nodes, np.arange(0, 63, 2))):
        at = np.c_[detectors, np.full(5, 31)][:, : mesh.dim]
        model = Model(mesh, Probe(at[:1], at), 48)
        lit = model.factorize(medium).solve(
            lambda x, _: (x[..., 0] < 1e-9) & (abs(x[..., 1] - 10) < 2)
        )
        found.append(lit.readings / (2 if mesh.dim == 2 else np.pi))
    return abs(found[1] / found[0] - 1).max()


def gate_errors(name, **options):
    """For each curve: the rms error from the peak down to 2% of it, beyond the reference's noise;
    the ratios on the rising edge from 2% on; and the gates' sum over the steady reading."""
    case = CASES[name]
    curves = case["time_resolved"]
    edges = curves[0]["bin_ns"] * np.arange(len(curves[0]["readings"]) + 1)
    model, medium = build(case, detectors=[curve["detector"] for curve in curves], **options)
    steady = patches(model(medium))
    # A last gate takes the faint rest of the light.
    found, errors = patches(model.replace(gates_ns=np.r_[edges, 4])(medium)), []
    for curve, gates, total in zip(curves, found, steady, strict=True):
        expected, noise = np.array(curve["readings"]), np.array(curve["standard_error"])
        bright, after = expected >= 0.02 * expected.max(), edges[:-1] >= edges[expected.argmax()]
        tail, edge = bright & after, bright & ~after
        squares = (gates[:-1][tail] / expected[tail] - 1) ** 2 - (noise[tail] / expected[tail]) ** 2
        rising = gates[:-1][edge] / expected[edge]
        errors.append((max(squares.mean(), 0) ** 0.5, rising, gates.sum() / total))
    return errors


def moment_ratios(name, **options):
    """The mean times and the variances over the reference's, beyond 11 mm."""
    case, far = CASES[name], beyond(CASES[name], 11)
    model, medium = build(case, moments=True, **options)
    total, mean, variance = np.moveaxis(np.asarray(model(medium)), -1, 0)
    mean, square = (patches(total * x) / patches(total) for x in (mean, variance + mean**2))
    pairs = (mean, "mean_time_ns"), (square - mean**2, "variance_ns2")
    return [(found / case[key])[far] for found, key in pairs]


def fluorescence_error(**options):
    case = CASES["fluorescence_collimated"]
    model, medium = build(case, **options)
    region = model.mesh.box(*zip(*(case["fluorophore"][f"{x}_mm"] for x in "xyz"), strict=True))
    found = patches(Fluorescence(model, medium, medium)(1.0 * region))
    return rms((found / case["readings"])[beyond(case, 11)])
