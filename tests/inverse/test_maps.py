"""Regions, chromophores, users' maps, calibration and error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, measure, small

# The discs are coarse for their nearest pairs, and the model says so.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Cells of .* mm under the optodes")
EXTINCTION = {"HbO": [0.07, 0.15, 0.24], "Hb": [0.75, 0.21, 0.16]}
WAVELENGTHS = [660, 785, 850]


def test_a_region_comes_back_with_an_honest_error_bar():
    case = small()
    labels = 5 * case.mesh.circle(case.centre, case.radius)
    model = case.model.restrict(TISSUE, labels > 0)
    clean, blank = model(TISSUE.paint(labels > 0, mua=0.03)), model(TISSUE)
    options = {"parameters": ot.Regions(labels), "uncertainty": True}
    results = [
        case.reconstruct(measure(clean, k), model, reference=measure(blank, 50 + k), **options)
        for k in range(20)
    ]
    outside, inside = np.array([result.parameters["mua"] for result in results]).T
    np.testing.assert_allclose(outside, 0.01)
    np.testing.assert_allclose(inside, 0.03, rtol=0.05)
    assert results[0].std["mua"] == pytest.approx([0, inside.std()], rel=0.4)

    slopes = model.jacobian(results[0].medium).mua.sum(axis=2) / np.asarray(clean)
    exact = np.hypot(0.01, 0.01) / np.linalg.norm(slopes)
    assert results[0].std["mua"][1] == pytest.approx(exact, rel=0.2)


def test_a_shape_of_your_own():
    case = small()

    def blob(p):
        distance = jnp.sqrt(jnp.sum((case.mesh.centers - p["centre"]) ** 2, axis=1) + 1e-6)
        return TISSUE.replace(mua=0.01 + p["rise"] * jax.nn.sigmoid(2 * (case.radius - distance)))

    parameters = ot.Parametric(blob, {"centre": np.array([4, 0]), "rise": 0.005})
    result = case.reconstruct(parameters=parameters, uncertainty=True)
    assert result.converged
    assert result.parameters["centre"] == pytest.approx(case.centre, abs=0.7)
    assert result.parameters["rise"] == pytest.approx(0.02, rel=0.15)
    assert np.all((result.std["centre"] > 0.01) & (result.std["centre"] < 0.5))


def test_chromophores_follow_beer_and_the_power_law():
    spectra = ot.Chromophores(
        WAVELENGTHS, EXTINCTION, {"Hb": 0.01, "HbO": 0.04}, scatter_amplitude=0.8, scatter_power=1.5
    )
    medium = spectra.media(g=0.9, n=1.4)[0]
    assert medium.mua == pytest.approx(0.07 * 0.04 + 0.75 * 0.01)
    assert medium.mus == pytest.approx(8 * 0.66**-1.5) and medium.n == 1.4


def test_chromophores_are_told_apart():
    case = small()
    starts = {"HbO": 0.04, "Hb": 0.015}
    inside = case.fine.mesh.circle(case.centre, case.radius)
    truth = ot.Chromophores(WAVELENGTHS, EXTINCTION, starts | {"HbO": 0.04 + 0.08 * inside})
    spectra = ot.Chromophores(WAVELENGTHS, EXTINCTION, starts)
    data, reference = (
        measure(np.stack([case.fine(medium) for medium in each.media()]), seed)
        for seed, each in enumerate((truth, spectra))
    )
    options = {"roi": case.roi, "reference": reference, "fit_gains": True}
    result = ot.reconstruct(case.model, data, spectra.media(), parameters=spectra, **options)
    core = case.mesh.circle(case.centre, case.radius)
    assert result.unknowns == ("HbO", "Hb") and result.gains.shape == data.shape
    assert result.parameters["HbO"][core].mean() == pytest.approx(0.12, rel=0.25)
    assert result.parameters["Hb"][core].mean() == pytest.approx(0.015, rel=0.15)
    mixed = 0.24 * result.parameters["HbO"] + 0.16 * result.parameters["Hb"]
    np.testing.assert_allclose(result.media[2].mua, mixed)


def test_calibration_finds_bulk_values_and_offsets_from_a_poor_guess():
    case, random = small(200), np.random.default_rng(0)
    gains = np.outer(*np.exp(random.normal(2, 1, (2, 8)) + 1j * random.uniform(-3, 3, (2, 8))))
    clean = np.asarray(case.model(TISSUE))
    fit = ot.calibrate(case.model, gains * measure(clean, 0), ot.Medium(0.002, 3.0))
    assert fit.converged and np.ndim(fit.medium.mua) == 0
    assert (fit.medium.mua, fit.medium.mus) == pytest.approx((0.01, 1), rel=0.04)
    assert abs(fit.medium.mua - 0.01) < 3 * fit.std["mua"][0] < 0.001
    np.testing.assert_allclose(fit.gains, gains, rtol=0.06)
