"""Reconstructions against known phantoms, from noisy data on a finer mesh."""

import warnings

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, centre_error, contrast, leak, measure, paint, small

# The discs are coarse for their nearest pairs, and the model says so.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Cells of .* mm under the optodes")


@pytest.mark.parametrize("region", ["given", "restricted", "proposed", "none"])
def test_defaults_find_position_and_contrast(region):
    case = small()
    model, roi = case.model, None
    if region == "given":
        roi = case.roi
    elif region == "restricted":
        model = case.restricted
    elif region == "proposed":
        roi = ot.propose_region(model, case.data, TISSUE, reference=case.reference)
        assert roi[case.mesh.circle(case.centre, case.radius)].all() and roi.mean() < 0.5
    result = ot.reconstruct(model, case.data, TISSUE, roi=roi, reference=case.reference)
    assert result.converged and case.found(result)
    assert result.noise == pytest.approx(0.01, rel=0.3)
    assert result.history["objective"][-1] < result.history["objective"][0] / 20
    if region != "none":
        assert np.all(result.medium.mua[~result.roi] == TISSUE.mua)
    assert result.medium.mus == TISSUE.mus


def test_cells_outside_the_region_keep_every_bit():
    case = small()
    rough = TISSUE.replace(mua=np.random.default_rng(0).uniform(0.009, 0.011, len(case.roi)))
    options = {"roi": case.roi, "unknowns": ("mua", "mus"), "bounds": {"mua": (0.003, 0.5)}}
    with pytest.warns(ot.DataWarning, match="cannot tell mua and mus apart"):
        result = ot.reconstruct(case.model, case.data, rough, reference=case.reference, **options)
    assert np.array_equal(result.medium.mua[~case.roi], rough.mua[~case.roi])
    assert np.all(result.medium.mus[~case.roi] == 1) and np.ptp(result.medium.mus) > 0


def test_absorption_and_scattering_separate():
    case = small(200)
    dark, milky = (9, 0), (-9, 0)
    data = measure(case.fine(paint(case.fine.mesh, mua=[(dark, 5, 3)], mus=[(milky, 5, 2)])), 2)
    result = case.reconstruct(data, case.model, unknowns=("mua", "mus"), phase_noise=0.5)
    assert centre_error(result, dark) < 3 and centre_error(result, milky, "mus") < 3
    assert (
        leak(result, dark, 5, "mua", "mus") < 0.25 and leak(result, milky, 5, "mus", "mua") < 0.25
    )
    assert result.phase_noise == pytest.approx(0.5, rel=0.5)


def test_amplitudes_alone_suit_a_modulated_model():
    case = small(200)
    result = case.reconstruct(abs(case.data), reference=abs(case.reference))
    assert case.found(result) and result.phase_noise is None


@pytest.mark.parametrize("misfit", ["log", "linear"])
@pytest.mark.parametrize("frequency", [0, 200])
def test_gains_of_any_size_and_phase_change_nothing(misfit, frequency):
    case, random = small(frequency), np.random.default_rng(0)
    factors = np.exp(random.normal(3, 2, (2, 8)))
    if frequency:
        factors = factors * np.exp(1j * random.uniform(-np.pi, np.pi, (2, 8)))
    data = case.data.copy()
    data[[0, 3, 5], [1, 1, 7]] = data[6] = np.nan
    plain = case.reconstruct(data, fit_gains=True, misfit=misfit)
    scaled = case.reconstruct(data * np.outer(*factors), fit_gains=True, misfit=misfit)
    assert case.found(scaled)
    np.testing.assert_allclose(scaled.medium.mua, plain.medium.mua, rtol=1e-4)
    seen = ~np.isnan(data)
    np.testing.assert_allclose((scaled.gains / plain.gains)[seen], np.outer(*factors)[seen], 1e-4)
    assert np.array_equal(np.isnan(scaled.residual), ~seen)


def test_a_robust_misfit_survives_bad_channels():
    case = small()
    data = case.data.copy()
    data[[1, 4, 6], [5, 0, 3]] *= [6, 0.1, 2]
    with pytest.warns(ot.DataWarning, match="robust=True"):
        assert not case.reconstruct(data).converged
    result = case.reconstruct(data, robust=True)
    assert result.converged and case.found(result)
    assert result.residual[1, 5] == pytest.approx(np.log(6), abs=0.1)


def test_total_variation_beats_tikhonov_and_anatomy_beats_smoothness():
    case = small()
    truth = paint(case.mesh, mua=[(case.centre, case.radius, 3)]).mua

    options = {}

    def error(regularizer):
        return np.linalg.norm(
            case.reconstruct(regularizer=regularizer, **options).medium.mua - truth
        )

    assert error("tv") < error("tikhonov")
    labels = case.mesh.circle(case.centre, case.radius)
    truth = TISSUE.paint(labels, mua=0.03).mua
    finer = case.model.replace(mesh=case.mesh.refine())
    data = measure(finer(TISSUE.replace(mua=np.repeat(truth, 4))), 0)
    options |= {"data": data, "reference": measure(finer(TISSUE), 1)}
    assert error(ot.Smoothness(labels=labels)) < 0.5 * error("smoothness")


def test_rules_for_beta():
    case = small()
    result = case.reconstruct(beta="discrepancy", noise=0.013)
    assert result.history["misfit"][-1] == pytest.approx(1, abs=0.03)
    assert centre_error(case.reconstruct(beta="l-curve"), case.centre) < 2
    stiff = case.reconstruct(beta=300 * result.beta)
    assert "holds the image far from the data" in stiff.message
    assert contrast(stiff, case.centre, 5, 3) < 0.5 * contrast(result, case.centre, 5, 3)


def test_bounds_hold_and_distant_ones_change_little():
    warnings.simplefilter("ignore", ot.DataWarning)  # a mark would lose to the module's
    free, loose = small().reconstruct(), small().reconstruct(bounds={"mua": (0.001, 0.2)})
    assert np.linalg.norm(loose.medium.mua - free.medium.mua) < 0.1 * np.linalg.norm(
        free.medium.mua - 0.01
    )
    result = small().reconstruct(bounds={"mua": (0.009, 0.016)}, max_iterations=6)
    assert result.medium.mua.min() >= 0.009 and 0.015 < result.medium.mua.max() <= 0.016


def test_noise_alone_gives_no_image_and_no_region():
    case = small()
    data = measure(case.blank, 5)
    result = case.reconstruct(data, case.model)
    assert result.converged and np.abs(result.medium.mua / 0.01 - 1).max() < 0.05
    with pytest.raises(ot.InputError, match="no region to propose"):
        ot.propose_region(case.model, data, TISSUE, reference=case.reference)


def test_data_without_noise_do_not_grow_spikes():
    case = small()
    result = case.reconstruct(case.clean, reference=case.blank, noise="auto")
    assert result.converged and case.found(result) and result.medium.mua.max() < 0.045


@pytest.mark.parametrize("frequency", [0, 100])
def test_a_layer_in_a_slab(frequency):
    mesh, fine = (ot.Mesh.slab(np.linspace(0, 20, count)) for count in (21, 81))
    model = ot.Model(mesh, ot.Probe([[0], [20]], [[0], [20]]), 8, frequency)
    data = measure(model.replace(mesh=fine)(TISSUE.paint(fine.box([8], [12]), mua=0.03)), 0)
    result = ot.reconstruct(model, data, TISSUE, roi=mesh.box([8], [12]))
    assert result.converged
    np.testing.assert_allclose(result.medium.mua[8:12], 0.03, rtol=0.1)


def test_understated_noise_is_reported_and_still_gives_an_image():
    case = small()
    with pytest.warns(ot.DataWarning, match="times the stated noise") as caught:
        result = case.reconstruct(noise=0.001)
    assert not result.converged and case.found(result)
    assert caught[0].filename.endswith("cases.py")


@pytest.mark.parametrize("absolute", [True, False])
def test_errors_of_the_optodes_are_set_aside_and_reported(absolute):
    case = small()
    data = case.data * np.exp(np.random.default_rng(0).normal(0, 0.1, (8, 1)))
    result = case.reconstruct(
        data, case.model, reference=None if absolute else case.reference, noise="auto"
    )
    assert centre_error(result, case.centre) < 2 and "were set aside" in result.message
    assert np.abs(result.medium.mua / 0.01 - 1)[~case.mesh.circle(case.centre, 10)].max() < 0.3


@pytest.mark.parametrize("noise", [0.01, "auto"])
def test_a_change_outside_the_region_is_reported(noise):
    case = small()
    with pytest.warns(ot.RegionWarning, match="outside the region"):
        result = case.reconstruct(model=case.model, roi=case.mesh.circle((-9, -3), 8), noise=noise)
    assert not result.converged
