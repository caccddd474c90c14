"""What the element needs of each cell's geometry, worked out once per mesh."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from forward.mesh import Mesh
from forward.support.arrays import distinct

# The third moment, in units of the cell's size, from which the skew term has its full strength.
_FULL_SKEW = 0.4
# For cut cells that are far from convex: the defect of their gradient that is left as it is, and
# the least depth of a face, as a share of the width.
_CRUMPLED, _SHALLOWEST = 0.7, 0.05


@dataclass(frozen=True)
class Shapes:
    """Cells with flat faces, in any dimension. Lengths are in mm.

    Attributes:
        areas: `(C, F)`.
        normals: `(C, F, dim)`, outward.
        offsets: `(C, F, dim)`, from the cell's centroid to each face's.
        depths: `(C, F)`, from the cell's centroid to each face's plane.
        gradients: `(C, F, dim)`; a linear function's gradient is their sum weighted by its means
            on the faces.
        lines: `(C, F)`, one number for all the faces that are parallel.
        whole: `(C, F)`, in 3D the share of its voxel's face that each face has; 0 for a cut wall.
        volumes: `(C,)`.
        widths: `(C,)`, the volume over the largest face.
        skews: `(C,)`, the weight of the skew term: 0 for a cell with a centre of symmetry.
        kinds: `(C,)`, one number for all the cells that are translates of each other.
        sides: `(C, dim)`, of the box round each cell: in 3D, its voxel.
    """

    areas: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    depths: np.ndarray
    gradients: np.ndarray
    lines: np.ndarray
    whole: np.ndarray
    volumes: np.ndarray
    widths: np.ndarray
    skews: np.ndarray
    kinds: np.ndarray
    sides: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh) -> Shapes:
        areas, normals, volumes = mesh.faces.areas, mesh.faces.normals, mesh.volumes
        offsets = mesh.faces.centers - mesh.centers[:, None]
        widths = volumes / areas.max(axis=1)
        depths = np.einsum("cfd,cfd->cf", normals, offsets)
        gradients = normals * (areas / volumes[:, None])[..., None]
        whole = np.zeros_like(areas)
        if mesh.dim == 3:
            voxel_faces = mesh.sides.prod(axis=1, keepdims=True) / mesh.sides
            whole[:, :6] = areas[:, :6] / voxel_faces.repeat(2, axis=1)
            # A cut wall is not quite flat. Restore linear functions, unless it is too crumpled.
            defect = offsets.mT @ gradients - np.eye(3)
            mended = np.linalg.norm(defect, axis=(1, 2), keepdims=True) < _CRUMPLED
            gradients = gradients @ np.linalg.inv(np.eye(3) + defect * mended)
            depths = np.maximum(depths, _SHALLOWEST * widths[:, None])

        squares = (offsets[..., None] * offsets[..., None, :]).reshape(*areas.shape, -1)
        moment = (areas[..., None] * normals).mT @ squares
        size = np.linalg.norm(moment.reshape(len(areas), -1), axis=1)
        relative = size / volumes ** (1 + 1 / mesh.dim)
        skews = size * np.minimum(1, relative / _FULL_SKEW) ** 2

        rounded = (normals * line_sense(normals)[..., None]).round(12).reshape(-1, mesh.dim)
        lines = distinct(*rounded.T)[1].reshape(areas.shape)
        outline = (offsets / widths[:, None, None]).reshape(len(areas), -1)
        kinds = distinct(*np.c_[outline, np.log(widths)].round(11).T, *lines.T)[1]
        of_faces = areas, normals, offsets, depths, gradients, lines, whole
        return cls(*of_faces, volumes, widths, skews, kinds, mesh.sides)

    def select(self, cells: np.ndarray, faces: np.ndarray) -> Shapes:
        """Some `cells`, each with its `faces` `(cells, any)` in that order."""
        *arrays, sides = (getattr(self, field.name) for field in fields(self))
        chosen = [x[cells] if x.ndim == 1 else x[cells[:, None], faces] for x in arrays]
        chosen.append(sides[cells])
        return Shapes(*chosen)

    @property
    def linear(self) -> np.ndarray:
        """From the slots to each face's part in the best linear function, `(C, F, 1 + F)`."""
        return np.pad(self.offsets @ self.gradients.mT, ((0, 0), (0, 0), (1, 0)))

    @property
    def step(self) -> np.ndarray:
        """From the slots to each face's mean less the cell's, `(F, 1 + F)`."""
        faces = self.areas.shape[1]
        return np.c_[-np.ones(faces), np.eye(faces)]


def line_sense(normals: np.ndarray) -> np.ndarray:
    """±1 for `normals` `(..., dim)`, such that opposite ones agree once multiplied by it."""
    rounded = normals.round(12)
    leading = (rounded != 0).argmax(axis=-1)[..., None]
    return np.sign(np.take_along_axis(rounded, leading, -1)[..., 0])
