"""Fits on which a new choice of the variances could undo the last step, and large ones."""

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import centroid

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
TISSUE = ot.Medium(0.01, 1.0, n=1.4)


def plates(size, cell, across, **options):
    """A grid of sources that faces one of detectors."""
    lines = (np.linspace(0.15 * side, 0.85 * side, across) for side in size[:2])
    grid = np.stack(np.meshgrid(*lines, [0]), axis=-1).reshape(-1, 3)
    probe = ot.Probe(grid, grid + np.array([0, 0, size[2]]), width=4)
    return ot.Model(ot.Mesh.block(size, cell), probe, frequency_mhz=100, **options)


def assert_descends(result):
    assert np.diff(result.history["surprise"]).max() <= 0
    assert "max_iterations" not in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_soft_prior_settles_on_the_tumour(seed):
    model, random = plates((70, 70, 40), 6, 4), np.random.default_rng(seed)
    mesh = model.mesh
    labels = np.where(mesh.sphere((42, 30, 20), 8), 2, mesh.sphere((35, 35, 20), 17))
    mua, mus = np.array([[0.004, 0.006, 0.012], [0.9, 1.1, 1.5]])[:, labels]
    gains = np.exp(np.add.outer(*random.normal(0, 0.1, (2, 16))))
    data = ot.add_noise(gains * model(ot.Medium(mua, mus, n=1.4)), 0.01, phase_noise=0.6, seed=seed)
    result = ot.reconstruct(
        model,
        data,
        ot.Medium(0.005, 1.2, n=1.4),
        unknowns=("mua", "mus"),
        fit_gains=True,
        regularizer=ot.Smoothness(labels=labels),
        max_iterations=12,
        progress=False,
    )
    assert_descends(result)
    assert result.medium.mua[labels == 2].mean() == pytest.approx(0.012, rel=0.3)


@pytest.mark.filterwarnings("ignore::otrecon.DataWarning")
@pytest.mark.parametrize("seed", range(5))
def test_a_bulk_fit_settles_though_the_data_hardly_fix_it(seed):
    mesh = ot.Mesh.disc(8, 1.5)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 8, width=1.5), 8)
    truth = TISSUE.paint(mesh.circle((2, -1), 4), mua=0.03, mus=2.2)
    data = 1e8 * model(truth) * np.exp(np.random.default_rng(seed).normal(0, 0.35, (8, 8)))
    assert_descends(ot.calibrate(model, data, TISSUE, max_iterations=15, progress=False))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.003])
def test_the_noise_under_a_strong_signal_in_many_readings(noise):
    model = plates((76, 76, 16), 4, 6)
    truth = TISSUE.paint(model.mesh.sphere((40, 34, 8), 24), mua=0.017)
    truth = truth.paint(model.mesh.sphere((30, 45, 8), 7), mua=0.04)
    data = ot.add_noise(model(truth), noise, seed=0)
    options = {"reference": model(TISSUE), "reference_noise_ratio": 0, "progress": False}
    result = ot.reconstruct(model, data, TISSUE, **options)
    assert_descends(result)
    assert abs(np.log(result.noise / noise)) < np.log(1.5)
    peak = centroid(model.mesh, np.maximum(result.medium.mua - 0.02, 0))
    assert np.linalg.norm(peak - (30, 45, 8)) < 4
