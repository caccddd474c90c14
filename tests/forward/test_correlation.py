"""Speckle's field correlation against Monte Carlo, and its derivatives."""

import jax
import numpy as np
import pytest

import otrecon as ot
from tests.forward import stacks
from tests.forward.stacks import CASES, line

TISSUE = ot.Medium(0.01, 2, 0.5, 1.4)
LAGS = [0, 1e-5, 1e-4, 1e-3]


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x == "glass_slides" else x for x in CASES]
)
@pytest.mark.slow
def test_layers_agree_with_monte_carlo(name):
    assert stacks.correlation_errors(CASES[name]).max() < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
def test_a_head_of_voxels_agrees_with_monte_carlo():
    assert stacks.head_correlation_error() < 0.03


def small(body):
    if body == "layers":
        return ot.Model(ot.Mesh.layers([3, np.inf]), line([4, 10]))
    if body == "slab":
        return ot.Model(ot.Mesh.slab([0, 2, 5]), ot.Probe([0], [0, 5], light="collimated"))
    if body == "disc":
        mesh = ot.Mesh.disc(6, 2)
        return ot.Model(mesh, ot.Probe.ring(mesh, 2))
    probe = ot.Probe([(3, 3, 0)], [(9, 3, 0), (5, 3, 4)], light="collimated")
    return ot.Model(ot.Mesh.block((12, 6, 4), 2), probe).silenced()


@pytest.mark.parametrize("body", ["layers", "slab", "disc", "block"])
@pytest.mark.slow
def test_the_gradient_passes_a_taylor_test_and_is_the_jacobians(body):
    correlation = ot.Correlation(small(body), TISSUE, 785, LAGS)
    random = np.random.default_rng(0)
    cells = len(correlation.mesh.volumes)
    flow = 1e-6 * random.uniform(1, 3, cells)
    step = flow * random.normal(size=cells)
    weights = random.normal(size=correlation.shape)

    def loss(flow):
        return (weights * correlation(flow)).sum()

    value, gradient = jax.value_and_grad(loss)(flow)
    left = [abs(loss(flow + h * step) - value - h * gradient @ step) for h in (0.02, 0.002)]
    assert np.log10(left[0] / left[1]) == pytest.approx(2, abs=0.1)
    by_rows = np.tensordot(weights, correlation.jacobian(flow), 3)
    np.testing.assert_allclose(by_rows, gradient, atol=1e-7 * abs(gradient).max())
    np.testing.assert_allclose(correlation.linearize(flow).vjp(weights), by_rows, rtol=1e-5)


def test_jit_and_vmap():
    correlation = ot.Correlation(small("slab"), TISSUE, 785, LAGS)
    flows = 1e-6 * np.array([[0, 0], [1, 3]])
    found = jax.jit(jax.vmap(correlation))(flows)
    np.testing.assert_allclose(found[0], 1, rtol=1e-9)
    np.testing.assert_allclose(found[1], correlation(flows[1]), rtol=1e-9)


def test_a_correlators_many_lags_are_interpolated_closely_until_the_curve_is_gone():
    model = ot.Model(ot.Mesh.layers([np.inf]), line([3, 25]))
    lags = np.geomspace(1e-7, 10, 200)
    many = np.asarray(ot.Correlation(model, TISSUE, 785, lags)(1e-6))
    few = ot.Correlation(model, TISSUE, 785, lags[3::13])(1e-6)
    np.testing.assert_allclose(many[..., 3::13], few, atol=1e-3)
    assert abs(many[..., -1]).max() < 1e-3


def test_the_first_decay_is_that_of_the_mean_path():
    """g1 starts as 1 − 2 k² D τ μs′ ⟨path⟩, but for the directions' memory near the optodes."""
    model = ot.Model(ot.Mesh.layers([np.inf]), line([30]))
    jacobian = model.jacobian(TISSUE)
    path = -jacobian.mua.item() / jacobian.readings.item()
    fall = 1 - ot.Correlation(model, TISSUE, 785, [1e-9])(1e-6).item()
    k = 2 * np.pi * 1.4 / 785e-6
    assert fall == pytest.approx(2 * k**2 * 1e-15 * TISSUE.musp * path, rel=0.02)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: ot.Correlation(m.replace(frequency_mhz=100), TISSUE, 785, LAGS), "steady"),
        (lambda m: ot.Correlation(TISSUE, m, 785, LAGS), "Model first"),
        (lambda m: ot.Correlation(m, TISSUE, 785, [-1e-6, 1e-5]), "none negative"),
        (lambda m: ot.Correlation(m, TISSUE, 0, LAGS), "positive"),
        (lambda m: ot.Correlation(m, TISSUE, 785, LAGS)(-1e-6), "negative"),
        (lambda m: ot.Correlation(m, TISSUE, 785, LAGS)([1e-6] * 3), "one per cell"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ot.InputError, match=message):
        mistake(small("slab"))


@pytest.mark.parametrize(("nm", "lags"), [(0.785, LAGS), (785, [1, 1000])])
def test_other_units_are_noticed(nm, lags):
    with pytest.warns(ot.UnitWarning):
        ot.Correlation(small("slab"), TISSUE, nm, lags)
