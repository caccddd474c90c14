from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

from forward.support.errors import InputError, UnitWarning
from otrecon.io import Recording, read_measurements, read_recording

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, max_examples=25, database=None)

SOURCES = np.array([[0.0, 0, 80], [30, 0, 75]])
DETECTORS = np.array([[15.0, 20, 77], [15, -20, 76], [45, 20, 60]])
MARKS = dict(Nz=(0, 90, 0), Iz=(0, -90, 0), RPA=(70, 0, 0), LPA=(-70, 0, 0), Cz=(0, 0, 90))
TIMES = 2 + 0.5 * np.arange(12)


def channels(seed=0):
    """Some channels in a random order, `(count, 3)` from 1, their samples, and both as readings."""
    rng = np.random.default_rng(seed)
    indices = rng.permutation(np.argwhere(np.ones((2, 2, 3))))[: rng.integers(3, 12)]
    series = rng.uniform(1, 2, (len(TIMES), len(indices)))
    readings = np.full((len(TIMES), 2, 2, 3), np.nan)
    readings[(..., *indices.T)] = series
    return indices + 1, series, readings


def block(number, indices, series, lists=True, **fields):
    columns = dict(zip(["wavelengthIndex", "sourceIndex", "detectorIndex"], indices.T, strict=True))
    columns |= {name: [value] * len(indices) for name, value in {"dataType": 1, **fields}.items()}
    found = {f"data{number}/dataTimeSeries": series, f"data{number}/time": TIMES}
    for name, values in columns.items():
        if lists:
            found[f"data{number}/measurementLists/{name}"] = values
        else:
            found |= {f"data{number}/measurementList{k}/{name}": v for k, v in enumerate(values, 1)}
    return found


def snirf(save, fields, groups=("nirs",)):
    probe = {"wavelengths": [760, 850], "sourcePos3D": SOURCES, "detectorPos3D": DETECTORS}
    fields = {f"probe/{name}": value for name, value in probe.items()} | fields
    fields = {"metaDataTags/LengthUnit": "mm", "metaDataTags/TimeUnit": "s"} | fields
    with h5py.File(path := save("r.snirf", b""), "w") as file:
        file.update({f"{group}/{k}": value for k, value in fields.items() for group in groups})
    return path


def homer(indices, series, **probe):
    pairs = np.column_stack([indices[:, 1:], np.ones(len(indices)), indices[:, 0]])
    layout = dict(Lambda=[760, 850], SrcPos=SOURCES, DetPos=DETECTORS, MeasList=pairs)
    return dict(d=series, t=TIMES[:, None], SD=layout | dict(SpatialUnit="mm") | probe)


def nirs(save, variables):
    savemat(path := save("r.nirs", b""), variables, appendmat=False)
    return path


@seeded
@given(st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([("m", 1e3), ("cm", 10)]))
def test_snirf_in_any_layout(save, seed, lists, regular, unit):
    indices, series, readings = channels(seed)
    name, scale = unit
    fields = block(1, indices[:2], series[:, :2], lists) | block(
        2, indices[2:], series[:, 2:], lists
    )
    fields |= {
        "metaDataTags/LengthUnit": name,
        "probe/sourcePos3D": SOURCES / scale,
        "probe/detectorPos3D": DETECTORS / scale,
        "probe/landmarkPos3D": [[0, 0, 90 / scale, 2], [1, 1, 1, 0], [0, 90 / scale, 0, 1]],
        "probe/landmarkLabels": ["Nasion", "Cz"],
        "data1/time": [2, 0.5] if regular else TIMES,
        "stim1/name": "tap",
        "stim1/data": [[3, 1, 1], [5, 2, 1]],
        "stim2/name": "rest",
        "stim2/data": [4, 0, 1],
        "stim3/name": "never",
    }
    found = read_recording(snirf(save, fields))
    np.testing.assert_array_equal(found.readings, readings)
    np.testing.assert_allclose(found.times, TIMES)
    np.testing.assert_allclose(found.detectors, DETECTORS)
    np.testing.assert_allclose(
        [found.landmarks[k] for k in ("Nasion", "Cz")], [MARKS["Nz"], MARKS["Cz"]]
    )
    assert {k: v.tolist() for k, v in found.stimuli.items()} == {"tap": [3, 5], "rest": [4]}
    assert found.durations["tap"].tolist() == [1, 2] and len(found.landmarks) == 2


def test_optical_density_alone_or_beside_the_intensities(save):
    indices, series, readings = channels()
    density = {"dataType": 99999, "dataTypeLabel": "dOD"}
    with pytest.warns(UnitWarning, match="base of its optical density"):
        found = read_recording(snirf(save, block(1, indices, series, **density)))
    assert found.relative
    np.testing.assert_allclose(found.readings, np.exp(-readings))
    np.testing.assert_allclose(found.optical_density, readings)

    later = block(2, indices, 0 * series, **density) | block(3, indices, 2 * series, **density)
    path = snirf(save, block(1, indices, series) | later)
    with pytest.warns(UserWarning, match="block=3"):
        raw = read_recording(path)
    np.testing.assert_allclose(raw.optical_density, -np.log(readings / readings.mean(axis=0)))
    last = read_recording(path, block=-1, density_base="e")
    np.testing.assert_allclose(last.optical_density, 2 * readings)
    with pytest.raises(InputError, match="Pass one as `block`"):
        read_recording(snirf(save, later))
    with pytest.raises(InputError, match="99999 HbO"):
        read_recording(snirf(save, block(1, indices, series, dataType=99999, dataTypeLabel="HbO")))


def test_writers_habits(save):
    indices, series, readings = channels()
    fields = block(1, indices, series.T) | {
        "metaDataTags/TimeUnit": "ms",
        "data1/time": 1e3 * TIMES,
    }
    path = snirf(save, fields | {"stim1/data": [[3000, 500, 1]]}, groups=("nirs1", "nirs2"))
    with pytest.raises(InputError, match="as `run`"):
        read_recording(path)
    with pytest.warns(UnitWarning, match="TimeUnit"):
        found = read_recording(path, run=2)
    np.testing.assert_array_equal(found.readings, readings)
    assert found.stimuli["1"].tolist() == [3]


@seeded
@given(st.integers(0, 99), st.booleans())
def test_homer_takes_the_digitised_probe_and_leaves_inactive_channels_out(save, seed, thin):
    indices, series, readings = channels(seed)
    active = np.arange(len(indices)) != seed % len(indices)
    readings[(..., *(indices[~active] - 1).T)] = np.nan
    file = homer(indices, series, SrcPos=SOURCES * [1, 1, 0], DetPos=DETECTORS * [1, 1, 0])
    file["SD3D"] = homer(indices, series, MeasListAct=active, Landmarks=list(MARKS.values()))["SD"]
    marks = np.zeros((12, 3))
    marks[[2, 6, 7, 8], 0], marks[4, 0], marks[5, 2] = 1, -1, 1
    file |= dict(s=sparse.csc_array(marks) if thin else marks, CondNames=np.array(["tap"], object))
    with pytest.warns(UserWarning, match="3 trials of 'tap', left out: 1 rejected"):
        found = read_recording(nirs(save, file))
    np.testing.assert_array_equal(found.readings, readings)
    np.testing.assert_array_equal(found.sources, SOURCES)
    assert {name: tuple(point) for name, point in found.landmarks.items()} == MARKS
    assert {k: v.tolist() for k, v in found.stimuli.items()} == {"tap": [3, 5], "3": [4.5]}
    assert found.durations["tap"].tolist() == [0, 1]


def test_homer_without_a_unit_and_as_optical_density(save):
    indices, series, readings = channels()
    flat = dict(SrcPos=SOURCES * [0.1, 0.1, 0], DetPos=DETECTORS * [0.1, 0.1, 0], SpatialUnit=[])
    with pytest.warns(UnitWarning, match="read as cm"):
        found = read_measurements(nirs(save, homer(indices, series, **flat)), time=(2, 2))
    np.testing.assert_allclose(found.detectors, DETECTORS[:, :2])
    np.testing.assert_array_equal(found.readings, readings[0])
    file = homer(indices, []) | dict(procResult=dict(dod=series), tIncMan=TIMES != 2)
    readings[0] = np.nan
    np.testing.assert_allclose(read_recording(nirs(save, file)).optical_density, readings)


def test_homer_in_matlabs_hdf5(save):
    indices, series, readings = channels()
    variables = homer(indices, series, SpatialUnit=[ord("c"), ord("m")])
    variables |= {f"SD/{name}": value for name, value in variables.pop("SD").items()}
    with h5py.File(path := save("h.nirs", b""), "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(value).T for name, value in variables.items()})
        file["SD/SpatialUnit"].attrs["MATLAB_class"] = np.bytes_("char")
    path.write_bytes(b"MATLAB 7.3 MAT-file" + path.read_bytes()[19:])
    with pytest.warns(UnitWarning, match="252 mm apart"):
        found = read_recording(path)
    np.testing.assert_array_equal(found.readings, readings)
    np.testing.assert_allclose(found.sources, 10 * SOURCES)


@pytest.mark.parametrize(
    "variables, probe, message",
    [
        ({"t": TIMES[1:]}, {}, "11 times"),
        ({"t": TIMES[::-1]}, {}, "must not decrease"),
        ({"SD": 1}, {}, "expected Homer's"),
        ({"s": np.ones((5, 2))}, {}, "s has 5 rows"),
        ({}, {"Lambda": [760]}, "expected indices"),
        ({}, {"MeasListAct": [1]}, "MeasListAct has 1"),
        ({}, {"MeasListAct": np.zeros(len(channels()[0]))}, "inactive"),
        ({}, {"SpatialUnit": "inch"}, "inch"),
        ({}, {"SrcPos": []}, "no SrcPos"),
    ],
)
def test_faulty_homer_files(save, variables, probe, message):
    with pytest.raises(InputError, match=message):
        read_recording(nirs(save, homer(*channels()[:2], **probe) | variables))


@seeded
@given(st.floats(0, 0.99), st.booleans())
def test_a_cut_file_is_a_message(save, part, is_homer):
    pair = channels()[:2]
    path = nirs(save, homer(*pair)) if is_homer else snirf(save, block(1, *pair))
    whole = path.read_bytes()
    path.write_bytes(whole[: int(part * len(whole))])
    with pytest.raises(InputError, match=path.name):
        read_recording(path)


def response(lag):
    return -0.02 * np.exp(-(((lag - 8) / 2) ** 2))


@pytest.fixture
def session():
    """A response in the first detector, on a level that jumps between trials, with 1% noise."""
    times, onsets = np.arange(0, 4000, 0.25), 20.1 + 40 * np.arange(99)
    logs = np.random.default_rng(0).normal(0, 0.01, (len(times), 1, 2, 3))
    logs += np.sin((times - 5) // 40)[:, None, None, None]
    logs[..., 0] += response(times[:, None] - onsets).sum(axis=1)[:, None, None]
    return Recording(np.exp(logs), times, [760], SOURCES, DETECTORS, stimuli={"tap": onsets})


def test_a_block_average_recovers_the_response_and_its_noise(session):
    average = session.keep(session.separations < 45).block_average()
    change = np.log(average.readings / average.mean((-5, 0)))[:, 0]
    assert average.times[[0, -1]].tolist() == [-5, 20]
    np.testing.assert_allclose(change[:, 1, 0], response(average.times), atol=0.003)
    assert np.isnan(change[:, 0, 2]).all()
    assert average.noise[0, 1, 1] == pytest.approx(change[:, 1, 1].std(), rel=0.25)


def test_a_block_average_covers_its_baseline(session):
    average = session.block_average(window=(4, 10), baseline=(-4, -1))
    assert average.times[[0, -1]].tolist() == [-4, 10]
    change = np.log(average.readings / average.mean((-4, -1)))[:, 0, 1, 0]
    np.testing.assert_allclose(change, response(average.times), atol=0.003)


def test_gaps_and_partial_trials_are_left_out(session):
    readings = session.readings.copy()
    readings[100:130], readings[300] = np.nan, -1
    stimuli = {"tap": [1, *session.stimuli["tap"]], "rest": [50]}
    spoilt = replace(session, readings=readings, stimuli=stimuli)
    with pytest.warns(UserWarning, match="1 of the 100 trials"):
        average = spoilt.block_average("tap", (-2, 12))
    np.testing.assert_allclose(
        average.readings, session.block_average(window=(-2, 12)).readings, rtol=0.002
    )
    for arguments, message in (
        ((), "Name one"),
        (("tapp",), "Did you mean 'tap'"),
        (("rest", (0, 10)), "no baseline"),
        (("rest", (-60, 10)), "Shorten"),
        (("rest", (5, -5)), "in that order"),
    ):
        with pytest.raises(InputError, match=message):
            spoilt.block_average(*arguments)


def test_a_saturated_channel_is_still_and_at_the_ceiling(session):
    readings = session.readings.copy()
    readings[:, 0, 0, 1], readings[:, 0, 1, 1] = 50, 0.1
    assert np.argwhere(replace(session, readings=readings).saturated).tolist() == [[0, 0, 1]]
    assert not session.saturated.any()


def test_public_recordings(shared):
    found = read_recording(shared / "data/finger_tapping/uNTS_FingerTap_Subj01.nirs")
    assert found.readings.shape == (2031, 2, 8, 16) and np.isnan(found.mean()).sum() == 27
    assert len(found.stimuli["1"]) == 20 and found.landmarks["Iz"].tolist() == [0, 0, 0]
    assert [found.separations.min().round(), found.separations.max().round()] == [6, 81]
    found = read_recording(shared / "data/snirf/neuro_run01.snirf")
    assert found.sources[0].tolist() == [-20, 0] and list(map(len, found.stimuli.values())) == [
        4,
        2,
    ]
