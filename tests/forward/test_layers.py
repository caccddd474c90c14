"""Plane layers against Monte Carlo, other solvers, closed forms and their own symmetries."""

import pickle

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import otrecon as ot
from forward.layers.hankel import STEPS, DiscPairs, HankelFilter
from tests.forward import stacks
from tests.forward.references import load
from tests.forward.stacks import CASES, CLEAR, line

TWO = ot.Mesh.layers([3, 5])
UNEVEN = ot.Medium([0.02, 0.01], [2, 1.2], [0.6, 0.2], [1.5, 1.35])
TISSUE = ot.Medium(0.01, 1, n=1.4)
HALF_SPACE = ot.Mesh.layers([np.inf])


@pytest.mark.parametrize("name", CASES)
def test_steady_light_agrees_with_monte_carlo(name):
    readings, paths = stacks.reading_errors(CASES[name])
    assert readings < 0.01
    assert paths < 0.03
    assert max(stacks.broad_errors(CASES[name])) < 0.02


def gates_case(name):
    marks = [] if name in ("tissue", "dark") else [pytest.mark.slow]
    return pytest.param(name, marks=marks)


@pytest.mark.filterwarnings("ignore:.*gates:otrecon.ResolutionWarning")
@pytest.mark.parametrize("name", [gates_case(name) for name in CASES])
def test_gates_agree_with_monte_carlo(name):
    assert stacks.gates_that_agree(CASES[name], 0.05 if name in CLEAR else 0.03).mean() >= 0.98


def test_slabs_agree_with_other_solvers():
    for case in load("slab")["cases"]:
        medium = ot.Medium(*(stacks.column(case, x) for x in ("mua", "mus", "g")), case["n"])
        mesh = ot.Mesh.layers(stacks.column(case, "thickness_mm"))
        solution = ot.Model(mesh, ot.Probe.sinusoids([0], case["light"])).solve(medium)
        found = solution.readings[0, 0], solution.escaped[0] - solution.readings[0, 0]
        assert found == pytest.approx((case["reflectance"], case["transmittance"]), rel=0.01)
        assert solution.balance < 1e-6


@pytest.mark.parametrize("timing", [{"frequency_mhz": 300}, {"moments": True}])
def test_detectors_that_cover_each_side_read_what_a_slab_does(timing):
    medium = UNEVEN.replace(n=1.4)
    probe = ot.Probe([(0, 0, 0)], [(1, 0, 0), (0, 2, 8)], (2, 150), "collimated")
    slab = ot.Model(
        ot.Mesh.slab([0, 3, 8]), ot.Probe([0], [0, 8], light="collimated"), 64, **timing
    )
    model = ot.Model(TWO, probe, **timing)
    np.testing.assert_allclose(model(medium), slab(medium), rtol=3e-3)
    np.testing.assert_allclose(model.solve(medium).fluence, slab.solve(medium).fluence, rtol=1e-3)


def test_an_unscattered_beam_lights_what_it_overlaps():
    probe = line([0, 1, 2, 2.9, 4], z=1, width=(2, 4))
    readings = ot.Model(ot.Mesh.layers([1]), probe).silenced()(ot.Medium(0.5, 0))[0]
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 1000)])
    x, y = (v[np.hypot(x, y) < 1] for v in (x, y))
    shares = [np.mean(np.hypot(x - r, y) < 2) for r in probe.detectors[:, 0]]
    np.testing.assert_allclose(readings, np.exp(-0.5) * np.array(shares), atol=3e-4)


def first_scattering(mua, radius):
    """What a disc round a thin beam reads of it, per unit of a faint mus."""

    def from_depth(z):
        leaving = quad(lambda mu: np.exp(-mua * z / mu) / 2, z / np.hypot(z, radius), 1)[0]
        return np.exp(-mua * z) * leaving

    return quad(from_depth, 0, 30)[0]


def test_a_disc_round_its_source_reads_first_scattering():
    """The medium absorbs nearly all, so light that scatters twice does not count."""
    medium = ot.Medium(1.0, 1e-4)
    probe = ot.Probe([(0, 0, 0)], [(0, 0, 0)], (0.02, 2), "collimated")
    reading = ot.Model(HALF_SPACE, probe).silenced()(medium).item()
    assert reading == pytest.approx(1e-4 * first_scattering(1, 1), rel=0.02)


def test_a_thin_fibre_that_reads_its_own_beam_agrees_with_monte_carlo():
    """That of three million photons, good to 0.3%. The usual directions read 12% less."""
    probe = ot.Probe([(0, 0, 0)], [(0, 0, 0)], 0.4, "collimated")
    reading = ot.Model(HALF_SPACE, probe)(ot.Medium(0.01, 0.7, n=1.45)).item()
    assert reading == pytest.approx(0.0291, rel=0.03)


@pytest.mark.parametrize("kappa", [0.02, 0.5, 0.2 + 0.15j])
def test_the_filter_transforms_a_point_source(kappa):
    """Sommerfeld's identity: exp(−k z) / 2k, with k² = q² + κ², is exp(−κ R) / 4πR."""
    r = np.array([2.0, 5, 11, 30])
    found = HankelFilter(DiscPairs(r, 0 * r + 1e-4, 0 * r), 1 / abs(kappa), STEPS[1])
    k = np.sqrt(found.wave_numbers**2 + kappa**2)
    exact = np.exp(-kappa * np.hypot(r, 1)) / (4 * np.pi * np.hypot(r, 1))
    np.testing.assert_allclose(found.weights @ (np.exp(-k) / (2 * k)), exact, rtol=2e-3)


def test_light_is_reciprocal_between_sides_and_indices():
    optodes = [(0, 0, 0), (4, 3, 0), (1, 0, 8), (-6, 2, 8)]
    medium = UNEVEN.replace(n=1.4)
    readings = np.asarray(ot.Model(TWO, ot.Probe(optodes, optodes), n_outside=1.33)(medium))
    np.testing.assert_allclose(readings, readings.T, rtol=1e-8)
    # Power is counted once it has entered, and each side lets in its own share.
    ratio = np.asarray(ot.Model(TWO, ot.Probe(optodes, optodes))(UNEVEN))
    ratio = (ratio / ratio.T)[:2, 2:]
    np.testing.assert_allclose(ratio, ratio[0, 0], rtol=1e-8)


@pytest.mark.parametrize("outside", [1.33, 1.7])
def test_an_outside_medium_is_a_deep_clear_layer(outside):
    stripes = ot.Probe.sinusoids([0, 0.1])
    bare = ot.Model(ot.Mesh.layers([4]), stripes, n_outside=outside).solve(TISSUE)
    coated = ot.Medium([0, 0.01, 0], [0, 1, 0], n=[outside, 1.4, outside])
    mesh = ot.Mesh.layers([1e-6, 4, np.inf])
    found = ot.Model(mesh, stripes, n_outside=outside)(coated)
    specular = ((outside - 1.4) / (outside + 1.4)) ** 2
    np.testing.assert_allclose(found, specular + (1 - specular) * bare.readings, rtol=2e-3)
    assert bare.balance.max() < 1e-8


def test_a_denser_outside_reflects_by_fresnels_law():
    def through(inner):
        sine = np.sqrt(1 - inner**2) / 1.5
        outer = 1.5 * np.sqrt(1 - sine**2)
        s = (inner - outer) / (inner + outer)
        p = (2.25 * inner - outer) / (2.25 * inner + outer)
        r = (s**2 + p**2) / 2
        t = np.exp(-0.3 / inner)
        return inner * (1 - r) * np.array([1, (1 - r) * t / (1 - r * t)])

    entered, escaped = (quad(lambda x, k=k: through(x)[k], 0, 1)[0] for k in (0, 1))
    model = ot.Model(ot.Mesh.layers([1]), line([5], "diffuse"), 4, n_outside=1.5)
    found = model.silenced().solve(ot.Medium(0.3, 0)).escaped
    assert found == pytest.approx(escaped / entered, rel=1e-4)


def test_splitting_a_layer_or_ending_it_far_down_changes_nothing():
    probe = line([0, 3, 20])
    endless = ot.Model(HALF_SPACE, probe)(TISSUE)
    for mesh in (ot.Mesh.layers([0.01, 2, np.inf]).refine(), ot.Mesh.layers([200])):
        np.testing.assert_allclose(ot.Model(mesh, probe)(TISSUE), endless, rtol=1e-3)


def test_the_fluence_at_points_sums_to_a_layers_and_fades_as_transport_does():
    model = ot.Model(ot.Mesh.layers([2, 0.01, np.inf]), line([10]))
    solution = model.solve(TISSUE)
    r = np.geomspace(0.01, 80, 600)
    fluence = solution.fluence_at(np.c_[0.6 * r, 0.8 * r, 0 * r + 2.005])[0]
    total = np.trapezoid(2 * np.pi * r * fluence, r)
    assert total == pytest.approx(solution.fluence[0, 1], rel=3e-3)
    # Far down, a dipole's light falls as (1 + 1 / κz) exp(−κz) / z, with tanh(κ / μs) = κ / μt.
    kappa = 0.17338
    assert np.tanh(kappa) == pytest.approx(kappa / 1.01, rel=1e-5)
    z = np.array([50, 60])
    deep = solution.fluence_at(z[:, None] * [0, 0, 1])[0]
    dipole = (1 + 1 / (kappa * z)) * np.exp(-kappa * z) / (z + 2)
    assert deep[1] / deep[0] == pytest.approx(dipole[1] / dipole[0], rel=5e-3)


@pytest.mark.parametrize(
    "timing", [{}, {"frequency_mhz": 200}, {"gates_ns": [0, 0.1, 0.2, 0.4]}, {"moments": True}]
)
@pytest.mark.slow
def test_derivatives_match_differences(timing):
    probe = ot.Probe([(0, 0, 0), (0, 0, 8)], [(3, 0, 0), (7, 0, 8)], light="collimated")
    model = ot.Model(TWO, probe, 4, **timing).silenced().adapted(UNEVEN)
    step = {"mua": np.array([1e-5, -2e-5]), "mus": np.array([-1e-3, 2e-3])}
    moved = [
        model(UNEVEN.replace(**{x: getattr(UNEVEN, x) + sign * step[x] for x in step}))
        for sign in (1, -1)
    ]
    linear = model.linearize(UNEVEN)
    np.testing.assert_allclose(linear.jvp(**step), (moved[0] - moved[1]) / 2, rtol=2e-3)
    jacobian = linear.jacobian()
    by_rows = jacobian.mua @ step["mua"] + jacobian.mus @ step["mus"]
    np.testing.assert_allclose(by_rows, linear.jvp(**step), rtol=1e-6)


def test_a_void_has_a_slope_by_scattering():
    model = ot.Model(ot.Mesh.layers([3, 1, np.inf]), line([5, 12]), directions=100).silenced()
    void = ot.Medium([0.01, 0, 0.01], [1, 0, 1], n=1.4)
    change = model(void.replace(mus=[1, 1e-5, 1])) - model(void)
    np.testing.assert_allclose(model.jacobian(void).mus[..., 1], change / 1e-5, rtol=5e-3)


def test_jit_grad_and_vmap():
    model = ot.Model(TWO, line([4, 9])).adapted(UNEVEN)

    def loss(medium):
        return jax.numpy.log(model(medium)).sum()

    gradient = jax.jit(jax.grad(loss))(UNEVEN)
    for name in ("mua", "mus", "g"):
        values = getattr(UNEVEN, name)
        step = 1e-4 * values * [1, -2]
        up, down = (loss(UNEVEN.replace(**{name: values + x})) for x in (step, -step))
        assert getattr(gradient, name) @ step == pytest.approx(float(up - down) / 2, rel=1e-4)
    batch = ot.Medium([UNEVEN.mua, 2 * UNEVEN.mua], [UNEVEN.mus] * 2, UNEVEN.g, UNEVEN.n)
    found = jax.vmap(model)(batch)
    np.testing.assert_allclose(found[1], model(UNEVEN.replace(mua=2 * UNEVEN.mua)), rtol=1e-12)


def test_a_restricted_model_keeps_its_derivatives_in_the_region():
    model = ot.Model(TWO, line([4, 9]))
    found = model.restrict(UNEVEN, [False, True]).jacobian(UNEVEN).mua
    np.testing.assert_allclose(found, model.jacobian(UNEVEN).mua * [0, 1], rtol=1e-12)


def test_the_discretisation_error_is_all_in_the_directions():
    error = ot.discretisation_error(ot.Model(HALF_SPACE, line([4, 20])), TISSUE)
    assert error.cells.max() < 1e-9 < error.directions.max() < 0.01


def test_too_few_directions_for_a_void_on_top_draw_a_warning():
    model = ot.Model(ot.Mesh.layers([2, 14]), line([18]), directions=200)
    with pytest.warns(ot.ResolutionWarning, match="have not converged"):
        model(ot.Medium([0, 0.01], [0, 1], n=1.4))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The directions have not:otrecon.ResolutionWarning")
def test_a_void_on_top_agrees_with_monte_carlo():
    model = ot.Model(ot.Mesh.layers([2, 14]), line([10, 14, 18, 22]))
    readings = model(ot.Medium([0, 0.01], [0, 1], n=1.4))[0]
    np.testing.assert_allclose(readings, [9.53e-4, 4.17e-4, 2.02e-4, 1.043e-4], rtol=0.05)


def test_readings_that_are_lost_in_rounding_draw_a_warning_for_their_pairs():
    model = ot.Model(HALF_SPACE, line([5, 60]))
    dark = ot.Medium(0.3, 2, n=1.4)
    with pytest.warns(ot.ResolutionWarning, match="1 of 2 readings are not resolved"):
        model(dark)
    assert not model.silenced().linearize(dark).doubts(np.array([[True, False]]))


def test_layers_and_sinusoids_survive_pickling():
    mesh, probe = pickle.loads(pickle.dumps((HALF_SPACE, ot.Probe.sinusoids([0.1], "diffuse"))))
    assert (repr(mesh), repr(probe)) == ("Mesh.layers([inf])", "Probe.sinusoids([0.1], 'diffuse')")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ot.Mesh.layers([np.inf, 2]), "Only the last"),
        (lambda: ot.Mesh.layers([0, 2]), "positive"),
        (lambda: ot.Mesh.layers([np.nan]), "finite"),
        (lambda: ot.Mesh.layers([]), "List each"),
        (lambda: ot.Mesh.layers(["thin"]), "real numbers"),
        (lambda: ot.Model(TWO), "need a probe"),
        (lambda: ot.Model(TWO, line([5]), ot.Directions.paper(4, 1)), "least count"),
        (lambda: ot.Model(TWO, line([5], z=4)), "not on the layers' surface"),
        (lambda: ot.Model(TWO, ot.Probe([0], [10])), "in 1D"),
        (lambda: ot.Model(TWO, line([5]), n_outside=0.7), "1 or more"),
        (lambda: ot.Model(TWO, line([5]))(ot.Medium(0.01, 1, n=[1.4] * 3)), "one per layer"),
        (lambda: ot.Model(TWO, line([5])).factorize(TISSUE), "no inflow"),
        (lambda: ot.Fluorescence(ot.Model(TWO, line([5])), TISSUE, TISSUE), "one cell"),
        (lambda: ot.Model(TWO, line([5])).solve(TISSUE).fluence_at([0, 0, 9]), "outside"),
        (lambda: ot.Probe.ring(TWO, 4), "no sides"),
        (lambda: ot.Probe.sinusoids([-0.1]), "none negative"),
        (lambda: ot.Model(ot.Mesh.block(4, 2), ot.Probe.sinusoids([0.1])), "Mesh.layers"),
        (lambda: ot.Model(ot.Mesh.slab([0, 1]), n_outside=1.33), "Mesh.layers"),
        (lambda: ot.Model(ot.Mesh.slab([0, 1, 2])).factorize(UNEVEN), "Mesh.layers"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ot.InputError, match=message):
        mistake()


@pytest.mark.parametrize("probe", [line([0.01, 0.03]), ot.Probe.sinusoids([0, 100])])
def test_metres_are_noticed(probe):
    with pytest.warns(ot.UnitWarning, match="1000"):
        ot.Model(HALF_SPACE, probe)
