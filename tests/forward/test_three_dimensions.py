"""The solver in 3D, against Monte Carlo, the lower dimensions, and laws."""

import numpy as np
import pytest

import otrecon as ot
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from tests.forward import boxes
from tests.forward.problems import PHYSICS, gap, near_pairs, scattered_region, setup
from tests.forward.test_derivatives import loss_of, taylor_order


@pytest.mark.parametrize("name", ["homogeneous_collimated", "anisotropic_mismatched"])
@near_pairs
@pytest.mark.slow
def test_slabs_against_monte_carlo(name):
    amplitude, phase = boxes.modulated_errors(name)
    assert boxes.steady_error(name) < 0.04 and amplitude < 0.04
    assert phase < 0.5


@near_pairs
def test_diffuse_light_against_monte_carlo():
    apart, readings, paths = boxes.diffuse_errors()
    assert abs(readings[:, apart >= 10]).max() < 0.06
    assert abs(paths[:, apart >= 10]).max() < 0.05


@near_pairs
@pytest.mark.slow
def test_an_absorber_against_monte_carlo():
    assert boxes.absorber_error() < 0.02


@near_pairs
@pytest.mark.filterwarnings("ignore:.* readings are negative")  # those of the nearest pairs
@pytest.mark.slow
def test_a_ball_against_monte_carlo():
    assert max(boxes.sphere_errors(boxes.POLES)) < 0.07


@pytest.mark.filterwarnings("ignore:.* reads its own light")
def test_a_long_block_reads_as_the_2d_model():
    assert boxes.long_block_error() < 0.03


@pytest.mark.parametrize("physics", PHYSICS)
@near_pairs
@pytest.mark.filterwarnings("ignore:angular=2 is too low")
@pytest.mark.slow
def test_taylor_and_energy(physics):
    mesh, probe, medium, frequency = setup(3, physics)
    model = Model(
        mesh, probe, 24, frequency, angular=2 if physics != "plain" else "all", split=False
    )
    step = 1e-3 * np.random.default_rng(0).uniform(0.2, 1, len(mesh.cells))
    for name, size in (("mua", 0.1), ("mus", 1), ("g", 1)):
        assert taylor_order(loss_of(model), medium, name, size * step) == pytest.approx(2, abs=0.05)
    assert model.solve(medium).balance.max() < 1e-6


@pytest.mark.parametrize("engine", ["nested", "layered"])
@near_pairs
@pytest.mark.filterwarnings("ignore:angular=2 is too low")
def test_case_two_and_saved_stages(engine, tmp_path):
    mesh, probe, background, frequency = setup(3, "everything")
    roi = scattered_region(mesh, np.random.default_rng(1))
    model, medium = (
        Model(mesh, probe, 24, frequency, angular=2, split=False),
        background.paint(roi, mua=0.1),
    )
    ot.save(tmp_path / "a.npz", model.replace(engine=engine).restrict(background, roi))
    restricted = ot.load(tmp_path / "a.npz")
    assert gap(restricted(medium), model(medium)) < 1e-8
    assert gap(restricted.jacobian(medium).mus, model.jacobian(medium).mus * roi) < 1e-8


@near_pairs
@pytest.mark.filterwarnings("ignore:.* readings are negative")
@pytest.mark.filterwarnings("ignore:.* reads its own light")
def test_a_swap_changes_a_reading_by_its_optodes_scales_alone():
    mesh, probe, medium, _ = setup(3, "refracting")
    ratio = np.asarray(Model(mesh, Probe(probe.detectors, probe.detectors), split=False)(medium))
    ratio = ratio / ratio.T
    assert abs(ratio * ratio[:, 0] / ratio[:, :1] - 1).max() < 1e-9
    assert abs(ratio - 1).max() < 0.04


def test_an_unscattered_beam_obeys_beer_however_narrow():
    detectors = [(3.3, 2.6, 10), (3.3, 2.7, 10), (5, 5, 10)]
    model = Model(
        Mesh.block((8, 8, 10), 2), Probe([(3.3, 2.6, 0)], detectors, (0.1, 0.2), "collimated")
    )
    fade, r = np.exp(-1), 0.04
    found = model(Medium(0.1, 0, n=1.5))[0] / ((1 - r) * fade / (1 - (r * fade) ** 2))
    assert np.asarray(found) == pytest.approx([1, 0.447, 0], abs=0.01)  # the lens of two circles


@pytest.mark.filterwarnings("ignore:.* readings are negative")
def test_pairs_on_cells_too_coarse_for_them_warn():
    tissue = Medium(0.01, 1)
    with pytest.warns(ot.ResolutionWarning, match="1 of 3 pairs"):
        Model(
            Mesh.block(20, 2), Probe([(5, 5, 0)], [(5, 5, 0), (9, 5, 0), (13, 5, 0)]), split=False
        )(tissue)
    graded = Mesh.grid([-4, -2, 0, 2, 4, 6, 9, 13, 18], [-2, 0, 2], np.arange(0, 11, 2))
    with pytest.warns(ot.ResolutionWarning, match="2 of 3 pairs, from 12 to 16 mm"):
        Model(graded, Probe([(-1, 0, 0)], [(-1, 0, 10), (11, 0, 0), (15, 0, 0)], 1), split=False)(
            tissue
        )


def test_open_walls_reflect_nothing():
    nodes, keep = [np.arange(5.0)] * 3, np.ones((4, 4, 4), bool)
    keep[..., 2:] = False
    probe = Probe([(2, 2, 0)], [(2, 2, 0)], 1, "collimated")
    solution = Model(Mesh.cut(nodes, None, keep), probe).solve(Medium(0.1, 0, n=1.5))
    assert solution.escaped == pytest.approx(np.exp(-0.2))
    with pytest.raises(ot.InputError, match="from the boundary"):
        Model(solution.mesh, Probe([(2, 2, 2)], [(2, 2, 0)]))


@near_pairs
def test_the_field_inside_cut_cells_and_the_estimate_of_error():
    """exp(k · x) solves the diffusion limit, and gives every point a known value."""
    mesh, rate = Mesh.ball(5, 1.25), 0.3 * np.array([0.48, 0.6, 0.64])
    solution = (
        Model(mesh, directions=24)
        .factorize(Medium(0.09 / 3e3, 1e3))
        .solve(lambda x, _: np.exp(x @ rate))
    )
    points = np.random.default_rng(0).uniform(-2.8, 2.8, (200, 3))
    assert solution.fluence_at(points) == pytest.approx(
        np.exp(points @ rate), rel=0.035
    )  # (|k| h / 2)²

    model, tissue = (
        Model(Mesh.ball(6, 3), Probe.ring(mesh := Mesh.ball(6, 1), 2, 4), 24, split=False),
        Medium(0.01, 1),
    )
    true = abs(model(tissue) / model.replace(mesh=mesh)(tissue) - 1).max()
    assert 0.2 < ot.discretisation_error(model, tissue).cells.max() / true < 2


def test_a_region_with_a_long_border_is_fitted_without_case_two(monkeypatch):
    mesh, tissue = Mesh.block((24, 24, 12), 2), Medium(0.01, 1)
    model = Model(mesh, Probe([(6, 12, 0)], [(18, 12, 0), (12, 12, 12)]), 24, angular=0)
    folded = np.arange(len(mesh.cells)) % 5 == 0
    assert model.restriction_pays(tissue, mesh.sphere((12, 12, 6), 4))
    assert not model.restriction_pays(tissue, folded)
    monkeypatch.delattr(Model, "restrict")
    data = model(tissue.paint(folded, mua=0.02))
    result = ot.reconstruct(
        model, data, tissue, roi=folded, parameters=ot.Regions(folded), noise=1e-4
    )
    assert result.medium.mua == pytest.approx(np.where(folded, 0.02, 0.01), rel=1e-3)
