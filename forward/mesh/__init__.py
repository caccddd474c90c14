"""Meshes of intervals (1D), convex quadrilaterals (2D) and cut voxels (3D)."""

from forward.mesh.faces import Faces
from forward.mesh.mesh import Mesh, as_mask

__all__ = ["Faces", "Mesh", "as_mask"]
