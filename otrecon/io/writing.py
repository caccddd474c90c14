"""Files that appear whole or not at all: one at a time, or several together."""

import os
import secrets
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from forward.support.errors import InputError

PathLike = str | os.PathLike[str]


@dataclass
class _Batch:
    """Finished files that wait under hidden names, by the path that each is meant for."""

    cleanup: ExitStack
    waiting: dict[Path, Path] = field(default_factory=dict)


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only if the block succeeds.

    The temporary path has the same suffix, and missing folders are made. A failure to write is
    one OSError, which names `path`.
    """
    batch = _batch.get()
    with _naming(path), ExitStack() as own:
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise InputError(f"{path} is a folder, expected the name of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = own.enter_context(_partial(target, Path(path).suffix))
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        if batch is None:
            partial.replace(target)
        else:
            batch.waiting[target] = partial
            batch.cleanup.push(own.pop_all())


@contextmanager
def together(remove: Iterable[Path] = ()) -> Iterator[None]:
    """Hold back every file that the block writes, until all are whole.

    The files `remove` go at the same moment. After a failure, every file is as it was.
    """
    with ExitStack() as cleanup:
        batch = _Batch(cleanup)
        token = _batch.set(batch)
        try:
            yield
        finally:
            _batch.reset(token)
        _swap(batch.waiting, remove)


def require_writable(path: PathLike) -> None:
    """Raise now what would keep the file `path` from being written later. Nothing is left."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, expected a file. Move it, or choose another output.")
    folder = Path(os.path.realpath(path)).parent
    existing = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    problem = None
    if not existing.is_dir():
        problem = f"{existing} is a file, not a folder"
    elif max(len(os.fsencode(part)) for part in (*folder.parts, Path(path).name)) > 255:
        problem = "a name in it is too long"
    else:
        try:
            with tempfile.TemporaryFile(dir=existing, buffering=0) as trial:
                trial.write(b"0")
        except OSError as error:
            problem = f"{existing} is read-only or full ({error.strerror})"
    if problem:
        raise InputError(f"Cannot write {path}: {problem}. Choose another output.")


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """The system's errors name a hidden file, or none."""
    try:
        yield
    except OSError as error:
        message = (
            f"Cannot write {path}: {error.strerror or error}. Whatever was there is kept. Make "
            "room, or write somewhere else."
        )
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from None


@contextmanager
def _partial(target: Path, suffix: str) -> Iterator[Path]:
    """A hidden file beside `target`. Those that killed writers left for it are removed."""
    stem = f".partial-{zlib.crc32(os.fsencode(target.name)):08x}-"
    for remnant in target.parent.glob(f"{stem}*"):
        with suppress(OSError), remnant.open("rb+") as file:
            _lock(file)
            remnant.unlink()
    partial = target.with_name(f"{stem}{secrets.token_hex(6)}{suffix[:20]}")
    try:
        with partial.open("xb") as file:
            with suppress(OSError):  # Some network drives have no locks.
                _lock(file)
            if sys.platform == "win32":
                file.close()  # An open file could not be renamed.
            yield partial
    finally:
        partial.unlink(missing_ok=True)


def _lock(file: BinaryIO) -> None:
    """Mark a file as in use until it is closed or its process dies, or raise if it is in use."""
    if sys.platform == "win32":
        file.close()  # Windows itself refuses to remove a file that a writer has open.
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _swap(waiting: dict[Path, Path], remove: Iterable[Path]) -> None:
    """Move the old files aside and the new ones in, and undo that if any step fails."""
    old = [path for path in dict.fromkeys([*waiting, *remove]) if os.path.lexists(path)]
    aside = {path: path.with_name(f".earlier-{secrets.token_hex(6)}{path.suffix}") for path in old}
    moves = [*aside.items(), *((partial, target) for target, partial in waiting.items())]
    with ExitStack() as undo:
        for origin, destination in moves:
            with _naming(origin if origin in aside else destination):
                origin.replace(destination)
            undo.callback(destination.replace, origin)
        undo.pop_all()
    for path in aside.values():
        path.unlink()
