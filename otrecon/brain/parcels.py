"""A label volume of the user's, such as a parcellation of the cortex, on a mesh's cells."""

import numpy as np

from forward.mesh import Mesh
from forward.support.errors import InputError
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.grid import even_points
from otrecon.anatomy.surface import to_world


def parcel_shares(parcels: Anatomy, mesh: Mesh, cells: np.ndarray) -> dict[int, np.ndarray]:
    """By label, its share `(cells,)` of each cell in the mask `cells`, and 0 of the others.

    The volume may have any grid, in the mesh's frame.
    """
    if not isinstance(parcels, Anatomy):
        raise InputError(f"Expected a label volume from read_anatomy, got {parcels!r:.60}.")
    points = even_points(mesh, 3)[:, cells]
    indices = np.rint(to_world(np.linalg.inv(parcels.affine), points)).astype(int)
    is_within = ((indices >= 0) & (indices < parcels.labels.shape)).all(axis=-1)
    met = np.zeros(is_within.shape, int)
    met[is_within] = parcels.labels[tuple(indices[is_within].T)]
    if not met.any():
        raise InputError(
            "No parcel lies in the cortex under the cap. Give the label volume in the anatomy's "
            "frame, which for the atlas is MNI's."
        )
    shares = {}
    for label in np.unique(met[met > 0]).tolist():
        shares[label] = np.zeros(len(cells))
        shares[label][cells] = (met == label).mean(axis=0)
    return shares
