"""`otrecon reconstruct` matches its files by name, and honours their units."""

import h5py
import numpy as np

import otrecon as ot
from otrecon.cli import main
from tests.otrecon.io.samples import LISTS, TIMES, density, write_snirf

BODY = "--disc 18 --cell 4.5 --directions 8 --mua 0.01 --musp 1"
SERIES = f"reconstruct a.snirf {BODY} --stimulus --noise 1e-3 --beta 1 -o out"
SPECTRA = {760: (0.135, 0.357), 766: (0.145, 0.325), 850: (0.244, 0.159)}
MESH = ot.Mesh.disc(18, 4.5)
PROBE = ot.Probe.ring(MESH, 4)
CHANNELS = np.argwhere(np.ones((2, 4, 4))) + 1


def record(changes=()):
    """Each pair dims by an amount of its own, so that no two optodes can change places."""
    depth = np.random.default_rng(0).uniform(0.5, 1, len(CHANNELS))
    fields = {
        "probe/sourcePos3D": None,
        "probe/detectorPos3D": None,
        "probe/sourcePos2D": PROBE.sources,
        "probe/detectorPos2D": PROBE.detectors,
        "data1/dataTimeSeries": np.exp(-density()[:, :1] * depth),
        LISTS + "dataType": [1] * len(CHANNELS),
    }
    for k, name in enumerate(("wavelength", "source", "detector")):
        fields[f"{LISTS}{name}Index"] = CHANNELS[:, k]
    return write_snirf("a.snirf", fields | dict(changes))


def haemoglobin(here, options="", heading="nm,HbO,HbR", scale=1):
    rows = [f"{nm},{scale * oxy},{scale * deoxy}\n" for nm, (oxy, deoxy) in SPECTRA.items()]
    (here / "blood.csv").write_text(f"{heading}\n{''.join(rows)}")
    assert main(f"{SERIES} --extinction blood.csv {options}".split()) == 0
    return np.array(list(ot.load("out/result.npz").change.values()))


def test_labels_units_and_actual_wavelengths_all_give_one_image(here):
    record({"probe/wavelengths": [766, 850]})
    expected = haemoglobin(here)

    labels = ["S3", "S1", "S4", "S2"]
    actual = np.where(CHANNELS[:, 0] == 1, 766, 850)
    record({"probe/sourceLabels": labels, LISTS + "wavelengthActual": actual})
    names = [*labels, "D1", "D2", "D3", "D4"]
    points = np.r_[PROBE.sources, PROBE.detectors]
    rows = sorted(f"{name},{x},{y}\n" for name, (x, y) in zip(names, points, strict=True))
    (here / "cap.csv").write_text("name,x,y\n" + "".join(rows))
    options = "--sources cap.csv --detectors cap.csv --extinction-base 10"
    found = haemoglobin(here, options, "nm,HbO (1/cm/uM),HbR (1/cm/uM)", 1e-2 / np.log(10))
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_a_reference_is_matched_by_label_and_by_unit(here):
    readings = np.asarray(ot.Model(MESH, PROBE, 8)(ot.Medium(0.01, 1)))
    readings = readings * np.array([1, 2, 3, 4])[:, None]
    labels = np.array(["S1", "S2", "S3", "S4"])
    for name, order, unit, scale in (("a", [0, 1, 2, 3], "V", 1), ("b", [2, 0, 3, 1], "mV", 1e3)):
        layout = [760], 0, PROBE.sources[order], PROBE.detectors
        data = ot.Measurements(
            scale * readings[order], *layout, source_labels=labels[order], unit=unit
        )
        ot.write_measurements(f"{name}.snirf", data)
    assert main(f"reconstruct a.snirf --reference b.snirf {BODY} --noise 0.01 -o out".split()) == 0
    np.testing.assert_allclose(ot.load("out/result.npz").medium.mua, 0.01, rtol=1e-6)


def test_advice_names_the_commands_own_flags(here, capsys):
    with h5py.File(record(), "r+") as file:
        file.copy("nirs", "nirs2")
    assert main(SERIES.split()) == 1
    assert "as --run" in capsys.readouterr().err
    assert main(f"{SERIES} --run 2 --window 0 {TIMES[8]} --baseline -5 0".split()) == 0


def test_the_degree_that_a_message_recommends_can_be_given(here):
    record()
    images = {}
    for degree in ("0", "all"):
        assert main(f"{SERIES} --angular {degree}".split()) == 0
        images[degree] = ot.load("out/result.npz").change["mua_760"]
    gap = np.abs(images["0"] - images["all"]).max() / np.abs(images["all"]).max()
    assert 1e-3 < gap < 0.5
