import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import otrecon as ot

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, max_examples=8, database=None)

CENTRE, RADIUS = np.array([5.0, -7, 11]), 24
WAYS = dict(Nz=(0, 1, 0), Iz=(0, -1, 0), RPA=(1, 0, 0), LPA=(-1, 0, 0), Cz=(0, 0, 1))
MARKS = {name: CENTRE + RADIUS * np.array(way) for name, way in WAYS.items()}


def ball(linear):
    """Skin, a clear shell 1.5 mm thick, a core, and a bubble of air in that, on any voxels."""
    shape = (2 * RADIUS / np.linalg.norm(linear, axis=0)).astype(int) + 4
    affine = np.eye(4)
    affine[:3] = np.c_[linear, CENTRE - linear @ (shape / 2 - 0.3)]
    points = np.moveaxis(np.indices(shape), 0, -1) @ linear.T + affine[:3, 3]
    shell = np.digitize(np.linalg.norm(points - CENTRE, axis=-1), [4, 16, 17.5, RADIUS])
    return ot.Anatomy(np.array([0, 3, 2, 1, 0])[shell], affine, landmarks=MARKS)


@pytest.fixture(scope="module")
def head():
    return ball(np.eye(3))


def directions(count, seed=0):
    ways = np.random.default_rng(seed).normal(size=(count, 3))
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


@seeded
@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([-1.5, -1, 0.8, 1])] * 3),
    st.floats(0, 1),
)
def test_the_surface_is_the_balls_whatever_the_affine(order, voxel, turn):
    found = ball(Rotation.from_rotvec([turn, 0, turn]).as_matrix() @ np.diag(voxel)[list(order)])
    ways = directions(100)
    feet = found.project(CENTRE + ways * np.linspace(RADIUS - 4, RADIUS + 4, 100)[:, None])
    heights = np.linalg.norm(feet - CENTRE, axis=1) - RADIUS
    # Voxels place a pole only to half their size, and their staircase scatters by a quarter of it.
    assert np.abs(heights).max() < found.voxel.max() / 2 and heights.std() < found.voxel.max() / 8
    assert abs(heights.mean()) < 0.05
    assert np.linalg.norm(feet - CENTRE - RADIUS * ways, axis=1).mean() < 0.3
    np.testing.assert_allclose(found.project(feet), feet, atol=0.02)


def test_inner_air_and_specks_are_no_surface(head):
    labels = head.labels.copy()
    labels[:3, :3, :3] = 1
    specked = ot.Anatomy(labels, head.affine)
    assert specked.surface.level(*CENTRE) < 0
    assert np.abs(np.linalg.norm(specked.surface.points - CENTRE, axis=1) - RADIUS).max() < 0.5


def test_a_body_that_fills_its_array_ends_half_a_voxel_out():
    block = ot.Anatomy(np.ones((20, 20, 10)), np.diag([2, 2, 2, 1]))
    np.testing.assert_allclose(
        block.project([(19, 19, 1), (19, 40, 9)]), [(19, 19, -1), (19, 39, 9)], atol=0.02
    )


def test_distances_are_reported_and_a_far_point_is_named(head):
    points = CENTRE + np.array([[RADIUS, 0, 0], [0, RADIUS + 9, 0], [0, 0, RADIUS + 30]])
    with pytest.warns(UserWarning, match=r"points\[1\] most, (9\.|8\.9)"):
        head.project(points[:2])
    with pytest.raises(ot.InputError, match=r"points\[2\] at \(5, -7, 65\) is (30|29\.)"):
        head.project(points)
    with pytest.raises(ot.InputError, match="detector 2 at"):
        head.register(points[:1], points[1:], None)


@seeded
@given(seed=st.integers(0, 99), count=st.sampled_from([3, 4, 5]))
def test_registration_undoes_the_digitisers_frame(head, seed, count):
    # Only with Cz do the landmarks show a stretch.
    stretch = [0.9, 1.1, 1] if count == 5 else 0.9
    linear = Rotation.random(random_state=seed).as_matrix() * stretch
    ways = directions(7, seed)
    lifts = np.arange(7.0)
    digitised = (CENTRE + (RADIUS + lifts[:, None]) * ways) @ linear.T + 100
    names = dict(
        zip(["NASION", "inion", "Ar", "left ear", "cz"][:count], MARKS.values(), strict=False)
    )
    marks = {name: linear @ point + 100 for name, point in names.items()} | {"HP_1": (0, 0, 0)}
    found = head.register(digitised[:3], digitised[3:], marks)
    np.testing.assert_allclose(
        np.r_[found.sources, found.detectors], CENTRE + RADIUS * ways, atol=1.2
    )
    np.testing.assert_allclose(
        np.r_[found.source_distances, found.detector_distances], lifts, atol=0.3
    )
    assert max(found.landmark_distances.values()) < 1e-9 and "detector 4 most" in repr(found)


def test_doubtful_landmarks(head):
    optodes = [MARKS["Cz"]], [MARKS["Nz"]]
    with pytest.warns(UserWarning, match="mirror"):
        head.register(*optodes, MARKS | dict(LPA=MARKS["RPA"], RPA=MARKS["LPA"]))
    with pytest.warns(ot.UnitWarning, match="scaled by 10"):
        head.register(*np.divide(optodes, 10), {name: p / 10 for name, p in MARKS.items()})
    for marks, message in (
        ({}, "share 0 names"),
        (MARKS | dict(Nz=MARKS["Cz"], Cz=MARKS["Nz"]), "not of one shape"),
        (dict(Nz=(0, 0, 0), Iz=(1, 1, 1), Cz=(2, 2, 2)), "one line"),
        (list(MARKS.values()), "dictionary"),
    ):
        with pytest.raises(ot.InputError, match=message):
            head.register(*optodes, marks)


@pytest.mark.parametrize("affine", [np.eye(3), np.diag([1, 1, 0, 1]), np.ones((4, 4))])
def test_faulty_affines(affine):
    with pytest.raises(ot.InputError, match="affine"):
        ot.Anatomy(np.ones((3, 3, 3)), affine)


def test_a_cap_lands_on_the_atlas(shared):
    cap = ot.read_recording(shared / "data/finger_tapping/uNTS_FingerTap_Subj01.nirs")
    atlas = ot.read_anatomy(shared / "data/colin27_atlasviewer")
    marks = np.array(list(atlas.landmarks.values()))
    assert np.median(np.linalg.norm(atlas.project(marks) - marks, axis=1)) < 0.5
    found = atlas.register(cap.sources, cap.detectors, cap.landmarks)
    assert np.linalg.norm(found.sources.mean(axis=0) - atlas.landmarks["C3"]) < 20
