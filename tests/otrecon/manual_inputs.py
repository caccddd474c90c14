"""What the manual's code leaves to its reader: files, and names that a page does not define."""

from importlib import import_module
from pathlib import Path

import numpy as np

import otrecon as ot

# Public files by their name in the manual, with their place among the public data.
PUBLIC = {
    "anom.paa": "nirfast/circle_spec/anom.paa",
    "homog.paa": "nirfast/circle_spec/homog.paa",
    "circle_spec": "nirfast/circle_spec",
    "colin27_atlasviewer": "colin27_atlasviewer",
    "excoef.txt": "spectra/excoef.txt",
    "neuro_run01.snirf": "snirf/neuro_run01.snirf",
    "nirfast_cylinder": "nirfast_cylinder",
    "raw.snirf": "snirf/neuro_run01.snirf",
    "uNTS_FingerTap_Subj01.nirs": "finger_tapping/uNTS_FingerTap_Subj01.nirs",
}
# Blocks that hold one of these take minutes together, and run only with --whole-manual.
SLOW = ("otrecon run ", "run_study(", "--anatomy", "--calibrate", "=spectra", "calibrate(model")
# Those that hold one of these need the atlas too.
ATLAS = ("BrainImager(", "reconstruct uNTS_FingerTap_Subj01.nirs\n")
SLOW += ("first-image.png", *ATLAS)

LANDMARKS = {"Nz": (0, 30, 0), "Iz": (0, -30, 0), "LPA": (-30, 0, 0), "RPA": (30, 0, 0)}


def write_tables():
    mesh, tissue = ot.Mesh.disc(40, 3), ot.Medium(0.01, 1.0, n=1.37)
    model = ot.Model(mesh, probe := ot.Probe.ring(mesh, 8))
    media = {"before.csv": tissue, "after.csv": tissue.paint(mesh.circle((20, 0), 8), mua=0.02)}
    for seed, (name, medium) in enumerate(media.items()):
        ot.write_measurements(name, ot.Measurements(ot.add_noise(model(medium), 0.01, seed=seed)))
    for name, points in (("sources.csv", probe.sources), ("detectors.csv", probe.detectors)):
        np.savetxt(name, points, delimiter=",", header="x,y", comments="")


def write_head():
    nibabel, affine = import_module("nibabel"), np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -32
    ball = np.linalg.norm(np.indices((33,) * 3) - 16, axis=0) <= 15
    nibabel.save(nibabel.Nifti1Image(ball.astype(np.uint8), affine), "head.nii.gz")
    rows = [f"{name},{x},{y},{z}\n" for name, (x, y, z) in LANDMARKS.items()]
    Path("landmarks.csv").write_text("name,x,y,z\n" + "".join(rows))


def write_tapping():
    pair = ot.Measurements(np.ones((1, 1)), [760], 0, [(-10, 0, 28)], [(10, 0, 28)])
    ot.write_measurements("tapping.snirf", pair)
    with import_module("h5py").File("tapping.snirf", "r+") as file:
        del file["nirs/data1/dataTimeSeries"], file["nirs/data1/time"]
        file["nirs/data1/dataTimeSeries"] = np.random.default_rng(0).normal(1, 0.01, (100, 1))
        file["nirs/data1/time"] = np.arange(100.0)
        file["nirs/stim1/name"], file["nirs/stim1/data"] = "tap", [[10.0, 5, 1], [50, 5, 1]]
        file["nirs/probe/landmarkLabels"] = list(LANDMARKS)
        file["nirs/probe/landmarkPos3D"] = np.array(list(LANDMARKS.values()), float)


def write_parcels():
    nibabel, affine = import_module("nibabel"), np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = -120
    halves = (1 + (np.indices((60,) * 3)[1] > 25)).astype(np.uint8)
    nibabel.save(nibabel.Nifti1Image(halves, affine), "parcels.nii.gz")


# Each is called before the first block that names its file.
FILES = {"after.csv": write_tables, "head.nii.gz": write_head, "tapping.snirf": write_tapping}
FILES |= {"parcels.nii.gz": write_parcels}


def measure(names, media, factor):
    """Noisy readings of each medium, with its absorption raised by `factor` in a spot."""
    model, rng = names["model"], np.random.default_rng(round(100 * factor))
    spot = np.where(model.mesh.circle((6, 0), 6), factor, 1)
    return np.array(
        [ot.add_noise(model(m.replace(mua=m.mua * spot)), 0.01, seed=rng) for m in media]
    )


# By page. Each is a function of the page's names so far, called when a block first uses it.
NAMES = {
    "heads.md": {
        "mne": lambda _: import_module("mne"),
        "mne_nirs": lambda _: import_module("mne_nirs"),
        "cedalion": lambda _: import_module("cedalion.nirs") and import_module("cedalion"),
        "freq_filter": lambda _: import_module("cedalion.sigproc.frequency").freq_filter,
        "units": lambda names: names["cedalion"].units,
    },
    "reconstruction.md": {
        "frames": lambda names: np.array(
            [measure(names, [names["tissue"]], f)[0] for f in (1, 1.1)]
        ),
        "rest": lambda names: names["reference"],
        "seconds": lambda _: [0.0, 1.0],
    },
}
# Other toolboxes, which no extra installs. A block that uses one is skipped without it.
TOOLBOXES = ("mne", "mne_nirs", "cedalion")
