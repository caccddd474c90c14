"""Turn what users pass into plain numbers, or say what is wrong with it."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from forward.support.errors import InputError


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
    try:
        array = real_array(value, name)
    except InputError:
        raise InputError(
            f"{name} is {value!r:.60}; expected a number. Only finite real numbers will do."
        ) from None
    if array.ndim:
        raise InputError(f"{name} must be one number, got an array of shape {array.shape}.")
    return float(array)


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """`value` as one float above zero, or at least zero."""
    result = number(value, name)
    if result < 0 or (result == 0 and not or_zero):
        expected = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {expected}, got {result:g}.")
    return result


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


def evaluate(function: Callable[..., Any], axes: Sequence[np.ndarray]) -> np.ndarray:
    """A user's function of one array of coordinates per axis."""
    try:
        return np.asarray(function(*axes))
    except (TypeError, ValueError) as error:
        names = ", ".join("xyz"[: len(axes)])
        raise InputError(
            f"The function failed: {error}. It is called as function({names}) on whole arrays, so "
            "use NumPy's functions, such as np.sqrt and np.maximum."
        ) from error


def point(value: Any, dim: int, name: str) -> np.ndarray:
    """`value` as one point `(dim,)`."""
    array = real_array(value, name).ravel()
    if len(array) != dim:
        raise InputError(f"{name} must be one point in {dim}D, got {value!r:.60}.")
    return array


def suggest(word: Any, known: Iterable[str], otherwise: str = "") -> str:
    """The sentence that ends a message about an unknown word."""
    known = list(known)
    spelt = {name.lower(): name for name in reversed(known)}
    nearest = get_close_matches(str(word).lower(), spelt, n=1, cutoff=0.4)
    guess = f"Did you mean '{spelt[nearest[0]]}'? " if nearest else ""
    return f"{guess}Expected one of {', '.join(map(repr, known))}{otherwise}."


def choice(value: Any, name: str, known: Iterable[str], otherwise: str = "") -> str:
    """`value`, if it is one of the words `known`. `otherwise` names what else would do."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} is {value!r:.60}. {suggest(value, known, otherwise)}")
    return value
