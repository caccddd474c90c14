"""Read a mesh in the format that its name shows: NIRFAST's, Toast++'s, or one of meshio's."""

import re
from pathlib import Path

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io import nirfast, toast
from otrecon.io.archive import PathLike, companion, existing_file
from otrecon.io.mesh_set import NirfastSet, carry_over
from otrecon.io.meshio_formats import import_meshio


def read_mesh(
    path: PathLike,
    cell: float = 2,
    *,
    qm: PathLike | None = None,
    boundary_cell: float | None = None,
    width: float = 2,
    light: str = "diffuse",
) -> NirfastSet:
    """Read another program's mesh, in mm, and fill its body with cells.

    Args:
        path: a NIRFAST set as in `read_nirfast`, a Toast++ `.msh` file, or any that meshio reads.
        cell: the edge of a cell in mm. Tetrahedra become a grid that their surface cuts.
        boundary_cell: in 2D, as in `Mesh.polygon`.
        qm: Toast++'s file of optodes; by default the one with the same stem, if it exists.
        width, light: as in `Probe`.
    """
    path = Path(path)
    is_tetgen = path.suffix == ".node" and path.with_suffix(".ele").is_file()
    if (
        path.is_dir()
        or companion(path, ".node").is_file()
        or (path.suffix.lower() in nirfast.SUFFIXES and not is_tetgen)
    ):
        found = nirfast.import_nirfast(path)
    elif _is_toast(existing_file(path)):
        found = toast.import_toast(path)
    else:
        found = import_meshio(path)
    if qm is None and path.is_file() and not found.optodes:
        beside = companion(path.with_suffix(""), ".qm")
        qm = beside if beside.is_file() else None
    if qm is not None:
        found.active = None
        toast.add_qm(found, Path(qm))
    if (extent := np.ptp(found.body.nodes, axis=0).max()) < 0.5:
        warn(f"{path} is only {extent:g} across. Lengths are in mm, not metres.", UnitWarning)
    return carry_over(found, cell, boundary_cell, width, light)


def _is_toast(path: Path) -> bool:
    """Gmsh and ANSYS use the suffix `.msh` too."""
    with path.open("rb") as file:
        start = file.read(2000).replace(b"\0", b"")
    if not start:
        raise InputError(f"{path} is empty. Copy or save it again.")
    return bool(re.search(rb"(?im)(^|\r)[^\w<]*(MeshData|NodeList)[\s,;]+\d", start))
