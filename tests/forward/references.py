"""Values from independent solvers, read from tests/reference, and our error against them.

Slabs: PythonicDISORT 1.8 (n = 1) and iadpython 0.5.3 (n = 1.4). Squares, boxes and the head:
Monte Carlo by MCX-CL (Qianqian Fang and co-workers). Plane layers: our own Monte Carlo, which
shares no code with the solver. Each file names its source and definitions.
"""

import json
from pathlib import Path

import numpy as np
from scipy.integrate import quad

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe

FOLDER = Path(__file__).resolve().parents[1] / "reference"


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def slab_readings(case, directions=64, engine="nested"):
    """Reflectance and transmittance, with one cell a layer."""
    layers = case["layers"]
    nodes = np.r_[0, np.cumsum([layer["thickness_mm"] for layer in layers])]
    probe = Probe([[0]], [[0], [nodes[-1]]], light=case["light"])
    medium = Medium(*([layer[key] for layer in layers] for key in ("mua", "mus", "g")), case["n"])
    return Model(Mesh.slab(nodes), probe, directions, engine=engine).solve(medium).readings[0]


def absorbing_slab(depth, n):
    """Exact reflectance and transmittance of a slab that does not scatter, in diffuse light."""

    def share(outside, side):
        angle = np.arccos(outside)
        inner = np.arcsin(np.sin(angle) / n)
        r = (np.sin(angle - inner) / np.sin(angle + inner)) ** 2 / 2
        r += (np.tan(angle - inner) / np.tan(angle + inner)) ** 2 / 2
        t = np.exp(-depth / np.cos(inner))
        through = (1 - r) * t / (1 - (r * t) ** 2)
        return outside * (1 - r) * (r * t * through, through, 1)[side]

    reflected, transmitted, entering = (quad(share, 0, 1, args=(side,))[0] for side in range(3))
    return np.array([reflected, transmitted]) / entering


def square_errors(case, directions=48, cell=1, angular="all", **mesh_options):
    """The rms relative error of the amplitudes, and the largest of the phase in degrees."""
    mesh = Mesh.rectangle((20, 20), cell, **mesh_options)
    regular = Mesh.rectangle((20, 20), cell)
    medium = Medium(**case["background"], n=case["n"])
    for region in case["regions"]:
        mask = regular.box(*zip(region["x_mm"], region["y_mm"], strict=True))
        medium = medium.paint(mask, region["mua"], region["mus"], region["g"])
    probe = Probe([(0, 10)], load("square")["detectors"], light=case["light"])
    model = Model(mesh, probe, directions, case["frequency_mhz"], angular=angular)
    readings = model.solve(medium).readings[0]
    rms = np.sqrt(np.mean((abs(readings) / case["readings"] - 1) ** 2))
    return rms, np.degrees(abs(np.angle(readings) + case.get("phase_lag_rad", 0)).max())


def turning_spread(g=0.0, n=1.0):
    """The most that a reading varies as the probe moves round a disc; and the balance."""
    mesh = Mesh.disc(20, 1.25)
    turns = np.radians(np.arange(0, 90, 3.7))
    angles = turns[:, None] + (np.arange(1, 15) + 0.5) * np.pi / 8
    sources, detectors = (20 * np.c_[np.cos(a), np.sin(a)] for a in (turns, angles.ravel()))
    solution = Model(mesh, Probe(sources, detectors, 4)).solve(Medium.from_reduced(0.01, 1, g, n))
    readings = np.einsum("ssd->sd", solution.readings.reshape(len(turns), len(turns), -1))
    balance = abs(solution.absorbed + solution.escaped - 1).max()
    return (readings.max(axis=0) / readings.min(axis=0) - 1).max(), balance


def swap_change():
    """The most that swapping a source and a detector changes a reading, on an uneven disc."""
    mesh = Mesh.disc(20, 1.25)
    optodes = Probe.ring(mesh, 13, 4).sources
    medium = Medium(0.01, 1).paint(mesh.circle((5, 5), 6), mua=0.05, mus=2)
    readings = np.asarray(Model(mesh, Probe(optodes, optodes, 4))(medium))
    return abs(readings / readings.T - 1).max()


def void_loss(mesh, light="diffuse", n=1.0):
    """The light lost by a body without absorption that has a void inside."""
    medium = Medium(0, 1, n=n).paint(mesh.circle(mesh.centers.mean(axis=0), 7), mus=0)
    return abs(Model(mesh, Probe.ring(mesh, 5, 4, light)).solve(medium).escaped - 1).max()


def reciprocity(angular="all", frequency=0):
    """On a polygon with a clear patch: what a swap changes beyond one scale per optode, and the
    range of those scales."""
    mesh = Mesh.polygon([(0, 0), (24, 3), (29, 16), (13, 25), (-3, 14)], 2)
    optodes = Probe.ring(mesh, 11).sources
    medium = Medium(0.01, 2, 0.5, 1.4).paint(mesh.circle((15, 10), 6), mua=0.001, mus=0.005)
    model = Model(mesh, Probe(optodes, optodes), frequency_mhz=frequency, angular=angular)
    ratio = np.asarray(model(medium) / model(medium).T)
    scales = ratio[:, 0]
    return abs(ratio * scales / scales[:, None] - 1).max(), np.ptp(abs(scales)) / abs(scales).min()
