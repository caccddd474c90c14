"""Save and load results and offline stages, and checkpoint a running reconstruction."""

import math
import time
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from forward.errors import InputError
from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe
from inverse.result import Result
from otrecon._checks import number
from otrecon.io.archive import PathLike, read_archive, write_archive

# These tags and field names are the file format: add to them, but never rename one.
_RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "medium": (Medium, ("mua", "mus", "g", "n")),
    "mesh": (Mesh, ("points", "cells")),
    "probe": (Probe, ("sources", "detectors", "width", "light")),
    "result": (Result, tuple(field.name for field in fields(Result))),
}
_KINDS = {tag: record for tag, (record, _) in _RECORDS.items()} | {"array": np.ndarray}


def save(path: PathLike, obj: Any) -> None:
    """Write a Result, Mesh, Probe, Medium, array, Factorization or restricted Model to `path`.

    The file is a zip of JSON and NumPy arrays, by custom named `.npz`, that records the library
    versions. It replaces an earlier file only once it is whole.
    """
    if isinstance(obj, jax.Array):
        obj = np.asarray(obj)
    for kind, record in _KINDS.items():
        if isinstance(obj, record):
            arrays: dict[str, np.ndarray] = {}
            return write_archive(path, kind, _encode(obj, kind, arrays), arrays)
    from otrecon.io import offline  # It builds on this module.

    write_archive(path, *offline.pack(obj))


def load(path: PathLike) -> Any:
    """What `save` wrote, in this or any earlier release. Loading runs no code from the file."""
    kind, header, arrays = read_archive(path)
    try:
        if kind in _KINDS:
            return _decode(header, arrays)
        from otrecon.io import offline

        return offline.unpack(kind, header, arrays)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{path} does not hold a {kind} that this otrecon can read ({error}). If a later "
            "release wrote it, upgrade otrecon; otherwise save it again."
        ) from error


def checkpoint(path: PathLike, *, seconds: float = 10) -> Callable[[Result], None]:
    """A `callback` for `reconstruct` that saves the result so far, at most every `seconds`.

    After a crash, `reconstruct(..., resume=load(path))` goes on from there.
    """
    seconds = number(seconds, "seconds")
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder; expected the name of a file, such as run.npz.")
    due = -math.inf

    def callback(result: Result) -> None:
        nonlocal due
        if time.monotonic() >= due:
            save(path, result)
            due = time.monotonic() + seconds

    return callback


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `value`: itself, or {tag: content}. Arrays go into `arrays`, under safe names."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, complex):
        return {"complex": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        key = f"{name}.{len(arrays)}" if name in arrays else name
        arrays[key] = np.asarray(value)
        return {"array": key}

    def inner(key: Any, item: Any) -> Any:
        safe = key if str(key).isascii() and str(key).isidentifier() else "_"
        return _encode(item, f"{name}.{safe}"[:100], arrays)

    if isinstance(value, list | tuple):
        items = [inner("_", item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [[inner("_", key), inner(key, item)] for key, item in value.items()]}
    for tag, (record, names) in _RECORDS.items():
        if isinstance(value, record):
            return {tag: {key: inner(key, getattr(value, key)) for key in names}}
    raise InputError(
        f"Cannot save {name}, a {type(value).__name__}. Expected arrays, numbers, text, or lists, "
        "tuples and dicts of those."
    )


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return [_decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    match tag:
        case "array":
            return arrays[content]
        case "float":
            return float(content)
        case "complex":
            return complex(content)
        case "tuple":
            return tuple(_decode(content, arrays))
        case "dict":
            return dict(_decode(content, arrays))
    return _RECORDS[tag][0](**{key: _decode(item, arrays) for key, item in content.items()})
