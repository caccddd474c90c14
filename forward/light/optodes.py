"""Where on the boundary a probe's sources and detectors are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from forward.light.discs import Discs
from forward.light.strips import Strips, nearest_boundary
from forward.mesh import Mesh, plane
from forward.probe import Probe
from forward.support.arrays import dense
from forward.support.checks import coordinates
from forward.support.errors import InputError

Patches = Strips | Discs
# `(optodes, columns)`: the weight of each optode in each column of a solve.
Mix: TypeAlias = np.ndarray | sparse.sparray
# Where only a part of each optode's field is kept, so many are solved for together.
COLUMNS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Optodes:
    """Sources or detectors, as an operator: their sparse `strengths` `(walls, count)` on the walls'
    terminals. Nothing that solves with them knows their shape or place."""

    strengths: sparse.csr_array

    @classmethod
    def dark(cls, walls: int, count: int) -> Optodes:
        return cls(sparse.csr_array((walls, count)))

    @property
    def count(self) -> int:
        return self.strengths.shape[1]

    @property
    def walls(self) -> np.ndarray:
        """Those on which any optode has a strength."""
        return np.flatnonzero(np.diff(self.strengths.indptr))

    def on(self, walls: np.ndarray) -> Optodes:
        """The same optodes on some of the walls."""
        return Optodes(self.strengths[walls])

    def load(self, mix: Mix | None = None) -> np.ndarray:
        """The terminals' strengths `(walls, columns)`: of each optode, or of a `mix` of them."""
        return dense(self.strengths if mix is None else self.strengths @ mix)

    def read(self, escaping: np.ndarray) -> np.ndarray:
        """`(columns, count)`, from the power `(walls, columns)` that escapes through `walls`."""
        return (self.strengths[self.walls].T @ escaping).T


def cover(
    mesh: Mesh, probe: Probe, strict: bool = True, sheppard: bool = False
) -> tuple[Patches, Patches]:
    """The `patches` of the sources, and those of the detectors."""
    return (
        patches(mesh, probe.sources, probe.widths[0], "sources", strict, sheppard),
        patches(mesh, probe.detectors, probe.widths[1], "detectors", strict, sheppard),
    )


def patches(
    mesh: Mesh,
    positions: ArrayLike,
    width: ArrayLike,
    name: str,
    strict: bool = True,
    sheppard: bool = False,
) -> Patches:
    """Centre a patch on the boundary point nearest to each position. Its `width` in mm is one
    number, or `(count,)`.

    If `strict`, it refuses positions far from the boundary. `Discs` explains `sheppard`.
    """
    positions = coordinates(positions, mesh.dim, name)
    widths = np.full(len(positions), width, float)
    nearest, slots = nearest_walls(mesh, positions)
    distances = np.linalg.norm(nearest - positions, axis=1)
    areas = mesh.faces.areas
    # A point on a curve stands off the mesh's chord, by 4% of the diameter on an octagon. The
    # lower bound lets one probe serve coarse and fine meshes alike.
    diameter = 2 * mesh.dim * mesh.volumes.sum() / areas.flat[mesh.faces.boundary].sum()
    halves = mesh.faces.boundary[slots]
    if mesh.dim == 1:
        reach = np.full(len(slots), 1e-6 * diameter)
    elif mesh.dim == 2:
        reach = np.clip(0.3 * areas.flat[halves], 0.015 * diameter, 0.05 * diameter)
    else:  # the grid bevels sharp edges, too
        reach = np.maximum(0.5 * mesh.sides[halves // areas.shape[1]].max(axis=1), 0.015 * diameter)
    far = np.flatnonzero(distances > reach)
    if strict and far.size:
        k = far[0]
        raise InputError(
            f"{name}[{k}] at {plane.show(positions[k])} is {distances[k]:.3g} mm from the "
            f"boundary, expected at most {reach[k]:.3g} mm ({len(far)} of {len(slots)} are too "
            f"far). The nearest boundary point is {plane.show(nearest[k])}"
            ". Move it there, or check that probe and mesh share an origin and are both in mm."
        )
    found: Patches
    if mesh.dim == 3:
        found = Discs(mesh, nearest, widths, sheppard)
    else:
        found = Strips(mesh, positions, widths)
    lost = np.delete(widths, found.optode)
    if lost.size:
        raise InputError(f"width {lost[0]:g} mm is lost in rounding on this mesh. Widen it.")
    return found


def nearest_points(mesh: Mesh, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boundary point `(count, dim)` that is nearest to each position, and its distance."""
    nearest = nearest_walls(mesh, positions)[0]
    return nearest, np.linalg.norm(nearest - positions, axis=1)


def nearest_walls(mesh: Mesh, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boundary point `(count, dim)` that is nearest to each position, and its wall."""
    if mesh.faces.surface:
        return mesh.faces.surface.nearest(positions)
    slots, fractions, _ = nearest_boundary(mesh, positions)
    start, end = mesh.faces.boundary_ends[slots].swapaxes(0, 1)
    return start + fractions[:, None] * (end - start), slots
