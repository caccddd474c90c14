"""Reconstruction of a fluorescent yield, and of a bioluminescent power."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import otrecon as ot
from tests.benchmarks.pulses import EMISSION, TISSUE, ball, cylinder, two_targets
from tests.inverse.cases import centroid

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
MESH, FINE, CENTRE = ot.Mesh.disc(12, 2.6), ot.Mesh.disc(12, 1.7), np.array([4, 2])
TRUTH = 0.002 * ball(FINE, CENTRE, 2.5)


def models(**light):
    return [ot.Model(mesh, ot.Probe.ring(MESH, 6, width=4), 8, **light) for mesh in (MESH, FINE)]


@cache
def steady():
    coarse, fine = (ot.Fluorescence(model, TISSUE, EMISSION) for model in models())
    return coarse, ot.add_noise(fine(TRUTH), 0.01, seed=0), fine.excitation_readings


def found(result):
    total = result.emission @ MESH.volumes / (TRUTH @ FINE.volumes)
    near = np.linalg.norm(centroid(MESH, result.emission) - CENTRE) < 1.5
    return near and abs(total - 1) < 0.2 and result.emission.min() >= 0


def test_two_targets_in_a_cylinder_are_told_apart():
    mesh, fine = (ot.Mesh.cylinder(10, 12, cell) for cell in (2.5, 1.9))
    probe, centres = ot.Probe.ring(mesh, 5, width=4, z=[-3, 3]), np.array([[4, 3, 1], [-4, -3, 0]])
    coarse, instrument = (
        ot.Fluorescence(ot.Model(each, probe, 24, angular=2), TISSUE, TISSUE)
        for each in (mesh, fine)
    )
    data = ot.add_noise(instrument(0.002 * sum(ball(fine, c, 2) for c in centres)), 0.02, seed=0)
    result = ot.reconstruct(coarse, data, misfit="linear", progress=False)
    errors, dip = two_targets(mesh, result.emission, centres)
    assert errors.max() < 2 and dip < 0.5


def test_the_ratio_cancels_gains_and_the_result_is_kept_scored_and_drawn(tmp_path):
    model, data, excitation = steady()
    gains = 1e6 * np.random.default_rng(0).lognormal(size=data.shape)
    result = ot.reconstruct(model, gains * data, reference=gains * excitation, progress=False)
    assert found(result) and result.converged
    ot.save(tmp_path / "a.npz", result)
    loaded = ot.load(tmp_path / "a.npz")
    np.testing.assert_array_equal(loaded.emission, result.emission)
    assert ot.score(loaded, TRUTH, truth_mesh=FINE).position_error < 1.5
    figure = ot.plot(loaded, truth=TRUTH, truth_mesh=FINE)
    np.testing.assert_array_equal(figure.axes[1].collections[0].get_array(), result.emission)
    again = ot.reconstruct(model, gains * data, reference=gains * excitation, resume=loaded)
    assert found(again) and again.iterations <= result.iterations + 3


def test_a_wrong_region_is_doubted_and_a_right_one_is_not():
    model, data, excitation = steady()
    options = {"reference": excitation, "progress": False}
    with pytest.warns(ot.RegionWarning, match="outside the region"):
        assert not ot.reconstruct(model, data, roi=MESH.circle(-CENTRE, 4), **options).converged
    right = ot.reconstruct(model, data, roi=MESH.circle(CENTRE, 4), **options)
    assert found(right) and right.converged


def test_a_forgotten_lifetime_is_doubted():
    coarse, fine = models(frequency_mhz=100)
    instrument = ot.Fluorescence(fine, TISSUE, EMISSION, lifetime_ns=1.2)
    data = ot.add_noise(instrument(TRUTH), 0.01, seed=0)
    options = {"reference": instrument.excitation_readings, "progress": False}
    with pytest.warns(ot.DataWarning, match="lifetime_ns"):
        result = ot.reconstruct(ot.Fluorescence(coarse, TISSUE, EMISSION), data, **options)
    assert not result.converged


@pytest.mark.parametrize("seed", [10, 11, 12])
def test_readings_that_sink_into_a_noise_floor(seed):
    model, clean, excitation = steady()
    floor = np.median(clean) / 2
    data = ot.add_noise(clean, 0, floor=floor, seed=seed)
    options = {"noise": np.hypot(0.01, floor / abs(data)), "misfit": "linear", "progress": False}
    result = ot.reconstruct(model, data, reference=excitation, **options)
    assert (data < 0).any() and np.linalg.norm(centroid(MESH, result.emission) - CENTRE) < 2
    assert result.emission @ MESH.volumes == pytest.approx(TRUTH @ FINE.volumes, rel=0.4)


@pytest.mark.parametrize("light", [{"frequency_mhz": 200}, {"gates_ns": np.linspace(0, 3, 5)}])
def test_modulated_and_gated_light_in_a_region(light):
    coarse, fine = models(**light)
    restricted = coarse.restrict(TISSUE, MESH.circle((3, 0), 8))
    coarse, fine = (ot.Fluorescence(m, TISSUE, TISSUE, lifetime_ns=0.6) for m in (restricted, fine))
    data, reference = 3 * ot.add_noise(fine(TRUTH), 0.01, seed=0), 3 * fine.excitation_readings
    result = ot.reconstruct(coarse, data, reference=reference, progress=False)
    assert found(result) and not result.emission[~restricted.roi].any()


def test_bioluminescence_from_three_wavelengths():
    media = [TISSUE.replace(mua=mua) for mua in (0.005, 0.03, 0.1)]
    probe = ot.Probe.ring(MESH, 12, width=4)
    coarse, fine = (ot.Bioluminescence(m.replace(probe=probe), media) for m in models())
    result = ot.reconstruct(coarse, ot.add_noise(fine(TRUTH), 0.01, seed=0), progress=False)
    assert found(result) and result.unknowns == ("power",)


def test_the_yield_is_the_non_negative_least_squares_solution():
    model, data, _ = steady()
    options = {"misfit": "linear", "regularizer": "tikhonov", "noise": 0.01, "beta": 1e-3}
    result = ot.reconstruct(model, data, 1e-4, progress=False, **options)
    rows = model.jacobian().reshape(data.size, -1) / (0.01 * data.reshape(-1, 1))
    prior = np.sqrt(1e-3 * MESH.volumes)
    matrix = np.r_[rows * 1e-4, np.diag(prior)]
    expected = 1e-4 * nnls(matrix, np.r_[np.full(data.size, 100), prior])[0]
    assert (expected == 0).sum() > 10
    np.testing.assert_allclose(result.emission, expected, atol=1e-3 * expected.max())


def test_the_objectives_gradient():
    objective = ot.objective(*steady()[:2], beta=1, regularizer="tikhonov")
    x, step = np.random.default_rng(0).normal(size=(2, len(MESH.cells))) * [[1], [1e-5]]
    slope = float(objective(x + step) - objective(x - step)) / 2
    assert jax.jit(jax.grad(objective))(x) @ step == pytest.approx(slope, rel=1e-5)
    assert objective.medium(x).min() == 0


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda m, d: ot.reconstruct(m, d, TISSUE), "holds the media"),
        (lambda m, d: ot.reconstruct(m, d, -1), "negative"),
        (lambda m, d: ot.reconstruct(m, d, unknowns=["mua"]), "yield"),
        (lambda m, d: ot.reconstruct(m, d, fit_gains=True), "as reference"),
        (lambda m, d: ot.reconstruct(m, d, optimizer="lbfgs"), "Only Gauss-Newton"),
        (lambda m, d: ot.reconstruct(m.model, d), "must be a Medium"),
        (lambda m, d: ot.calibrate(m, d, TISSUE), "takes a Model"),
        (lambda m, d: ot.propose_region(m, d, TISSUE), "takes a Model"),
        (lambda m, d: ot.reconstruct_series(m, d[None], TISSUE, reference=d), "takes a Model"),
    ],
)
def test_mistakes(call, text):
    with pytest.raises(ot.InputError, match=text):
        call(*steady()[:2])


@pytest.mark.slow
def test_the_variances_of_the_first_guess_do_not_outlast_it():
    """They are several times the noise, which a misfit far below 1 would show."""
    fine, coarse = cylinder(1.7), cylinder(2.3)
    truth = 0.002 * sum(ball(fine.mesh, centre, 2) for centre in ([5, 1, 0], [-4, -3, 2]))
    result = ot.reconstruct(coarse, ot.add_noise(fine(truth), 0.02, seed=0), progress=False)
    assert result.history["misfit"][-1] > 0.25
    total = result.emission @ coarse.mesh.volumes / (truth @ fine.mesh.volumes)
    assert total == pytest.approx(1, abs=0.05)
