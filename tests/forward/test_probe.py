import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forward.light.optodes import patches
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError, UnitWarning
from tests.forward.outlines import ELL, circle

BOX = Mesh.grid([0, 1, 1.5, 4, 10], [0, 3, 6])


def pieces(mesh, position, width):
    """The end points `(pieces, 2, 2)` of what one optode covers."""
    found = patches(mesh, [position], width, "sources")
    start, end = mesh.faces.boundary_ends[found.slot].transpose(1, 0, 2)
    return np.stack([start + t[:, None] * (end - start) for t in (found.start, found.stop)], axis=1)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(0, 10) | st.sampled_from([0, 1, 4, 10]), st.floats(1e-6, 9))
def test_a_patch_covers_its_width_wherever_it_sits(x, width):
    ends = pieces(BOX, (x, 0), width)
    assert np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum() == pytest.approx(width, rel=1e-6)
    assert ends[..., 0].min() == pytest.approx(max(x - width / 2, 0), abs=1e-9)
    assert ends[..., 0].max() == pytest.approx(min(x + width / 2, 10), abs=1e-9)


def test_a_patch_wraps_round_the_corner_where_the_boundary_starts():
    np.testing.assert_allclose(pieces(BOX, (0, 0), 1), [[(0, 0.5), (0, 0)], [(0, 0), (0.5, 0)]])


def test_a_patch_on_a_hole_stays_on_it():
    full = Mesh.rectangle(6, 2)
    ends = pieces(Mesh(full.points, np.delete(full.cells, 4, axis=0)), (2, 2), 5)
    assert np.abs(ends - 3).max() == 1
    assert np.abs(ends[:, 1] - ends[:, 0]).sum() == pytest.approx(5)


def test_slab():
    found = patches(Mesh.slab([0, 0.05, 0.1]), np.float32([0.1, 0]), 2, "detectors")
    assert (found.slot.tolist(), found.start.tolist(), found.stop.tolist()) == (
        [1, 0],
        [0, 0],
        [1, 1],
    )


def test_coarse_and_fine_discs_take_each_others_optodes():
    coarse = Mesh.disc(40, 100)
    for mesh, positions in (
        (coarse.refine().refine(), circle(40, 37)),
        (Mesh.disc(40, 2), Probe.ring(coarse, 37).sources),
    ):
        assert len(set(patches(mesh, positions, 2, "sources").optode)) == 37


def test_ring_starts_at_plus_x_with_detectors_between():
    probe = Probe.ring(Mesh.disc(40, 2), 12)
    np.testing.assert_allclose(probe.sources, circle(40, 12), atol=0.02)
    np.testing.assert_allclose(probe.detectors, circle(40, 12, np.pi / 12), atol=0.02)
    assert repr(probe) == "Probe(12 diffuse sources, 12 detectors, 2 mm wide)"


def test_ring_is_the_same_on_any_mesh_of_a_body():
    coarse, fine = (Probe.ring(Mesh.polygon(ELL, cell), 4) for cell in (7, 3))
    np.testing.assert_allclose(coarse.sources, fine.sources, atol=1e-9)
    np.testing.assert_allclose(fine.sources[:2], [(40, 50 / 3), (20, 110 / 3)])


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: patches(BOX, [(0, 0), (5, 1)], 2, "sources"), r"sources\[1\].* 1 mm from"),
        (lambda: patches(BOX, [(11, 1)], 2, "sources"), r"point is \(10, 1\)"),
        (lambda: patches(Mesh.slab([0, 10]), [0.1], 2, "sources"), "from the boundary"),
        (lambda: patches(BOX, [[0], [1]], 2, "sources"), "2D mesh"),
        (lambda: Probe([(0, 0, 0, 0)], [(1, 0, 0, 0)]), "count, 3"),
        (lambda: Probe((0, 0), [(1, 0)]), "same dim"),
        (lambda: Probe([], [1]), "at least one"),
        (lambda: Probe([np.nan], [1]), "finite"),
        (lambda: Probe([0], [1], width=0), "positive"),
        (lambda: Probe([0], [1], light="laser"), "collimated"),
        (lambda: Probe.ring(BOX, 2.5), "whole number"),
        (lambda: Probe.ring(Mesh.slab([0, 1]), 4), "2D"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_probe_wider_than_the_body_warns():
    with pytest.warns(UnitWarning, match="metres"):
        Probe.ring(Mesh.disc(0.4, 0.1), 4)


@pytest.mark.parametrize("light", ["diffuse", "collimated"])
@pytest.mark.parametrize("mesh", [Mesh.rectangle((12, 4), 1), Mesh.block((12, 4, 4), 2)])
def test_each_optode_may_have_its_own_width(mesh, light):
    sources = np.array([(2.2, 0, 2), (3.1, 0, 2)])[:, : mesh.dim]
    detectors = np.array([(3, 4, 2), (9.3, 4, 2), (8, 4, 2)])[:, : mesh.dim]
    lit, seen = [0.3, 2], [3, 0.5, 1]

    def read(*probe):
        model = Model(mesh, Probe(*probe, light), 24, split=False)
        return model.silenced().solve(Medium(0.01, 0.3)).readings

    together = read(sources, detectors, (lit, seen))
    for source, detector in ((0, 0), (1, 1), (0, 2)):
        alone = read(sources, detectors, (lit[source], seen[detector]))
        assert together[source, detector] == pytest.approx(alone[source, detector], rel=1e-9)
    assert "0.3 to 2 and 1 mm wide" in repr(Probe(sources, detectors, (lit, 1)))


@pytest.mark.parametrize(
    ("width", "message"),
    [((1, [1, 2, 3]), "each of the 2 detectors"), ((1, [1, 0]), "positive"), ([1, 2, 3], "a pair")],
)
def test_wrong_widths_are_refused(width, message):
    with pytest.raises(InputError, match=message):
        Probe([(0, 0)], [(1, 0), (2, 0)], width)
