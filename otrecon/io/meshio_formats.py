"""The meshes that meshio reads, such as Gmsh's, VTK's and Abaqus'."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from forward.support.checks import real_array
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.anatomy.simplices import DIMENSION, Simplices, split
from otrecon.io.frames import to_ras
from otrecon.io.headings import Column, Vocabulary
from otrecon.io.mesh_set import Field, Imported, reduced_scattering, warn_of_overlap
from otrecon.io.meshio_guards import read_whole
from otrecon.io.text import is_whole
from otrecon.io.units import LENGTH, PER_LENGTH

if TYPE_CHECKING:
    import meshio

# In order of preference.
_LABELS = (
    r"regions?(_?ids?)?",
    r"labels?",
    r"tissues?",
    r"materials?(_?ids?)?",
    r".*:(physical|ref|material|index)",
    "cell_tags",
    r"gmsh:geometrical",
)
_OPTICAL = ("mua", "musp", "mus", "kappa", "g", "n")
_COEFFICIENTS = Vocabulary({name: Column(name, PER_LENGTH) for name in ("mua", "musp", "mus")})
# As in "units: cm", "lengths in metres" and "Units: N, m, s".
_STATED_UNIT = (
    r"(?i)\b(?:units?|(?:length|coordinate|dimension)s?(?: are)? in)[ :=(]+(?:(?:N|kg|s)[, -]+)*"
    r"([cmu]?m|(?:milli|centi|micro)?met(?:er|re)s?|inch(?:es)?)(?![\w/^])"
)


def import_meshio(path: Path) -> Imported:
    """A mesh with its regions and scalar fields."""
    mesh = read_whole(path)
    shapes = [re.sub(r"\d+$", "", block.type) for block in mesh.cells]
    dim = max((DIMENSION.get(shape, 0) for shape in shapes), default=0)
    nodes = real_array(mesh.points, f"{path}: each coordinate")
    if nodes.ndim != 2 or nodes.shape[1] < dim:
        raise InputError(f"{path} has no nodes in {dim}D for its cells. Check that it is whole.")
    unread = any(
        getattr(b, "dim", 0) >= dim and s not in DIMENSION
        for b, s in zip(mesh.cells, shapes, strict=True)
    )
    if (
        not dim
        or unread
        or (nodes.shape[1] > dim and np.ptp(nodes[:, 2]) > 1e-6 * np.ptp(nodes[:, :2]))
    ):
        raise InputError(
            f"{path} holds {', '.join(sorted(set(shapes))) or 'no cells'}. Expected tetrahedra, "
            "pyramids, wedges or hexahedra, or else triangles or quadrilaterals in a plane of "
            "constant z. Fill a surface with tetrahedra first, for instance with Gmsh."
        )
    # Blocks of lower dimension only mark the boundary.
    blocks = {
        k: split(s, mesh.cells[k].data) for k, s in enumerate(shapes) if DIMENSION.get(s) == dim
    }
    elements = np.concatenate([simplices for simplices, _ in blocks.values()]).astype(int)
    if not elements.size or not is_whole(elements, 0, len(nodes) - 1).all():
        raise InputError(f"{path}: its cells must name nodes among the {len(nodes)} that it has.")
    fields = {name: Field(np.asarray(values)) for name, values in mesh.point_data.items()}
    for name, parts in mesh.cell_data.items():
        values = [np.asarray(parts[k])[parents] for k, (_, parents) in blocks.items()]
        fields[name] = Field(np.concatenate(values), False)
    fields = dict(
        _in_our_terms(path, name, Field(values.ravel(), at_nodes))
        for name, (values, at_nodes) in fields.items()
        if values.size == len(values) and values.dtype.kind in "fiu"
    )
    with path.open("rb") as file:
        opening = file.read(2000).decode("latin-1")
    nodes = _in_ras(path, opening, nodes) * _millimetres(path, opening)
    found = Imported(path, Simplices(nodes[:, :dim], elements))
    found.properties = _properties(path, fields)
    if name := _label_field(fields):
        found.labels = Field(fields[name].values.astype(int), fields[name].at_nodes)
    if name == "gmsh:physical":
        groups = {group: np.ravel(entry).tolist() for group, entry in mesh.field_data.items()}
        found.region_names = {
            entry[0]: group for group, entry in groups.items() if entry[1:] == [dim]
        }
    if name is None:
        _label_by_sets(found, mesh, {k: parents for k, (_, parents) in blocks.items()})
    return found


def _in_our_terms(path: Path, name: str, field: Field) -> tuple[str, Field]:
    """A field such as "MUA (1/cm)" as `mua` in 1/mm. Others keep their name and values."""
    if name.lower() in _OPTICAL:
        return name.lower(), field
    # VTK's older files spell a blank %20.
    heading = name.replace("%20", " ")
    parsed = _COEFFICIENTS.parse(heading)
    if parsed is None:
        if cause := _COEFFICIENTS.unknown_unit(heading, _COEFFICIENTS.columns):
            warn(f"{path}: a field is left out of the medium. {cause}", UnitWarning)
        return name, field
    coefficient, unit = parsed
    return coefficient, Field(field.values * (PER_LENGTH.factor(unit) or 1), field.at_nodes)


def _millimetres(path: Path, opening: str) -> float:
    """The millimetres in the unit of length that a title or a comment states; 1 without one."""
    stated = re.search(_STATED_UNIT, opening)
    millimetres = LENGTH.factor(stated[1]) if stated else None
    if stated is None or millimetres is None or millimetres == 1:
        return 1.0
    warn(
        f"{path} states {stated[0]!r}, and is brought to mm. Its optodes need their own unit.",
        UnitWarning,
    )
    return millimetres


def _in_ras(path: Path, opening: str, nodes: np.ndarray) -> np.ndarray:
    """3D Slicer states a model's frame in its first lines. Its points are brought to RAS too."""
    if "SPACE=LPS" not in opening or nodes.shape[1] < 3:
        return nodes
    warn(
        f"{path} states the frame LPS, and is brought to RAS: x and y change sign. Optodes in LPS "
        "need the line '# CoordinateSystem = LPS' in their table.",
        UnitWarning,
    )
    return to_ras(nodes, "LPS")


def _label_field(fields: dict[str, Field]) -> str | None:
    """The field that holds the regions. One of zeros only says that none were defined."""
    names = [name for pattern in _LABELS for name in fields if re.fullmatch(pattern, name, re.I)]
    whole = [name for name in names if is_whole(fields[name].values, -1e9).all()]
    return next((name for name in whole if fields[name].values.any()), next(iter(whole), None))


def _label_by_sets(found: Imported, mesh: "meshio.Mesh", parents: dict[int, np.ndarray]) -> None:
    """Regions from named sets of cells, as Abaqus has. An element in none gets the label 0.

    `parents` has, for each block of cells, the cell that each of its simplices came from.
    """
    sets = {}
    for name, parts in mesh.cell_sets.items():
        listed = [np.asarray(parts[k] if k < len(parts) else [], float) for k in parents]
        members = np.concatenate(
            [np.isin(*pair) for pair in zip(parents.values(), listed, strict=True)]
        )
        if members.any() and not name.startswith("gmsh:"):
            sets[name] = members
    if not sets:
        return
    # Names such as Region2 bring their own numbers.
    endings = [re.search(r"(?<!\d)\d{1,6}$", name) for name in sets]
    numbers = [int(ending[0]) for ending in endings if ending]
    if len(set(numbers) - {0}) < len(sets):
        numbers = list(range(1, len(sets) + 1))
    found.region_names = dict(zip(numbers, sets, strict=True))
    labels = np.zeros(len(found.body.elements), int)
    for number, name in sorted(found.region_names.items(), key=lambda item: -sets[item[1]].sum()):
        labels[sets[name]] = number
    if shared := int((np.sum(list(sets.values()), axis=0) > 1).sum()):
        warn_of_overlap(found.path, shared)
    found.labels = Field(labels, False)


def _properties(path: Path, fields: dict[str, Field]) -> dict[str, Field]:
    """The fields that are not labels or a format's own tags, with `musp` in place of `kappa`."""
    kept = {k: v for k, v in fields.items() if not re.fullmatch("|".join(_LABELS), k, re.I)}
    if {"kappa", "mua"} <= kept.keys() and kept["kappa"].at_nodes == kept["mua"].at_nodes:
        kappa, at_nodes = kept.pop("kappa")
        kept.setdefault("musp", Field(reduced_scattering(kept["mua"].values, kappa), at_nodes))
    for name in kept.keys() & set(_OPTICAL):
        real_array(kept[name].values, f"{path}: {name}")
    return {name: field for name, field in kept.items() if np.isfinite(field.values).all()}
