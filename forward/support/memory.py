"""How much memory there is, and the refusal of work that needs more."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from forward.support.errors import InputError


@cache
def total_memory() -> float:
    """Bytes that this process may use, or infinity where the system does not say."""
    return min((*_system_limits(), *cgroup_limits(Path("/"))), default=float("inf"))


def fits_in_memory(needed: float) -> bool:
    """Whether this process may use so many bytes, with a tenth to spare."""
    return needed <= 0.9 * total_memory()


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that would need more bytes than this process may use."""
    if not fits_in_memory(needed):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and this machine or job has "
            f"{total_memory() / 1e9:.3g} GB. {remedy}"
        )


def give_back() -> None:
    """Return freed memory to the system. The GNU C library keeps that of small arrays, and does not
    use it for large ones."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _system_limits() -> Iterator[int]:
    """The machine's memory, and what `ulimit -v` leaves of it."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes. It starts with its own size, and has the total at byte 8.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]
    else:
        import resource

        with suppress(ValueError, OSError):
            if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
                yield pages * os.sysconf("SC_PAGE_SIZE")
        if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            yield space


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits in bytes of this process's Linux control groups, in the file system at `root`.

    A batch system limits a job's group, and runs the process in another below it.
    """
    groups: dict[str, PurePosixPath] = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for controller, top, mount in _hierarchies(root):
        # A container mounts only its own part of the hierarchy, from `top` down.
        group = groups.get(controller, top)
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for folder in (below, *below.parents):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            yield from map(int, filter(str.isdecimal, _lines(mount / folder / name)))


def _hierarchies(root: Path) -> Iterator[tuple[str, PurePosixPath, Path]]:
    """Controller, topmost group and folder of each mount. Version 2's controller has no name."""
    mounts = [line.split(" ") for line in _lines(root / "proc/self/mountinfo")]
    if not mounts:
        yield "", PurePosixPath("/"), root / "sys/fs/cgroup"
        yield "memory", PurePosixPath("/"), root / "sys/fs/cgroup/memory"
    for _, _, _, top, folder, *_, kind, _, options in mounts:
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(",")):
            yield "" if kind == "cgroup2" else "memory", PurePosixPath(top), root / folder[1:]


def _lines(path: Path) -> list[str]:
    try:
        return [os.fsdecode(line) for line in path.read_bytes().splitlines()]
    except OSError:
        return []
