import itertools

import numpy as np
import pytest

import otrecon as ot
from forward.light.optodes import nearest_points
from otrecon.phantoms import (
    Inclusion,
    block,
    cylinder,
    disc,
    finger,
    head,
    layered_head,
    random,
    slab,
)


@pytest.mark.parametrize("cell", [4, 2.5, 1.3])
def test_an_inclusion_holds_the_same_absorber_on_every_mesh(cell):
    phantom = disc(g=0.9, inclusions=[Inclusion((10, -5), 7, mua=0.03, musp=2)])
    mesh = phantom.mesh(cell)
    truth = phantom.medium(mesh)
    assert mesh.volumes @ (truth.mua - 0.01) == pytest.approx(0.02 * np.pi * 49, rel=0.03)
    assert mesh.volumes @ (truth.musp - 1) == pytest.approx(np.pi * 49, rel=0.03)


@pytest.mark.parametrize("cell", [5, 1.7])
def test_the_clear_layer_is_a_whole_ring_however_coarse_the_mesh(cell):
    phantom = head(radius=40, scalp=6, clear=1)
    mesh = phantom.mesh(cell, boundary_cell=0.5)
    clear = phantom.background(mesh).musp < 0.1
    radii = np.linalg.norm(mesh.points[mesh.cells[clear]], axis=-1)
    assert (radii.min(), radii.max()) == pytest.approx((33, 34))
    assert mesh.volumes[clear].sum() == pytest.approx(np.pi * (34**2 - 33**2), rel=0.01)
    assert head(clear=0).background(mesh).musp.min() == 1


@pytest.mark.parametrize(
    ("phantom", "sizes"),
    [
        (finger(gap=3), [480, 296, 24]),
        (layered_head(size=(10, 8, 12), clear=1), [480, 80, 400]),
        (slab(thickness=[1, 2.5], mua=[0, 1], musp=[1, 2]), [1, 2.5]),
    ],
)
def test_cells_follow_the_tissues(phantom, sizes):
    mesh = phantom.mesh(1.7, boundary_cell=0.4)
    assert np.bincount(phantom.labels(mesh), mesh.volumes) == pytest.approx(sizes)


@pytest.mark.parametrize("phantom", [disc(), random(), head(), finger(), slab()])
def test_each_example_darkens_the_light_of_its_own_probe(phantom):
    mesh = phantom.mesh(5)
    model = ot.Model(mesh, phantom.probe(4), directions=8)
    ratio = model(phantom.medium(mesh)) / model(phantom.background(mesh))
    assert 0 < ratio.min() < 0.98 and ratio.max() < 1.001


@pytest.mark.parametrize("count", [1, 7, 16])
@pytest.mark.parametrize("phantom", [block(), cylinder(), layered_head()])
def test_a_solid_holds_its_ball_and_has_its_optodes_on_the_surface(phantom, count):
    mesh, probe, (ball,) = phantom.mesh(4), phantom.probe(count), phantom.inclusions
    extra = mesh.volumes * (phantom.medium(mesh).mua - phantom.background(mesh).mua)
    volume = 4 / 3 * np.pi * ball.radius**3
    assert extra.sum() == pytest.approx(2 / 3 * ball.mua * volume, rel=0.05)
    assert extra @ mesh.centers / extra.sum() == pytest.approx(ball.center, abs=0.2)
    optodes = np.r_[probe.sources, probe.detectors]
    assert len(probe.sources) == count and len(np.unique(optodes, axis=0)) == 2 * count
    assert nearest_points(mesh, optodes)[1].max() < 0.2


@pytest.mark.parametrize("seed", range(8))
def test_random_inclusions_repeat_and_keep_apart(seed):
    found = random(seed=seed, count=1 + seed % 6).inclusions
    assert found == random(seed=seed, count=len(found)).inclusions
    assert found != random(seed=seed + 1, count=len(found)).inclusions
    assert all(np.hypot(*a.center) + a.radius < 40 for a in found)
    for a, b in itertools.combinations(found, 2):
        assert np.hypot(*np.subtract(a.center, b.center)) > a.radius + b.radius


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: disc(inclusions=[Inclusion((50, 0), 3, mua=1)]), "inside"),
        (lambda: slab(inclusions=[Inclusion((5, 0), 3, mua=1)]), "inside"),
        (lambda: Inclusion((0, 0), 3), "changes nothing"),
        (lambda: disc(mua=-1), "mua"),
        (lambda: head(radius=7), "room for a brain"),
        (lambda: slab(thickness=[1, 2]), "per layer"),
        (lambda: finger().probe(7), "even"),
        (lambda: random(count=50), "1 to 6"),
        (lambda: block(size=(80, 80)), "x, y, z"),
        (lambda: block(inclusions=[Inclusion((40, 40), 3, mua=1)]), "3D point"),
        (lambda: cylinder(inclusions=[Inclusion((0, 0, 31), 3, mua=1)]), "inside"),
        (lambda: cylinder().mesh(5, boundary_cell=2), "curved wall"),
        (lambda: cylinder().medium(disc().mesh(10)), "is 3D"),
        (lambda: layered_head(scalp=29), "room for a brain"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ot.InputError, match=message):
        make()
