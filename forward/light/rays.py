"""The paths of collimated light through the mesh, which do not depend on the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from forward.angles.fresnel import reflectance
from forward.light.optodes import Patches
from forward.mesh import Mesh
from forward.support.arrays import sum_by

_RAYS_PER_FACE = 4
# A ray is dropped once reflections leave this little of it. The energy balance shows the loss.
_FAINTEST, _MOST_BOUNCES = 1e-7, 60


@dataclass(frozen=True)
class Segments:
    """The straight pieces of rays, one per cell crossed, ray by ray in the order of flight.

    In a void, a segment would carry the share `weight` of its source's power. At its end the share
    `escaping` would leave the body, and `detected` `(segments, detectors)` would be read. It starts
    at `offset` from its cell's centroid: on the face `entry` if that is a wall, and else that is
    -1.
    """

    ray: np.ndarray
    source: np.ndarray
    cell: np.ndarray
    entry: np.ndarray
    offset: np.ndarray
    direction: np.ndarray
    length: np.ndarray
    weight: np.ndarray
    escaping: np.ndarray
    detected: np.ndarray

    def __getitem__(self, which: np.ndarray) -> Segments:
        return Segments(*(getattr(self, field.name)[which] for field in fields(self)))


def trace(mesh: Mesh, sources: Patches, detectors: Patches, n: float) -> Segments:
    """Split each source into narrow rays along the inward normal, and follow their reflections."""
    faces, count = mesh.faces, mesh.cells.shape[1]
    each = _RAYS_PER_FACE if mesh.dim > 1 else 1
    piece = np.repeat(np.arange(len(sources.slot)), each)
    cell, face = np.divmod(faces.boundary[sources.slot[piece]], count)
    covered = (sources.stop - sources.start)[piece]
    along = sources.start[piece] + covered * (np.arange(len(piece)) % each + 0.5) / each
    ends = faces.ends[cell, face]
    point = ends[:, 0] + along[:, None] * (ends[:, 1] - ends[:, 0])
    width, source = faces.areas[cell, face] * covered / each, sources.optode[piece]
    weight = width / np.bincount(source, width)[source]

    ray: np.ndarray = np.arange(len(piece))
    kept: np.ndarray = np.ones(len(ray))
    direction, bounces = -faces.normals[cell, face], 0 * ray
    steps, entry = [], face
    while len(ray):
        cosines = np.einsum("rfd,rd->rf", faces.normals[cell], direction)
        gaps = np.einsum("rfd,rfd->rf", faces.normals[cell], faces.centers[cell] - point[:, None])
        reach = np.divide(gaps, cosines, out=np.full(gaps.shape, np.inf), where=cosines > 1e-12)
        face, length = reach.argmin(axis=1), np.maximum(reach.min(axis=1), 0)
        cosine, twin = cosines[np.arange(len(ray)), face], faces.twins[cell, face]
        wall = twin < 0
        onward = np.where(wall, reflectance(cosine, n) if n > 1 else 0, 1)
        steps.append((ray, cell, entry, face, point, direction, length, kept, 1 - onward, cosine))
        point = point + length[:, None] * direction
        direction = direction - (2 * wall * cosine)[:, None] * faces.normals[cell, face]
        cell, kept, bounces = np.where(wall, cell, twin // count), kept * onward, bounces + wall
        alive = (kept > _FAINTEST) & (bounces <= _MOST_BOUNCES)
        entry = np.where(wall, face, -1)[alive]
        ray, cell, point, direction, kept, bounces = (
            x[alive] for x in (ray, cell, point, direction, kept, bounces)
        )

    columns = [np.concatenate(column) for column in zip(*steps, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    ray, cell, entry, face, start, direction, length, kept, escaping, cosine = (
        x[order] for x in columns
    )
    escaping = escaping * weight[ray] * kept
    out = np.flatnonzero(escaping)
    exits = start[out] + length[out, None] * direction[out]
    seen = _seen(mesh, detectors, (cell * count + face)[out], exits, width[ray[out]] / cosine[out])
    detected = np.zeros((len(ray), seen.shape[1]))
    detected[out] = escaping[out, None] * seen
    return Segments(
        ray,
        source[ray],
        cell,
        entry,
        start - mesh.centers[cell],
        direction,
        length,
        weight[ray] * kept,
        escaping,
        detected,
    )


def upstream(run: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sum of the earlier rows with the same value of `run`."""
    # One sum per run: differences of a global one would drown the faint ends of rays.
    sums = np.zeros_like(values)
    edges = np.r_[0, np.flatnonzero(np.diff(run)) + 1, len(run)]
    for start, stop in pairwise(edges):
        sums[start + 1 : stop] = np.cumsum(values[start:stop][:-1], axis=0)
    return sums


def _seen(
    mesh: Mesh, detectors: Patches, halves: np.ndarray, points: np.ndarray, spots: np.ndarray
) -> np.ndarray:
    """The share `(exits, detectors)` of each spot, so many mm long, that each detector covers."""
    faces = mesh.faces
    slot = faces.slots.flat[halves]
    if mesh.dim == 1:
        shares = (detectors.slot[:, None] == slot).astype(float)
    else:
        lengths = faces.areas.ravel()[faces.boundary]
        begins = np.cumsum(lengths) - lengths
        loop = np.searchsorted(faces.loops, np.arange(len(lengths)), side="right") - 1
        lap = np.bincount(loop, lengths)[loop[slot]]
        spots = np.minimum(spots, lap / 4)
        arc = begins[slot] + np.linalg.norm(points - faces.boundary_ends[slot, 0], axis=1)
        piece = detectors.slot[:, None]
        half = lengths[piece] * (detectors.stop - detectors.start)[:, None] / 2
        middle = begins[piece] + lengths[piece] * detectors.start[:, None] + half
        apart = (middle - arc + lap / 2) % lap - lap / 2
        overlap = np.minimum(apart + half, spots / 2) - np.maximum(apart - half, -spots / 2)
        shares = np.maximum(overlap, 0) / spots * (loop[piece] == loop[slot])
    return sum_by(detectors.optode, shares, detectors.optode.max() + 1).T
