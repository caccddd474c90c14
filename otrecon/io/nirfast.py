"""NIRFAST mesh sets: triangles or tetrahedra, with values at their nodes."""

from itertools import dropwhile
from pathlib import Path

import numpy as np

from forward.support.checks import frozen
from forward.support.errors import InputError
from otrecon.anatomy.simplices import Simplices
from otrecon.io.archive import PathLike, companion
from otrecon.io.measurements import require_few_pairs
from otrecon.io.mesh_set import (
    SPECTRAL,
    Field,
    Imported,
    NirfastSet,
    carry_over,
    reduced_scattering,
)
from otrecon.io.notes import Notes
from otrecon.io.optodes import Optodes, numbered_optodes
from otrecon.io.paa import read_link
from otrecon.io.spectra import read_extinction
from otrecon.io.text import Text, is_whole
from otrecon.io.units import LENGTH, PER_LENGTH

SUFFIXES = (".node", ".elem", ".param", ".region", ".source", ".meas", ".link", ".excoef")
_COLUMNS = {
    "stnd": ["mua", "kappa", "n"],
    "stnd_spn": ["mua", "mus", "g", "n"],
    "fluor": ["mua", "kappa", "n", "muam", "kappam", "muaf", "eta", "tau"],
}


def read_nirfast(
    stem: PathLike,
    cell: float = 2,
    *,
    boundary_cell: float | None = None,
    width: float = 2,
    light: str = "diffuse",
) -> NirfastSet:
    """Read a NIRFAST mesh set, and fill its body with cells.

    Args:
        stem: the path without a suffix, any one file of the set, or a folder with one set.
        cell: the edge of a cell in mm. Tetrahedra become a grid that their surface cuts.
        boundary_cell: in 2D, as in `Mesh.polygon`.
        width, light: as in `Probe`. A source's `fwhm` is not used.
    """
    return carry_over(import_nirfast(Path(stem)), cell, boundary_cell, width, light)


def import_nirfast(stem: Path) -> Imported:
    """Every file of a set, as it stands."""
    files = _files(stem)
    found = _body(files[".node"], files[".elem"])
    count = len(found.body.nodes)
    if ".param" in files:
        found.properties = _properties(files[".param"], count)
    if ".region" in files:
        found.labels = _labels(files[".region"], count, len(found.body.elements))
    if ".excoef" in files:
        found.extinction = read_extinction(files[".excoef"])
    if ".source" in files:
        found.files = files[".source"], files[".meas"]
        sources, detectors = (numbered_optodes(path, None, found.body.dim) for path in found.files)
        require_few_pairs(stem, (1, len(sources.listed), len(detectors.listed)))
        found.optodes = sources.positions, detectors.positions
        if ".link" in files:
            found.active = _active(files[".link"], sources, detectors)
        elif not (listed := np.outer(sources.listed, detectors.listed)).all():
            found.active = frozen(listed)
    return found


def _files(stem: Path) -> dict[str, Path]:
    if stem.is_dir() and not companion(stem, ".node").exists():
        sets = [path for path in stem.iterdir() if path.suffix.lower() == ".node"]
        if len(sets) != 1:
            raise InputError(f"{stem} holds {len(sets)} .node files, expected one. Name the set.")
        stem = sets[0]
    if stem.suffix.lower() in SUFFIXES:
        stem = stem.with_suffix("")
    files = {suffix: companion(stem, suffix) for suffix in SUFFIXES}
    needed = {".node", ".elem"}
    if files[".source"].exists() or files[".meas"].exists():
        needed |= {".source", ".meas"}
    return {suffix: path for suffix, path in files.items() if suffix in needed or path.exists()}


def _body(node_file: Path, element_file: Path) -> Imported:
    """The simplices, with the labels that may follow each one's nodes."""
    text = Text(node_file)
    rows = text.blocks()[1]
    values = text.matrix(rows, [3, 4], "boundary flag, x, y, z")
    Notes(text, text.notes(rows[0].line)).require_own_unit(LENGTH, "mm")
    text.require(rows, np.isfinite(values), "a number for every coordinate")
    text.require(rows, is_whole(values[:, 0], 0, 1), "a boundary flag, 0 or 1, then x y z")
    flagged = values[:, 0] == 1
    nodes = values[:, 1:]
    depth = np.ptp(nodes[:, 2:]) if nodes.shape[1] == 3 else 0
    dim = 3 if depth > 1e-6 * np.ptp(nodes[:, :2]) else 2

    text = Text(element_file)
    rows = text.blocks()[1]
    if dim == 3 and len(rows[0].fields) == 3:
        raise InputError(
            f"{element_file} holds triangles, but the nodes spread {depth:g} mm along z. Expected "
            "tetrahedra for a 3D mesh, or triangles in a plane of constant z; not a surface."
        )
    columns = text.matrix(rows, [dim + 1, dim + 2], "an element's nodes, and perhaps its label")
    elements = columns[:, : dim + 1]
    text.require(rows, is_whole(elements, 1), "whole node numbers, counted from 1")
    text.require(
        rows,
        elements <= len(nodes),
        f"node numbers up to {len(nodes)}. {node_file.name} is truncated, or from another mesh",
    )
    text.require(rows, is_whole(columns, -1e9), "a whole number as the label")
    body = Simplices(nodes[:, :dim], elements.astype(int) - 1)
    if dim == 2:
        text.require(rows, body.volumes > 0, "three nodes that are not on one line")

    # A list that stops early leaves the boundary's nodes unused, or inner ones exposed.
    used, outer = (np.isin(np.arange(len(nodes)), part) for part in (body.elements, body.facets))
    unused, exposed = (~used & flagged, outer & ~flagged) if flagged.any() else (~used, flagged)
    if unused.any() or exposed.any():
        raise InputError(
            f"{element_file} leaves {unused.sum()} nodes unused, and {exposed.sum()} on the "
            f"boundary that {node_file.name} flags as inner. Either it is truncated, or it lists "
            "other shapes than triangles and tetrahedra, or the flags are wrong: set them all to 0."
        )
    labels = Field(columns[:, -1].astype(int), False) if columns.shape[1] > dim + 1 else None
    return Imported(element_file, body, labels)


def _miscount(path: Path, found: int, nodes: int) -> InputError:
    cause = "It is truncated, or belongs" if found < nodes else "It belongs"
    return InputError(
        f"{path} has {found} rows, expected one for each of {nodes} nodes. {cause} to another mesh."
    )


def _labels(path: Path, nodes: int, elements: int) -> Field:
    text = Text(path)
    rows = text.blocks()[1]
    labels = text.matrix(rows, [1], "a region's label")[:, 0]
    text.require(rows, is_whole(labels, -1e9), "a whole number")
    if len(labels) not in (nodes, elements):
        raise _miscount(path, len(labels), nodes)
    return Field(labels.astype(int), len(labels) == nodes)


def _properties(path: Path, count: int) -> dict[str, Field]:
    """The columns of a `.param` file, with `musp` in place of `kappa`."""
    text = Text(path)
    words, rows = text.blocks()
    Notes(text, text.notes(rows[0].line)).require_own_unit(PER_LENGTH, "1/mm")
    untyped = "fluor" if len(rows[0].fields) == len(_COLUMNS["fluor"]) else "stnd"
    # A type is one word, so lines of several above it are titles.
    opening = list(dropwhile(lambda line: " " in line, text.names(words)))
    kind, *names = opening or text.names(words) or [untyped]
    kind = kind.lower()
    if kind == "spec":
        spelling = {name.lower(): name for name in SPECTRAL}
        names = [spelling.get(name.lower(), name) for name in names]
        if not set(SPECTRAL) <= set(names):
            raise InputError(f"{path} names {names}, expected S-Amplitude and S-Power among them.")
        if len(set(names)) < len(names):
            raise InputError(f"{path} names a column twice, among {names}. Keep one.")
    elif kind in _COLUMNS:
        names = _COLUMNS[kind]
    else:
        raise InputError(
            f"{path} has the type {kind!r:.40}, expected one of spec, {', '.join(_COLUMNS)}. "
            "Move it aside to read the mesh alone."
        )
    values = text.matrix(rows, [len(names)], " ".join(names))
    if len(values) != count:
        raise _miscount(path, len(values), count)
    signed = np.isin(names, ["g", "S-Power"])
    text.require(rows, np.isfinite(values) & (signed | (values >= 0)), "numbers, 0 or more")
    columns = dict(zip(names, values.T, strict=True))
    # The suffix m marks the emitted wavelength.
    for suffix in ("", "m"):
        if f"kappa{suffix}" in columns:
            musp = reduced_scattering(columns[f"mua{suffix}"], columns[f"kappa{suffix}"])
            text.require(rows, musp >= 0, "mua, then kappa = 1 / (3 (mua + musp)), musp 0 or more")
            columns[f"musp{suffix}"] = musp
    return {name: Field(column) for name, column in columns.items() if name != "kappa"}


def _active(path: Path, sources: Optodes, detectors: Optodes) -> np.ndarray:
    pairs, flags = read_link(path)
    listed = np.outer(sources.listed, detectors.listed)
    pairs = pairs[flags.any(axis=1)]
    for source, detector in pairs:
        if not listed[source : source + 1, detector : detector + 1].any():
            beyond = source >= listed.shape[0] or detector >= listed.shape[1]
            raise InputError(
                f"{path} links source {source + 1} to detector {detector + 1}, and the set lacks "
                "one of them. Make that link inactive"
                + (", unless the .source or .meas file is truncated." if beyond else ".")
            )
    active = np.zeros(listed.shape, bool)
    active[tuple(pairs.T)] = True
    return frozen(active)
