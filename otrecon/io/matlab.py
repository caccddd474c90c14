"""Variables of MATLAB files, in version 7.3, which is HDF5, or an earlier one."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError

from forward.support.errors import InputError
from otrecon.io.extras import library
from otrecon.io.text import identify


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
            found = loadmat(path, variable_names=names)
            return {name: _from_scipy(found[name]) for name in names if name in found}
        return {name: _from_hdf5(file[name]) for name in names if name in file}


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
    except (OSError, MatReadError, zlib.error, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}). Copy it again.") from error


def _from_scipy(value: Any) -> Any:
    if sparse.issparse(value):
        return value.toarray()
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        return {name: _from_scipy(value.flat[0][name]) for name in value.dtype.names if value.size}
    if value.dtype.kind == "U":
        return _text(value.ravel().tolist())
    return [_from_scipy(item) for item in value.flat] if value.dtype == object else value


def _text(rows: list[str]) -> str | list[str]:
    """A matrix of characters is one string, or a list with one for each row."""
    return rows if len(rows) > 1 and len(rows[0]) > 1 else "".join(rows)


def _from_hdf5(node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        starts, rows = np.asarray(node["jc"], int), int(node.attrs["MATLAB_sparse"])
        parts = (
            np.asarray(node.get("data", []), float),
            np.asarray(node.get("ir", []), int),
            starts,
        )
        return sparse.csc_array(parts, (rows, len(starts) - 1)).toarray()
    if not hasattr(node, "shape"):
        return {name: _from_hdf5(node[name]) for name in node}
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    value = np.asarray(node).T
    if node.attrs.get("MATLAB_class") == b"char":
        return _text(["".join(map(chr, row)) for row in np.atleast_2d(value)])
    return [_from_hdf5(node.file[item]) for item in value.flat] if value.dtype == object else value
