"""Independent tasks on the cores that BLAS may use."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
_BLAS_LIMIT = threading.Lock()
# BLAS's own threads lose about so much, against a task for each.
_UNEVEN = 1.2


@cache
def _blas() -> ThreadpoolController:
    found = ThreadpoolController().select(user_api="blas")
    # Another package may bundle a build without threads, whose 1 is no limit that a user set.
    threaded = [x["filepath"] for x in found.info() if x.get("threading_layer") != "disabled"]
    return found.select(filepath=threaded)


def _cores() -> int:
    """The threads to use where BLAS cannot be asked, as Apple's: those set, or every core."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost):
            return int(outermost)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial_blas() -> Iterator[int]:
    """Keep BLAS to one thread, which is faster on small matrices; yield how many it had."""
    # The limit is global. Only one thread may set and restore it; the others stay serial.
    if not _BLAS_LIMIT.acquire(blocking=False):
        yield 1
        return
    try:
        counts = [lib.num_threads for lib in _blas().lib_controllers]
        with _blas().limit(limits=1) if max(counts, default=1) > 1 else nullcontext():
            yield min(counts) if counts else _cores()
    finally:
        _BLAS_LIMIT.release()


def run_all(
    task: Callable[[Item], Any], items: Sequence[Item], done: Callable[[], Any] = lambda: None
) -> None:
    """Run independent tasks on as many threads as BLAS may use. A lone task gets BLAS's own."""
    if len(items) == 1:
        task(items[0])
        done()
        return
    with serial_blas() as threads:
        for _ in (_pool(threads, os.getpid()).map if threads > 1 else map)(task, items):
            done()


def run_by_cost(tasks: Sequence[tuple[float, Callable[[], Any]]]) -> None:
    """Run independent tasks of known cost, so that the threads finish together: the largest first,
    and alone with BLAS's threads if the others could not keep pace."""
    if not tasks:
        return
    tasks = sorted(tasks, key=lambda task: -task[0])
    with serial_blas() as threads:
        left, alone = sum(cost for cost, _ in tasks), 0
        while alone < len(tasks) and threads * tasks[alone][0] > _UNEVEN * left:
            left, alone = left - tasks[alone][0], alone + 1
    for _, task in tasks[:alone]:
        task()
    run_all(lambda task: task[1](), tasks[alone:])


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept, as new threads start out on their parent's core. A forked process gets its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"otrecon-{process}")
