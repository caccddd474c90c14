"""`Factorization.update` gives what a fresh factorisation gives, and factorises only if it pays."""

import numpy as np
import pytest

import otrecon as ot
from tests.forward.problems import PHYSICS, gap, near_pairs, scattered_region, setup

pytestmark = near_pairs


def changed(medium, share, seed=1):
    factors = 1 + share * np.random.default_rng(seed).uniform(-1, 1, (2, len(medium.mua)))
    return medium.replace(mua=medium.mua * factors[0], mus=medium.mus * factors[1])


def borrows(factorization):
    nodes = getattr(factorization.factored, "nodes", [factorization.factored])
    return all(node.offline.inner.iteration is not None for node in nodes)


def one_source(dim, physics, **settings):
    mesh, probe, medium, frequency = setup(dim, physics)
    probe = ot.Probe(probe.sources[:1], probe.detectors, probe.width, probe.light)
    return ot.Model(mesh, probe, 24, frequency, angular="all", **settings), medium


@pytest.mark.parametrize(
    ("dim", "basis", "physics"),
    [(2, "normal", physics) for physics in PHYSICS]
    + [(2, "xy", "plain"), (2, "xy", "modulated"), (3, "normal", "everything")],
)
def test_a_small_change_is_solved_on_the_old_factors(dim, basis, physics):
    model, medium = one_source(dim, physics, basis=basis)
    updated = model.factorize(medium).update(changed(medium, 0.02))
    found, expected = updated.solve(), model.solve(changed(medium, 0.02))
    assert found.readings == pytest.approx(expected.readings, rel=1e-9, abs=0)
    assert gap(found.fluence, expected.fluence) < 1e-10
    assert borrows(updated)


def test_dim_light_is_as_accurate_as_bright_light():
    mesh = ot.Mesh.rectangle((200, 12), 1)
    model, medium = ot.Model(mesh, ot.Probe([(0, 6)], [(200, 6)]), 8), ot.Medium(0.02, 1)
    updated = model.factorize(medium).update(ot.Medium(0.0202, 1))
    found, expected = updated.solve().fluence, model.solve(ot.Medium(0.0202, 1)).fluence
    assert expected.min() < 1e-20 * expected.max()
    assert found == pytest.approx(expected, rel=1e-9, abs=0)
    assert borrows(updated)


@pytest.mark.filterwarnings("ignore:Cells of .* mm are too thick")  # after the large change
def test_it_factorises_for_a_large_change_for_many_inflows_and_in_the_end():
    model, medium = one_source(2, "plain")
    old = model.factorize(medium)
    inflows = np.random.default_rng(0).random((32, len(old.positions), 24))
    for new, inflow, solves in (
        (medium.replace(mua=100 * medium.mua, mus=medium.mus[::-1]), None, 1),
        (changed(medium, 0.02), inflows, 1),
        (changed(medium, 0.02), inflows[0], 4),
    ):
        updated, expected = old.update(new), model.factorize(new).solve(inflow).fluence
        for solution in [updated.solve(inflow) for _ in range(solves)]:
            assert gap(solution.fluence, expected) < 1e-10
        assert not borrows(updated)
    assert gap(old.solve().readings, model(medium)) < 1e-12


def test_updates_follow_each_other_and_can_be_saved(tmp_path):
    model, medium = one_source(2, "plain")
    last = changed(medium, 0.02, 2)
    updated = model.factorize(medium).update(changed(medium, 0.02)).update(last)
    dark = np.zeros((len(updated.positions), 24))
    assert not updated.solve(dark).fluence.any()
    assert gap(updated.solve().readings, model(last)) < 1e-10
    assert borrows(updated)
    ot.save(tmp_path / "stage.npz", updated)
    assert gap(ot.load(tmp_path / "stage.npz").solve().readings, model(last)) < 1e-10


@pytest.mark.filterwarnings("ignore:Cells of .* mm are too thick")
def test_other_models_update_too():
    model, medium = one_source(2, "plain")
    roi = scattered_region(model.mesh, np.random.default_rng(0))
    new = medium.replace(mus=np.where(roi, 30, 1) * medium.mus)
    slab, layers = one_source(1, "plain")
    for used, first, second in (
        (model.restrict(medium, roi), medium, new),
        (model.replace(engine="layered"), medium, new),
        (model.replace(angular="auto"), ot.Medium(0.01, 1), ot.Medium(0.01, 2)),
        (model.replace(moments=True), medium, changed(medium, 0.01)),
        (model, medium, medium.replace(n=1.05)),
        (slab, layers, changed(layers, 0.1)),
    ):
        assert gap(used.factorize(first).update(second).solve().readings, used(second)) < 1e-9
