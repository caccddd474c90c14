"""Checks and helpers that the parts of a reconstruction share."""

import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from forward._checks import frozen, number
from forward.errors import InputError
from forward.mesh import Mesh


class DataWarning(UserWarning):
    """Readings were left out of a fit, or the fit does not explain them."""


class RegionWarning(DataWarning):
    """The residual points to a change outside the region of interest."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def namespace(array: Any) -> Any:
    """jax.numpy for JAX's arrays and tracers, else NumPy: one formula then serves both."""
    return jnp if isinstance(array, jax.Array) else np


def constant(array: Any) -> Any:
    """`array`, hidden from differentiation."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """`value` as one positive float."""
    result = number(value, name)
    if result < 0 or (result == 0 and not or_zero):
        expected = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {expected}, got {result:g}.")
    return result


def choice(value: Any, options: Collection[str], name: str, otherwise: str = "") -> str:
    """`value`, which must be one of the named options."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise InputError(f"{name} must be one of {listed}{otherwise}, got {value!r:.60}.")
    return value


def as_labels(labels: Any) -> np.ndarray:
    """A read-only copy of `labels`: one whole number per cell."""
    array = np.asarray(labels)
    if array.ndim != 1 or array.dtype.kind not in "biuf" or not np.all(array % 1 == 0):
        raise InputError(
            f"labels must be one whole number per cell, got {array.dtype} of shape {array.shape}. "
            "A boolean mask will do for two regions."
        )
    return frozen(array.astype(np.int64))


def check_cells(array: Any, mesh: Mesh, name: str) -> None:
    """Raise unless `array` is one number, or one per cell of `mesh`."""
    if np.shape(array) not in ((), mesh.volumes.shape):
        raise InputError(
            f"{name} has shape {np.shape(array)}, but the model's mesh has {len(mesh.volumes)} "
            "cells. Make it on the mesh that you reconstruct on."
        )


def extent(mesh: Mesh) -> float:
    """The longest side of the body's bounding box, in mm."""
    return float(np.ptp(mesh.points, axis=0).max())
