"""The objective against its formula, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otrecon as ot
from inverse.problem import Problem
from inverse.spectrum import Curves, Spectrum
from tests.inverse.cases import TISSUE, small

BOTH = ("mua", "mus")
VARIANTS = [
    (0, {"regularizer": "tikhonov", "misfit": "linear", "fit_gains": True}),
    (200, {"bounds": {"mua": (0.001, 0.05)}, "fit_gains": True}),
    (200, {"regularizer": "smoothness", "misfit": "linear", "robust": True, "alpha": 3}),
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

    defaults = {"fit_gains": False, "robust": False}
    phase_noise = np.degrees(0.05) if frequency else None
    problem = Problem(
        case.restricted, case.data, TISSUE, phase_noise=phase_noise, **defaults | options
    )
    problem.beta = 2
    problem.prepare()
    point = problem.point(x)
    fit = problem.fit(point)
    pull = problem.misfit.weights(fit.residual, problem.levels) ** 2 * fit.residual
    by_rows = problem.alpha * pull @ problem.jacobian(point, fit) + 2 * problem.penalty.gradient(x)
    assert problem.value(point) == pytest.approx(float(value), rel=1e-10)
    for own in (problem.gradient(point), by_rows):
        assert np.linalg.norm(own - gradient) < 1e-8 * np.linalg.norm(gradient)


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


@pytest.mark.parametrize("cell", [1, 0.5])
def test_penalties_are_integrals_on_any_mesh(cell):
    mesh = ot.Mesh.rectangle((20, 10), cell)
    model = ot.Model(mesh, ot.Probe([[0, 0]], [[0, 0]]))
    u = mesh.centers @ [0.3, 0.4]
    mean, square = 5, 25 + (6**2 + 4**2) / 12
    exact = {
        ot.Tikhonov(): square,
        ot.Smoothness(length=10): 0.25 + square / 100,
        ot.TotalVariation(length=10): 0.5 + mean / 10,
    }
    options = {"noise": 1e-2, "phase_noise": None, "reference": None, "unknowns": "mua"}
    for regularizer, density in exact.items():
        problem = Problem(
            model,
            np.ones((1, 1)),
            TISSUE,
            regularizer=regularizer,
            fit_gains=0,
            robust=0,
            **options,
        )
        assert problem.penalty.value(u) == pytest.approx(200 * density, rel=0.04)


@pytest.mark.parametrize("shape", [(7, 12), (12, 7)])
def test_data_space_and_parameter_space_solve_the_normal_equations(shape):
    random = np.random.default_rng(0)
    design, y = random.normal(size=shape), random.normal(size=shape[0])
    root = random.normal(size=(shape[1], 30))
    spectrum, normal = Spectrum(design, root @ root.T), design.T @ design + 0.3 * root @ root.T
    np.testing.assert_allclose(spectrum.solve(y, 0.3), np.linalg.solve(normal, design.T @ y))
    np.testing.assert_allclose(spectrum.variance(0.3), np.diag(np.linalg.inv(normal)))


def test_the_likeliest_weight_is_the_one_that_drew_the_image_and_the_corner_is_a_corner():
    random = np.random.default_rng(0)
    design = random.normal(size=(400, 200)) * np.geomspace(100, 0.01, 200)
    y = design @ random.normal(0, 0.5, 200) + random.normal(size=400)
    spectrum = Spectrum(design, np.eye(200))
    curves = Curves(spectrum, y, 400)
    assert curves.choose("auto") == pytest.approx(1 / 0.5**2, rel=0.3)

    weights = np.geomspace(0.01, 1000, 200)
    images = np.array([spectrum.solve(y, weight) for weight in weights])
    norms = np.linalg.norm(images @ design.T - y, axis=1), np.linalg.norm(images, axis=1)
    dx, dy = np.gradient(np.log(norms), axis=1)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    assert curves.choose("l-curve") == pytest.approx(weights[curvature.argmax()], rel=0.1)
