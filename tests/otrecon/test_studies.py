import csv
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import tomllib
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from dataclasses import replace

import numpy as np
import pytest

import inverse
import otrecon as ot
from otrecon.cli import main, workers
from otrecon.study import runner
from tests.otrecon.samples import COMMAND, SLAB_STUDY, contents

STUDY = tomllib.loads(SLAB_STUDY)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder of the slab study, run without a break."""
    ot.run_study(STUDY, folder := tmp_path_factory.mktemp("study"))
    return folder


def table(folder):
    with (folder / "table.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def test_a_run_is_what_a_script_would_do(done):
    phantom, rng = ot.phantoms.slab(), np.random.default_rng(1)
    mesh, fine = phantom.mesh(2), phantom.mesh(2 / 1.5)
    truth, background = phantom.medium(fine), phantom.background(fine)
    instrument = ot.Model(fine, phantom.probe(), directions=4)
    data, reference = (ot.add_noise(instrument(m), 0.01, seed=rng) for m in (truth, background))
    result = ot.reconstruct(
        instrument.replace(mesh=mesh),
        data,
        phantom.background(mesh),
        roi=mesh.circle(14, 6),
        reference=reference,
        noise=0.01,
        regularizer="tikhonov",
    )
    row = table(done)[3]
    assert (row["study"], row["noise.level"], row["noise.seed"]) == ("Two levels", "0.01", "1")
    np.testing.assert_allclose(ot.load(done / row["result"]).medium.mua, result.medium.mua, 1e-6)
    scores = ot.score(result, truth, truth_mesh=fine, background=background)
    assert float(row["contrast"]) == pytest.approx(scores.contrast, rel=1e-3)
    assert (done / row["picture"]).is_file() and (done / "summary.png").is_file()


@pytest.mark.slow
def test_a_study_in_2d_finds_its_absorber_with_phase_shot_noise_and_a_proposed_region(tmp_path):
    study = {
        "phantom": {"radius": 20, "inclusions": [{"center": [8, 4], "radius": 4, "mua": 0.03}]},
        "probe": {"count": 8},
        "model": {"cell": 3, "directions": 8, "frequency_mhz": 100},
        "noise": {"phase_noise": 0.5, "photons": 1e9},
        "reconstruction": {"roi": "proposed", "unknowns": ["mua", "mus"]},
    }
    (row,) = ot.run_study(study, tmp_path)
    assert row["position_error"] < 3 and 0.5 < row["misfit"] < 1.5
    assert row["mus_relative_error"] < 0.1 and table(tmp_path)[0]["mus_dice"] == ""
    assert not ot.load(tmp_path / row["result"]).roi.all()


def test_a_run_without_an_image_gets_a_row_and_the_rest_go_on(tmp_path):
    sweep = {"noise.level": [0.2], "reconstruction.roi": ["proposed", "inclusions"]}
    with pytest.warns(UserWarning, match="No image for .*proposed"):
        ot.run_study(STUDY | {"sweep": sweep}, tmp_path)
    lost, found = table(tmp_path)
    assert lost["error"] and not lost["relative_error"]
    assert found["relative_error"] and not found["error"]


@pytest.mark.slow
def test_offline_stages_are_solved_once_for_all_runs(tmp_path, monkeypatch):
    restricted = count_calls(monkeypatch, ot.Model, "restrict")
    simulated = count_calls(monkeypatch, ot.Model, "__call__")
    fitted = count_calls(monkeypatch, inverse, "reconstruct")
    for seeds in ([0, 1], [0, 1, 2]):
        ot.run_study(STUDY | {"sweep": {"noise.seed": seeds}}, tmp_path)
    assert (len(restricted), len(simulated), len(fitted)) == (1, 2, 3)


def test_damaged_files_are_made_again(done, tmp_path):
    shutil.copytree(done, tmp_path, dirs_exist_ok=True)
    for path in [tmp_path / table(done)[0]["result"], *tmp_path.glob("cache/*")]:
        path.write_bytes(path.read_bytes()[:100])
    ot.run_study(STUDY, tmp_path)
    assert table(tmp_path) == table(done)


@pytest.mark.slow
def test_a_study_killed_midway_resumes_to_the_same_table(done, here):
    psutil = pytest.importorskip("psutil")
    (here / "slab.toml").write_text(SLAB_STUDY)
    command = [*COMMAND, "run", "slab.toml", "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(here.glob("*/runs/[!.]*.npz")):
            time.sleep(0.005)
        children = psutil.Process(process.pid).children()
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in here.glob("*/runs/[!.]*.npz")}
    assert 0 < len(kept) < 4 and not (here / "slab-results/table.csv").exists()
    assert main(["run", "slab.toml"]) == 0
    assert (here / "slab-results/table.csv").read_bytes() == (done / "table.csv").read_bytes()
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    left = psutil.wait_procs(children, timeout=2)[1]
    assert children and all(child.status() == psutil.STATUS_ZOMBIE for child in left)


def test_an_interrupted_run_is_not_kept_as_finished(tmp_path, monkeypatch):
    original = inverse.reconstruct
    monkeypatch.setattr(
        inverse, "reconstruct", lambda *a, **k: replace(original(*a, **k), interrupted=True)
    )
    with pytest.raises(KeyboardInterrupt):
        ot.run_study(STUDY, tmp_path)
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.slow
def test_threads_give_the_same_table(done, here):
    with ThreadPoolExecutor(2) as executor:
        ot.run_study(STUDY, here, executor=executor)
    assert table(here) == table(done)


@pytest.mark.slow
def test_a_local_dask_cluster_replaces_a_worker_and_keeps_to_loopback(done, here, monkeypatch):
    fitted_here = count_calls(monkeypatch, inverse, "reconstruct")
    psutil = pytest.importorskip("psutil")
    pytest.importorskip("distributed")
    # As on a machine that is too slow to start a worker within Dask's own time.
    hasty = pytest.importorskip("dask").config.set(distributed__deploy__lost_worker_timeout="1ms")
    with hasty, workers.dask_cluster(None, 2) as executor:
        psutil.Process(executor.submit(os.getpid).result()).kill()
        (here / "slab.toml").write_text(SLAB_STUDY)
        address = executor._client.scheduler.address
        assert main(["run", "slab.toml", "-o", ".", "--scheduler", address]) == 0
        executor._client.wait_for_workers(2, timeout=60)
        limits = executor._client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [c for process in family for c in process.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
    assert table(here) == table(done) and not fitted_here
    assert list(limits.values()) == [None, None], "a run may use the whole machine's memory"


@pytest.mark.parametrize(
    ("fault", "message"),
    [("scheduler", "scheduler was lost"), ("worker", "lost all"), ("pause", "has paused")],
)
def test_a_cluster_that_fails_ends_in_a_message(here, monkeypatch, capsys, fault, message):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    monkeypatch.setattr(workers, "_LOOK_SECONDS", 0.02)
    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 0.2)
    (here / "slab.toml").write_text(SLAB_STUDY)
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
    )
    (worker,), original = cluster.workers.values(), runner._each

    async def fail():
        if fault == "pause":
            worker.status = distributed.Status.paused
        else:
            await (worker if fault == "worker" else cluster.scheduler).close()

    def fail_after_one_run(executor, task, jobs):
        if task is runner._reconstruct:
            yield from original(executor, task, [jobs.pop()])
            cluster.sync(fail)
        yield from original(executor, task, jobs)

    monkeypatch.setattr(runner, "_each", fail_after_one_run)
    # Dask's own parts would try to reach a lost scheduler for half a minute.
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), cluster:
        assert main(["run", "slab.toml", "--scheduler", cluster.scheduler_address]) == 1
        said = capsys.readouterr().err
    assert message in said and "runs are kept" in said and "Traceback" not in said
    assert len(list(here.glob("*/runs/*.npz"))) == 1


def test_runs_whose_worker_was_killed_are_tried_alone_and_the_rest_go_on(done, tmp_path):
    distributed = pytest.importorskip("distributed")
    deaths = {0: 1, 1: 2}  # By seed: one run fits once it is alone, the other never does.

    class Cluster(Executor):
        def submit(self, attempt, task, run, *rest):
            future, noise = Future(), run.settings["noise"]
            if task is runner._reconstruct and noise["level"] == 0.01 and deaths[noise["seed"]]:
                deaths[noise["seed"]] -= 1
                future.set_exception(distributed.KilledWorker("run", None, 1))
            else:
                future.set_result(attempt(task, run, *rest))
            return future

    shutil.copytree(done, tmp_path, dirs_exist_ok=True)
    for row in table(done)[1:]:
        (tmp_path / row["result"]).unlink()
    with pytest.warns(UserWarning, match="worker was killed"):
        rows = ot.run_study(STUDY, tmp_path, executor=Cluster())
    assert ["error" in row for row in rows] == [False, False, False, True]


def test_runs_that_ended_before_a_pool_broke_are_kept(tmp_path, monkeypatch):
    class Pool(Executor):
        def submit(self, attempt, task, run, *rest):
            future = Future()
            if task is runner._reconstruct and run.settings["noise"]["seed"] == 0:
                future.set_exception(BrokenExecutor())
            else:
                future.set_result(attempt(task, run, *rest))
            return future

    monkeypatch.setattr(runner, "as_completed", list)  # The broken one comes first.
    with pytest.raises(BrokenExecutor):
        ot.run_study(STUDY | {"sweep": {"noise.seed": [0, 1]}}, tmp_path, executor=Pool())
    assert len(list(tmp_path.glob("runs/*.npz"))) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="cannot fork")
def test_a_forking_pool_is_refused(tmp_path):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ot.InputError, match="spawn"):
        ot.run_study(STUDY, tmp_path, executor=pool)


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), (" @A1", "' @A1"), ('../up;=2,"$\\x$"', '../up;=2,"$\\x$"')],
)
def test_a_name_stays_text_and_steers_no_path(done, tmp_path, name, cell):
    shutil.copytree(done, folder := tmp_path / "out")
    before = contents(tmp_path).keys()
    rows = ot.run_study(STUDY | {"name": name, "sweep": {"noise.seed": [0]}}, folder)
    assert rows[0]["study"] == name and table(folder)[0]["study"] == cell
    assert contents(tmp_path).keys() == before


def test_the_command_prints_the_mean_over_seeds(here, capsys):
    settings = SLAB_STUDY.partition("[sweep]")[0]
    (here / "slab.toml").write_text(f"{settings}[sweep]\nnoise.seed = [0, 1]\n")
    assert main(["run", "slab.toml"]) == 0
    errors = [float(row["relative_error"]) for row in table(here / "slab-results")]
    summary = capsys.readouterr().out.partition("over noise.seed:")[2]
    assert f"{np.mean(errors):.3g} ± {np.std(errors, ddof=1):.2g}" in summary
