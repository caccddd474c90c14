"""What the solver chose, as immutable values. Each owns whatever is worked out from it, so nothing
that is kept can outlive the choice that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from forward.angles.degrees import Reach, face_degrees
from forward.angles.directions import Directions, choose
from forward.angles.harmonics import Harmonics
from forward.cells.groups import Resolution
from forward.cells.shapes import Shapes
from forward.engines import Layered
from forward.interface.optics import Optics
from forward.interface.settings import Settings
from forward.interface.solver import require_room
from forward.light.optodes import Patches, cover
from forward.light.paths import Paths
from forward.mesh import Mesh
from forward.mesh.boxes import Boxes
from forward.mesh.cell_map import CellMap, wall_parents
from forward.mesh.split import SplitMesh
from forward.stages.discretisation import Discretisation
from forward.stages.subdomain import Subdomain, divide
from forward.support.checks import frozen


@dataclass(frozen=True, eq=False)
class Layout:
    """The part of a choice that outlasts a change of degrees.

    Attributes:
        settings: what the user asked for.
        paths: of the light through the user's cells.
        mesh: the solver's cells.
        cell_map: from the user's cells to those.
        directions: a set, or how many there are in the default one.
        patches: of the sources and of the detectors on `mesh`, if there is a probe.
    """

    settings: Settings
    paths: Paths
    mesh: Mesh
    cell_map: CellMap
    directions: int | Directions
    patches: tuple[Patches, Patches] | None
    _by_index: dict[float, Discretisation] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, settings: Settings) -> Layout:
        """On the user's own cells."""
        mesh = settings.mesh
        paths = Paths(mesh, settings.probe)
        cell_map = CellMap.between(mesh, mesh)
        return cls(settings, paths, mesh, cell_map, settings.directions, _cover(mesh, settings))

    def on(self, mesh: Mesh, directions: int | Directions) -> Layout:
        """For a mesh whose cells each lie within one of the user's."""
        if mesh is self.mesh:
            return self if directions == self.directions else replace(self, directions=directions)
        cell_map = CellMap.between(self.settings.mesh, mesh)
        if not np.bincount(cell_map.parents, minlength=cell_map.count).all():
            raise ValueError("The solver's mesh leaves some of the user's cells empty.")
        patches = _cover(mesh, self.settings)
        return Layout(self.settings, self.paths, mesh, cell_map, directions, patches)

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes.of(self.mesh)

    @cached_property
    def harmonics(self) -> Harmonics:
        """For counting: the refractive index moves directions in 1D, but not their degrees."""
        return Harmonics(choose(self.directions, self.mesh.dim))

    @property
    def optodes(self) -> np.ndarray:
        """The half-faces where light enters or is read: without a probe, every wall."""
        walls = self.mesh.faces.boundary
        if self.patches is None:
            return walls
        return walls[np.concatenate([patches.slot for patches in self.patches])]

    def discretisation(self, n: float) -> Discretisation:
        """For steady light in a body of refractive index `n`."""
        if n not in self._by_index:
            directions = choose(self.directions, self.mesh.dim, n)
            self._by_index[n] = Discretisation.of(
                self.settings, self.mesh, self.shapes, self.patches, directions, n
            )
        return self._by_index[n]

    def coefficients(self, optics: Optics) -> np.ndarray:
        """mua, mus and g in the solver's cells, `(3, cells)`."""
        return self.cell_map.spread(optics.coefficients.T).T

    def on_walls(self, values: np.ndarray) -> np.ndarray:
        """From `values` `(walls, ...)` on the user's walls to those on the solver's."""
        return values if self.cell_map.same else values[self._wall_parents]

    @cached_property
    def _wall_parents(self) -> np.ndarray:
        return wall_parents(self.settings.mesh, self.mesh, self.cell_map.parents)

    def sizes(self, degrees: np.ndarray | int) -> np.ndarray:
        """How many harmonics `(cells, F)` the faces keep, from the `degrees` of their pairs: one,
        or `(P,)`. Walls have 0."""
        faces = self.mesh.faces
        sizes = np.zeros(faces.areas.size, np.intp)
        counts = np.broadcast_to(self.harmonics.count(np.asarray(degrees)), len(faces.pairs))
        np.maximum.at(sizes, faces.pairs.ravel(), counts.repeat(2))
        # Fine faces keep as many as the coarse one that they meet.
        sizes[faces.pairs] = sizes[faces.pairs].max(axis=1, keepdims=True)
        return sizes.reshape(faces.areas.shape)

    def inner_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """How many harmonics `(cells,)` a cell's mean and walls keep, if its faces keep `sizes`.

        Inside the body that is as many as its richest face. At the surface it is all; but where the
        solver chooses degrees round optodes, other walls make do with the next degree above 0 or 2.
        """
        faces = self.mesh.faces
        richest = np.maximum(sizes.max(axis=1), 1)
        closed = faces.boundary[~faces.open] // sizes.shape[1]
        inner = richest.copy()
        inner[closed] = len(self.harmonics)
        if self.settings.follows_optodes and self.settings.angular == "auto":
            shared_in = sum(np.diff(each.coverage.indptr) for each in self.patches or ())
            far = np.setdiff1d(closed, faces.boundary[shared_in > 0] // sizes.shape[1])
            for degree in (0, 2):
                own = far[richest[far] == self.harmonics.count(np.array(degree))]
                inner[own] = self.harmonics.count(np.array(degree + 2))
        return inner

    def needed_sizes(self, optics: Optics, reach: Reach) -> np.ndarray:
        """The `sizes` that `angular="auto"` gives a medium."""
        return self.sizes(face_degrees(self.mesh, self.coefficients(optics), self.optodes, reach))


def _cover(mesh: Mesh, settings: Settings) -> tuple[Patches, Patches] | None:
    if settings.probe is None:
        return None
    # The user's cells say how far off the surface an optode may be, and not the solver's.
    return cover(mesh, settings.probe, mesh is settings.mesh, settings.follows_optodes)


@dataclass(frozen=True, eq=False)
class Choice:
    """All that the solver chose.

    Attributes:
        layout: its cells and directions.
        sizes: `(cells, F)`, how many harmonics each face keeps.
        clear: a mask of the cells that take the `ClearElement`.
        spared: whether it is less than the light needs, for want of memory.
    """

    layout: Layout
    sizes: np.ndarray
    clear: np.ndarray
    spared: bool = False

    def __post_init__(self) -> None:
        frozen(self.sizes)
        frozen(self.clear)

    @cached_property
    def whole(self) -> Subdomain:
        """All cells, with their order of elimination."""
        return self.divide(np.ones(len(self.sizes), bool))[0]

    @property
    def least_bytes(self) -> float:
        """A lower bound on the memory, from the cells' own matrices. It needs no plan."""
        return self.layout.settings.itemsize * float((self.sizes.sum(axis=1) ** 2).sum()) / 4

    def divide(self, roi: np.ndarray) -> tuple[Subdomain, ...]:
        """The solver's cells in the mask `roi`, and then the others if there are any."""
        layout = self.layout
        require_room(layout.settings, self.least_bytes)  # planning needs memory too
        engine = layout.settings.engine
        if isinstance(engine, Layered):
            engine = Layered(layout.cell_map.spread(np.asarray(engine.first)))
        resolution = Resolution(self.sizes, layout.inner_sizes(self.sizes), self.clear)
        return divide(layout.mesh, layout.shapes, roi, resolution, engine)

    def equals(self, other: Choice) -> bool:
        return (
            self.layout is other.layout
            and self.spared == other.spared
            and np.array_equal(self.sizes, other.sizes)
            and np.array_equal(self.clear, other.clear)
        )

    def record(self) -> dict[str, Any]:
        """What a file holds of it. These names are the format: add to them, but rename none."""
        mesh = self.layout.mesh
        cells: Any = None if self.layout.cell_map.same else mesh
        if isinstance(mesh, SplitMesh):
            cells = mesh.boxes.parents, mesh.boxes.starts, mesh.boxes.spans
        directions: Any = self.layout.directions
        if isinstance(directions, Directions):
            directions = directions.vectors, directions.weights
        return {
            "cells": cells,
            "directions": directions,
            "sizes": self.sizes,
            "clear": self.clear,
            "spared": self.spared,
        }

    @classmethod
    def from_record(cls, base: Layout, record: Mapping[str, Any]) -> Choice:
        """The inverse of `record`, given the layout on the user's cells."""
        cells = record["cells"] or base.mesh
        mesh = cells if isinstance(cells, Mesh) else SplitMesh(base.mesh, Boxes(*cells))
        directions = record["directions"]
        layout = base.on(
            mesh, Directions(*directions) if isinstance(directions, tuple) else directions
        )
        return cls(layout, record["sizes"], record["clear"], record["spared"])

    @classmethod
    def plain(cls, layout: Layout, sizes: np.ndarray) -> Choice:
        """With the usual element in every cell."""
        return cls(layout, sizes, np.zeros(len(sizes), bool))
