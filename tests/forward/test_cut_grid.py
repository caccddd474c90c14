"""3D meshes and the optodes on them, against exact geometry."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forward.angles.directions import choose
from forward.light.optodes import nearest_points, patches
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError

BLOCK, BALL = Mesh.block((12, 10, 8), 2), Mesh.ball(10, 2)


def covered(mesh, position, width):
    """The area of each wall that an optode stands for, and the walls' centroids."""
    shares = patches(mesh, [position], width, "optodes").coverage.toarray()[:, 0]
    walls = mesh.faces.boundary
    return shares * mesh.faces.areas.flat[walls], mesh.faces.centers.reshape(-1, 3)[walls]


def test_volumes_and_areas_converge_at_second_order():
    for make, volume, area in (
        (lambda cell: Mesh.ball(10, cell), 4000 * np.pi / 3, 400 * np.pi),
        (lambda cell: Mesh.cylinder(10, 6, cell), 600 * np.pi, 320 * np.pi),
    ):
        coarse, fine = (
            np.array([mesh.volumes.sum() / volume, mesh.faces.surface.areas.sum() / area]) - 1
            for mesh in (make(2), make(1))
        )
        assert (abs(fine) < 0.007).all() and (abs(fine) < abs(coarse) / 3).all()


def test_a_slanted_plane_is_cut_exactly():
    mesh = Mesh.implicit(lambda x, y, z: x + 2 * y + 3 * z - 7.3, (0, 0, 0), (8, 4, 3), 1)
    assert mesh.volumes.sum() == pytest.approx(7.3**3 / 36)
    assert mesh.volumes @ mesh.centers / mesh.volumes.sum() == pytest.approx(
        7.3 / np.array([4, 8, 12])
    )
    assert mesh.refine().volumes.sum() == pytest.approx(7.3**3 / 36)
    assert mesh.refine(mesh.sphere((1, 1, 1), 1)).volumes.sum() == pytest.approx(7.3**3 / 36)
    assert mesh.average(lambda x, y, z: x - z) == pytest.approx(mesh.centers @ [1, 0, -1])
    points = np.random.default_rng(0).uniform(-1, 5, (2000, 3))
    assert np.array_equal(
        mesh.locate(points) >= 0, (points > 0).all(axis=1) & (points @ [1, 2, 3] < 7.3)
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 12]), st.sampled_from([0.0, 0.02, 2.0]))
@pytest.mark.slow
def test_any_level_function_gives_closed_cells_that_conserve_light(seed, digits, mus):
    """Noise makes every kind of cut, and rounding puts the surface through vertices."""
    random = np.random.default_rng(seed)
    nodes = [np.cumsum(random.uniform(0.5, 2, 5)) for _ in range(3)]
    level = random.normal(-0.3, 1, (5, 5, 5)).round(digits)
    mesh = Mesh.cut(nodes, level, random.random((4, 4, 4)) < 0.9)
    faces = mesh.faces
    one, other = faces.pairs.T
    assert mesh.volumes.min() > 0
    assert abs((faces.areas[..., None] * faces.normals).sum(axis=1)).max() < 1e-11
    assert faces.areas.flat[one] == pytest.approx(faces.areas.flat[other])
    centers = faces.centers.reshape(-1, 3)
    assert centers[one] == pytest.approx(centers[other])
    offline = Model(mesh, directions=24, angular="all").factorize(Medium(0, mus, 0.5))
    assert offline.solve(lambda x, d: 1).fluence == pytest.approx(1, abs=1e-4)
    lit = (
        Model(mesh, directions=24).factorize(Medium(0.05, mus, n=1.4)).solve(lambda x, d: x[..., 0])
    )
    assert lit.balance < 1e-6


def test_cells_are_found_on_the_boundary_and_survive_pickling():
    assert np.array_equal(BALL.locate(BALL.centers), np.arange(len(BALL.cells)))
    assert BLOCK.locate([(0, 0, 0), (12, 10, 8), (12.01, 1, 1)]).tolist() == [0, 119, -1]
    assert np.array_equal(pickle.loads(pickle.dumps(BALL)).volumes, BALL.volumes)
    graded = Mesh.grid([0, 1, 3], [0, 2], [0, 1, 5])
    assert graded.volumes.tolist() == [2, 4, 8, 16]
    assert graded.average(lambda x, y, z: z**2) == pytest.approx([1 / 3, 1 / 3, 31 / 3, 31 / 3])


@pytest.mark.parametrize("width", [1e-5, 0.7, 2, 5])
def test_an_optode_keeps_its_area_its_place_and_its_width(width):
    areas, centers = covered(BLOCK, (5.3, 4.6, 0), width)
    assert areas.sum() == pytest.approx(np.pi * width**2 / 4)
    offsets = centers - (5.3, 4.6, 0)
    assert np.average(offsets, axis=0, weights=areas) == pytest.approx(0, abs=0.01)
    # Each wall adds its own variance, 1/3.
    spread = np.average(offsets[:, :2] ** 2, axis=0, weights=areas) + 1 / 3
    assert spread == pytest.approx(width**2 / 16, abs=0.02)


def test_optodes_run_across_edges_corners_and_curves():
    assert covered(BLOCK, (0, 0, 0), 3)[0].sum() == pytest.approx(3 / 4 * np.pi * 1.5**2)
    # A full disc less the segment beyond the edge, and half of the disc on the side.
    segment = 4 * np.arccos(0.5) - np.sqrt(3)
    assert covered(BLOCK, (1, 5, 0), 4)[0].sum() == pytest.approx(4 * np.pi - segment + 1.5 * np.pi)
    # Archimedes: a ball cuts the area of its own great circle from any sphere through its centre.
    assert covered(BALL, (6, 0, 8), 12)[0].sum() == pytest.approx(36 * np.pi, rel=0.01)
    nearest, distances = nearest_points(BLOCK, np.array([[-3.0, -4, 2], [5, 5, 7]]))
    assert nearest.tolist() == [[0, 0, 2], [5, 5, 8]] and distances.tolist() == [5, 1]


def test_rings_lie_on_the_surface():
    probe = Probe.ring(Mesh.cylinder(10, 12, 2), 4, z=[-3, 3])
    assert probe.sources[5] == pytest.approx((0, 10, 3), abs=0.1)
    assert np.hypot(*probe.detectors.T[:2]) == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(
    ("asked", "count"), [(4, 24), (48, 48), (50, 80), (96, 96), (200, 200), (1000, 960)]
)
def test_directions_integrate_polynomials(asked, count):
    directions = choose(asked, 3)
    along = directions.vectors @ [0.48, 0.6, 0.64]
    assert len(directions) == count
    assert directions.weights @ along**4 == pytest.approx(1 / 5, rel=1e-9 if count > 24 else 2e-3)
    assert directions.weights @ abs(along) == pytest.approx(1 / 2, rel=0.03)


MISTAKES = {
    "signed distance": lambda: Mesh.implicit(lambda x, y, z: x < 1, (0, 0, 0), (2, 2, 2), 1),
    "empty": lambda: Mesh.implicit(lambda x, y, z: 1 + x, (0, 0, 0), (2, 2, 2), 1),
    "finite": lambda: Mesh.implicit(lambda x, y, z: x * np.nan, (0, 0, 0), (2, 2, 2), 1),
    "whole arrays": lambda: Mesh.implicit(lambda x, y, z: max(x, y), (0, 0, 0), (2, 2, 2), 1),
    r"function\(x, y, z\)": lambda: BLOCK.average(lambda x, y: x),
    "below high": lambda: Mesh.implicit(lambda x, y, z: x, (0, 0, 2), (2, 2, 2), 1),
    "larger cells": lambda: Mesh.block(80, 0.002),
    r"\(x, y, z\)": lambda: Mesh.block((1, 2), 1),
    "Mesh.implicit": lambda: Mesh(BLOCK.points, BLOCK.cells),
    "from the boundary": lambda: Model(BLOCK, Probe([(6, 5, 4)], [(0, 1, 1)])),
    "3D mesh": lambda: Model(BLOCK, Probe([(6, 0)], [(0, 1)])),
    "for 2D": lambda: Model(BLOCK, basis="xy"),
    "detectors' width": lambda: Probe([(6, 0, 0)], [(0, 1, 1)], (1, 0)),
    "outside the body": lambda: Probe.ring(BLOCK, 4, z=9),
    "GB of memory": lambda: Model(Mesh.block(60, 2), directions=800, angular="all").factorize(
        Medium(0.01, 1)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(InputError, match=message):
        MISTAKES[message]()
