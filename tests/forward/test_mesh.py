import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forward.mesh import Mesh, as_mask
from forward.support.errors import InputError, UnitWarning
from tests.forward.outlines import ELL, area, circle

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def with_hole():
    full = Mesh.rectangle(6, 1)
    return Mesh(full.points, full.cells[~full.box((2, 2), (4, 3))])


MESHES = {
    "slab": Mesh.slab([0, 0.1, 0.5, 2, 3]),
    "rectangle": Mesh.rectangle((6, 4), 1),
    "graded": Mesh.rectangle((6, 4), 1, boundary_cell=0.3),
    "random": Mesh.rectangle(1, 0.2, distortion="random"),
    "trapezoidal": Mesh.rectangle(1, 0.2, distortion="trapezoidal"),
    "disc": Mesh.disc(10, 2),
    "polygon": Mesh.polygon(ELL, 7),
    "hole": with_hole(),
}
every_mesh = pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)


@every_mesh
def test_faces_satisfy_the_divergence_theorem(mesh):
    faces = mesh.faces
    flux = np.einsum("cf,cfi,cfj->cij", faces.areas, faces.normals, faces.ends.mean(axis=2))
    np.testing.assert_allclose(flux, mesh.volumes[:, None, None] * np.eye(mesh.dim), atol=1e-11)


@every_mesh
def test_pairs_face_each_other(mesh):
    faces = mesh.faces
    one, other = faces.pairs.T
    normals = faces.normals.reshape(faces.areas.size, -1)
    ends = faces.ends.reshape(faces.areas.size, 2, -1)
    assert np.array_equal(normals[other], -normals[one])
    assert np.array_equal(ends[other], ends[one, ::-1])
    assert sorted([*one, *other, *faces.boundary]) == list(range(faces.areas.size))


def test_boundary_runs_loop_by_loop_with_the_outer_one_first():
    faces = with_hole().faces
    outer, inner = np.split(faces.boundary_ends, faces.loops[1:-1])
    for loop, size in ((outer, 36), (inner, 2)):
        assert np.array_equal(loop[:, 1], np.roll(loop[:, 0], -1, axis=0))
        assert area(loop[:, 0]) == size


@every_mesh
def test_rebuilds_bit_for_bit_and_stays_read_only(mesh):
    for copy in (Mesh(mesh.points, mesh.cells), pickle.loads(pickle.dumps(mesh))):
        for name in ("points", "cells", "centers", "volumes"):
            assert np.array_equal(getattr(copy, name), getattr(mesh, name))
            assert not getattr(copy, name).flags.writeable
    with pytest.raises(AttributeError):
        mesh.points = None


@every_mesh
def test_mixed_orientation_and_narrow_types(mesh):
    cells = mesh.cells.astype(np.uint16)
    cells[::2] = cells[::2, ::-1]
    other = Mesh(mesh.points.astype(np.float32), cells)
    np.testing.assert_allclose(other.volumes, mesh.volumes, rtol=1e-4)
    assert len(other.faces.boundary) == len(mesh.faces.boundary)


@every_mesh
def test_locate(mesh):
    assert np.array_equal(mesh.locate(mesh.centers), np.arange(len(mesh.cells)))
    assert (mesh.locate(mesh.points) >= 0).all()
    middles = mesh.faces.boundary_ends.mean(axis=1)
    outward = mesh.faces.normals.reshape(-1, mesh.dim)[mesh.faces.boundary]
    assert np.array_equal(mesh.locate(middles), mesh.faces.boundary // mesh.cells.shape[1])
    assert (mesh.locate(middles + 1e-6 * outward) == -1).all()


@every_mesh
def test_refine_keeps_children_in_their_parent(mesh):
    fine = mesh.refine()
    count = 2**mesh.dim
    assert np.array_equal(mesh.locate(fine.centers), np.arange(len(fine.cells)) // count)
    np.testing.assert_allclose(fine.volumes.reshape(-1, count).sum(axis=1), mesh.volumes)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(st.sampled_from(list(MESHES)), st.integers(0, 10**6), st.floats(0, 1))
def test_refine_any_mask(name, seed, share):
    mesh, rng = MESHES[name], np.random.default_rng(seed)
    for _ in range(2):
        mask = rng.random(len(mesh.cells)) < share
        mask[rng.integers(len(mask))] = True
        fine = mesh.refine(mask)
        parents = mesh.locate(fine.centers)
        assert (np.diff(parents) >= 0).all()
        assert (np.bincount(parents)[mask] == 2**mesh.dim).all()
        np.testing.assert_allclose(np.bincount(parents, fine.volumes), mesh.volumes)
        mesh = fine


def test_refine_leaves_distant_cells_alone():
    mesh = Mesh.disc(30, 2)
    mask = mesh.circle((8, 3), 7)
    split = np.bincount(mesh.locate(mesh.refine(mask).centers)) > 1
    assert np.isin(mesh.cells[split], mesh.cells[mask]).any(axis=1).all()


def test_average_is_exact_for_polynomials():
    mesh = Mesh.rectangle((2, 1), 0.5, distortion="random")
    assert mesh.average(lambda x, y: x**3 * y**2) @ mesh.volumes == pytest.approx(4 / 3)
    np.testing.assert_allclose(mesh.average(lambda x, y: y), mesh.centers[:, 1])
    assert (mesh.average(lambda x, y: 0.3 + 0 * x) == 0.3).all()
    np.testing.assert_allclose(Mesh.slab([0, 1, 3]).average(lambda x: x**2), [1 / 3, 13 / 3])


def test_masks():
    mesh = Mesh.rectangle((3, 2), 1)
    assert np.flatnonzero(mesh.box((1, 0), (3, 1))).tolist() == [1, 2]
    assert np.flatnonzero(mesh.circle((0.5, 0.5), 1)).tolist() == [0, 1, 3]
    assert Mesh.slab([0, 1, 2, 3]).box(1, 3).tolist() == [False, True, True]


@pytest.mark.parametrize("radius, cell", [(40, 2), (20, 1.25), (5, 0.7), (10, 3)])
def test_disc(radius, cell):
    mesh = Mesh.disc(radius, cell)
    rim = mesh.faces.boundary_ends[:, 0]
    np.testing.assert_allclose(rim, circle(radius, len(rim)), atol=1e-12 * radius)
    assert np.median(mesh.faces.areas) == pytest.approx(cell, rel=0.2)
    assert np.ptp(mesh.volumes[mesh.faces.boundary // 4]) < 1e-10


@pytest.mark.parametrize(
    "build, size", [(Mesh.disc, 12), (Mesh.rectangle, 12), (Mesh.polygon, ELL[:3])]
)
def test_boundary_cell_shortens_boundary_faces(build, size):
    plain, graded = build(size, 2), build(size, 2, boundary_cell=0.5)
    assert len(graded.faces.boundary) == 4 * len(plain.faces.boundary)
    assert graded.volumes.sum() == pytest.approx(plain.volumes.sum())
    deep = plain.centers.mean(axis=0)
    assert graded.volumes[graded.locate(deep)] == pytest.approx(plain.volumes[plain.locate(deep)])


def test_the_papers_distorted_meshes():
    plain = Mesh.rectangle(1, 0.05).points

    def shift(kind, seed=0):
        mesh = Mesh.rectangle(1, 0.05, distortion=kind, seed=seed)
        assert mesh.volumes.sum() == pytest.approx(1)
        return (mesh.points - plain).reshape(21, 21, 2) / 0.05

    assert 0.19 < np.abs(shift("random")).max() <= 0.2
    assert np.array_equal(shift("random"), shift("random"))
    assert not np.array_equal(shift("random"), shift("random", 1))
    expected = np.zeros((21, 21, 2))
    expected[1::2, :, 1] = 0.8 * (-1.0) ** (np.arange(21) + 1)
    np.testing.assert_allclose(shift("trapezoidal"), expected, atol=1e-12)


def wound_past_a_full_turn():
    angles = np.linspace(0, 7, 12)
    ring = np.c_[np.cos(angles), np.sin(angles)]
    k = np.arange(11)
    return Mesh(np.vstack([ring, 2 * ring]), np.c_[k, k + 12, k + 13, k + 1])


HANGING = (
    [(0, 0), (1, 0), (1, 2), (0, 2), (2, 0), (2, 1), (1, 1), (2, 2)],
    [[0, 1, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]],
)
TWO = [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Mesh(SQUARE, [[0, 2, 1, 3]]), "folded"),
        (lambda: Mesh(SQUARE, [[0, 1, 2, 2]]), "degenerate"),
        (lambda: Mesh([(0, 0), (2, 0), (0.5, 0.5), (0, 2)], TWO[:1]), "not convex"),
        (lambda: Mesh([(0, 0), (1, 0), (2, 0), (0, 2)], TWO[:1]), "180"),
        (lambda: Mesh([*SQUARE, (0.5, 0), (0.5, 1)], [TWO[0], [1, 2, 5, 4]]), "overlap"),
        (lambda: Mesh(np.r_[SQUARE, np.add(SQUARE, 0.5)], TWO), "overlap"),
        (wound_past_a_full_turn, "overlap"),
        (lambda: Mesh(*HANGING), "conform"),
        (lambda: Mesh(np.r_[SQUARE, np.add(SQUARE, (1, 0))], TWO), "duplicate points"),
        (lambda: Mesh(np.r_[SQUARE, np.add(SQUARE, 3)], TWO), "2 pieces"),
        (lambda: Mesh(SQUARE, [[1, 2, 3, 4]]), "subtract 1"),
        (lambda: Mesh(SQUARE, [[0, 1, 2]]), "Mesh.polygon"),
        (lambda: Mesh(np.eye(4, 3), TWO[:1]), "3D"),
        (lambda: Mesh([0, 1, 2, 3], [[0, 1], [2, 3]]), "gap"),
        (lambda: Mesh.slab([0, 1, 1]), "increase"),
        (lambda: Mesh.slab([0, np.nan]), "finite"),
        (lambda: Mesh.slab(np.arange(2_000_002)), "limit"),
        (lambda: Mesh.disc(40, 1e-300), "limit"),
        (lambda: Mesh.rectangle(100, 0.002), "limit"),
        (lambda: Mesh.polygon(ELL, 0.002), "limit"),
        (lambda: Mesh.disc(40, 0), "positive"),
        (lambda: Mesh.disc("40", 2), "real numbers"),
        (lambda: Mesh.disc(40, 2, boundary_cell=3), "boundary_cell"),
        (lambda: Mesh.rectangle((1, 2, 3), 1), "width, height"),
        (lambda: Mesh.rectangle(4, 1, distortion="wavy"), "trapezoidal"),
        (lambda: Mesh.rectangle(4, 1, distortion="trapezoidal", degree=1), "degree"),
        (lambda: MESHES["disc"].box((1, 1), (0, 2)), "lower-left"),
        (lambda: MESHES["disc"].average(lambda x, y: x[0]), "one value per point"),
        (lambda: as_mask(MESHES["slab"], [0, 1, 1, 0]), "boolean"),
        (lambda: as_mask(MESHES["slab"], [True]), r"\(4,\)"),
        (lambda: as_mask(MESHES["slab"], [False] * 4), "empty"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_metres_warn_but_the_unit_square_does_not():
    with pytest.warns(UnitWarning, match="metres"):
        Mesh.disc(0.04, 0.01)
    with warnings.catch_warnings(action="error"):
        assert len(Mesh.rectangle(1, 0.05).cells) == 400
        assert len(Mesh.slab(np.linspace(0, 0.2, 160_001)).cells) == 160_000
