import itertools

import numpy as np
import pytest

import otrecon as ot
from forward.light.optodes import nearest_points
from otrecon.phantoms import (
    Inclusion,
    Tumour,
    block,
    breast,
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


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(8))
def test_random_inclusions_repeat_and_keep_apart(seed, dim):
    found = random(seed=seed, count=1 + seed % 6, dim=dim).inclusions
    assert found == random(seed=seed, count=len(found), dim=dim).inclusions
    assert found != random(seed=seed + 1, count=len(found), dim=dim).inclusions
    for a in found:
        assert len(a.center) == dim and np.hypot(*a.center[:2]) + a.radius < 40
        assert dim == 2 or abs(a.center[2]) + a.radius < 30
    for a, b in itertools.combinations(found, 2):
        assert np.linalg.norm(np.subtract(a.center, b.center)) > a.radius + b.radius


@pytest.mark.parametrize(("thickness", "count"), [(45, 16), (32, 1), (60, 7), (45, 100)])
def test_the_breast_has_its_volume_and_its_optodes_on_the_plates(thickness, count):
    phantom = breast(thickness=thickness)
    mesh, probe = phantom.mesh(5), phantom.probe(count)
    # The mean over u from -1 to 1 of half an ellipse with the half axes 60 - 8u² and 68 - 8u².
    area = np.pi / 2 * (60 * 68 - 8 * (60 + 68) / 3 + 64 / 5)
    assert mesh.volumes.sum() == pytest.approx(area * thickness, rel=0.01)
    gland = mesh.volumes @ phantom.labels(mesh)
    assert gland == pytest.approx(4 / 3 * np.pi * 34 * 22 * 0.3 * thickness, rel=0.1)
    assert len(np.unique(probe.sources, axis=0)) == count
    assert np.allclose(probe.detectors - probe.sources, (0, 0, thickness))
    assert nearest_points(mesh, np.r_[probe.sources, probe.detectors])[1].max() < 1e-9


def test_the_breast_is_one_body_by_chromophore_and_as_a_medium():
    phantom = breast(wavelength_nm=830, g=0.8)
    mesh = phantom.mesh(5)
    truth = phantom.chromophores(mesh, [690, 830])
    healthy = phantom.chromophores(mesh, [690, 830], background=True)
    extra = mesh.volumes @ (truth.concentrations["Hb"] - healthy.concentrations["Hb"])
    assert extra == pytest.approx((0.017 - 0.0065) * 4 / 3 * np.pi * 7.5**3, rel=0.05)
    for spectra, medium in ((truth, phantom.medium(mesh)), (healthy, phantom.background(mesh))):
        same = spectra.media(g=0.8, n=1.4)[1]
        assert np.allclose([medium.mua, medium.mus], [same.mua, same.mus]) and medium.n == 1.4
    fat = phantom.labels(mesh).argmin()
    red, infrared = healthy.media()
    # DigiBreast's adipose tissue; and its absorption by hand, from the molar spectra at 830 nm.
    assert (red.musp[fat], infrared.musp[fat]) == pytest.approx((0.851, 0.713), abs=1e-3)
    by_hand = np.log(10) * (974 * 13.8e-6 + 693 * 4.8e-6) / 10 + 0.2 * 0.0029
    assert infrared.mua[fat] == pytest.approx(by_hand, rel=1e-3)


def test_the_breast_takes_a_plain_inclusion_at_its_own_wavelength():
    phantom = breast(inclusions=[Inclusion((0, 30, 20), 12, mua=0.03)])
    mesh = phantom.mesh(9)
    assert phantom.medium(mesh).mua.max() == pytest.approx(0.03)
    with pytest.raises(ot.InputError, match="Tumour"):
        phantom.chromophores(mesh, [690, 830])


def test_the_standard_spectra_have_their_known_features_and_end():
    spectra = ot.Extinction.standard()
    oxy, deoxy, water, fat = spectra.coefficients.T
    assert spectra.wavelengths[np.argmax(oxy > deoxy)] == 800
    assert spectra.wavelengths[[water.argmax(), fat.argmax()]] == pytest.approx([970, 930], abs=5)
    molar = spectra.of(["HbO2", "HbR"], 760, per="M") * 10 / np.log(10)
    assert molar == pytest.approx([586, 1549], rel=1e-3)
    for nm in (599, 1064):
        with pytest.raises(ot.InputError, match=r"600.*1000 nm"):
            spectra.at(nm)
    with pytest.raises(ot.InputError, match="volume fraction"):
        spectra.of(["water"], 800, per="µM")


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
        (lambda: random(dim=1), "2 for a disc"),
        (lambda: breast(inclusions=[Tumour((50, 50, 20), 5)]), "inside"),
        (lambda: breast(wavelength_nm=0.8), "1000 nm"),
        (lambda: Tumour((0, 30, 20), 5, HbO=30), "in mM"),
        (lambda: block(inclusions=[Tumour((40, 40, 20), 5)]), "no chromophores"),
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
