"""Each seam of the solver bears something that today's models do not put on it."""

from dataclasses import FrozenInstanceError, replace

import jax
import numpy as np
import pytest
from scipy.stats import gamma

from forward.emission import Fluorescence
from forward.engines.base import Graph, Matrices
from forward.engines.layered import LayeredPlan
from forward.engines.nested import NestedPlan
from forward.interface.linearization import Linearization
from forward.interface.solver import Memory
from forward.medium import Medium
from forward.mesh import Faces, Mesh
from forward.model import DerivedModel, Model
from forward.probe import Probe
from forward.pulses.solver import PulsedSolver
from forward.solvers.mesh import MeshSolver
from forward.stages.choice import Layout
from forward.stages.chooser import Chooser
from forward.support.doubts import ignore
from tests.forward.problems import chosen, gap, near_pairs, setup

pytestmark = near_pairs


def test_a_choice_is_immutable_and_another_shares_nothing_stale():
    mesh, probe, medium, _ = setup(2, "plain")
    choice = chosen(Model(mesh, probe, 8), medium)
    with pytest.raises(FrozenInstanceError):
        choice.layout = None
    with pytest.raises(ValueError, match="read-only"):
        choice.sizes[0] = 1
    assert choice.whole.plan.unknowns == 4 * len(mesh.faces.pairs)
    assert replace(choice, sizes=choice.layout.sizes(0)).whole.plan.unknowns == len(
        mesh.faces.pairs
    )
    assert len(choice.layout.discretisation(1).directions) == 8
    assert len(replace(choice.layout, directions=12).discretisation(1).directions) == 12


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("physics", ["plain", "everything"])
def test_on_cells_of_its_own_the_solver_answers_in_the_users(physics, restricted):
    """It must equal a model on the finer mesh, summed or averaged over each of the user's cells."""
    mesh, probe, medium, frequency = setup(2, physics)
    roi = mesh.circle((3, 2.5), 1.6)
    fine = mesh.refine(mesh.circle((1, 2), 2))
    children = mesh.locate(fine.centers)[:, None] == np.arange(len(mesh.volumes))
    mean = children * fine.volumes[:, None] / mesh.volumes

    plain = Model(mesh, probe, 8, frequency)
    solver = MeshSolver(Chooser(Layout.of(plain.settings).on(fine, 8)), plain.solver.laplace)
    split = DerivedModel(solver, ignore)
    direct = plain.replace(mesh=fine).silenced()
    refined = Medium(*(children @ x for x in (medium.mua, medium.mus, medium.g)), medium.n)
    if restricted:
        split = split.restrict(medium, roi)
        direct = direct.restrict(refined, children @ roi)
    assert gap(split(medium), direct(refined)) < 1e-10 < gap(split(medium), plain(medium))

    found, expected = split.solve(medium), direct.solve(refined)
    assert gap(found.fluence, expected.fluence @ mean) < 1e-10
    assert gap(found.absorbed, expected.absorbed) < 1e-10
    assert gap(found.fluence_at([(1.1, 2.2)]), expected.fluence_at([(1.1, 2.2)])) < 1e-10
    found = split.factorize(medium).solve(emission=medium.mua, cells=roi)
    expected = direct.factorize(refined).solve(emission=refined.mua)
    assert gap(found.fluence, (expected.fluence @ mean)[roi]) < 1e-10

    jacobian = direct.jacobian(refined).mus @ children
    linear = split.linearize(medium)
    every = np.ones(linear.readings.shape, bool)
    assert gap(linear.vjp(1.0).mus, jacobian.sum(axis=(0, 1))) < 1e-10
    assert gap(linear.rows("mus", every, roi), jacobian[every][:, roi]) < 1e-10
    assert gap(linear.jvp(mus=medium.mua), jacobian @ medium.mua) < 1e-10
    glow = Fluorescence(split, medium, medium)(1.0 * roi)
    assert gap(glow, Fluorescence(direct, refined, refined)(1.0 * (children @ roi))) < 0.05


class Queue:
    """A `NodeSolver` without cells. Light passes six stages of 0.1 ns, and fades by exp(−Σ mua)."""

    region = None

    def __init__(self, settings, laplace):
        self.settings = settings
        self.laplace = laplace

    def at(self, laplace):
        return Queue(self.settings, laplace)

    def memory(self, optics, inflows=False):
        return Memory(8, 0)

    def doubts(self, optics, pairs, whole):
        return iter(())

    def linearize(self, optics, derivatives=True):
        reading = np.exp(-optics.coefficients[0].sum()) / (1 + 0.1 * self.laplace) ** 6
        return QueueLinearization(self.settings, reading)


class QueueLinearization(Linearization):
    jvp = rows = foreseen_doubts = None

    def __init__(self, settings, reading):
        self.mesh = settings.mesh
        self.probe = settings.probe
        self.readings = np.full((1, 1), reading)

    def pull(self, names, cotangent):
        return [-(cotangent * self.readings).sum() * np.ones(1) for _ in names]

    def found_doubts(self, pairs):
        return iter(())


def test_pulses_and_jax_need_only_the_protocol():
    edges = np.linspace(0, 2, 21)
    settings = Model(Mesh.slab([0, 1]), Probe([0], [1]), gates_ns=edges).settings
    first = Queue(settings, settings.timing.laplace[0])
    model = DerivedModel(PulsedSolver(settings.timing, first), ignore)
    exact = np.exp(-0.5) * np.diff(gamma(6, scale=0.1).cdf(edges))
    assert gap(jax.jit(model)(Medium(0.5, 1))[0, 0], exact) < 1e-3
    slope = jax.grad(lambda mua: model(Medium(mua, 1))[0, 0, 5])(0.5)
    assert slope == pytest.approx(-exact[5], rel=1e-3)


@pytest.mark.parametrize("plan", [NestedPlan, LayeredPlan])
def test_engines_solve_where_a_coarse_cell_meets_four_fine_ones(plan):
    """Cell 0 meets each of cells 1 to 4, which form a ring. Each face has its own size."""
    random = np.random.default_rng(0)
    neighbours = np.array([(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (2, 4), (3, 4)])
    order = np.argsort(neighbours.ravel(), kind="stable")
    cell, face = neighbours.ravel()[order], order // 2
    sizes = 1 + face % 3
    widths = np.bincount(cell, sizes).astype(int)
    at = np.cumsum(sizes) - sizes - (np.cumsum(widths) - widths)[cell]
    centers = np.array([(-1, 0, 0), (0.5, -1, -1), (0.5, -1, 1), (0.5, 1, -1), (0.5, 1, 1)])
    pairs, no_ports = np.argsort(order).reshape(-1, 2), np.zeros(0, int)
    planned = plan(
        Graph(cell, sizes, at, np.ones(16), pairs, no_ports, widths, centers, np.arange(5) == 1)
    )

    blocks = [x @ x.T for x in (random.normal(size=(width, 2 * width)) for width in widths)]
    whole = np.zeros((planned.unknowns,) * 2)
    for k, block in enumerate(blocks):
        ends = np.flatnonzero(cell == k)
        rows = np.concatenate([planned.starts[end] + np.arange(sizes[end]) for end in ends])
        whole[np.ix_(rows, rows)] += block
    assert np.array_equal(*planned.starts[pairs.T]) and planned.unknowns == sizes.sum() // 2

    pool = np.concatenate([block.ravel() for block in blocks])
    factors = planned.factorize(Matrices(pool, np.cumsum(widths**2) - widths**2, True))
    load, every = random.normal(size=(planned.unknowns, 2)), np.arange(5)
    found = factors.substitute(factors.condense(load, every), load[:0], every)
    assert gap(found, np.linalg.solve(whole, load)) < 1e-12


def test_faces_hold_a_coarse_one_that_meets_four():
    """Each of five cells has one face. The first, 2 mm wide, is tiled by the others."""
    centers = np.array([(0, 0, 0), *[(0, y, z) for y in (-0.5, 0.5) for z in (-0.5, 0.5)]])
    faces = Faces(
        pairs=np.array([(0, 1), (0, 2), (0, 3), (0, 4)]),
        normals=np.outer([1, -1, -1, -1, -1], [1, 0, 0])[:, None],
        areas=np.array([[4.0], [1], [1], [1], [1]]),
        centers=centers[:, None],
        boundary=np.zeros(0, int),
        open=np.zeros(0, bool),
    )
    assert faces.shared_areas.tolist() == [1, 1, 1, 1]
    points = np.array([(0, 0.1, -0.9), (0, -0.2, 0.3), (0, 0.7, 0.7)])
    assert faces.beyond(np.array([0, 0, 4]), points).tolist() == [3, 2, 0]


def test_cells_that_leave_the_users_empty_are_refused():
    mesh = Mesh.rectangle(2, 1)
    settings = Model(mesh, directions=8).settings
    with pytest.raises(ValueError, match="leaves some of the user's cells empty"):
        Layout.of(settings).on(Mesh.rectangle(1, 1), 8)
