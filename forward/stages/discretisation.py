"""A model's discretisation for one refractive index: all that no coefficient changes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forward.angles.directions import Directions
from forward.angles.harmonics import Harmonics
from forward.cells.collision import Collision
from forward.cells.collocation import Collocation
from forward.cells.condensed import ElementRule
from forward.cells.element import Element
from forward.cells.shapes import Shapes
from forward.cells.walls import Walls
from forward.interface.settings import Settings
from forward.interface.solver import Boundary
from forward.light.optodes import Optodes, Patches
from forward.light.rays import Segments, trace
from forward.mesh import Mesh
from forward.timing.base import LIGHT_MM_PER_NS

# A void scatters this much across each cell, below which rounding would take over; but no more
# than the second across the whole body.
_THINNEST_CELL, _THINNEST_BODY = 1e-6, 1e-4
# In 1/mm: no scattering to speak of, but it can be divided by.
_NOTHING = 1e-15


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Diffuse `sources` bring in unit power through the walls' terminals. Collimated ones have no
    strength there, but `rays`. A model without a probe has no sources and no detectors."""

    directions: Directions
    n: float
    rule: ElementRule
    sources: Optodes
    detectors: Optodes
    rays: Segments | None

    @classmethod
    def of(
        cls,
        settings: Settings,
        mesh: Mesh,
        shapes: Shapes,
        patches: tuple[Patches, Patches] | None,
        directions: Directions,
        n: float,
    ) -> Discretisation:
        """For steady light, on the solver's `mesh`."""
        harmonics = Harmonics(directions)
        walls = Walls(mesh, harmonics, n, exact=settings.follows_optodes)
        element: Callable[[Shapes, Collision], Element] = Element
        if not settings.symmetric:
            element = partial(Collocation, basis=settings.basis, matching=settings.matching)
        extent = np.ptp(mesh.points, axis=0).max()
        least = np.minimum(_THINNEST_CELL / shapes.widths, _THINNEST_BODY / extent)
        rule = ElementRule(element, settings.symmetric, harmonics, shapes, walls, 0.0, least)

        if patches is None:
            nothing = Optodes.dark(len(walls.kind), 0)
            return cls(directions, n, rule, nothing, nothing, None)
        lit, seen = patches
        detectors = Optodes(seen.coverage)
        if settings.require_probe().light == "collimated":
            rays = trace(mesh, lit.launch(), seen.seen, n)
            return cls(directions, n, rule, Optodes.dark(*lit.coverage.shape), detectors, rays)
        strengths = lit.coverage.copy()
        covered = np.flatnonzero(np.diff(strengths.indptr))
        strengths.data /= (walls.entering(covered) @ strengths[covered])[strengths.indices]
        return cls(directions, n, rule, Optodes(strengths), detectors, None)

    def boundary(self, mesh: Mesh) -> Boundary:
        """What an inflow is given on, for the user's `mesh`."""
        directions = self.directions
        faces = mesh.faces
        normals = faces.normals.reshape(-1, directions.dim)[faces.boundary]
        leaves = self.rule.harmonics.cosines(normals) > 0
        return Boundary(faces, directions, np.where(leaves, directions.minus, directions.plus))

    def at(self, laplace: complex) -> Discretisation:
        """For light that varies in time as exp(`laplace` t), with t in ns: s n / c adds to mua."""
        added = complex(laplace) * self.n / LIGHT_MM_PER_NS
        if added.imag or not added:
            return replace(self, rule=replace(self.rule, modulation=added or 0.0))
        # A real s absorbs even in a void, where added scattering would put a kink in the slopes.
        least = np.full_like(self.rule.least, _NOTHING)
        return replace(self, rule=replace(self.rule, modulation=added.real, least=least))
