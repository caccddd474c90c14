"""Time series, from frames that were simulated on a finer mesh."""

from functools import cache

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, paint, small

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(300) / 5
WAVE = np.maximum(np.sin(TIMES / 3), -0.2) ** 3


@cache
def recording(peak=0.03, frequency=0):
    case = small(frequency)
    top = np.asarray(case.fine(paint(case.fine.mesh, mua=[(case.centre, case.radius, 1 + peak)])))
    frames = case.blank * (top / case.blank) ** WAVE[:, None, None]
    return ot.add_noise(frames, 2e-4, seed=0)


def series(frames, frequency=0, **options):
    case = small(frequency)
    options = {"reference": case.blank, "reference_noise_ratio": 0} | options
    return ot.reconstruct_series(case.model, frames, TISSUE, **options)


def course(found, name="mua"):
    return found.change[name][:, small().mesh.circle(small().centre, small().radius)].mean(axis=1)


@pytest.mark.parametrize(("peak", "frequency"), [(0.01, 0), (0.05, 0), (0.03, 200)])
def test_a_response_keeps_its_shape_size_and_place(peak, frequency):
    found = series(recording(peak, frequency), frequency, times=TIMES)
    assert np.corrcoef(course(found), WAVE)[0, 1] > 0.98
    assert 0.35 < np.polyfit(WAVE, course(found), 1)[0] / (0.01 * peak) < 1.1
    assert np.linalg.norm(found.mesh.centers[(WAVE @ found.change["mua"]).argmax()] - (7, 3)) < 3
    assert found.noise == pytest.approx(2e-4, rel=0.25)


@pytest.mark.parametrize("fit_gains", [False, True])
def test_a_frame_with_gaps_is_imaged_from_the_channels_that_it_has(fit_gains):
    frames = recording().copy()
    frames[:, 0, 0] = frames[20, 2] = frames[25, :, 5] = frames[30] = np.nan
    fixed = {"noise": 2e-4, "beta": 50.0, "regularizer": "tikhonov", "fit_gains": fit_gains}
    found = series(frames, **fixed)
    for k in (20, 24, 25):
        alone = series(frames[k : k + 1], **fixed).change["mua"][0]
        assert np.linalg.norm(found.change["mua"][k] - alone) < 1e-4 * np.linalg.norm(alone)
    assert np.isnan(found.change["mua"][30]).all() and np.isnan(found.misfit[30])


def test_a_frame_is_the_first_step_of_reconstruct():
    case, fixed = small(), {"noise": 2e-4, "beta": 500.0, "regularizer": "smoothness"}
    frame, fixed["roi"] = recording(0.01)[24], case.roi
    full = case.reconstruct(frame, reference=case.blank, reference_noise_ratio=0, **fixed)
    found, wanted = series(frame[None], **fixed).change["mua"][0], full.medium.mua - 0.01
    assert np.linalg.norm(found - wanted) < 0.03 * np.linalg.norm(wanted)
    assert not found[~case.roi].any()


def test_scattered_gaps_leave_noise_and_shape_alone():
    frames = np.where(np.random.default_rng(0).random(recording().shape) < 0.2, np.nan, recording())
    found = series(frames)
    assert found.noise == pytest.approx(2e-4, rel=0.25)
    assert np.corrcoef(course(found), WAVE)[0, 1] > 0.98


def test_chromophores_keep_their_own_courses(tmp_path):
    case, starts = small(), {"HbO": 0.04, "Hb": 0.015}
    table = [690, 830], {"HbO": [0.064, 0.224], "Hb": [0.473, 0.160]}
    inside, late = case.fine.mesh.circle(case.centre, case.radius), np.roll(WAVE, 15)

    def read(**changes):
        values = {name: value + changes.get(name, 0) * inside for name, value in starts.items()}
        return np.stack([case.fine(m) for m in ot.Chromophores(*table, values).media()])

    rest, spectra = read(), ot.Chromophores(*table, starts)
    logs = np.multiply.outer(WAVE, np.log(read(HbO=0.002) / rest))
    logs += np.multiply.outer(late, np.log(read(Hb=-0.0005) / rest))
    frames = ot.add_noise(rest * np.exp(logs), 2e-4, seed=0)
    found = ot.reconstruct_series(
        case.model, frames, spectra.media(), reference=rest, parameters=spectra, roi=case.roi
    )
    assert np.corrcoef(course(found, "HbO"), WAVE)[0, 1] > 0.98
    assert np.corrcoef(course(found, "Hb"), late)[0, 1] < -0.98
    ot.save(tmp_path / "series.npz", found)
    again = ot.load(tmp_path / "series.npz")
    assert np.array_equal(again.change["Hb"], found.change["Hb"]) and repr(again) == repr(found)


def test_a_jolt_stands_out_and_large_changes_are_named():
    frames = recording().copy()
    frames[100] = ot.add_noise(frames[100], 2e-3, seed=1)
    assert series(frames).misfit.argmax() == 100
    with pytest.warns(ot.DataWarning, match="too much for a linear image"):
        series(recording(5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": np.ones((8, 8))}, r"\(times, sources, detectors\)"),
        ({"frames": np.ones((0, 8, 8))}, "frames has shape"),
        ({"frames": np.full((2, 8, 8), np.nan)}, "No usable reading"),
        ({"reference": np.ones((2, 8, 8))}, "reference has shape"),
        ({"times": [0, 1, 2]}, "one per frame"),
        ({"regularizer": "tv"}, "linear in its data"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ot.InputError, match=message):
        series(**{"frames": np.ones((2, 8, 8))} | options)


def test_a_change_that_is_put_down_to_the_optodes_says_so():
    gains = np.random.default_rng(0).normal(0, 0.02, (2, 8))
    frames = small().blank * np.exp(WAVE[:, None, None] * (gains[0][:, None] + gains[1]))
    with pytest.warns(ot.DataWarning, match="put down to the optodes"):
        series(ot.add_noise(frames, 2e-4, seed=0), roi=small().roi)


def test_a_change_that_is_put_down_to_noise_says_so_and_noise_alone_does_not():
    with pytest.warns(ot.DataWarning, match="put down to noise"):
        series(recording(), noise=2e-4, beta=1e12)
    rest = ot.add_noise(small().blank, 2e-4, seed=1)
    assert (
        np.abs(course(series(recording(0), reference=rest, reference_noise_ratio=1))).max() < 1e-5
    )


@pytest.mark.parametrize("gaps", [0, 0.02])
def test_a_fibre_that_slips_does_not_take_the_response_with_it(gaps):
    """With three channels to a source, errors at all optodes could mimic the whole response."""
    sources, detectors = np.indices((8, 8))
    frames = np.where((detectors - sources + 1) % 8 < 3, recording(0.05), np.nan)
    frames[np.random.default_rng(0).random(frames.shape) < gaps] = np.nan
    still = course(series(frames))
    frames[190:, 4] *= 1.05
    slipped = course(series(frames))
    assert np.polyfit(WAVE, slipped, 1)[0] > 0.75 * np.polyfit(WAVE, still, 1)[0] > 1e-4
    assert np.corrcoef(slipped, WAVE)[0, 1] > 0.95


def test_a_jolt_in_a_few_frames_casts_no_doubt_on_the_rest():
    frames = recording().copy()
    frames[100:103, 3] *= 0.6
    calm = np.r_[:100, 103 : len(TIMES)]
    assert np.corrcoef(course(series(frames))[calm], WAVE[calm])[0, 1] > 0.98
