"""Checks of user input that several parts of the package share."""

import math
import os
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from forward.errors import InputError
from forward.medium import Medium
from forward.mesh import Mesh

UNITS = {"mua": "1/mm", "mus": "1/mm", "musp": "1/mm", "g": ""}


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """`value` as a float that is finite and at least zero, or above it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not math.isfinite(value)
        or value < 0
        or (positive and value == 0)
    ):
        limit = "above 0" if positive else "of 0 or more"
        raise InputError(f"{name} is {value!r}; expected a number {limit}.")
    return float(value)


def suggest(word: Any, known: Iterable[str]) -> str:
    """The sentence that ends a message about an unknown word."""
    known = list(known)
    nearest = get_close_matches(str(word).lower(), known, n=1, cutoff=0.4)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}Expected one of: {', '.join(known)}."


def choice(value: Any, name: str, known: Iterable[str]) -> str:
    """`value`, if it is one of the words `known`."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} is {value!r}. {suggest(value, known)}")
    return value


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


def output_folder(path: str | os.PathLike[str]) -> Path:
    """`path`, if it is or can become a folder to write to. Nothing is created yet."""
    folder = Path(path)
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        problem = "is read-only" if existing.is_dir() else "is a file, not a folder"
        raise InputError(f"Cannot write to {folder}: {existing} {problem}. Choose another output.")
    return folder
