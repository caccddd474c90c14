"""Between the voxels of an anatomy and the cells of a mesh in its frame."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.support.arrays import batches
from forward.support.checks import frozen
from forward.support.errors import InputError
from otrecon.anatomy.grid import even_points
from otrecon.anatomy.surface import to_world


def label_shares(
    labels: np.ndarray, inside: np.ndarray, affine: np.ndarray, mesh: Mesh
) -> dict[int, np.ndarray]:
    """Each label's share `(cells,)` of the cells. What overhangs the voxels does not count."""
    box, frame = _box(inside, affine, mesh)
    found, kinds = np.unique(labels[box], return_inverse=True)
    # One more kind stands for the outside, and surrounds the rest.
    kinds = np.where(inside[box], kinds.reshape(inside[box].shape), len(found))
    kinds = np.pad(kinds, 1, constant_values=len(found))
    cell = np.cbrt(mesh.volumes.max())
    voxel = np.linalg.norm(affine[:3, :3], axis=0)
    count = int(np.clip(np.ceil(2 * cell / voxel.min() - 1e-6), 2, 8))
    inverse = np.linalg.inv(frame)
    shares = np.zeros((len(found), len(mesh.volumes)))
    for part in batches(len(mesh.volumes), count**3):
        indices = np.floor(to_world(inverse, even_points(mesh, count, part)) + 1.5).astype(int)
        met = kinds.flat[np.ravel_multi_index(tuple(indices.T), kinds.shape, mode="clip")]
        for kind in np.setdiff1d(met, len(found)):
            shares[kind, part] = (met == kind).sum(axis=1)
    # Slivers at the smooth surface may miss the voxels altogether.
    if (lost := np.flatnonzero(~shares.any(axis=0))).size:
        voxels = np.argwhere(inside[box])
        gaps, nearest = KDTree(to_world(frame, voxels), balanced_tree=False).query(
            mesh.centers[lost]
        )
        if gaps.max() > 2 * cell + 3 * voxel.max():
            raise _elsewhere(mesh, f"reaches {gaps.max():.3g} mm beyond")
        shares[kinds[tuple(voxels[nearest].T + 1)], lost] = 1
    shares = frozen(shares / shares.sum(axis=0))
    return {int(label): part for label, part in zip(found, shares, strict=True) if part.any()}


def cells_of_voxels(
    inside: np.ndarray, affine: np.ndarray, mesh: Mesh
) -> tuple[np.ndarray, np.ndarray]:
    """The body's voxels `(count, 3)` whose centres lie in the mesh, and their cells `(count,)`."""
    box, frame = _box(inside, affine, mesh)
    voxels = np.argwhere(inside[box])
    cells = mesh.locate(to_world(frame, voxels))
    return voxels[cells >= 0] + [part.start for part in box], cells[cells >= 0]


def _box(
    inside: np.ndarray, affine: np.ndarray, mesh: Mesh
) -> tuple[tuple[slice, ...], np.ndarray]:
    """The part of the array round a mesh, and that part's own affine."""
    if not isinstance(mesh, Mesh) or mesh.dim != 3:
        raise InputError(f"Expected a 3D Mesh, as from anatomy.mesh, got {mesh!r:.60}.")
    corners = np.array(
        list(product(*zip(mesh.points.min(axis=0), mesh.points.max(axis=0), strict=True)))
    )
    indices = to_world(np.linalg.inv(affine), corners)
    low, high = (
        np.maximum(end, 0).astype(int) for end in (indices.min(axis=0) - 2, indices.max(axis=0) + 3)
    )
    box = tuple(map(slice, low, high))
    frame = affine.copy()
    if not inside[box].any():
        raise _elsewhere(mesh, "lies outside")
    frame[:3, 3] = to_world(affine, low)
    return box, frame


def _elsewhere(mesh: Mesh, how: str) -> InputError:
    return InputError(f"{mesh} {how} the anatomy. Expected one in its frame: use anatomy.mesh.")
