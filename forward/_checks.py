"""Turn what users pass into plain numbers, or say what is wrong with it."""

from typing import Any

import numpy as np

from forward.errors import InputError


def frozen(array: np.ndarray) -> np.ndarray:
    """Make `array` read-only, in place."""
    array.setflags(write=False)
    return array


def real_array(value: Any, name: str) -> np.ndarray:
    """A read-only float64 copy of `value`, which must hold finite real numbers."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, got {array.dtype}: {value!r:.60}")
    bad = ~np.isfinite(array)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(
            f"{name} must be finite, got {array[bad][0]}{where}. Replace NaN and infinite values."
        )
    return frozen(array.astype(np.float64, order="C"))


def number(value: Any, name: str) -> float:
    """`value` as one finite float."""
    array = real_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, got an array of shape {array.shape}.")
    return float(array)


def length(value: Any, name: str) -> float:
    """`value` as one positive float."""
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be a positive length in mm, got {result:g}.")
    return result


def coordinates(value: Any, dim: int, name: str) -> np.ndarray:
    """`value` as points `(count, dim)`. One bare point will do, or a flat list in 1D."""
    array = real_array(value, name)
    if array.ndim < 2 and (dim == 1 or array.size == dim):
        return array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise InputError(
            f"{name} must have shape (count, {dim}) on a {dim}D mesh, got shape {array.shape}."
        )
    return array
