"""The container of everything that otrecon saves: a zip of JSON and `.npy` arrays, no pickle."""

import io
import json
import math
import platform
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np

from forward.support.errors import InputError
from forward.support.memory import require_memory
from otrecon.io.writing import PathLike, atomic_write

FORMAT = 2
_INDEX = "otrecon.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    TypeError,
    ValueError,
)


def existing_file(path: PathLike) -> Path:
    """`path`, which must name a file."""
    path = Path(path)
    if not path.is_file():
        problem = "is a folder, expected a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path; the working folder is {Path.cwd()}.")
    return path


def companion(stem: Path, suffix: str) -> Path:
    """The file of a set that has `suffix`, which Windows may have written in capitals."""
    usual = Path(f"{stem}{suffix}")
    capitals = Path(f"{stem}{suffix.upper()}")
    return capitals if capitals.exists() and not usual.exists() else usual


def library_versions() -> dict[str, str]:
    """The versions of Python and of the installed libraries that shape a result."""
    versions = {"python": platform.python_version()}
    for name in ("otrecon", "numpy", "scipy", "jax", "optax"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write a JSON-able `header` and named `arrays` to one file, atomically."""
    index = {
        "format": FORMAT,
        "kind": kind,
        "versions": library_versions(),
        "header": dict(header),
        "arrays": list(arrays),
    }
    text = json.dumps(index, indent=1, default=_plain)
    with atomic_write(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(_INDEX, text)
        for name, value in arrays.items():
            array = np.asarray(value)
            if array.dtype.hasobject:
                raise InputError(f"{name} holds Python objects. Only plain arrays can be saved.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The kind, header and arrays that `write_archive` wrote."""
    with _opened(path) as (archive, index):
        arrays = {name: _array(archive, f"{name}.npy") for name in index["arrays"]}
        return index["kind"], index["header"], arrays


def npy_header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that a `.npy` file states. Raises ValueError if it is none."""
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    try:
        shape, _, dtype = read(file)
    except (SyntaxError, TokenError, TypeError) as error:
        raise ValueError(f"its header cannot be read: {error}") from None
    return shape, dtype


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading a member to its end is what verifies its checksum.
    content = archive.read(name)
    shape, dtype = npy_header(io.BytesIO(content))
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError(f"{name} states the shape {shape}, and has only {len(content):,} bytes")
    return np.load(io.BytesIO(content), allow_pickle=False)


def archive_versions(path: PathLike) -> dict[str, str]:
    """The library versions that wrote an archive."""
    with _opened(path) as (_, index):
        return index["versions"]


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    path = existing_file(path)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                sizes = [member.file_size for member in archive.infolist()]
                advice = "Open it on a larger machine or, if it is not that large, copy it again."
                require_memory(sum(sizes) + max(sizes, default=0), str(path), advice)
                index = json.loads(archive.read(_INDEX))
                if index["format"] > FORMAT:
                    raise InputError(
                        f"{path} has format {index['format']}, and this otrecon reads up to "
                        f"format {FORMAT}. Upgrade otrecon to open it."
                    )
                yield archive, index
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{path} is truncated, damaged, or not a file that otrecon saved ({error}). "
                "Copy or save it again."
            ) from error


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return value.tolist()
    raise InputError(f"Cannot save {value!r:.60}: expected text, numbers, lists or dicts.")
