"""A `Measurements` or a `Recording` in the place of bare readings."""

import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, small

# The discs are coarse for their nearest pairs, and the model says so.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Cells of .* mm under the optodes")
EXTINCTION = {"HbO": [0.0636, 0.2243], "Hb": [0.4726, 0.1596]}
SPECTRA = ot.Chromophores([690, 830], EXTINCTION, {"HbO": 0.03, "Hb": 0.015})


def measurements(readings, **stated):
    probe = small().model.probe
    return ot.Measurements(readings, sources=probe.sources, detectors=probe.detectors, **stated)


def test_measurements_give_the_image_of_their_readings():
    case = small()
    found = case.reconstruct(measurements(case.data), reference=measurements(case.reference))
    np.testing.assert_array_equal(found.medium.mua, case.reconstruct().medium.mua)


def test_wavelengths_are_matched_by_value_and_not_by_place():
    model = small().model
    truth = ot.Chromophores([690, 830], EXTINCTION, {"HbO": 0.04, "Hb": 0.01})
    red, infrared = (model(medium) for medium in truth.media())
    stated = {"wavelengths": [830, 750, 692], "nominal": {692: 690}}
    file = measurements(np.array([infrared, 2 * red, red]), **stated)
    options = {"parameters": SPECTRA, "unknowns": ("mua",), "fit_gains": False, "progress": False}
    fit = ot.calibrate(model, file, SPECTRA.media(), **options)
    assert (*fit.parameters["HbO"], *fit.parameters["Hb"]) == pytest.approx((0.04, 0.01), rel=0.01)
    other = measurements([red, red], wavelengths=[690, 850])
    with pytest.raises(ot.InputError, match="the chromophores are for"):
        ot.calibrate(model, other, SPECTRA.media(), **options)


@pytest.mark.parametrize(
    ("colours", "stated", "message"),
    [
        (2, {"wavelengths": [690, 830]}, "holds 2 wavelengths, and the fit 1"),
        (1, {"frequency_mhz": 100}, "measured at 100 MHz"),
    ],
)
def test_a_file_of_another_instrument_is_refused(colours, stated, message):
    case = small()
    with pytest.raises(ot.InputError, match=message):
        case.reconstruct(measurements([case.data] * colours, **stated))


def test_optodes_in_another_order_draw_a_warning():
    case = small()
    probe = case.model.probe
    file = ot.Measurements(case.data, sources=probe.sources[::-1], detectors=probe.detectors)
    with pytest.warns(ot.DataWarning, match="distances between optodes"):
        case.reconstruct(file)


def test_a_recording_brings_its_times_and_its_mean():
    case = small()
    probe, times = case.model.probe, 3 + np.arange(30) / 4
    frames = case.blank * (case.clean / case.blank) ** (0.02 * np.sin(times))[:, None, None]
    frames = ot.add_noise(frames, 2e-4, seed=0)
    recording = ot.Recording(frames[:, None], times, [830], probe.sources, probe.detectors)
    found = ot.reconstruct_series(case.model, recording, TISSUE)
    np.testing.assert_array_equal(found.times, times)
    inside = found.change["mua"][:, case.mesh.circle(case.centre, case.radius)].mean(axis=1)
    assert np.corrcoef(inside, np.sin(times))[0, 1] > 0.98
    assert abs(inside.mean()) < 0.01 * inside.std()
    with pytest.raises(ot.InputError, match="Call reconstruct_series"):
        case.reconstruct(recording)


def test_a_block_average_is_imaged_from_its_baseline():
    case = small()
    probe, times = case.model.probe, np.arange(-10, 20.0)
    frames = case.blank * (case.clean / case.blank) ** (0.02 * (times > 2))[:, None, None]
    frames = ot.add_noise(frames, 2e-4, seed=0)
    recording = ot.Recording(frames[:, None], times, [830], probe.sources, probe.detectors)
    course = ot.reconstruct_series(case.model, recording, TISSUE).change["mua"].sum(axis=1)
    assert abs(course[:10].mean()) < 0.02 * course[-10:].mean()


def test_a_reference_at_another_wavelength_is_refused():
    case = small()
    data, reference = (measurements(case.data, wavelengths=[nm]) for nm in (785, 830))
    with pytest.raises(ot.InputError, match="at the same wavelength"):
        case.reconstruct(data, reference=reference)
    with pytest.raises(ot.InputError, match="at the same wavelength"):
        ot.objective(case.model, data, TISSUE, reference=reference)
    probe = case.model.probe
    recording = ot.Recording(case.data[None, None], [0.0], [785], probe.sources, probe.detectors)
    with pytest.raises(ot.InputError, match="at the same wavelength"):
        ot.reconstruct_series(case.model, recording, TISSUE, reference=reference)


def test_a_reference_may_list_its_wavelengths_in_another_order():
    media = [TISSUE.replace(mua=mua) for mua in (0.006, 0.008, 0.01)]
    readings = np.array([small().model(medium) for medium in media])
    nm, order = np.array([830, 690, 785]), [1, 2, 0]
    data = measurements(readings, wavelengths=nm)
    reference = measurements(readings[order], wavelengths=nm[order])
    scaled = ot.Parametric(lambda x: [m.replace(mua=m.mua * x[0]) for m in media], np.ones(1))
    options = {"parameters": scaled, "reference": reference, "beta": 0}
    objective = ot.objective(small().model, data, media, **options)
    assert objective(objective.start) < 1e-6
