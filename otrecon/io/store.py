"""Save and load results and offline stages, and checkpoint a running reconstruction."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from forward.support.checks import positive
from forward.support.errors import InputError, warn
from inverse.result import Result
from otrecon.brain.imager import BrainImager
from otrecon.brain.series import ByCondition, is_by_condition
from otrecon.io import offline
from otrecon.io.archive import PathLike, read_archive, write_archive
from otrecon.io.codec import RECORDS, decode, encode
from otrecon.io.writing import require_writable

_KINDS = {tag: record for tag, (record, _) in RECORDS.items()} | {"array": np.ndarray}
_CONDITIONS = "conditions"


def save(path: PathLike, obj: Any) -> None:
    """Write a Result, Series, Mesh, Probe, Medium, array, Factorization or restricted Model; or an
    Anatomy, a BrainImager or what that returns.

    The file is a zip of JSON and NumPy arrays, by custom named `.npz`, that records the library
    versions. It replaces an earlier file only once it is whole.
    """
    if isinstance(obj, jax.Array):
        obj = np.asarray(obj)
    if isinstance(obj, BrainImager):
        obj = obj.cap
    kinds = [kind for kind, record in _KINDS.items() if isinstance(obj, record)]
    if is_by_condition(obj):
        kinds = [_CONDITIONS]
    if not kinds:
        return write_archive(path, *offline.pack(obj))
    arrays: dict[str, np.ndarray] = {}
    write_archive(path, kinds[0], encode(obj, kinds[0], arrays), arrays)


def load(path: PathLike) -> Any:
    """What `save` wrote, in this or any earlier release. Loading runs no code from the file."""
    kind, header, arrays = read_archive(path)
    try:
        if kind == "cap":
            return BrainImager(decode(header, arrays))
        if kind == _CONDITIONS:
            return ByCondition(decode(header, arrays))
        if kind in _KINDS:
            return decode(header, arrays)
        return offline.unpack(kind, header, arrays)
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} does not hold a {kind} that this otrecon can read ({error}). If a later "
            "release wrote it, upgrade otrecon; otherwise save it again."
        ) from error


def checkpoint(path: PathLike, *, seconds: float = 10) -> Callable[[Result], None]:
    """A `callback` for `reconstruct` that saves the result so far, at most every `seconds`.

    After a crash, `reconstruct(..., resume=load(path))` goes on from there. If a save fails, it
    warns, and the fit goes on.
    """
    seconds = positive(seconds, "seconds", or_zero=True)
    require_writable(path)
    due = -math.inf

    def callback(result: Result) -> None:
        nonlocal due
        if time.monotonic() >= due:
            try:
                save(path, result)
            except (OSError, InputError) as error:
                warn(f"The fit goes on without this checkpoint. {error}")
            due = time.monotonic() + seconds

    return callback
