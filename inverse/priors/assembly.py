"""The differences and volumes on a mesh that make up a built-in regulariser."""

import numpy as np
from scipy import sparse

from forward.mesh import Mesh
from inverse.assumptions import DETAIL_BY_SPAN, LEAST_COST, PRIOR_LENGTH, UNIFORM_SHARE
from inverse.priors.integral import Integral
from inverse.priors.regularizers import NAMED, Spatial, Tikhonov
from inverse.support import check_cells, membership, neighbours, wall_areas
from inverse.unknowns.maps import FieldMap


def integral(options: Tikhonov | Spatial, mesh: Mesh, unknowns: FieldMap, span: float) -> Integral:
    """The penalty, with unit weights. `span` is the typical distance from source to detector."""
    kind = next(name for name, each in NAMED.items() if isinstance(options, each))
    # The region's entries are differences from a backdrop's levels, which so make no edge.
    is_level = unknowns.is_level[: unknowns.parts]
    members = unknowns.members @ sparse.diags_array(1.0 * ~is_level)
    one, other, area = neighbours(mesh)
    kept = np.zeros(len(one), bool)
    length = 1.0
    tissues = np.full(unknowns.parts, -1)
    if isinstance(options, Spatial):
        kept = unknowns.index[one] != unknowns.index[other]
        length = options.length or PRIOR_LENGTH[kind] * span
        labels = np.zeros(len(mesh.volumes), int)
        if options.labels is not None:
            check_cells(options.labels, mesh, "The regularizer's labels")
            labels = np.asarray(options.labels)
        kept &= labels[one] == labels[other]
        tissues = _tissues(labels * unknowns.per_cell, unknowns)
    drives = np.unique(unknowns.drives, return_inverse=True)[1]
    squares, shares = _at_vertices(mesh, one[kept], other[kept], area[kept])
    inside = shares @ members
    return Integral(
        kind,
        length,
        jumps=members[one[kept]] - members[other[kept]],
        squares=squares,
        # At the edge of a region, the free cells' weight stands for the fixed ones' too.
        shares=sparse.diags_array(shares.sum(axis=1) / inside.sum(axis=1)) @ inside,
        volumes=mesh.volumes @ unknowns.members,
        walls=wall_areas(mesh) @ members * isinstance(options, Spatial),
        weights=np.where(is_level, UNIFORM_SHARE, 1),
        families=membership(drives).toarray().T,
        tissues=membership(tissues),
        # The readings are linear in an amount, and its contrasts are wild indeed.
        least_cost=LEAST_COST * bool(np.isinf(unknowns.lowest)),
        edge=mesh.dim / (DETAIL_BY_SPAN * span),
    )


def _tissues(labels: np.ndarray, unknowns: FieldMap) -> np.ndarray:
    """`(parts,)`, the level that each leans to; -1 for a label that has fixed cells."""
    floats = ~np.isin(labels, labels[~unknowns.free])
    tissues = np.full(unknowns.parts, -1)
    tissues[unknowns.index[floats]] = np.unique(labels[floats], return_inverse=True)[1]
    return tissues


def _at_vertices(
    mesh: Mesh, one: np.ndarray, other: np.ndarray, area: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """For the vertices of the faces between these cells: `(vertices, faces)`, from squared jumps
    to |∇u|², and `(vertices, cells)`, the volume that each cell gives to each.

    ∫ |∇u|² is Σ area / gap × jump², by two-point differences. A face's vertices share its term.
    """
    cells, count = mesh.cells.shape
    owners = np.repeat(np.arange(cells), count)
    corners = sparse.csr_array((np.ones(len(owners)), (owners, mesh.cells.ravel())))
    touching = corners[one].multiply(corners[other])
    gap = np.linalg.norm(mesh.centers[one] - mesh.centers[other], axis=1)
    terms = (sparse.diags_array(area / gap / touching.sum(axis=1)) @ touching).T.tocsr()
    used = np.flatnonzero(np.diff(terms.indptr))
    shares = (corners.T @ sparse.diags_array(mesh.volumes / count)).tocsr()[used]
    return sparse.diags_array(1 / shares.sum(axis=1)) @ terms[used], shares
