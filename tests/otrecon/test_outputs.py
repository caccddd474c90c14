"""Nothing is lost: not to a command's output, and not to a write that fails."""

import errno
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import inverse
import otrecon as ot
from otrecon.cli import main, measured
from otrecon.io.writing import atomic_write, together
from otrecon.study import runner
from tests.otrecon.io.samples import write_snirf
from tests.otrecon.samples import SLAB_STUDY, contents, python, result_of

DISC = "--disc 15 --cell 5 --directions 8 --mua 0.01 --musp 1"
QUICK = "--noise 0.01 --beta 1 --max-iterations 1"
MESH = ot.Mesh.disc(15, 5)
ONE_RUN = SLAB_STUDY.partition("[sweep]")[0]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs limits and locks of POSIX")


@pytest.fixture(scope="module")
def readings():
    return np.asarray(ot.Model(MESH, ot.Probe.ring(MESH, 4), 8)(ot.Medium(0.011, 1)))


@pytest.fixture
def image(here, readings):
    """Writes two subjects' files of one name. Runs the command on one, and returns its status."""
    for subject, scale in (("ann", 1), ("bob", 0.98)):
        ot.write_measurements(f"{subject}/scan.csv", ot.Measurements(scale * readings))

    def run(subject, options="", body=DISC):
        return main(f"reconstruct {subject}/scan.csv --ring 4 {body} {QUICK} {options}".split())

    return run


@pytest.fixture
def refused(here, capsys, monkeypatch):
    """Checks that a command ends before its work, with some words, and changes no file."""

    def check(command, words):
        before = contents(here)
        with monkeypatch.context() as patch:
            for name in ("reconstruct", "reconstruct_series"):
                patch.setattr(inverse, name, lambda *_, **__: pytest.fail("The work began."))
            assert command() == 1
        assert words in capsys.readouterr().err
        assert contents(here) == before

    return check


def test_the_default_folder_belongs_to_one_data_file(here, image, refused, monkeypatch):
    assert image("ann") == 0
    refused(lambda: image("bob"), "with -o")
    # Its own result is still replaced, however the path is spelt and wherever both have moved.
    (here / "moved").mkdir()
    for name in ("ann", "bob", "scan-result"):
        (here / name).rename(here / "moved" / name)
    monkeypatch.chdir("moved")
    assert image(here / "moved/bob/../ann", "--noise 0.02") == 0
    assert ot.load("scan-result/result.npz").settings["command"]["noise"] == 0.02
    assert image("bob", "-o scan-result") == 0


def test_nor_is_a_result_erased_that_came_during_the_work(image, monkeypatch, capsys):
    reconstruct = inverse.reconstruct

    def overtaken(*arguments, **options):
        monkeypatch.setattr(inverse, "reconstruct", reconstruct)
        assert image("ann") == 0
        return reconstruct(*arguments, **options)

    monkeypatch.setattr(inverse, "reconstruct", overtaken)
    assert image("bob") == 1 and "with -o" in capsys.readouterr().err
    assert ot.load("scan-result/result.npz").settings["command"]["data"].startswith("ann")


def test_an_earlier_releases_result_is_known_by_its_command(image, refused):
    earlier = result_of(MESH, ot.Medium(0.01, 1), settings={"command": {"data": "ann/scan.csv"}})
    ot.save("scan-result/result.npz", earlier)
    refused(lambda: image("bob"), "holds the result of ann")
    assert image("ann") == 0


def test_an_input_is_not_replaced_even_beside_a_result_or_through_a_link(here, image, refused):
    assert image("ann", "-o out") == 0
    os.link("out/result.vtu", "body.vtu")
    refused(
        lambda: image("ann", "-o out", "--mesh body.vtu --cell 5 --directions 8"), "is an input"
    )


@pytest.mark.parametrize("name", ["result.png", "result.npz", "checkpoint.npz"])
def test_a_file_of_ones_own_is_not_replaced(here, image, refused, name):
    (here / name).write_text("mine")
    refused(lambda: image("ann", "-o ."), f"replace {name}")


def test_an_output_that_cannot_be_written_is_found_first(here, image, refused):
    (here / "out/result.png").mkdir(parents=True)
    refused(lambda: image("ann", "-o out"), "is a folder")
    refused(lambda: image("ann", f"-o {'n' * 300}"), "too long")


def test_a_runs_files_appear_together_or_not_at_all(here, image, monkeypatch, capsys):
    assert image("ann", "-o out") == 0
    before = contents(here)

    def fill_the_disk(path, *_, **__):
        with atomic_write(path):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(measured, "write_vtu", fill_the_disk)
    assert image("bob", "-o out") == 1
    assert f"Cannot write {Path('out/result.vtu')}: No space" in capsys.readouterr().err
    after = {path: data for path, data in contents(here).items() if path.stem != "checkpoint"}
    assert after == before


def test_a_swap_that_fails_midway_is_undone(here, monkeypatch):
    for name in "abc":
        (here / name).write_text("old")
    original = Path.replace

    def refuse_b(origin, destination):
        if origin.name.startswith(".partial") and destination.name == "b":
            raise PermissionError(errno.EACCES, "In use")
        return original(origin, destination)

    monkeypatch.setattr(Path, "replace", refuse_b)
    with pytest.raises(PermissionError, match="b: In use"), together(remove=[here / "c"]):
        for name in "ab":
            with atomic_write(name) as partial:
                partial.write_text("new")
    assert contents(here) == {here / name: b"old" for name in "abc"}


def test_an_earlier_runs_files_go_and_others_are_named(here, image, capsys):
    flat = {"probe/sourcePos3D": [[15, 0, 0], [0, 15, 0]]}
    flat["probe/detectorPos3D"] = [[-15, 0, 0], [0, -15, 0], [9, 12, 0]]
    write_snirf("a.snirf", flat)
    assert main(f"reconstruct a.snirf {DISC} --stimulus --noise 0.01 --beta 1 -o out".split()) == 0
    (here / "out/HbO.nii.gz").write_text("mine")
    assert image("ann", "-o out") == 0
    said = capsys.readouterr()
    assert "Removed the earlier run's time_course.csv" in said.out
    assert "also holds HbO.nii.gz" in said.err
    assert sorted(os.listdir("out")) == ["HbO.nii.gz", "result.npz", "result.png", "result.vtu"]


@pytest.mark.slow
def test_a_study_keeps_a_table_that_is_not_its_own_and_mends_its_pictures(here, refused):
    (here / "s.toml").write_text(ONE_RUN)
    (here / "table.csv").write_text("mouse,grams\n")
    refused(lambda: main(["run", "s.toml", "-o", "."]), "table.csv")
    (row,) = ot.run_study("s.toml", "out", progress=False)
    picture = here / "out" / row["picture"]
    whole = picture.read_bytes()
    for damaged in (whole[:-5], whole[:900] + b"x" + whole[901:]):
        picture.write_bytes(damaged)
        ot.run_study("s.toml", "out", progress=False)
        assert picture.read_bytes() == whole
    assert len(runner.stored_runs(here / "out")) == 1


def test_a_checkpoint_is_checked_at_once_and_a_later_failure_only_warns(here):
    (here / "file").write_text("")
    with pytest.raises(ot.InputError, match="not a folder"):
        ot.checkpoint("file/run.npz")
    keep = ot.checkpoint("drive/run.npz", seconds=0)
    result = result_of(MESH, ot.Medium(0.01, 1))
    (here / "drive").write_text("")
    with pytest.warns(UserWarning, match=r"goes on.*run\.npz"):
        keep(result)
    (here / "drive").unlink()
    keep(replace(result, message="Back."))
    assert ot.load("drive/run.npz").message == "Back."


FULL_DISK = """
import resource, signal, numpy as np, otrecon as ot
points = np.random.default_rng(0).random((20, 2))
data = ot.Measurements(np.ones((20, 20)) / 3, [785], 0, points, points)
mesh = ot.Mesh.disc(20, 2)
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
writers = {"npz": (ot.save, mesh), "vtu": (ot.write_vtu, mesh)}
writers |= dict.fromkeys(["snirf", "csv", "paa"], (ot.write_measurements, data))
for suffix, (write, what) in writers.items():
    try:
        write(f"old.{suffix}", what)
    except OSError as error:
        print(error, flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
ot.save("killed.npz", mesh)
"""


@posix
def test_a_full_disk_is_one_error_and_a_killed_save_is_cleared_by_the_next(here):
    names = [f"old.{suffix}" for suffix in ("npz", "vtu", "snirf", "csv", "paa")]
    for name in names:
        (here / name).write_text("kept")
    done = python("-c", FULL_DISK, cwd=here)
    assert done.returncode < 0 and not done.stderr
    for name, line in zip(names, done.stdout.splitlines(), strict=True):
        assert f"Cannot write {name}" in line
        assert (here / name).read_text() == "kept"
    assert len(os.listdir()) == len(names) + 1
    ot.save("killed.npz", np.ones(2))
    assert sorted(os.listdir()) == sorted([*names, "killed.npz"])


@posix
def test_a_save_leaves_another_writers_unfinished_file_alone(here):
    with atomic_write("a.npz") as partial:
        partial.write_text("slow")
        ot.save("a.npz", np.ones(2))
    assert (here / "a.npz").read_text() == "slow"
