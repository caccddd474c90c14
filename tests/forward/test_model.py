import pickle
import warnings

import jax
import numpy as np
import pytest

from forward.accuracy import discretisation_error
from forward.angles.directions import Directions
from forward.light.phase import amplitude, phase_lag
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support import memory
from forward.support.errors import InputError, ResolutionWarning, UnitWarning
from tests.forward.problems import gap, near_pairs

pytestmark = near_pairs
MESH = Mesh.rectangle((8, 6), 1)
PROBE = Probe.ring(MESH, 3)
MODEL = Model(MESH, PROBE, 8)
TISSUE = Medium(0.01, 1)
ROI = MESH.circle((4, 3), 2)

MISTAKES = {
    "even": lambda: Model(MESH, PROBE, 7),
    "1024": lambda: Model(MESH, PROBE, 10**6),
    "made for 2D": lambda: Model(MESH, PROBE, Directions.paper(8, 1)),
    "4, 12, 24": lambda: Directions.paper(20, 2),
    "second moments": lambda: Directions([-0.5, 0.5], [0.5, 0.5]),
    "one opposite": lambda: Directions([-(0.5**0.5), (1 / 6) ** 0.5], [0.5, 0.5]),
    "'nested', 'layered'": lambda: Model(MESH, PROBE, engine="Nested"),
    "steady light": lambda: Model(MESH, PROBE, frequency_mhz=-1),
    "from the boundary": lambda: Model(MESH, Probe([(4, 3)], [(0, 1)])),
    "a Mesh and a Probe": lambda: Model(PROBE, MESH),
    "slanted": lambda: Model(Mesh.disc(5, 2), basis="xy"),
    "no probe": lambda: Model(MESH)(TISSUE),
    "Pass a Medium": lambda: MODEL(0.01),
    r"expected one number or \(48,\)": lambda: MODEL(Medium(np.ones(5), 1)),
    "empty": lambda: MODEL.restrict(TISSUE, ROI & False),
    "outside the region": lambda: MODEL.restrict(TISSUE, ROI)(TISSUE.paint(~ROI, g=0.1)),
    "new index": lambda: MODEL.restrict(TISSUE, ROI)(TISSUE.replace(n=1.4)),
    "traced": lambda: jax.jit(MODEL.solve)(TISSUE),
    "faces by directions": lambda: MODEL.factorize(TISSUE).solve(np.ones((3, 8))),
    "NaN": lambda: MODEL.factorize(TISSUE).solve(lambda x, d: np.nan),
    "broadcasts": lambda: MODEL.factorize(TISSUE).solve(lambda x, d: x),
    "outside the mesh": lambda: MODEL.solve(TISSUE).fluence_at([(9, 1)]),
    "cotangent": lambda: MODEL.linearize(TISSUE).vjp(np.ones(3)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(InputError, match=message):
        MISTAKES[message]()


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="64"):
        MODEL(TISSUE)


def test_what_will_not_fit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 8e9)
    model = Model(Mesh.rectangle((100, 100), 1), PROBE.__class__([(0, 5)], [(5, 0)]), 256)
    with pytest.raises(InputError, match=r"needs about .* GB .* fewer directions"):
        model(TISSUE)
    assert not model.solver.chosen.layout._by_index


@pytest.mark.filterwarnings("ignore:.* readings are negative")  # as the slip leaves no light
def test_unit_slips_warn():
    with pytest.warns(UnitWarning, match="Hz"):
        Model(MESH, PROBE, frequency_mhz=100e6)
    with pytest.warns(UnitWarning, match="GHz"):
        Model(MESH, PROBE, frequency_mhz=0.1)
    with pytest.warns(UnitWarning, match="All the optodes"):
        Model(MESH, Probe(PROBE.sources / 1000, PROBE.detectors / 1000))
    with pytest.warns(UnitWarning, match="slab"):
        Model(Mesh.slab([0, 0.02]), Probe([0], [0.02]))
    with pytest.warns(UnitWarning, match="per metre"):
        MODEL.linearize(Medium(10, 1000))


@pytest.mark.filterwarnings("ignore:Cells of .* are too thick")
def test_low_resolution_warns():
    with pytest.warns(ResolutionWarning, match="negative"):
        Model(MESH, Probe.ring(MESH, 8, 0.5), 8).solve(Medium(0.01, 0))
    mesh = Mesh.disc(10, 4)
    with pytest.warns(ResolutionWarning, match="Energy"):
        Model(mesh, Probe.ring(mesh, 3), matching="midpoint").solve(Medium(0.05, 0.5))
    Model(mesh, Probe.ring(mesh, 3)).solve(Medium(0.05, 0.5))  # whose energy balances


def test_inflow_as_array_function_or_batch():
    factorization = MODEL.factorize(TISSUE)

    def inflow(x, d):
        return (1 + x[..., 0]) * d[..., 1] ** 2

    array = inflow(factorization.positions[:, None], factorization.directions.vectors)
    single = factorization.solve(inflow)
    batch = factorization.solve(np.arange(6).reshape(2, 3, 1, 1) * array)
    assert single.fluence.shape == (48,)
    assert batch.readings.shape == (2, 3, 3)
    assert gap(batch.fluence[1, 2], 5 * single.fluence) < 1e-12
    assert gap(factorization.solve([inflow, inflow]).readings[1], single.readings) < 1e-12
    assert gap(factorization.solve(1j * array).fluence, 1j * single.fluence) < 1e-12
    assert gap(factorization.solve().readings, MODEL(TISSUE)) < 1e-12


@pytest.mark.filterwarnings("ignore:Cells of 1 mm are too thick")
def test_narrow_types_and_narrow_optodes():
    expected = MODEL(Medium(0.5, 2))
    assert gap(MODEL(Medium(np.full(48, 0.5, np.float32), np.full(48, 2))), expected) < 1e-14
    wide, narrow = (Model(MESH, Probe([(0, 2.5)], [(8, 3.5)], w), 8)(TISSUE) for w in (1, 1e-6))
    assert gap(narrow * 1e6, wide) < 1e-8


def test_models_are_immutable_and_travel_between_processes():
    with pytest.raises(AttributeError, match="replace"):
        MODEL.frequency_mhz = 100
    restricted = MODEL.restrict(TISSUE, ROI)
    medium = TISSUE.paint(ROI, mua=0.1)
    assert gap(pickle.loads(pickle.dumps(restricted))(medium), MODEL(medium)) < 1e-12


def test_phase_is_continuous_past_a_full_turn():
    probe = Probe([(0, 0)], [(x, 0) for x in (30, 10, 50, 20, 40, 60)])
    lag = 13.0 * probe.detectors[:, 0][None]
    readings = 0.5 * np.exp(-1j * np.radians(lag))
    readings[0, -1] = lag[0, -1] = np.nan
    np.testing.assert_allclose(phase_lag(readings, probe), lag)
    np.testing.assert_allclose(phase_lag(readings), lag % 360)
    np.testing.assert_allclose(amplitude(readings)[0, :-1], 0.5)


def test_discretisation_error_sees_each_kind_of_error():
    slab = Model(Mesh.slab([0, 1, 3]), Probe([0], [0, 3]), 4)
    error = discretisation_error(slab, TISSUE)
    assert error.cells.max() < 1e-12  # slab cells are exact
    true = abs(slab(TISSUE) / slab.replace(directions=128)(TISSUE) - 1)
    assert error.directions == pytest.approx(np.asarray(true), rel=0.1)
    uneven = TISSUE.paint(ROI, mua=0.2)
    finest = MESH.refine().refine()
    fine = MODEL.replace(mesh=finest)(Medium(uneven.mua[MESH.locate(finest.centers)], 1))
    true = np.linalg.norm(MODEL(uneven) / fine - 1)
    assert 0.5 < np.linalg.norm(discretisation_error(MODEL, uneven).cells) / true < 1.5


@pytest.mark.parametrize(
    ("radius", "cell", "mua", "musp", "frequency"),
    [(12, 1, 0.3, 1, 0), (12, 2, 0.1, 1, 0), (20, 2.7, 0.005, 1.2, 1500)],
)
def test_thick_cells_warn_and_name_a_size_that_will_do(radius, cell, mua, musp, frequency):
    def spread(cell):
        mesh = Mesh.disc(radius, cell)
        model = Model(mesh, Probe.ring(mesh, 8, 4), frequency_mhz=frequency, angular="auto")
        readings = np.asarray(model(Medium.from_reduced(mua, musp, 0.9, 1.4)))
        same = np.array([np.roll(row, -i) for i, row in enumerate(readings)])
        return abs(same / same[0] - 1).max()

    with pytest.warns(ResolutionWarning, match="too thick") as caught:
        assert spread(cell) > 0.2
    with warnings.catch_warnings(action="error"):
        assert spread(float(str(caught[0].message).split()[-2])) < 0.2
