"""Faces that keep fewer than all directions."""

import warnings

import numpy as np
import pytest

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError, ResolutionWarning
from tests.forward.problems import PHYSICS, chosen, gap, near_pairs, scattered_region, setup
from tests.forward.test_derivatives import loss_of, taylor_order

pytestmark = [near_pairs, pytest.mark.filterwarnings("ignore:angular=")]


def layered_setup(physics):
    """Thick enough that "auto" keeps degree 2, degree 4 and every direction in places."""
    mesh, probe, medium, frequency = setup(2, physics)
    thick = medium.replace(mus=(2 + medium.musp) / (1 - medium.g))
    return mesh, probe, thick.paint(np.arange(30) == 5, mus=0.03), frequency


@pytest.mark.parametrize("angular", [0, 2, "auto"])
@pytest.mark.parametrize("physics", PHYSICS)
def test_taylor(angular, physics):
    mesh, probe, medium, frequency = layered_setup(physics)
    loss = loss_of(Model(mesh, probe, 24, frequency, angular=angular))
    step = np.random.default_rng(0).uniform(0.2, 1, len(mesh.cells))
    for name, size in (("mua", 1e-4), ("mus", 1e-3), ("g", 1e-4)):
        assert taylor_order(loss, medium, name, size * step) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("angular", [0, 2, "auto"])
@pytest.mark.parametrize("engine", ["nested", "layered"])
@pytest.mark.filterwarnings("ignore:This model was adapted")
def test_a_restricted_model_equals_the_full_one_with_its_degrees(angular, engine):
    mesh, probe, background, frequency = layered_setup("everything")
    roi = scattered_region(mesh, np.random.default_rng(1))
    medium, model = background.paint(roi, mus=1), Model(mesh, probe, 24, frequency, angular=angular)
    full, restricted = (
        model.adapted(background),
        model.replace(engine=engine).restrict(background, roi),
    )
    assert len(np.unique(chosen(full).sizes)) == (4 if angular == "auto" else 2)
    found, expected = restricted.solve(medium), full.solve(medium)
    assert gap(found.readings, expected.readings) < 1e-8
    assert gap(found.radiance_at(mesh.centers), expected.radiance_at(mesh.centers)) < 1e-8
    assert gap(restricted.jacobian(medium).mus, full.jacobian(medium).mus * roi) < 1e-8
    assert found.balance.max() < 1e-10
    assert (gap(model(medium), expected.readings) > 1e-8) == (angular == "auto")


def test_auto_reads_as_all_directions_do_with_half_the_unknowns():
    mesh = Mesh.disc(40, 2)
    medium = Medium(0.01, 1).paint(mesh.circle((15, 0), 7), mua=0.03)
    every, auto = (
        Model(mesh, Probe.ring(mesh, 16), angular=angular).adapted(medium)
        for angular in ("all", "auto")
    )
    assert np.sqrt(np.mean((auto(medium) / every(medium) - 1) ** 2)) < 0.01
    assert chosen(auto).sizes.sum() < chosen(every).sizes.sum() / 2


def test_degree_0_fades_at_the_rate_of_transport():
    """Without its correction, diffusion would fade 2% too fast here."""
    mesh, medium = Mesh.slab(np.linspace(0, 40, 41)), Medium(0.05, 1)
    fluence = Model(mesh, Probe([0], [40]), 32, angular=0).solve(medium).fluence[0]
    rate = np.log(fluence[15] / fluence[16]) / 1.05
    assert np.arctanh(rate) / rate == pytest.approx(1.05, abs=2e-4)  # Case's dispersion relation


def test_a_degree_too_low_for_the_medium_warns():
    mesh = Mesh.rectangle(20, 2)
    model, tissue = Model(mesh, Probe.ring(mesh, 3), angular=2), Medium(0.01, 1)
    with warnings.catch_warnings(action="error"):
        model(tissue)
    for medium in (tissue.paint(mesh.box((0, 4), (20, 6)), mus=0.01), Medium(0.01, 0.05)):
        with pytest.warns(ResolutionWarning, match="angular=2 is too low"):
            model(medium)


@pytest.mark.parametrize("angular", [1, -2, 2.0, False, "Auto", [2]])
def test_other_values_are_refused(angular):
    with pytest.raises(InputError, match="even degree"):
        Model(Mesh.slab([0, 1]), angular=angular)


def test_a_medium_that_outgrows_an_adapted_model_warns():
    mesh, tissue = Mesh.rectangle(30, 2), Medium(0.01, 1)
    model, roi = Model(mesh, Probe.ring(mesh, 3), angular="auto"), mesh.circle((15, 15), 4)
    clear = tissue.paint(roi, mus=0.01)
    for fixed in (model.adapted(tissue), model.restrict(tissue, roi)):
        with warnings.catch_warnings(action="error"):
            fixed(tissue.paint(roi, mua=0.1))
        with pytest.warns(ResolutionWarning, match="adapted to another medium"):
            fixed(clear)
    with pytest.warns(ResolutionWarning, match="angular=2"):
        model.replace(angular=2).restrict(tissue, roi)(clear)
    with warnings.catch_warnings(action="error"):
        model.adapted(clear)(clear)
