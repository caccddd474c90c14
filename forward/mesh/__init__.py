"""Meshes of intervals (1D), convex quadrilaterals (2D), cut voxels and plane layers (3D)."""

from forward.mesh.faces import Faces
from forward.mesh.mesh import Mesh, PlaneLayers, as_mask

__all__ = ["Faces", "Mesh", "PlaneLayers", "as_mask"]
