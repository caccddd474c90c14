"""Cores, memory and progress bars on machines unlike this one."""

import ctypes
import io
import os
import struct
import threading
import warnings
from contextlib import redirect_stderr
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

import otrecon as ot
from forward.support import memory, progress, threads
from tests.forward.problems import near_pairs

pytestmark = near_pairs


@pytest.fixture
def unseen_blas(monkeypatch):
    """Three cores and a BLAS that threadpoolctl does not know, as on a Mac."""
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 3)
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def test_tasks_share_the_cores_where_no_blas_is_seen(unseen_blas):
    together = threading.Barrier(3, timeout=10)
    places = []
    threads.run_all(lambda _: places.append(together.wait()), range(3))
    assert sorted(places) == [0, 1, 2]


@pytest.mark.parametrize(("setting", "expected"), [("1", 1), ("2,1", 2), ("", 3), ("0", 3)])
def test_a_limit_on_threads_holds_where_no_blas_is_seen(
    unseen_blas, monkeypatch, setting, expected
):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    with threads.serial_blas() as count:
        assert count == expected


def test_a_blas_built_without_threads_sets_no_limit(monkeypatch):
    found = ThreadpoolController().select(user_api="blas")
    for library in found.lib_controllers[:1]:
        library.threading_layer = "disabled"
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: found)
    assert threads._blas.__wrapped__().lib_controllers == found.lib_controllers[1:]


V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n"
V2 = "42 32 0:39 {} /sys/fs/cgroup rw - cgroup2 cgroup2 rw,nsdelegate\n"
OTHERS = "1 0 8:1 / / rw - ext4  rw\n33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
NO_LIMIT = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "expected"),
    [
        pytest.param(
            "0::/slurm/job_7/step_0/task_0\n",
            OTHERS + V2.format("/"),
            {
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "slurm/job_7/memory.max": 4000,
                "slurm/job_8/memory.max": 1000,
                "slurm/memory.max": 9000,
            },
            4000,
            id="a job in version 2",
        ),
        pytest.param(
            "5:cpu,cpuacct:/other\n4:memory:/pbs/job:7\n0::/\n",
            OTHERS + V1.format("/"),
            {
                "memory/memory.limit_in_bytes": NO_LIMIT,
                "memory/pbs/job:7/memory.limit_in_bytes": 3000,
                "memory/other/memory.limit_in_bytes": 1000,
            },
            3000,
            id="a job in version 1",
        ),
        pytest.param(
            "4:memory:/docker/abc/inner\n",
            V1.format("/docker/abc"),
            {"memory/memory.limit_in_bytes": 5000, "memory/inner/memory.limit_in_bytes": 2000},
            2000,
            id="a group within a container",
        ),
        pytest.param(
            "0::/job\n",
            "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 none rw\n",
            {"unified/job/memory.max": 7000},
            7000,
            id="another mount point",
        ),
        pytest.param("0::/\n", V2.format("/.."), {"memory.max": 6000}, 6000, id="a namespace"),
        pytest.param("", "", {"memory.max": 6000}, 6000, id="no proc"),
        pytest.param("0::/user\n", V2.format("/"), {"user/memory.max": "max"}, None, id="no limit"),
    ],
)
def test_the_tightest_group_above_the_process_counts(tmp_path, groups, mounts, files, expected):
    tree = {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in files.items()}
    for name, text in (tree | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(memory.cgroup_limits(tmp_path), default=None) == expected


def test_the_guard_heeds_groups_and_the_address_space(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(memory, "total_memory", memory.total_memory.__wrapped__)
    monkeypatch.setattr(memory, "cgroup_limits", lambda root: [2e8])
    memory.require_memory(1.5e8, "This", "")
    with pytest.raises(ot.InputError, match=r"job has 0\.2 GB"):
        memory.require_memory(3e8, "This", "")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**8, resource.RLIM_INFINITY))
    assert memory.total_memory() == 1e8


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        assert struct.unpack_from("<I", status) == (ctypes.sizeof(status),) == (64,)
        struct.pack_into("<IIQQ", status, 0, 64, 40, 16 * 10**9, 9 * 10**9)
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(memory, "cgroup_limits", lambda root: [])
    assert memory.total_memory.__wrapped__() == 16e9


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(stream, monkeypatch, **options):
    """What a reconstruction writes, if every stage counts as long."""
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    mesh, tissue = ot.Mesh.disc(8, 4), ot.Medium(0.01, 0.3)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 4, width=4), directions=8)
    data = model(tissue.replace(mua=0.012))
    with redirect_stderr(stream), warnings.catch_warnings(action="ignore"):
        ot.reconstruct(model, data, tissue, noise=0.01, beta=1.0, max_iterations=1, **options)
    return stream.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Notebook, io.StringIO])
def test_only_a_log_gets_no_bars_and_progress_false_silences_the_solver(stream, monkeypatch):
    assert shown(stream(), monkeypatch, progress=False) == ""
    text = shown(stream(), monkeypatch)
    assert "factorisation" in text and "misfit" in text
    assert ("\r" in text) == ("|" in text) == (stream is not io.StringIO)


def test_a_log_gets_a_line_every_half_minute(monkeypatch, capsys):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "monotonic", lambda: clock.now)
    with progress.progress(100, "layers") as bar:
        for _ in range(80):
            clock.now += 1
            bar.update()
    assert capsys.readouterr().err == "layers:  30% 00:30\nlayers:  60% 01:00\n"


@pytest.mark.parametrize("seconds", [1, 40])
def test_a_log_gets_the_final_count_once(monkeypatch, capsys, seconds):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "monotonic", lambda: clock.now)
    with progress.counter("Runs: {n}", True, 1) as bar:
        clock.now += seconds
        bar.update()
    assert capsys.readouterr().err == "Runs: 1\n"
