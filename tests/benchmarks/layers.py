"""Plane layers: their errors, their speed, and fits on them.

`python -m tests.benchmarks.layers [errors] [settled] [speed] [fits] [head] [voxels]`
"""

import sys
import warnings

import numpy as np
from scipy.optimize import least_squares

import otrecon as ot
from tests.benchmarks.harness import cost, once, row, run, seconds, table
from tests.forward import stacks
from tests.forward.stacks import CASES, CLEAR, line

DISTANCES = CASES["head"]["separations"]
GATES = 0.05 * np.arange(61)
HALF_SPACE = ot.Mesh.layers([np.inf])
START = ot.Medium(0.006, 0.7, n=1.4)
DEEP = np.array([False, False, True])


def percent(share):
    return f"{share:.1%}"


def errors():
    columns = "readings", "partial paths", "totals", "sinusoids", "fluence", "gates", "g1"
    table("The worst errors against Monte Carlo", "case", *columns)
    for name, case in CASES.items():
        shares = map(percent, [*stacks.reading_errors(case), *stacks.broad_errors(case)])
        agree = stacks.gates_that_agree(case, 0.05 if name in CLEAR else 0.03)
        g1 = f"{stacks.correlation_errors(case).max():.4f}"
        row(name, *shares, f"{agree.sum()} of {agree.size}", g1)


def random_body(random):
    """One to three layers that scatter, with their own indices, read on both sides if thin."""
    count = random.integers(1, 4)
    thicknesses = np.exp(random.uniform(np.log(0.3), np.log(15), count))
    thicknesses[-1] = random.choice([thicknesses[-1] + 5, np.inf])
    mua, musp = np.exp(random.uniform(np.log([1e-3, 0.3]), np.log([0.1, 3]), (count, 2))).T
    n = random.choice([1.33, 1.4, 1.45], count if random.random() < 0.5 else ())
    medium = ot.Medium.from_reduced(mua, musp, random.choice([0, 0.8, 0.9]), n)
    detectors = [(r, 0, 0) for r in (0, 1, 2.5, 6, 12, 22)]
    detectors += [(r, 0, thicknesses.sum()) for r in (0, 8) if np.isfinite(thicknesses[-1])]
    light = random.choice(["collimated", "diffuse"])
    probe = ot.Probe([(0, 0, 0)], detectors, random.choice([0.4, 2]), light)
    return ot.Model(ot.Mesh.layers(thicknesses), probe, n_outside=random.choice([1, 1.33])), medium


def settled(count=24):
    """Whether the directions that a model chooses suffice, on bodies that it was not tuned on."""
    table("Default readings against 700 directions", "seed", "worst", "doubts")
    for seed in range(count):
        model, medium = random_body(np.random.default_rng(seed))
        linear = model.silenced().linearize(medium)
        dense = np.asarray(model.silenced().replace(directions=700)(medium))
        kinds = ", ".join(doubt.kind for doubt in linear.doubts())
        row(seed, percent(abs(linear.readings / dense - 1).max()), kinds)


def speed():
    """Three layers that all scatter, and ten distances. Each call is for a new medium."""
    case = CASES["head"] | {"layers": [dict(layer) for layer in CASES["head"]["layers"]]}
    case["layers"][1]["mus"] = 0.8
    model, medium = stacks.model_and_medium(case)
    voxels, on_voxels, _ = stacks.as_voxels(case, DISTANCES)
    gated = model.replace(gates_ns=GATES)
    random = np.random.default_rng(0)

    def call(model, medium):
        return lambda: model(medium.replace(mua=medium.mua * random.uniform(0.99, 1.01)))

    calls = call(model, medium), call(gated, medium), call(voxels.silenced(), on_voxels)
    steady, gates, cells = seconds(*calls, repeats=3)
    table("Seconds", "what", "part", "whole", "ratio")
    cost("steady layers, over 2 mm cells", steady, cells)
    cost("60 gates, over steady layers", gates, steady)
    row("steady layers, with a new model", seconds(lambda: model.replace()(medium))[0], "", "")


def fits():
    tissue = ot.Medium(0.015, 1.3, n=1.4)
    options = {"fit_gains": "global", "progress": False}
    table("Fits of mua and mus", "from", "seconds", "mua", "musp")
    modulated = ot.Model(HALF_SPACE, line(DISTANCES), frequency_mhz=150)
    gated = ot.Model(HALF_SPACE, line([20]), gates_ns=GATES)
    for name, model, data in (
        ("ten modulated readings", modulated, ot.add_noise(3j * modulated(tissue), 0.01, seed=0)),
        ("60 gates", gated, ot.add_noise(gated(tissue), 0, seed=0, photons=1e11, counted=True)),
    ):
        spent, result = once(lambda: ot.calibrate(model, data, START, **options))  # noqa: B023
        row(name, spent, float(result.medium.mua), float(result.medium.musp))

    model = ot.Model(HALF_SPACE, ot.Probe.sinusoids([0, 0.15]))
    random = np.random.default_rng(0)
    truths = np.exp(random.uniform(np.log([0.002, 0.4]), np.log([0.3, 3]), (16, 2)))
    reflected = np.hstack([model(ot.Medium.from_reduced(*x, 0.8, 1.4)) for x in truths])
    images = ot.add_noise(reflected.repeat(32, axis=1)[..., None] * np.ones(512), 0.005, seed=0)
    phantom = ot.Medium.from_reduced(0.01, 1, 0.8, 1.4)
    spent, maps = once(lambda: ot.fit_stripes(model, images, phantom, progress=False))
    gaps = []
    for k in range(0, 512, 32):
        alone = ot.calibrate(model, images[:, k, :1], phantom, fit_gains=False, progress=False)
        gaps.append([maps.parameters[x][k, 0] / getattr(alone.medium, x) for x in ("mua", "musp")])
    worst = abs(np.array(gaps) - 1).max(axis=0)
    row("512 × 512 pixels, and the most that 16 single fits differ", spent, *map(percent, worst))


def half_space_by_diffusion(distances, mua, musp):
    """The fluence at the surface, from a source one transport length down and its mirror image."""
    kappa = np.sqrt(3 * mua * musp)
    # The extrapolated boundary lies 2 A / (3 musp) outside, and A is 2.95 for n = 1.4.
    near, far = (np.hypot(distances, depth / musp) for depth in (1, 1 + 4 * 2.95 / 3))
    return np.exp(-kappa * near) / near - np.exp(-kappa * far) / far


def head():
    """The deep layer from Monte Carlo's values, with all else known."""
    case = CASES["head"]
    model, medium = stacks.model_and_medium(case)
    noise = np.array([case["relative_error"]])
    start = medium.paint(DEEP, mua=0.01)
    deep = ot.reconstruct(model, [case["readings"]], start, roi=DEEP, noise=noise, progress=False)
    correlation = ot.Correlation(model, medium, 785, case["lags_s"])
    g2 = 1 + 0.5 * np.array([case["g1"]]) ** 2
    flow = ot.reconstruct(correlation, g2, [1e-6, 0, 1e-6], roi=DEEP, progress=False).emission[2]

    # The formula gets the scalp's musp, a free gain, and the pairs that see deepest.
    far = np.array(DISTANCES[-3:])
    musp = medium.musp[0]

    def by_mua(x):
        logs = np.log(half_space_by_diffusion(far, x[0], musp) / case["readings"][-3:])
        return logs - logs.mean()

    def by_flow(x):
        added = 2 * (2e6 * np.pi * 1.4 / 785) ** 2 * 1e-6 * x[0] * musp * np.r_[0, case["lags_s"]]
        light = half_space_by_diffusion(far[-1], medium.mua[0] + added, musp)
        return light[1:] / light[0] - case["g1"][-1]

    table("The deep layer of `head`", "by", "mua, 1/mm", "flow, 1e-6 mm²/s")
    row("truth", 0.02, 6.0)
    row("three layers", deep.medium.mua[2], 1e6 * flow)
    formula = (least_squares(f, [0.01], bounds=(0, np.inf)).x[0] for f in (by_mua, by_flow))
    row("diffusion in one layer", *formula)


def voxels():
    print(f"g1 of `head` on 2 mm cells, from 8 mm on: within {stacks.head_correlation_error():.4f}")


def main(names=None):
    warnings.simplefilter("ignore", ot.DataWarning)
    run(errors, settled, speed, fits, head, voxels, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])
