"""Meshes and fields for ParaView, as a VTK unstructured grid."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from forward.light.optodes import nearest_points
from forward.mesh import Mesh
from forward.support.errors import InputError
from inverse.result import Result, Series
from inverse.unknowns.quantities import Quantity
from otrecon.brain.series import BrainSeries, is_by_condition
from otrecon.io.archive import PathLike
from otrecon.io.writing import atomic_write

_CELL_TYPES = {1: 3, 2: 9, 3: 12}  # VTK_LINE, VTK_QUAD and VTK_HEXAHEDRON
_TYPES = {
    "f": ("Float64", "<f8"),
    "i": ("Int64", "<i8"),
    "u": ("Int64", "<i8"),
    "b": ("UInt8", "u1"),
}


def write_vtu(
    path: PathLike, mesh: Mesh | Result | Series | Mapping[str, BrainSeries], /, **cell_fields: Any
) -> None:
    """Write a `.vtu` file, atomically: `write_vtu("image.vtu", mesh, mua=medium.mua)`.

    A `Result` in the mesh's place brings all of its quantities, their `_std` and its sensitivity.
    What a `BrainImager` gives brings its maps and their t, and any other `Series` all its frames.
    Each field is one number, `(cells,)`, or `(count, cells)` such as a fluence, whose rows
    become `name_0`, `name_1` and so on. A complex field becomes `name_real` and `name_imag`.
    Cells keep their order. In 3D each is a hexahedron, whose corners outside the body are drawn
    in onto its surface.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise InputError(f"ParaView finds the format by the suffix .vtu, got {path}.")
    if isinstance(mesh, Result):
        cell_fields = result_fields(mesh) | cell_fields
        mesh = mesh.mesh
    elif isinstance(mesh, Series):
        cell_fields = _with_sensitivity(mesh) | cell_fields
        mesh = mesh.mesh
    elif isinstance(mesh, Mapping) and is_by_condition(mesh):
        cell_fields = _fields_by_condition(mesh) | cell_fields
        mesh = next(iter(mesh.values())).mesh
    if not isinstance(mesh, Mesh):
        raise InputError(f"Expected a Mesh, a Result or a Series, got {type(mesh).__name__}.")
    count, corners = mesh.cells.shape
    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    sizes = {"NumberOfPoints": str(len(mesh.points)), "NumberOfCells": str(count)}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    points = np.pad(_corners(mesh), [(0, 0), (0, 3 - mesh.dim)])
    _add(SubElement(piece, "Points"), "points", points).set("NumberOfComponents", "3")
    cells = SubElement(piece, "Cells")
    _add(cells, "connectivity", mesh.cells)
    _add(cells, "offsets", corners * np.arange(1, count + 1))
    _add(cells, "types", np.full(count, _CELL_TYPES[mesh.dim]), "b")
    data = SubElement(piece, "CellData")
    for name, value in cell_fields.items():
        if isinstance(value, Quantity):
            raise InputError(f"{name} is a Quantity. Pass its value, or the Result for the mesh.")
        for label, column in _columns(name, np.asarray(value), count):
            if any(array.get("Name") == label for array in data):
                raise InputError(f"Two fields would both be called {label!r}. Rename one.")
            _add(data, label, column)
    indent(root)
    with atomic_write(path) as partial:
        ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)


def result_fields(result: Result, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Some or all of a result's quantities by name, with how far to trust them."""
    fields = {}
    for name in names or result.quantities:
        fields[name], std = result.quantity(name)
        if std is not None and np.any(std):
            fields[f"{name}_std"] = std
    return fields if result.sensitivity is None else fields | {"sensitivity": result.sensitivity}


def series_fields(series: Series, ending: str = "") -> dict[str, Any]:
    """A brain's maps and their t, or any other series' frames, by names with that `ending`."""
    fields = dict(series.change)
    if isinstance(series, BrainSeries):
        fields = series.maps | {f"t_{name}": t for name, t in (series.t or {}).items()}
    return {name + ending: values for name, values in fields.items()}


def _with_sensitivity(series: Series, ending: str = "") -> dict[str, Any]:
    own = {} if series.sensitivity is None else {"sensitivity" + ending: series.sensitivity}
    return series_fields(series, ending) | own


def _fields_by_condition(found: Mapping[str, BrainSeries]) -> dict[str, Any]:
    first, *others = found.values()
    if not all(np.array_equal(first.mesh.centers, other.mesh.centers) for other in others):
        raise InputError("These series lie on different meshes. Write a file for each.")
    return {
        name: values
        for condition, series in found.items()
        for name, values in _with_sensitivity(series, f"_{condition}").items()
    }


def _corners(mesh: Mesh) -> np.ndarray:
    # Polyhedra would be exact, but many readers refuse them or reorder the cells.
    points = mesh.points.copy()
    if mesh.lattice and (outside := mesh.lattice.level_at(points) > 0).any():
        points[outside] = nearest_points(mesh, points[outside])[0]
    return points


def _columns(name: str, field: np.ndarray, count: int) -> list[tuple[str, np.ndarray]]:
    if not name or not name.isprintable():
        raise InputError(f"A field's name must be printable text, got {name!r}.")
    if field.dtype.kind not in "fiubc" or field.ndim > 2 or field.shape[-1:] not in ((), (count,)):
        raise InputError(
            f"{name} must be numbers of shape (), ({count},) or (count, {count}) on this mesh, "
            f"got {field.dtype} of shape {field.shape}."
        )
    if field.ndim == 2:
        return [pair for k, row in enumerate(field) for pair in _columns(f"{name}_{k}", row, count)]
    field = np.broadcast_to(field, count)
    if field.dtype.kind == "c":
        return [(f"{name}_real", field.real), (f"{name}_imag", field.imag)]
    return [(name, field)]


def _add(parent: Element, name: str, array: np.ndarray, kind: str | None = None) -> Element:
    label, dtype = _TYPES[kind or array.dtype.kind]
    payload = array.astype(dtype).tobytes()
    element = SubElement(parent, "DataArray", type=label, Name=name, format="binary")
    element.text = base64.b64encode(len(payload).to_bytes(8, "little") + payload).decode()
    return element
