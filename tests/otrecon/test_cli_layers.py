"""`otrecon layers`, and a correlator's tables."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import otrecon as ot
from otrecon.cli import main
from tests.forward.stacks import line

TISSUE = ot.Medium.from_reduced(0.015, 1.2, 0.5, 1.4)
HALF_SPACE = ot.Mesh.layers([np.inf])
KNOWN = "--mua 0.015 --musp 1.2 --g 0.5 --n 1.4"
GUESS = "--mua 0.01 --musp 0.8 --g 0.5 --n 1.4"
ROWS = "1,1.5,1.45\n10,1.3,1.1\n100,1.01,1.0\n"


def run(words):
    return main(["layers", *words.split()])


def test_modulated_readings_give_bulk_values(here, capsys):
    model = ot.Model(HALF_SPACE, line([10, 15, 20, 30]), frequency_mhz=110)
    data = ot.add_noise(40 * model(TISSUE), 0.002, seed=0)
    ot.write_measurements("scan.csv", ot.Measurements(data, frequency_mhz=110))
    for _ in range(2):  # the second run replaces the first
        assert run(f"scan.csv --distances 10 15 20 30 {GUESS}") == 0
    medium = ot.load("scan-result/result.npz").medium
    assert [medium.mua.item(), medium.musp.item()] == pytest.approx([0.015, 1.2], rel=0.03)
    assert f"musp {medium.musp.item():.4g} ± " in capsys.readouterr().out
    assert Path("scan-result/result.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_time_curve_through_a_slab_takes_its_optodes_from_the_file(here):
    probe = line([3], z=10)
    edges = np.linspace(0, 1.2, 25)
    times = (edges[1:] + edges[:-1]) / 2
    irf = np.exp(-(((times - 0.2) / 0.06) ** 2))
    curve = ot.Model(ot.Mesh.layers([10]), probe, gates_ns=edges, irf=irf)(TISSUE)
    places = {"sources": probe.sources, "detectors": probe.detectors, "gates_ns": edges}
    for name, counts in (("curve", np.maximum(curve, 1e-15)), ("irf", irf[None, None])):
        ot.write_measurements(f"{name}.snirf", ot.Measurements(counts, [780], **places))
    assert run(f"curve.snirf --irf irf.snirf --thickness 10 {GUESS}") == 0
    medium = ot.load("curve-result/result.npz").medium
    assert [medium.mua.item(), medium.musp.item()] == pytest.approx([0.015, 1.2], rel=0.02)


def test_a_correlators_table_gives_the_flow(here, capsys):
    lags = np.geomspace(1e-6, 1e-3, 10)
    g1 = ot.Correlation(ot.Model(HALF_SPACE, line([10, 25])), TISSUE, 785, lags)(2e-6)[0]
    table = np.c_[1e6 * lags, 1 + 0.4 * g1.T**2]
    np.savetxt("g2.csv", table, delimiter=",", header="tau (us),near,far", comments="")
    assert run(f"g2.csv --g2 --wavelength 785 --distances 10 25 {KNOWN}") == 0
    assert ot.load("g2-result/result.npz").emission == pytest.approx(2e-6, rel=1e-3)
    assert "beta: 0.400, 0.400" in capsys.readouterr().out


def test_a_table_of_distances_places_the_detectors(here, capsys):
    readings = np.asarray(ot.Model(HALF_SPACE, line([30, 10, 20]), frequency_mhz=110)(TISSUE))[0]
    table = np.c_[[3, 1, 2], abs(readings), -np.angle(readings, deg=True)]
    header = "distance (cm),amplitude,phase (deg)"
    np.savetxt("scan.csv", table, delimiter=",", header=header, comments="")
    assert run(f"scan.csv --frequency-mhz 110 {GUESS}") == 0
    assert ot.load("scan-result/result.npz").medium.mua == pytest.approx(0.015, rel=0.01)
    assert run(f"scan.csv --frequency-mhz 110 --distances 10 20 30 {GUESS}") == 1
    assert "at 30 10 20 mm, and --distances at 10 20 30" in capsys.readouterr().err


def test_headings_of_g2_must_agree_with_the_distances(here, capsys):
    Path("g2.csv").write_text(f"lag (us),10 mm,g2 at 2.5 cm\n{ROWS}")
    assert run(f"g2.csv --g2 --wavelength 785 --distances 25 10 {KNOWN}") == 1
    assert "at 10 25 mm" in capsys.readouterr().err


def test_advice_names_the_commands_options(here, capsys):
    model = ot.Model(HALF_SPACE, line([10, 15, 20, 25, 30, 35]))
    ot.write_measurements("scan.csv", ot.Measurements(ot.add_noise(model(TISSUE), 0.01, seed=0)))
    assert run(f"scan.csv --distances 10 15 20 25 30 35 --thickness 5 inf {GUESS}") == 0
    said = "".join(capsys.readouterr())
    assert "--frequency-mhz" in said and said.count("cannot tell") == 1
    assert not any(word in said for word in ("roi", "frequency_mhz", "=True"))


def test_a_result_draws_its_fit_over_modulated_data():
    model = ot.Model(HALF_SPACE, line([10, 15, 20, 30]), frequency_mhz=110)
    data = ot.add_noise(model(TISSUE), 0.02, seed=0)
    result = ot.reconstruct(model, data, TISSUE, unknowns=("mua", "mus"))
    fitted = np.asarray(model(result.medium))[0]
    axes = ot.plot(data, result).axes
    amplitude, phase = (ax.lines[1].get_ydata() for ax in axes[:2])
    excess, delay = (ax.lines[0].get_ydata() for ax in axes[2:])
    np.testing.assert_allclose(excess, 100 * (abs(data[0] / fitted) - 1), atol=0.1)
    np.testing.assert_allclose(delay, -np.angle(data[0] / fitted, deg=True), atol=0.05)
    for count in (2, 4):
        own = Figure().subplots(1, count)
        ot.plot(data, result, ax=own)
        assert all(ax.has_data() for ax in own)
    np.testing.assert_allclose(amplitude, abs(fitted), rtol=1e-3)
    np.testing.assert_allclose(phase, -np.angle(fitted, deg=True), atol=0.05)


def test_stripes_name_a_wrong_order_of_axes_and_noise_in_percent():
    model = ot.Model(HALF_SPACE, ot.Probe.sinusoids([0, 0.1]))
    images = np.asarray(model(TISSUE))[..., None] * np.ones((4, 5))
    with pytest.raises(ot.InputError, match=r"np.moveaxis\(images, 2, 0\)"):
        ot.fit_stripes(model, np.moveaxis(images, 0, 2), TISSUE)
    with pytest.warns(ot.UnitWarning, match="For 1% pass 0.01"):
        ot.fit_stripes(model, images, TISSUE, noise=1)


def test_stripes_give_maps(here):
    model = ot.Model(HALF_SPACE, ot.Probe.sinusoids([0, 0.1]))
    for name, medium in (
        ("skin", TISSUE),
        ("phantom", ot.Medium.from_reduced(0.01, 0.8, 0.5, 1.4)),
    ):
        np.save(name, 900 * np.asarray(model(medium))[..., None] * np.ones((4, 5)))
    assert run(f"skin.npy --stripes 0 0.1 --reference phantom.npy {GUESS}") == 0
    fits = ot.load("skin-result/result.npz")
    np.testing.assert_allclose(fits.parameters["mua"], np.full((4, 5), 0.015), rtol=0.01)
    np.testing.assert_array_equal(
        ot.plot(fits).axes[1].images[0].get_array(), fits.parameters["musp"]
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--g2 --distances 10 25", "--wavelength"),
        ("--g2 --wavelength 785 --distances 10", "2 curves"),
        ("--g2 --wavelength 785 --distances 10 25 --below", "far side"),
        ("--g2 --unknowns mua", "does not apply"),
        ("--stripes 0 0.1", "NumPy array"),
        ("--thickness 5 inf --fit-layers 2", "from 0 to 1"),
        ("--g 0 0.5", "one for each layer"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(here, capsys, words, message):
    Path("g2.csv").write_text(f"lag (us),a,b\n{ROWS}")
    assert run(f"g2.csv {KNOWN} {words}") == 1
    assert message in capsys.readouterr().err
    assert not Path("g2-result").exists()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"Lag time [µs],g2 ch1,g2 ch2\n{ROWS}", {}),
        (f"# lags in microseconds\n{ROWS}", {}),
        (f"tau,a,b\nus,,\n{ROWS}", {}),
        (ROWS.replace(",", "\t"), {"lag_unit": "us"}),
        ("delay_ms;A;B\n0,1;1,01;1,0\n0,01;1,3;1,1\n0,001;1,5;1,45\n", {}),
        ("g2-1 (a),g2 - 1 (b),tau,note\n.5,.45,1e-6,ok\n.3,.1,1e-5,\n.01,0,1e-4,ok\n", {}),
    ],
)
def test_tables_of_g2_are_read_as_people_write_them(here, content, options):
    Path("g2.txt").write_text(content, encoding="utf-8")
    lags, g2 = ot.read_correlation("g2.txt", **options)
    np.testing.assert_allclose(lags, [1e-6, 1e-5, 1e-4])
    np.testing.assert_allclose(g2, [[[1.5, 1.3, 1.01], [1.45, 1.1, 1.0]]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS, "lag_unit"),
        ("no,lag (us),a,rate\n1,1,1.5,80\n2,10,1.3,80\n3,100,1.0,80\n", "'no', 'rate' is no g2"),
    ],
)
def test_doubtful_tables_of_g2_draw_a_warning(here, content, message):
    Path("g2.txt").write_text(content)
    with pytest.warns(UserWarning, match=message):
        ot.read_correlation("g2.txt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lag (us),g2\n1,0.5\n10,0.3\n100,0.0\n", "g2-1"),
        (f"lag (us),a,b\n{ROWS}{ROWS}", "each lag once"),
        (f"lag (ticks),a,b\n{ROWS}", "unit"),
        ("lag (us),a\n1,1.5\n10,1.x\n", "line 3"),
    ],
)
def test_bad_tables_of_g2_are_refused(here, content, message):
    Path("g2.txt").write_text(content)
    with pytest.raises(ot.InputError, match=message):
        ot.read_correlation("g2.txt")


def write_scan(name, distances, readings):
    table = np.c_[distances, abs(readings), -np.angle(readings, deg=True)]
    np.savetxt(name, table, delimiter=",", header="distance,amplitude,phase (deg)", comments="")


def test_a_reference_cancels_each_detectors_gain(here, capsys):
    distances = [10, 15, 20, 30]
    model = ot.Model(HALF_SPACE, line(distances), frequency_mhz=110)
    gains = np.array([1, 2j**0.2, 0.5, 3])
    phantom = ot.Medium.from_reduced(0.01, 0.8, 0.5, 1.4)
    for name, medium in (("scan.csv", TISSUE), ("phantom.csv", phantom)):
        write_scan(name, distances, gains * np.asarray(model(medium))[0])
    command = f"scan.csv --reference phantom.csv --frequency-mhz 110 {GUESS}"
    assert run(command) == 0
    medium = ot.load("scan-result/result.npz").medium
    assert [medium.mua.item(), medium.musp.item()] == pytest.approx([0.015, 1.2], rel=0.02)
    for others, words in (([15, 10, 20, 30], "at 15 10 20 30 mm"), ([10, 15], "of shape")):
        write_scan("phantom.csv", others, gains[: len(others)])
        assert run(command) == 1 and words in capsys.readouterr().err


def test_the_picture_has_the_printed_scattering_at_the_stated_noise(here, capsys, monkeypatch):
    figures = []
    monkeypatch.setattr("otrecon.plots.save_figure", lambda _, figure: figures.append(figure))
    distances = [10, 15, 20, 30]
    model = ot.Model(HALF_SPACE, line(distances), frequency_mhz=110)
    write_scan("scan.csv", distances, np.asarray(model(TISSUE))[0])
    assert run(f"scan.csv --frequency-mhz 110 --noise 0.01 --phase-noise 0.3 {GUESS}") == 0
    result = ot.load("scan-result/result.npz")
    assert result.settings["phase_noise"] == pytest.approx(0.3)
    (ax,) = (ax for ax in figures[0].axes if "mu_s" in ax.get_ylabel())
    assert ax.lines[0].get_ydata() == pytest.approx(1.2, rel=0.02)
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    assert f"± {np.ptp(bar[:, 1]) / 2:.2g}/mm" in capsys.readouterr().out.splitlines()[-2]
