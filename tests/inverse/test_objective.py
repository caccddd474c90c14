"""The objective against its formula, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otrecon as ot
from inverse.data.tissue import Tissue
from inverse.options import Options
from inverse.problem.evaluator import Evaluator
from inverse.problem.setup import pose
from tests.inverse.cases import TISSUE, small

BOTH = ("mua", "mus")
VARIANTS = [
    (0, {"regularizer": "tikhonov", "misfit": "linear", "fit_gains": True}),
    (200, {"bounds": {"mua": (0.001, 0.05)}, "fit_gains": True}),
    (200, {"regularizer": "smoothness", "misfit": "linear", "robust": True, "alpha": 3}),
    (200, {"fit_positions": True, "fit_gains": True, "misfit": "linear"}),
    (0, {"regularizer": lambda medium: jnp.sum(jnp.diff(medium.mus) ** 2), "robust": True}),
]


def test_the_value_is_the_formula():
    case = small(200)
    medium = TISSUE.paint(case.roi, mua=0.02)
    options = {"noise": 0.02, "phase_noise": 2, "alpha": 3, "beta": 5, "regularizer": "tikhonov"}
    f = ot.objective(case.restricted, case.data, TISSUE, reference=case.reference, **options)
    error = np.log(case.model(medium) / case.model(TISSUE) * case.reference / case.data)
    # The reference's noise doubles the variance.
    misfit = np.sum((error.real / 0.02) ** 2 + (np.degrees(error.imag) / 2) ** 2) / 2
    penalty = 0.75**2 * case.mesh.volumes[case.roi].sum()
    assert f(medium) == pytest.approx(1.5 * misfit + 2.5 * penalty, rel=1e-7)
    assert f(f.start + 0.75) == pytest.approx(float(f(medium)), rel=1e-9)


@pytest.mark.parametrize(("frequency", "options"), VARIANTS)
def test_gradients_pass_taylor_tests_and_the_loop_shares_them(frequency, options):
    case = small(frequency)
    options = {"unknowns": BOTH, "reference": case.reference, "noise": 0.05} | options
    f = ot.objective(case.restricted, case.data, TISSUE, beta=2, **options)
    x, direction = np.random.default_rng(0).normal(0, 0.2, (2, len(f.start)))
    compiled = jax.jit(jax.value_and_grad(f))
    value, gradient = compiled(x)
    rests = [
        abs(compiled(x + h * direction)[0] - value - h * gradient @ direction) for h in (1e-2, 1e-3)
    ]
    assert np.log10(rests[0] / rests[1]) > 1.9

    options |= {"phase_noise": np.degrees(0.05) if frequency else None, "beta": 2}
    solver = Evaluator(pose(Tissue(case.restricted, TISSUE), case.data, Options(**options)))
    problem, point, tuning = solver.problem, solver.point(x), solver.problem.as_given()
    fit = problem.fit(point, tuning.covariance)
    pull = problem.misfit.weights(fit.residual, tuning.covariance) ** 2 * fit.residual
    by_rows = problem.alpha * solver.slopes(point, tuning).combine(pull[:, None])[0]
    assert problem.value(point, tuning) == pytest.approx(float(value), rel=1e-10)
    for own in (solver.gradient(point, tuning), by_rows + 2 * problem.penalty.gradient(x)):
        assert np.linalg.norm(own - gradient) < 1e-8 * np.linalg.norm(gradient)


@pytest.mark.parametrize("regularizer", ["tv", "smoothness"])
def test_the_free_level_has_the_gradient_of_its_value(regularizer):
    case = small()
    options = {"reference": case.reference, "regularizer": regularizer, "beta": 1e4}
    f = jax.jit(jax.value_and_grad(ot.objective(case.model, case.data, TISSUE, **options)))
    x, direction = np.random.default_rng(0).normal(0.3, 0.2, (2, len(case.roi)))
    slope = (f(x + 1e-6 * direction)[0] - f(x - 1e-6 * direction)[0]) / 2e-6
    assert f(x)[1] @ direction == pytest.approx(float(slope), rel=1e-5)


def test_vmap_and_bad_values_under_jit():
    case = small()
    f = ot.objective(case.restricted, case.data, TISSUE, beta=1)
    values = jax.jit(jax.vmap(f))(f.start + jnp.array([[0.0], [0.3], [jnp.nan]]))
    np.testing.assert_allclose(values[:2], [f(f.start), f(f.start + 0.3)], rtol=1e-10)
    assert np.isnan(values[2])


def test_phase_errors_stay_continuous_past_a_whole_turn():
    case = small(200)
    lengths = np.linalg.norm(case.model.probe.sources[:, None] - case.model.probe.detectors, axis=2)
    exact = np.asarray(case.restricted(TISSUE))
    for most in (170, 190, 400):
        lag = most * lengths / lengths.max()
        data = exact * np.exp(-1j * np.radians(lag))
        f = ot.objective(case.restricted, data, TISSUE, phase_noise=1)
        assert f(f.start) == pytest.approx(np.sum(lag**2) / 2, rel=1e-8)


@pytest.mark.parametrize("cell", [0.4, 0.2])
def test_penalties_are_integrals_on_any_mesh(cell):
    mesh = ot.Mesh.rectangle((20, 10), cell)
    model = ot.Model(mesh, ot.Probe([[0, 0]], [[0, 0]]))
    u = mesh.centers @ [0.3, 0.4]
    square = (6**2 + 4**2) / 12  # about the mean, which is 5
    along = (np.arange(6000) + 0.5) / 6000
    # u - 5 on the walls: one long and one short side, which the other two mirror.
    rim = np.r_[np.tile(6 * along - 5, 2), 4 * along - 5]
    exact = {
        ot.Tikhonov(): 25 + square,
        ot.Smoothness(length=10): 0.25 + square / 100 + 60 / 200 * np.mean(rim**2) / 10,
        ot.TotalVariation(length=10): 0.5
        + (6 / 4 + 4**2 / (12 * 6)) / 10
        + 60 / 200 * np.abs(rim).mean(),
    }
    for regularizer, density in exact.items():
        # Before the first solve, the weights are 1.
        options = Options(regularizer=regularizer)
        penalty = pose(Tissue(model, TISSUE), np.ones((1, 1)), options).penalty
        level = 0 if regularizer == ot.Tikhonov() else 5
        assert penalty.value(u - level) == pytest.approx(200 * density, rel=0.04)
        assert not level or penalty.value(0 * u + 1) < 0.1 * penalty.value(u - level)
