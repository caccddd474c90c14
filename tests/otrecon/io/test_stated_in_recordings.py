"""Trials, wavelengths, bases and layouts, as instruments and their programs store them."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import otrecon as ot
from tests.otrecon.io.samples import (
    CHANNELS,
    DETECTORS,
    LISTS,
    ONSETS,
    RISE,
    SOURCES,
    TIMES,
    density,
    homer_variables,
    rise,
    trials,
    write_snirf,
)

pytestmark = pytest.mark.filterwarnings("error")

COUNT = len(CHANNELS)
DENSITY = {LISTS + "dataType": [99999] * COUNT, LISTS + "dataTypeLabel": "dOD"}
MARKS = {
    "Nz": (0, 88, 1),
    "Iz": (0, -92, 2),
    "LPA": (-70, 0, 3),
    "RPA": (71, 0, 4),
    "Cz": (1, 0, 90),
}


@pytest.fixture
def snirf(tmp_path):
    return lambda changes=(): write_snirf(tmp_path / "a.snirf", changes)


@pytest.fixture
def nirs(tmp_path):
    def write(variables):
        savemat(tmp_path / "a.nirs", variables, appendmat=False)
        return tmp_path / "a.nirs"

    return write


def test_a_rejected_trial_is_counted_and_not_averaged(snirf):
    spoilt = np.exp(-density() + 0.5 * (np.abs(TIMES - 86) < 4)[:, None])
    changes = {"data1/dataTimeSeries": spoilt, "stim1/data": trials(value=[1, 1, -2, 1])}
    with pytest.warns(UserWarning, match="4 trials of 'grip', left out: 1 rejected"):
        assert rise(ot.read_recording(snirf(changes))) == pytest.approx(RISE)


def test_a_trial_that_is_stored_twice_counts_once(snirf):
    again = {"stim01/name": "grip", "stim01/data": trials()}
    with pytest.warns(UserWarning, match="4 stored twice"):
        recording = ot.read_recording(snirf(again))
    assert recording.stimuli["grip"].tolist() == ONSETS.tolist()
    with pytest.raises(ot.InputError, match="at 10 s twice, lasting"):
        ot.read_recording(snirf(again | {"stim01/data": trials(duration=2)}))
    doubled = replace(recording, stimuli={"grip": [*ONSETS, 45]}, durations={})
    with pytest.warns(UserWarning, match="1 of the 5 trials.*twice"):
        doubled.block_average()


def test_a_copy_of_a_trial_may_be_in_single_precision(snirf):
    exact = trials(ONSETS + 0.1, duration=60.1)
    changes = {"stim1/data": exact, "stim2/name": "grip", "stim2/data": exact.astype("f4")}
    with pytest.warns(UserWarning, match="4 stored twice"):
        assert len(ot.read_recording(snirf(changes)).stimuli["grip"]) == 4


def test_a_trial_that_mne_annotated_as_bad_is_left_out(snirf):
    spoilt = np.exp(-density() + 0.5 * (np.abs(TIMES - 86) < 4)[:, None])
    changes = {"data1/dataTimeSeries": spoilt, "stim2/name": "BAD_motion"}
    recording = ot.read_recording(snirf(changes | {"stim2/data": [(82, 8, 1)]}))
    with pytest.warns(UserWarning, match="1 of the 4 trials.*annotated as BAD"):
        assert rise(recording) == pytest.approx(RISE)


def test_a_label_that_contradicts_a_raw_type_is_named(snirf):
    ot.read_recording(snirf({LISTS + "dataTypeLabel": "raw-DC"}))
    with pytest.warns(UserWarning, match="dataTypeLabel dOD. They are read as intensities"):
        ot.read_recording(snirf({LISTS + "dataTypeLabel": "dOD"}))


def test_one_frame_of_a_cap_is_checked_but_a_phantom_may_be_small(snirf):
    small = {"probe/sourcePos3D": SOURCES / 10, "probe/detectorPos3D": DETECTORS / 10}
    ot.read_measurements(snirf(small))
    with pytest.warns(ot.UnitWarning, match="correct its LengthUnit"):
        ot.read_measurements(snirf(small | {"probe/landmarkLabels": list(MARKS)}))


def test_trials_of_unequal_values_draw_a_warning(snirf):
    with pytest.warns(UserWarning, match="values from 1 to 2"):
        ot.read_recording(snirf({"stim1/data": trials(value=[1, 2, 1, 2])}))


def test_a_trial_in_a_pause_is_left_out_but_not_for_a_lost_sample(snirf):
    def without(lost):
        series = np.exp(-density(TIMES[~lost]))
        return ot.read_recording(
            snirf({"data1/time": TIMES[~lost], "data1/dataTimeSeries": series})
        )

    with pytest.warns(UserWarning, match="1 of the 4 trials.*pause"):
        assert rise(without((TIMES > 47) & (TIMES < 56))) == pytest.approx(RISE)
    assert rise(without(TIMES == 51)) == pytest.approx(RISE)


@pytest.mark.parametrize(
    "stored, samples_too, onsets",
    [
        ({"data": trials().T}, True, ONSETS),
        ({"data": trials().T}, False, ONSETS),
        ({"data": trials(ONSETS[:3]).T}, True, ONSETS[:3]),
        ({"data": trials(ONSETS[:3])}, True, ONSETS[:3]),
        ({"data": trials(ONSETS[:2]).T}, False, ONSETS[:2]),
        ({"data": np.c_[trials(ONSETS[:3]), [7, 2, 5]]}, False, ONSETS[:3]),
        ({"data": trials()[:, :2]}, False, ONSETS),
        (
            {
                "data": trials()[:, [1, 0, 2]] * (1, 1e3, 1),
                "dataLabels": ["Duration", "Onset (ms)", "Amplitude"],
            },
            False,
            ONSETS,
        ),
    ],
)
def test_stimuli_in_any_orientation(snirf, stored, samples_too, onsets):
    changes = {f"stim1/{name}": value for name, value in stored.items()}
    if samples_too:
        changes["data1/dataTimeSeries"] = np.exp(-density()).T
    recording = ot.read_recording(snirf(changes))
    np.testing.assert_allclose(recording.stimuli["grip"], onsets)
    assert set(recording.durations["grip"]) == {6}


@pytest.mark.parametrize("placeholder", [0.0, [0.0], [[0.0, 0, 0]], np.empty((0, 3)), [np.nan]])
def test_a_condition_without_trials(snirf, placeholder):
    found = ot.read_recording(snirf({"stim2/name": "rest", "stim2/data": placeholder}))
    assert list(found.stimuli) == ["grip"]


def test_the_base_of_optical_density(snirf):
    decadic = DENSITY | {"data1/dataTimeSeries": 3 + density() / np.log(10)}
    with pytest.warns(ot.UnitWarning, match="e is taken.*density_base=10"):
        assert rise(ot.read_recording(snirf(decadic))) == pytest.approx(RISE / np.log(10))
    assert rise(ot.read_recording(snirf(decadic), density_base=10)) == pytest.approx(RISE)
    path = snirf(decadic | {LISTS + "dataUnit": "log10"})
    assert rise(ot.read_recording(path)) == pytest.approx(RISE)
    with pytest.raises(ot.InputError, match="Drop density_base"):
        ot.read_recording(path, density_base="e")


def test_mean_responses_go_by_their_condition(snirf):
    changes = {
        LISTS + name: np.tile(CHANNELS[:, k], 2)
        for k, name in enumerate(["wavelengthIndex", "sourceIndex", "detectorIndex"])
    }
    changes |= {
        LISTS + "dataType": [99999] * 2 * COUNT,
        LISTS + "dataTypeLabel": "HRF dOD",
        LISTS + "dataTypeIndex": np.repeat([1, 2], COUNT),
        "data1/dataTimeSeries": np.c_[density(), 3 * density()],
        "stim2/name": "tap",
    }
    with pytest.raises(ot.InputError, match=r"\['grip', 'tap'\]. Pass one as `condition`"):
        ot.read_recording(snirf(changes))
    for condition in ("tap", 2):
        found = ot.read_recording(snirf(changes), condition=condition, density_base="e")
        assert found.optical_density.max() == pytest.approx(3 * RISE)
        assert found.stimuli["tap"].tolist() == [0]


def test_actual_wavelengths_are_reported_and_nominal_ones_still_select(snirf, tmp_path):
    actual = np.where(CHANNELS[:, 0] == 1, 764.0, 0)
    series = np.ones((len(TIMES), 1)) * CHANNELS[:, 0]
    path = snirf({LISTS + "wavelengthActual": actual, "data1/dataTimeSeries": series})
    assert ot.read_recording(path).wavelengths.tolist() == [764, 850]
    ot.write_measurements(tmp_path / "b.snirf", ot.read_measurements(path))
    data = ot.read_measurements(tmp_path / "b.snirf")
    assert data.wavelengths.tolist() == [764, 850]
    assert [data.at(nm)[0, 0] for nm in (760, 764, 850)] == [1, 1, 2]
    varied = np.where(actual, actual + 6 * (CHANNELS[:, 1] - 1.5), 0)
    with pytest.warns(UserWarning, match="from 761 to 767 nm. Their mean, 764"):
        ot.read_recording(snirf({LISTS + "wavelengthActual": varied}))


@pytest.mark.parametrize("lasers, expected", [([690, 690], [720, 780]), ([660, 690], [660, 690])])
def test_fluorescence_goes_by_its_laser_unless_that_is_listed_twice(snirf, lasers, expected):
    changes = {
        "probe/wavelengths": lasers,
        "probe/wavelengthsEmission": [720, 780],
        LISTS + "dataType": [51] * COUNT,
        "data1/dataTimeSeries": np.ones((len(TIMES), 1)) * CHANNELS[:, 0],
    }
    data = ot.read_measurements(snirf(changes), signal="fluorescence")
    assert data.wavelengths.tolist() == expected
    assert data.readings[:, 0, 0].tolist() == [1, 2]


def test_a_channel_that_is_stored_twice_is_merged_if_it_is_equal(snirf):
    assert ot.read_recording(snirf({"probe/wavelengths": [760, 760]})).readings.shape[1] == 1
    unequal = {"probe/wavelengths": [760, 760], "data1/dataOffset": CHANNELS[:, 0]}
    with pytest.raises(ot.InputError, match="channel 7: repeats"):
        ot.read_recording(snirf(unequal))


def test_moments_without_a_unit(snirf):
    changes = {LISTS + "dataType": [301] * COUNT, "probe/momentOrders": [1]}
    changes["data1/dataTimeSeries"] = np.full((len(TIMES), COUNT), 800.0)
    found = ot.read_measurements(snirf(changes), pulse="moments", moment_unit="ps")
    assert found.at(760)[0, 0, 1] == pytest.approx(0.8)
    with pytest.warns(ot.UnitWarning, match="TimeUnit, 1e-12 s, is taken.*moment_unit"):
        ot.read_measurements(snirf(changes | {"metaDataTags/TimeUnit": "ps"}), pulse="moments")


@pytest.mark.parametrize("scale, apart", [(0.1, "2.5"), (0.001, "0.025"), (10, "25")])
def test_separations_that_no_cap_has(snirf, nirs, scale, apart):
    scaled = {"probe/sourcePos3D": scale * SOURCES, "probe/detectorPos3D": scale * DETECTORS}
    with pytest.warns(ot.UnitWarning, match=f"are {apart}.*LengthUnit"):
        ot.read_recording(snirf(scaled))
    with pytest.warns(ot.UnitWarning, match="SpatialUnit"):
        ot.read_recording(nirs(homer_variables(SrcPos=scale * SOURCES, DetPos=scale * DETECTORS)))


@pytest.mark.parametrize("count", [3, 4, 5])
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_landmarks_in_any_orientation(snirf, count, indexed, transposed):
    stored = np.array(list(MARKS.values()), float)[:count]
    if indexed:
        stored = np.c_[stored, np.arange(count) + 1][::-1]
    arrays = {"landmarkPos3D": stored, "sourcePos3D": SOURCES, "detectorPos3D": DETECTORS}
    changes = {f"probe/{name}": a.T if transposed else a for name, a in arrays.items()}
    found = ot.read_recording(snirf(changes | {"probe/landmarkLabels": list(MARKS)[:count]}))
    assert {k: tuple(p) for k, p in found.landmarks.items()} == dict(list(MARKS.items())[:count])
    np.testing.assert_array_equal(found.detectors, DETECTORS)


def test_homers_landmarks_with_their_index_and_conditions_with_one_name(nirs):
    points = np.c_[list(MARKS.values()), 1:6][::-1]
    marks = {"pos": points, "labels": np.array(list(MARKS), object)}
    variables = homer_variables(SrcPos3D=SOURCES, DetPos3D=DETECTORS, Landmarks3D=marks)
    early = (TIMES < 60)[:, None]
    variables["s"] = np.c_[variables["s"] * early, variables["s"] * ~early]
    variables |= {"CondNames": np.array(["grip", "grip"]), "d": variables["d"].T}
    found = ot.read_recording(nirs(variables))
    assert {name: tuple(point) for name, point in found.landmarks.items()} == MARKS
    assert {k: v.tolist() for k, v in found.stimuli.items()} == {"grip": ONSETS.tolist()}


def test_only_an_unused_optode_may_lack_its_position(snirf, nirs):
    spare = np.r_[SOURCES, [[np.nan] * 3]]
    for path in (snirf({"probe/sourcePos3D": spare}), nirs(homer_variables(SrcPos=spare))):
        np.testing.assert_array_equal(ot.read_recording(path).sources[:2], SOURCES)
    with pytest.raises(ot.InputError, match="source 1 has channels"):
        ot.read_recording(snirf({"probe/sourcePos3D": spare[::-1]}))


def test_a_stated_frame_and_labels(snirf):
    changes = {
        "probe/coordinateSystem": "Other",
        "probe/coordinateSystemDescription": "The scanner's, LPS",
        "probe/sourceLabels": [["S2 760", "S2 850"], ["S1 760", "S1 850"]],
        "probe/detectorLabels": ["D3", "D1", "D2"],
    }
    found = ot.read_recording(snirf(changes))
    np.testing.assert_array_equal(found.detectors, DETECTORS * (-1, -1, 1))
    assert found.source_labels == ("S2 760", "S1 760")
    assert found.block_average().detector_labels == ("D3", "D1", "D2")
    with pytest.warns(ot.UnitWarning, match="'CTF', and no landmarks"):
        ot.read_recording(snirf({"probe/coordinateSystem": "CTF"}))


@pytest.mark.parametrize("field", ["sourcePower", "detectorGain"])
def test_gains_that_are_not_applied_are_named(snirf, field):
    ot.read_measurements(snirf({LISTS + field: np.zeros(COUNT)}))
    with pytest.warns(UserWarning, match=f"{field} of 1 to 3"):
        ot.read_measurements(snirf({LISTS + field: CHANNELS[:, 2]}))


def test_the_run_that_a_message_asks_for_can_be_given(snirf):
    with h5py.File(path := snirf(), "r+") as file:
        file.copy("nirs", "nirs2")
        file["nirs2/data1/dataOffset"] = np.ones(COUNT)
    with pytest.raises(ot.InputError, match="as `run`"):
        ot.read_measurements(path)
    first, second = (ot.read_measurements(path, run=run).readings for run in (1, 2))
    np.testing.assert_allclose(second - first, 1)
