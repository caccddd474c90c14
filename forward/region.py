"""A part of a mesh, numbered on its own, with its engine's plan."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from forward.engines import Layered
from forward.engines.base import Graph, Load, Plan
from forward.engines.layered import LayeredPlan
from forward.engines.nested import NestedPlan
from forward.mesh import Mesh, as_mask


class Region:
    """The sorted `cells` of a mesh. Half-faces here are counted among those cells alone.

    `rim` are its half-faces on the body's boundary, and `slots` their rows in arrays on that
    boundary. `ports` face the rest of the mesh, in the order given by the mesh's half-faces `cut`.
    """

    def __init__(
        self, mesh: Mesh, cells: np.ndarray, cut: np.ndarray, engine: str | Layered
    ) -> None:
        self.cells, self.faces = cells, mesh.cells.shape[1]
        # One spare entry at the end, so that the twin -1 maps to -1.
        local = np.full(mesh.cells.size + 1, -1)
        own = (cells[:, None] * self.faces + np.arange(self.faces)).ravel()
        local[own] = np.arange(len(own))
        self.ports = local[cut]
        self.slots = np.flatnonzero(local[mesh.faces.boundary] >= 0)
        self.rim = local[mesh.faces.boundary[self.slots]]
        first = None
        if cut.size and self.faces > 2:
            first = np.isin(np.arange(len(cells)), self.ports // self.faces)
        elif isinstance(engine, Layered):
            first = as_mask(mesh, engine.first, "first")[cells]
        self.graph = Graph(local[mesh.faces.twins[cells]], self.ports, mesh.centers[cells], first)
        self.plan: Plan = NestedPlan(self.graph) if engine == "nested" else LayeredPlan(self.graph)

    def pieces(self, pairs: int) -> list[slice]:
        """The values on the ports of each connected piece, for the inner region of `divide`."""
        piece = self.graph.pieces()[self.ports // self.faces].repeat(pairs)
        ends = [0, *np.flatnonzero(np.diff(piece)) + 1, len(piece)]
        return [slice(*pair) for pair in pairwise(ends)]

    def on_rim(self, values: np.ndarray) -> Load:
        """This region's share of `values` `(B, N, columns)` on the body's boundary."""
        values = values[self.slots]
        lit = values.any(axis=(1, 2))
        return Load.on_faces(self.rim[lit], values[lit], self.faces)

    def on_ports(self, values: np.ndarray) -> Load:
        """From `(ports N, columns)`."""
        shaped = values.reshape(len(self.ports), len(values) // len(self.ports), values.shape[1])
        return Load.on_faces(self.ports, shaped, self.faces)


def divide(mesh: Mesh, roi: np.ndarray, engine: str | Layered) -> tuple[Region, Region | None]:
    """The cells of the mask `roi`, and the others if any, with their ports in the same order."""
    twins, faces = mesh.faces.twins, mesh.cells.shape[1]
    cut = np.flatnonzero(roi[:, None] & (twins >= 0) & ~roi[twins // faces])
    if cut.size:
        within = np.where(roi[:, None] & roi[twins // faces], twins, -1)
        cut = cut[
            np.argsort(Graph(within, cut, mesh.centers).pieces()[cut // faces], kind="stable")
        ]
    inner = Region(mesh, np.flatnonzero(roi), cut, engine)
    if roi.all():
        return inner, None
    return inner, Region(mesh, np.flatnonzero(~roi), twins.ravel()[cut], engine)
