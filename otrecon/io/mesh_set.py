"""Other programs' triangles and tetrahedra, with values and optodes, carried over to cells."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.arrays import distinct
from forward.support.checks import frozen
from forward.support.errors import InputError, ResolutionWarning, warn
from otrecon.anatomy.grid import even_points
from otrecon.anatomy.mixing import mean_scattering, mixture, within_parts
from otrecon.anatomy.simplices import Simplices
from otrecon.anatomy.skin import Skin
from otrecon.io.optodes import onto_boundary
from otrecon.io.spectra import Extinction

SPECTRAL = ("S-Amplitude", "S-Power")
SPECTRAL_INDEX = 1.33


class Field(NamedTuple):
    """Values at the nodes, or else one for each element."""

    values: np.ndarray
    at_nodes: bool = True


@dataclass
class Imported:
    """What a reader found, before any of it is carried over. `files` name the optodes' origins."""

    path: Path
    body: Simplices
    labels: Field | None = None
    properties: dict[str, Field] = field(default_factory=dict)
    optodes: tuple[np.ndarray, np.ndarray] | None = None
    files: tuple[Path, ...] = ()
    active: np.ndarray | None = None
    extinction: Extinction | None = None
    region_names: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class NirfastSet:
    """What `read_mesh` or `read_nirfast` found. A part that the files lack is None.

    Attributes:
        mesh: cells that fill the body.
        probe: the optodes, moved onto the boundary.
        regions: `(cells,)` integer labels.
        active: `(sources, detectors)`, the pairs that are linked at any wavelength.
        extinction: the `.excoef` table.
        region_names: by label, where the file names its regions.
    """

    mesh: Mesh
    probe: Probe | None
    regions: np.ndarray | None
    active: np.ndarray | None
    extinction: Extinction | None
    region_names: dict[int, str]
    _columns: dict[str, np.ndarray]
    _shares: dict[int, np.ndarray]
    _cell: float

    @property
    def properties(self) -> dict[str, np.ndarray]:
        """The file's values by name, each `(cells,)`, with `musp` in place of `kappa`."""
        return dict(self._columns)

    @property
    def medium(self) -> Medium | None:
        """The optical properties. A spectral set has one per wavelength: see `medium_at`."""
        values = self._columns
        if "mua" not in values or not {"musp", "mus"} & values.keys():
            return None
        g = values.get("g", 0.0)
        if "musp" in values:
            return Medium.from_reduced(values["mua"], values["musp"], g, self._index())
        return Medium(values["mua"], values["mus"], g, self._index())

    @property
    def emission(self) -> Medium | None:
        """The optical properties of a fluorescence set at the emitted wavelength."""
        if not {"muam", "muspm"} <= self._columns.keys():
            return None
        return Medium.from_reduced(self._columns["muam"], self._columns["muspm"], n=self._index())

    def medium_at(self, wavelength: float, *, n: float = SPECTRAL_INDEX) -> Medium:
        """The medium of a spectral set at a wavelength in nm. Its files do not store `n`."""
        columns = self.properties
        if not set(SPECTRAL) <= columns.keys() or self.extinction is None:
            raise InputError(
                "medium_at needs a .param file of type spec, and an .excoef file. "
                "For other sets, use .medium."
            )
        amplitude, power = (columns.pop(name) for name in SPECTRAL)
        mua = self.extinction.of(list(columns), wavelength) @ np.array(list(columns.values()))
        return Medium.from_reduced(mua, amplitude * (wavelength / 1000) ** -power, n=n)

    def medium_from(self, media: Any) -> Medium:
        """A medium from a dictionary with one for each region's label."""
        if not self._shares:
            raise InputError("The files label no regions. Use one Medium for the whole body.")
        return mixture(self._shares, media, self._cell)

    def _index(self) -> float:
        values = self._columns.get("n", np.ones(1))
        n = float(np.median(values))
        if np.ptp(values) > 1e-6:
            warn(
                f"The set's refractive index runs from {values.min():g} to {values.max():g}. "
                f"A Medium has one, and takes the median, {n:g}."
            )
        return n

    def __repr__(self) -> str:
        return f"NirfastSet({self.mesh}, {self.probe}, properties: {', '.join(self._columns)})"


def carry_over(
    found: Imported, cell: float, boundary_cell: float | None, width: float, light: str
) -> NirfastSet:
    """Mesh a body with our own cells, and give them its labels and properties."""
    found = _each_element_once(found)
    body = found.body
    probe = None
    mesh = _fill(found, cell, boundary_cell)
    if found.optodes:
        pairs = zip(found.optodes, found.files, strict=True)
        sources, detectors = (onto_boundary(mesh, points, path) for points, path in pairs)
        probe = Probe(sources, detectors, width, light)
    fields = [*found.properties.values(), *filter(None, [found.labels])]
    mixed = body.dim == 3 and any(np.ptp(values) for values, _ in fields)
    samples = _Samples(body, mesh.centers, even_points(mesh, 3) if mixed else mesh.centers[None])
    shares = samples.shares(found.labels) if found.labels else {}
    regions = None
    if found.labels:
        # A vote, since the mean of two labels may be a third.
        regions = frozen(np.array(list(shares))[np.argmax(list(shares.values()), axis=0)])
        if lost := np.setdiff1d(found.labels.values, regions).tolist():
            warn(
                f"Regions {lost} are too small for cells of {cell:g} mm, and are lost. "
                "Use a smaller cell."
            )
    columns = samples.means(found.properties, cell)
    return NirfastSet(
        mesh,
        probe,
        regions,
        found.active,
        found.extinction,
        found.region_names,
        columns,
        shares,
        cell,
    )


def _each_element_once(found: Imported) -> Imported:
    """Gmsh repeats an element for each of its groups. It keeps the label of the smallest."""
    elements = found.body.elements
    identity = distinct(*np.sort(elements, axis=1).T)[1]
    if identity.max() + 1 == len(elements):
        return found
    labels = np.zeros(len(elements), int)
    if found.labels and not found.labels.at_nodes:
        labels = found.labels.values
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    smallest_first = np.argsort(sizes[group], kind="stable")
    kept = smallest_first[np.unique(identity[smallest_first], return_index=True)[1]]
    for name, (values, at_nodes) in found.properties.items():
        if not at_nodes and (values != values[kept][identity]).any():
            raise InputError(f"{found.path} repeats an element with another {name}. Keep one.")
    if shared := int((labels != labels[kept][identity]).sum()):
        warn_of_overlap(found.path, shared)

    def once(old: Field) -> Field:
        return old if old.at_nodes else Field(old.values[kept], False)

    return replace(
        found,
        body=Simplices(found.body.nodes, elements[kept]),
        labels=found.labels and once(found.labels),
        properties={name: once(values) for name, values in found.properties.items()},
    )


def warn_of_overlap(path: Path, count: int) -> None:
    """Say what becomes of elements that are in several regions."""
    warn(
        f"{path}: its regions overlap, in {count} elements. Each goes to the smallest region that "
        "it is in, so that a part stands out from the whole."
    )


def _fill(found: Imported, cell: float, boundary_cell: float | None) -> Mesh:
    body = found.body
    if not body.volumes.any():
        raise InputError(f"{found.path}: its elements are all flat. Check its nodes.")
    if body.dim == 2:
        if (outline := body.outline()) is None:
            raise InputError(
                f"{found.path}: the triangles have a hole, overlap, or form several pieces. "
                "Expected one simple outline. Check that none is missing; mesh a real hole as a "
                "clear region."
            )
        return Mesh.polygon(outline, cell, boundary_cell=boundary_cell)
    if boundary_cell is not None:
        raise InputError(f"boundary_cell is for 2D, and {found.path} is 3D. Use a smaller cell.")
    skin = Skin(body)
    mesh = Mesh.implicit(skin.level, skin.low, skin.high, cell)
    if abs((ratio := mesh.volumes.sum() / body.volumes.sum()) - 1) > 0.05:
        warn(
            f"Cells of {cell:g} mm hold {ratio:.0%} of the volume of {found.path}: its shape is "
            "finer than they are. Use a smaller cell.",
            ResolutionWarning,
        )
    return mesh


class _Samples:
    """Points `(samples, cells, dim)` in each cell, found among the simplices.

    Points outside the body do not count. A cell with none inside takes the nearest node.
    """

    def __init__(self, body: Simplices, centers: np.ndarray, points: np.ndarray) -> None:
        element, weights = body.locate(points.reshape(-1, body.dim))
        self._element = element.reshape(len(points), -1)
        self._weights = weights.reshape(len(points), len(centers), -1)
        lost = (self._element < 0).all(axis=0)
        self._element[0, lost], self._weights[0, lost] = body.nearest(centers[lost])
        self._shares = (self._element >= 0) / (self._element >= 0).sum(axis=0)
        self._nodes = body.elements[self._element]

    def shares(self, labels: Field) -> dict[int, np.ndarray]:
        """Each label's share `(cells,)` of the cells."""
        near = self._corners(labels)
        found = {}
        votes = ((near[..., None] == near[..., None, :]) * self._weights[..., None, :]).sum(axis=-1)
        winners = np.take_along_axis(near, votes.argmax(axis=-1)[..., None], axis=-1)[..., 0]
        for label in np.unique(winners[self._shares > 0]).tolist():
            found[label] = ((winners == label) * self._shares).sum(axis=0)
        return found

    def means(self, properties: dict[str, Field], cell: float) -> dict[str, np.ndarray]:
        """Each property's mean `(cells,)`."""
        points = {}
        means = {}
        for name, values in properties.items():
            near = self._corners(values)
            inner = (near * self._weights).sum(axis=-1)
            points[name] = np.clip(inner, near.min(axis=-1), near.max(axis=-1))
            mean = (points[name] * self._shares).sum(axis=0)
            means[name] = within_parts(mean, points[name], self._shares)
        for name in {"musp", "muspm", "S-Amplitude"} & points.keys():
            means[name] = mean_scattering(points[name], self._shares, cell)
        if "mus" in points:
            musp = mean_scattering(points["mus"] * (1 - points.get("g", 0)), self._shares, cell)
            means["mus"] = within_parts(musp / (1 - means.get("g", 0)), points["mus"], self._shares)
        return {name: frozen(values) for name, values in means.items()}

    def _corners(self, values: Field) -> np.ndarray:
        if values.at_nodes:
            return values.values[self._nodes]
        return np.broadcast_to(values.values[self._element][..., None], self._nodes.shape)


def reduced_scattering(mua: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """`musp` from the diffusion coefficient 1 / (3 (mua + musp)); NaN where it is not physical."""
    # Files hold six digits, so a clear region may come out a shade below zero.
    good = (kappa > 0) & (3 * kappa * mua <= 1 + 1e-4)
    return np.maximum(1 / (3 * np.where(good, kappa, np.nan)) - mua, 0)
