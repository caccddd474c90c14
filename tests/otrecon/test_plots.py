import numpy as np
import pytest
from matplotlib import pyplot

import otrecon as ot
from tests.otrecon.pictures import drawn_value
from tests.otrecon.samples import result_of

MESH = ot.Mesh.rectangle((12, 8), 2)
PROBE = ot.Probe([(0, 4)], [(6, 8), (12, 4)])
ROI = MESH.box((2, 2), (8, 6))
TISSUE = ot.Medium(0.01, 1.0)
TRUTH = TISSUE.paint(ROI, mua=0.03)


def image(ax):
    return ax.collections[0]


def labelled(artists, label):
    (artist,) = (artist for artist in artists if artist.get_label() == label)
    return artist


def test_a_result_shows_truth_image_and_convergence_on_one_scale():
    found, fine = TISSUE.paint(ROI, mua=0.02), MESH.refine()
    truth = TISSUE.paint(np.repeat(ROI, 4), mua=0.03)
    result = result_of(MESH, found, roi=ROI, probe=PROBE, converged=False)
    left, middle, right = ot.plot(result, truth=truth, truth_mesh=fine).axes[:3]
    np.testing.assert_array_equal(image(left).get_array(), truth.mua)
    np.testing.assert_array_equal(image(middle).get_array(), found.mua)
    assert image(left).get_clim() == image(middle).get_clim() == (0.01, 0.03)
    assert "1/mm" in image(middle).colorbar.ax.get_ylabel() and middle.get_xlabel() == "x (mm)"
    outline = np.array(labelled(middle.collections, "region").get_segments())
    assert np.linalg.norm(np.diff(outline, axis=1), axis=-1).sum() == pytest.approx(2 * (6 + 4))
    np.testing.assert_array_equal(labelled(middle.lines, "detectors").get_xydata(), PROBE.detectors)
    assert right.get_title() == "Not converged" and list(right.lines[0].get_ydata()) == [8, 2]


def test_a_change_is_drawn_about_zero_with_every_inclusion_outlined():
    mesh = ot.Mesh.rectangle((24, 8), 1)
    truth = TISSUE
    for x, mua in ((4, 0.05), (12, 0.011), (20, 0.005)):
        truth = truth.paint(mesh.circle((x, 4), 2), mua=mua)
    figure = ot.plot(result_of(mesh, truth), truth=truth, change=True)
    ax = figure.axes[1]
    np.testing.assert_allclose(image(ax).get_array(), 100 * (truth.mua / 0.01 - 1))
    assert image(ax).get_clim() == pytest.approx((-100, 400)) and image(ax).norm(0) == 0.5
    loops = ax.collections[-1].get_paths()[0].to_polygons()
    assert sorted(round(loop[:, 0].mean()) for loop in loops) == [4, 12, 20]
    assert {text.get_text() for text in figure.legends[0].texts} == {
        "sources",
        "detectors",
        "truth",
    }


@pytest.mark.parametrize("change", [False, True])
def test_no_change_looks_flat(change):
    faint = TISSUE.replace(mua=0.01 + 1e-6 * np.random.default_rng(0).normal(size=24))
    drawn = image(ot.plot(result_of(MESH, faint, noise=0.01), change=change).axes[0])
    assert np.ptp(drawn.norm(drawn.get_array())) < 0.02


@pytest.mark.parametrize("mesh", [MESH, ot.Mesh.slab(np.arange(25))])
def test_blind_cells_are_greyed_out(mesh):
    sensitivity = np.where(np.arange(24) < 5, 0.1, 0.9)
    ax = ot.plot(result_of(mesh, TRUTH, sensitivity=sensitivity)).axes[0]
    assert len(labelled(ax.collections, "blind").get_paths()) == 5


def test_a_series_shows_its_strongest_frame_and_that_cells_course():
    model, wave = ot.Model(MESH, PROBE, 8), np.array([0, 1, 3, 2])
    rest = np.asarray(model(TISSUE))
    frames = rest * (1 - 1e-3 * wave[:, None, None])
    series = ot.reconstruct_series(model, frames, TISSUE, reference=rest, times=wave.cumsum())
    left, right = ot.plot(series).axes[:2]
    np.testing.assert_array_equal(image(left).get_array(), series.change["mua"][2])
    assert left.get_title() == "Change at 4 s" and right.get_xlabel() == "time (s)"
    right = ot.plot(series, point=(1, 1), time=1).axes[1]
    np.testing.assert_array_equal(right.lines[-1].get_ydata(), series.change["mua"][:, 0])
    for options in ({"point": (50, 1)}, {"time": 7}, {"quantity": "HbO"}):
        with pytest.raises(ot.InputError, match=next(iter(options))):
            ot.plot(series, **options)


def test_each_unknown_gets_a_row():
    figure = ot.plot(result_of(MESH, TRUTH, unknowns=("mua", "mus")))
    assert image(figure.axes[2]).get_array().tolist() == [1] * 24


@pytest.mark.parametrize("mesh", [MESH, ot.Mesh.slab(np.arange(25))])
def test_everything_draws_into_a_given_ax(mesh):
    result = result_of(mesh, TRUTH, roi=ROI)
    model = ot.Model(mesh, result.probe, directions=8, frequency_mhz=100)
    things = [
        mesh,
        model,
        TRUTH,
        TRUTH.mua,
        model.solve(TRUTH),
        model.jacobian(TRUTH),
        model(TRUTH),
    ]
    figure, axes = pyplot.subplots(2, 4)
    for ax, thing in zip(axes.flat[1:], things, strict=True):
        assert ot.plot(thing, model, ax=ax, title="Mine") is figure
        assert ax.has_data() and "(mm)" in ax.get_xlabel() and ax.get_title() == "Mine"
    assert ot.plot(result, truth=TRUTH, ax=axes[0, 0]) is figure and axes[0, 0].has_data()
    figure.canvas.draw()
    assert len(pyplot.get_fignums()) == 1

    found, _, _, medium, values, _, _, readings = axes.flat
    for ax in (found, medium, values):
        if mesh.dim == 1:
            x, mua = ax.lines[0].get_data()
            np.testing.assert_array_equal(np.interp(mesh.centers[:, 0], x, mua), TRUTH.mua)
        else:
            np.testing.assert_array_equal(image(ax).get_array(), TRUTH.mua)
    drawn = np.concatenate([line.get_ydata() for line in readings.lines])
    np.testing.assert_allclose(np.sort(drawn), np.sort(abs(model(TRUTH)).ravel()))


def test_a_saved_picture_shows_each_cells_value(tmp_path):
    model = ot.Model(MESH, PROBE, directions=8)
    solution = model.solve(TRUTH)
    for what, expected in ((TRUTH, TRUTH.mua), (solution, solution.fluence[0])):
        figure = ot.plot(what, model)
        figure.savefig(tmp_path / "cells.png")
        drawn = [drawn_value(tmp_path / "cells.png", figure.axes[0], x) for x in MESH.centers]
        assert drawn == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("part", ["amplitude", "phase"])
def test_a_sensitivity_map_integrates_to_the_change_of_its_reading(part):
    model = ot.Model(MESH, PROBE, directions=8, frequency_mhz=200)
    ax = ot.plot(model.jacobian(TISSUE), part=part).axes[0]
    before, after = (model(TISSUE.replace(mua=mua))[0, 1] for mua in (0.01, 0.01 + 1e-7))
    change = np.log(abs(after / before)) if part == "amplitude" else np.angle(before / after, True)
    assert MESH.volumes @ image(ax).get_array() == pytest.approx(change / 1e-7, rel=1e-4)


def test_a_slabs_fluence_shows_its_decay_within_one_cell():
    model = ot.Model(ot.Mesh.slab([0, 60]), ot.Probe([0], [60]), directions=16)
    x, fluence = ot.plot(model.solve(TISSUE)).axes[0].lines[0].get_data()
    deep = (x > 10) & (x < 30)
    rate = -np.polyfit(x[deep], np.log(fluence[deep]), 1)[0]
    assert rate == pytest.approx(np.sqrt(3 * 0.01 * 1.01), rel=0.01)  # as diffusion has it


@pytest.mark.parametrize("known", [True, False])
def test_phase_lag_is_continuous_past_a_turn(known):
    distance = np.arange(1.0, 11)
    probe = ot.Probe([(0, 0)], np.c_[distance, 0 * distance]) if known else None
    readings = np.exp(-distance - 1j * np.radians(70 * distance))[None]
    readings[0, 4] = np.nan
    amplitude, phase = (ax.lines[0].get_ydata() for ax in ot.plot(readings, probe).axes)
    np.testing.assert_allclose(amplitude, abs(readings[0]))
    np.testing.assert_allclose(phase, np.where(distance == 5, np.nan, 70 * distance))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((TRUTH,), {}, "second argument"),
        ((np.ones(5), MESH), {}, r"\(5,\).*\(24,\)"),
        ((TRUTH, MESH), {"quantity": "mu_a"}, "Did you mean 'mua'"),
        ((TRUTH, MESH), {"limit": (0, 1)}, "Did you mean 'limits'"),
        ((TRUTH, MESH), {"ax": "left"}, "Axes"),
        ((np.ones((3, 3)), PROBE), {}, r"\(1, 2\)"),
        ((np.ones((1, 2)),), {"source": 1}, "from 0 to 0"),
        (("image.png",), {}, "Cannot plot a str"),
    ],
)
def test_mistakes_are_named_and_leave_no_empty_figure(arguments, options, message):
    with pytest.raises(ot.InputError, match=message):
        ot.plot(*arguments, **options)
    assert not pyplot.get_fignums()
