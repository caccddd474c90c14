"""The bodies of phantoms: meshes whose cells follow the layers, and where optodes go."""

from dataclasses import dataclass
from itertools import pairwise
from math import isqrt

import numpy as np

from forward.mesh import Mesh
from forward.mesh.limits import check_count
from forward.mesh.structured import lattice_cells
from forward.probe import Probe
from forward.support.errors import InputError


@dataclass(frozen=True)
class Rings:
    """A disc of concentric layers. `radii` increase; label 0 is the outermost layer."""

    radii: tuple[float, ...]
    dim = 2

    def mesh(self, cell: float, boundary_cell: float | None) -> Mesh:
        if len(self.radii) == 1:
            return Mesh.disc(self.radii[0], cell, boundary_cell=boundary_cell)
        # Rings grown from the core's rim keep a thin layer whole: a staircase would block it.
        stretch = self.radii[-1] / self.radii[0]
        core = Mesh.disc(self.radii[0], cell / np.sqrt(stretch))
        rim = core.cells.ravel()[core.faces.boundary]
        scales = _nodes(self.radii, cell, None, boundary_cell)[1:] / self.radii[0]
        grown = (scales[:, None, None] * core.points[rim]).reshape(-1, 2)
        index = np.vstack([rim, len(core.points) + np.arange(len(grown)).reshape(-1, len(rim))])
        rings = lattice_cells(np.c_[index, index[:, 0]])
        return Mesh(np.vstack([core.points, grown]), np.vstack([core.cells, rings]))

    def labels(self, points: np.ndarray) -> np.ndarray:
        return (np.linalg.norm(points, axis=1)[:, None] < self.radii[:-1]).sum(axis=1)

    def holds(self, point: np.ndarray) -> bool:
        return bool(np.linalg.norm(point) <= self.radii[-1])

    def probe(self, count: int, width: float, light: str) -> Probe:
        positions = _circle(self.radii[-1], 2 * count)
        return Probe(positions[::2], positions[1::2], width, light)


@dataclass(frozen=True)
class Cylinder:
    """A uniform cylinder along z, centred on the origin."""

    radius: float
    height: float
    dim = 3

    def mesh(self, cell: float, boundary_cell: float | None) -> Mesh:
        _refuse_grading(boundary_cell)
        return Mesh.cylinder(self.radius, self.height, cell)

    def labels(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points), int)

    def holds(self, point: np.ndarray) -> bool:
        return bool(np.hypot(*point[:2]) <= self.radius and abs(point[2]) <= self.height / 2)

    def probe(self, count: int, width: float, light: str) -> Probe:
        # In the outer rings sources and detectors change places, so that each faces the other kind.
        rings = []
        for level, own in zip((0, -1, 1), np.array_split(range(count), 3), strict=True):
            ring = np.roll(_circle(self.radius, 2 * len(own)), level, axis=0)
            rings.append(np.c_[ring, np.full(len(ring), level * self.height / 5)])
        positions = np.vstack(rings)
        return Probe(positions[::2], positions[1::2], width, light)


@dataclass(frozen=True)
class Blocks:
    """A slab, rectangle or box, cut along each axis at `cuts`; `table` labels the blocks, x first.

    A box has its sources at z = 0, and its detectors opposite them or, if `one_sided`, between.
    """

    cuts: tuple[tuple[float, ...], ...]
    table: tuple
    one_sided: bool = False

    @property
    def dim(self) -> int:
        return len(self.cuts)

    def mesh(self, cell: float, boundary_cell: float | None) -> Mesh:
        nodes = [_nodes(cuts, cell, boundary_cell, boundary_cell) for cuts in self.cuts]
        return Mesh.slab(*nodes) if len(nodes) == 1 else Mesh.grid(*nodes)

    def labels(self, points: np.ndarray) -> np.ndarray:
        blocks = (np.searchsorted(c[1:-1], x) for c, x in zip(self.cuts, points.T, strict=True))
        return np.array(self.table)[tuple(blocks)]

    def holds(self, point: np.ndarray) -> bool:
        size = [cuts[-1] for cuts in self.cuts]
        return bool(np.all((point >= 0) & (point <= size)))

    def probe(self, count: int, width: float, light: str) -> Probe:
        length = self.cuts[0][-1]
        if self.dim == 1:
            return Probe([0, length], [0, length], width, light)
        if self.dim == 3:
            return Probe(*self._grids(count), width, light)
        if count % 2:
            raise InputError(f"count is {count}; expected an even number, half for each side.")
        # The short sides are cuts through the body, so optodes keep to the long ones.
        x = length * np.linspace(0.15, 0.85, count)
        below, above = np.c_[x, 0 * x], np.c_[x[::-1], 0 * x + self.cuts[1][-1]]
        positions = np.vstack([below, above])
        return Probe(positions[::2], positions[1::2], width, light)

    def _grids(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Sources and detectors, each on a grid."""
        size = np.array([cuts[-1] for cuts in self.cuts])
        grid, pitch = _grid(size[:2], count)
        if self.one_sided:
            return grid - pitch / 4, grid + pitch / 4
        return grid, grid + size * [0, 0, 1]


@dataclass(frozen=True)
class Breast:
    """Half an ellipse between plates at z = 0 and `thickness`, with its chest wall at y = 0.

    The free edge bulges between the plates. Label 0 is fat, and 1 an ellipsoid of gland within it.
    """

    thickness: float
    dim = 3
    # In mm. The half axes are along x and y, half way between the plates.
    HALF_AXES = (60.0, 68.0)
    BULGE = 8.0

    def mesh(self, cell: float, boundary_cell: float | None) -> Mesh:
        _refuse_grading(boundary_cell)
        across, out = cell * np.ceil(np.divide(self.HALF_AXES, cell))
        return Mesh.implicit(self._beyond, (-across, 0, 0), (across, out, self.thickness), cell)

    def labels(self, points: np.ndarray) -> np.ndarray:
        center = np.array([0, 28, self.thickness / 2])
        half_axes = np.array([34, 22, 0.3 * self.thickness])
        return (np.linalg.norm((points - center) / half_axes, axis=1) < 1).astype(int)

    def holds(self, point: np.ndarray) -> bool:
        x, y, z = point
        return bool(y >= 0 and 0 <= z <= self.thickness and self._beyond(x, y, z) <= 0)

    def probe(self, count: int, width: float, light: str) -> Probe:
        # Whatever their count, the optodes span one rectangle, where the plates touch the skin.
        span = np.array([54.0, 36.0, 0.0])
        grid, pitch = _grid(span[:2], count)
        reach = span - 2 * pitch
        stretch = np.divide(span, reach, out=np.zeros(3), where=reach > 0)
        sources = (grid - span / 2) * stretch + [0, 27, 0]
        return Probe(sources, sources + np.array([0, 0, self.thickness]), width, light)

    def _beyond(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """About how far a point lies outside the free edge, in mm; negative inside."""
        inset = self.BULGE * (2 * z / self.thickness - 1) ** 2
        across, out = (half_axis - inset for half_axis in self.HALF_AXES)
        return (np.hypot(x / across, y / out) - 1) * across


Shape = Rings | Cylinder | Blocks | Breast


def _refuse_grading(boundary_cell: float | None) -> None:
    if boundary_cell is not None:
        raise InputError(
            f"boundary_cell is {boundary_cell:g}, but a grid cannot be graded towards a "
            "curved wall. Leave it out, and choose a smaller cell."
        )


def _grid(size: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The squarest grid `(count, 3)` at z = 0, a pitch inside a rectangle; and its pitch `(3,)`."""
    rows = max(k for k in range(1, isqrt(count) + 1) if count % k == 0)
    shape = np.array([count // rows, rows] if size[0] >= size[1] else [rows, count // rows])
    pitch = np.r_[size / (shape + 1), 0]
    return pitch * (1 + np.array(list(np.ndindex(*shape, 1)))), pitch


def _circle(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / max(count, 1)
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def _nodes(
    cuts: tuple[float, ...], cell: float, first: float | None, last: float | None
) -> np.ndarray:
    """Nodes at most `cell` apart that include `cuts`; the end cells halve to `first` and `last`."""
    check_count((cuts[-1] - cuts[0]) / cell, 1)
    pieces = [np.linspace(a, b, int(np.ceil((b - a) / cell - 1e-9)) + 1) for a, b in pairwise(cuts)]
    nodes = np.unique(np.concatenate(pieces))
    while first and nodes[1] - nodes[0] > first:
        nodes = np.insert(nodes, 1, nodes[:2].mean())
    while last and nodes[-1] - nodes[-2] > last:
        nodes = np.insert(nodes, -1, nodes[-2:].mean())
    return nodes
