"""Reconstructions at size, and over time.

python -m tests.benchmarks.large [memory series]
"""

import sys
import time

import numpy as np

import otrecon as ot
from tests.benchmarks.harness import fresh, resident, row, run, table
from tests.inverse.cases import TISSUE, centre_error, measure

SLAB = (80, 80, 40)


def plates(across, down):
    """Sources on one face of the slab, and detectors facing them."""
    grid = np.meshgrid(np.linspace(16, 64, across), np.linspace(16, 64, down), [0])
    sources = np.stack(grid, axis=-1).reshape(-1, 3)
    return ot.Probe(sources, sources + np.array([0, 0, SLAB[2]]))


def absorber(mesh, centre):
    inside = mesh.average(
        lambda *axes: 1.0 * (np.linalg.norm(np.stack(axes, -1) - centre, axis=-1) < 7)
    )
    return TISSUE.replace(mua=TISSUE.mua * (1 + 2 * inside))


def _largest():
    """Data come from the same mesh, since this is about memory alone."""
    mesh, centre = ot.Mesh.block(SLAB, 1.36), (44, 36, 14)
    model = ot.Model(mesh, plates(7, 8))
    data, reference = measure(model(absorber(mesh, centre)), 0), measure(model(TISSUE), 1)
    result = ot.reconstruct(model, data, TISSUE, reference=reference)
    return len(mesh.cells), data.size, resident(), centre_error(result, centre), result.converged


def memory():
    table(
        "The slab on small cells", "Unknowns", "Channels", "Peak, GB", "Centre error", "Converged"
    )
    row(*fresh(_largest))


def series():
    header = ("Peak change", "Correlation in time", "Share of contrast", "Cost over one frame's")
    table("2,000 frames of reflectance with 0.05% noise", *header)
    fine, mesh = ot.Mesh.rectangle((100, 40), 1.2), ot.Mesh.rectangle((100, 40), 2)
    x = np.arange(10, 91, 5.0)
    probe = ot.Probe(np.c_[x, 0 * x + 40][::2], np.c_[x, 0 * x + 40][1::2])
    model, source = ot.Model(mesh, probe), ot.Model(fine, probe)
    rest = np.where(abs(x[::2, None] - x[1::2]) < 40, source(TISSUE), np.nan)
    wave = np.maximum(np.sin(np.arange(2000) / 50), 0) ** 2
    for peak in (0.01, 0.05):
        top = np.asarray(source(TISSUE.paint(fine.circle((48, 30), 7), mua=0.01 * (1 + peak))))
        frames = ot.add_noise(rest * (top / rest) ** wave[:, None, None], 5e-4, seed=0)
        costs = []
        for some in [frames[78:79], frames] * 4:
            began = time.process_time()
            found = ot.reconstruct_series(
                model, some, TISSUE, reference=rest, reference_noise_ratio=0
            )
            costs.append(time.process_time() - began)
        course = found.change["mua"][:, mesh.circle((48, 30), 7)].mean(axis=1) / (0.01 * peak)
        share, cost = (
            np.polyfit(wave, course, 1)[0],
            np.median(costs[3::2]) / np.median(costs[2::2]),
        )
        row(f"{peak:.0%}", f"{np.corrcoef(wave, course)[0, 1]:.4f}", f"{share:.0%}", f"{cost:.2f}")


def main():
    run(memory, series, names=sys.argv[1:])


if __name__ == "__main__":
    main()
