"""The smooth surface of a set of voxels, as a level function."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import ndtri

_BLUR_MM = 1.5
_FAINTEST = 1e-5  # of the blurred mask, where the level stops growing


class Surface:
    """The half height of a blurred mask. A staircase of voxels has too much area, and loses light.

    Args:
        mask: `(i, j, k)`, true inside. Whatever lies beyond the array is outside.
        affine: `(4, 4)`, from indices to mm.
        blur: the Gaussian's width in mm. By default 1.5 mm, but from one to three voxels.
    """

    def __init__(self, mask: np.ndarray, affine: np.ndarray, blur: float | None = None) -> None:
        voxel = np.linalg.norm(affine[:3, :3], axis=0)
        widths = np.maximum(blur or min(_BLUR_MM, 3 * voxel.max()), voxel * (blur is None))
        (box,) = ndimage.find_objects(mask.astype(np.uint8))
        margins = np.ceil(5 * widths / voxel).astype(int)
        padded = np.pad(mask[box], margins[:, None]).astype(np.float32)
        blurred = ndimage.gaussian_filter(padded, widths / voxel, mode="nearest")
        # Across a flat face the blur is an error function, so its inverse is the distance.
        level = -float(widths.mean()) * ndtri(np.clip(blurred, _FAINTEST, 1 - _FAINTEST))
        # Blurring pulls a curved surface in. Blurring again shows by how much.
        self._level = 2 * level - ndimage.gaussian_filter(level, widths / voxel, mode="nearest")
        self._affine = affine.copy()
        self._affine[:3, 3] = to_world(affine, [part.start for part in box] - margins)
        self._inverse = np.linalg.inv(self._affine)
        self._step = voxel.min()

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Negative inside; within a few mm of the surface, about the distance to it."""
        return self.at(np.stack(np.broadcast_arrays(x, y, z), axis=-1))

    def at(self, points: np.ndarray) -> np.ndarray:
        """The level `(...)` at points `(..., 3)`."""
        indices = to_world(self._inverse, points.reshape(-1, 3)).T
        values = ndimage.map_coordinates(self._level, indices, float, order=1, mode="nearest")
        return values.reshape(points.shape[:-1])

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """The level's gradient `(count, 3)`, which points outwards."""
        steps = self._step * np.eye(3)
        ahead, behind = (self.at(points[:, None] + sign * steps) for sign in (1, -1))
        return (ahead - behind) / (2 * self._step)

    @cached_property
    def points(self) -> np.ndarray:
        """Points `(count, 3)` all over the surface: where it crosses the lines between voxels."""
        inside = self._level < 0
        found = []
        for axis, step in enumerate(np.eye(3, dtype=int)):
            first = np.argwhere(np.diff(inside, axis=axis))
            here = self._level[tuple(first.T)]
            there = self._level[tuple((first + step).T)]
            found.append(first + (here / (here - there))[:, None] * step)
        return to_world(self._affine, np.concatenate(found))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """How far `(count,)` points are from the surface, to a fraction of a voxel."""
        return self._tree.query(points)[0]

    def project(self, points: np.ndarray) -> np.ndarray:
        """The nearest points `(count, 3)` of the surface."""
        gaps, nearest = self._tree.query(points)
        feet = self.points[nearest]
        # Slide along the surface, by shorter steps wherever a longer one does not come closer.
        rates = np.ones((len(points), 1))
        for _ in range(16):
            normals = _unit(self.slopes(feet))
            along = points - feet - np.vecdot(points - feet, normals)[:, None] * normals
            moved = self._settled(feet + rates * along)
            distances = np.linalg.norm(moved - points, axis=1)
            better = (distances < gaps) & (np.abs(self.at(moved)) < 1e-4 * self._step)
            feet[better] = moved[better]
            gaps[better] = distances[better]
            rates[~better] /= 2
        return feet

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _settled(self, points: np.ndarray) -> np.ndarray:
        for _ in range(6):
            slopes = self.slopes(points)
            rises = np.maximum(np.vecdot(slopes, slopes), 0.01)
            points = points - (self.at(points) / rises)[:, None] * slopes
        return points


def to_world(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points `(..., 3)` under an affine `(4, 4)`."""
    return points @ affine[:3, :3].T + affine[:3, 3]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
