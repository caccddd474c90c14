"""Public anatomies and meshes: `python -m tests.benchmarks.heads [PART ...]`.

The files are sought in the folder that OTRECON_SHARED names, by default `shared` beside this
checkout. docs/heads.md says where they are published.
"""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import otrecon as ot
from otrecon.anatomy.tissues import typical_medium
from tests.benchmarks.harness import row, run, table
from tests.inverse.cases import centroid

SHARED = Path(os.environ.get("OTRECON_SHARED", Path(__file__).resolve().parents[3] / "shared"))


def colin27(fluid):
    """Readings and the path in the brain, against Monte Carlo."""
    head = ot.read_anatomy(SHARED / "data/mcx_volumes/colin27_v3.mat")
    cases = json.loads((SHARED / "reference/head.json").read_text())["cases"]
    table(
        "Colin27 at 2 mm, against Monte Carlo",
        "Case",
        *(f"{mm} mm" for mm in cases[0]["separations_mm"]),
    )
    worst = 0.0
    for case in (case for case in cases if fluid in case["id"]):
        sources = head.project(case["source"])
        detectors = head.project(np.reshape(case["detectors"], (-1, 3)))
        mesh = head.mesh(2, near=np.r_[sources, detectors])
        medium = head.medium(mesh, {int(k): ot.Medium(**v) for k, v in case["media"].items()})
        model = ot.Model(mesh, ot.Probe(sources, detectors, (2, 6), "collimated"))
        jacobian = model.jacobian(medium)
        readings, slopes = (
            np.reshape(values, (len(case["readings"]), -1)).mean(axis=1)
            for values in (jacobian.readings, jacobian.mua @ head.share(mesh, [4, 5]))
        )
        errors = readings / case["readings"] - 1, -slopes / readings / case["brain_path_mm"] - 1
        for name, error in zip(("readings", "path in the brain"), errors, strict=True):
            row(f"{case['id']}, {name}", *(f"{value:+.1%}" for value in error))
        worst = max(
            worst, *np.abs(errors[0]), *np.abs(errors[1][np.array(case["separations_mm"]) >= 25])
        )
    assert worst < 0.15


def hazy():
    colin27("hazy")


def clear():
    colin27("clear")


def bump(mesh, middle, radius):
    """Each cell's share of a ball."""
    return mesh.average(
        lambda *x: 1.0 * (np.linalg.norm(np.stack(x, -1) - middle, axis=-1) < radius)
    )


def activation():
    """Grey matter within 5 mm of a point absorbs more, under a high-density cap."""
    folder, affine = SHARED / "data/icbm152_head", np.eye(4)
    affine[:3, 3] = -87, -124, -76.5
    head = ot.read_anatomy(folder / "headvol.mat", affine=affine)
    cap = loadmat(folder / "optode_information.mat")
    placed = head.register(cap["srcpos"], cap["detpos"], None)
    probe, optodes = (
        ot.Probe(placed.sources, placed.detectors),
        np.r_[placed.sources, placed.detectors],
    )
    media = dict(enumerate(map(typical_medium, ["fluid", "white", "grey", "skull", "scalp"]), 1))
    near = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2) <= 45

    # The grey matter at two depths that is nearest to three points across the cap. More of it lies
    # above such a point than below, so an activation's centre is a little shallower.
    grey = np.argwhere(head.labels == 3) + affine[:3, 3]
    grey = grey[np.linalg.norm(grey - optodes.mean(axis=0), axis=1) < 50]
    offsets, depths = np.array([(-25, 0, 0), (12, 0, 8), (28, 0, -6)]), head.depth(grey)
    sites = [
        layer[np.linalg.norm(layer - aim, axis=1).argmin()]
        for layer in (grey[np.abs(depths - depth) <= 0.5] for depth in (17, 18.5))
        for aim in head.surface.project(optodes.mean(axis=0) + offsets)
    ]

    fine = head.mesh(2, near=optodes)
    rises = [media[3].mua * head.share(fine, 3) * bump(fine, site, 5) for site in sites]
    truths = np.array([(r * fine.volumes) @ fine.centers / (r @ fine.volumes) for r in rises])
    # Readings change by 3% at most, so one Jacobian of the finer cells gives them all.
    jacobian = ot.Model(fine, probe).jacobian(head.medium(fine, media))
    rest = np.where(near, jacobian.readings, np.nan)
    slopes = np.array([jacobian.mua @ rise for rise in rises]) / rest
    del jacobian

    mesh, draws, worst = head.mesh(2.5, near=optodes), 10, 0.0
    model, tissue = ot.Model(mesh, probe), head.medium(mesh, media)
    # Each draw has the noise of its own reference too.
    noise = np.random.default_rng(0).normal(0, 0.002 * 2**0.5, (len(sites), draws, *rest.shape))
    for strength in (0.2, 0.5):
        frames = np.concatenate(rest * np.exp(strength * slopes[:, None] + noise))
        series = ot.reconstruct_series(model, frames, tissue, reference=rest)
        found = np.reshape(
            [centroid(mesh, image) for image in series.change["mua"]], (-1, draws, 3)
        )
        errors = np.linalg.norm(found - truths[:, None], axis=2)
        table(
            f"ICBM152, {strength:.0%} more absorption: from an activation to its image, in mm",
            *("Depth", "Largest change in a reading", "Median", "Worst", "Within 6 mm"),
        )
        for depth, slope, error in zip(head.depth(truths), slopes, errors, strict=True):
            largest, within = strength * np.nanmax(-slope), f"{(error < 6).sum()} of {draws}"
            row(depth, f"{largest:.2%}", np.median(error), error.max(), within)
        worst = max(worst, errors.max())
    print(f"\nThe aim is 6 mm in every draw. The worst is {worst:.1f} mm.")


def cylinder():
    """An absorber of radius 7.5 in the plane of NIRFAST's ring, with 1% noise."""
    fine, body = (
        ot.read_nirfast(SHARED / "data/nirfast_cylinder/cylinder_stnd", cell) for cell in (2, 3)
    )
    table("NIRFAST's cylinder", "Cell", "Volume against π 43² 60")
    for cell, found in ((2, fine), (3, body)):
        row(cell, f"{found.mesh.volumes.sum() / (np.pi * 43**2 * 60) - 1:+.2%}")
    table("The distance in mm from an absorber to its image", "Absorber", "Distance")
    simulate, model = (ot.Model(found.mesh, found.probe) for found in (fine, body))
    rest = np.where(fine.active, ot.add_noise(simulate(fine.medium), 0.01, seed=0), np.nan)
    for seed, site in enumerate([(20, 0, 0), (-8, 12, 0)], 1):
        truth = fine.medium.replace(mua=fine.medium.mua * (1 + bump(fine.mesh, site, 7.5)))
        data = ot.add_noise(simulate(truth), 0.01, seed=seed)
        result = ot.reconstruct(model, data, body.medium, reference=rest, progress=False)
        error = float(
            np.linalg.norm(centroid(body.mesh, result.medium.mua - body.medium.mua) - site)
        )
        row(site, error)
        assert error < 3


def main():
    if not (SHARED / "data").is_dir():
        return print(f"Skipped: the public data are not in {SHARED}.")
    warnings.simplefilter("ignore", ot.ResolutionWarning)
    run(hazy, clear, cylinder, activation, names=sys.argv[1:])


if __name__ == "__main__":
    main()
