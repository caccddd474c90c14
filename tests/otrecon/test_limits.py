"""Memory follows what was measured, sizes are counted before they are made, and text stays text."""

import io
import pickle
import re
import time
import tomllib
import tracemalloc
import zipfile
from contextlib import contextmanager
from dataclasses import replace

import h5py
import meshio  # noqa: F401 (or its import would count as a reader's memory)
import numpy as np
import pytest
from matplotlib.text import Text

import otrecon as ot
from forward import probe
from forward.support import memory
from forward.timing import gates
from otrecon.io import limits
from otrecon.study import case, plan
from tests.otrecon.io.samples import LISTS, RISE, TIMES, density, gmsh_text, rise, write_snirf
from tests.otrecon.samples import ROOT, SLAB_STUDY

MESH = ot.Mesh.disc(10, 5)


@contextmanager
def allocating_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 1e6 * megabytes
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2e8)


def test_a_large_cap_takes_the_memory_of_its_channels(tmp_path, small_machine):
    count = 250
    line = np.c_[30.0 * np.arange(count), np.zeros((count, 2))]
    changes = {LISTS + name: np.arange(count) + 1 for name in ("sourceIndex", "detectorIndex")}
    changes |= {LISTS + name: np.ones(count, int) for name in ("wavelengthIndex", "dataType")}
    changes |= {
        "probe/sourcePos3D": line,
        "probe/detectorPos3D": line + 15,
        "data1/dataTimeSeries": np.exp(-density()[:, :1] * np.ones(count)),
    }
    path = write_snirf(tmp_path / "a.snirf", changes)
    # With room for all pairs, its samples would take 320 MB.
    with allocating_under(15):
        recording = ot.read_recording(path)
        recording = recording.keep((recording.separations < 40) & ~recording.saturated)
        recording = replace(recording, stimuli={"tap": recording.stimuli["grip"]})
        assert rise(recording) == pytest.approx(RISE)
        assert "250 channels" in repr(recording)
    with pytest.raises(ot.InputError, match=r"320 × 2 × 250 × 250, for all pairs.*block average"):
        _ = recording.readings


def test_a_recording_is_still_made_and_changed_by_its_readings():
    readings = np.random.default_rng(0).uniform(1, 2, (len(TIMES), 2, 1, 2))
    readings[:, 1, 0, 0] = np.nan
    recording = ot.Recording(readings, TIMES, [760, 850], [(0, 0)], [(30, 0), (0, 30)])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(recording)).readings, readings)
    assert recording.channels.indices.tolist() == [[0, 0, 0], [0, 0, 1], [1, 0, 1]]
    part = replace(recording, readings=readings[:9, 1:], times=TIMES[:9], wavelengths=[850])
    np.testing.assert_array_equal(part.readings, readings[:9, 1:])
    with pytest.raises(ot.InputError, match="9 times for 320 samples"):
        replace(recording, times=TIMES[:9])


@pytest.mark.parametrize(
    "name, shape, blamed",
    [
        ("data1/dataTimeSeries", (10**10, 12), "10,000,000,000 samples of 12 channels"),
        ("data1/time", (10**9,), "1,000,000,000 times"),
        ("probe/sourcePos3D", (10**9, 3), "sourcePos3D"),
        ("stim1/data", (10**8, 3), "stim1/data"),
        (LISTS + "dataType", (10**9,), "dataType"),
    ],
)
def test_a_size_in_a_snirf_header(tmp_path, small_machine, name, shape, blamed):
    with h5py.File(write_snirf(tmp_path / "a.snirf", {name: None}), "r+") as file:
        file.create_dataset(f"nirs/{name}", shape, float, chunks=True)
    with allocating_under(5), pytest.raises(ot.InputError, match=blamed):
        ot.read_recording(tmp_path / "a.snirf")


def test_sizes_in_other_headers(here, small_machine):
    with h5py.File("wide.nirs", "w") as file:
        file.create_dataset("t", (1, 10**10), float, chunks=True)
    with h5py.File("deep.nirs", "w") as file:
        probe = file.create_group("SD")
        probe["again"] = probe
    (here / "a.msh").write_text(gmsh_text().replace("$Nodes\n12", "$Nodes\n3000000000"))
    header = io.BytesIO()
    stated = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, stated)
    ot.save("b.npz", np.ones(2))
    with zipfile.ZipFile("b.npz") as good, zipfile.ZipFile("a.npz", "w") as bad:
        bad.writestr("otrecon.json", good.read("otrecon.json"))
        bad.writestr("array.npy", header.getvalue())
    (here / "long.csv").write_text("s,d,amp\n" + "1,1,1\n" * 10**6)
    (here / "wide.csv").write_text("x,y" + ",note" * 20_000 + "\n1,2\n")
    for read, name, blamed in (
        (ot.read_recording, "wide.nirs", "t, of 10,000,000,000 × 1"),
        (ot.read_recording, "deep.nirs", "over 32 deep"),
        (ot.read_mesh, "a.msh", "3,000,000,000 nodes"),
        (ot.load, "a.npz", r"\(1000000, 1000000\)"),
        (ot.read_measurements, "long.csv", "The text of long.csv"),
        (ot.read_optodes, "wide.csv", "20,002 columns"),
    ):
        with allocating_under(5), pytest.raises(ot.InputError, match=blamed):
            read(name)


def test_optodes_are_counted(here):
    block = ot.Mesh.block((8, 8, 8), 4)
    for make in (
        lambda: ot.Probe.ring(MESH, 10**7),
        lambda: ot.Probe.ring(block, 10**4, z=np.linspace(1, 7, 1000)),
        lambda: ot.run_study({"probe": {"count": 10**7}, "model": {"cell": 10}}, "out"),
    ):
        with allocating_under(20), pytest.raises(ot.InputError, match="10,000,000 sources"):
            make()


def test_gates_are_counted():
    with pytest.raises(ot.InputError, match="200,000 gates"):
        ot.Model(MESH, gates_ns=np.linspace(0, 5, 200_001))


def test_a_long_preamble_and_long_runs_of_blanks_are_read_at_once(here):
    preamble = b"# setting\n" * 900 + b"# a" + b" " * 60_000 + b"b\n"
    (here / "a.csv").write_bytes(preamble + b"y,x\n1,2" + b"\r" * 200_000 + b"3,4\n")
    start = time.process_time()
    assert ot.read_optodes("a.csv").tolist() == [[2, 1], [4, 3]]
    assert time.process_time() - start < 5


def circular():
    study = {}
    study["noise"] = study
    return study


@pytest.mark.parametrize(
    "study, blamed",
    [
        ({"sweep": {"noise.seed": range(10**30)}}, "noise.seed has over 10,000"),
        ({"sweep": {"noise.level": np.broadcast_to(0.1, 10**10)}}, "noise.level has over"),
        ({"sweep": {"noise.seed": range(200), "noise.floor": range(200)}}, "40,000 runs"),
        (circular(), "over 32 deep"),
        ("x = " + "{a = " * 3000 + "1" + "}" * 3000, "over 32 deep"),
        ("a" + ".a" * 100_000 + " = 1", "over 32 deep"),
        ("# " + "x" * 10**6, "at most 1,000,000 bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_studies_beyond_a_limit(here, study, blamed):
    if isinstance(study, str):
        (here / "s.toml").write_text(study)
        study = "s.toml"
    with allocating_under(20), pytest.raises(ot.InputError, match=blamed):
        ot.run_study(study, "out")


def test_runs_that_differ_in_noise_or_method_share_one_check(monkeypatch):
    checked = []
    monkeypatch.setattr(case.Case, "check", lambda self: checked.append(self.settings["model"]))
    sweep = {"noise.seed": range(20), "reconstruction.beta": [1, 2], "model.cell": [2, 4]}
    assert len(plan.plan_study(tomllib.loads(SLAB_STUDY) | {"sweep": sweep})[1]) == 80
    assert [model["cell"] for model in checked] == [2, 4]


def test_the_manuals_table_has_the_limits_that_hold():
    page = (ROOT / "docs/machines.md").read_text("utf-8")
    listed = set(re.findall(r"\d[\d,]*\d", page.partition("## Limits")[2].partition("\n## ")[0]))
    for module in (limits, plan, gates, probe):
        assert {f"{v:,}" for name, v in vars(module).items() if name.startswith("MOST_")} <= listed


def drawn(figure):
    """Each text of a figure, and whether it is drawn as a formula."""
    figure.savefig(io.BytesIO(), dpi=20)
    texts = [text.get_text() for text in figure.findobj(Text)]
    return {text.replace(r"\$", "$"): bool(re.search(r"(?<!\\)\$", text)) for text in texts}


@pytest.mark.parametrize("text", ["$x_$", "from $5 to $6", r"$\nonsense$"])
def test_titles_and_labels_stay_text(text):
    values = np.arange(len(MESH.volumes))
    assert drawn(ot.plot(values, MESH, title=text))[text] is False
    assert drawn(ot.plot(values, MESH, label=text))[text] is False
    assert drawn(ot.plot(np.ones((2, 2)), label=text))[text] is False


def test_a_name_is_text_even_if_it_is_a_formula_but_a_title_may_be_one():
    model = ot.Model(MESH, ot.Probe.ring(MESH, 3), 8)
    tissue = ot.Medium(0.01, 1)
    rest = np.asarray(model(tissue))
    series = ot.reconstruct_series(model, [rest, 0.99 * rest], tissue, reference=rest, noise=0.01)
    texts = drawn(ot.plot(replace(series, change={"$x_1$": series.change["mua"]}), title=r"$\mu$"))
    assert texts["Δ $x_1$"] is False and texts[r"$\mu$"] is True


def test_a_name_with_a_number_sign(here):
    rows = 'name,x,y,z\n"# a remark, with 2 commas",,,\nNz,0,9,0\n{},1,2,3\n'
    (here / "a.csv").write_text(rows.format('"#1"'))
    assert list(ot.read_landmarks("a.csv")) == ["Nz", "#1"]
    (here / "a.csv").write_text(rows.format("#1"))
    with pytest.warns(UserWarning, match="#1.*taken as a comment"):
        assert list(ot.read_landmarks("a.csv")) == ["Nz"]
