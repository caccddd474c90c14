"""Checks and helpers that several parts of the package share."""

import os
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.support import neighbours

UNITS = {"mua": "1/mm", "mus": "1/mm", "musp": "1/mm", "g": ""}


def cell_values(medium: Medium, quantity: str, mesh: Mesh, name: str = "medium") -> np.ndarray:
    """One coefficient of a medium in every cell, `(cells,)`."""
    if not isinstance(medium, Medium):
        raise InputError(f"{name} is a {type(medium).__name__}; expected a Medium.")
    values = np.asarray(getattr(medium, choice(quantity, "quantity", UNITS)), dtype=float)
    if values.shape not in ((), mesh.volumes.shape):
        remedy = " as truth_mesh" if name == "truth" else ""
        raise InputError(
            f"{name} has {values.size} values of {quantity}, but the mesh has "
            f"{mesh.volumes.size} cells. Pass the mesh that it was painted on{remedy}."
        )
    return np.broadcast_to(values, mesh.volumes.shape)


def pieces(mesh: Mesh, kinds: np.ndarray) -> np.ndarray:
    """A number `(cells,)` for each connected piece in which `kinds` `(cells,)` is the same."""
    cell, other, _ = neighbours(mesh)
    joined = kinds[cell] == kinds[other]
    graph = coo_array((np.ones(joined.sum()), (cell[joined], other[joined])), (len(kinds),) * 2)
    return connected_components(graph, directed=False)[1]


def output_folder(path: str | os.PathLike[str]) -> Path:
    """`path`, if it is or can become a folder to write to. Nothing is created yet."""
    folder = Path(path)
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        problem = "is read-only" if existing.is_dir() else "is a file, not a folder"
        raise InputError(f"Cannot write to {folder}: {existing} {problem}. Choose another output.")
    return folder
