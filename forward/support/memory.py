"""How much memory there is, and the refusal of work that needs more."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from forward.support.errors import InputError


@cache
def total_memory() -> float:
    """Bytes that this process may use, or infinity where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that would need more bytes than the machine has."""
    if needed > 0.9 * total_memory():
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and this machine has "
            f"{total_memory() / 1e9:.3g} GB. {remedy}"
        )
