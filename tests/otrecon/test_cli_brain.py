"""`otrecon reconstruct` on the cortex."""

import csv
import os
from importlib.util import find_spec
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import savemat

import otrecon as ot
from otrecon.cli import main
from tests.benchmarks.heads import SHARED
from tests.otrecon import balls
from tests.otrecon.samples import contents

BALL = "--anatomy ball.nii --tissues scalp skull grey --anatomy-landmarks marks.csv"
CORTEX = f"reconstruct ball.nirs --cortex {BALL} --cell 4 --within 20"


@pytest.fixture
def files(here):
    recording = balls.recording()
    wavelength, source, detector = recording.channels.indices.T + 1
    layout = {
        "SrcPos": recording.sources,
        "DetPos": recording.detectors,
        "Landmarks": [recording.landmarks[x] for x in ("Nz", "Iz", "RPA", "LPA", "Cz")],
        "Lambda": balls.WAVELENGTHS,
        "MeasList": np.c_[source, detector, source**0, wavelength],
        "SpatialUnit": "mm",
    }
    onsets = np.column_stack([np.isin(balls.TIMES, each) for each in balls.ONSETS.values()])
    variables = {"d": recording.channels.samples, "t": balls.TIMES, "s": onsets, "SD": layout}
    savemat("ball.nirs", variables | {"CondNames": np.array([*balls.ONSETS], object)}, False)
    head = balls.head()
    nibabel.save(nibabel.Nifti1Image(head.labels, head.affine), "ball.nii")
    halves = np.where(np.indices(head.labels.shape)[0] < 32, 1, 2).astype(np.uint8)
    nibabel.save(nibabel.Nifti1Image(halves, head.affine), "halves.nii")
    rows = [f"{name},{x},{y},{z}\n" for name, (x, y, z) in balls.MARKS.items()]
    Path("marks.csv").write_text("name,x,y,z\n" + "".join(rows))
    return here


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def position(row):
    return np.array([float(row[f"{axis} (mm)"]) for axis in "xyz"])


@pytest.mark.slow
def test_a_doubt_is_said_once(files, capsys):
    assert main(f"{CORTEX} --stimulus left --band 0.2 0.5 -o out".split()) == 0
    said = capsys.readouterr()
    doubts = [line.partition("warning: ")[2] for line in said.err.splitlines() if "warning" in line]
    assert doubts and all(doubt in ot.load("out/result.npz").message for doubt in doubts)
    assert not any(doubt in said.out for doubt in doubts) and "the warnings" in said.out


@pytest.mark.slow
def test_conditions_give_files_of_their_own_and_a_kept_imager_a_contrast(files, capsys):
    assert main(f"{CORTEX} --imager cap.npz --parcels halves.nii -o out".split()) == 0
    for name in balls.SITES:
        peak = next(row for row in table("out/peaks.csv") if row["condition"] == name)
        assert balls.sideways(position(peak), name) < 4 and float(peak["p"]) < 0.05
        image = nibabel.load(f"out/HbO_{name}.nii.gz").get_fdata()
        assert image.max() == pytest.approx(float(peak["change (µM)"]), rel=1e-4)
    courses = table("out/parcels_right.csv")
    rises = [max(float(row[f"HbO in {k} (µM)"]) for row in courses) for k in (1, 2)]
    assert rises[1] > 3 * rises[0] and float(table("out/shares.csv")[0]["1"]) > 0.9

    contrast = "reconstruct ball.nirs --imager cap.npz --stimulus left --minus right -o out"
    assert main(contrast.split()) == 0
    assert "Reusing" in capsys.readouterr().out
    assert ot.load("out/result.npz").condition == "left - right"
    assert not list(Path("out").glob("*_left*")) and Path("out/t_HbO.nii.gz").exists()


@pytest.mark.slow
def test_on_a_body_the_new_steps_are_options(files, capsys):
    body = f"reconstruct ball.nirs {BALL} --cell 4 --within 16 --directions 8 --stimulus left"
    assert main(f"{body} --wavelength 850 --prune --filter --scalp -o out".split()) == 0
    assert "Pairs dropped: none" in capsys.readouterr().out
    series = ot.load("out/result.npz")
    assert series.settings["superficial"] and not isinstance(series, ot.BrainSeries)
    grey = balls.head().share(series.mesh, 3) > 0.5
    strongest = (series.change["mua_850"] * grey).max(axis=0).argmax()
    assert balls.sideways(series.mesh.centers[strongest], "left") < 5


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("reconstruct marks.csv", "Say what the body is"),
        ("reconstruct ball.nirs --beta 0.1", "--beta does not apply"),
        ("reconstruct ball.nirs --stimulus lft", "Did you mean 'left'"),
        ("reconstruct ball.nirs --minus left", "two conditions"),
        ("reconstruct ball.nirs --band 0.01 0.2 --no-filter", "contradict"),
        ("reconstruct ball.nirs --anchors C3", "C3=S1"),
        (f"reconstruct ball.nirs {BALL} --minus left", "add --cortex"),
        (CORTEX.replace("grey", "white"), "grey matter"),
    ],
)
def test_a_mistake_is_a_message_and_changes_no_file(files, capsys, command, words):
    before = contents(files)
    assert main(command.split()) == 1
    assert words in capsys.readouterr().err.splitlines()[-1]
    assert contents(files) == before


def test_a_flat_snirf_file_brings_its_landmarks(here):
    pair = ot.Measurements(np.ones((1, 1)), [760], 0, [(0, 0)], [(30, 0)])
    ot.write_measurements("flat.snirf", pair)
    with h5py.File("flat.snirf", "r+") as file:
        file["nirs/probe/landmarkLabels"] = ["C3", "C1"]
        file["nirs/probe/landmarkPos2D"] = [[35.0, 5, 2], [0, 5, 1]]
    marks = ot.read_recording("flat.snirf").landmarks
    assert {name: list(p) for name, p in marks.items()} == {"C1": [35, 5, 0], "C3": [0, 5, 0]}


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("nilearn"), reason='needs the extra "atlas"')
def test_the_finger_tapping_needs_no_option(here, monkeypatch):
    path = SHARED / "data/finger_tapping/uNTS_FingerTap_Subj01.nirs"
    if not path.exists():
        pytest.skip("needs the public finger tapping")
    monkeypatch.setenv("OTRECON_CACHE", os.environ.get("OTRECON_CACHE", str(here)))
    assert main(["reconstruct", str(path), "-o", "out"]) == 0
    for name, sign in (("HbO", 1), ("HbR", -1)):
        peak = next(row for row in table("out/peaks.csv") if row["quantity"] == name)
        assert sign * float(peak["change (µM)"]) > 0 and float(peak["p"]) < 0.05
        assert np.linalg.norm(position(peak) - (-40, -22, 58)) < 15  # the right hand's area
