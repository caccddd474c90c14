"""Pictures of 3D bodies."""

import numpy as np
import pytest
from matplotlib import pyplot

import otrecon as ot
from forward.mesh.plane import signed_area
from tests.otrecon.samples import result_of
from tests.otrecon.test_plots import TISSUE, image, labelled

MESH, FINE = (ot.Mesh.block((24, 20, 12), cell) for cell in (2, 1))
PROBE = ot.Probe([(3, 7, 0)], [(19, 7, 12), (5, 17, 12)])
TITLES = ["z = 5 mm", "y = 7 mm", "x = 17 mm"]


def absorber(mesh, mua=0.03):
    return TISSUE.paint(mesh.box((14, 4, 2), (20, 10, 8)), mua=mua)


def places(axes):
    return [ax.get_title().split("\n")[-1] for ax in axes]


def polygons(ax):
    return [path.vertices for path in image(ax).get_paths()]


def length(lines):
    return np.linalg.norm(np.diff(lines.get_segments(), axis=1), axis=-1).sum()


def test_slices_meet_in_the_middle_of_the_strongest_change_with_the_truth_above():
    found = absorber(MESH, 0.002).paint(MESH.box((2, 14, 8), (6, 18, 12)), mua=0.015)
    result = result_of(MESH, found, probe=PROBE, roi=MESH.box((12, 2, 2), (22, 10, 8)))
    figure = ot.plot(result, truth=absorber(FINE, 0.002), truth_mesh=FINE)
    figure.canvas.draw()
    above, below = figure.axes[:3], figure.axes[4:7]
    assert places(above) == places(below) == TITLES
    assert len({image(ax).get_clim() for ax in above + below}) == 1
    assert [ax.get_xlabel()[0] + ax.get_ylabel()[0] for ax in below] == ["xy", "xz", "yz"]
    for ax, middle in zip(above + below, [(17, 7), (17, 5), (7, 5)] * 2, strict=True):
        corners = np.array(polygons(ax))[image(ax).get_array() == 0.002, :8]
        assert corners.mean(axis=(0, 1)) == pytest.approx(middle)
        assert ax.get_position().width > 0.1
    assert [length(labelled(ax.collections, "region")) for ax in below] == [36, 32, 28]
    assert labelled(below[1].lines, "detectors").get_xydata().tolist() == [[19, 12]]
    along_z = labelled(figure.axes[7].lines, "along z").get_xydata()
    assert np.ptp(along_z[along_z[:, 1] == 0.002, 0]) == pytest.approx(6, abs=0.1)


def test_a_blind_corner_is_grey_and_does_not_draw_the_slices_to_it():
    blind = MESH.box((0, 0, 0), (4, 20, 12))
    found = absorber(MESH).paint(blind, mua=0.04)
    axes = ot.plot(result_of(MESH, found, sensitivity=1.0 - blind), change=True).axes[:3]
    assert places(axes) == TITLES
    assert len(labelled(axes[0].collections, "blind").get_paths()) == 2 * 10


def test_a_ball_is_sliced_into_discs_and_not_staircases():
    mesh, point = ot.Mesh.ball(10, 1.5), (1, -4, 6.2)
    axes = ot.plot(mesh.centers[:, 0], mesh, point=point).axes[:3]
    for ax, height in zip(axes, point[::-1], strict=True):
        radius = np.sqrt(100 - height**2)
        assert sum(map(signed_area, polygons(ax))) == pytest.approx(np.pi * radius**2, rel=0.02)
        assert length(ax.collections[1]) == pytest.approx(2 * np.pi * radius, rel=0.01)


def test_light_is_sliced_at_its_source_and_sensitivity_halfway_to_the_detector():
    model = ot.Model(MESH, PROBE, directions=24, angular=0)
    figure = ot.plot(model.solve(TISSUE))
    assert places(figure.axes[:3]) == ["z = 1 mm", "y = 7 mm", "x = 3 mm"]
    assert "1/mm²" in figure.axes[3].get_ylabel()
    top = model.solve(TISSUE).fluence[0, MESH.centers[:, 2] == 1]
    np.testing.assert_allclose(image(figure.axes[0]).get_array(), top)
    z, y, x = (float(text.split()[2]) for text in places(ot.plot(model.jacobian(TISSUE)).axes[:3]))
    assert (x, y, z) == pytest.approx((11, 7, 6), abs=2)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("what", [MESH, absorber(MESH), MESH.volumes])
def test_given_axes_take_one_slice_or_three(what, count):
    figure, axes = pyplot.subplots(1, count)
    assert ot.plot(what, MESH, ax=axes, point=(17, 7, 5)) is figure
    assert places(np.ravel(axes)) == TITLES[:count]


@pytest.mark.parametrize(
    ("mesh", "point", "message"),
    [(MESH, (1, 1, 13), "outside"), (MESH, (1, 1), "point"), (ot.Mesh.disc(5, 2), (0, 0), "3D")],
)
def test_a_point_that_cannot_be_used_is_refused(mesh, point, message):
    with pytest.raises(ot.InputError, match=message):
        ot.plot(mesh, point=point)


def test_the_scale_of_change_ends_where_nothing_is_left():
    found = absorber(MESH, 0.04).paint(MESH.box((2, 4, 2), (6, 10, 8)), mua=0.006)
    norm = image(ot.plot(result_of(MESH, found), change=True).axes[0]).norm
    assert norm(np.array([-100, -40, 0, 300])).tolist() == pytest.approx([0, 0.3, 0.5, 1])


def test_a_flat_body_fills_its_row_and_no_labels_collide():
    flat = ot.Mesh.block((120, 60, 40), 10)
    truth = TISSUE.paint(flat.sphere((60, 30, 20), 15), mua=0.02)
    figure = ot.plot(result_of(flat, truth), truth=truth)
    figure.canvas.draw()
    top, side, last, profiles = figure.axes[4:8]
    bar = figure.axes[-1]
    assert top.bbox.height > 0.7 * profiles.bbox.height
    assert bar.bbox.height < 1.7 * last.bbox.height
    assert side.yaxis.label.get_window_extent().x0 - top.bbox.x1 > 0.1 * figure.dpi
    assert profiles.yaxis.label.get_window_extent().x0 > profiles.bbox.x1
