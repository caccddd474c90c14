"""The executors that the command line starts for a study."""

import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from forward.support.errors import InputError
from otrecon.cli.console import show_warning
from otrecon.io.extras import library

_LOOK_SECONDS = 1.0
# Long enough for Dask to replace a worker that was killed.
_PATIENCE_SECONDS = 60.0
_NO_SCHEDULER = "The Dask scheduler was lost, or has cancelled the runs."


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    """Spawned workers with a BLAS thread each, which never outlive the command."""
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=_start_worker) as pool:
        try:
            yield pool
        except BaseException as error:
            # Leaving the block would otherwise wait for runs whose results nobody will save.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            if isinstance(error, BrokenProcessPool):
                raise InputError(
                    "A worker was killed, perhaps for want of memory. Finished runs are kept: "
                    "repeat the command with fewer --workers."
                ) from None
            raise


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"  # Read where threadpoolctl sees no BLAS.
    warnings.showwarning = show_warning
    tqdm.set_lock(threading.RLock())  # Its own lock is a semaphore, which a killed worker leaks.
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def dask_cluster(address: str | None, workers: int | None) -> Iterator[Executor]:
    """The Dask scheduler at `address`, or a new cluster that only this machine can reach."""
    distributed = library("distributed", "--dask and --scheduler")
    with ExitStack() as stack:
        # Dask logs a traceback for each connection that it loses. The command says it in a line.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        scheduler = address or stack.enter_context(_local_cluster(distributed, workers))
        try:
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        except ValueError as error:
            raise InputError(
                f"--scheduler is {address!r} ({error}); expected an address as in tcp://HOST:8786."
            ) from None
        with _watched(client):
            yield client.get_executor(pure=False)


@contextmanager
def _local_cluster(distributed: Any, workers: int | None) -> Iterator[Any]:
    # Dask would give up on a killed worker after 15 s, while a slow machine still starts the next.
    patience = {"distributed.deploy.lost-worker-timeout": _PATIENCE_SECONDS}
    with library("dask", "--dask").config.set(patience):
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            # Dask would give each worker a share, and stop a run that fits the machine.
            memory_limit=0,
            preload=[__name__],
            silence_logs=logging.CRITICAL,
            host="127.0.0.1",
            # Dask serves health checks over HTTP even without a dashboard.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
        )
        try:
            yield cluster
        finally:
            # A worker that is slow to stop must not hide the outcome. It ends with the command.
            with suppress(TimeoutError):
                cluster.close()


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker, and in any that replaces one."""
    _start_worker()


@contextmanager
def _watched(client: Any) -> Iterator[None]:
    """End with a message once the cluster can no longer run anything. Dask would wait for ever."""
    ended = threading.Event()
    faults = []

    def watch() -> None:
        if fault := _await_fault(client, ended):
            faults.append(fault)
            client.close()  # This cancels the runs, which wakes whoever waits for them.

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    except Exception as error:
        if not (faults or isinstance(error, CancelledError) or client.status != "running"):
            raise
        cause = faults[0] if faults else _NO_SCHEDULER
        raise InputError(f"{cause} Finished runs are kept: repeat the command to go on.") from None
    finally:
        ended.set()
        watcher.join(_LOOK_SECONDS)


def _await_fault(client: Any, ended: threading.Event) -> str | None:
    """What has gone wrong with the cluster, or None if the study ends first."""
    last_able = time.monotonic()
    staffed = False
    told = False
    while not ended.wait(_LOOK_SECONDS):
        workers = client.scheduler_info(n_workers=-1).get("workers", {}).values()
        if client.status != "running":
            return _NO_SCHEDULER
        staffed |= bool(workers)
        if any(map(_is_able, workers)):
            last_able = time.monotonic()
        elif time.monotonic() - last_able > _PATIENCE_SECONDS:
            if workers:
                return "Every Dask worker has paused for want of memory. Raise their memory limit."
            if staffed:
                return "The Dask cluster has lost all of its workers."
            if not told:  # They may be in a batch system's queue.
                show_warning("The Dask cluster has no workers yet. Waiting for one; Ctrl-C stops.")
                told = True
    return None


def _is_able(worker: dict[str, Any]) -> bool:
    """A paused worker starts nothing, but finishes what it has begun."""
    return worker["status"] != "paused" or bool(worker["metrics"]["task_counts"].get("executing"))
