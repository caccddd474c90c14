"""Cells that the solver makes for itself: their geometry, the laws on them, and the promises."""

import pickle
import warnings

import jax
import numpy as np
import pytest

import otrecon as ot
from forward.cells.clear import _stiffness
from forward.mesh.boxes import WHOLE, Boxes
from forward.mesh.split import SplitMesh
from forward.model import DerivedModel
from forward.solvers.mesh import MeshSolver
from forward.stages.choice import Choice
from forward.stages.online import OnlineStage
from forward.stages.splitting import EFFORTS
from forward.support import memory
from forward.support.doubts import ignore
from tests.forward.problems import chosen, gap
from tests.forward.sparse_baseline import Assembled
from tests.forward.test_derivatives import loss_of, taylor_order

BALL = ot.Mesh.implicit(
    lambda *at: np.linalg.norm(np.stack(at, -1) - (0.2, -0.1, 0.3), axis=-1) - 5.3,
    (-6, -6, -3),
    (6, 6, 6),
    3,
)
ON_THE_BALL = np.array([(5.4, 0, 1), (0, 1, 5.5), (-2, -2, -3)])
BLOCK = ot.Mesh.block((18, 10, 8), 2)
PAIR = ot.Probe([(4.6, 5.3, 0)], [(12.9, 4.8, 0), (14, 5, 8)])
TISSUE = ot.Medium(0.01, 1, n=1.4)


def split_model(mesh, probe, **options):
    return ot.Model(mesh, probe, split="auto", **options).silenced()


def at_random(mesh, seed=0):
    """Halved twice along random axes, so that every kind of face meets every other."""
    random = np.random.default_rng(seed)
    boxes = Boxes.whole(len(mesh.volumes))
    for _ in range(2):
        boxes = boxes.halved(random.random((len(boxes), 3)) < 0.12)
    return SplitMesh(mesh, boxes.balanced(mesh.voxels))


def on_cells(model, mesh, degree):
    """The same model on cells that the test chose."""
    layout = model.solver.chosen.layout.on(mesh, model.directions)
    solver = MeshSolver(Choice.plain(layout, layout.sizes(degree)), model.solver.laplace)
    return DerivedModel(solver, ignore)


@pytest.mark.parametrize("mesh", [BALL, BLOCK])
def test_split_cells_tile_the_users(mesh):
    fine = at_random(mesh)
    faces = fine.faces
    assert np.bincount(fine.boxes.parents, fine.volumes) == pytest.approx(mesh.volumes)
    assert abs((faces.areas[..., None] * faces.normals).sum(axis=1)).max() < 1e-12
    walls = faces.areas.flat[faces.boundary].sum()
    assert walls == pytest.approx(mesh.faces.areas.flat[mesh.faces.boundary].sum(), rel=0.02)
    met = np.bincount(faces.pairs.ravel())
    assert {2, 4} <= set(met) and met.max() == 4
    whole = fine.volumes > 0.9 * fine.sides.prod(axis=1)
    assert np.array_equal(fine.locate(fine.centers[whole]), np.flatnonzero(whole))
    assert fine.locate([(50, 0, 0)]) == [-1]


def test_joints_pass_a_linear_field_exactly():
    """Without absorption, x · a + c − Ω · a / μs solves the transport equation."""
    slope = np.array([0.3, -0.2, 0.5])
    model = on_cells(ot.Model(BLOCK, directions=24, split=False), at_random(BLOCK), 2)
    stage = model.factorize(ot.Medium(0, 2)).factored
    faces = stage.layout.mesh.faces
    walls = stage.offline.discretisation.rule.walls
    vectors = stage.offline.discretisation.rule.harmonics.vectors
    inward = np.where(walls.leaves[walls.kind], -1, 1) * (vectors @ slope)
    inflow = 9 + (faces.centers.reshape(-1, 3)[faces.boundary] @ slope)[:, None] - inward / 2
    light = OnlineStage(stage.offline, inflow[..., None])
    found = light.fluence(np.arange(len(faces.areas)))[:, 0]
    assert gap(found, 9 + stage.layout.mesh.centers @ slope) < 1e-9


@pytest.mark.parametrize("engine", ["nested", "layered"])
def test_engines_agree_with_a_sparse_solve_across_joints(engine):
    fine = at_random(BALL)
    model = on_cells(ot.Model(BALL, directions=24, engine=engine, split=False), fine, 2)
    medium = TISSUE.replace(mua=np.random.default_rng(0).uniform(0.01, 0.1, len(BALL.volumes)))
    stage = model.factorize(medium)
    inflow = np.random.default_rng(1).random((1, len(stage.positions), 1)) * np.ones(24)
    layout = chosen(model, medium).layout
    expected = Assembled(model, medium).solve(layout.on_walls(inflow[0])[None])
    assert gap(stage.solve(inflow).fluence, layout.cell_map.mean(expected.T).T) < 1e-9


@pytest.mark.parametrize(("light", "frequency"), [("diffuse", 0), ("collimated", 300)])
@pytest.mark.slow
def test_laws_and_derivatives_on_split_cut_and_clear_cells(light, frequency):
    probe = ot.Probe(ON_THE_BALL, ON_THE_BALL, 3.5, light)
    medium = TISSUE.replace(g=0.3).paint(BALL.centers[:, 2] > 3, mua=0.001, mus=0.01)
    model = split_model(BALL, probe, directions=24, frequency_mhz=frequency).adapted(medium)
    choice = chosen(model, medium)
    assert choice.clear.any() and choice.whole.numbering.means.nnz

    solution = model.solve(medium)
    assert solution.balance.max() < 1e-6
    assert gap(solution.fluence @ (medium.mua * BALL.volumes), solution.absorbed) < 1e-12
    if light == "diffuse":
        ratio = solution.readings / solution.readings.T
        assert abs(ratio * ratio[:, 0] / ratio[:, :1] - 1).max() < 1e-8
    step = 1e-4 * np.random.default_rng(0).uniform(0.2, 1, len(BALL.volumes))
    name = "mua" if frequency else "mus"
    assert taylor_order(loss_of(model), medium, name, step) == pytest.approx(2, abs=0.1)


def test_a_clear_cell_never_makes_light_negative():
    """From its stiffness, the response of each direction's outflow to its inflow is recovered."""
    layout = chosen(ot.Model(BALL, split=False)).layout
    shapes = layout.shapes
    cells = np.flatnonzero((shapes.areas > 0).all(axis=1) & (shapes.whole.max(axis=1) == 1))
    shapes = shapes.select(cells, np.tile(np.arange(7), (len(cells), 1)))
    cosines = layout.harmonics.cosines(shapes.normals).mT
    signed = shapes.areas[:, None] * cosines
    less_mean = np.eye(7) - (abs(signed) / abs(signed).sum(axis=2, keepdims=True))[:, :, None]
    stiffness = less_mean.mT @ _stiffness(shapes, layout.harmonics.vectors, cosines) @ less_mean
    stiffness += 1e8 * signed[..., None] * signed[..., None, :]  # streaming, in a void
    flux = abs(signed)[..., None] * np.eye(7)
    response = np.linalg.solve(flux + stiffness, flux - stiffness)
    assert len(cells) and response.min() > -1e-4
    assert response.sum(axis=3) == pytest.approx(1, abs=1e-4)


def test_a_model_answers_in_the_users_cells_and_walls():
    model = split_model(BLOCK, PAIR)
    plain = model.replace(split=False)
    assert len(chosen(model, TISSUE).sizes) > 2 * len(BLOCK.volumes)
    stages = model.factorize(TISSUE), plain.factorize(TISSUE)
    assert np.array_equal(stages[0].positions, stages[1].positions)
    found, expected = (stage.solve(lambda x, _: 1.0 * (x[..., 0] < 6)) for stage in stages)
    assert found.fluence == pytest.approx(expected.fluence, rel=0.1)
    assert found.balance < 1e-10

    linear = model.linearize(TISSUE)
    jacobian = linear.jacobian().mua
    step = 1e-6 * np.random.default_rng(0).random(len(BLOCK.volumes))
    change = model.adapted(TISSUE)(TISSUE.replace(mua=0.01 + step)) - linear.readings
    assert np.asarray(change) == pytest.approx(jacobian @ step, rel=1e-3)


def test_case_two_updates_and_jax_on_split_cells():
    probe = ot.Probe(PAIR.sources, PAIR.detectors, light="collimated")
    model = split_model(BLOCK, probe, directions=24, angular=0)
    roi = BLOCK.box((4, 2, 0), (10, 6, 4))  # its border runs through the source's fine cells
    medium = TISSUE.paint(roi, mua=0.02)
    full = model.adapted(TISSUE)
    restricted = model.restrict(TISSUE, roi)
    assert gap(restricted(medium), full(medium)) < 1e-9
    assert gap(restricted.jacobian(medium).mus, full.jacobian(medium).mus * roi) < 1e-8
    assert gap(restricted.solve(medium).fluence, full.solve(medium).fluence) < 1e-9
    assert gap(full.factorize(TISSUE).update(medium).solve().readings, full(medium)) < 1e-7

    both = ot.Medium(np.array([[0.01], [0.3]]) * np.ones(len(roi)), np.ones((2, len(roi))), n=1.4)
    batch = jax.jit(jax.vmap(model))(both)
    assert np.asarray(batch[1]) == pytest.approx(np.asarray(model(TISSUE.replace(mua=0.3))))


def test_gates_and_emission_on_split_cells():
    model = split_model(BLOCK, PAIR, directions=24, angular=0)
    gated = model.replace(gates_ns=np.linspace(0, 3, 7))
    # Gates split further, for their rising edge.
    steady = on_cells(model, gated.solver.body.choice(gated.optics(TISSUE)).layout.mesh, 0)(TISSUE)
    assert np.asarray(gated(TISSUE).sum(axis=-1)) == pytest.approx(np.asarray(steady), rel=0.01)
    power = 1.0 * BLOCK.sphere((11, 5, 2), 3)
    direct = model.factorize(TISSUE).solve(emission=power).readings
    assert gap(ot.Bioluminescence(model, TISSUE)(power), direct) < 1e-9


def test_cells_split_only_as_far_as_the_pairs_need():
    mesh = ot.Mesh.block((50, 12, 8), 2)

    def finest(probe):
        return chosen(split_model(mesh, probe), TISSUE).layout.mesh.sides.min()

    sizes = [finest(ot.Probe([(5, 6, 0)], [(5 + x, 6, 0), (5, 6, 0)])) for x in (3, 8, 40)]
    assert sizes == [0.5, 1, 2]
    assert finest(None) == 2


def test_a_dark_layer_splits_across_itself_alone():
    mesh = ot.Mesh.block((16, 16, 20), 2)
    dark = abs(mesh.centers[:, 2] - 10) < 2
    model = split_model(mesh, ot.Probe([(8, 8, 0)], [(8, 8, 20)]))
    boxes = chosen(model, TISSUE.paint(dark, mua=0.5)).layout.mesh.boxes
    assert (boxes.spans[:, :2] == WHOLE).all()
    assert np.array_equal(boxes.spans[:, 2] < WHOLE, dark[boxes.parents])


def test_an_adapted_model_keeps_its_cells_directions_and_degrees():
    model = split_model(BLOCK, PAIR)
    other = TISSUE.paint(BLOCK.centers[:, 2] < 2, mus=0).paint(BLOCK.centers[:, 2] > 6, mua=0.5)
    assert chosen(model, other).layout.directions == 96
    assert chosen(model.replace(directions=48), other).layout.directions == 48
    for fixed in (model.adapted(TISSUE), model.restrict(TISSUE, BLOCK.centers[:, 0] > 16)):
        assert chosen(fixed, other) is chosen(fixed, TISSUE)
        assert chosen(fixed, other).layout.directions == 48


@pytest.mark.parametrize("dim", [2, 3])
def test_files_hold_the_chosen_cells(dim, tmp_path, monkeypatch):
    mesh = BLOCK if dim == 3 else ot.Mesh.rectangle((18, 8), 2)
    probe = ot.Probe(PAIR.sources[:, :: 4 - dim], PAIR.detectors[:, :: 4 - dim], 4)
    model = split_model(mesh, probe)
    medium = TISSUE.paint(abs(mesh.centers[:, -1] - 7) < 1, mus=0.01)
    restricted = model.restrict(medium, mesh.centers[:, 0] > 16)
    ot.save(tmp_path / "stage.npz", model.factorize(medium))
    ot.save(tmp_path / "restricted.npz", restricted)
    expected = restricted(medium)
    assert gap(pickle.loads(pickle.dumps(restricted))(medium), expected) < 1e-12

    # As if a later release chose otherwise.
    monkeypatch.setitem(EFFORTS, "auto", EFFORTS["none"])
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ot.ResolutionWarning)
        assert gap(ot.load(tmp_path / "restricted.npz")(medium), expected) < 1e-9
        stage = ot.load(tmp_path / "stage.npz")
        assert gap(stage.solve().readings, expected) < 1e-9
        assert stage.model.solver.chosen is not stage.model.adapted(medium).solver.chosen


@pytest.mark.parametrize("call", ["solve", "factorize", "restrict"])
def test_short_of_memory_it_splits_less_and_warns(call, monkeypatch):
    probe = ot.Probe(PAIR.sources, [(8, 5, 0)])
    roi = BLOCK.centers[:, 0] > 14
    plain = ot.Model(BLOCK, probe, split=False).silenced()
    if call == "restrict":
        plain = plain.restrict(TISSUE, roi)
    needed = plain.solver.memory(plain.optics(TISSUE), call == "factorize").peak
    monkeypatch.setattr(memory, "total_memory", lambda: needed / 0.89)
    model = ot.Model(BLOCK, probe, split="auto")
    with warnings.catch_warnings(record=True, action="always") as caught:
        getattr(model, call)(TISSUE, *[roi] * (call == "restrict"))
    assert any("split less" in str(each.message) for each in caught)


def test_the_estimate_of_error_refines_the_solvers_cells():
    mesh = ot.Mesh.rectangle((30, 14), 2)
    model = ot.Model(mesh, ot.Probe([(10.5, 0)], [(13.6, 0)]), split=False)
    truth = model.replace(mesh=mesh.refine().refine().refine(), angular="auto")(TISSUE)
    with pytest.warns(ot.ResolutionWarning, match="under the optodes"):
        assert abs(model(TISSUE) / truth - 1) > 0.1
    split = model.replace(split="auto")
    assert abs(split(TISSUE) / truth - 1) < 0.03
    assert ot.discretisation_error(split, TISSUE).cells < 0.03


@pytest.mark.parametrize("split", [True, 1, 0, "Auto", "none"])
def test_other_values_are_refused(split):
    with pytest.raises(ot.InputError, match="or False"):
        ot.Model(BLOCK, split=split)


def test_a_fibre_that_files_give_twice_splits_no_cells():
    mesh = ot.Mesh.block((40, 20, 10), 2)
    fibres = np.array([(10.3, 9.6, 0), (30.1, 10.2, 0)])
    counts = []
    for shift in (0, 0.02, 3):
        model = ot.Model(mesh, ot.Probe(fibres, fibres + np.array([shift, 0, 0])))
        counts.append(len(model.solver.choice(model.optics(ot.Medium(0.01, 1))).sizes))
    assert counts[0] == counts[1] < counts[2] / 2


@pytest.mark.parametrize("mua", [0.01, 0.1])
def test_a_mottled_medium_costs_about_what_a_plain_one_does(mua):
    mesh = ot.Mesh.block((30, 30, 21), 3)
    model = ot.Model(mesh, ot.Probe([(7, 14, 0)], [(23, 16, 0)]), 24)
    mottled = mua * np.random.default_rng(0).uniform(0.8, 1.2, len(mesh.volumes))
    plain, uneven = (model.solver.choice(model.optics(ot.Medium(x, 1))) for x in (mua, mottled))
    assert uneven.whole.plan.operations() < 1.5 * plain.whole.plan.operations()
