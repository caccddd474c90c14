"""NIRFAST mesh sets: triangles with values at their nodes, carried over to quadrilaterals."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from forward.medium import Medium
from forward.mesh import Mesh, plane
from forward.probe import Probe
from forward.support.checks import frozen
from forward.support.errors import InputError
from otrecon.io.archive import PathLike
from otrecon.io.nirfast_param import Extinction, Properties, read_extinction, read_properties
from otrecon.io.optodes import read_optodes
from otrecon.io.paa import read_link
from otrecon.io.text import Text, is_whole

_SUFFIXES = (".node", ".elem", ".param", ".region", ".source", ".meas", ".link", ".excoef")


@dataclass(frozen=True, eq=False, repr=False)
class NirfastSet:
    """What `read_nirfast` found. A part whose file is absent is None.

    Attributes:
        mesh: quadrilaterals that fill the outline of the triangles.
        probe: the optodes, moved onto the boundary.
        regions: `(cells,)` integer labels.
        active: `(sources, detectors)`, the pairs that are linked at any wavelength.
        extinction: the `.excoef` table.
    """

    mesh: Mesh
    probe: Probe | None
    regions: np.ndarray | None
    active: np.ndarray | None
    extinction: Extinction | None
    _properties: Properties | None = field(default=None)

    @property
    def properties(self) -> dict[str, np.ndarray]:
        """The columns of the `.param` file by name, each `(cells,)`."""
        return dict(self._properties.columns) if self._properties else {}

    @property
    def medium(self) -> Medium | None:
        """The optical properties. A spectral set has one per wavelength: see `medium_at`."""
        if self._properties is None or self._properties.spectral:
            return None
        return self._properties.medium()

    def medium_at(self, wavelength: float, *, n: float = 1.33) -> Medium:
        """The medium of a spectral set at a wavelength in nm. Its files do not store `n`."""
        if self._properties is None or not self._properties.spectral or self.extinction is None:
            raise InputError(
                "medium_at needs a .param file of type spec, and an .excoef file. "
                "For other sets, use .medium."
            )
        return self._properties.medium_at(self.extinction, wavelength, n)

    def __repr__(self) -> str:
        return f"NirfastSet({self.mesh}, {self.probe}, properties: {', '.join(self.properties)})"


def read_nirfast(
    stem: PathLike,
    cell: float = 2,
    *,
    boundary_cell: float | None = None,
    width: float = 2,
    light: str = "diffuse",
) -> NirfastSet:
    """Read a 2D NIRFAST mesh set, and mesh its outline with quadrilaterals.

    Args:
        stem: the path without a suffix, any one file of the set, or a folder with one set.
        cell, boundary_cell: as in `Mesh.polygon`.
        width, light: as in `Probe`. A source's `fwhm` is not used.
    """
    files = _files(Path(stem))
    nodes, triangles = _triangles(files[".node"], files[".elem"])
    outline = _outline(nodes, triangles, files[".elem"])
    properties = read_properties(files[".param"], len(nodes)) if ".param" in files else None
    labels = _labels(files[".region"], len(nodes)) if ".region" in files else None
    extinction = read_extinction(files[".excoef"]) if ".excoef" in files else None

    mesh = Mesh.polygon(outline, cell, boundary_cell=boundary_cell)
    corners, weights = _interpolation(nodes, triangles, mesh.centers)
    probe = active = regions = None
    if properties is not None:
        properties = properties.interpolate(corners, weights)
    if labels is not None:
        # A vote, since the mean of two labels may be a third.
        near = labels[corners]
        votes = ((near[:, :, None] == near[:, None, :]) * weights[:, None, :]).sum(axis=2)
        regions = frozen(near[np.arange(len(near)), votes.argmax(axis=1)])
        if lost := sorted(set(labels.tolist()) - set(regions.tolist())):
            warnings.warn(
                f"Regions {lost} are too small for cells of {cell:g} mm, and are lost. "
                "Use a smaller cell.",
                stacklevel=2,
            )
    if ".source" in files and ".meas" in files:
        sources, detectors = (read_optodes(files[key], mesh=mesh) for key in (".source", ".meas"))
        probe = Probe(sources, detectors, width, light)
        if ".link" in files:
            active = _active(files[".link"], (len(sources), len(detectors)))
    return NirfastSet(mesh, probe, regions, active, extinction, properties)


def _files(stem: Path) -> dict[str, Path]:
    if stem.is_dir() and not Path(f"{stem}.node").exists():
        sets = sorted(stem.glob("*.node"))
        if len(sets) != 1:
            raise InputError(f"{stem} holds {len(sets)} .node files, expected one. Name the set.")
        stem = sets[0]
    if stem.suffix in _SUFFIXES:
        stem = stem.with_suffix("")
    files = {suffix: Path(f"{stem}{suffix}") for suffix in _SUFFIXES}
    needed = {".node", ".elem"}
    if files[".source"].exists() or files[".meas"].exists():
        needed |= {".source", ".meas"}
    return {suffix: path for suffix, path in files.items() if suffix in needed or path.exists()}


def _triangles(node_file: Path, element_file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The nodes `(nodes, 2)` and the counter-clockwise triangles `(triangles, 3)`."""
    text = Text(node_file)
    rows = text.blocks()[1]
    values = text.matrix(rows, [3, 4], "boundary flag, x, y, z")
    text.require(rows, np.isfinite(values), "a number for every coordinate")
    text.require(rows, is_whole(values[:, 0], 0, 1), "a boundary flag, 0 or 1, then x y z")
    nodes = values[:, 1:3]

    text = Text(element_file)
    rows = text.blocks()[1]
    elements = text.matrix(rows, [3, 4], "the nodes of an element")
    depth = np.ptp(values[:, 3]) if values.shape[1] == 4 else 0
    if elements.shape[1] == 4 or depth > 1e-6 * np.ptp(nodes):
        raise InputError(
            f"{node_file} is a 3D mesh, with {elements.shape[1]} nodes an element and {depth:g} mm "
            "along z. otrecon is 2D: give triangles in one plane, or pass the outline of a slice "
            "to Mesh.polygon."
        )
    text.require(
        rows,
        is_whole(elements, 1, len(nodes)),
        f"node numbers from 1 to {len(nodes)}. {node_file.name} may be truncated",
    )
    triangles = elements.astype(int) - 1
    areas = plane.signed_area(nodes[triangles])
    text.require(rows, areas != 0, "three nodes that are not on one line")
    triangles = np.where(areas[:, None] < 0, triangles[:, ::-1], triangles)

    # A list of triangles that stops early leaves nodes unused, or inner ones on the boundary.
    exposed = values[_free_edges(triangles)[:, 0], 0] == 0
    unused = len(nodes) - len(np.unique(triangles))
    if unused or (values[:, 0].any() and exposed.any()):
        raise InputError(
            f"{element_file} looks truncated: it leaves {unused} nodes unused, and {exposed.sum()} "
            f"on the boundary that {node_file.name} flags as inner. Copy the set again."
        )
    return nodes, triangles


def _free_edges(triangles: np.ndarray) -> np.ndarray:
    edges = plane.cell_segments(triangles).reshape(-1, 2)
    return edges[plane.twin_segments(edges) < 0]


def _outline(nodes: np.ndarray, triangles: np.ndarray, path: Path) -> np.ndarray:
    edges = _free_edges(triangles)
    following = dict(edges.tolist())
    loop, node = [], edges[0, 0]
    while node in following:
        loop.append(node)
        node = following.pop(node)
    if len(loop) != len(edges):
        raise InputError(
            f"{path}: the triangles have a hole, overlap, or form several pieces. Expected one "
            "simple outline. The file may be truncated; mesh a real hole as a clear region."
        )
    return nodes[loop]


def _interpolation(
    nodes: np.ndarray, triangles: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, three nodes and their weights. Outside the triangles, the nearest node."""
    corners = np.repeat(KDTree(nodes).query(points)[1][:, None], 3, axis=1)
    weights = np.full(corners.shape, 1 / 3)
    vertices = nodes[triangles]
    middles = vertices.mean(axis=1)
    radii = plane.norm(vertices - middles[:, None]).max(axis=1)
    triangle, point = plane.pairs_within(points, middles, radii)
    local = vertices[triangle] - points[point, None]
    shares = plane.cross(np.roll(local, -1, axis=1), np.roll(local, -2, axis=1))
    shares /= shares.sum(axis=1, keepdims=True)
    inside = (shares >= -1e-12).all(axis=1)
    corners[point[inside]] = triangles[triangle[inside]]
    weights[point[inside]] = shares[inside]
    return corners, weights


def _labels(path: Path, count: int) -> np.ndarray:
    text = Text(path)
    rows = text.blocks()[1]
    labels = text.matrix(rows, [1], "a region's label")[:, 0]
    text.require(rows, is_whole(labels, -1e9), "a whole number")
    if len(labels) != count:
        raise InputError(
            f"{path} has {len(labels)} labels, expected one for each of {count} nodes. "
            "It is truncated, or belongs to another mesh."
        )
    return labels.astype(int)


def _active(path: Path, shape: tuple[int, int]) -> np.ndarray:
    pairs, flags = read_link(path)
    if (pairs >= shape).any():
        raise InputError(
            f"{path} reaches source and detector {(pairs.max(axis=0) + 1).tolist()}, but the set "
            f"has {list(shape)}. Its .source or .meas file may be truncated."
        )
    active = np.zeros(shape, bool)
    active[tuple(pairs[flags.any(axis=1)].T)] = True
    return frozen(active)
