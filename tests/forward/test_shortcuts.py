"""Each path that exists for speed, against the general one or an independent solver."""

import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from forward.cells import axes, interpolation, stiffness
from forward.engines import bisection, dissection, fronts, nested
from forward.interface import solver
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from tests.forward.problems import chosen, gap, near_pairs, scattered_region, setup, tissue
from tests.forward.sparse_baseline import Assembled

pytestmark = near_pairs
GRID = Mesh.rectangle((5, 4), 1)


@pytest.mark.parametrize(
    "transform", [[[1, 0], [0, 3]], [[0.8, 0.6], [-0.6, 0.8]], [[1, 0], [0.5, 1]]]
)
@pytest.mark.parametrize(("light", "frequency"), [("diffuse", 0), ("collimated", 300)])
def test_parallelograms_give_what_general_cells_do(transform, light, frequency):
    random = np.random.default_rng(0)
    medium, probe, found = tissue(GRID, random, 0.8, 1.4), None, []
    for shake in (0, 1e-10):
        points = GRID.points @ transform
        points[GRID.cells[7, 0]] += shake
        mesh = Mesh(points, GRID.cells)
        probe = probe or Probe.ring(mesh, 3, 0.7, light)
        model = Model(mesh, probe, 16, frequency)
        assert (chosen(model).layout.shapes.kinds.max() == 0) == (not shake)
        jacobian = model.jacobian(medium)
        found.append((model(medium), model.solve(medium).fluence, jacobian.mua, jacobian.mus))
    assert max(map(gap, *found)) < 1e-7


@pytest.mark.parametrize("distortion", [None, "trapezoidal"])
def test_identical_cells_share_their_derivatives(distortion):
    mesh = Mesh.rectangle((6, 6), 1, distortion=distortion)
    model = Model(mesh, Probe.ring(mesh, 3), 16)
    medium = Medium(0.02, 1).paint(mesh.box((1, 1), (5, 3)), mua=0.005, mus=0.02)
    step = 1e-4 * medium.mus * np.random.default_rng(0).normal(size=len(mesh.cells))
    above, below = (model(medium.replace(mus=medium.mus + s)) for s in (step, -step))
    assert gap(model.jacobian(medium).mus @ step, (above - below) / 2) < 1e-6


def test_fronts_in_threads_and_small_steps(monkeypatch):
    monkeypatch.setattr(nested, "_THREADED", 0)
    monkeypatch.setattr(fronts, "_BATCH", 1000)
    monkeypatch.setattr(dissection, "_LARGE", 20)
    mesh = Mesh.disc(8, 1.5)
    random, model = np.random.default_rng(0), Model(mesh, directions=8)
    medium, inflow = tissue(mesh, random), random.random((3, len(mesh.faces.boundary), 8))
    with threadpool_limits(2):
        found = model.factorize(medium).solve(inflow).fluence
    assert gap(found, Assembled(model, medium).solve(inflow)) < 1e-10


@pytest.mark.parametrize("large", [0, 40, 10**6])
@pytest.mark.parametrize(("basis", "frequency"), [("normal", 0), ("normal", 300), ("xy", 0)])
def test_large_and_small_fronts_agree_with_a_sparse_solve(large, basis, frequency, monkeypatch):
    monkeypatch.setattr(dissection, "_LARGE", large)
    monkeypatch.setattr(dissection, "_LEAF", 20 if large == 40 else 100)
    monkeypatch.setattr(fronts, "_STRIP", 7)
    mesh, probe, medium, _ = setup(2, "plain")
    random, model = np.random.default_rng(0), Model(mesh, probe, 16, frequency, basis=basis)
    inflow = random.random((2, len(mesh.faces.boundary), 16))
    expected = Assembled(model, medium).solve(inflow)
    for used in (model, model.restrict(medium, scattered_region(mesh, random))):
        assert gap(used.factorize(medium).solve(inflow).fluence, expected) < 1e-10


def test_readings_of_an_inner_region_take_no_sweep(monkeypatch):
    mesh, probe, background, _ = setup(2, "plain")
    roi, model = mesh.circle((3, 2.5), 1.5), Model(mesh, probe, 16)
    medium = background.paint(roi, mua=0.1)
    expected, restricted = model(medium), model.restrict(background, roi)
    monkeypatch.delattr(nested, "put_rows")
    assert gap(restricted.solve(medium).readings, expected) < 1e-10


@pytest.mark.parametrize(("engine", "side"), [("nested", 40), ("layered", 12)])
@pytest.mark.parametrize("restricted", [False, True])
def test_the_memory_estimate_is_near_the_peak(engine, side, restricted, monkeypatch):
    estimates = []
    monkeypatch.setattr(solver, "require_memory", lambda needed, *_: estimates.append(needed))
    mesh = Mesh.rectangle((side, side), 1)
    model, medium = Model(mesh, engine=engine), tissue(mesh, np.random.default_rng(0))
    tracemalloc.start()
    try:
        with threadpool_limits(1):
            if restricted:
                model = model.restrict(medium, mesh.circle((side / 2, side / 2), 2))
            model.factorize(medium)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.8 < max(estimates) / peak < 1.6


@pytest.mark.parametrize("frequency", [0, 300])
@pytest.mark.parametrize("spread", [0, 0.005])
def test_interpolated_elements_equal_computed_ones(frequency, spread, monkeypatch):
    mesh, random = Mesh.block((24, 24, 16), 2), np.random.default_rng(0)
    mua, mus = random.uniform(0.01, 0.015, 1152), 3 + spread * random.random(1152)
    probe, fits = Probe([(5, 5, 0)], [(15, 9, 16)]), []
    model, medium = Model(mesh, probe, 24, frequency), Medium(mua, mus, 0.7, 1.4)
    points = interpolation.Family.points
    monkeypatch.setattr(interpolation.Family, "points", lambda x: fits.append(1) or points(x))
    found, count = model.jacobian(medium), len(fits)
    slopes = found.mus
    monkeypatch.setattr(interpolation, "_MOST_POINTS", 0)
    expected = model.jacobian(medium)
    assert gap(found.readings, expected.readings) < 1e-10 and gap(slopes, expected.mus) < 1e-8
    assert len(fits) == 2 * count > 0


def test_kept_tables_serve_only_the_media_that_they_were_made_for():
    mesh = Mesh.block((24, 24, 16), 2)
    random = np.random.default_rng(0)
    used = Model(mesh, Probe([(5, 5, 0)], [(15, 9, 16)]), 24)
    for top, mus, n in [
        (0.015, 1, 1.4),
        (0.015, 1, 1.4),
        (0.03, 1, 1.4),
        (0.03, 1.1, 1.4),
        (0.03, 1.1, 1),
    ]:
        medium = Medium(random.uniform(0.01, top, 1152), mus, n=n)
        assert np.array_equal(used(medium), used.replace()(medium))


@pytest.mark.parametrize(("g", "frequency"), [(0, 0), (0.9, 150), (-0.5, 400)])
def test_tables_along_the_axes_give_what_each_cell_s_own_modes_do(g, frequency, monkeypatch):
    mesh = Mesh.cylinder(7, 6, 2.5)
    random = np.random.default_rng(0)
    mua, musp = random.uniform(0, (0.04, 1), (len(mesh.volumes), 2)).T
    medium = Medium.from_reduced(mua, 0.5 + musp, g, n=1.4).paint(mesh.centers[:, 0] > 5, mus=0.0)
    model = Model(mesh, Probe.ring(mesh, 2, z=[0]), frequency_mhz=frequency, split=False)
    axes._table.cache_clear()
    found = model.linearize(medium).jacobian()
    slopes = found.mua, found.mus
    assert axes._table.cache_info().currsize
    monkeypatch.setattr(axes, "_DARKEST", 0)
    expected = model.jacobian(medium)
    assert gap(found.readings, expected.readings) < 1e-10
    assert max(map(gap, slopes, (expected.mua, expected.mus))) < 1e-7


def test_slopes_ahead_equal_those_computed_later(monkeypatch):
    mesh, probe, medium, _ = setup(2, "plain")
    model = Model(mesh, probe, 16, 200)
    ahead = model.jacobian(medium)
    monkeypatch.setattr(stiffness, "_ROOM_AHEAD", 0)
    later = model.jacobian(medium)
    assert gap(ahead.mua, later.mua) < 1e-13 and gap(ahead.mus, later.mus) < 1e-13


def test_cuts_bend_round_rich_faces(monkeypatch):
    """A clear ball lies across every plane through the middle of the body."""
    mesh = Mesh.block((40, 40, 40), 2)
    medium = Medium(0.01, 1).paint(mesh.sphere((20, 20, 20), 8), mus=0.001)
    model = Model(mesh, Probe([(20, 20, 0)], [(20, 20, 40)]), 24)
    bent = chosen(model.adapted(medium)).whole.plan.operations()
    readings = model(medium)
    monkeypatch.setattr(bisection, "_BENT_FROM", np.inf)
    plane = model.replace().adapted(medium)
    assert bent < 0.95 * chosen(plane).whole.plan.operations()
    assert gap(plane(medium), readings) < 1e-9


def test_many_points_read_as_a_few_do():
    mesh = Mesh.disc(6, 2)
    light = Model(mesh, Probe.ring(mesh, 2), 24).solve(Medium(0.02, 1))
    points = np.random.default_rng(0).uniform(-4, 4, (3000, 2))
    assert gap(light.fluence_at(points)[:, ::300], light.fluence_at(points[::300])) < 1e-12
