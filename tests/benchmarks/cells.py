"""The cells that the solver makes for itself: `python -m tests.benchmarks.cells [PART ...]`."""

import sys
import warnings

import numpy as np

import otrecon as ot
from forward.stages.cell_errors import cell_errors, found_fades
from forward.stages.chooser import light_rate
from tests.benchmarks.harness import row, run, table
from tests.forward import layered
from tests.forward.problems import chosen

SEEDS = range(3)


def span(errors):
    return f"{np.min(errors):+.1%} to {np.max(errors):+.1%}"


def monte_carlo():
    table("Layers on 2 mm cells, against Monte Carlo", "Case", "split", "3 to 6 mm", "From 8 mm")
    for name in ("tissue", "tissue_diffuse", "dark", "head"):
        for split in (False, "auto", "fine")[: 2 + name.startswith("tissue")]:
            found = [layered.monte_carlo_errors(name, seed, split=split) for seed in SEEDS]
            near = found[0][0] < 8
            errors = np.concatenate([errors for _, errors in found])
            row(name, str(split), span(errors[:, near]), span(errors[:, ~near]))
    for name in ("tissue", "tissue_diffuse"):
        errors = [layered.monte_carlo_errors(name, seed, nearest=10)[1] for seed in SEEDS]
        row(f"{name}, no pair under 10 mm", "auto", "", span(errors))


def optodes():
    table("From 4 to 14 mm, against plane layers", "Width", "Turned by", "Diffuse", "Collimated")
    for width, turn in ((0.2, (0, 0)), (2, (0.35, 0.5)), (2, (0, np.pi / 4)), (0.2, (0.35, 0.5))):
        errors = (
            span([layered.block_errors(width, turn, light, seed) for seed in SEEDS[:2]])
            for light in ("diffuse", "collimated")
        )
        row(width, "{:.0f}°, {:.0f}°".format(*np.degrees(turn)), *errors)


def judged(seed):
    """Of a random body: its worst error, the estimate of that, its doubts and its least reading."""
    _, (model, medium), (plane, layers) = layered.random_body(seed)
    linear = model.silenced().linearize(medium)
    error = abs(linear.readings / plane.silenced()(layers) - 1).max()
    optics = model.optics(medium)
    layout = chosen(model, medium).layout
    every = np.ones(linear.readings.shape, bool)
    fades = found_fades(layout, optics, linear.readings)
    estimate = cell_errors(layout, light_rate(model.settings, optics), every, 0, fades)
    kinds = [doubt.kind for doubt in linear.doubts()]
    return float(error), (estimate.near + estimate.along).max(), kinds, linear.readings.min()


def sweep():
    errors, estimates, kinds, least = zip(*map(judged, range(200, 300)), strict=True)
    errors = np.array(errors)
    warned = np.array([bool(each) for each in kinds])
    table("100 layered bodies, against plane layers", "Worst reading", "Bodies", "With a warning")
    for name, low, high in (("Within 7%", 0, 0.07), ("7 to 20%", 0.07, 0.2), ("More", 0.2, np.inf)):
        some = (errors >= low) & (errors < high)
        row(name, some.sum(), (some & warned).sum())
    sized = [bool({"thick cells", "near pairs"} & set(each)) for each in kinds]
    ratios = (np.minimum(estimates, 1) / np.minimum(errors, 1))[sized]
    print(f"\nThe error named, over the true one: {ratios.min():.2g} to {ratios.max():.2g}")
    print(f"Bodies with a negative reading: {(np.array(least) < 0).sum()}")


def main(names=None):
    with warnings.catch_warnings(action="ignore", category=ot.ResolutionWarning):
        run(monte_carlo, optodes, sweep, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])
