"""Images that once were wrong and called converged, and the places where a probe is blind."""

from functools import cache

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, centre_error, contrast

# The discs are coarse for their nearest pairs, and the model says so.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Cells of .* mm under the optodes")
CENTRE, RADIUS = (15, 5), 7


@cache
def disc(cell):
    return ot.Model(ot.Mesh.disc(40, cell), ot.Probe.ring(ot.Mesh.disc(40, 2), 16))


@cache
def exact(kind):
    fine = disc(2)
    one = TISSUE.paint(fine.mesh.circle(CENTRE, RADIUS), mua=0.03)
    two = one.paint(fine.mesh.circle((-5, -5), 6), mua=0.02)
    return fine({"blank": TISSUE, "one": one, "two": two, "uniform": ot.Medium(0.012, 1)}[kind])


def fit(kind, cell=3, level=0.01, **options):
    data, reference = (ot.add_noise(exact(k), level, seed=s) for s, k in enumerate((kind, "blank")))
    options = {"data": data, "reference": reference, "progress": False} | options
    return ot.reconstruct(disc(cell), initial=TISSUE, **options)


@cache
def reflectance():
    """The model, a function from a factor and a place to exact readings, and the background."""
    fine, mesh = ot.Mesh.rectangle((100, 40), 1.6), ot.Mesh.rectangle((100, 40), 2.5)
    xs, xd = np.arange(10, 91, 10.0), np.arange(15, 86, 10.0)
    probe = ot.Probe(np.c_[xs, 0 * xs + 40], np.c_[xd, 0 * xd + 40])
    tissue = ot.Medium.from_reduced(0.015, 1.0, g=0.9, n=1.4)
    keep = np.where(abs(xs[:, None] - xd) < 40, 1, np.nan)

    @cache
    def read(factor, centre=(48, 30)):
        truth = tissue.paint(fine.circle(centre, 7), mua=0.015 * factor)
        return keep * ot.Model(fine, probe, 16)(truth)

    return ot.Model(mesh, probe, 16), read, tissue


def from_above(factor, centre, level, **options):
    model, read, tissue = reflectance()
    data = ot.add_noise(read(factor, centre), level, seed=0)
    reference = ot.add_noise(read(1), level, seed=1)
    return ot.reconstruct(model, data, tissue, reference=reference, progress=False, **options)


@pytest.mark.parametrize(("kind", "roi"), [("one", ((5, 5), 10)), ("two", (CENTRE, 14))])
@pytest.mark.slow
def test_a_region_that_misses_part_of_the_change_is_named(kind, roi):
    with pytest.warns(ot.RegionWarning, match="outside the region"):
        assert not fit(kind, roi=disc(3).mesh.circle(*roi)).converged


def test_a_region_that_just_holds_the_change_is_not():
    assert fit("one", roi=disc(3).mesh.circle(CENTRE, RADIUS + 1)).converged


def test_a_small_signal_under_small_noise():
    found, stated = (from_above(1.01, (48, 30), 0.001, noise=noise) for noise in ("auto", 0.001))
    assert 0.0006 < found.noise < 0.0015
    shares = [contrast(result, (48, 30), 7, 1.01) for result in (found, stated)]
    assert shares[0] > 0.8 * shares[1] > 0.35


def test_gains_do_not_hide_the_cells_error_in_an_absolute_image():
    result = fit("one", reference=None, fit_gains=True)
    assert result.medium.mua[~result.mesh.circle((0, 0), 30)].max() < 0.015
    assert centre_error(result, CENTRE) < 2


@pytest.mark.parametrize("fit_positions", [False, True])
def test_optodes_that_slipped(fit_positions):
    fine, random = disc(2), np.random.default_rng(0)
    places = np.vstack([fine.probe.sources, fine.probe.detectors])
    angles = np.arctan2(places[:, 1], places[:, 0]) + random.normal(size=32) / 40
    moved = 40 * np.c_[np.cos(angles), np.sin(angles)]
    truth = TISSUE.paint(fine.mesh.circle(CENTRE, RADIUS), mua=0.03)
    data = ot.add_noise(fine.replace(probe=ot.Probe(moved[:16], moved[16:]))(truth), 0.01, seed=0)
    result = fit("one", data=data, fit_gains=True, fit_positions=fit_positions)
    assert centre_error(result, CENTRE) < 2 and result.medium.mua.max() < 0.04
    assert np.abs(result.medium.mua / 0.01 - 1)[~result.mesh.circle(CENTRE, 14)].max() < 0.3
    if fit_positions:
        shifts = np.vstack([result.source_shifts, result.detector_shifts])
        # Some shifts look like gains, and a turn of the whole ring looks like nothing.
        assert np.linalg.norm(places + shifts - moved) < 0.7 * np.linalg.norm(places - moved)
    else:
        assert "positions" in result.message and result.source_shifts is None


def test_errors_that_drown_the_signal_are_named():
    gains = np.exp(np.random.default_rng(0).normal(0, 0.1, (16, 1)))
    with pytest.warns(ot.DataWarning, match="outweigh.*gains.*fit_gains=True"):
        assert not fit("blank", data=gains * exact("blank"), reference=None).converged
    empty = fit("blank", data=ot.add_noise(gains * exact("blank"), 0.002, seed=0), level=0.002)
    assert np.abs(empty.medium.mua / 0.01 - 1).max() < 0.02 and empty.sensitivity.max() < 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_strong_absolute_image_does_not_take_small_errors_for_its_own(seed):
    model = disc(3)
    truth = TISSUE.paint(model.mesh.circle(CENTRE, 9), mua=0.04)
    gains = np.exp(np.add.outer(*np.random.default_rng(seed).normal(0, 0.01, (2, 16))))
    data = ot.add_noise(gains * model(truth), 0.002, seed=seed)
    result = ot.reconstruct(model, data, TISSUE, progress=False)
    stray = np.abs(result.medium.mua / 0.01 - 1)[~model.mesh.circle((0, 0), 34)].max()
    assert result.converged and stray < 0.1


def test_better_data_give_a_better_image():
    noisy, quiet = fit("one", level=0.03), fit("one", level=0.001, noise=0.001)
    truth = 0.01 + 0.02 * quiet.mesh.average(lambda x, y: 1.0 * (np.hypot(x - 15, y - 5) < RADIUS))
    assert quiet.converged and quiet.noise == pytest.approx(0.001, rel=0.4)
    assert np.linalg.norm(quiet.medium.mua - truth) < np.linalg.norm(noisy.medium.mua - truth)


@pytest.mark.parametrize("regularizer", ["tv", "smoothness"])
def test_a_uniform_change_comes_back_flat(regularizer):
    np.testing.assert_allclose(fit("uniform", regularizer=regularizer).medium.mua, 0.012, atol=5e-4)


@pytest.mark.parametrize(("mua", "mus"), [(0.001, 4.0), (2.0, 0.5)])
def test_exact_readings_give_a_slab_back(mua, mus):
    model = ot.Model(ot.Mesh.slab([0, 1]), ot.Probe([0], [0, 1], light="collimated"), directions=16)
    data, start = model(ot.Medium(mua, mus, n=1.4)), ot.Medium(0.1, 1.0, n=1.4)
    result = ot.calibrate(model, data, start, fit_gains=False, progress=False)
    assert result.converged
    assert (result.medium.mua, result.medium.mus) == pytest.approx((mua, mus), rel=0.01)


def test_a_deep_change_is_not_pulled_to_the_surface():
    result = from_above(2, (48, 23), 0.002)
    assert centre_error(result, (48, 23)) < 3
    assert result.sensitivity[result.mesh.locate([(48, 23)])] > 0.5


@pytest.mark.parametrize("factor", [1, 1.5])
def test_sensitivity_tells_where_a_change_would_be_missed(factor):
    result = from_above(factor, (48, 4), 0.01)
    shallow, deep, aside = result.sensitivity[result.mesh.locate([(48, 33), (48, 4), (1, 10)])]
    assert shallow > 0.8 and deep < 0.1 and aside < 0.1
    assert result.sensitivity.min() >= 0 and result.sensitivity.max() <= 1
    assert "No change stands out" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_an_image_that_outlasts_larger_errors_is_not_doubted(seed):
    gains = np.exp(np.random.default_rng(seed).normal(0, 0.25, (16, 1)))
    result = fit("one", data=ot.add_noise(gains * exact("one"), 0.01, seed=seed), reference=None)
    assert result.converged and "were set aside" in result.message
    assert centre_error(result, CENTRE) < 3


@pytest.mark.parametrize("seed", range(3))
def test_a_level_does_not_vouch_for_details_that_noise_hides(seed):
    model, read, tissue = reflectance()
    data = ot.add_noise(read(1), 0.01, seed=seed)
    wrong = ot.Medium.from_reduced(0.011, 1.0, g=0.9, n=1.4)
    reference = read(1) * model.silenced()(wrong) / model.silenced()(tissue)
    result = ot.reconstruct(model, data, wrong, reference=reference, progress=False)
    assert np.median(result.medium.mua) == pytest.approx(0.015, rel=0.05)
    assert result.sensitivity[result.mesh.locate([(48, 4)])] < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_change_outside_the_region_is_named_and_noise_is_not(seed):
    model, read, tissue = reflectance()
    options = {"reference": read(1), "roi": model.mesh.circle((25, 30), 9), "progress": False}
    faint, blank = (ot.add_noise(read(factor), 0.01, seed=seed) for factor in (1.08, 1))
    with pytest.warns(ot.RegionWarning, match=r"outside the region, near \([45]\d"):
        ot.reconstruct(model, faint, tissue, **options)
    assert ot.reconstruct(model, blank, tissue, **options).converged


def test_advice_on_emitted_light_names_only_options_that_it_takes():
    mesh = ot.Mesh.disc(12, 2.6)
    model = ot.Fluorescence(ot.Model(mesh, ot.Probe.ring(mesh, 6, width=4), 8), TISSUE, TISSUE)
    data = ot.add_noise(model(0.002 * mesh.circle((4, 2), 4)), 0.2, seed=0)
    with pytest.warns(ot.DataWarning, match="the excitation's readings as reference"):
        result = ot.reconstruct(model, data, noise=0.01, progress=False)
    assert "fit_" not in result.message and "unknowns" not in result.message


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_sensitivity_is_low_where_scattering_could_pass_for_absorption(seed):
    model = disc(3).replace(frequency_mhz=10, directions=8)
    truth = TISSUE.paint(model.mesh.circle(CENTRE, RADIUS), mua=0.013)
    data = ot.add_noise(model(truth), 0.01, phase_noise=0.6, seed=seed)
    options = {"reference": model(TISSUE), "reference_noise_ratio": 0, "progress": False}
    alone, both = (
        ot.reconstruct(model, data, TISSUE, unknowns=names, **options).sensitivity
        for names in (("mua",), ("mua", "mus"))
    )
    cell = model.mesh.locate([CENTRE])
    assert both[cell] < 0.5 < alone[cell]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_strong_fall_is_not_put_down_to_gains(seed):
    fine = disc(2)
    data = ot.add_noise(
        fine(TISSUE.paint(fine.mesh.circle(CENTRE, 12), mua=0.002)), 0.01, seed=seed
    )
    result = fit("one", data=data)
    assert result.converged and result.medium.mua[result.mesh.circle(CENTRE, 9)].mean() < 0.003
