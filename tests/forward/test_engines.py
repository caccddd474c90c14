import numpy as np
import pytest

from forward.engines import Layered
from forward.engines.layered import grow_layers
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from tests.forward.problems import PHYSICS, body, chosen, gap, near_pairs, scattered_region, setup
from tests.forward.sparse_baseline import Assembled

pytestmark = near_pairs
ENGINES = ["nested", "layered"]


def engines_against_sparse(dim, eps, seed):
    """The largest gap to a sparse direct solve, over both engines and both cases."""
    random = np.random.default_rng(seed)
    mesh, _ = body(dim, random)
    count, roi = len(mesh.cells), scattered_region(mesh, random)
    background = Medium.from_scaled(random.uniform(1, 2, count), random.uniform(0, 1, count), eps)
    medium = background.paint(roi, mua=random.uniform(0, 1, count), mus=random.uniform(0, 2, count))
    inflow = random.random((3, len(mesh.faces.boundary), 12))
    expected = Assembled(Model(mesh, directions=12), medium).solve(inflow)
    gaps = []
    for engine in [*ENGINES, Layered(roi)]:
        model = Model(mesh, directions=12, engine=engine)
        for case in (model, model.restrict(background, roi)):
            gaps.append(gap(case.factorize(medium).solve(inflow).fluence, expected))
    return max(gaps)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("eps", [1, 1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize("seed", [0, 1])
def test_engines_agree_with_a_sparse_solve(dim, eps, seed):
    assert engines_against_sparse(dim, eps, seed) < 1e-8


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("engine", ENGINES)
def test_mirrors_and_modulation_agree_with_a_sparse_solve(dim, engine):
    mesh, _, medium, frequency = setup(dim, "everything")
    model = Model(mesh, None, 16, frequency, engine)
    inflow = np.random.default_rng(0).random((2, len(mesh.faces.boundary), 16))
    found = model.factorize(medium).solve(inflow)
    assert gap(found.fluence, Assembled(model, medium).solve(inflow)) < 1e-10
    assert found.balance.max() < 1e-6


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("physics", PHYSICS)
def test_restricted_model_equals_the_full_one(dim, engine, physics):
    mesh, probe, background, frequency = setup(dim, physics)
    random = np.random.default_rng(1)
    roi = scattered_region(mesh, random)
    medium = background.paint(roi, mua=0.1, mus=random.uniform(0.1, 3, len(roi)))
    full = Model(mesh, probe, 16, frequency)
    restricted = full.replace(engine=engine).restrict(background, roi)
    found, expected = restricted.solve(medium), full.solve(medium)
    for name in ("readings", "fluence", "absorbed", "escaped"):
        assert gap(getattr(found, name), getattr(expected, name)) < 1e-8
    assert gap(found.fluence_at(mesh.centers), expected.fluence_at(mesh.centers)) < 1e-8
    found, expected = restricted.jacobian(medium), full.jacobian(medium)
    assert gap(found.mua, expected.mua * roi) < 1e-8
    assert gap(found.mus, expected.mus * roi) < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("light", ["diffuse", "collimated"])
@pytest.mark.parametrize("region", ["all", "one", "all but one", "rim", "inside"])
def test_extreme_regions(engine, light, region):
    mesh = Mesh.rectangle((4, 4), 1)
    one, inside = np.arange(16) == 5, mesh.box((1, 1), (3, 3))
    roi = {"all": one | ~one, "one": one, "all but one": ~one, "rim": ~inside, "inside": inside}
    model = Model(mesh, Probe.ring(mesh, 3, 1, light), 8, engine=engine)
    background = Medium(0.01, 1, n=1.3)
    medium = background.paint(roi[region], mua=0.05)
    restricted = model.restrict(background, roi[region])
    assert gap(restricted.solve(medium).fluence, model.solve(medium).fluence) < 1e-10
    assert gap(restricted.jacobian(medium).mua, model.jacobian(medium).mua * roi[region]) < 1e-10


def test_readings_and_gradients_never_touch_the_exterior():
    mesh, probe, background, frequency = setup(2, "everything")
    roi = mesh.circle((3, 2.5), 1.5)
    restricted = Model(mesh, probe, 16, frequency).restrict(background, roi)
    medium = background.paint(roi, mua=0.1)
    expected = restricted.jacobian(medium).mua
    outside = restricted.solver.exterior.system
    outside.factors = outside.stiffness.pool = None
    assert np.array_equal(restricted.jacobian(medium).mua, expected)
    solution = restricted.solve(medium)
    assert np.isfinite(solution.readings).all()
    with pytest.raises((AttributeError, TypeError)):
        _ = solution.fluence


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("engine", ENGINES)
def test_chosen_cells(dim, engine):
    mesh, probe, medium, _ = setup(dim, "collimated")
    factorization = Model(mesh, probe, 12, engine=engine).factorize(medium)
    wanted = scattered_region(mesh, np.random.default_rng(2))
    for inflow in (None, lambda x, d: 1 + x[..., 0] * d[..., 0] ** 2):
        whole, some = factorization.solve(inflow), factorization.solve(inflow, cells=wanted)
        assert gap(some.fluence, whole.fluence[..., wanted]) < 1e-12
        assert gap(some.escaped, whole.escaped) < 1e-12


def test_layers_are_those_of_the_papers_figure():
    mesh = Mesh.rectangle((6, 6), 1)
    annular = chosen(Model(mesh, engine="layered")).whole.graph
    assert np.bincount(grow_layers(annular)).tolist() == [20, 12, 4]
    first = np.isin(np.arange(36), [7, 28])
    general = chosen(Model(mesh, engine=Layered(first))).whole.graph
    assert np.bincount(grow_layers(general)).tolist() == [2, 8, 12, 8, 4, 2]
