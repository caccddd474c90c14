"""Whole reconstructions, timed on one thread: with Case II, without it, and by diffusion."""

import sys
import warnings

from threadpoolctl import threadpool_limits

import otrecon as ot
from tests.benchmarks.diffusion import DiffusionModel
from tests.benchmarks.harness import cost, hardware, row, run, same, seconds, table


def measured(model, tissue, simulator, fine_tissue, absorber):
    """Data with 1% noise. The effect of a 3× absorber comes from the simulator's finer mesh."""
    truth = fine_tissue.replace(mua=fine_tissue.mua * (1 + 2 * absorber))
    return ot.add_noise(simulator(truth) / simulator(fine_tissue) * model(tissue), 0.01, seed=0)


def phantom(cell):
    """An absorber in a disc of radius 40: model, data and tissue."""
    mesh, fine = ot.Mesh.disc(40, cell), ot.Mesh.disc(40, 0.75 * cell)
    probe, tissue = ot.Probe.ring(mesh, 16), ot.Medium(0.01, 1)
    model, simulator = ot.Model(mesh, probe), ot.Model(fine, probe)
    return model, measured(model, tissue, simulator, tissue, fine.circle((15, 0), 7)), tissue


def example3():
    """An absorber in one of the four squares. At ε = 1 they would be black with or without it."""
    coarse, fine = (ot.paper.example3(side, eps=1e-3) for side in (40, 60))
    probe = ot.Probe.ring(coarse.model.mesh, 16, width=0.05)
    model, simulator = (example.model.replace(probe=probe) for example in (coarse, fine))
    absorber = fine.roi & simulator.mesh.box((0, 0), (0.5, 0.5))
    data = measured(model, coarse.medium, simulator, fine.medium, absorber)
    return model, data, coarse.medium, coarse.roi


class Unrestricted(ot.Model):
    """Answers `restrict` with a full model, so that every update solves the whole mesh."""

    def restrict(self, background, roi):
        return self.adapted(background)

    def silenced(self):
        """A fit asks for this first, and would get a plain model."""
        return self


def compare(name, model, data, tissue, roi, optimizer="gauss-newton", repeats=3):
    whole = Unrestricted(
        model.mesh, model.probe, model.directions, basis=model.basis, matching=model.matching
    )
    options = {"roi": roi, "noise": 0.01, "optimizer": optimizer, "progress": False}
    results = {}

    def fit(used):
        results[used] = ot.reconstruct(used, data, tissue, max_iterations=50, **options)

    ours, theirs, offline = seconds(
        lambda: fit(model), lambda: fit(whole), lambda: model.restrict(tissue, roi), repeats=repeats
    )
    same(results[model].medium.mua, results[whole].medium.mua, 1e-3)
    steps = len(results[model].history["objective"]) - 1
    steps = steps if results[model].converged else f"{steps}, unconverged"
    share = f"{roi.mean():.0%}"
    row(name, share, optimizer, steps, ours, offline, theirs, f"{theirs / ours:.1f}×")


def region():
    table(
        "Whole reconstructions in a region, offline stage included",
        *("Problem", "Region", "Optimiser", "Iterations"),
        *("Case II, s", "Of that offline, s", "Without, s", "Ratio"),
    )
    squares = example3()
    compare("Example 3", *squares)
    compare("Example 3", *squares, "lbfgs", 1)
    model, data, tissue = phantom(2)
    for radius in (8, 10, 15):
        compare("Disc", model, data, tissue, model.mesh.circle((15, 0), radius))
    compare("Disc", model, data, tissue, model.mesh.circle((15, 0), 15), "lbfgs", 1)


def diffusion():
    model, data, tissue = phantom(2)
    options = {"reference": model(tissue), "reference_noise_ratio": 0, "progress": False}
    fits = [
        lambda used=used: ot.reconstruct(used, data, tissue, noise=0.01, **options)
        for used in (model, DiffusionModel(model.mesh, model.probe))
    ]
    table("A whole-disc difference image", "What", "Transport, s", "Diffusion, s", "Ratio")
    cost(f"{len(model.mesh.cells):,} cells, defaults", *seconds(*fits, repeats=1))


def main(names=None):
    print(hardware())
    # L-BFGS may stop at the limit on iterations; the table says so.
    warnings.simplefilter("ignore", ot.DataWarning)
    with threadpool_limits(1):
        run(region, diffusion, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])
