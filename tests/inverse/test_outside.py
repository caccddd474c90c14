"""A region with an outside that is fitted too, and a reference from another medium."""

from functools import cache

import jax
import numpy as np
import pytest

import otrecon as ot
from inverse.options import Options
from inverse.problem.evaluator import Evaluator
from inverse.problem.setup import pose, subject_of
from tests.inverse.cases import TISSUE, centroid, measure

pytestmark = pytest.mark.filterwarnings("error", "ignore::otrecon.ResolutionWarning")
LESION = np.array([9.3, 4.1])
PHANTOM = ot.Medium(0.008, 1.1)


def tissue(mesh, lesion=0.03):
    """A core within a shell, neither as the start has it, and a lesion in the core."""
    core = mesh.average(lambda x, y: 1.0 * (np.hypot(x, y) < 20))
    spot = mesh.average(lambda x, y: 1.0 * (np.hypot(x - LESION[0], y - LESION[1]) < 5))
    return ot.Medium(0.006 + 0.007 * core + (lesion - 0.013) * spot, 0.85)


@cache
def setting():
    mesh = ot.Mesh.disc(30, 2.6)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 12, width=4), 8, frequency_mhz=150)
    fine = model.replace(mesh=ot.Mesh.disc(30, 1.6))
    options = {
        "roi": mesh.circle(LESION, 9),
        "outside": mesh.circle((0, 0), 20),
        "unknowns": ("mua", "mus"),
        "reference_medium": PHANTOM,
    }
    return model, fine(tissue(fine.mesh)), fine(PHANTOM), options


def scans(seed):
    """Both with the same unknown couplings."""
    _, clean, blank, _ = setting()
    gains = np.exp(np.add.outer(*np.random.default_rng(seed).normal(0, 1, (2, 12))))
    return measure(gains * clean, seed), measure(gains * blank, seed + 100)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_lesion_and_what_lies_round_it_are_found_together(seed):
    model, _, _, options = setting()
    data, reference = scans(seed)
    result = ot.reconstruct(model, data, TISSUE, reference=reference, progress=False, **options)
    mua, roi, core = result.parameters["mua"], options["roi"], options["outside"]
    assert result.converged and mua.shape == roi.shape
    assert np.ptp(mua[~core]) == 0 and np.ptp(mua[core & ~roi]) == 0
    np.testing.assert_allclose([mua[~core][0], mua[core & ~roi][0]], [0.006, 0.013], rtol=0.1)
    np.testing.assert_allclose(result.medium.mus[~roi], 0.85, rtol=0.1)
    given = options | {"outside": None, "reference": reference, "progress": False}
    known = ot.reconstruct(model, data, ot.Medium(0.006 + 0.007 * core, 0.85), **given)
    lesion = model.mesh.circle(LESION, 5)
    assert mua[lesion].mean() == pytest.approx(known.medium.mua[lesion].mean(), rel=0.2)
    assert np.linalg.norm(centroid(model.mesh, (mua - 0.013) * roi) - LESION) < 2
    assert not result.sensitivity[~roi].any()


def test_layers_are_not_taken_for_an_error_that_a_reference_cancels():
    model, _, _, options = setting()
    data, reference = scans(0)
    given = options | {"roi": None, "outside": None, "reference": reference, "progress": False}
    mua = ot.reconstruct(model, data, TISSUE, **given).medium.mua
    assert mua[model.mesh.circle(LESION, 5)].mean() > 0.018
    assert mua[model.mesh.circle((-8, 0), 6)].mean() == pytest.approx(0.013, rel=0.15)


@pytest.mark.slow
def test_case_two_stands_for_a_whole_solve_while_the_outside_drifts():
    model, _, _, options = setting()
    data, reference = scans(0)
    options = options | {"reference": reference, "noise": 0.01, "phase_noise": 0.5, "beta": 3.0}
    evaluator = Evaluator(pose(subject_of(model, TISSUE), data, Options(**options)))
    problem = evaluator.problem
    tuning, levels = problem.as_given(), problem.unknowns.is_level
    x = np.random.default_rng(0).uniform(-1, 1, len(levels)) * np.where(levels, 0.015, 0.1)
    whole = ot.objective(model, data, TISSUE, **options)
    for step, is_held in ((x, True), (3 * x, False)):
        point = evaluator.point(step)
        assert (point.exterior is not None) == is_held
        value, gradient = map(np.asarray, jax.value_and_grad(whole)(step))
        assert problem.value(point, tuning) == pytest.approx(value, rel=2e-3 if is_held else 1e-9)
        fit = problem.fit(point, tuning.covariance)
        by_slopes = evaluator.slopes(point, tuning).combine(fit.residual[:, None])[0]
        by_slopes += tuning.beta * problem.penalty.gradient(step)
        for found in (evaluator.gradient(point, tuning), by_slopes):
            error = np.linalg.norm(found - gradient) / np.linalg.norm(gradient)
            assert error < (0.03 if is_held else 1e-7)


def test_a_phantoms_reference_gives_absolute_values_on_a_restricted_model_too():
    model, _, _, options = setting()
    roi = options["roi"]
    truth = TISSUE.paint(roi, mua=0.02)
    restricted = model.restrict(TISSUE, roi)
    given = {"reference": 7 * model(PHANTOM), "reference_medium": PHANTOM, "progress": False}
    result = ot.reconstruct(
        restricted, 7 * model(truth), TISSUE, parameters=ot.Regions(roi), **given
    )
    np.testing.assert_allclose(result.medium.mua, truth.mua, rtol=1e-3)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"roi": None}, "Pass a roi"),
        ({"outside": [0, 1]}, "outside has shape"),
        ({"reference": None}, "without a reference"),
        ({"reference_medium": [PHANTOM] * 2}, "one for each wavelength"),
        ({"reference_medium": ot.Medium([0.01, 0.02], 1)}, "reference_medium.mua has shape"),
        ({"parameters": ot.Parametric(lambda x: ot.Medium(x, 1.0), 0.01)}, "no Parametric map"),
    ],
)
def test_bad_arguments(changed, message):
    model, data, blank, options = setting()
    with pytest.raises(ot.InputError, match=message):
        ot.reconstruct(model, data, TISSUE, **options | {"reference": blank} | changed)
