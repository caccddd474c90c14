"""Haemoglobin and saturation with their error bars, and the point spread."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

import otrecon as ot
from inverse.linear.least_squares import Squares
from inverse.linear.low_rank import LowRank
from inverse.linear.quadratic import Quadratic
from inverse.linear.spectrum import Spectrum, Visible
from inverse.linear.whitening import Whitening
from inverse.verdict.error_bars import dimming, posterior
from tests.inverse.cases import TISSUE, centroid, small

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
EXTINCTION = {"HbO2": [0.0636, 0.2243], "deoxy-Hb": [0.4726, 0.1596]}


def blood(oxy, deoxy, **options):
    return ot.Chromophores([690, 830], EXTINCTION, {"HbO2": oxy, "deoxy-Hb": deoxy}, **options)


@cache
def lesion():
    case = small()
    spot = case.mesh.circle(case.centre, 6)
    truth = blood(0.03 + 0.015 * spot, 0.01 + 0.02 * spot)
    return spot, truth, np.array([case.model(medium) for medium in truth.media()])


def fit(seed, labels=None, **options):
    spectra = blood(0.03, 0.01, labels=labels)
    data = ot.add_noise(lesion()[2], 0.01, seed=seed)
    options = {"noise": 0.01, "uncertainty": True, "progress": False} | options
    return ot.reconstruct(small().model, data, spectra.media(), parameters=spectra, **options)


@pytest.mark.slow
def test_error_bars_of_haemoglobin_and_saturation_match_the_scatter_of_many_fits():
    spot = lesion()[0]
    results = [fit(seed, spot, tolerance=1e-5) for seed in range(40)]
    for name, true in (("HbT", 0.075), ("StO2", 0.6)):
        values, stds = np.transpose([result.quantity(name, spot) for result in results])
        assert np.sqrt(np.mean((values - true) ** 2)) == pytest.approx(stds.mean(), rel=0.3)


def test_draws_have_the_posteriors_covariance():
    random, size = np.random.default_rng(0), 150
    jumps = sparse.eye_array(size - 1, size) - sparse.eye_array(size - 1, size, k=1)
    matrix = (30 * jumps.T @ jumps + sparse.eye_array(size)).tocsr()
    prior = Quadratic(matrix, matrix.diagonal(), np.zeros(size), np.ones((size, 1)), np.ones(1))
    design = np.exp(-((np.arange(size) - random.uniform(0, 90, (12, 1))) ** 2) / 200)
    visible = Visible.of(LowRank(np.eye(12), design, 12), prior)
    root = Spectrum.of(visible, Whitening.of(np.ones(12), np.zeros((12, 0)))).root(0.5)
    exact = np.linalg.inv(design.T @ design + 0.5 * prior.times(np.eye(size)))
    for window in (slice(20, 50), slice(110, 150), slice(0, 150), slice(70, 71)):
        found = np.linalg.norm(root[:, window].sum(axis=1))
        assert found == pytest.approx(np.sqrt(exact[window, window].sum()), rel=0.2)


def test_quantities_by_cell_by_mask_and_by_label(tmp_path):
    spot, truth, _ = lesion()
    ot.save(tmp_path / "a.npz", fit(0, regularizer=ot.Smoothness(labels=spot)))
    result = ot.load(tmp_path / "a.npz")
    oxy, deoxy = result.parameters.values()
    np.testing.assert_allclose(result.quantity("HbT").value, oxy + deoxy)
    np.testing.assert_allclose(result.quantity("StO2").value, oxy / (oxy + deoxy))
    np.testing.assert_allclose(result.quantity("HbO2").std, result.std["HbO2"], rtol=1e-5)
    by_label = result.quantity("StO2", over=7 * spot)
    np.testing.assert_allclose(by_label.value, [0.75, 0.6], atol=0.03)
    assert result.quantity("StO2", spot) == pytest.approx((by_label.value[1], by_label.std[1]))
    assert 0 < by_label.std[1] < result.quantity("StO2").std[spot].mean()
    assert result.quantity("scatter_power", spot) == pytest.approx((1, 0))
    assert result.quantity("mua").std is None
    scores = ot.score(result, truth, quantity="HbT")
    assert scores.position_error < 1 and scores.contrast == pytest.approx(1, abs=0.2)
    with pytest.raises(ot.InputError, match="HbT"):
        result.quantity("hbt")
    with pytest.raises(ot.InputError, match="marks no cell"):
        result.quantity("HbT", spot & ~spot)


@cache
def from_above(spacing):
    x = np.arange(8, 83, spacing / 2)
    probe = ot.Probe(np.c_[x, 0 * x][::2], np.c_[x, 0 * x][1::2])
    return ot.Model(ot.Mesh.rectangle((90, 36), 2.4), probe, 8)


def test_the_point_spread_is_the_mean_image_of_a_point():
    model = from_above(10)
    spread = ot.point_spread(model, TISSUE, [(44, 13)], noise=0.002, beta=30.0, contrast=1e-3)
    cell = model.mesh.locate([(44, 13)])[0]
    mua = np.full(len(model.mesh.volumes), 0.01)
    mua[cell] *= 1 + 1e-3 * np.pi * 25 / model.mesh.volumes[cell]
    options = {"noise": 0.002, "beta": 30.0, "regularizer": "smoothness", "progress": False}
    data, blank = model(TISSUE.replace(mua=mua)), model(TISSUE)
    image = ot.reconstruct(model, data, TISSUE, reference=blank, **options).medium.mua / 0.01 - 1
    np.testing.assert_allclose(spread.images[0], image, atol=0.02 * image.max())
    np.testing.assert_allclose(
        spread.points + spread.shift, [centroid(model.mesh, image)], atol=0.3
    )
    assert spread.depth_shift[0] == pytest.approx(spread.shift[0, 1])
    exact = np.linalg.norm(np.log(data / blank)) / (0.002 * 2**0.5)
    assert spread.signal_to_noise[0] == pytest.approx(exact, rel=0.02)


def test_depth_noise_and_a_sparse_layout_each_widen_the_point_spread():
    points = [(44, 6), (44, 18)]
    dense, noisy, wide = (
        ot.point_spread(from_above(spacing), TISSUE, points, noise=noise)
        for spacing, noise in ((10, 0.001), (10, 0.03), (30, 0.001))
    )
    assert dense.width[0] < dense.width[1]
    assert (noisy.width > dense.width).all() and (wide.width > dense.width).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": [(44, 90)]}, "outside the body"),
        ({"noise": "auto"}, "State it as a number"),
        ({"regularizer": "tv"}, "a linear image"),
        ({"pairs": [1, 2]}, "boolean mask"),
    ],
)
def test_bad_arguments_of_a_point_spread(options, message):
    with pytest.raises(ot.InputError, match=message):
        ot.point_spread(from_above(30), TISSUE, **{"points": [(44, 9)]} | options)


@cache
def absolute():
    """From a guess that is not the background, against a phantom."""
    case = small()
    phantom = [ot.Medium(0.006, 1.1)] * 2
    blank = ot.add_noise([case.model(medium) for medium in phantom], 0.01, seed=1)
    guess = blood(0.02, 0.015)
    options = {"parameters": guess, "reference": blank, "reference_medium": phantom}
    data = ot.add_noise(lesion()[2], 0.01, seed=0)
    return ot.reconstruct(case.model, data, guess.media(), progress=False, **options)


@pytest.mark.parametrize("name", ["HbT", "StO2"])
def test_an_absolute_image_is_scored_against_the_background_and_not_the_guess(name):
    scores = ot.score(absolute(), lesion()[1], quantity=name)
    assert scores == ot.score(absolute(), lesion()[1], quantity=name, background=blood(0.03, 0.01))
    assert scores.position_error < 3


def test_coefficients_at_different_wavelengths_are_not_compared():
    turned = ot.Chromophores([830, 690], EXTINCTION, {"HbO2": 0.03, "deoxy-Hb": 0.01})
    with pytest.raises(ot.InputError, match="at 690 nm, and the truth's at 830"):
        ot.score(absolute(), turned)


def test_each_quantity_takes_its_own_limits_and_a_coefficient_names_its_wavelength():
    figure = ot.plot(absolute(), quantity=["mua", "StO2"], limits=[None, (0.5, 0.9)])
    bars = {ax.get_ylabel(): ax.get_ylim() for ax in figure.axes}
    assert bars["oxygen saturation"] == (0.5, 0.9)
    assert any("at 690 nm" in label for label in bars)
    with pytest.raises(ot.InputError, match="as quantity="):
        ot.plot(absolute(), "HbT")


def test_an_index_that_only_one_of_tissue_and_phantom_has_draws_a_warning():
    case = small()
    options = {"reference": case.reference, "reference_medium": TISSUE.replace(n=1.4)}
    with pytest.warns(ot.UnitWarning, match="n is 1 if it is left out"):
        ot.objective(case.model, case.data, TISSUE, **options)


def test_the_posterior_of_a_sparse_prior_is_the_dense_one():
    random = np.random.default_rng(0)
    design, factor = 3 * random.normal(size=(6, 30)), random.normal(size=(30, 40))
    squares = Squares(np.eye(6), design, random.normal(size=6), 0.0)
    mean, std, draws = posterior(squares, sparse.csr_array(factor))
    exact = np.linalg.inv(design.T @ design + np.linalg.inv(factor @ factor.T))
    np.testing.assert_allclose(std**2, exact.diagonal(), rtol=1e-8)
    np.testing.assert_allclose(mean, exact @ design.T @ squares.seen)
    for direction in (design[0], np.ones(30)):
        found = np.linalg.norm(draws @ direction)
        assert found == pytest.approx(np.sqrt(direction @ exact @ direction), rel=0.2)


@pytest.mark.parametrize(("gain", "expected"), [(1e4, 1), (0.5, 2), (1e-4, 10)])
def test_a_spot_is_as_much_stronger_as_its_image_dims_it(gain, expected):
    """One reading of one cell keeps the share (gain s)² / (1 + (gain s)²) of it."""
    squares = Squares(np.eye(1), np.array([[gain, 0]]), np.zeros(1), 0.0)
    found = dimming(squares, sparse.eye_array(2), sparse.csr_array((2, 0)), np.array([1.0, 0]))
    assert found == pytest.approx(expected)


def test_a_faint_tissue_is_no_target_of_an_absolute_image():
    truth = lesion()[1]
    gland = 0.001 * small().mesh.circle((-10, -5), 5)
    oxy, deoxy = truth.concentrations.values()
    scores = ot.score(absolute(), blood(oxy + gland, deoxy), quantity="HbT")
    assert scores.position_error < 3


def test_a_haemoglobin_answers_to_each_of_its_names():
    result = absolute()
    (own,) = (name for name in result.parameters if name.lower().endswith("hb"))
    for name in ("HbR", "Hb", "HHb"):
        np.testing.assert_array_equal(result.quantity(name).value, result.parameters[own])


def test_chromophores_look_up_a_table_and_doubt_micromolar_values():
    table = ot.Extinction.standard()
    spectra = ot.Chromophores([690, 830], table, {"HbR": 0.006, "HbO": 0.015})
    expected = 0.015 * np.array(EXTINCTION["HbO2"]) + 0.006 * np.array(EXTINCTION["deoxy-Hb"])
    assert [medium.mua for medium in spectra.media()] == pytest.approx(expected, rel=0.02)
    with pytest.warns(ot.UnitWarning, match="per mM"):
        ot.Chromophores([690, 830], table, {"HbR": 6, "HbO": 15}).media()
