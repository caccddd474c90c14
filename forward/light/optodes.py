"""The pieces of the boundary that sources and detectors cover."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import Mesh, plane
from forward.probe import Probe
from forward.support.checks import coordinates
from forward.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Patches:
    """The pieces of boundary faces that optodes cover, one entry a piece, sorted by optode.

    Attributes:
        optode: whose piece it is.
        slot: its face, as an index into `mesh.faces.boundary`.
        start, stop: where it begins and ends, as fractions along the face.
    """

    optode: np.ndarray
    slot: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def coverage(self, walls: int) -> np.ndarray:
        """The share of each wall that each optode covers, `(walls, optodes)`."""
        shares = np.zeros((walls, self.optode.max() + 1))
        np.add.at(shares, (self.slot, self.optode), self.stop - self.start)
        return shares


def cover(mesh: Mesh, probe: Probe) -> tuple[Patches, Patches]:
    """The patches of the sources, and those of the detectors."""
    return (
        patches(mesh, probe.sources, probe.width, "sources"),
        patches(mesh, probe.detectors, probe.width, "detectors"),
    )


def patches(mesh: Mesh, positions: ArrayLike, width: float, name: str) -> Patches:
    """Centre a patch `width` mm long on the boundary point nearest to each position."""
    positions = coordinates(positions, mesh.dim, name)
    slots, fractions, distances = nearest_boundary(mesh, positions)
    lengths = mesh.faces.areas.ravel()[mesh.faces.boundary]
    if mesh.dim == 1:
        reach = np.full(len(slots), 1e-6 * mesh.volumes.sum())
    else:
        # A point on a curve stands off the mesh's chord, by 4% of the diameter on an octagon. The
        # lower bound lets one probe serve coarse and fine meshes alike.
        diameter = 4 * mesh.volumes.sum() / lengths.sum()
        reach = np.clip(0.3 * lengths[slots], 0.015 * diameter, 0.05 * diameter)
    if (far := np.flatnonzero(distances > reach)).size:
        k = far[0]
        start, end = mesh.faces.boundary_ends[slots[k]]
        nearest = start + fractions[k] * (end - start)
        raise InputError(
            f"{name}[{k}] at {plane.show(positions[k])} is {distances[k]:.3g} mm from the "
            f"boundary, expected at most {reach[k]:.3g} mm ({len(far)} of {len(slots)} are too "
            f"far). The nearest boundary point is {plane.show(nearest)}"
            ". Move it there, or check that probe and mesh share an origin and are both in mm."
        )
    if mesh.dim == 1:
        return Patches(np.arange(len(slots)), slots, np.zeros(len(slots)), np.ones(len(slots)))

    pieces = []
    for optode, (slot, fraction) in enumerate(zip(slots, fractions, strict=True)):
        loop = np.searchsorted(mesh.faces.loops, slot, side="right")
        faces = np.arange(*mesh.faces.loops[loop - 1 : loop + 1])
        faces = np.roll(faces, faces[0] - slot)
        half = min(width, lengths[faces].sum()) / 2
        # Two laps, measured from the optode's face, so that a patch may run either way round.
        ahead = np.cumsum(lengths[faces]) - lengths[faces]
        behind = -np.cumsum(lengths[faces][::-1])[::-1]
        faces, begins = np.tile(faces, 2), np.r_[behind, ahead] - fraction * lengths[slot]
        start, stop = (np.clip((edge - begins) / lengths[faces], 0, 1) for edge in (-half, half))
        kept = (stop - start) * lengths[faces] > 1e-10 * half
        if not kept.any():
            raise InputError(f"width {width:g} mm is lost in rounding on this mesh. Widen it.")
        pieces.append((np.full(kept.sum(), optode), faces[kept], start[kept], stop[kept]))
    return Patches(*map(np.concatenate, zip(*pieces, strict=True)))


def nearest_boundary(mesh: Mesh, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each position: the nearest boundary slot, the fraction along it, and the distance."""
    ends = mesh.faces.boundary_ends
    if mesh.dim == 1:
        distances = np.abs(positions - ends[:, 0, 0])
        fractions = np.zeros_like(distances)
    else:
        fractions, distances = plane.project(positions[:, None], ends[:, 0], ends[:, 1])
    rows, slots = np.arange(len(positions)), distances.argmin(axis=1)
    return slots, fractions[rows, slots], distances[rows, slots]
