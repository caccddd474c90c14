"""Time gates and moments."""

import warnings

import jax
import numpy as np
import pytest
from scipy.special import erfc

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError, ResolutionWarning, UnitWarning
from forward.timing.base import Response
from forward.timing.gates import Gates
from otrecon import load, save
from tests.forward import boxes
from tests.forward.problems import gap, near_pairs, scattered_region, setup
from tests.forward.test_derivatives import taylor_order

pytestmark = near_pairs
EDGES = np.linspace(0, 3, 61)
SLAB = Model(Mesh.slab([0, 10, 20]), Probe([0], [0, 20], light="collimated"), 16, gates_ns=EDGES)
TISSUE = Medium(0.01, 1.0, n=1.4)
PULSES = {"gates": {"gates_ns": np.linspace(0, 0.4, 5)}, "moments": {"moments": True}}
# The small bodies hardly scatter. Derivatives must be right all the same.
unresolved = pytest.mark.filterwarnings("ignore:.*not resolved")


@pytest.mark.parametrize("edges", [EDGES, np.geomspace(0.02, 9, 30), [-1, 0.3, 0.9], [1, 1.01]])
@pytest.mark.parametrize("depth", [0.3, 1, 3])
def test_gates_of_a_closed_form(edges, depth):
    edges = np.array(edges, float)
    gates = Gates(edges, Response.of(None, edges, (1, 1)))
    expected = np.diff(erfc(depth / 2 / np.sqrt(np.maximum(edges, 1e-30))))
    assert gap(gates.read(np.exp(-depth * np.sqrt(gates.laplace))), expected) < 2e-5


def test_gates_have_the_transform_and_moments_of_other_solves():
    edges = np.linspace(0, 6, 601)
    times, gates = edges[1:] - 0.005, np.asarray(SLAB.replace(gates_ns=edges)(TISSUE))[0, 1]
    steady = SLAB.replace(gates_ns=None)
    modulated = complex(steady.replace(frequency_mhz=400)(TISSUE)[0, 1])
    assert gates @ np.exp(-0.8j * np.pi * times) == pytest.approx(modulated, rel=1e-4)
    total, mean, variance = np.asarray(steady.replace(moments=True)(TISSUE))[0, 1]
    assert total == pytest.approx(float(steady(TISSUE)[0, 1]), rel=1e-12)
    assert gates.sum() == pytest.approx(total, rel=1e-5)
    assert gates @ times / total == pytest.approx(mean, rel=1e-4)
    assert gates @ (times - mean) ** 2 / total == pytest.approx(variance, rel=1e-3)
    path = -steady.linearize(TISSUE).jvp(mua=1)[0, 1] / total
    assert mean == pytest.approx(1.4 * path / 299.792458, rel=1e-6)


@pytest.mark.slow
def test_moments_against_monte_carlo():
    mean_times, variances = boxes.moment_ratios("homogeneous_collimated")
    assert boxes.rms(mean_times) < 0.02 and abs(variances - 1).max() < 0.05


@unresolved  # nothing is reflected
def test_unscattered_light_comes_on_time():
    _, mean, variance = SLAB.replace(gates_ns=None, moments=True)(Medium(0.1, 0))[0, 1]
    assert mean == pytest.approx(20 / 299.792458, rel=1e-5)
    assert abs(variance) < 1e-6


def test_a_response_is_a_sum_of_delayed_pulses():
    times, counts = np.array([-0.1, 0.12, 0.3]), np.array([1, 5, 2])
    each = np.array([SLAB.replace(gates_ns=EDGES - t)(TISSUE) for t in times])
    model = SLAB.replace(irf=(times, counts))
    assert gap(model(TISSUE)[0, 1], (counts @ each[:, 0, 1]) / 8) < 1e-5
    by_pair = SLAB.replace(irf=(times, [[[1, 0, 0], [0, 0, 7]]]))(TISSUE)
    assert gap(by_pair[0, 1], each[2, 0, 1]) < 1e-5 and gap(by_pair[0, 0], each[0, 0, 0]) < 1e-2
    in_gates = SLAB.replace(irf=np.eye(60)[4])
    assert gap(in_gates(TISSUE)[0, 1], SLAB.replace(gates_ns=EDGES - 0.225)(TISSUE)[0, 1]) < 1e-5
    plain, spread = (x.replace(gates_ns=None, moments=True)(TISSUE) for x in (SLAB, model))
    late = np.average(times, weights=counts)
    assert np.allclose(spread - plain, [0, late, np.average((times - late) ** 2, weights=counts)])


@pytest.mark.parametrize("options", [{}, {"gates_ns": None, "moments": True}])
def test_a_delay_needs_no_new_solve(options):
    model = SLAB.replace(**options)
    linear = model.linearize(TISSUE).delayed([[0.02, 0.33]])
    assert gap(linear.readings[0, 1], model.replace(irf=([0.33], [1]))(TISSUE)[0, 1]) < 1e-5
    ahead, behind = (linear.delayed(x).readings for x in (1e-5, -1e-5))
    assert gap(linear.by_delay[0, 1], (ahead - behind)[0, 1] / 2e-5) < 1e-5


@unresolved
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.slow
def test_taylor_and_dot_products(dim, pulse):
    mesh, probe, medium, _ = setup(dim, "everything" if dim < 3 else "plain")
    model = Model(mesh, probe, 8, angular=None if dim < 3 else 2, split=False, **PULSES[pulse])
    random = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=ResolutionWarning):
        linear = model.linearize(medium)
        weights = random.normal(size=linear.readings.shape) / abs(linear.readings).max((0, 1))
        weights = abs(weights) if pulse == "moments" else weights  # or their bends may cancel
        step = random.uniform(0.2, 1, len(mesh.cells))

        def loss(medium):
            return (model(medium) * weights).sum()

        gradient = jax.jit(jax.grad(loss))(medium)
        for name in ("mua", "mus", "g")[: 3 if dim < 3 else 1]:
            # Gates and variances are good to 1e-9, and scattering hardly bends them.
            size = {"mua": 1e-3, "mus": 2e-2 if pulse == "moments" else 3e-3, "g": 3e-3}[name]
            order = taylor_order(loss, medium, name, size * step, lambda _: gradient)
            assert order == pytest.approx(2, abs=0.05)
    pushed = linear.jvp(mus=step)
    assert (pushed * weights).sum() == pytest.approx(linear.vjp(weights).mus @ step, rel=1e-6)
    assert gap(linear.jacobian().mus @ step, pushed) < 1e-8


@unresolved
@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.slow
def test_both_cases_and_their_files(pulse, tmp_path):
    mesh, probe, medium, _ = setup(2, "everything")
    model = Model(mesh, probe, 8, irf=([0, 0.01], [1, 2]), **PULSES[pulse])
    roi = scattered_region(mesh, np.random.default_rng(0))
    changed, restricted = medium.paint(roi, mua=0.08), model.restrict(medium, roi)
    full, part = model.linearize(changed), restricted.linearize(changed)
    assert gap(part.readings, full.readings) < 1e-8
    assert gap(part.jvp(mus=roi), full.jvp(mus=roi)) < 1e-6
    assert gap(restricted.solve(changed).fluence, model.solve(changed).fluence) < 1e-8
    save(tmp_path / "two.npz", restricted), save(tmp_path / "one.npz", model.factorize(changed))
    assert gap(load(tmp_path / "two.npz")(changed), full.readings) < 1e-8
    assert gap(load(tmp_path / "one.npz").solve().readings, full.readings) < 1e-8


def test_a_pulses_energy_balances():
    light = SLAB.replace(gates_ns=[0, 1, 5]).solve(TISSUE)
    assert light.fluence.shape == (1, 2, 2) and light.fluence_at([3]).shape == (1, 1, 2)
    assert (light.absorbed + light.escaped).sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "medium"),
    [
        ({"gates_ns": np.linspace(0, 0.5, 61)}, Medium(0.01, 0.05)),
        ({"gates_ns": np.linspace(0, 0.03, 4)}, TISSUE),
        ({"gates_ns": np.linspace(0, 30, 61)}, TISSUE),
        ({"gates_ns": None, "moments": True}, Medium(0, 100)),
    ],
)
def test_what_is_not_resolved_warns(options, medium):
    for call in (Model.__call__, Model.linearize, lambda *x: Model.solve(*x).readings):
        with pytest.warns(ResolutionWarning, match="not resolved"):
            call(SLAB.replace(**options), medium)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gates_ns": 60}, "edges"),
        ({"gates_ns": [0, 2, 1]}, "rising"),
        ({"gates_ns": [-2, -1]}, "one clock"),
        ({"frequency_mhz": 100}, "only one"),
        ({"moments": "yes"}, "True or False"),
        ({"irf": np.ones(61)}, r"expected \(60,\)"),
        ({"irf": np.ones((3, 60))}, "each pair"),
        ({"irf": np.zeros(60)}, "empty"),
        ({"gates_ns": None, "irf": [1, 2]}, "pulsed"),
        ({"gates_ns": None, "moments": True, "irf": [1, 2]}, "own times"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        SLAB.replace(**options)


@pytest.mark.parametrize("unit", [1e3, 1e-9])
def test_gates_in_other_units_warn(unit):
    with pytest.warns(UnitWarning):
        SLAB.replace(gates_ns=EDGES * unit)


@pytest.mark.parametrize(("unit", "text"), [(1e3, "after the last gate"), (1e-9, "irf spans")])
def test_a_response_in_other_units_warns(unit, text):
    with pytest.warns(UnitWarning, match=text) as caught:
        SLAB.replace(irf=(unit * np.linspace(0, 0.1, 5), np.ones(5)))
    assert caught[0].filename == __file__
