import numpy as np
import pytest

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.support.errors import ResolutionWarning
from otrecon import paper
from tests.forward.problems import gap

EPS = (1, 0.1, 0.01, 1e-4)
pytestmark = pytest.mark.filterwarnings("ignore:Energy balances", "ignore:basis=")


def example1_errors(directions, refinements):
    """The paper's l² error at the nodes, against its reference mesh of 12,800 cells."""
    reference = paper.example1(12800, directions, uniform=True).solve()
    errors = []
    for level in refinements:
        solution = paper.example1(100, directions, refinements=level).solve()
        nodes = solution.mesh.points
        errors.append(
            np.sqrt(np.mean((solution.radiance_at(nodes) - reference.radiance_at(nodes)) ** 2))
        )
    return np.array(errors)


def diffusion_limit_error(eps, distortion=None, side=10):
    """Against exp(k · x), which solves the limit equation -∇²φ / 3 + φ / 2 = 0."""
    rate = np.sqrt(1.5) * np.array([0.6, 0.8])
    model = paper.example3(side, distortion=distortion).model
    factorization = model.factorize(Medium.from_scaled(1, 0.5, eps))
    solution = factorization.solve(lambda x, _: np.exp(x @ rate))
    points = model.mesh.centers
    return abs(solution.fluence_at(points) / np.exp(points @ rate) - 1).max()


@pytest.mark.parametrize("directions", [8, 16, pytest.param(32, marks=pytest.mark.slow)])
def test_example1_is_second_order(directions):
    errors = example1_errors(directions, range(4))
    assert -np.polyfit(range(4), np.log2(errors), 1)[0] >= 1.8
    assert errors[-1] < 1e-5


def test_example1_in_case_two():
    example, thicker = paper.example1(engine="layered"), paper.example1(eps=1e-3)
    online = example.model.restrict(example.medium, example.roi).factorize(thicker.medium)
    assert gap(online.solve(example.inflow).fluence, thicker.solve().fluence) < 1e-8


@pytest.mark.parametrize("scheme", [{}, {"basis": "normal", "matching": "average"}])
def test_example2_is_second_order_uniformly_in_eps(scheme):
    coarse, fine = (
        max(paper.example2(side, 12, eps=eps, **scheme).error(grid=50) for eps in EPS)
        for side in (16, 32)
    )
    assert np.log2(coarse / fine) >= 1.7
    assert fine < 2e-4


@pytest.mark.parametrize("eps", EPS)
def test_example2_is_second_order_on_mild_trapezoids(eps):
    """Their nodes move by 0.2 of a cell, as far as those of the paper's random meshes."""
    mild = {"eps": eps, "distortion": "trapezoidal", "degree": 0.2}
    coarse, fine = (paper.example2(side, 12, **mild).error(grid=100) for side in (8, 32))
    assert np.log(coarse / fine) / np.log(4) > 1.7


@pytest.mark.parametrize("example", [paper.example2, paper.example3])
@pytest.mark.parametrize(("given", "shift"), [({}, 0.08), ({"degree": 0.3}, 0.03)])
def test_the_degree_is_how_far_a_trapezoids_nodes_move(example, given, shift):
    moved = example(10, distortion="trapezoidal", **given).model.mesh.points
    assert abs(moved - example(10).model.mesh.points).max() == pytest.approx(shift)


@pytest.mark.parametrize("distortion", [None, "random", "trapezoidal"])
def test_example3_obeys_the_maximum_principle_and_agrees_across_meshes(distortion):
    points = [(0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.1, 0.5)]
    solution = paper.example3(20, 12, distortion=distortion).solve()
    assert 0 < solution.fluence.min() < solution.fluence.max() < 1
    expected = paper.example3(40, 12).solve().fluence_at(points)
    assert gap(solution.fluence_at(points), expected) < 0.02


@pytest.mark.parametrize("distortion", [None, "random", "trapezoidal"])
def test_diffusion_limit_on_a_fixed_coarse_mesh(distortion):
    errors = [diffusion_limit_error(eps, distortion) for eps in (1e-1, 1e-2, 1e-4)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 2e-3


def test_papers_basis_warns_where_it_amplifies_light():
    with pytest.warns(ResolutionWarning, match="amplifies"):
        paper.example2(8, distortion="trapezoidal", matching="average").solve()


def test_a_layer_thinner_than_a_cell_shows():
    example = paper.example2(4, 12, eps=0.01)
    points = np.c_[1 - np.linspace(0, 0.02, 5), np.full(5, 0.375)]
    exact = example.exact(points)
    assert abs(exact[0] - exact[-1]).max() > 0.5
    assert abs(example.solve().radiance_at(points) - exact).max() < 0.01


def test_papers_scheme_is_the_default_one_on_rectangles():
    mesh, medium = Mesh.rectangle((1, 2), 0.25), Medium(0.3, 2)
    normal, xy = (
        Model(mesh, basis=basis).factorize(medium).solve(lambda x, _: x[..., 0]).fluence
        for basis in ("normal", "xy")
    )
    assert gap(xy, normal) < 1e-12


@pytest.mark.parametrize(("distortion", "order"), [("random", 0.5), ("trapezoidal", 0.75)])
def test_the_default_scheme_converges_on_thin_distorted_cells(distortion, order):
    """Without the skew term, the error on trapezoids is the same on every mesh."""
    scheme = {"distortion": distortion, "basis": "normal", "matching": "average"}
    coarse, fine = (paper.example2(side, 12, **scheme).error(grid=50) for side in (10, 40))
    assert np.log(coarse / fine) / np.log(4) > order
