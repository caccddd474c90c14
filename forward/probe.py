"""Sources and detectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import Mesh, plane
from forward.support.checks import length, number, real_array
from forward.support.errors import InputError, UnitWarning, warn


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Probe:
    """Sources and detectors on the boundary.

    Args:
        sources: `(sources, dim)` positions in mm.
        detectors: `(detectors, dim)` positions in mm.
        width: of every optode, in mm along the boundary. It has no effect in 1D.
        light: "diffuse", or "collimated" along the inward normal.
    """

    sources: np.ndarray
    detectors: np.ndarray
    width: float
    light: str

    def __init__(
        self, sources: ArrayLike, detectors: ArrayLike, width: float = 2, light: str = "diffuse"
    ) -> None:
        sources, detectors = _positions(sources, "sources"), _positions(detectors, "detectors")
        if sources.shape[1] != detectors.shape[1]:
            raise InputError(
                f"sources have shape {sources.shape} and detectors {detectors.shape}. Both must "
                "be (count, dim) with the same dim; write one 2D optode as [(x, y)]."
            )
        if light not in ("diffuse", "collimated"):
            raise InputError(f'light must be "diffuse" or "collimated", got {light!r}.')
        vars(self).update(
            sources=sources, detectors=detectors, width=length(width, "width"), light=light
        )

    @classmethod
    def ring(cls, mesh: Mesh, count: int, width: float = 2, light: str = "diffuse") -> "Probe":
        """`count` sources evenly round a 2D mesh, with a detector half a step after each.

        The ring runs counter-clockwise, from the boundary point in +x of the body's centroid.
        """
        if not isinstance(mesh, Mesh) or mesh.dim != 2:
            raise InputError(
                f"A ring needs a 2D Mesh, got {mesh!r:.60}. On a slab, list the positions: "
                "Probe([0], [0, thickness])."
            )
        if number(count, "count") < 1 or count != int(count):
            raise InputError(f"count must be a whole number of sources, 1 or more, got {count}.")
        loop = mesh.faces.boundary_ends[: mesh.faces.loops[1], 0]
        arc, (side, first) = plane.arc_lengths(loop), plane.east_point(loop)
        steps = arc[-1] * np.arange(2 * count) / (2 * count)
        positions = plane.along_loop(loop, arc[side] + plane.norm(first - loop[side]) + steps)
        _check_width(mesh, length(width, "width"))
        return cls(positions[::2], positions[1::2], width, light)

    def __reduce__(self) -> tuple[Any, ...]:
        return Probe, (self.sources, self.detectors, self.width, self.light)

    def __repr__(self) -> str:
        width = f", {self.width:g} mm wide" if self.sources.shape[1] == 2 else ""
        return (
            f"Probe({len(self.sources)} {self.light} sources, "
            f"{len(self.detectors)} detectors{width})"
        )


def _positions(value: ArrayLike, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.ndim != 2 or array.shape[1] not in (1, 2) or not len(array):
        raise InputError(
            f"{name} must have shape (count, 1) or (count, 2) with at least one optode, got "
            f"{array.shape}. 3D positions are not supported."
        )
    return array


def _check_width(mesh: Mesh, width: float) -> None:
    extent = np.ptp(mesh.points, axis=0).max()
    if width > extent * (1 + 1e-9):
        warn(
            f"The optodes are {width:g} mm wide, and the whole body only {extent:g} mm. Lengths "
            "are in mm: if the mesh is in metres, multiply by 1000; if not, set width.",
            UnitWarning,
        )


def warn_if_in_metres(mesh: Mesh, probe: Probe) -> None:
    """Catch the slips that still leave every optode on the boundary."""
    if mesh.dim > 1:
        _check_width(mesh, probe.width)
    extent = np.ptp(mesh.points, axis=0).max()
    span = np.ptp(np.r_[probe.sources, probe.detectors], axis=0).max()
    if mesh.dim == 1 and extent < 0.2:
        found = f"The slab is only {extent:g} mm thick"
    elif mesh.dim > 1 and 0 < span < min(0.002 * extent, probe.width):
        found = f"All the optodes lie within {span:.2g} mm, on a body {extent:g} mm across"
    else:
        return
    message = f"{found}. Lengths are in mm: if these are metres, multiply by 1000."
    warn(message, UnitWarning)
