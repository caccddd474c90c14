"""Variables of MATLAB files, in version 7.3, which is HDF5, or an earlier one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from forward.support.errors import InputError
from forward.support.memory import require_memory
from otrecon.io import hdf5
from otrecon.io.decoding import identify
from otrecon.io.extras import library
from otrecon.io.limits import MOST_NESTING
from otrecon.io.matlab_check import check_elements


def shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each variable, from the headers alone."""
    with _opened(path) as file:
        if file is None:
            return {name: shape for name, shape, _ in whosmat(path)}
        return {name: getattr(file[name], "shape", ())[::-1] for name in file if name[0] != "#"}


def variables(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """Those of `names` that exist: arrays in MATLAB's shape, strings, lists and dicts."""
    with _opened(path) as file:
        if file is None:
            check_elements(path)
            stated = {name: shape for name, shape, _ in whosmat(path) if name in names}
            for name, shape in stated.items():
                _require_room(path, name, shape)
            found = loadmat(path, variable_names=names)
            return {name: _from_scipy(path, name, found[name]) for name in names if name in found}
        return {name: _from_hdf5(path, file[name]) for name in names if name in file}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """The HDF5 file of version 7.3, or None for an earlier version."""
    with path.open("rb") as file:
        start = file.read(128)
    if start[-2:] not in (b"IM", b"MI") and not start.startswith((b"MATLAB", b"\x89HDF")):
        found = identify(path) or ("in another format" if start else "empty")
        raise InputError(f"Expected a MATLAB file of version 5 or later, but {path} is {found}.")
    try:
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            with library("h5py", "MATLAB 7.3 files").File(path, "r") as file:
                yield file
        else:
            yield None
    except (InputError, ImportError):
        raise
    except Exception as error:  # Of a damaged file, SciPy's parser raises nearly anything.
        raise InputError(
            f"{path} is damaged or incomplete ({error!r:.150}). Copy it again."
        ) from error


def _require_room(path: Path, name: str, shape: Sequence[int]) -> None:
    sizes = " × ".join(f"{size:,}" for size in shape)
    needed = 18 * np.prod(shape, dtype=float)
    require_memory(needed, f"{path}: {name}, of {sizes} values,", "Save a shorter part of it.")


def _require_shallow(path: Path, depth: int) -> None:
    if depth > MOST_NESTING:
        raise InputError(
            f"{path} nests its structs or cells over {MOST_NESTING} deep. Flatten them."
        )


def _from_scipy(path: Path, name: str, value: Any, depth: int = 0) -> Any:
    _require_shallow(path, depth)
    if sparse.issparse(value):
        _require_room(path, name, value.shape)
        value.tocsc().check_format()  # some versions of SciPy give coordinates
        return value.toarray()
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        fields = value.dtype.names if value.size else ()
        return {key: _from_scipy(path, key, value.flat[0][key], depth + 1) for key in fields}
    if value.dtype.kind == "U":
        return _text(value.ravel().tolist())
    if value.dtype == object:
        return [_from_scipy(path, name, item, depth + 1) for item in value.flat]
    return value


def _from_hdf5(path: Path, node: Any, depth: int = 0) -> Any:
    _require_shallow(path, depth)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
        _require_room(path, node.name, shape)
        values, rows, starts = (hdf5.array(node, part) for part in ("data", "ir", "jc"))
        matrix = sparse.csc_array(
            (values.astype(float), rows.astype(int), starts.astype(int)), shape
        )
        return _from_scipy(path, node.name, matrix)
    if not hasattr(node, "shape"):
        return {name: _from_hdf5(path, node[name], depth + 1) for name in node}
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    _require_room(path, node.name, node.shape[::-1])
    value = np.asarray(node).T
    if node.attrs.get("MATLAB_class") == b"char":
        return _text(["".join(map(chr, row)) for row in np.atleast_2d(value)])
    if value.dtype == object:
        return [_from_hdf5(path, node.file[item], depth + 1) for item in value.flat]
    return value


def _text(rows: list[str]) -> str | list[str]:
    """A matrix of characters is one string, or a list with one for each row."""
    return rows if len(rows) > 1 and len(rows[0]) > 1 else "".join(rows)
