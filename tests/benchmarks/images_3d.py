"""Images of an absorber in a slab and in a cylinder, with default settings.

`python -m tests.benchmarks.images_3d [slab] [cylinder]`
"""

import sys

import numpy as np

import otrecon as ot
from tests.benchmarks.harness import row, run, table

CELL, FINE, NOISE, BOUND = 2.5, 1.7, 0.01, 3
# The region is off the absorber's centre, so that it does not give the position away.
REGION_OFFSET, REGION_RADIUS = np.array([-3, 3, 2]), 16


def images(title, make, count, centers):
    body = make(inclusions=[])
    mesh, fine = body.mesh(CELL), body.mesh(FINE)
    model, tissue = ot.Model(mesh, body.probe(count)), body.background(mesh)
    instrument = model.replace(mesh=fine).adapted(body.background(fine))
    rest = np.asarray(instrument(body.background(fine)))
    table(
        f"{title}: {len(mesh.cells):,} cells, data from {len(fine.cells):,}",
        *("Absorber at", "Region", "Position error (mm)", "Contrast", "Dice", "Converged"),
    )
    errors = []
    for center in centers:
        truth = make(inclusions=[ot.phantoms.Inclusion(center, 7, mua=0.03)]).medium(fine)
        rng = np.random.default_rng(center)
        data, reference = (ot.add_noise(x, NOISE, seed=rng) for x in (instrument(truth), rest))
        for roi in (mesh.sphere(center + REGION_OFFSET, REGION_RADIUS), None):
            result = ot.reconstruct(
                model, data, tissue, reference=reference, roi=roi, progress=False
            )
            scores = ot.score(result, truth, truth_mesh=fine)
            errors.append(scores.position_error)
            texts = f"{errors[-1]:.1f}", f"{scores.contrast:.0%}", f"{scores.dice:.2f}"
            row(center, "no" if roi is None else "yes", *texts, result.converged)
    if not np.max(errors) < BOUND:
        raise AssertionError(f"An absorber came back {np.max(errors):.1f} mm off, over {BOUND} mm.")


def slab():
    images("Slab", ot.phantoms.block, 16, [(45, 36, 10), (45, 36, 20), (45, 36, 28)])


def cylinder():
    images("Cylinder", ot.phantoms.cylinder, 24, [(16, 12, 4), (8, 6, 4), (0, 0, 4)])


def main():
    run(slab, cylinder, names=sys.argv[1:])


if __name__ == "__main__":
    main()
