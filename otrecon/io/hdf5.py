"""The small datasets of an HDF5 file: all but a recording's samples and their times."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from forward.support.errors import InputError
from otrecon.io.hdf5_check import require_whole_strings
from otrecon.io.limits import MOST_VALUES

if TYPE_CHECKING:
    from h5py import Group


def numbered(group: "Group", stem: str) -> list["Group"]:
    """The members `stem1`, `stem2` and so on, by their numbers."""
    names = [name for name in group if re.fullmatch(rf"{stem}\d*", str(name))]
    return [group[name] for name in sorted(names, key=lambda name: int(name[len(stem) :] or 0))]


def array(group: "Group", name: str) -> np.ndarray:
    """A dataset in its own shape and type; an empty array if it is absent or empty."""
    if name not in group:
        return np.empty(0)
    dataset = group[name]
    if not dataset.size:
        return np.empty(0)
    if dataset.size > MOST_VALUES or dataset.nbytes > 16 * MOST_VALUES:
        raise InputError(
            f"{dataset.file.filename}: {dataset.name} states {dataset.size:,} values in "
            f"{dataset.nbytes:,} bytes, expected at most {MOST_VALUES:,} values. Export it again."
        )
    require_whole_strings(dataset)
    return np.asarray(dataset[()])


def flat(group: "Group", name: str) -> list[Any]:
    """A dataset's numbers or strings, be it a scalar or an array."""
    return [_decoded(value) for value in array(group, name).ravel().tolist()]


def string(group: "Group", name: str) -> str:
    """A dataset as one string, which is empty if it is absent."""
    return "".join(map(str, flat(group, name)))


def _decoded(value: Any) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode().strip()
    except UnicodeDecodeError:
        return value.decode("latin-1").strip()
