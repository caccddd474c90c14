"""The terms that a user asks for: one gain for all pairs, and a scalp that follows the task."""

from functools import cache

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, centroid, measure, small

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")


@cache
def from_above(cell):
    """One source, and detectors at seven distances."""
    probe = ot.Probe([(20.3, 0)], [(20.3 + r, 0) for r in range(9, 40, 5)])
    return ot.Model(ot.Mesh.rectangle((80, 32), cell), probe, 12, frequency_mhz=200)


@pytest.mark.parametrize("gain", [3e6 * np.exp(0.4j), 1e-4 * np.exp(-3.1j)])
def test_one_unknown_gain_leaves_a_row_of_distances_enough(gain):
    data = gain * from_above(1)(ot.Medium(0.016, 0.8))
    fit = ot.calibrate(from_above(2), data, TISSUE, fit_gains="global", progress=False)
    assert (fit.medium.mua, fit.medium.mus) == pytest.approx((0.016, 0.8), rel=0.05)
    np.testing.assert_allclose(fit.gains, gain, rtol=0.15)
    with pytest.raises(ot.InputError, match="Gains alone would explain"):
        ot.calibrate(from_above(2), data, TISSUE)


def test_one_unknown_gain_changes_no_image():
    case = small()
    plain, scaled = (case.reconstruct(x * case.data, fit_gains="global") for x in (1, 40))
    assert case.found(scaled)
    np.testing.assert_allclose(scaled.medium.mua, plain.medium.mua, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_calibration_by_regions(seed):
    case = small(200)
    core = case.mesh.circle((0, 0), 12)
    truth = ot.Medium(np.where(core, 0.02, 0.008), 1.0)
    gains = np.exp(np.add.outer(*np.random.default_rng(seed).normal(0, 0.3, (2, 8))))
    options = {"parameters": ot.Regions(core), "unknowns": ("mua",), "progress": False}
    fit = ot.calibrate(case.model, measure(gains * case.model(truth), seed), TISSUE, **options)
    assert (np.abs(fit.parameters["mua"] - [0.008, 0.02]) < 3.5 * fit.std["mua"]).all()
    assert (fit.std["mua"] < 0.002).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_scalp_that_follows_the_task_stays_out_of_the_brain(seed):
    random, x = np.random.default_rng(seed), np.arange(8, 113, 6.5)
    probe = ot.Probe(np.c_[x, 0 * x][::2], np.c_[x, 0 * x][1::2])
    model, fine = (ot.Model(ot.Mesh.rectangle((120, 30), cell), probe, 12) for cell in (3, 2))
    along, depth = fine.mesh.centers.T
    site = np.array([random.uniform(40, 80), 15])
    patchy = (depth < 6) * (1 + 0.5 * np.sin(along / 14 + random.uniform(0, 6)))
    rest = fine(TISSUE)
    brain, scalp = (
        np.log(fine(TISSUE.replace(mua=0.01 + 0.001 * shape)) / rest)
        for shape in (fine.mesh.circle(site, 5), patchy)
    )
    used = abs(x[::2, None] - x[1::2]) < 40
    change = brain + 3 * scalp * abs(brain[used]).max() / abs(scalp[used]).max()
    task = np.sin(np.linspace(0, np.pi, 40)) ** 2
    frames = ot.add_noise(rest * np.exp(task[:, None, None] * change), 3e-4, seed=seed)
    options = {"reference": rest, "reference_noise_ratio": 0}
    depth = model.mesh.centers[:, 1]

    def deep_image(**more):
        series = ot.reconstruct_series(model, frames * np.where(used, 1, np.nan), TISSUE, **more)
        return task @ series.change["mua"] * (depth > 9)

    apart, together = deep_image(superficial=depth < 6, **options), deep_image(**options)
    assert np.linalg.norm(centroid(model.mesh, apart) - site) < 4
    far = ~model.mesh.circle(site, 20)
    assert apart[far].max() / apart.max() < min(0.4, together[far].max() / together.max())


@pytest.mark.parametrize("seed", range(3))
def test_the_cells_error_in_a_strong_change_does_not_hide_a_faint_noise(seed):
    mesh, fine = ot.Mesh.disc(25, 3), ot.Mesh.disc(25, 1.8)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 16), 12).silenced()
    tissue = ot.Medium(0.01, 1)
    centre = 13 * np.array([np.cos(seed), np.sin(seed)])
    media = tissue.paint(fine.circle(centre, 7), mua=0.06), tissue
    data, reference = ot.add_noise(list(map(model.replace(mesh=fine), media)), 0.001, seed=seed)
    result = ot.reconstruct(model, data, tissue, reference=reference, progress=False)
    assert 1 / 1.5 < result.noise / 0.001 < 1.5
