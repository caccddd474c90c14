"""What whole reconstructions cost, in transport solves and beside them.

python -m tests.benchmarks.costs [slab breast detectors]

Each runs on one thread. The first needs a git checkout.
"""

import sys
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import otrecon as ot
from forward.derivatives.adjoint import NodeLinearization
from tests.benchmarks import bodies
from tests.benchmarks.fits import Unrestricted, measured
from tests.benchmarks.harness import hardware, row, run, same, table
from tests.benchmarks.problems import EXTINCTION, WAVELENGTHS
from tests.benchmarks.releases import RELEASE, release_solve


def timed(call, repeats=1):
    """The median of the seconds, and the last result."""
    spent = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        spent.append(time.perf_counter() - start)
    return float(np.median(spent)), result


def slab(repeats=3):
    """A threefold absorber, within a ball that holds 3% of the slab."""
    model = bodies.slab()[0]
    centre = bodies.SIZE / 2
    roi = bodies.ball(model.mesh)
    fine, tissue = bodies.slab(cell=1.6)[0], ot.Medium(0.01, 1, n=bodies.INDEX)
    data = measured(model, tissue, fine, tissue, fine.mesh.sphere(centre + 2, 6))
    solve = release_solve()
    restricted, whole = model.restrict(tissue, roi), Unrestricted(model.mesh, model.probe)
    ot.reconstruct(restricted, data, tissue, noise=0.01, max_iterations=9, progress=False)
    title = f"Reconstructions of the slab with their verdicts; {RELEASE} solves it in {solve:.2f} s"
    table(title, "What", "Iterations", "Seconds", "In those solves")
    images = []
    for name, used, region in (
        ("A region, by Case II", model, roi),
        ("Further data on that restricted model", restricted, None),
        ("The region, solving the whole slab each time", whole, roi),
        ("Every cell unknown", model, None),
    ):
        options = {"roi": region, "noise": 0.01, "progress": False}
        spent, result = timed(
            lambda used=used, options=options: ot.reconstruct(used, data, tissue, **options),
            repeats,
        )
        images.append(result.medium.mua)
        row(name, result.iterations, spent, spent / solve)
    same(images[0], images[2], 1e-3)


def breast():
    """Five unknowns in each cell, from 16 × 16 optodes at four wavelengths and 100 MHz."""
    mesh = ot.Mesh.block((95, 70, 45), 5)
    grid = [(x, y) for x in np.linspace(20, 75, 4) for y in np.linspace(14, 56, 4)]
    probe = ot.Probe([(x, y, 0) for x, y in grid], [(x, y, 45) for x, y in grid], width=3)
    model = ot.Model(mesh, probe, frequency_mhz=100)
    extinction = EXTINCTION | {"water": [0.00046, 0.00291, 0.00260, 0.00230]}
    start = {"HbO": 0.012, "Hb": 0.005, "water": 0.4}
    tumour = 1 + mesh.sphere((55, 30, 22), 9)
    spectra = ot.Chromophores(WAVELENGTHS, extinction, start)
    truth = ot.Chromophores(WAVELENGTHS, extinction, {k: v * tumour for k, v in start.items()})
    data, reference = (
        ot.add_noise([model(m) for m in each.media(n=1.4)], 0.01, phase_noise=0.5, seed=seed)
        for seed, each in enumerate((truth, spectra))
    )
    transport = []

    def clocked(function):
        def call(*arguments, **options):
            spent, result = timed(lambda: function(*arguments, **options))
            transport.append(spent)
            return result

        return call

    calls = [(NodeLinearization, name) for name in ("rows", "lean", "prepare_rows")]
    calls.append((ot.Model, "linearize"))
    originals = [getattr(owner, name) for owner, name in calls]
    for (owner, name), original in zip(calls, originals, strict=True):
        setattr(owner, name, clocked(original))
    options = {"parameters": spectra, "unknowns": ("mua", "mus"), "reference": reference}
    try:
        spent, result = timed(
            lambda: ot.reconstruct(model, data, spectra.media(n=1.4), progress=False, **options)
        )
    finally:
        for (owner, name), original in zip(calls, originals, strict=True):
            setattr(owner, name, original)
    title = f"A breast of {2 * data.size:,} rows and {5 * len(mesh.volumes):,} unknowns"
    table(title, "Iterations", "Transport, s each", "All else, s each")
    count = result.iterations
    row(count, sum(transport) / count, (spent - sum(transport)) / count)


def detectors():
    """It fails if four times the detectors cost over four times as much."""
    mesh, tissue = ot.Mesh.block((40, 40, 15), 2.5), ot.Medium(0.01, 1.0, n=1.4)
    truth = tissue.paint(mesh.sphere((22, 18, 7), 4), mua=0.03)
    table("One iteration, with four sources and a camera", "Detectors", "Seconds")
    times = []
    for pixels in (8, 16):
        line = (np.arange(pixels) + 0.5) * 40 / pixels
        sources = [(x, y, 0) for x in (12, 28) for y in (12, 28)]
        probe = ot.Probe(sources, [(x, y, 15) for y in line for x in line], width=(2, 1.25))
        model = ot.Model(mesh, probe)
        data, blank = (ot.add_noise(model(m), 0.01, seed=k) for k, m in enumerate((truth, tissue)))
        options = {"reference": blank, "max_iterations": 1, "progress": False}
        fit = lambda m=model, d=data, o=options: ot.reconstruct(m, d, tissue, **o)  # noqa: E731
        times.append(timed(fit, 3)[0])
        row(pixels**2, times[-1])
    if times[1] > 4 * times[0]:
        raise AssertionError(f"Four times the detectors cost {times[1] / times[0]:.1f} times.")


def main(names=None):
    print(hardware())
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ot.ResolutionWarning)
        run(slab, breast, detectors, names=names)


if __name__ == "__main__":
    main(sys.argv[1:])
