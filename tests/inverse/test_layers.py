"""Fits on plane layers: bulk values, stacks, stripes and flow."""

import warnings

import numpy as np
import pytest

import otrecon as ot
from tests.forward import stacks
from tests.forward.stacks import CASES, line
from tests.inverse.cases import heard

HALF_SPACE = ot.Mesh.layers([np.inf])
TWO = ot.Mesh.layers([6, np.inf])
PROBE = line([5, 10, 15, 20, 25, 30])
START = ot.Medium(0.006, 0.7, n=1.4)
LAYERED = ot.Medium([0.01, 0.02], [1.2, 0.9], n=1.4)
BOTH = {"unknowns": ("mua", "mus"), "progress": False}
DEEP = np.array([False, False, True])
LAGS = np.geomspace(2e-7, 1e-2, 70)
# A correlator's bins widen with the lag, so its first lags are the noisiest.
G2_NOISE = 0.04 * np.sqrt(LAGS[0] / LAGS + 0.002)
STRIPES = ot.Model(HALF_SPACE, ot.Probe.sinusoids([0, 0.15]))
PHANTOM = ot.Medium.from_reduced(0.01, 1, 0.8, 1.4)


def test_monte_carlos_time_curve_gives_its_medium_under_an_unknown_gain():
    case = CASES["tissue"]
    model = ot.Model(ot.Mesh.layers([32]), line([16]), gates_ns=0.05 * np.arange(61))
    data = 7 * np.array(case["gates"][6])[None, None]
    data[data == 0] = np.nan
    result = ot.calibrate(model, data, START, fit_gains="global", progress=False)
    assert (result.medium.mua, result.medium.mus) == pytest.approx((0.01, 1), rel=0.02)
    assert result.gains.item() == pytest.approx(7, rel=0.05)


def test_error_bars_of_a_stack_cover_the_truth_and_survive_a_file(tmp_path):
    model = ot.Model(TWO, PROBE, frequency_mhz=150)
    clean = 3j * np.asarray(model(LAYERED))
    data = np.array([ot.add_noise(clean, 0.01, seed=seed) for seed in range(10)])
    data[3] = np.nan
    with pytest.warns(ot.DataWarning, match="of 10 fits did not converge"):
        fits = ot.fit_stack(model, data, START, fit_gains="global", **BOTH)
    assert "No usable reading" in fits.messages[3]
    assert np.isnan(fits.parameters["mua"][3]).all() and not fits.converged[3]
    for name in ("mua", "mus"):
        scores = (fits.parameters[name] - getattr(LAYERED, name)) / fits.std[name]
        assert 0.5 < np.sqrt(np.nanmean(scores**2)) < 1.6
    assert np.nanmedian(fits.gains.imag) == pytest.approx(3, rel=0.05)
    ot.save(tmp_path / "fits.npz", fits)
    loaded = ot.load(tmp_path / "fits.npz")
    np.testing.assert_array_equal(loaded.std["mus"], fits.std["mus"])
    assert (loaded.messages, repr(loaded.mesh)) == (fits.messages, "Mesh.layers([6, inf])")


def test_a_stack_with_a_wrong_option_fails_at_once():
    with pytest.raises(ot.InputError, match="unknowns"):
        ot.fit_stack(ot.Model(TWO, PROBE), np.ones((3, 1, 6)), START, unknowns=["muz"])


@pytest.mark.parametrize("seed", range(3))
def test_amplitudes_alone_cannot_tell_two_layers_apart_and_say_so(seed):
    """One reading is to spare, and with the first seed its residual is tiny by chance."""
    model = ot.Model(TWO, PROBE)
    data = ot.add_noise(model(LAYERED), 0.01, seed=seed)
    with pytest.warns(ot.DataWarning, match="cannot tell"):
        result = ot.reconstruct(model, data, START, fit_gains="global", uncertainty=True, **BOTH)
    assert not result.converged
    assert (result.std["mus"] > 0.05).all()


def test_layers_that_are_alike_to_the_data_are_named():
    model = ot.Model(ot.Mesh.layers([10, 0.5, 0.5, np.inf]), PROBE, frequency_mhz=150)
    data = ot.add_noise(model(START), 0.002, seed=0)
    with pytest.warns(ot.DataWarning, match="mua in layer 1.*mua in layer 2"):
        ot.reconstruct(model, data, START, noise=0.002, phase_noise=0.1, progress=False)


@pytest.mark.parametrize("seed", range(3))
def test_scattering_that_is_held_is_doubted_only_if_it_is_wrong(seed):
    model = ot.Model(TWO, PROBE, frequency_mhz=200)
    data = ot.add_noise(7 * model(LAYERED), 0.005, seed=seed)
    options = {"fit_gains": "global", "progress": False}
    assert ot.reconstruct(model, data, LAYERED.replace(mua=0.006), **options).converged
    with pytest.warns(ot.DataWarning, match="another mus than"):
        assert not ot.reconstruct(model, data, START, **options).converged


def test_a_prior_serves_many_thin_layers():
    model = ot.Model(ot.Mesh.layers([2] * 6 + [np.inf]), PROBE, frequency_mhz=150)
    truth = START.replace(mua=[0.006] * 3 + [0.012] * 4)
    data = ot.add_noise(model(truth), 0.003, seed=0)
    found = ot.reconstruct(model, data, START, regularizer="tv", progress=False).medium.mua
    assert (found[0], found[-1]) == pytest.approx((0.006, 0.012), rel=0.2)


@pytest.mark.slow
def test_monte_carlos_head_gives_the_deep_layers_absorption_and_flow():
    case = CASES["head"]
    model, medium = stacks.model_and_medium(case)
    start = medium.paint(DEEP, mua=0.01)
    noise = np.array([case["relative_error"]])
    result = ot.reconstruct(model, [case["readings"]], start, roi=DEEP, noise=noise, progress=False)
    assert result.medium.mua[2] == pytest.approx(0.02, rel=0.1)

    far = model.replace(probe=line(case["separations"][-2:]))
    correlation = ot.Correlation(far, medium, 785, case["lags_s"][1::2])
    g2 = 1 + 0.5 * np.array([case["g1"][-2:]])[..., 1::2] ** 2
    result = ot.reconstruct(correlation, g2, [1e-6, 0, 1e-6], roi=DEEP, progress=False)
    assert result.parameters["flow"] == pytest.approx([1e-6, 0, 6e-6], rel=0.2)
    np.testing.assert_allclose(result.gains, 0.5, rtol=0.01)


def noisy_g2(g1, seed):
    return 1 + 0.45 * g1**2 + G2_NOISE * np.random.default_rng(seed).normal(size=g1.shape)


@pytest.mark.parametrize("flow", [pytest.param(3e-8, marks=pytest.mark.slow), 1e-5])
def test_flows_far_from_the_nominal_one_are_found_within_their_error_bars(flow):
    model = ot.Model(ot.Mesh.slab([0, 15]), ot.Probe([0], [15]))
    correlation = ot.Correlation(model, START, 785, LAGS)
    g1 = np.asarray(correlation(flow))
    data = np.array([noisy_g2(g1, seed) for seed in range(8)])
    bulk = ot.Regions([0])
    fits = ot.fit_stack(correlation, data, parameters=bulk, progress=False)
    assert fits.converged.all()
    assert 0.4 < np.sqrt(np.mean(((fits.parameters["flow"] - flow) / fits.std["flow"]) ** 2)) < 1.8
    known = {"noise": G2_NOISE / data[0], "uncertainty": True, "progress": False}
    told = ot.reconstruct(correlation, data[0], parameters=bulk, **known)
    assert np.median(fits.std["flow"]) == pytest.approx(told.std["flow"].item(), rel=0.25)
    np.testing.assert_allclose(fits.gains, 0.45, rtol=0.05)


@pytest.mark.slow
def test_an_image_of_flow_finds_a_fast_spot():
    fine, coarse = ot.Mesh.disc(10, 1), ot.Mesh.disc(10, 1.4)  # pairs lie from 5 mm apart
    lags = np.geomspace(3e-6, 3e-4, 6)
    true, fitted = (
        ot.Correlation(ot.Model(x, ot.Probe.ring(x, 6)), START, 785, lags) for x in (fine, coarse)
    )
    g2 = 1 + 0.5 * np.asarray(true(1e-6 * (1 + 3 * fine.circle((4, 2), 3)))) ** 2
    flow = ot.reconstruct(fitted, ot.add_noise(g2, 1e-3, seed=0), progress=False).emission
    fast = flow > (flow.max() + np.median(flow)) / 2
    assert np.linalg.norm(coarse.centers[fast].mean(axis=0) - (4, 2)) < 2
    assert np.median(flow) == pytest.approx(1e-6, rel=0.2)
    assert flow.max() > 2e-6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda g2: g2 - 1, {}, "add 1"),
        (lambda g2: g2, {"photons": 1e6}, "does not apply"),
        (lambda g2: g2, {"initial": START}, "holds the medium"),
        (lambda g2: g2[..., 1:], {}, "lags"),
    ],
)
def test_mistakes_with_g2_are_named(change, options, message):
    model = ot.Model(ot.Mesh.slab([0, 15]), ot.Probe([0], [15]))
    correlation = ot.Correlation(model, START, 785, LAGS)
    g2 = 1 + 0.5 * np.asarray(correlation(1e-6)) ** 2
    with pytest.raises(ot.InputError, match=message):
        ot.reconstruct(correlation, change(g2), **options)


def reflectance(mua, musp, model=STRIPES):
    return np.asarray(model(ot.Medium.from_reduced(mua, musp, 0.8, 1.4)))[:, 0]


def test_stripes_give_monte_carlos_medium():
    case = CASES["dark"]
    model = ot.Model(ot.Mesh.layers([16]), ot.Probe.sinusoids(case["spatial_frequencies"][:4]))
    images = np.array(case["pattern_reflectance"])[:4, None]
    fits = ot.fit_stripes(model, images, PHANTOM, progress=False)
    found = fits.parameters["mua"].item(), fits.parameters["musp"].item()
    assert found == pytest.approx((0.1, 0.8), rel=0.01)


def test_maps_follow_single_fits_under_uneven_light_and_know_their_noise():
    truths = np.array([(0.002, 2.5), (0.03, 0.5), (0.3, 1.5)])
    lamp = np.linspace(500, 900, 60) * np.array([1, 0.7])[:, None, None] * np.ones((30, 1))
    clean = np.array([reflectance(*x) for x in truths]).T.repeat(10, axis=1)[..., None] * lamp
    images = ot.add_noise(clean, 0.005, seed=0)
    images[0, 5, 5] = np.nan
    images[1, 6, 6] *= 50
    phantom = {"reference": reflectance(0.02, 1.2)[:, None, None] * lamp}
    phantom["reference_medium"] = ot.Medium.from_reduced(0.02, 1.2, 0.8, 1.4)
    with pytest.warns(ot.DataWarning, match="explains 1 of 1,799 pixels"):
        fits = ot.fit_stripes(STRIPES, images, PHANTOM, progress=False, **phantom)
    assert np.isnan(fits.parameters["mua"][5, 5]) and not fits.converged[6, 6]
    for k, name in enumerate(("mua", "musp")):
        scores = (fits.parameters[name] - truths[:, k].repeat(10)[:, None]) / fits.std[name]
        assert np.sqrt(np.mean(scores[fits.converged] ** 2)) == pytest.approx(1, abs=0.15)
    for row in (0, 10, 20):
        pixel = (images / lamp)[:, row, :1]
        alone = ot.calibrate(STRIPES, pixel, PHANTOM, fit_gains=False, noise=0.005, progress=False)
        found = [fits.parameters[name][row, 0] for name in ("mua", "musp")]
        assert found == pytest.approx([float(alone.medium.mua), alone.medium.musp], rel=0.02)


@pytest.mark.parametrize(
    ("model", "images", "message"),
    [
        (ot.Model(HALF_SPACE, PROBE), np.ones((2, 4, 4)), "Probe.sinusoids"),
        (ot.Model(HALF_SPACE, ot.Probe.sinusoids([0.1])), np.ones((1, 4, 4)), "One frequency"),
        (STRIPES, np.ones((4, 4, 2)), "frequencies"),
        (STRIPES, np.full((2, 4, 4), 3000), "as reference"),
        (STRIPES, -np.ones((2, 4, 4)), "No pixel"),
    ],
)
def test_mistakes_with_stripes_are_named(model, images, message):
    with pytest.raises(ot.InputError, match=message):
        ot.fit_stripes(model, images, PHANTOM)


def test_everything_on_layers_is_drawn_and_saved(tmp_path):
    model = ot.Model(TWO, PROBE, frequency_mhz=150)
    medium = LAYERED.replace(n=[1.4, 1.4])
    result = ot.reconstruct(model, model(medium), medium, uncertainty=True, **BOTH)
    ot.save(tmp_path / "result.npz", result)
    loaded = ot.load(tmp_path / "result.npz")
    assert loaded.medium.n == (1.4, 1.4)
    profile = ot.plot(loaded, truth=medium).axes[0]
    assert "depth" in profile.get_xlabel() and profile.containers
    np.testing.assert_allclose(profile.lines[0].get_xydata()[1:3], [(6, 0.01), (6, 0.02)])

    jacobian = model.jacobian(medium)
    bars = [bar.get_width() for bar in ot.plot(jacobian, detector=1).axes[0].patches]
    np.testing.assert_allclose(bars, (jacobian.mua[0, 1] / jacobian.readings[0, 1]).real)
    fluence = ot.plot(model.solve(medium)).axes[0].collections[0].get_array()
    assert fluence.argmax() % fluence.shape[1] < 4 and fluence.min() > 0
    assert ot.plot(model).axes[0].lines[0].get_xdata().tolist() == [5, 10, 15, 20, 25, 30]
    assert ot.plot(STRIPES(PHANTOM), STRIPES).axes[0].lines[0].get_xdata().tolist() == [0, 0.15]

    ot.save(tmp_path / "probe.npz", STRIPES.probe)
    assert repr(ot.load(tmp_path / "probe.npz")) == repr(STRIPES.probe)
    ot.save(tmp_path / "deep.npz", model.restrict(medium, [False, True]))
    np.testing.assert_allclose(ot.load(tmp_path / "deep.npz")(medium), model(medium), rtol=1e-12)


def test_a_fit_of_g2_is_drawn_through_its_data():
    correlation = ot.Correlation(ot.Model(HALF_SPACE, line([20])), START, 785, LAGS)
    g1 = np.asarray(correlation(2e-6))
    g2 = noisy_g2(g1, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ot.reconstruct(correlation, g2, progress=False)
    fit = ot.plot(g2, result).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(fit, 1 + 0.45 * g1[0, 0] ** 2, atol=0.01)
    assert "flow" in ot.plot(result).axes[0].get_ylabel()


def test_a_row_of_distances_with_a_mistaken_phase_is_doubted():
    probe = ot.Probe([(0, 0, 0)], [(r, 0, 0) for r in range(10, 31, 5)], light="collimated")
    model = ot.Model(ot.Mesh.layers([np.inf]), probe, frequency_mhz=110)
    data = 40 * ot.add_noise(model(ot.Medium(0.01, 1, n=1.4)), 0.01, seed=1)
    start = ot.Medium(0.008, 0.8, n=1.4)
    options = {"unknowns": ("mua", "mus"), "fit_gains": "global", "progress": False}
    in_degrees = abs(data) * np.exp(1j * np.angle(data, deg=True))
    for wrong, words in ((data.conj(), "runs against the model's"), (in_degrees, "too large")):
        result, said = heard(ot.reconstruct, model, wrong, start, **options)
        assert not result.converged and any(words in text for text in said)


def test_curves_of_g2_in_the_wrong_order_are_doubted_and_late_ones_fitted():
    probe = ot.Probe([(0, 0, 0)], [(10, 0, 0), (25, 0, 0)], light="collimated")
    model = ot.Model(ot.Mesh.layers([np.inf]), probe)
    speckle = ot.Correlation(model, ot.Medium(0.015, 1, n=1.4), 785, np.geomspace(1e-6, 1e-3, 40))
    g2 = ot.add_noise(1 + 0.45 * np.asarray(speckle(2e-6)) ** 2, 0.003, seed=0)
    assert ot.reconstruct(speckle, g2, progress=False).converged
    result, said = heard(ot.reconstruct, speckle, g2[:, ::-1], progress=False)
    assert not result.converged and "too large to be noise" in said[0]
    slow, _ = heard(ot.Correlation, model, speckle.medium, 785, 1e3 * speckle.lags_s)
    flow = heard(ot.reconstruct, slow, g2, progress=False)[0].parameters["flow"]
    assert flow == pytest.approx(2e-9, rel=0.05)
    with pytest.raises(ot.InputError, match="fallen before the first lag"):
        heard(ot.reconstruct, slow, g2, 1e-6)
