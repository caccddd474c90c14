"""`otrecon reconstruct` on recordings and anatomies."""

import warnings

import nibabel
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import otrecon as ot
from otrecon.anatomy.tissues import typical_medium
from otrecon.cli import main
from tests.otrecon.pictures import drawn_colour, drawn_value, panels
from tests.otrecon.samples import contents

SPECTRA = {760: (0.135, 0.357), 850: (0.244, 0.159)}
RISE = np.array([0.010, -0.003])  # HbO and HbR, in mM
TIMES, ONSETS = np.arange(240.0), np.arange(10, 220, 40)
RADIUS, SITE = 30, np.array([5.0, -3, 20])
MARKS = RADIUS * np.array([(0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0), (0, 0, 1)])
DISC = "reconstruct disc.nirs --disc 20 --cell 3 --directions 8 --mua 0.01 --musp 1"
HEAD = "reconstruct head.nirs --anatomy head.nii --cell 3 --directions 8"
KNOWN = "--anatomy-landmarks marks.csv --tissues skin bone GM"


def recording(model, medium, share, **layout):
    """Homer's variables, for a rise of haemoglobin in `share` of each cell, 8 s after an onset."""
    with warnings.catch_warnings(action="ignore", category=ot.ResolutionWarning):
        rest = np.asarray(model(medium))
        step = np.log(model(medium.replace(mua=medium.mua + 1e-3 * share)) / rest) / 1e-3
    course = np.exp(-(((TIMES[:, None] - ONSETS - 8) / 3) ** 2)).sum(axis=1)
    logs = np.einsum("t,w,sd->twsd", course, np.array(list(SPECTRA.values())) @ RISE, step)
    rng = np.random.default_rng(0)
    readings = (
        rest * rng.uniform(1, 5, logs.shape[1:]) * np.exp(logs + rng.normal(0, 3e-4, logs.shape))
    )
    wavelength, source, detector = np.indices(logs.shape[1:]).reshape(3, -1) + 1
    channels = np.c_[source, detector, source**0, wavelength]
    layout |= dict(Lambda=list(SPECTRA), MeasList=channels, SpatialUnit="mm")
    return dict(d=readings.reshape(len(TIMES), -1), t=TIMES, s=np.isin(TIMES, ONSETS), SD=layout)


@pytest.fixture(scope="module")
def disc():
    mesh = ot.Mesh.disc(20, 2)
    model = ot.Model(mesh, probe := ot.Probe.ring(mesh, 8), 8)
    layout = dict(SrcPos=probe.sources, DetPos=probe.detectors)
    return recording(model, ot.Medium(0.01, 1), mesh.circle((8, 4), 4), **layout)


@pytest.fixture(scope="module")
def head():
    """A ball of scalp, skull and brain under a cap that was digitised in a frame of its own."""
    affine = np.array([[0, -1.5, 0, 33], [1.5, 0, 0, -33], [0, 0, 1.5, -33], [0, 0, 0, 1]])
    radii = np.linalg.norm(np.moveaxis(np.indices((45,) * 3), 0, -1) - 22, axis=-1) * 1.5
    anatomy = ot.Anatomy(3 - np.digitize(radii, [23, 27, RADIUS]), affine)
    ways = np.array(
        [(x, y, 1) for x in np.linspace(-0.6, 0.6, 5) for y in np.linspace(-0.6, 0.6, 5)]
    )
    optodes = anatomy.project(RADIUS * ways / np.linalg.norm(ways, axis=1, keepdims=True))
    mesh = anatomy.mesh(2.5, optodes, 18)
    medium = anatomy.medium(
        mesh, dict(enumerate(map(typical_medium, ["scalp", "skull", "grey"]), 1))
    )
    model = ot.Model(mesh, ot.Probe(optodes[::2], optodes[1::2]), 8)
    turn = Rotation.from_rotvec([1, 2, 3])
    frame = dict(SrcPos=optodes[::2], DetPos=optodes[1::2], Landmarks=MARKS)
    layout = {name: turn.apply(points) + 50 for name, points in frame.items()}
    return anatomy, recording(
        model, medium, mesh.sphere(SITE, 5) * anatomy.share(mesh, 3), **layout
    )


@pytest.fixture
def files(here, disc, head):
    savemat("disc.nirs", disc, appendmat=False)
    savemat("head.nirs", head[1], appendmat=False)
    nibabel.save(nibabel.Nifti1Image(head[0].labels, head[0].affine), "head.nii")
    rows = [
        f"{name},{x},{y},{z}\n"
        for name, (x, y, z) in zip(["Nz", "Iz", "RPA", "LPA", "Cz"], MARKS, strict=True)
    ]
    (here / "marks.csv").write_text("name,x,y,z\n" + "".join(rows))
    rows = [f"{nm},{oxy},{deoxy}\n" for nm, (oxy, deoxy) in SPECTRA.items()]
    (here / "blood.csv").write_text("wavelength,HbO2,Hb\n" + "".join(rows))
    return here


def test_a_stimulus_gives_haemoglobin_in_its_place_amount_and_time(files, saved_figures):
    assert main(f"{DISC} --stimulus --extinction blood.csv -o out".split()) == 0
    series = ot.load("out/result.npz")
    times, oxy, deoxy = np.loadtxt("out/time_course.csv", delimiter=",", skiprows=1).T
    assert times[oxy.argmax()] == 8 and deoxy[oxy.argmax()] / oxy.max() == pytest.approx(
        -0.3, abs=0.05
    )
    image = series.change["HbO"][oxy.argmax()]
    assert series.mesh.centers[image > image.max() / 2].mean(axis=0) == pytest.approx((8, 4), abs=2)
    assert image @ series.mesh.volumes == pytest.approx(10 * np.pi * 4**2, rel=0.3)
    # Beside the marker of the strongest cell, the maps show HbO's rise and HbR's fall in µM.
    maps = panels(saved_figures[0], "Change at 8 s")
    for ax, peak in zip(maps, (oxy.max(), deoxy.min()), strict=True):
        assert drawn_value("out/result.png", ax, (9.5, 4)) / peak > 0.5
        assert abs(drawn_value("out/result.png", ax, (-8, -4)) / peak) < 0.2


def test_time_windows_give_absorption(files):
    assert main(f"{DISC} --baseline 0 10 --window 16 20 --wavelength 850 -o out".split()) == 0
    series = ot.load("out/result.npz")
    assert series.times.tolist() == [16, 17, 18, 19, 20] and list(series.change) == ["mua_850"]
    expected = RISE @ SPECTRA[850] * np.pi * 4**2
    assert series.change["mua_850"][2] @ series.mesh.volumes == pytest.approx(expected, rel=0.3)


def test_a_baseline_outside_the_window_is_still_the_reference(files):
    for name, window in (("whole", "-5 10"), ("late", "6 10"), ("part", "0 10")):
        options = f"--stimulus --baseline -5 0 --window {window} --noise 1e-3 --beta 10"
        assert main(f"{DISC} {options} --wavelength 850 -o {name}".split()) == 0
    whole, late, part = (ot.load(f"{name}/result.npz") for name in ("whole", "late", "part"))
    assert late.times.tolist() == [6, 7, 8, 9, 10]
    peak = whole.change["mua_850"][-3]
    for other in (late, part):
        assert other.change["mua_850"][-3] == pytest.approx(peak, abs=0.05 * peak.max())


def test_an_image_too_weak_for_its_data_draws_a_warning(files, capsys):
    assert main(f"{DISC} --stimulus --beta 1e12 --noise 0.01".split()) == 0
    assert "Do not trust its size" in capsys.readouterr().err


def test_separations_are_those_of_the_optodes_in_use(files, disc, capsys):
    drawing = {name: disc["SD"][name] / 10 for name in ("SrcPos", "DetPos")}
    savemat("disc.nirs", disc | dict(SD=disc["SD"] | drawing), appendmat=False)
    assert main(f"{DISC} --stimulus --ring 8 --max-separation 25".split()) == 0
    # Each source has two detectors at 7.8 mm and two at 22.2, at two wavelengths.
    assert "Using the 64 channels" in capsys.readouterr().out


@pytest.mark.slow
def test_a_recording_and_an_anatomy_give_a_map_on_the_cortex(files, capsys, saved_figures):
    assert main(f"{HEAD} {KNOWN} --within 18 --extinction blood.csv -o out".split()) == 0
    said = capsys.readouterr()
    assert "5 landmarks fit within 0.0 mm" in said.out and "values are for 750 nm" in said.err
    oxy, deoxy = (nibabel.load(f"out/{name}.nii.gz") for name in ("HbO", "HbR"))
    peak = np.unravel_index(np.abs(oxy.get_fdata()).argmax(), oxy.shape)
    assert np.linalg.norm(nibabel.affines.apply_affine(oxy.affine, peak) - SITE) < 4
    assert oxy.dataobj[peak] > 0 > deoxy.dataobj[peak]
    seen = nibabel.load("out/sensitivity.nii.gz").get_fdata()
    assert seen[peak] > 0.5 > seen[oxy.get_fdata() != 0].min()
    # The cortex is shaded, so only the hue tells: red for a rise, and blue for a fall.
    for title, sign in (("HbO at 8 s", 1), ("HbR at 8 s", -1)):
        (ax,) = panels(saved_figures[0], title)
        red, _, blue = drawn_colour("out/result.png", ax, SITE[:2])
        assert sign * (red - blue) > 0.25
        red, _, blue = drawn_colour("out/result.png", ax, -2 * SITE[:2] + [0, -2])
        assert abs(red - blue) < 0.1
    (course,) = panels(saved_figures[0], "Where it is strongest")
    times, rise = course.lines[0].get_data()
    assert times[rise.argmax()] == 8 and rise.max() == pytest.approx(oxy.dataobj[peak], rel=0.2)


@pytest.mark.slow
def test_two_frames_on_an_anatomy_with_a_table_of_media(files, head):
    found = ot.read_recording("head.nirs").block_average()
    for name, window in (("rest", (-5, 0)), ("task", (7, 9))):
        ot.write_measurements(f"{name}.csv", ot.Measurements(found.mean(window)[1]))
    points = found.landmarks | {f"S{k}": p for k, p in enumerate(found.sources, 1)}
    points |= {f"D{k}": p for k, p in enumerate(found.detectors, 1)}
    (files / "cap.txt").write_text(
        "".join(f"{k}: {x} {y} {z}\n" for k, (x, y, z) in points.items())
    )
    (files / "media.csv").write_text(
        "label,μa (1/cm),μs' (1/cm)\n1,0.17,7.4\n2,0.116,9.4\n3,0.18,8.4\n"
    )
    command = HEAD.replace(
        "head.nirs", "task.csv --reference rest.csv --sources cap.txt --detectors cap.txt"
    )
    options = "--anatomy-landmarks marks.csv --media media.csv --within 15 --roi-labels 3"
    assert main(f"{command} {options} --max-iterations 1 -o out".split()) == 0
    result, image = ot.load("out/result.npz"), nibabel.load("out/mua.nii.gz")
    assert (
        np.linalg.norm(
            result.mesh.centers[(result.medium.mua - result.initial.mua).argmax()] - SITE
        )
        < 4
    )
    assert result.initial.musp.max() == pytest.approx(0.94, abs=0.01)
    assert image.get_fdata().max() == pytest.approx(result.medium.mua.max())


@pytest.mark.parametrize(
    "command, message",
    [
        (f"{DISC} --stimulus tap", "Expected one of '1'"),
        (f"{DISC} --window 0 5", "--baseline"),
        (f"{DISC} --baseline 500 600", "runs from 0 to 239"),
        (f"{DISC} --stimulus --reference disc.nirs", "--reference does not apply"),
        (f"{DISC} --extinction blood.csv --wavelength 850", "cannot tell HbO from HbR"),
        (f"{DISC} --stimulus --ring 4", "belong together"),
        (f"{DISC} --tissues scalp", "only with --anatomy"),
        (DISC.replace("disc.nirs", "head.nirs"), "A curved cap"),
        (HEAD.replace("head.nirs", "disc.nirs"), "flat drawing"),
        (HEAD, "too far off"),
        (f"{HEAD} --anatomy-landmarks marks.csv", "--tissues"),
        (f"{HEAD} {KNOWN} grye", "Did you mean 'grey'"),
        (f"{HEAD} {KNOWN} --roi 0 0 5", "--roi-sphere"),
    ],
)
def test_a_mistake_is_a_message_and_changes_no_file(files, capsys, command, message):
    before = contents(files)
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert contents(files) == before
