"""How readings change when an optode is not quite what the model takes it for.

It may be stronger, or elsewhere. Cells blur an optode, which has the same effects and changes near
pairs most. So these patterns serve for loose fibres and for the error of the mesh alike.
"""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.support.arrays import members
from inverse.assumptions import UNRESOLVED_CELLS
from inverse.data.channels import Channels
from inverse.data.rows import Rows, in_each_way
from inverse.support import typical_cell

GAINS = "the optodes' gains"
POSITIONS = "the optodes' positions"
DISTANCE = "the fall of light with distance"


def error_patterns(mesh: Mesh, rows: Rows, start: np.ndarray) -> dict[str, np.ndarray]:
    """Changes `(readings, count)` of log readings by name, given the first ones `(readings,)`.

    They are per unit of log gain, per mm along each of `tangents`, and per unit of a trend with
    distance that all optodes share.
    """
    if mesh.dim == 1:
        return {}
    channels = rows.channels
    ways = rows.reading.blurred(channels)
    return {
        POSITIONS: _shifts(mesh, channels, start),
        DISTANCE: in_each_way(_trends(channels, bool(rows.gain_scope)), ways),
        GAINS: in_each_way(channels.members(True)[channels.pair], ways),
    }


def at_all_wavelengths(gains: np.ndarray, channels: Channels) -> np.ndarray:
    """From the gains' patterns `(rows, count)` to those of gains that all wavelengths share."""
    colours, sources, detectors = channels.pairs.shape
    by_colour = gains.reshape(len(gains), -1, colours, sources + detectors)
    return np.asarray(by_colour.sum(axis=2).reshape(len(gains), -1))


def _trends(channels: Channels, level_is_free: bool) -> np.ndarray:
    """`(readings, count)`, quadratics in 1 / distance for each wavelength, of mean square one."""
    lengths = _lengths(channels)
    nearness = lengths.min() / lengths[:, None]
    colours = channels.members("global")[channels.pair]
    trends = np.hstack([colours, colours * nearness, colours * nearness**2])
    if level_is_free:
        trends = trends - colours @ linalg.lstsq(colours, trends)[0]
    # Powers nearly cancel each other. Of orthogonal curves, the variance is the error's own size.
    curves, sizes, _ = linalg.svd(trends, full_matrices=False)
    curves = curves[:, sizes > 1e-6 * np.sqrt(len(curves))]
    return curves * np.sqrt(len(curves) / max(curves.shape[1], 1))


def blur(mesh: Mesh, channels: Channels) -> np.ndarray:
    """`(readings,)`, the most by which cells could misread each pair, as a share of its light."""
    return (UNRESOLVED_CELLS * typical_cell(mesh) / _lengths(channels)) ** 3


def normals(mesh: Mesh, positions: np.ndarray) -> np.ndarray:
    """`(optodes, dim)`, unit vectors out of the body at these positions."""
    faces = mesh.faces
    cell, face = np.divmod(faces.boundary, faces.areas.shape[1])
    walls = faces.normals[cell, face] * faces.areas[cell, face, None]
    count = min(2 ** (mesh.dim - 1), len(cell))
    nearest = KDTree(mesh.centers[cell]).query(positions, range(1, count + 1))[1]
    outwards = walls[nearest].sum(axis=1)
    return outwards / (np.linalg.norm(outwards, axis=1, keepdims=True) + 1e-300)


def tangents(mesh: Mesh, channels: Channels) -> np.ndarray:
    """`(optodes, dim - 1, dim)`, unit vectors along the boundary at the sources, then detectors."""
    positions = np.vstack([channels.probe.sources, channels.probe.detectors])
    return np.linalg.svd(normals(mesh, positions)[:, None])[2][:, 1:]


def _lengths(channels: Channels) -> np.ndarray:
    return np.hypot(channels.distances, channels.probe.each_width.max())


def _shifts(mesh: Mesh, channels: Channels, start: np.ndarray) -> np.ndarray:
    """d log(reading) / d position, `(readings, optodes × (dim - 1))`."""
    _, source, detector = channels.indices
    pulls = (_falls(channels, start) / _lengths(channels))[:, None] * channels.separations
    along = tangents(mesh, channels)
    columns = np.zeros((len(start), *along.shape[:2]), start.dtype)
    for optode, sign in ((source, -1), (len(channels.probe.sources) + detector, 1)):
        slopes = np.einsum("rtd,rd->rt", along[optode], pulls)
        columns[np.arange(len(start)), optode] = sign * slopes
    return columns.reshape(len(start), -1)


def _falls(channels: Channels, start: np.ndarray) -> np.ndarray:
    """d log(reading) / d distance, `(readings,)`, from a fit of diffuse light's exp(a r) r^b.

    Moving an optode on the mesh would mostly show how it falls on the cells. The slope of a smooth
    curve through the readings against distance is free of that, and costs no solve.
    """
    lengths = _lengths(channels)
    slopes = np.zeros(len(start), start.dtype)
    for own in members(channels.colour + len(channels.usable) * channels.output):
        order = own[np.argsort(lengths[own])]
        r = lengths[order]
        logs = np.log(np.maximum(abs(start[order]), np.finfo(float).tiny))
        if np.iscomplexobj(start):
            logs = logs + 1j * np.unwrap(np.angle(start[order]))
        _, rate, power = linalg.lstsq(np.c_[r**0, r, np.log(r)], logs, cond=1e-8)[0]
        slopes[order] = rate + power / r
    return slopes
