import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.transform import Rotation

from otrecon.anatomy.simplices import Simplices, split
from otrecon.anatomy.skin import Skin

seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)
CUBE = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
)


@seeded
@given(st.integers(0, 999), st.sampled_from([2, 3]))
def test_points_are_found_as_qhull_finds_them(seed, dim):
    rng = np.random.default_rng(seed)
    nodes, points = rng.normal(size=(60, dim)) ** 3 + 100, 2 * rng.normal(size=(300, dim)) + 100
    qhull = Delaunay(nodes)
    body = Simplices(nodes, qhull.simplices)
    element, weights = body.locate(points)
    assert np.array_equal(element, qhull.find_simplex(points))
    rebuilt = np.einsum("pk,pkd->pd", weights, nodes[body.elements[element]])
    np.testing.assert_allclose(rebuilt[element >= 0], points[element >= 0])
    assert body.volumes.sum() == pytest.approx(ConvexHull(nodes).volume)


@seeded
@given(st.integers(0, 999), st.sampled_from(["hexahedron", "wedge", "pyramid"]))
def test_a_box_of_any_cells_is_split_so_that_neighbours_agree(seed, shape):
    rng, size = np.random.default_rng(seed), np.array([30, 8, 20])
    corners = np.argwhere(np.ones((2, 2, 2)))[:, None] + CUBE
    cells = np.ravel_multi_index(tuple(corners.T), (3, 3, 3)).T
    nodes = np.argwhere(np.ones((3, 3, 3))) * size / 2
    if shape == "wedge":
        cells = cells[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    if shape == "pyramid":
        faces = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
        nodes = np.r_[nodes, nodes[cells].mean(axis=1)]
        cells = np.c_[cells[:, faces].reshape(-1, 4), np.repeat(27 + np.arange(8), 6)]
    order = rng.permutation(len(nodes))
    body = Simplices(nodes[order], split(shape, order.argsort()[cells])[0])
    assert body.volumes.sum() == pytest.approx(size.prod()) and len(body.facets) == 48


@seeded
@given(st.integers(0, 999))
def test_the_level_is_the_distance_to_a_turned_box(seed):
    size, turn = np.array([30, 8, 20]), Rotation.random(random_state=seed)
    skin = Skin(Simplices(turn.apply(CUBE * size), split("hexahedron", np.arange(8)[None])[0]))
    points = np.random.default_rng(seed).uniform(skin.low, skin.high, (200, 3))
    beyond = np.abs(turn.inv().apply(points) - size / 2) - size / 2
    exact = np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)
    np.testing.assert_allclose(skin.level(*points.T), exact, atol=0.02)


def test_regions_that_share_no_nodes_have_no_skin_between_them():
    cells = split("hexahedron", np.arange(16).reshape(2, 8))[0]
    turn = Rotation.from_rotvec([0.3, 0.2, 0.1])
    skin = Skin(Simplices(turn.apply(10.0 * np.r_[CUBE, CUBE + np.array([1, 0, 0])]), cells))
    assert skin.level(*turn.apply([10.1, 5, 4])) == pytest.approx(-4)
