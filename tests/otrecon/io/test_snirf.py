import sys

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from forward.support.errors import InputError
from otrecon.io import Measurements, read_measurements, write_measurements

LISTS = "data1/measurementLists/"
RECORDING = {
    "metaDataTags/LengthUnit": "cm",
    "metaDataTags/TimeUnit": "ms",
    "metaDataTags/FrequencyUnit": np.array([b"GHz"]),
    "probe/wavelengths": [830],
    "probe/frequencies": [0.05, 0.11],
    "probe/sourcePos3D": [[1, 2, 5]],
    "probe/detectorPos3D": [[3, 2, 5], [1, 4, 5]],
    "data1/time": [1000, 500],
    "data1/dataTimeSeries": [[1, 359, 8], [2, 1, 8], [6, 90, 8]],
    "data1/dataOffset": [10, 0, 0],
    LISTS + "sourceIndex": [1, 1, 1],
    LISTS + "detectorIndex": [2, 2, 1],
    LISTS + "wavelengthIndex": [1, 1, 1],
    LISTS + "dataType": [101, 102, 1],
    LISTS + "dataTypeIndex": [2, 2, 1],
    LISTS + "dataUnit": [b"V", b"deg", b"V"],
}
STEADY = {
    LISTS + "dataType": [1, 1, 1],
    LISTS + "sourceIndex": [1, 2, 1],
    "probe/sourcePos3D": [[1, 2, 5], [0, 0, 5]],
}


@pytest.fixture
def read(tmp_path):
    def run(changes=(), **options):
        with h5py.File(tmp_path / "a.snirf", "w") as file:
            for name, value in (RECORDING | dict(changes)).items():
                if value is not None:
                    file["nirs1/" + name] = value
        return read_measurements(tmp_path / "a.snirf", **options)

    return run


def test_units_offsets_and_the_mean_over_time(read):
    data = read()
    assert data.frequency_mhz == pytest.approx(110)
    assert data.detectors.tolist() == [[30, 20], [10, 40]]
    np.testing.assert_allclose(data.at(830), [[np.nan, 13 * np.exp(-1j * np.pi / 6)]])
    np.testing.assert_allclose(read(time=(0, 1.6)).at(), [[np.nan, 11.5]])
    np.testing.assert_array_equal(read(frequency_mhz=0).at(), [[8, np.nan]])


def test_each_channel_has_its_own_unit(read):
    data = read({**STEADY, LISTS + "dataUnit": [b"mV", "µV".encode(), b"volts"]})
    np.testing.assert_allclose(data.at(), [[8, 13e-3], [np.nan, 150e-6]])
    assert read({**STEADY, LISTS + "dataUnit": b"mV"}).at()[0, 0] == 8


@pytest.mark.parametrize("unit", ["μs", "µs", "us", "microseconds", "µs".encode("latin-1")])
def test_spellings_of_microseconds(read, unit):
    assert read({"metaDataTags/TimeUnit": unit}, time=(0, 1.1e-3)).at()[0, 1] == pytest.approx(
        11 * np.exp(1j * np.pi / 180)
    )


@pytest.mark.parametrize(
    "changes",
    [
        {
            "data2/dataTimeSeries": [[0]],
            "data2/time": [-5],
            "data2/measurementList1/dataType": 99999,
        },
        {"probe/useLocalIndex": 1, LISTS + "moduleIndex": [1, 1, 1]},
        {"probe/detectorPos3D": [[3, 1], [2, 4], [5, 5]]},
        {"probe/sourcePos3D": [1, 2, 5], "metaDataTags/LengthUnit": "centimeter"},
    ],
)
def test_what_changes_nothing(read, changes):
    data = read(changes, time=(0, 1.6))
    assert data.detectors.tolist() == [[30, 20], [10, 40]]
    np.testing.assert_allclose(data.at(), [[np.nan, 11.5]])


def test_a_curved_cap_stays_3d_and_is_written_so(read, tmp_path):
    data = read(
        {"probe/sourcePos3D": [[1, 2, 5], [1, 2, 7]], "probe/sourcePos2D": [[0, 0], [1, 1]]}
    )
    write_measurements(tmp_path / "b.snirf", data)
    assert read_measurements(tmp_path / "b.snirf").sources.tolist() == [[10, 20, 50], [10, 20, 70]]
    assert read(dim=3).sources.tolist() == [[10, 20, 50]]


def test_fluorescence_and_total_counts(read):
    changes = {LISTS + "dataType": [151, 152, 1], "data1/dataTimeSeries": [[1, 90, 8]]}
    assert read(changes, signal="fluorescence").at()[0, 1] == pytest.approx(-11j)
    moments = read({LISTS + "dataType": [301] * 3, "probe/momentOrders": [0, 1]})
    np.testing.assert_array_equal(moments.at(), [[8, np.nan]])


def test_another_kind_of_file_is_named(save):
    with pytest.raises(InputError, match=r"is a MATLAB file.*\.nirs"):
        read_measurements(save("a.snirf", b"MATLAB 5.0 MAT-file"))


def test_phase_in_radians(read):
    changes = {LISTS + "dataUnit": None, "data1/dataTimeSeries": [[1, np.pi / 2, 8]]}
    assert read(changes, phase_unit="rad").at()[0, 1] == pytest.approx(-11j)


def test_a_tilted_plane_keeps_distances(read):
    flat = np.array([[0, 0, 0], [4, 0, 0], [0, 3, 0], [5, 5, 0]])
    tilted = Rotation.from_rotvec([0.4, 0.7, 0.2]).apply(flat) + 9
    data = read({"probe/sourcePos3D": tilted[:1], "probe/detectorPos3D": tilted[1:]})
    np.testing.assert_allclose(pdist(np.r_[data.sources, data.detectors]), 10 * pdist(flat))


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({LISTS + "dataUnit": [b"dB", b"deg", b"dB"]}, {}, "dB"),
        ({**STEADY, LISTS + "dataUnit": [b"V", b"mW", b"V"]}, {}, "mixes"),
        (
            {"probe/useLocalIndex": 1, LISTS + "moduleIndex": [1, 1, 2]},
            {"frequency_mhz": 0},
            "Local",
        ),
        ({"probe/frequencies": None}, {}, "probe lists 0"),
        ({"probe/detectorPos3D": np.ones((2, 5))}, {}, r"shape \(2, 5\)"),
        ({"data1/time": [1, 2, 3, 4]}, {"time": (0, 1)}, "4 times for 3"),
        ({"probe/sourcePos3D": None}, {}, "no positions"),
        ({"metaDataTags/LengthUnit": "furlong"}, {}, "LengthUnit"),
        ({LISTS + "dataUnit": None}, {}, "degrees or radians"),
        ({LISTS + "dataType": [99999] * 3}, {}, "before any processing"),
        ({LISTS + "sourceIndex": [0, 1, 1]}, {}, "channel 1"),
        ({LISTS + "dataType": [101, 101, 1], LISTS + "dataUnit": None}, {}, "repeats"),
        ({LISTS + "dataType": [101, 102]}, {}, "3 columns"),
        ({LISTS + "dataType": [101, 102, 101]}, {}, "110, 50 MHz"),
        ({}, {"frequency_mhz": 70}, "110, 0 MHz"),
        ({}, {"time": (5, 6)}, "from 1 to 2 s"),
    ],
)
def test_refusals(read, changes, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(changes, **options)
    assert "truncated" not in str(caught.value)


def test_written_files_hold_what_the_format_requires(tmp_path):
    path = tmp_path / "a.snirf"
    write_measurements(path, Measurements([[np.nan, -2j]], 785, 100, [(1, 2)], [(3, 4), (5, 6)]))
    with h5py.File(path) as file:
        assert file["formatVersion"][()] == b"1.1"
        assert {"SubjectID", "MeasurementDate", "MeasurementTime"} < set(file["nirs/metaDataTags"])
        assert file["nirs/data1/dataTimeSeries"][()].tolist() == [[2, 90]]
        phase = file["nirs/data1/measurementList2"]
        assert [phase[key][()] for key in ("dataType", "detectorIndex", "dataUnit")] == [
            102,
            2,
            b"deg",
        ]
    with pytest.raises(InputError, match="needs wavelengths and sources"):
        write_measurements(path, Measurements([[1]]))
    assert read_measurements(path).sources.tolist() == [[1, 2]]
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_measurements(path)


def test_without_h5py(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match='extra "snirf"'):
        read_measurements(save("a.snirf", b"x"))


def test_public_samples(shared):
    folder = shared / "data/snirf"
    data = read_measurements(folder / "neuro_run01.snirf")
    assert (data.frequency_mhz, data.sources[0].tolist()) == (0, [-20, 0])
    with h5py.File(folder / "neuro_run01.snirf") as file:
        for k, mean in enumerate(np.mean(file["nirs/data1/dataTimeSeries"], axis=0), 1):
            channel = file[f"nirs/data1/measurementList{k}"]
            index = [channel[f"{key}Index"][()] - 1 for key in ("wavelength", "source", "detector")]
            assert data.readings[tuple(index)] == pytest.approx(mean)
    assert read_measurements(folder / "Simple_Probe.snirf").frequency_mhz == 0
    with pytest.raises(InputError, match="no data"):
        read_measurements(folder / "minimum_example.snirf")
