"""`BrainImager`, on a small head."""

from dataclasses import replace
from itertools import product

import nibabel
import numpy as np
import pytest
from scipy import stats

import otrecon as ot
from otrecon.brain.cleaning import filtered, usual_band
from otrecon.brain.significance import Significance
from tests.otrecon import balls


def with_readings(recording, change):
    readings = recording.readings.copy()
    change(readings)
    return replace(recording, channels=None, readings=readings)


def flat(recording, **more):
    """The same, with a drawing of the cap in which neighbours are 11 mm apart."""
    grid = 11.0 * np.argwhere(np.ones((5, 5)))
    return replace(recording, sources=grid[::2], detectors=grid[1::2], **{"landmarks": {}} | more)


def test_each_condition_is_found_in_its_place_amount_and_time(imager, recording):
    found = imager(recording)
    assert list(found) == ["left", "right"]
    _, fine, _ = balls.light()
    for name, series in found.items():
        peak = series.peaks[0]
        assert balls.sideways(peak.position, name) < 4 and peak.p < 0.05
        oxy, deoxy = (series.change[x][:, peak.cell] for x in ("HbO", "HbR"))
        assert series.times[oxy.argmax()] == pytest.approx(8, abs=1)
        assert deoxy.min() / oxy.max() == pytest.approx(-0.3, abs=0.07)
        true = 10 * (fine.sphere(balls.SITES[name], 6) * balls.head().share(fine, 3)) @ fine.volumes
        image = series.change["HbO"][oxy.argmax()]
        assert 0.4 < np.maximum(image, 0) @ imager.mesh.volumes / true < 2
        assert not series.change["HbO"][:, ~imager.cortex].any()
        assert np.isfinite(series.change["HbR"]).all() and not series.t["HbO"][~series.seen].any()


def test_the_scalp_stays_out_of_the_image_only_if_it_is_fitted(imager, recording, left):
    def stray(series):
        far = [balls.sideways(x, "left") > 15 for x in imager.mesh.centers]
        return np.abs(series.maps["HbO"][far]).max() / series.maps["HbO"].max()

    assert stray(left) < 0.35 < 0.5 < stray(imager(recording, "left", scalp=False))
    assert left.times[left.scalp["HbO"].argmax()] == pytest.approx(8, abs=1)


def test_a_contrast_has_both_spots_with_opposite_signs(imager, recording):
    contrast = imager(recording, "left", minus="right")
    image = contrast.maps["HbO"]
    assert contrast.condition == "left - right"
    for name, cell in (("left", image.argmax()), ("right", image.argmin())):
        assert balls.sideways(imager.mesh.centers[cell], name) < 5
        assert contrast.significant["HbO"][cell] and cell in [x.cell for x in contrast.peaks]
    assert "8 and 8 trials" in contrast.message


def test_two_alike_conditions_have_no_contrast(imager, recording):
    onsets = balls.ONSETS["left"]
    halves = replace(recording, stimuli={"a": onsets[:6] + 0.0, "b": onsets[1:] + 0.0})
    assert not imager(halves, "a", minus="b").significant["HbO"].any()


def test_t_and_p_are_those_of_all_flips():
    values = np.random.default_rng(0).normal(np.linspace(0, 3, 20), 1, (7, 20))
    test = Significance.of(values)
    np.testing.assert_allclose(test.t, stats.ttest_1samp(values, 0).statistic)
    flipped = np.array(list(product([1, -1], repeat=7)))[:, :, None] * values
    largest = abs(stats.ttest_1samp(flipped, 0, axis=1).statistic).max(axis=1)
    np.testing.assert_allclose(test.p, (largest[:, None] >= abs(test.t) - 1e-9).mean(axis=0))
    np.testing.assert_array_equal(test.p <= 0.05, abs(test.t) > test.threshold)


def test_chance_is_significant_once_in_twenty():
    random = np.random.default_rng(0)
    hits = [Significance.of(random.normal(size=(14, 30))).p.min() <= 0.05 for _ in range(400)]
    assert np.mean(hits) == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize("count", [1, 5])
def test_few_trials_are_shown_untested(imager, recording, count):
    series = imager(replace(recording, stimuli={"left": balls.ONSETS["left"][:count]}))
    assert series.significant is None and "untested" in str(series)
    assert (series.t is None) == (count == 1)
    assert balls.sideways(series.peaks[0].position, "left") < 5


def test_a_recording_without_a_response_has_nothing_significant(imager):
    series = imager(balls.recording(strength=0), "left")
    assert not any(mask.any() for mask in series.significant.values())
    assert "nothing is significant" in series.message and len(series.peaks) == 2


def test_a_mean_response_from_elsewhere_is_imaged_untested(imager, recording):
    series = imager(recording.block_average("left", (-3, 17)))
    assert series.t is None and series.times[[0, -1]].tolist() == [-3, 17]
    assert balls.sideways(series.peaks[0].position, "left") < 5


def test_a_recording_is_imaged_as_it_runs(imager, recording):
    series = imager(recording, False, baseline=(0, 10), window=(15, 21))
    assert series.times[0] == 15 and series.p is None
    assert balls.sideways(series.peaks[0].position, "left") < 5


def test_bad_pairs_are_dropped_and_named(imager, recording):
    def spoil(readings):
        readings[:, 0, 4, 4] *= np.random.default_rng(0).lognormal(0, 0.05, len(readings))
        readings[:, 1, 6, 6] = 3.0
        readings[200:, :, 5, 5] = np.nan
        readings[200:, 1, 8, 8] = -1
        readings[:, 0, 6, 3] = np.nan
        readings[60:70] = readings[300:303, :, 7, 7] = np.nan

    spoilt = with_readings(recording, spoil)
    series = imager(spoilt, "left")
    assert {k: v for k, v in series.dropped.items() if k != "too long"} == {
        "missing or dark at a wavelength": ["S7-D4", "S9-D9"],
        "mostly missing or dark": ["S6-D6"],
        "saturated or constant": ["S7-D7"],
        "noisy": ["S5-D5"],
    }
    assert "1 noisy (S5-D5)" in series.message and np.isfinite(series.change["HbO"]).all()
    assert balls.sideways(series.peaks[0].position, "left") < 4
    assert imager(spoilt, "left", prune=False, band=None).pairs[4, 4]


def test_the_order_of_channels_changes_nothing(imager, recording, left):
    channels = recording.channels
    order = np.random.default_rng(0).permutation(len(channels.indices))
    mixed = replace(channels, indices=channels.indices[order], samples=channels.samples[:, order])
    again = imager(replace(recording, channels=mixed), "left")
    np.testing.assert_allclose(again.maps["HbO"], left.maps["HbO"], atol=1e-6)


@pytest.mark.parametrize("averaged", [False, True])
def test_the_order_of_wavelengths_changes_nothing(imager, recording, averaged):
    given = recording.block_average("left") if averaged else recording
    swapped = replace(
        given,
        readings=given.readings[:, ::-1],
        wavelengths=given.wavelengths[::-1],
        noise=given.noise[::-1] if averaged else None,
    )
    expected, found = (imager(each, "left") for each in (given, swapped))
    for name in ("HbO", "HbR"):
        np.testing.assert_allclose(found.maps[name], expected.maps[name], atol=1e-6)


def test_the_filter_keeps_a_slow_task_and_removes_the_pulse():
    times = np.arange(0, 1500, 0.2)
    task = 0.01 * np.sin(2 * np.pi * times / 150)
    logs = task + 0.02 * np.sin(2 * np.pi * 1.1 * times) + 1e-4 * times
    stimuli = {"task": np.arange(0, 1400, 150)}
    readings = np.exp(logs).reshape(-1, 1, 1, 1)
    recording = ot.Recording(readings, times, [800], [(0, 0)], [(30, 0)], stimuli=stimuli)
    kept = np.log(filtered(recording, usual_band(recording)).channels.samples[:, 0])
    assert np.std((kept - task)[1500:-1500]) < 0.05 * 0.01


def test_an_imager_and_its_series_are_saved_whole(here, imager, recording, left):
    ot.save("imager.npz", imager)
    found = ot.load("imager.npz")(recording)
    np.testing.assert_allclose(found["left"].change["HbO"], left.change["HbO"], atol=1e-9)
    ot.save("both.npz", found)
    assert str(ot.load("both.npz")["left"]) == str(left)


def test_another_cap_is_refused_and_a_shifted_one_doubted(imager, recording):
    for other, words in (
        (replace(recording, sources=recording.sources[::-1]), "another layout"),
        (replace(recording, wavelengths=[690, 830]), "690"),
    ):
        with pytest.raises(ot.InputError, match=words):
            imager(other)
    moved = {name: point + np.array([12, 0, 0]) for name, point in recording.landmarks.items()}
    with pytest.warns(UserWarning, match="sat 12 mm"):
        imager(replace(recording, landmarks=moved), "left")


def test_paths_agree_with_finer_cells_and_voxels_add_up_to_them(here, imager):
    paths = imager.paths(6, 1, 850)
    assert paths.sum() == pytest.approx(balls.light()[2][1, 6, 1].sum(), rel=0.1)
    ot.write_nifti("paths.nii", imager.anatomy, imager.mesh, paths, per_volume=True)
    assert nibabel.load("paths.nii").get_fdata().sum() == pytest.approx(paths.sum(), rel=1e-5)


def test_short_pairs_on_coarse_cells_have_the_paths_of_fine_ones():
    points = [balls.on_top(x, 1.3) for x in (0.7, 7.2, -7.5, 22)]
    short = ot.Recording(np.ones((9, 2, 1, 3)), range(9), balls.WAVELENGTHS, points[:1], points[1:])
    with pytest.warns(UserWarning, match="no landmarks"):
        # A row of optodes is flat, unless something lies off its plane.
        head = ot.Anatomy(balls.head().labels, balls.head().affine, names=balls.NAMES)
        found = ot.BrainImager(replace(short, landmarks=balls.MARKS), head, cell=3, within=15)
    fine = head.mesh(1.5, np.array(points[:3]), 12)
    medium = head.medium(fine, {k: ot.tissue(name, 850) for k, name in balls.NAMES.items()})
    probe = ot.Probe(found.probe.sources, found.probe.detectors[:2])
    jacobian = ot.Model(fine, probe, split=False).silenced().jacobian(medium)
    right = -jacobian.mua[0].sum(axis=1) / jacobian.readings[0]
    assert [found.paths(0, k, 850).sum() for k in (0, 1)] == pytest.approx(right, rel=0.15)


def test_parcels_have_their_own_courses_and_shares(imager, left):
    halves = ot.Anatomy(
        np.repeat([4, 9], 20)[:, None, None] * np.ones((40, 40, 40), int),
        np.array([[4, 0, 0, -79], [0, 4, 0, -78], [0, 0, 4, -78], [0, 0, 0, 1]]),
    )
    courses = left.parcels(halves)
    own = left.seen & (imager.mesh.centers[:, 0] < -1)
    np.testing.assert_allclose(courses[4]["HbO"], left.change["HbO"][:, own].mean(axis=1))
    assert courses[4]["HbO"].max() > courses[9]["HbO"].max()
    shares = imager.shares(halves)
    assert shares[4][0, 2] > 0.9 > 0.1 > shares[4][12, 9]
    assert (shares[4] + shares[9])[0, 2] == pytest.approx(1)
    with pytest.raises(ot.InputError, match="No parcel"):
        left.parcels(ot.Anatomy(np.ones((3, 3, 3), int)))


@pytest.mark.parametrize("mirror", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_flat_layout_is_wrapped_onto_its_anchors(recording, mirror):
    drawn = flat(recording)
    drawn = replace(
        drawn, sources=drawn.sources * [mirror, 1], detectors=drawn.detectors * [mirror, 1]
    )
    anchors = {"Cz": "S7", "C2": (mirror * 42.4, 22)}
    if mirror < 0:
        marks = {"Cz": (-22, 22, 0), "C2": (-42.4, 22, 0), "FCz": (-22, 42.4, 0)}
        drawn = replace(drawn, landmarks=marks)
        anchors = None
    wrapped = ot.BrainImager(drawn, balls.head(), anchors=anchors, **balls.OPTIONS)
    probe = wrapped.probe
    separations = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2)
    near = drawn.separations < 45
    np.testing.assert_allclose(separations[near], drawn.separations[near], rtol=0.04)
    assert np.linalg.norm(probe.sources - balls.light()[0][::2], axis=1).max() < 3
    assert balls.sideways(wrapped(drawn, "left").peaks[0].position, "left") < 5


def test_a_flat_layout_without_anchors_is_imaged_on_a_block_and_says_so(recording):
    with pytest.warns(UserWarning, match="on a block"):
        block = ot.BrainImager(flat(recording), cell=4, within=24, progress=False)
    series = block(flat(recording), "left")
    assert "on a block" in series.message
    with pytest.raises(ot.InputError, match="sees the cortex"):
        block(flat(recording).keep(flat(recording).separations < 12), scalp=False)
    assert series.peaks[0].position[:2] == pytest.approx(22 + 1.2 * balls.SITES["left"][:2], abs=5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"band": (0.05, 0.5)}, "repeats every 60 s"), ({"baseline": (0, 20)}, "holds the response")],
)
def test_settings_that_may_turn_the_sign_are_doubted(imager, recording, arguments, words):
    with pytest.warns(ot.DataWarning, match=words):
        series = imager(recording, "left", **arguments)
    assert words in series.message and series.settings["doubted"]


def test_the_summary_has_the_real_span_dead_optodes_and_each_condition(imager, recording):
    found = imager(recording.keep(np.arange(13)[:, None] + np.zeros(12) != 3), span=(5, 60))
    assert found["left"].span == (5, 20) and str(found).count("Without a usable pair: S4.") == 1
    assert "'right' from 5 to 20 s" in str(found)


def test_pairs_of_one_length_draw_a_warning(imager, recording):
    with pytest.warns(ot.DataWarning, match="would pass for cortex"):
        imager(recording.keep(np.abs(recording.separations - 25) < 3), "left")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"stimulus": "lft"}, "Did you mean 'left'"),
        ({"minus": "left"}, "two conditions"),
        ({"band": (0.5, 0.01)}, "low, high"),
        ({"span": (30, 40)}, "widen the window"),
        ({"span": (-5, 0)}, "in the baseline"),
        ({"max_frames": 0}, "whole number"),
    ],
)
def test_bad_arguments_are_named(imager, recording, arguments, words):
    with pytest.raises(ot.InputError, match=words):
        imager(recording, **arguments)


@pytest.mark.parametrize(
    ("anchors", "words"),
    [
        (None, "flat drawing"),
        ({"Cz": "S7"}, "free to turn"),
        ({"Cz": "S77", "C1": "S1"}, "names no optode"),
        ({"Cz": "S7", "C9": "S1"}, "no landmark 'C9'"),
    ],
)
def test_bad_anchors_are_named(recording, anchors, words):
    with pytest.raises(ot.InputError, match=words):
        ot.BrainImager(flat(recording), balls.head(), anchors=anchors)


def late(recording, seconds):
    return replace(recording, stimuli={k: x + seconds for k, x in recording.stimuli.items()})


@pytest.mark.parametrize(("seconds", "minus"), [(6, None), (8, None), (8, "right"), (14, None)])
def test_late_onsets_show_in_the_baseline(imager, recording, seconds, minus):
    with pytest.warns(ot.DataWarning, match="during the baseline of 'left'"):
        series = imager(late(recording, seconds), "left", minus=minus)
    assert "onsets are not late" in series.message and series.settings["doubted"]


def test_true_onsets_are_not_doubted(imager, recording):
    every = [*imager(recording).values(), imager(recording, "left", minus="right")]
    every.append(imager(recording, "left", baseline=(0, 0.1)))
    assert not any(series.settings["doubted"] for series in every)


@pytest.mark.parametrize(("task", "rest"), [(10, 10), (15, 10), (5, 10), (20, 8)])
def test_a_response_that_still_returns_is_not_doubted(imager, monkeypatch, task, rest):
    onsets = np.arange(10, balls.TIMES[-1] - 40, task + rest)

    def blocks(own):
        lags = balls.TIMES[:, None] - own
        return (stats.gamma.cdf(lags, 6) - stats.gamma.cdf(lags - task, 6)).sum(axis=1)

    monkeypatch.setattr(balls, "ONSETS", {"left": onsets, "right": onsets[:1]})
    monkeypatch.setattr(balls, "course", blocks)
    series = imager(balls.recording(), "left")
    course = series.change["HbO"][:, series.peaks[0].cell]
    before = course[series.times <= 0]
    assert before[0] - before[-1] > 0.25 * course.max()
    assert not series.settings["doubted"]


def test_haemoglobin_answers_to_its_other_names(here, left):
    ot.save("left.npz", left)
    for series in (left, ot.load("left.npz")):
        assert list(series.change) == ["HbO", "HbR"]
        assert series.change["Hb"] is series.change["HbR"] and series.t["HbO2"] is series.t["HbO"]
        np.testing.assert_array_equal(series.significant["HHb"], left.significant["HbR"])
        np.testing.assert_allclose(series.maps["HbT"], left.maps["HbO"] + left.maps["HbR"])
        with pytest.raises(KeyError, match="one of HbO, HbR"):
            series.t["HbT"]
