"""The mesh: its constructors, its checks and the questions that it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import plane, refine, structured, voxels
from forward.mesh.cut import cut_voxels
from forward.mesh.explicit import checked_arrays, oriented
from forward.mesh.faces import Faces, interval_faces, quadrilateral_faces
from forward.mesh.lattice import CORNERS, Lattice
from forward.mesh.layers import checked_thicknesses, finite_edges
from forward.mesh.limits import check_count
from forward.mesh.polygon import polygon
from forward.support.checks import coordinates, evaluate, frozen, length, number, point, real_array
from forward.support.errors import InputError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Mesh:
    """One body, cut into intervals (1D), convex quadrilaterals (2D) or voxels (3D). Lengths are in
    mm.

    3D meshes come from `block`, `grid`, `ball`, `cylinder` and `implicit`. Their voxels are cut
    where the surface crosses them, and are numbered with x running fastest.

    Args:
        points: `(points, dim)` coordinates.
        cells: `(cells, 2)` or `(cells, 4)` indices of points, from 0, in either orientation.

    Attributes:
        points: `(points, dim)`.
        cells: `(cells, 2 ** dim)`, left to right or counter-clockwise; in 3D, each whole voxel's.
        centers: `(cells, dim)` centroids.
        volumes: `(cells,)` lengths, areas or volumes.
    """

    points: np.ndarray
    cells: np.ndarray
    centers: np.ndarray
    volumes: np.ndarray
    faces: Faces
    voxels: np.ndarray  # in 3D: each cell's place `(cells, 3)` in the lattice
    lattice: Lattice | None = None

    def __init__(self, points: ArrayLike, cells: ArrayLike) -> None:
        points, cells = checked_arrays(points, cells)
        cells = oriented(points, cells)
        corners = points[cells]
        if points.shape[1] == 1:
            faces = interval_faces(points, cells)
            volumes = corners[:, 1, 0] - corners[:, 0, 0]
            centers = corners.mean(axis=1)
        else:
            faces = quadrilateral_faces(points, cells)
            triangles = corners[:, [[0, 1, 2], [0, 2, 3]]]
            areas = plane.signed_area(triangles)
            volumes = areas.sum(axis=1)
            centers = np.einsum("ct,ctd->cd", areas / volumes[:, None], triangles.mean(axis=2))
        vars(self).update(
            points=points,
            cells=frozen(cells),
            centers=frozen(centers),
            volumes=frozen(volumes),
            faces=faces,
        )

    @classmethod
    def slab(cls, nodes: ArrayLike) -> "Mesh":
        """A 1D mesh, from increasing cell boundaries."""
        nodes = _nodes(nodes, "nodes")
        return Mesh(nodes[:, None], np.arange(len(nodes) - 1)[:, None] + np.arange(2))

    @classmethod
    def layers(cls, thicknesses: ArrayLike) -> "Mesh":
        """Plane layers in 3D, downwards from z = 0 and unbounded sideways, with one cell each.

        `thicknesses` are in mm, and the last may be `np.inf`. Volumes are per mm².
        """
        return PlaneLayers(thicknesses)

    @classmethod
    def grid(cls, x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None) -> "Mesh":
        """Rectangles, or boxes, between increasing nodes along each axis, numbered row by row."""
        if z is not None:
            return cls.cut((x, y, z))
        return Mesh(*structured.grid(_nodes(x, "x"), _nodes(y, "y")))

    @classmethod
    def rectangle(
        cls,
        size: ArrayLike,
        cell: float,
        *,
        boundary_cell: float | None = None,
        distortion: str | None = None,
        degree: float = 0.8,
        seed: int = 0,
    ) -> "Mesh":
        """A rectangle with a corner at the origin, numbered row by row.

        Args:
            size: `(width, height)`, or one number for a square.
            cell: the target edge length.
            boundary_cell: if given, cells at the boundary are halved until `cell` is down to it.
            distortion: "random" or "trapezoidal", the meshes of Fu and Tang's Example 2.
            degree: the degree of distortion, from 0 to below 1.
            seed: of the random distortion.
        """
        sides = real_array(size, "size")
        if sides.shape not in ((), (2,)) or (sides <= 0).any():
            raise InputError(f"size must be a positive (width, height) in mm, got {size!r:.60}.")
        halvings = _halvings(cell, boundary_cell)
        x, y = structured.rectangle_nodes(sides * np.ones(2), float(cell))
        if distortion is None:
            return cls.grid(x, y)._graded(halvings)
        distorted = structured.distort(x, y, distortion, number(degree, "degree"), seed)
        return Mesh(*distorted)._graded(halvings)

    @classmethod
    def disc(cls, radius: float, cell: float, *, boundary_cell: float | None = None) -> "Mesh":
        """A disc centred on the origin, with evenly spaced rim nodes and concentric outer rings.

        `cell` is the typical edge. Cells at the rim are halved until it is down to `boundary_cell`.
        """
        halvings = _halvings(cell, boundary_cell)
        return Mesh(*structured.disc(length(radius, "radius"), float(cell)))._graded(halvings)

    @classmethod
    def polygon(
        cls, outline: ArrayLike, cell: float, *, boundary_cell: float | None = None
    ) -> "Mesh":
        """The inside of any simple outline `(count, 2)`, given in either direction.

        Corners are kept, and curves are resampled about `cell` apart. Cells at the boundary are
        halved until that is down to `boundary_cell`.
        """
        halvings = _halvings(cell, boundary_cell)
        return Mesh(*polygon(outline, float(cell)))._graded(halvings)

    @classmethod
    def block(cls, size: ArrayLike, cell: float) -> "Mesh":
        """A box of `size` `(x, y, z)`, or a cube, from the origin. Edges are about `cell` long."""
        sides = real_array(size, "size")
        if sides.shape not in ((), (3,)) or (sides <= 0).any():
            raise InputError(f"size must be a positive (x, y, z) in mm, got {size!r:.60}.")
        return cls.implicit(lambda x, y, z: 0 * x - 1, np.zeros(3), sides * np.ones(3), cell)

    @classmethod
    def ball(cls, radius: float, cell: float) -> "Mesh":
        """A ball centred on the origin, cut from voxels of `cell` mm."""
        reach = np.full(3, _whole_cells(radius, cell))
        return cls.implicit(lambda *at: np.linalg.norm(at, axis=0) - radius, -reach, reach, cell)

    @classmethod
    def cylinder(cls, radius: float, height: float, cell: float) -> "Mesh":
        """A cylinder along z, centred on the origin, cut from voxels of `cell` mm."""
        reach = np.array([*[_whole_cells(radius, cell)] * 2, length(height, "height") / 2])
        return cls.implicit(lambda x, y, z: np.hypot(x, y) - radius, -reach, reach, cell)

    @classmethod
    def implicit(
        cls, function: Callable[..., ArrayLike], low: ArrayLike, high: ArrayLike, cell: float
    ) -> "Mesh":
        """Where `function(x, y, z)` is negative, in the box between the corners `low` and `high`.

        It is called once, on the vertices of a grid of about `cell` mm, and taken to be linear
        along the edges. So a signed distance is best, and whatever is thinner than a cell may be
        lost.
        """
        low = point(low, 3, "low")
        high = point(high, 3, "high")
        if (low >= high).any():
            raise InputError(
                f"low {plane.show(low)} must be below high {plane.show(high)} on every axis."
            )
        return cls.from_lattice(Lattice.sample(function, low, high, length(cell, "cell")))

    @classmethod
    def cut(cls, nodes: Any, level: Any = None, keep: Any = None) -> "Mesh":
        """From the parts of a `Lattice`."""
        axes = tuple(_nodes(axis, name) for axis, name in zip(nodes, "xyz", strict=True))
        return cls.from_lattice(Lattice.of(axes, level, keep))

    @classmethod
    def from_lattice(cls, lattice: Lattice) -> "Mesh":
        return VoxelMesh(lattice)

    @property
    def dim(self) -> int:
        """1, 2 or 3."""
        return self.points.shape[1]

    @cached_property
    def sides(self) -> np.ndarray:
        """`(cells, dim)`, the size of the box round each cell's corners: in 3D, its voxel."""
        return frozen(np.ptp(self.points.take(self.cells.T, axis=0), axis=0))

    def refine(self, mask: ArrayLike | None = None) -> "Mesh":
        """A finer mesh, whose cells each lie within one of this mesh's.

        Without a mask, cell `i` becomes cells `4i` to `4i + 3` (`2i` and `2i + 1` in 1D). With a
        boolean `mask` `(cells,)`, those cells are split so, and their neighbours are cut to fit.
        The boundary stays. In 3D the grid is halved, or each of its rows, columns and layers that
        meets the mask. Cells are then numbered anew, and a curved wall moves a little.
        """
        mask = np.ones(len(self.cells), bool) if mask is None else as_mask(self, mask, "mask")
        if self.lattice:
            return Mesh.from_lattice(self.lattice.split(None if mask.all() else self.voxels[mask]))
        if self.dim == 1:
            return Mesh(*refine.split_intervals(self.points, self.cells, mask))
        return Mesh(*refine.split_quadrilaterals(self.points, self.cells, self.faces, mask))

    def circle(self, center: ArrayLike, radius: float) -> np.ndarray:
        """A mask `(cells,)` of the cells whose centroids lie within `radius` of `center`."""
        distances = np.linalg.norm(self.centers - point(center, self.dim, "center"), axis=1)
        return distances <= length(radius, "radius") * (1 + 1e-12)

    def sphere(self, center: ArrayLike, radius: float) -> np.ndarray:
        """The same mask as `circle`, under its name in 3D."""
        return self.circle(center, radius)

    def box(self, low: ArrayLike, high: ArrayLike) -> np.ndarray:
        """A mask `(cells,)` of the cells whose centroids lie between two opposite corners."""
        low = point(low, self.dim, "low")
        high = point(high, self.dim, "high")
        if (low > high).any():
            raise InputError(
                f"low {plane.show(low)} must not exceed high {plane.show(high)} on any axis. "
                "Give the lower-left corner, then the opposite one."
            )
        slack = 1e-12 * np.abs(self.points).max()
        return ((self.centers >= low - slack) & (self.centers <= high + slack)).all(axis=1)

    def average(self, function: Callable[..., ArrayLike]) -> np.ndarray:
        """The mean `(cells,)` over each cell of `function(x)`, `(x, y)` or `(x, y, z)`.

        The function is called once, on arrays of Gauss points: four per cell and axis, or three in
        3D.
        """
        if self.lattice:
            samples, weights = voxels.gauss_points(self.lattice, self.voxels, self.centers)
        else:
            samples, weights = self._gauss_points()
        values = real_array(evaluate(function, list(samples)), "The function's result")
        if values.shape not in ((), samples.shape[1:]):
            raise InputError(
                f"The function returned shape {values.shape} for coordinates of shape "
                f"{samples.shape[1:]}. It must return one value per point."
            )
        if not values.ndim:
            return np.full(len(self.cells), values)
        # Averaging differences keeps a constant exact, so that equal cells stay equal.
        return values[:, 0] + ((values - values[:, :1]) * weights).sum(-1) / weights.sum(-1)

    def locate(self, points: ArrayLike) -> np.ndarray:
        """The cell `(count,)` that holds each point, or -1. The boundary counts as inside."""
        points = coordinates(points, self.dim, "points")
        slack = 1e-12 * np.abs(self.points).max()
        if self.lattice:
            return voxels.locate(self.lattice, self.voxels, self.faces, points, slack)
        corners = self.points[self.cells]
        if self.dim == 1:
            x = points[:, 0]
            order = np.argsort(self.centers[:, 0])
            cell = order[np.searchsorted(corners[order[1:], 0, 0], x, side="right")]
            inside = (x >= corners[cell, 0, 0] - slack) & (x <= corners[cell, 1, 0] + slack)
            return np.where(inside, cell, -1)
        reach = plane.norm(corners - self.centers[:, None]).max(axis=1) + 4 * slack
        cell, own = plane.pairs_within(points, self.centers, reach)
        beyond = np.einsum(
            "pfd,pfd->pf", points[own, None] - corners[cell], self.faces.normals[cell]
        )
        inside = (beyond <= slack).all(axis=1)
        found = np.full(len(points), -1)
        np.maximum.at(found, own[inside], cell[inside])
        return found

    def _gauss_points(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        shape: np.ndarray = np.stack([1 - nodes, 1 + nodes], axis=1) / 2
        corners = self.points[self.cells]
        if self.dim == 2:
            shape = np.kron(shape, shape)[:, [0, 1, 3, 2]]
            sides = plane.sides(corners)
            # The bilinear map's determinant is linear, so its corner values interpolate exactly.
            determinants = plane.cross(np.roll(sides, 1, axis=1), sides) @ shape.T
            weights = np.kron(weights, weights) * determinants
        return np.einsum("qk,ckd->dcq", shape, corners), weights

    def _graded(self, halvings: int) -> "Mesh":
        # Along the boundary as well as across it: optodes need short faces more than thin cells.
        mesh = self
        for _ in range(halvings):
            mesh = mesh.refine(
                np.isin(mesh.cells, mesh.cells.flat[mesh.faces.boundary]).any(axis=1)
            )
        return mesh

    def __reduce__(self) -> tuple[Any, ...]:
        if self.lattice:
            return Mesh.from_lattice, (self.lattice,)
        return Mesh, (self.points, self.cells)

    def __repr__(self) -> str:
        extent = " × ".join(f"{side:.4g}" for side in np.ptp(self.points, axis=0))
        edge = np.median(self.faces.areas if self.dim == 2 else self.sides)
        return f"Mesh({self.dim}D, {len(self.cells):,} cells, {extent} mm, edge {edge:.3g} mm)"


class VoxelMesh(Mesh):
    """A mesh in 3D: the voxels of a `lattice`, cut by the body's surface."""

    def __init__(self, lattice: Lattice) -> None:
        occupied = lattice.occupied()
        check_count(len(occupied), 3)
        if not len(occupied):
            raise InputError(
                "The body is empty: it holds no vertex of the grid. Check that it is larger than a "
                "cell, and for Mesh.implicit, the function's sign and the corners."
            )
        shape = lattice.level.shape
        corners = np.ravel_multi_index(tuple((occupied[:, None] + CORNERS).T), shape).T
        used, cells = np.unique(corners, return_inverse=True)
        points = lattice.position(np.transpose(np.unravel_index(used, shape)))
        centers, volumes, faces = cut_voxels(lattice, occupied)
        vars(self).update(
            points=frozen(points),
            cells=frozen(cells.reshape(-1, 8)),
            centers=frozen(centers),
            volumes=frozen(volumes),
            voxels=frozen(occupied),
            faces=faces,
            lattice=lattice,
        )


class PlaneLayers(Mesh):
    """One cell for each layer, downwards from z = 0. `Mesh.layers` makes them.

    `volumes` are the thicknesses. `points` and `centers` lie on the z axis, and are finite: there
    an endless layer is as thick as all those above it, and at least 10 mm.

    Attributes:
        edges: `(layers + 1,)`, the depths of the layers' tops, and of the last one's bottom.
    """

    edges: np.ndarray

    def __init__(self, thicknesses: ArrayLike) -> None:
        volumes = checked_thicknesses(thicknesses)
        edges = np.r_[0, np.cumsum(volumes)]
        points = finite_edges(edges)[:, None] * [0, 0, 1]
        vars(self).update(
            edges=frozen(edges),
            points=frozen(points),
            cells=frozen(np.arange(len(volumes))[:, None] + np.arange(2)),
            centers=frozen((points[:-1] + points[1:]) / 2),
            volumes=frozen(volumes),
        )

    @property
    def thicknesses(self) -> np.ndarray:
        return self.volumes

    @property
    def faces(self) -> Any:  # type: ignore[override]
        raise InputError(
            "This needs a bounded body, and plane layers have no sides. Use Mesh.block or "
            "Mesh.grid, or for light that is the same all over the plane, Mesh.slab."
        )

    def refine(self, mask: ArrayLike | None = None) -> Mesh:
        """Each layer halved, or each of a `mask`. Readings stay: one cell to a layer is exact."""
        chosen = slice(None) if mask is None else as_mask(self, mask, "mask")
        return PlaneLayers(np.diff(np.sort(np.r_[self.edges, self.centers[chosen, 2]])))

    def box(self, low: ArrayLike, high: ArrayLike) -> np.ndarray:
        """The layers whose centres lie between the depths of two corners."""
        depths = [coordinates(corner, 3, "A corner")[0] * [0, 0, 1] for corner in (low, high)]
        return super().box(*depths)

    def average(self, function: Callable[..., ArrayLike]) -> np.ndarray:
        """The mean over each layer of `function(x, y, z)` on the z axis."""
        depths = Mesh.slab(self.points[:, 2])
        return depths.average(lambda z: evaluate(function, [0 * z, 0 * z, z]))

    def locate(self, points: ArrayLike) -> np.ndarray:
        depths = coordinates(points, 3, "points")[:, 2]
        slack = 1e-12 * self.points.max()
        inside = (depths >= -slack) & (depths <= self.edges[-1] + slack)
        return np.where(inside, np.searchsorted(self.edges[1:-1], depths, side="right"), -1)

    def __reduce__(self) -> tuple[Any, ...]:
        return PlaneLayers, (self.volumes,)

    def __repr__(self) -> str:
        return f"Mesh.layers([{', '.join(f'{x:g}' for x in self.volumes)}])"


def as_mask(mesh: Mesh, roi: ArrayLike, name: str = "roi") -> np.ndarray:
    """`roi` as a read-only boolean mask `(cells,)` that selects at least one cell."""
    mask = np.array(roi)
    if mask.dtype != bool or mask.shape != mesh.volumes.shape:
        raise InputError(
            f"{name} must be a boolean mask of shape {mesh.volumes.shape}, one entry per cell, "
            f"got {mask.dtype} of shape {mask.shape}. Make it with this mesh's circle or box."
        )
    if not mask.any():
        raise InputError(
            f"{name} is empty: it selects no cell of {mesh}. Check that it lies inside the "
            "body, is larger than a cell, and is in mm."
        )
    return frozen(mask)


def _halvings(cell: float, boundary_cell: float | None) -> int:
    cell = length(cell, "cell")
    ratio = 1.0 if boundary_cell is None else cell / length(boundary_cell, "boundary_cell")
    if not 1 <= ratio <= 64:
        raise InputError(
            f"boundary_cell must lie between cell / 64 and cell = {cell:g} mm, got {boundary_cell}."
        )
    return int(np.ceil(np.log2(ratio) - 1e-6))


def _whole_cells(radius: float, cell: float) -> float:
    """Half the side of the smallest grid of such cells that holds this radius."""
    return float(np.ceil(2 * length(radius, "radius") / length(cell, "cell") - 1e-9) * cell / 2)


def _nodes(value: ArrayLike, name: str) -> np.ndarray:
    nodes = real_array(value, name)
    if nodes.ndim != 1 or len(nodes) < 2:
        raise InputError(f"{name} must list two or more cell boundaries, got shape {nodes.shape}.")
    check_count(len(nodes) - 1, 1)
    if (stalls := np.flatnonzero(np.diff(nodes) <= 0)).size:
        k = stalls[0]
        raise InputError(
            f"{name} must increase, got {nodes[k]:g} then {nodes[k + 1]:g} at index {k + 1}. "
            "Sort them and remove repeats."
        )
    return nodes
