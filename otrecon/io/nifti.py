"""Images as NIfTI, on an anatomy's own voxels."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.support.checks import real_array
from forward.support.errors import InputError
from forward.support.memory import require_memory
from otrecon.anatomy.anatomy import SPACES, Anatomy
from otrecon.anatomy.surface import to_world
from otrecon.io.archive import PathLike
from otrecon.io.extras import library
from otrecon.io.writing import atomic_write


def write_nifti(
    path: PathLike,
    anatomy: Anatomy,
    mesh: Mesh,
    values: ArrayLike,
    *,
    times: ArrayLike | None = None,
    per_volume: bool = False,
) -> None:
    """Write a `.nii` or `.nii.gz` file that overlays the anatomy, atomically.

    Args:
        mesh: in the anatomy's frame. Each voxel takes the value of its cell, or else 0.
        values: `(cells,)`, or `(times, cells)` for a fourth axis.
        times: `(times,)` in s and evenly spaced, which give that axis its start, step and unit.
        per_volume: the values are amounts in each cell, such as a pair's paths or a Jacobian's
            row. Each is then shared among its cell's voxels, which add up to the same total.
    """
    name = Path(path).name.lower()
    if not name.endswith((".nii", ".nii.gz")):
        raise InputError(f"Expected the suffix .nii or .nii.gz, got {path}.")
    if not isinstance(anatomy, Anatomy):
        raise InputError(f"Expected an Anatomy, got {type(anatomy).__name__}. Use read_anatomy.")
    nibabel = library("nibabel", "NIfTI files")
    voxels, cells = anatomy.voxels_in(mesh)
    values = np.asarray(values)
    count = len(mesh.volumes)
    if values.dtype.kind not in "fiub" or values.ndim > 2 or values.shape[-1:] != (count,):
        raise InputError(
            f"values must be real numbers of shape ({count},) or (times, {count}) on this mesh, "
            f"got {values.dtype} of shape {values.shape}."
        )
    timing = None if times is None else _start_and_step(times, values)
    shape = anatomy.labels.shape + values.shape[:-1]
    require_memory(4 * np.prod(shape, dtype=float), f"An image of {shape}", "Write fewer times.")
    volume = np.zeros(shape, np.float32, order="F")
    if per_volume:
        voxels, cells = _every_cell(anatomy, mesh, voxels, cells)
        np.add.at(volume, tuple(voxels.T), (values / np.bincount(cells)).T[cells])
    else:
        volume[tuple(voxels.T)] = values.T[cells]
    image = nibabel.Nifti1Image(volume, anatomy.affine)
    image.header.set_xyzt_units("mm", "unknown" if timing is None else "sec")
    if timing is not None:
        image.header["toffset"], image.header["pixdim"][4] = timing
    code = SPACES.index(anatomy.space) + 1
    image.set_sform(anatomy.affine, code)
    # Some viewers read only the quaternion, which cannot hold a shear.
    image.set_qform(anatomy.affine, code)
    with atomic_write(path) as partial, nibabel.openers.Opener(partial, "wb") as file:
        image.to_stream(file)


def _every_cell(
    anatomy: Anatomy, mesh: Mesh, voxels: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`voxels` and their `cells`, with the nearest voxel for each cell that holds no centre."""
    lacking = np.setdiff1d(np.arange(len(mesh.volumes)), cells)
    tree = KDTree(to_world(anatomy.affine, voxels), balanced_tree=False)
    nearest = tree.query(mesh.centers[lacking])[1]
    return np.vstack([voxels, voxels[nearest]]), np.r_[cells, lacking]


def _start_and_step(times: ArrayLike, values: np.ndarray) -> tuple[float, float]:
    """In s. NIfTI keeps nothing else of a fourth axis."""
    seconds = real_array(times, "times")
    if values.ndim != 2 or seconds.shape != values.shape[:1]:
        raise InputError(
            f"times has shape {seconds.shape} and values {values.shape}, expected (times,) and "
            "(times, cells)."
        )
    if len(seconds) == 1:
        return seconds[0], 1.0
    even, step = np.linspace(seconds[0], seconds[-1], len(seconds), retstep=True)
    if not np.abs(seconds - even).max() < step / 2:
        raise InputError(
            f"times must rise in even steps, which is all that NIfTI holds; got {times!r:.60}. "
            "Interpolate the values, or leave times out."
        )
    return seconds[0], float(step)
