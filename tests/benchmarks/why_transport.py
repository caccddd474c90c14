"""Diffusion and transport against Monte Carlo: `python -m tests.benchmarks.why_transport`.

Draws docs/why-transport.png, and prints its figures. Each theory solves three bodies of
tests/reference/layers.json twice: on a mesh, and as plane layers, where no cell adds an error.
Redbird comes with the `baselines` extra.
"""

import os
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import FuncFormatter
from scipy.interpolate import RegularGridInterpolator
from scipy.special import j0, j1
from threadpoolctl import threadpool_limits

from tests.benchmarks.diffusion import effective_reflectance
from tests.benchmarks.harness import hardware, row, settled, table
from tests.forward.layered import monte_carlo_case
from tests.forward.stacks import CASES, column, model_and_medium

PICTURE = Path(__file__).resolve().parents[2] / "docs/why-transport.png"
BODIES = {
    "tissue": "Tissue\nμa 0.01, μs′ 1 per mm",
    "dark": "Dark tissue\nμa 0.1, μs′ 0.8 per mm",
    "head": "A head\n2 mm of clear fluid, 10 mm down",
}
RADIUS = 1.0  # mm, of every optode
HAZY = 0.3  # musp in 1/mm, as diffusion models of the head give their fluid


def on_cells(name):
    """The case's model and medium, with detectors along an axis of the grid and at a slant."""
    return monte_carlo_case(name, seed=0, nearest=0)[1:]


def leak(case):
    """The flux that leaves per unit of fluence, under the partial-current boundary condition."""
    reflectance = effective_reflectance(case["layers"][0]["n"])
    return (1 - reflectance) / (2 * (1 + reflectance))


def transport_on_cells(name):
    model, medium = on_cells(name)
    return np.asarray(model.silenced()(medium)).reshape(2, -1)


def transport_in_layers(name):
    model, medium = model_and_medium(CASES[name])
    return np.asarray(model(medium))


def diffusion_on_cells(name, spacing):
    """By Redbird in the same block, with nodes `spacing` mm apart.

    Its source is a point one transport mean free path deep. A reading is the flux through the
    surface, averaged over the offsets between a point of the source's disc and one of the
    detector's.
    """
    import iso2mesh
    import redbirdpy

    case = CASES[name]
    model, _ = on_cells(name)
    axes = [np.arange(0, side + spacing / 2, spacing) for side in model.mesh.points.max(axis=0)]
    nodes, elements = iso2mesh.meshgrid5(*axes)[:2]
    depths = nodes[elements - 1, 2].mean(axis=1)
    layers = np.column_stack([column(case, key) for key in ("mua", "mus", "g", "n")])
    given = {
        "node": nodes,
        "elem": elements,
        "seg": 1 + np.searchsorted(np.cumsum(column(case, "thickness")), depths),
        "prop": np.vstack([[0, 0, 1, 1], layers]),
        "srcpos": np.array(model.probe.sources),
        "srcdir": [0, 0, 1],
        "detpos": np.array(model.probe.detectors[:1]),  # Each would cost a solve.
        "detdir": [0, 0, 1],
        "omega": 0,
    }
    config, pairs = redbirdpy.meshprep(given)
    fluence = redbirdpy.runforward(config, sd=pairs, method="cg", nthread=1, spd=True)[1][:, 0]

    on_top = nodes[:, 2] == 0
    surface = np.zeros((len(axes[0]), len(axes[1])))
    surface[tuple(np.rint(nodes[on_top, :2] / spacing).astype(int).T)] = fluence[on_top].real
    random = np.random.default_rng(0).random((2, 2, 4000))
    within_discs = RADIUS * np.sqrt(random[0]) * np.exp(2j * np.pi * random[1])
    offsets = within_discs[0] - within_discs[1]
    points = model.probe.detectors[:, None, :2] + np.c_[offsets.real, offsets.imag]
    means = RegularGridInterpolator(axes[:2], surface)(points).mean(axis=1)
    return (np.pi * RADIUS**2 * leak(case) * means).reshape(2, -1)


def diffusion_in_layers(name, least_musp=0):
    """The exact solution of -div(D grad u) + mua u = 0, for the same source and boundary.

    At a lateral wave number q, u in a layer is a sum of exp(±k z), with k² = q² + mua / D. The
    admittance Y = -D u' / u is carried up from the bottom, and a Hankel integral sums the q.
    """
    case = CASES[name]
    mua, thickness = column(case, "mua"), column(case, "thickness")
    musp = np.maximum(column(case, "mus") * (1 - column(case, "g")), least_musp)
    path = 1 / (mua + musp)
    diffusion = path / 3
    source_depth = path[0]
    thickness = np.r_[thickness[0] - source_depth, thickness[1:]]  # below the source

    step = 0.002
    q = np.arange(step / 2, 20, step)
    rates = np.sqrt(q**2 + (mua / diffusion)[:, None])
    own = diffusion[:, None] * rates

    def across(admittance, layer, length):
        tanh = np.tanh(rates[layer] * length)
        return own[layer] * (admittance + own[layer] * tanh) / (own[layer] + admittance * tanh)

    downwards = leak(case)
    for layer in reversed(range(len(mua))):
        downwards = across(downwards, layer, thickness[layer])
    at_source = 1 / (downwards + across(leak(case), 0, source_depth))
    fade = rates[0] * source_depth
    at_surface = at_source / (np.cosh(fade) + leak(case) / own[0] * np.sinh(fade))

    discs = (2 * j1(q * RADIUS) / (q * RADIUS)) ** 2
    waves = j0(np.outer(case["separations"], q))
    # The midpoint rule misses step² / 24 of the integrand's slope at q = 0 (Euler and Maclaurin).
    integral = step * waves @ (at_surface * discs * q) - step**2 / 24 * at_surface[0]
    return (RADIUS**2 / 2 * leak(case) * integral)[None]


# Each returns readings `(rows of detectors, separations)`, and is timed from nothing.
SOLVERS = {
    "Redbird's diffusion, 2 mm mesh": (partial(diffusion_on_cells, spacing=2), "C1+"),
    "Redbird's diffusion, 1 mm mesh": (partial(diffusion_on_cells, spacing=1), "C1o"),
    "Exact diffusion, plane layers": (diffusion_in_layers, "C1-"),
    f"With μs′ {HAZY} in the fluid": (partial(diffusion_in_layers, least_musp=HAZY), "C1--"),
    "otrecon, 2 mm mesh": (transport_on_cells, "C0o"),
    "otrecon, plane layers": (transport_in_layers, "C0-"),
}


def draw(ax, name):
    case = CASES[name]
    apart = np.array(case["separations"])
    noise = 200 * np.array(case["relative_error"])
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.fill_between(apart, -noise, noise, color="0.8", linewidth=0)
    for label, (solve, style) in SOLVERS.items():
        if "fluid" in label and name != "head":
            continue
        seconds, readings = settled(partial(solve, name))
        errors = 100 * (readings / case["readings"] - 1)
        row(name, label, f"{errors.min():+.1f} to {errors.max():+.1f}%", f"{seconds:.2g}")
        lines = ax.plot(apart, errors.T, style, markersize=4.5)
        lines[0].set_label(f"{label}, in {seconds:.2g} s")
    ax.set(title=BODIES[name], xlabel="source to detector (mm)", xlim=(0, 31))
    ax.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: f"{y:+.0f}%".replace("-", "−") if y else "0")
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False, fontsize="medium")


def main():
    os.environ["NUMBA_NUM_THREADS"] = "1"
    figure, axes = plt.subplots(1, 3, figsize=(12.5, 5.4), layout="constrained")
    table(f"Against Monte Carlo, on one thread of {hardware()}", "Body", "Solver", "Error", "s")
    with threadpool_limits(1):
        for ax, name in zip(axes, BODIES, strict=True):
            draw(ax, name)
    axes[0].set_ylabel("reading's error against Monte Carlo")
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
