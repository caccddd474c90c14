"""Checks and helpers that several parts of the package share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import choice, real_array
from forward.support.errors import InputError
from inverse.result import Result
from inverse.support import neighbours
from inverse.unknowns.choices import Chromophores, starting_fields
from inverse.unknowns.quantities import value_of
from otrecon.io.writing import require_writable

UNITS = {"mua": "1/mm", "mus": "1/mm", "musp": "1/mm", "g": ""}
EMITTED = ("yield", "power", "flow")


def cell_values(medium: Any, quantity: str, mesh: Mesh, name: str = "medium") -> np.ndarray:
    """A quantity of a Medium or of Chromophores, `(cells,)`. A yield, power or flow is an array."""
    if isinstance(medium, Chromophores):
        fields = starting_fields(medium)
        first = medium.media()[0]
        values = np.asarray(value_of(quantity, fields | {"mua": first.mua, "musp": first.musp}))
    elif isinstance(medium, Medium):
        values = np.asarray(getattr(medium, choice(quantity, "quantity", UNITS)), dtype=float)
    elif quantity in EMITTED:
        values = real_array(medium, name)
    else:
        raise InputError(f"{name} is a {type(medium).__name__}; expected a Medium or Chromophores.")
    if values.shape not in ((), mesh.volumes.shape):
        remedy = " as truth_mesh" if name == "truth" else ""
        raise InputError(
            f"{name} has {values.size} values of {quantity}, but the mesh has "
            f"{mesh.volumes.size} cells. Pass the mesh that it was painted on{remedy}."
        )
    return np.broadcast_to(values, mesh.volumes.shape)


def image_of(result: Result, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """A quantity `(cells,)` as it was found, and its background. Emitted light has none."""
    found = np.asarray(result.quantity(quantity).value)
    if result.emission is not None:
        return found, 0 * found
    start = result.initial if quantity in UNITS else result.initial_chromophores
    return found, cell_values(start, quantity, result.mesh)


def pieces(mesh: Mesh, kinds: np.ndarray) -> np.ndarray:
    """A number `(cells,)` for each connected piece in which `kinds` `(cells,)` is the same."""
    cell, other, _ = neighbours(mesh)
    joined = kinds[cell] == kinds[other]
    graph = coo_array((np.ones(joined.sum()), (cell[joined], other[joined])), (len(kinds),) * 2)
    return connected_components(graph, directed=False)[1]


def require_replaceable(
    targets: Sequence[Path], inputs: Sequence[Path], ours: bool, work: str
) -> None:
    """Check, before the work, that a command can and may write `targets`.

    Args:
        inputs: the files that it reads, which are never replaced.
        ours: whether the folder holds earlier output, beside which files may be replaced.
        work: what that output is, in a word.
    """
    for path in targets:
        require_writable(path)
        if is_among(path, inputs):
            raise InputError(
                f"{path} is an input, and would be replaced. Name another output (-o)."
            )
    existing = [str(path) for path in targets if path.exists()]
    if existing and not ours:
        raise InputError(
            f"This would replace {', '.join(existing)}, and the folder holds no whole {work} that "
            "otrecon wrote. Move what is there, or name another output (-o)."
        )


def is_among(path: Path, files: Sequence[Path]) -> bool:
    """Whether `path` is one of some files, under whatever name or link."""
    return path.exists() and any(file.exists() and path.samefile(file) for file in files)
