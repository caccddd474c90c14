"""A model's discretisation for one refractive index: all that no coefficient changes."""

from __future__ import annotations

import numpy as np

from forward.angles.directions import Directions
from forward.angles.fresnel import reflection
from forward.angles.scattering import Harmonics
from forward.cells.geometry import Geometry
from forward.cells.response import Material
from forward.light.rays import Segments, trace
from forward.mesh import Mesh
from forward.probe import Patches, Probe, patches
from forward.support.arrays import sum_by

_LIGHT_MM_PER_MICROSECOND = 299_792.458


class Scheme:
    """Arrays on the boundary have one row per face of `mesh.faces.boundary`.

    `flux` `(B, N)` turns radiance into power. `mirror` `(B, N, N)` reflects outflow, if n > 1, and
    `escape` `(B, N)` weighs it into the power that leaves. `sources` `(B, N, sources)` is diffuse
    inflow of unit power, `rays` are collimated sources, and `detectors` `(B, N, detectors)` weighs
    outflow into readings.
    """

    def __init__(
        self,
        mesh: Mesh,
        probe: Probe | None,
        directions: Directions,
        frequency_mhz: float,
        n: float,
        basis: str,
        matching: str,
    ) -> None:
        self.mesh, self.probe, self.directions, self.matching = mesh, probe, directions, matching
        self.modulation = 2 * np.pi * frequency_mhz * n / _LIGHT_MM_PER_MICROSECOND
        harmonics = Harmonics(directions)
        self.geometry = Geometry(mesh, harmonics, basis, matching)
        cell, face = np.divmod(mesh.faces.boundary, mesh.cells.shape[1])
        self.normals, self.flux = mesh.faces.normals[cell, face], self.geometry.flux[cell, face]
        signs = self.geometry.signs[cell, face]
        self.entering = np.where(signs > 0, directions._plus, directions._minus)
        self.mirror: np.ndarray | None = None
        passed = np.ones_like(self.flux)
        if n > 1:
            leaving = -directions.vectors[self.entering]
            self.mirror, passed = reflection(self.normals, leaving, self.flux, n)
        self.escape = passed * self.flux

        self.rays: Segments | None = None
        self.sources = self.detectors = np.zeros((*self.flux.shape, 0))
        if probe is None:
            return
        lit = patches(mesh, probe.sources, probe.width, "sources")
        seen = patches(mesh, probe.detectors, probe.width, "detectors")
        self.detectors = self.escape[..., None] * self._coverage(seen)
        if probe.light == "collimated":
            self.rays = trace(mesh, lit, seen, n)
            self.sources = np.zeros((*self.flux.shape, len(probe.sources)))
        else:
            # By reciprocity, uniform radiance outside enters as inner light would leave.
            inflow = passed[..., None] * self._coverage(lit)
            self.sources = inflow / np.einsum("bp,bps->s", self.flux, inflow)

    def _coverage(self, pieces: Patches) -> np.ndarray:
        """The share of each face that each optode covers, `(B, 1, optodes)`."""
        count, faces = pieces.optode.max() + 1, len(self.flux)
        index = pieces.slot * count + pieces.optode
        return sum_by(index, pieces.stop - pieces.start, faces * count).reshape(faces, 1, count)

    def material(self, cells: np.ndarray, coefficients: np.ndarray) -> Material:
        """`cells` filled from the whole mesh's `coefficients` `(3, cells)`."""
        return Material(self.geometry, cells, coefficients[:, cells], self.modulation)
