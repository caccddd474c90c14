import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path

from forward.light.optodes import patches
from forward.medium import Medium
from forward.mesh import Mesh, plane
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError
from tests.forward.outlines import ELL, area, circle, spiral, untangled

seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)

STRAIGHT = {
    "ell": ELL,
    "clockwise and closed": [*ELL[::-1], ELL[-1]],
    "triangle": [(0, 0), (40, 0), (10, 30)],
    "needle": [(0, 0), (60, 0), (55, 1)],
    "star": circle(np.resize([30, 6], (14, 1)), 14),
    "slit": [(0, 0), (30, 0), (30, 20), (15.001, 20), (15.001, 3), (15, 4), (15, 19), (0, 20)],
    "far from the origin": np.add(ELL, 1e5),
}


@pytest.mark.parametrize("outline", STRAIGHT.values(), ids=STRAIGHT)
def test_straight_sides_are_kept_exactly(outline):
    mesh = Mesh.polygon(outline, 2)
    assert mesh.volumes.sum() == pytest.approx(area(outline), rel=1e-7)
    assert Path(outline).contains_points(mesh.centers).all()
    assert np.linalg.norm(mesh.points[:, None] - outline, axis=2).min(axis=0).max() < 1e-9


def test_a_finely_sampled_outline_gives_the_same_cells():
    sides = zip(ELL, np.roll(ELL, -1, axis=0), strict=True)
    dense = np.vstack([np.linspace(a, b, 300, endpoint=False) for a, b in sides])
    found, sparse = Mesh.polygon(np.roll(dense, 77, axis=0), 2), Mesh.polygon(ELL, 2)
    assert len(found.cells) == 300
    np.testing.assert_allclose(np.sort(found.volumes), np.sort(sparse.volumes))


def test_a_smooth_outline_gets_well_shaped_cells_and_takes_optodes():
    outline = circle(25 + 7 * circle(1, 900)[3 * np.arange(900) % 900, :1], 900)
    mesh = Mesh.polygon(outline, 2)
    sines = plane.corner_sines(mesh.points[mesh.cells])
    assert sines.min() > np.sin(np.radians(35))
    assert np.median(sines) > np.sin(np.radians(80))
    assert len(mesh.cells) == pytest.approx(area(outline) / 4, rel=0.25)
    assert len(set(patches(mesh, outline[::7], 2, "sources").optode)) == len(outline[::7])


def check_fills(outline, cell):
    mesh = Mesh.polygon(outline, cell)
    assert len(mesh.faces.loops) == 2
    assert mesh.volumes.sum() == pytest.approx(area(outline), rel=0.0101)
    assert Path(outline).contains_points(mesh.centers) @ mesh.volumes > 0.9 * area(outline)


@seeded
@given(st.integers(0, 10**6), st.integers(3, 30), st.floats(1.5, 30))
def test_any_simple_polygon(seed, count, cell):
    check_fills(untangled(np.random.default_rng(seed).uniform(0, 40, (count, 2))), cell)


@seeded
@given(st.integers(0, 10**6), st.integers(5, 120), st.floats(0, 0.5), st.floats(2, 30))
def test_any_rough_outline(seed, count, roughness, cell):
    radii = 20 - 20 * roughness * np.random.default_rng(seed).random((count, 1))
    check_fills(circle(radii, count), cell)


@pytest.mark.parametrize("width, cell", [(0.2, 10), (3, 2), (6.2, 5)])
def test_spirals(width, cell):
    check_fills(spiral(2, width), cell)


@pytest.mark.parametrize(
    "outline, message",
    [
        ([(0, 0), (4, 4), (4, 0), (0, 4)], r"itself at \(2, 2\)"),
        ([(0, 0), (8, 0), (8, 4), (4, 0), (0, 4)], r"itself at \(4, 0\)"),
        ([(0, 0), (1, 1), (2, 2)], "itself"),
        ([(0, 0), (1, 1), (0, 0)], "three or more"),
        ([(0, 0), (1, 1), (0, np.nan)], "finite"),
        (np.transpose(ELL), r"\(count, 2\)"),
    ],
)
def test_bad_outlines(outline, message):
    with pytest.raises(InputError, match=message):
        Mesh.polygon(outline, 1)


@pytest.mark.filterwarnings("ignore:Cells of .* mm under the optodes")  # alike on both meshes
@pytest.mark.parametrize("width, count, cell", [(2, 720, 1.25), (4, 64, 2), (2, 100, 3)])
def test_a_circle_reads_like_a_disc(width, count, cell):
    disc, outlined = Mesh.disc(20, cell), Mesh.polygon(circle(20, count, 0.3), cell)
    probe, tissue = Probe.ring(disc, 16, width), Medium(0.01, 1)
    np.testing.assert_allclose(
        Model(outlined, probe)(tissue), Model(disc, probe)(tissue), rtol=0.03
    )
