"""The paths of collimated light through the mesh, which do not depend on the coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from forward.angles.fresnel import reflectance
from forward.mesh import Mesh
from forward.support.arrays import batches

# A ray is dropped once reflections leave this little of it. The energy balance shows the loss.
_FAINTEST, _MOST_BOUNCES = 1e-7, 60
# So many rays that leave are held against all detectors at a time.
_EXITS_AT_ONCE = 256


class Launch(NamedTuple):
    """Rays that leave `start` `(rays, dim)` on the walls `slot`, along the inward normal.

    Each scatters the share `weight` of its `source`'s power. Unscattered, it is read as the share
    `direct`, spread over a `spot` of so many mm in 2D or mm² in 3D.
    """

    slot: np.ndarray
    start: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    direct: np.ndarray
    spot: np.ndarray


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
    detected: sparse.csr_array

    def __getitem__(self, which: np.ndarray) -> Segments:
        return Segments(*(getattr(self, field.name)[which] for field in fields(self)))


def trace(mesh: Mesh, launch: Launch, seen: Callable[..., np.ndarray], n: float) -> Segments:
    """Follow rays and their reflections. `seen(slots, points, spots)` says what detectors cover."""
    faces = mesh.faces
    count = faces.areas.shape[1]
    slots = faces.slots
    cell, entry = np.divmod(faces.boundary[launch.slot], count)
    point = launch.start
    direction = -faces.normals[cell, entry]
    ray: np.ndarray = np.arange(len(cell))
    kept: np.ndarray = np.ones(len(ray))
    steps = []
    bounces = 0 * ray
    while len(ray):
        cosines = np.einsum("rfd,rd->rf", faces.normals[cell], direction)
        gaps = np.einsum("rfd,rfd->rf", faces.normals[cell], faces.centers[cell] - point[:, None])
        reach = np.divide(gaps, cosines, out=np.full(gaps.shape, np.inf), where=cosines > 1e-12)
        face = reach.argmin(axis=1)
        length = np.maximum(reach.min(axis=1), 0)
        cosine = cosines[np.arange(len(ray)), face]
        slot = slots[cell, face]
        wall = slot >= 0
        onward = np.where(wall, reflectance(cosine, n) * ~faces.open[slot] * (n > 1), 1)
        steps.append((ray, cell, entry, slot, point, direction, length, kept, 1 - onward, cosine))
        point = point + length[:, None] * direction
        direction = direction - (2 * wall * cosine)[:, None] * faces.normals[cell, face]
        half = cell * count + face
        half[~wall] = faces.beyond(half[~wall], point[~wall])
        cell = half // count
        kept = kept * onward
        bounces = bounces + wall
        alive = (kept > _FAINTEST) & (bounces <= _MOST_BOUNCES)
        entry = np.where(wall, face, -1)[alive]
        point = point[alive]
        direction = direction[alive]
        ray = ray[alive]
        cell = cell[alive]
        kept = kept[alive]
        bounces = bounces[alive]

    columns = [np.concatenate(column) for column in zip(*steps, strict=True)]
    ray, cell, entry, slot, start, direction, length, kept, passed, cosine = columns
    out = np.flatnonzero(passed)
    exits = start[out] + length[out, None] * direction[out]
    spots = launch.spot[ray[out]] / cosine[out]
    power = (launch.direct[ray] * kept * passed)[out]
    blocks = [
        sparse.csr_array(power[some, None] * seen(slot[out[some]], exits[some], spots[some]))
        for some in batches(len(out), 1, _EXITS_AT_ONCE) or [slice(0)]  # none may get out
    ]
    shares = sparse.vstack(blocks).tocoo()
    read = out[shares.coords[0]]
    shape = len(ray), shares.shape[1]
    detected = sparse.csr_array((shares.data, (read, shares.coords[1])), shape)
    # A ray that scatters nothing matters only up to the last place where it is read.
    last = np.where(launch.weight, len(ray), -1)
    np.maximum.at(last, ray[read], read)
    order = np.flatnonzero(np.arange(len(ray)) <= last[ray])
    order = order[np.argsort(ray[order], kind="stable")]
    weight = launch.weight[ray] * kept
    columns = [ray, launch.source[ray], cell, entry, start - mesh.centers[cell], direction, length]
    return Segments(*columns, weight, weight * passed, detected)[order]  # type: ignore[call-arg]


def upstream(run: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sum of the earlier rows with the same value of `run`."""
    # One sum per run: differences of a global one would drown the faint ends of rays.
    sums = np.zeros_like(values)
    edges = np.r_[0, np.flatnonzero(np.diff(run)) + 1, len(run)]
    for start, stop in pairwise(edges):
        sums[start + 1 : stop] = np.cumsum(values[start:stop][:-1], axis=0)
    return sums
