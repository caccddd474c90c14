"""Factors in single precision give what those in double do, or give way to them."""

import numpy as np
import pytest

from forward.derivatives import adjoint
from forward.engines.nested import NestedPlan
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.solvers import mesh as mesh_solver
from forward.stages import refinement
from forward.support import memory
from tests.forward.problems import gap

pytestmark = pytest.mark.filterwarnings("ignore::forward.support.errors.ResolutionWarning")
BAR = Mesh.block((120, 8, 8), 2)
PROBE = Probe([(5, 4, 0)], [(20, 4, 8), (60, 3, 8), (115, 4, 8)])
TISSUE = Medium(np.random.default_rng(0).uniform(0.005, 0.015, len(BAR.volumes)), 1, n=1.4)


@pytest.fixture
def precisions(monkeypatch):
    """Makes any body large enough, and lists whether each factorisation was in single."""
    made = []
    factorize = NestedPlan.factorize

    def listed(plan, matrices, saved=None, single=False):
        made.append(single)
        return factorize(plan, matrices, saved, single)

    monkeypatch.setattr(NestedPlan, "factorize", listed)
    monkeypatch.setattr(refinement, "_LARGE", 0)
    monkeypatch.setattr(refinement, "_COLUMN", 0)
    monkeypatch.setattr(refinement, "AT_ONCE", 2)
    return made


@pytest.mark.parametrize(("frequency", "clear"), [(0, False), (0, True), (200, False)])
def test_the_faintest_reading_and_its_slopes_keep_their_digits(
    frequency, clear, precisions, monkeypatch
):
    medium = TISSUE.paint(BAR.box((30, 0, 2), (50, 8, 4)), mus=0.01 if clear else 1)
    model = Model(BAR, PROBE, 24, frequency)
    single = model.jacobian(medium)
    slopes = single.mua
    monkeypatch.setattr(refinement, "_LARGE", np.inf)
    double = model.jacobian(medium)
    assert precisions == [True, False]
    assert abs(double.readings).min() < 1e-20 and slopes.dtype == double.mua.dtype
    assert abs(single.readings / double.readings - 1).max() < 1e-7
    assert max(map(gap, slopes[0], double.mua[0])) < 1e-7


@pytest.mark.parametrize("light", ["diffuse", "collimated"])
def test_rows_in_a_few_cells_keep_no_whole_adjoint(light, precisions, monkeypatch):
    model = Model(BAR, Probe(PROBE.sources, PROBE.detectors, light=light), 24)
    pairs = np.array([[True, False, True]])
    cells = BAR.box((0, 0, 0), (10, 8, 4))
    expected = model.jacobian(TISSUE).mus[pairs][:, cells]
    monkeypatch.setattr(adjoint, "_KEPT", 0)
    monkeypatch.setattr(adjoint, "AT_ONCE", 2)
    monkeypatch.delattr(adjoint.NodeLinearization, "_each_detector")
    found = model.linearize(TISSUE).rows("mus", pairs, cells)
    assert max(map(gap, found, expected)) < 1e-7


def test_a_void_that_defeats_single_precision_is_solved_in_double(precisions, monkeypatch):
    medium = TISSUE.paint(BAR.box((10, 0, 0), (110, 8, 8)), mua=0.0, mus=0.0)
    model = Model(BAR, PROBE, 24, split=False)
    found = model(medium)
    assert precisions == [True, False]
    monkeypatch.setattr(refinement, "_LARGE", np.inf)
    assert np.array_equal(found, model(medium))


def test_inflows_and_exteriors_stay_in_double_while_there_is_room(precisions):
    model = Model(BAR, PROBE, 24)
    model.factorize(TISSUE).solve()
    model.restrict(TISSUE, BAR.box((40, 2, 2), (50, 6, 6)))(TISSUE)
    assert precisions == [False] * 3


def test_short_of_memory_inflows_get_single_precision(precisions, monkeypatch):
    model = Model(BAR, PROBE, 24).adapted(TISSUE)
    double = model.factorize(TISSUE)
    needed = model.solver.memory(model.optics(TISSUE), inflows=True).peak
    monkeypatch.setattr(memory, "total_memory", lambda: 1.3 * needed)
    single = model.factorize(TISSUE)
    assert abs(single.solve().fluence / double.solve().fluence - 1).max() < 1e-7
    assert precisions == [False, True] and single.factored.export() is None


@pytest.mark.parametrize("options", [{}, {"moments": True}])
def test_a_region_with_a_vast_border_is_solved_with_the_whole_body(options, monkeypatch):
    mesh = Mesh.block((16, 12, 8), 2)
    roi = np.random.default_rng(0).random(len(mesh.volumes)) < 0.5
    model = Model(mesh, Probe([(3, 5, 0)], [(12, 6, 8)]), 24, **options)
    background = Medium(0.01, 1, n=1.4)
    medium = background.paint(roi, mua=0.02)
    expected = model.restrict(background, roi).linearize(medium)
    monkeypatch.setattr(mesh_solver, "_SMALL_BORDER", 0)
    monkeypatch.setattr(mesh_solver, "border", lambda *args: np.tile(mesh.faces.pairs, (9, 1)))
    restricted = model.restrict(background, roi)
    assert getattr(restricted.solver, "body", restricted.solver).exterior is None
    found = restricted.linearize(medium)
    ones = np.ones(found.readings.shape)
    assert gap(found.jacobian().mua, expected.jacobian().mua) < 1e-6
    assert gap(found.vjp(ones).mus, expected.vjp(ones).mus) < 1e-6
    assert gap(found.jvp(mua=1.0), expected.jvp(mua=1.0)) < 1e-6
