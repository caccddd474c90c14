"""How readings change when an optode is not quite what the model takes it for.

It may be stronger, or elsewhere. Cells blur an optode, which has the same effects and changes near
pairs most. So these patterns serve for loose fibres and for the error of the mesh alike.
"""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.support.arrays import members
from inverse.data.channels import Channels

GAINS, POSITIONS, DISTANCE = "gains", "positions", "distance"


def error_patterns(mesh: Mesh, channels: Channels, start: np.ndarray) -> dict[str, np.ndarray]:
    """Columns `(rows, count)` by name, from the initial medium's readings `start` `(readings,)`.

    They are per unit of log gain, per mm along each of `tangents`, and per unit of a trend with
    distance that all optodes share.
    """
    if mesh.dim == 1:
        return {}

    def each_kind(columns: np.ndarray) -> np.ndarray:
        if channels.pulse == "moments":
            columns = np.hstack([columns * (channels.output == k)[:, None] for k in range(3)])
        return channels.rows(np.hstack([columns, 1j * columns][: channels.kinds]))

    colours = np.eye(len(channels.usable))[channels.indices[0]]
    powers = range(bool(channels.fit_gains), 3)  # free gains hold the constant already
    trends = np.hstack([colours * nearness(channels)[:, None] ** power for power in powers])
    patterns = {POSITIONS: channels.rows(_shifts(mesh, channels, start))}
    patterns[DISTANCE] = each_kind(trends)
    if not channels.fit_gains:
        patterns[GAINS] = each_kind(channels.members(True)[channels.pair])
    return patterns


def nearness(channels: Channels) -> np.ndarray:
    """`(readings,)`, the least distance between optodes over each pair's own."""
    lengths = _lengths(channels)
    return lengths.min() / lengths


def tangents(mesh: Mesh, positions: np.ndarray) -> np.ndarray:
    """`(count, dim - 1, dim)`, unit vectors along the boundary at each position."""
    faces = mesh.faces
    cell, face = np.divmod(faces.boundary, faces.areas.shape[1])
    walls = faces.normals[cell, face] * faces.areas[cell, face, None]
    nearest = KDTree(mesh.centers[cell]).query(positions, min(2 ** (mesh.dim - 1), len(cell)))[1]
    return np.linalg.svd(walls[nearest].sum(axis=1, keepdims=True))[2][:, 1:]


def _lengths(channels: Channels) -> np.ndarray:
    return np.hypot(channels.distances, max(channels.probe.widths))


def _shifts(mesh: Mesh, channels: Channels, start: np.ndarray) -> np.ndarray:
    """d log(reading) / d position, `(readings, optodes × (dim - 1))`.

    Moving an optode on the mesh would mostly show how it falls on the cells. The slope of a smooth
    curve through the readings against distance is free of that, and costs no solve.
    """
    colour, source, detector = channels.indices
    probe, lengths = channels.probe, _lengths(channels)
    slopes = np.zeros(len(start), start.dtype)
    for own in members(colour + len(channels.usable) * channels.output):
        order = own[np.argsort(lengths[own])]
        r, logs = lengths[order], np.log(np.maximum(abs(start[order]), np.finfo(float).tiny))
        if channels.phased:
            logs = logs + 1j * np.unwrap(np.angle(start[order]))
        # Diffuse light falls as exp(-rate r) / r^power.
        _, rate, power = linalg.lstsq(np.c_[r**0, r, np.log(r)], logs, cond=1e-8)[0]
        slopes[order] = rate + power / r
    pulls = (slopes / lengths)[:, None] * channels.separations
    along = tangents(mesh, np.vstack([probe.sources, probe.detectors]))
    columns = np.zeros((len(start), *along.shape[:2]), start.dtype)
    for optode, sign in ((source, -1), (len(probe.sources) + detector, 1)):
        columns[np.arange(len(start)), optode] = sign * np.einsum(
            "rtd,rd->rt", along[optode], pulls
        )
    return columns.reshape(len(start), -1)
