"""The fits and the studies, on 3D bodies small enough to be quick."""

import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import otrecon as ot
from otrecon.cli import main
from tests.otrecon.pictures import check_absorber

CENTER = (6, 3, 0)
BODY = {"radius": 15, "height": 18}
PHANTOM = ot.phantoms.cylinder(**BODY, inclusions=[ot.phantoms.Inclusion(CENTER, 4, mua=0.03)])
MESH, TISSUE = PHANTOM.mesh(3), ot.Medium(0.01, 1.0)
# Few directions and moments: what is tested here is the same for any.
MODEL = ot.Model(MESH, ot.Probe.ring(MESH, 4, z=[-4, 4]), directions=24, angular=0)


@pytest.fixture(scope="module")
def readings():
    """With and without the absorber, from a finer mesh."""
    fine = PHANTOM.mesh(2.2)
    instrument = MODEL.replace(mesh=fine)
    return np.array([instrument(PHANTOM.medium(fine)), instrument(TISSUE)])


def test_a_proposed_region_holds_the_absorber(readings):
    data, reference = ot.add_noise(readings, 0.003, seed=0)
    roi = ot.propose_region(MODEL, data, TISSUE, reference=reference)
    assert roi[MESH.sphere(CENTER, 4)].all() and not roi[MESH.sphere((-10, -5, 0), 4)].any()


def test_calibration_finds_the_bulk_absorption(readings):
    data = ot.add_noise(readings[1] * np.linspace(1, 2, 8), 0.01, seed=0)
    fit = ot.calibrate(MODEL, data, TISSUE.replace(mua=0.006), unknowns="mua", progress=False)
    assert fit.medium.mua == pytest.approx(0.01, rel=0.15)


def test_the_objectives_gradient_is_its_slope(readings):
    roi = MESH.sphere(CENTER, 6)
    f = ot.objective(MODEL, readings[0], TISSUE, reference=readings[1], roi=roi)
    step = 1e-4 * np.random.default_rng(0).random(f.start.size)
    both = jax.jit(jax.value_and_grad(f))
    (above, up), (below, down) = both(step), both(-step)
    assert float((up + down) @ step) == pytest.approx(float(above - below), rel=1e-5)


def test_a_series_is_sliced_where_its_change_is(readings):
    wave = np.array([0, 0.5, 1, 0.2])
    change = (readings[0] / readings[1]) ** (0.3 * wave[:, None, None])
    frames = ot.add_noise(readings[1] * change, 0.001, seed=0)
    series = ot.reconstruct_series(MODEL, frames, TISSUE, reference=readings[1])
    figure = ot.plot(series)
    pyplot.close(figure)
    z, y, x = (float(ax.get_title().split()[-2]) for ax in figure.axes[:3])
    assert np.linalg.norm(np.subtract((x, y, z), CENTER)) < 4
    course = figure.axes[3].lines[-1].get_ydata()
    assert course / course.max() == pytest.approx(wave, abs=0.1)


@pytest.mark.slow
def test_the_demo_finds_its_absorber_even_on_coarser_cells(
    here, monkeypatch, capsys, saved_figures
):
    mesh = ot.phantoms.Phantom.mesh
    monkeypatch.setattr(ot.phantoms.Phantom, "mesh", lambda self, cell: mesh(self, 1.7 * cell))
    assert main(["demo", "--3d"]) == 0
    text = capsys.readouterr().out
    assert "cylinder" in text and float(re.search(r"position error +([\d.]+)", text)[1]) < 2
    check_absorber(here / "otrecon-demo.png", saved_figures[0], (10, 5, 2), aside=(-1, 0))


@pytest.mark.slow
def test_a_study_tells_its_angular_settings_apart(tmp_path):
    study = {
        "phantom": {"kind": "cylinder", **BODY, "inclusions": PHANTOM.inclusions},
        "probe": {"count": 9},
        "model": {"cell": 3, "directions": 24, "angular": 0},
        "data": {"refine": 1.2},
        "noise": {"level": 0.003},
        "reconstruction": {"roi": "inclusions"},
        "sweep": {"data.angular": [0, "auto"]},
    }
    rows = ot.run_study(study, tmp_path, progress=False)
    assert all(row["position_error"] < 2 for row in rows)
    assert rows[0]["misfit"] != rows[1]["misfit"]
    np.testing.assert_array_equal(ot.load(tmp_path / rows[0]["result"]).mesh.volumes, MESH.volumes)
