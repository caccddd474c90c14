"""All that the cells need from the mesh and the directions, worked out once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from forward.angles.scattering import Harmonics
from forward.mesh import Mesh
from forward.support.arrays import distinct
from forward.support.errors import InputError

# A direction parallel to a face is tilted this far, so that one side owns it.
_GRAZING = 1e-6
# The optical thickness below which exponentials amplify light in a cell, per radian by which its
# opposite faces are out of parallel, and at most.
_THIN_PER_SKEW, _THIN_AT_MOST = 0.08, 0.12
# A cell whose corners are within this share of its width from a parallelogram's is one.
_ROUNDING = 1e-11


class Depths(NamedTuple):
    """How deep face b lies along the axis of family a: from `near` to `far`, `(cells, a, b)` mm."""

    near: np.ndarray
    far: np.ndarray


class Geometry:
    """Each cell has F families of N modes; family a decays along `axes[:, a]`.

    With `basis="normal"` those axes are the faces' inward normals; with `"xy"` they are ±x and
    ±y. `matching` says whether neighbours agree on a face's average or at its midpoint.
    In a `symmetric` mesh, every cell is its own image through its centre.
    """

    def __init__(self, mesh: Mesh, harmonics: Harmonics, basis: str, matching: str) -> None:
        faces = mesh.faces
        self.mesh, self.harmonics = mesh, harmonics
        self.width = mesh.volumes / faces.areas.max(axis=1)

        cartesian = basis == "xy" and mesh.dim > 1
        self.axes = cartesian_axes(mesh) if cartesian else -faces.normals
        self.line, self.flip, self.cosines = _lines(self.axes, harmonics)

        # Neighbours match in every direction, so which ones count as inflow is a free choice.
        # Choosing by the axis keeps each cell's own problem well posed on slanted faces too.
        inward = self.cosines[self.line] * self.flip[..., None]
        self.signs = np.sign(inward)  # +1 where the pair's first direction is the one that enters
        self.flux = faces.areas[..., None] * harmonics.weights * abs(inward)

        # Parallelograms never need the thin-cell scheme, and the paper's basis goes without it.
        skew = np.linalg.norm(faces.normals + np.roll(faces.normals, mesh.dim, axis=1), axis=2)
        skew = skew.max(axis=1).round(9)
        self.thin_below = np.minimum(_THIN_PER_SKEW * skew, _THIN_AT_MOST) * (not cartesian)
        self.unguarded = (skew > 0) & cartesian

        offsets = faces.ends - mesh.centers[:, None, None]
        mirrored = -np.roll(offsets, mesh.dim, axis=1)
        lopsided = abs(offsets - mirrored).max(axis=(1, 2, 3)) / self.width
        # Opposite faces must also share their modes, which rounding may have kept apart.
        sense = (self.line + 1) * self.flip
        self.symmetric = np.array_equal(sense, -np.roll(sense, mesh.dim, axis=1)) and (
            mesh.dim == 1 or bool(lopsided.max() < _ROUNDING)
        )
        if self.symmetric:
            offsets = (offsets + mirrored) / 2
        ends = np.einsum("cad,cbed->cabe", self.axes, offsets)
        middles = ends.mean(axis=3, keepdims=True)
        matched = middles if matching == "midpoint" else ends
        self.anchor = matched.min(axis=(2, 3))
        self.matched = _depths(matched, self.anchor)

        # By the divergence theorem, a mode's cell mean is a weighted sum of its face means.
        if cartesian and matching == "midpoint":
            # These modes blow up beyond the midpoints, so average over the box through them.
            self.bounding = self.matched
            reach = self.matched.far
            deepest = np.arange(reach.shape[2]) == reach.argmax(axis=2)[..., None]
            self.outflux = deepest / reach.max(axis=2, keepdims=True)
        else:
            self.bounding = self.matched if matched is ends else _depths(ends, self.anchor)
            self.outflux = np.einsum("cad,cbd,cb->cab", self.axes, faces.normals, faces.areas)
            self.outflux /= mesh.volumes[:, None, None]

        outline = (faces.ends[:, :, 0] - mesh.centers[:, None]).reshape(len(ends), -1)
        key = np.c_[outline / self.width[:, None], np.log(self.width)].round(11)
        self.shape = distinct(*key.T, *self.line.T)[1]

    def depth(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """How far each point `(count, dim)` lies along its cell's axes, `(count, F)` mm."""
        along = np.einsum("cad,cd->ca", self.axes[cells], points - self.mesh.centers[cells])
        return along - self.anchor[cells]


def cartesian_axes(mesh: Mesh, beams: bool = False) -> np.ndarray:
    """The paper's axes `(cells, 4, 2)`. Meshes on which they give wrong readings are refused."""
    faces = mesh.faces
    compass = np.array([[0.0, 1.0], [-1.0, 0.0], [0.0, -1.0], [1.0, 0.0]])
    depth = np.einsum("ad,cbd->cab", compass, faces.ends.mean(axis=2))
    owner = depth.argmin(axis=2)
    turned = (np.sort(owner, axis=1) != np.arange(4)).any(axis=1)
    role = np.argsort(owner, axis=1)
    turned |= ((faces.twins >= 0) & (role.ravel()[faces.twins] != (role + 2) % 4)).any(axis=1)
    slanted = (compass[role] * faces.normals).sum(axis=2) > 1e-9 - 1
    slanted &= beams | (faces.twins < 0)
    if turned.any() or slanted.any():
        raise InputError(
            'basis="xy" needs cells that each have a left, right, top and bottom face, and a '
            "boundary along x and y; with collimated light, every face along them. This mesh has "
            f"{slanted.sum()} such faces slanted, and {turned.sum()} cells turned. "
            'Use basis="normal".'
        )
    return compass[role]


def _depths(along: np.ndarray, anchor: np.ndarray) -> Depths:
    return Depths(along.min(axis=3) - anchor[..., None], along.max(axis=3) - anchor[..., None])


def _lines(axes: np.ndarray, harmonics: Harmonics) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Opposite axes share a line: each axis's line and sense, and cosines `(lines, N)`."""
    flat = axes.reshape(-1, axes.shape[-1])
    key = flat.round(13)
    flip = np.sign(key[np.arange(len(key)), (key != 0).argmax(axis=1)])
    first, line = distinct(*(key * flip[:, None]).T)
    cosines = (flat * flip[:, None])[first] @ harmonics.vectors.T
    cosines = np.where(abs(cosines) < _GRAZING, _GRAZING, cosines)
    return line.reshape(axes.shape[:2]), flip.reshape(axes.shape[:2]), cosines
