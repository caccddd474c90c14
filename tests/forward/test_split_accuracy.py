"""Readings where the user's cells alone would get them wrong: near optodes, and in long, dark and
clear cells. All with the default settings."""

import re

import numpy as np
import pytest

import otrecon as ot
from tests.forward import layered

TISSUE = ot.Medium(0.01, 1.0, n=1.4)
slow = pytest.mark.slow
# Monte Carlo at 10, 14, 18 and 22 mm, for 2 mm of void on 14 mm of TISSUE. Good to 1%.
UNDER_WATER = {
    "collimated": [9.53e-4, 4.17e-4, 2.02e-4, 1.043e-4],
    "diffuse": [9.90e-4, 4.34e-4, 2.11e-4, 1.094e-4],
}


@pytest.mark.parametrize("name", ["tissue", "tissue_diffuse"])
def test_tissue_against_monte_carlo(name):
    apart, errors = layered.monte_carlo_errors(name)
    assert abs(errors).max() < 0.07
    assert abs(errors[:, apart >= 8]).max() < 0.04


def test_a_few_pairs_from_10_mm_on_get_small_cells_too():
    """Unsplit, they read 5% too high along the grid's diagonal."""
    assert abs(layered.monte_carlo_errors("tissue", seed=2, nearest=10)[1]).max() < 0.04


@slow
@pytest.mark.parametrize(
    ("name", "split", "most"),
    [("tissue_diffuse", "fine", 0.04), ("dark", None, 0.08), ("head", None, 0.08)],
)
def test_other_layers_against_monte_carlo(name, split, most):
    assert abs(layered.monte_carlo_errors(name, split=split)[1]).max() < most


@pytest.mark.parametrize("light", ["diffuse", "collimated"])
def test_thin_fibres_against_plane_layers(light):
    assert abs(layered.block_errors(0.2, light=light)).max() < 0.08


@slow
def test_a_turned_block_against_plane_layers():
    assert abs(layered.block_errors(2, turn=(0.35, 0.5))).max() < 0.08


@pytest.mark.parametrize(
    ("light", "place"),
    [
        ("diffuse", 21),
        pytest.param("diffuse", 22, marks=slow),
        pytest.param("collimated", 21, marks=slow),
        pytest.param("collimated", 22, marks=slow),
    ],
)
@pytest.mark.slow
def test_a_clear_layer_on_top(light, place):
    mesh = ot.Mesh.block((64, 44, 16), 2)
    medium = TISSUE.paint(mesh.centers[:, 2] < 2, mua=0.0, mus=0.0)
    detectors = [(place + r, place, 0) for r in (10, 14, 18, 22)]
    readings = ot.Model(mesh, ot.Probe([(place, place, 0)], detectors, light=light))(medium)
    assert np.asarray(readings)[0] == pytest.approx(UNDER_WATER[light], rel=0.15)


def test_long_cells_read_as_cubes_do():
    x, y = np.arange(0, 41, 2.0), np.arange(0, 25, 2.0)
    probe = ot.Probe([(20, 12, 0)], [(20, 12, 40), (34, 12, 0)])
    tissue = ot.Medium.from_reduced(0.01, 1, g=0.9, n=1.4)
    cubes = np.asarray(ot.Model(ot.Mesh.grid(x, y, x), probe)(tissue))
    for z in (np.arange(0, 41, 10.0), [0, 2, 4, 8, 20, 32, 36, 38, 40]):
        model = ot.Model(ot.Mesh.grid(x, y, z), probe)
        assert np.asarray(model(tissue)) == pytest.approx(cubes, rel=0.1)
        with pytest.warns(ot.ResolutionWarning):
            model.replace(split=False)(tissue)


@pytest.mark.parametrize("mua", [0.5, 1.0])
def test_a_layer_of_blood_transmits_as_on_thin_cells(mua):
    x, probe = np.arange(0, 25, 2.0), ot.Probe([(12, 12, 0)], [(12, 12, 20)])
    found = []
    for z in (np.arange(0, 21, 2.0), np.r_[0:8:2, 8:12:0.4, 12:21:2]):
        mesh = ot.Mesh.grid(x, x, z)
        medium = TISSUE.paint(abs(mesh.centers[:, 2] - 10) < 2, mua=mua)
        found.append(ot.Model(mesh, probe).silenced()(medium).item())
    assert found[0] == pytest.approx(found[1], rel=0.15)


@pytest.mark.parametrize("corners", [((10, 8, 0), (16, 16, 4)), ((6, 8, 2), (12, 14, 6))])
def test_no_fluence_is_negative_in_a_dark_patch_by_a_source(corners):
    mesh = ot.Mesh.block((28, 24, 16), 2)
    model = ot.Model(mesh, ot.Probe([(9, 11, 0)], [(21, 11, 0)])).silenced()
    assert model.solve(TISSUE.paint(mesh.box(*corners), mua=1.0)).fluence.min() >= 0


def test_large_cells_away_from_the_light_draw_no_warning():
    x = np.r_[-28, -19, -12, -7, np.arange(-3.75, 39, 2.5), 43, 50, 60]
    y = np.r_[1.25, 3.75, 8, 14, 22, 32]
    mesh = ot.Mesh.grid(x, np.r_[-y[::-1], y], [0, 1.5, 3.5, 6.5, 10, 13, 17, 22, 29, 38])
    probe = ot.Probe([(0, 0, 0)], [(r, 0, 0) for r in range(10, 36, 5)], light="collimated")
    layers = ot.Medium([0.01, 0.02], [1.2, 0.8], n=1.4)
    medium = layered.painted(mesh, [10, 28], layers)
    readings = ot.Model(mesh, probe, frequency_mhz=200)(medium)
    truth = ot.Model(ot.Mesh.layers([10, 28]), probe, frequency_mhz=200)(layers)
    assert abs(readings / truth - 1).max() < 0.05


@pytest.mark.parametrize(("mua", "cell", "apart"), [(0.1, 2, 16), (0.01, 2, 4), (0.01, 4, 13)])
def test_a_warning_names_the_error_within_a_factor_of_three(mua, cell, apart):
    medium = TISSUE.replace(mua=mua)
    source = np.array([14.3, 14.6, 0])
    probe = ot.Probe([source], layered.two_rows(source, [apart], np.random.default_rng(0)))
    with pytest.warns(ot.ResolutionWarning) as caught:
        readings = ot.Model(ot.Mesh.block((44, 40, 16), cell), probe, split=False)(medium)
    error = abs(readings / ot.Model(ot.Mesh.layers([16]), probe)(medium) - 1).max()
    named = int(re.search(r"off by (\d+)%", str(caught[0].message))[1]) / 100
    assert 1 / 3 < named / error < 3


def test_light_that_fades_faster_than_foreseen_draws_a_warning():
    """Between blood and the air, a thin layer loses light at several times its own rate."""
    _, (model, medium), (plane, layers) = layered.random_body(40)
    with pytest.warns(ot.ResolutionWarning, match="too thick") as caught:
        error = abs(model(medium) / plane(layers) - 1).max()
    named = int(re.search(r"off by (\d+)%", str(caught[0].message))[1]) / 100
    assert 1 / 3 < named / error < 3


@pytest.mark.parametrize(
    ("n", "apart", "doubted"), [(1.4, 6, True), (1, 12, True), (1.4, 12, False)]
)
def test_rays_in_a_clear_layer_on_top_are_doubted(n, apart, doubted):
    mesh = ot.Mesh.block((24, 12, 8), 2)
    model = ot.Model(mesh, ot.Probe([(6, 6, 0)], [(6 + apart, 6, 0)]))
    medium = TISSUE.replace(n=n).paint(mesh.centers[:, 2] < 2, mua=0.0, mus=0.0)
    doubts = model.solver.doubts(model.optics(medium), np.ones((1, 1), bool), whole=True)
    assert ("rays in clear cells" in [doubt.kind for doubt in doubts]) == doubted
