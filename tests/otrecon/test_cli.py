import re
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay

import otrecon as ot
from otrecon.cli import main, measured
from otrecon.study.plan import plan_study
from tests.otrecon.pictures import drawn_value, panels
from tests.otrecon.samples import SLAB_STUDY, contents

BODY = "--disc 20 --cell 3 --directions 8 --mua 0.01 --musp 1"
TABLES = f"reconstruct data.csv --reference empty.csv {BODY} --ring 8 --frequency-mhz 100"


@pytest.fixture(scope="module")
def measurements():
    """An absorber at (8, 4) and its reference, from a finer mesh, through unknown gains."""
    inclusion = ot.phantoms.Inclusion((8, 4), 4, mua=0.03)
    phantom, rng = ot.phantoms.disc(radius=20, inclusions=[inclusion]), np.random.default_rng(0)
    mesh, probe = phantom.mesh(2), phantom.probe(8)
    model = ot.Model(mesh, probe, directions=8, frequency_mhz=100)
    gains = rng.uniform(1, 5, (8, 1)) * rng.uniform(1, 5, 8)
    media = {"data": phantom.medium(mesh), "empty": phantom.background(mesh)}
    return {
        name: ot.Measurements(
            ot.add_noise(gains * model(medium), 0.005, seed=rng),
            [785],
            100,
            probe.sources,
            probe.detectors,
        )
        for name, medium in media.items()
    }


@pytest.fixture
def files(here, measurements):
    for name, readings in measurements.items():
        ot.write_measurements(here / f"{name}.csv", ot.Measurements(readings.readings))
    return here


def absorber(path):
    result = ot.load(path)
    change = result.medium.mua - result.initial.mua
    return result.mesh.centers[change > change.max() / 2].mean(axis=0)


def test_the_demo_finds_its_absorber_and_draws_it(here, capsys, saved_figures):
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert float(re.search(r"position error +([\d.]+)", text)[1]) < 2
    assert 70 <= int(re.search(r"contrast +(\d+)%", text)[1]) <= 130
    for title, error in (("Truth", 0.001), ("Reconstruction", 0.008)):
        (ax,) = panels(saved_figures[0], title)
        assert drawn_value("otrecon-demo.png", ax, (15, 0)) == pytest.approx(0.03, abs=error)
        for aside in ((-15, 0), (0, -25)):
            assert drawn_value("otrecon-demo.png", ax, aside) == pytest.approx(0.01, abs=0.001)


def test_every_example_can_be_copied_and_is_valid(here, capsys):
    assert main(["examples"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()[:-1]]
    assert "depth" in names
    for name in names:
        assert main(["examples", name]) == 0
        assert len(plan_study(f"{name}.toml")[1]) > 1
    (here / "depth.toml").write_text("mine")
    assert main(["examples", "depth"]) == 1 and (here / "depth.toml").read_text() == "mine"


def test_tables_become_a_result_a_picture_and_a_vtu(files, capsys, saved_figures):
    assert main(TABLES.split()) == 0
    assert absorber("data-result/result.npz") == pytest.approx((8, 4), abs=2)
    (ax,) = panels(saved_figures[0], "Reconstruction")
    assert drawn_value("data-result/result.png", ax, (8, 4)) > 0.018
    for mirrored in ((-8, 4), (8, -4)):
        assert drawn_value("data-result/result.png", ax, mirrored) == pytest.approx(0.01, abs=0.003)
    written = {path.name for path in Path("data-result").iterdir()}
    assert written == {"result.npz", "result.png", "result.vtu"}
    assert main(["info", "data-result/result.npz"]) == 0
    assert re.search(r'"ring": 8.*numpy \d', capsys.readouterr().out, re.DOTALL)


def test_one_table_may_hold_sources_and_detectors(files, measurements):
    probe = measurements["data"]
    kinds = {"source": probe.sources, "detector": probe.detectors}
    rows = [f"{kind}\t{x}\t{y}\n" for kind, points in kinds.items() for x, y in points]
    (files / "o.tsv").write_text("type\tx\ty\n" + "".join(rows))
    command = TABLES.replace("--ring 8", "--sources o.tsv --detectors o.tsv --max-iterations 1")
    assert main(command.split()) == 0
    found = ot.load("data-result/result.npz").probe
    np.testing.assert_allclose([found.sources, found.detectors], list(kinds.values()), atol=0.2)


@pytest.mark.slow
def test_snirf_brings_its_optodes_and_calibration_corrects_the_background(here, measurements):
    pytest.importorskip("h5py")
    for name, readings in measurements.items():
        ot.write_measurements(f"{name}.snirf", readings)
    command = f"reconstruct data.snirf --reference empty.snirf {BODY} --mua 0.02 --calibrate -o out"
    assert main(command.split()) == 0
    assert ot.load("out/result.npz").initial.mua == pytest.approx(0.01, rel=0.2)
    assert absorber("out/result.npz") == pytest.approx((8, 4), abs=2)


@pytest.mark.filterwarnings("ignore:Cells of")
@pytest.mark.slow
def test_a_set_of_tetrahedra_gives_a_3d_image(here, saved_figures):
    nodes = 18.0 * np.argwhere(np.ones((2, 2, 2)))
    fine, site = ot.Mesh.block((18, 18, 18), 2), (12, 7, 11)
    probe = ot.Probe.ring(fine, 6, z=[5, 13])
    np.savetxt("cube.node", np.c_[np.ones(8), nodes], "%g")
    np.savetxt("cube.elem", Delaunay(nodes).simplices + 1, "%d")
    np.savetxt("cube.region", np.ones(8), "%d")
    np.savetxt("cube.param", [(0.05, 0.1, 1.3)] * 8, header="stnd", comments="")
    np.savetxt("cube.source", probe.sources, header="fixed", comments="")
    np.savetxt("cube.meas", probe.detectors, header="fixed", comments="")
    (here / "media.csv").write_text("label,mua,musp\n1,0.01,1\n")
    model, tissue = ot.Model(fine, probe, 8), ot.Medium(0.01, 1, n=1.3)
    media = {"homog": tissue, "anom": tissue.paint(fine.sphere(site, 3.5), mua=0.03)}
    for seed, (name, medium) in enumerate(media.items()):
        readings = ot.add_noise(model(medium), 0.002, seed=seed)
        ot.write_measurements(f"{name}.paa", ot.Measurements(readings))
    command = "reconstruct anom.paa --reference homog.paa --mesh cube --media media.csv"
    assert main(f"{command} --cell 3 --directions 8 --max-iterations 2 -o out".split()) == 0
    assert absorber("out/result.npz") == pytest.approx(site, abs=1.5)
    initial = ot.load("out/result.npz").initial
    assert initial.n == pytest.approx(1.3) and np.allclose(initial.mua, 0.01)
    slices = {"z =": (11, 7), "y =": (11, 11), "x =": (7, 11)}
    for title, point in slices.items():
        (ax,) = panels(saved_figures[0], title)
        assert drawn_value("out/result.png", ax, point) > 0.015
    (ax,) = panels(saved_figures[0], "z =")
    assert drawn_value("out/result.png", ax, (4, 14)) == pytest.approx(0.01, abs=0.002)
    assert Path("out/result.vtu").exists()


@pytest.mark.slow
def test_the_measured_phantom_runs_from_its_nirfast_files(here, shared):
    folder = shared / "data/nirfast/circle_spec"
    paths = [folder / "anom.paa", "--reference", folder / "homog.paa", "--mesh", folder]
    options = "--wavelength 785 --amplitude-only --fit-gains --cell 4 --directions 12"
    assert main(["reconstruct", *map(str, paths), *options.split()]) == 0
    assert np.hypot(*absorber("anom-result/result.npz")) < 33


def test_ctrl_c_keeps_the_best_image_and_the_earlier_result_and_resumes(files, monkeypatch, capsys):
    assert main(TABLES.split()) == 0
    finished, straight = contents(files), ot.load("data-result/result.npz")

    def press_at_second_step(result):
        if result.iterations == 2:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, ExitStack() as restore:
        # A shell starts background jobs with Ctrl-C ignored.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        restore.callback(signal.signal, signal.SIGINT, before)
        patch.setattr(measured, "checkpoint", lambda path: press_at_second_step)
        assert main(TABLES.split()) == 130
    assert finished.items() < contents(files).items()
    best = ot.load("data-result/checkpoint.npz")
    assert best.interrupted and best.iterations == 2 and np.ptp(best.medium.mua) > 0

    assert main([*TABLES.split(), "--resume", "--reference", "data.csv"]) == 1
    assert "other readings" in capsys.readouterr().err
    assert main([*TABLES.split(), "--resume"]) == 0
    resumed = ot.load("data-result/result.npz")
    np.testing.assert_array_equal(resumed.history["seconds"][:3], best.history["seconds"])
    np.testing.assert_allclose(resumed.medium.mua, straight.medium.mua, rtol=0.02)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{TABLES} --mua -1", "must not be negative"),
        (f"{TABLES} --roi 90 0 2", "--roi is empty"),
        (f"{TABLES} --ring 4", "belong together"),
        (f"{TABLES} --cell 0.001", "cells"),
        (f"{TABLES} --beta atuo", "Did you mean 'auto'"),
        (f"{TABLES} --reference absent.csv", "does not exist"),
        (f"{TABLES} --reference cut.csv", "line"),
        (f"{TABLES} --sources far.txt", "together"),
        (f"{TABLES} --output data.csv/x", "not a folder"),
        (f"{TABLES} --output new --resume", "nothing to resume"),
        (f"reconstruct data.csv {BODY} --ring 8", "--frequency-mhz"),
        (f"reconstruct data.csv {BODY} --sources far.txt --detectors far.txt", "boundary"),
        (f"reconstruct data.csv {BODY}", "where the optodes are"),
        (f"reconstruct data.csv {BODY} --calibrate", "--reference"),
        ("reconstruct data.csv --disc 20 --ring 8 --amplitude-only", "--mua"),
        ("run data.csv --output data-result", "Expected TOML"),
        ("run slab.toml --workers 0", "1 or more"),
        ("run slab.toml --dask", r'pip install ".[dask]"'),
        ("examples ../depth", "Did you mean 'depth'"),
        ("info data-result/result.npz", "truncated"),
        ("demo --output demo.doc", ".png"),
    ],
)
def test_a_mistake_is_one_message_and_changes_no_file(files, capsys, monkeypatch, command, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    (files / "data-result").mkdir()
    (files / "data-result/result.npz").write_text("earlier")
    (files / "slab.toml").write_text(SLAB_STUDY)
    (files / "far.txt").write_text("x y\n0 0\n1 1\n")
    (files / "cut.csv").write_text((files / "data.csv").read_text().rpartition(",")[0])
    before = contents(files)
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("otrecon: ") and message in line
    assert contents(files) == before


def test_warnings_are_plain_lines(files, capsys):
    main([*TABLES.split(), "--frequency-mhz", "1e8", "--roi", "90", "0", "2"])
    assert capsys.readouterr().err.startswith("otrecon: warning: --frequency-mhz 1e+08")


@pytest.mark.parametrize(
    ("words", "scope"),
    [
        ("--fit-gains data.csv", True),
        ("data.csv --fit-gains", True),
        ("--fit-gains global data.csv", "global"),
        ("data.csv --fit-gains none", False),
    ],
)
def test_gains_are_fitted_by_the_bare_flag_anywhere_or_by_a_word(files, words, scope):
    assert main([*TABLES.replace("data.csv", words).split(), "--max-iterations", "1"]) == 0
    assert ot.load("data-result/result.npz").settings["fit_gains"] == scope


@pytest.mark.parametrize(
    ("signal", "words"), [("fluorescence", "cannot be imaged"), ("emission", "mm columns")]
)
def test_a_dyes_light_is_never_fitted_as_the_sources_own(here, capsys, signal, words):
    rows = "".join(f"{s} {d} 1 0 1e-3 0 1e-5\n" for s in range(1, 5) for d in range(1, 5))
    Path("fl.paa").write_text(f"source det active xphase xamplitude flphase flamplitude\n{rows}")
    assert main(f"reconstruct fl.paa {BODY} --ring 4 --signal {signal}".split()) == 1
    error = capsys.readouterr().err
    assert words in error and "Fluorescence model" in error
