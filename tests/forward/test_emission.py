"""Fluorescence, bioluminescence, and emission in Case I."""

import jax
import numpy as np
import pytest

from forward.accuracy import discretisation_error
from forward.emission import Bioluminescence, Fluorescence
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError
from tests.forward import boxes
from tests.forward.problems import gap, near_pairs, scattered_region, setup

pytestmark = near_pairs
LIGHTS = [{}, {"frequency_mhz": 300}, {"gates_ns": [0, 0.2, 0.5, 2]}]


@pytest.mark.slow
def test_fluorescence_against_monte_carlo():
    assert boxes.fluorescence_error() < 0.06


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_body_that_emits_what_it_absorbs_is_evenly_lit(dim):
    """Kirchhoff's law: with uniform light outside too, the radiance is 1 everywhere."""
    mesh, probe, medium, _ = setup(dim, "anisotropic")
    offline = Model(mesh, probe, 16).factorize(medium)
    within, outside = offline.solve(emission=medium.mua), offline.solve(lambda *_: 1.0)
    assert gap(within.fluence + outside.fluence, 1) < 1e-8
    assert gap(within.fluence_at(mesh.centers) + outside.fluence_at(mesh.centers), 1) < 1e-8
    assert within.balance < 1e-9


# The paper's matching does not conserve energy on distorted cells.
MIDPOINT = pytest.param({"matching": "midpoint"}, marks=pytest.mark.filterwarnings("ignore:Energy"))


@pytest.mark.parametrize("options", [{}, MIDPOINT])
def test_emitters_read_what_a_solve_from_within_does(options):
    mesh, probe, first, _ = setup(2, "collimated")
    model, second = Model(mesh, probe, 12, **options), first.replace(mua=first.mua / 2, n=1.3)
    amount, offline = np.random.default_rng(0).random(len(mesh.cells)), model.factorize(second)
    expected = offline.solve(emission=amount * model.solve(first).fluence).readings
    dye = Fluorescence(model, first, second)
    assert gap(dye(amount), expected) < 1e-9
    assert gap(dye.excitation_readings, model(first)) < 1e-12
    glow = Bioluminescence(model, [first, second], [0.7, 0.3])
    assert gap(glow(amount)[1], 0.3 * offline.solve(emission=amount).readings) < 1e-9
    assert gap(glow.jacobian() @ amount, glow(amount)) < 1e-12
    assert gap(glow.vjp(np.ones((2, 3))), glow.jacobian().sum(axis=(0, 1))) < 1e-12


@pytest.mark.filterwarnings("ignore:From 2.25 ns on")  # without a lifetime, nothing comes so late
def test_a_lifetime_delays_the_light_by_itself():
    model, tissue = Model(Mesh.slab(np.arange(11)), Probe([0], [10]), 8), Medium(0.01, 1)
    edges = np.linspace(0, 12, 241)
    at_once, late = (
        np.asarray(Fluorescence(model.replace(gates_ns=edges), tissue, tissue, x)(0.01))[0, 0]
        for x in (0, 0.8)
    )
    assert gap(late.sum(), Fluorescence(model, tissue, tissue)(0.01)) < 1e-4
    assert (late - at_once) @ edges[1:] / late.sum() == pytest.approx(0.8, rel=2e-3)
    modulated = model.replace(frequency_mhz=100)
    at_once, late = (Fluorescence(modulated, tissue, tissue, x)(0.01)[0, 0] for x in (0, 0.8))
    assert np.tan(np.angle(at_once / late)) == pytest.approx(0.2 * np.pi * 0.8)


@pytest.mark.parametrize("light", LIGHTS)
def test_derivatives_and_regions(light):
    mesh, probe, medium, _ = setup(2, "collimated")
    random, model = np.random.default_rng(0), Model(mesh, probe, 8, **light)
    roi, other = scattered_region(mesh, random), medium.replace(mus=medium.mus * 0.8)
    amount, first = random.random(len(roi)) * roi, medium.paint(roi, mua=0.1)
    full = Fluorescence(model, first, other, 1.0)
    dye = Fluorescence(model.restrict(medium, roi), first, other, 1.0)
    assert gap(jax.jit(dye)(amount), full(amount)) < 1e-8
    weights = random.normal(size=dye.shape)
    gradient = jax.jit(jax.grad(lambda x: (dye(x) * weights).sum().real))(amount)
    assert gap(gradient, dye.vjp(weights).real) < 1e-9
    assert gap(dye.vjp(weights) @ amount, (dye(amount) * weights).sum()) < 1e-9
    assert gap(dye.jacobian(), full.jacobian() * roi) < 1e-8
    assert gap(dye.jacobian() @ amount, dye(amount)) < 1e-9
    with pytest.raises(InputError, match="outside"):
        dye(1.0)
    with pytest.warns(RuntimeWarning, match=r"is NaN.* outside the model's region"):
        assert np.isnan(jax.jit(dye)(1.0)).all()
        jax.effects_barrier()


def test_mistakes():
    mesh, probe, medium, _ = setup(2, "plain")
    model = Model(mesh, probe, 8)
    for call, message in (
        (lambda: Fluorescence(medium, model, medium), "Model first"),
        (lambda: Fluorescence(model, medium, 0.01), "Medium"),
        (lambda: Fluorescence(model, medium, medium, -1), "lifetime"),
        (lambda: Fluorescence(model, medium, medium)(np.ones(3)), "one per cell"),
        (lambda: Fluorescence(model, medium, medium)(np.nan), "finite"),
        (lambda: Fluorescence(model.replace(moments=True), medium, medium), "gates_ns"),
        (lambda: discretisation_error(Bioluminescence(model, medium), medium), "its model"),
        (lambda: Bioluminescence(model.replace(frequency_mhz=50), medium), "steady"),
        (lambda: Bioluminescence(model, [medium] * 2, [1]), "one per medium"),
        (lambda: Bioluminescence(model, [medium] * 2, [40, 60]), "sum to 1"),
        (lambda: model.factorize(medium).solve(emission=[1, 2]), "each cell"),
    ):
        with pytest.raises(InputError, match=message):
            call()
