"""Optodes in 2D, which cover a length of the boundary; and in 1D, where they cover a side."""

from functools import cached_property

import numpy as np
from scipy import sparse

from forward.light.rays import Launch
from forward.mesh import Mesh, plane
from forward.support.arrays import sum_by

_RAYS_PER_FACE = 4


class Strips:
    """Optodes `widths` mm long, centred on the boundary points nearest to `positions`.

    They are in pieces, sorted by optode: `optode` is whose it is, and `slot` its wall. `start` and
    `stop` are where it begins and ends, as fractions along that wall.
    """

    def __init__(self, mesh: Mesh, positions: np.ndarray, widths: np.ndarray) -> None:
        self._mesh = mesh
        self._lengths = mesh.faces.areas.flat[mesh.faces.boundary]
        loops = mesh.faces.loops
        lengths = self._lengths
        pieces = []
        slots, fractions, _ = nearest_boundary(mesh, positions)
        for optode, (slot, fraction) in enumerate(zip(slots, fractions, strict=True)):
            if mesh.dim == 1:
                pieces.append(([optode], [slot], [0.0], [1.0]))
                continue
            loop = np.searchsorted(loops, slot, side="right")
            faces = np.arange(*loops[loop - 1 : loop + 1])
            faces = np.roll(faces, faces[0] - slot)
            half = min(widths[optode], lengths[faces].sum()) / 2
            # Two laps, measured from the optode's face, so that a patch may run either way round.
            ahead = np.cumsum(lengths[faces]) - lengths[faces]
            behind = -np.cumsum(lengths[faces][::-1])[::-1]
            faces = np.tile(faces, 2)
            begins = np.r_[behind, ahead] - fraction * lengths[slot]
            start, stop = (np.clip((x - begins) / lengths[faces], 0, 1) for x in (-half, half))
            kept = (stop - start) * lengths[faces] > 1e-10 * half
            pieces.append(([optode] * kept.sum(), faces[kept], start[kept], stop[kept]))
        self.optode, self.slot, self.start, self.stop = map(
            np.concatenate, zip(*pieces, strict=True)
        )

    @cached_property
    def coverage(self) -> sparse.csr_array:
        """The share of each wall that each optode covers, `(walls, optodes)`."""
        shape = len(self._lengths), self.optode.max() + 1
        return sparse.csr_array((self.stop - self.start, (self.slot, self.optode)), shape)

    def launch(self) -> Launch:
        """Each piece as a few narrow rays."""
        each = _RAYS_PER_FACE if self._mesh.dim > 1 else 1
        piece = np.repeat(np.arange(len(self.slot)), each)
        slot = self.slot[piece]
        source = self.optode[piece]
        covered = (self.stop - self.start)[piece]
        along = self.start[piece] + covered * (np.arange(len(piece)) % each + 0.5) / each
        start, end = self._mesh.faces.boundary_ends[slot].swapaxes(0, 1)
        spot = self._lengths[slot] * covered / each
        weight = spot / np.bincount(source, spot)[source]
        return Launch(slot, start + along[:, None] * (end - start), source, weight, weight, spot)

    def seen(self, slots: np.ndarray, points: np.ndarray, spots: np.ndarray) -> np.ndarray:
        """The share `(exits, optodes)` of each spot, so many mm long, that each optode covers."""
        faces = self._mesh.faces
        lengths = self._lengths
        piece = self.slot[:, None]
        if self._mesh.dim == 1:
            return self.coverage[slots].toarray()
        begins = np.cumsum(lengths) - lengths
        loop = np.searchsorted(faces.loops, np.arange(len(lengths)), side="right") - 1
        lap = np.bincount(loop, lengths)[loop[slots]]
        spots = np.minimum(spots, lap / 4)
        arc = begins[slots] + np.linalg.norm(points - faces.boundary_ends[slots, 0], axis=1)
        half = lengths[piece] * (self.stop - self.start)[:, None] / 2
        middle = begins[piece] + lengths[piece] * self.start[:, None] + half
        apart = (middle - arc + lap / 2) % lap - lap / 2
        overlap = np.minimum(apart + half, spots / 2) - np.maximum(apart - half, -spots / 2)
        shares = np.maximum(overlap, 0) / spots * (loop[piece] == loop[slots])
        return sum_by(self.optode, shares, self.optode.max() + 1).T


def nearest_boundary(mesh: Mesh, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each position: the nearest boundary slot, the fraction along it, and the distance."""
    ends = mesh.faces.boundary_ends
    if mesh.dim == 1:
        distances = np.abs(positions - ends[:, 0, 0])
        fractions = np.zeros_like(distances)
    else:
        fractions, distances = plane.project(positions[:, None], ends[:, 0], ends[:, 1])
    rows = np.arange(len(positions))
    slots = distances.argmin(axis=1)
    return slots, fractions[rows, slots], distances[rows, slots]
