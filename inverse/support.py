"""Checks and helpers that the parts of a reconstruction share."""

from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from forward.mesh import Mesh, PlaneLayers
from forward.support.checks import frozen
from forward.support.errors import InputError

# A NumPy array, or a JAX array or tracer, in formulas that serve both. Their union would not do:
# a checker cannot tell that the two never mix.
Array: TypeAlias = Any


class DataWarning(UserWarning):
    """Readings were left out of a fit, or the fit does not explain them."""


class RegionWarning(DataWarning):
    """The residual points to a change outside the region of interest."""


def constant(array: Array) -> Array:
    """`array`, hidden from differentiation."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array


def as_labels(labels: ArrayLike) -> np.ndarray:
    """A read-only copy of `labels`: one whole number per cell."""
    array = np.asarray(labels)
    if array.ndim != 1 or array.dtype.kind not in "biuf" or not np.all(array % 1 == 0):
        raise InputError(
            f"labels must be one whole number per cell, got {array.dtype} of shape {array.shape}. "
            "A boolean mask will do for two regions."
        )
    return frozen(array.astype(np.int64))


def check_cells(array: ArrayLike, mesh: Mesh, name: str) -> None:
    """Raise unless `array` is one number, or one per cell of `mesh`."""
    if np.shape(array) not in ((), mesh.volumes.shape):
        raise InputError(
            f"{name} has shape {np.shape(array)}, but the model's mesh has {len(mesh.volumes)} "
            "cells. Make it on the mesh that you reconstruct on."
        )


def neighbours(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each inner face once: the cells on its two sides, and its area."""
    one, other = mesh.faces.neighbours.T
    return one, other, mesh.faces.shared_areas


def bounded(mesh: Mesh) -> Mesh:
    """The cells as unknowns and priors weigh them: plane layers as a slab of finite depth."""
    return Mesh.slab(mesh.points[:, 2]) if isinstance(mesh, PlaneLayers) else mesh


def typical_cell(mesh: Mesh) -> float:
    """The side of the median cell, in mm. Plane layers have no sides, and count as fine cells."""
    if isinstance(mesh, PlaneLayers):
        return 1.0
    return float(np.median(mesh.volumes) ** (1 / mesh.dim))


def boxes(centers: np.ndarray, side: float) -> np.ndarray:
    """`(cells,)`, for each of `centers` the number of its box in a grid of this `side`."""
    corners = np.floor((centers - centers.min(axis=0)) / side).astype(int)
    return np.unique(corners, axis=0, return_inverse=True)[1].ravel()


def membership(labels: np.ndarray) -> sparse.csr_array:
    """`(cells, labels)`: 1 where a cell has that label. Labels count from 0; -1 is none."""
    cells = np.flatnonzero(labels >= 0)
    shape = len(labels), labels.max() + 1
    return sparse.csr_array((np.ones(len(cells)), (cells, labels[cells])), shape)


def wall_areas(mesh: Mesh) -> np.ndarray:
    """`(cells,)`, each one's area on the boundary."""
    faces = mesh.faces
    cells = faces.boundary // faces.areas.shape[1]
    return np.bincount(cells, faces.areas.ravel()[faces.boundary], len(mesh.volumes))
