import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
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


@pytest.mark.slow
def test_a_cap_lands_on_the_atlas(shared):
    cap = ot.read_recording(shared / "data/finger_tapping/uNTS_FingerTap_Subj01.nirs")
    atlas = ot.read_anatomy(shared / "data/colin27_atlasviewer")
    marks = np.array(list(atlas.landmarks.values()))
    assert np.median(np.linalg.norm(atlas.project(marks) - marks, axis=1)) < 0.5
    found = atlas.register(cap.sources, cap.detectors, cap.landmarks)
    assert np.linalg.norm(found.sources.mean(axis=0) - atlas.landmarks["C3"]) < 20


MEDIA = {
    1: ot.Medium(0.02, 1, n=1.4),
    2: ot.Medium(0.004, 0.01, n=1.4),
    3: ot.Medium(0.03, 10, 0.9, 1.4),
}


@settings(seeded, max_examples=4)
@given(st.permutations(range(3)), st.sampled_from([(1, -1, 1), (-1.5, 0.8, 1)]), st.floats(2, 3.5))
def test_cells_hold_each_tissue_in_its_place_and_amount(order, voxel, cell):
    found = ball(np.diag(voxel)[list(order)])
    mesh = found.mesh(cell)
    assert mesh.volumes.sum() == pytest.approx(4 / 3 * np.pi * RADIUS**3, rel=0.015)
    np.testing.assert_allclose(found.share(mesh, [0, 1, 2, 3]), 1)
    for label in (2, 3):
        amounts = found.share(mesh, label) * mesh.volumes
        assert amounts.sum() == pytest.approx(
            (found.labels == label).sum() * found.voxel.prod(), rel=0.02
        )
        np.testing.assert_allclose(amounts @ mesh.centers / amounts.sum(), CENTRE, atol=0.2)


def test_a_clear_layer_thinner_than_a_cell_stays_open():
    labels = np.ones((20, 20, 16), int)
    labels[:, :, 6] = 2
    slab = ot.Anatomy(labels)
    mesh = slab.mesh(2)
    medium, (cell,) = slab.medium(mesh, MEDIA), mesh.locate([10.2, 10.2, 6])
    assert medium.mua[cell] == pytest.approx(0.012)
    assert medium.musp[cell] == pytest.approx(np.sqrt(1.25 * 0.26) - 0.25)


def test_media_by_label(head):
    mesh = head.mesh(3)
    medium, depth = head.medium(mesh, MEDIA), np.linalg.norm(mesh.centers - CENTRE, axis=1)
    core = (depth > 7) & (depth < 13)
    assert set(medium.mua[core]) == {0.03} and set(medium.g[core]) == {0.9} and medium.n == 1.4
    np.testing.assert_allclose(medium.musp[core | (depth > 21)], 1)
    assert medium.musp[depth.argmin()] == pytest.approx(0.01)
    for media, message in (
        ({1: MEDIA[1]}, r"lacks \[2, 3\]"),
        (MEDIA | {2: ot.Medium(0, 1)}, "refractive indices"),
        (MEDIA | {2: 0.1}, r"media\[2\] must be a Medium"),
        (list(MEDIA.values()), "dictionary"),
    ):
        with pytest.raises(ot.InputError, match=message):
            head.medium(mesh, media)
    with pytest.raises(ot.InputError, match=r"among \[1, 2, 3\]"):
        head.share(mesh, 7)
    for other in (ot.Mesh.block((60, 60, 60), 4), ot.Mesh.disc(5, 2)):
        with pytest.raises(ot.InputError, match=r"anatomy\.mesh"):
            head.share(other, 1)


def test_a_mesh_near_optodes_is_open_only_where_tissue_was_left_out(head):
    mesh = head.mesh(2, near=MARKS["Cz"], within=15)
    assert 14 < np.linalg.norm(mesh.centers - MARKS["Cz"], axis=1).max() < 16.8
    lens = np.pi * 15**3 * (2 / 3 - 15 / (4 * RADIUS))
    assert mesh.volumes.sum() == pytest.approx(lens, rel=0.04)
    walls = mesh.faces.centers.reshape(-1, 3)[mesh.faces.boundary]
    depths = RADIUS - np.linalg.norm(walls - CENTRE, axis=1)
    assert np.abs(depths[~mesh.faces.open]).max() < 0.5 and depths[mesh.faces.open].max() > 13
    with pytest.raises(ot.InputError, match=r"near\[0\] is .* outside"):
        head.mesh(2, near=(0, 0, 200))


def test_an_image_goes_out_on_the_anatomys_own_voxels(tmp_path):
    found = ball(np.array([[0, -1.5, 0], [0, 0, 1], [-1, 0, 0]]))
    mesh = found.mesh(2)
    ot.write_nifti(tmp_path / "a.nii.gz", found, mesh, mesh.centers.T + 100)
    image = nibabel.load(tmp_path / "a.nii.gz")
    assert image.shape == (*found.labels.shape, 3) and np.allclose(image.affine, found.affine)
    values = image.get_fdata()
    voxels = np.argwhere(values[..., 0])
    assert len(voxels) == pytest.approx(found.inside.sum(), rel=0.02)
    places = nibabel.affines.apply_affine(image.affine, voxels)
    assert np.abs(values[tuple(voxels.T)] - 100 - places).max() < 1.5
    with pytest.raises(ot.InputError, match="shape"):
        ot.write_nifti(tmp_path / "a.nii.gz", found, mesh, np.ones(3))


def drawn(ax):
    """The colours `(count, 3)` of a surface's pixels, and their places on the axes `(count, 2)`."""
    pixels = np.asarray(ax.images[0].get_array())
    left, right, bottom, top = ax.images[0].get_extent()
    x, y = np.meshgrid(*map(np.linspace, (left, bottom), (right, top), pixels.shape[1::-1]))
    shown = pixels[..., 3] > 0
    return pixels[shown, :3], np.c_[x[shown], y[shown]]


@pytest.mark.parametrize(
    ("spot", "view", "labels", "across", "counts_down"),
    [
        ((8, 0, 13.8), None, ("x", "y"), [(1, 0, 0), (0, 1, 0)], False),
        ((-14, 6, 5), None, ("y", "z"), [(0, 1, 0), (0, 0, 1)], True),
        ((12, 10, 3.5), (3, 4, 0), ("0.8 x − 0.6 y", "z"), [(0.8, -0.6, 0), (0, 0, 1)], True),
    ],
)
def test_a_change_is_drawn_at_its_coordinates(head, spot, view, labels, across, counts_down):
    mesh, ax, optode = head.mesh(2), Figure().subplots(), CENTRE + 1.5 * np.array([spot])
    change = np.exp(-((mesh.centers - CENTRE - spot) ** 2).sum(axis=1) / 20)
    ot.plot_surface(change, mesh, head, 3, probe=ot.Probe(optode, optode), view=view, ax=ax)
    colours, places = drawn(ax)
    red = places[colours[:, 0] > 2 * colours[:, 2]]
    assert red.mean(axis=0) == pytest.approx(across @ (CENTRE + spot), abs=1.2)
    assert np.ptp(places, axis=0) == pytest.approx((32, 32), abs=1.2)
    assert np.allclose(ax.collections[0].get_offsets(), across @ optode[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == tuple(f"{label} (mm)" for label in labels)
    assert (ax.xaxis_inverted(), ax.yaxis_inverted()) == (counts_down, False)


def test_the_tissue_is_grey_where_the_probe_is_blind(head):
    mesh, ax = head.mesh(2), Figure().subplots()
    change, seen = np.ones(len(mesh.cells)), np.where(mesh.centers[:, 0] > CENTRE[0], 0.6, 0.1)
    ot.plot_surface(change, mesh, head, 3, sensitivity=seen, view=(0, 0, 1), ax=ax)
    colours, places = drawn(ax)
    saturation, x = np.ptp(colours, axis=1) / colours.max(axis=1), places[:, 0] - CENTRE[0]
    assert saturation[x > 4].min() > 0.9 and saturation[x < -4].max() < 0.2
    with pytest.raises(ot.InputError, match="sensitivity must be"):
        ot.plot_surface(change, mesh, head, 3, sensitivity=seen[1:])
