"""A part of a mesh, numbered on its own, with its engine's plan."""

from __future__ import annotations

import numpy as np

from forward.cells.groups import Numbering, group_cells
from forward.cells.shapes import Shapes
from forward.engines import Layered
from forward.engines.base import Graph, Plan
from forward.engines.layered import LayeredPlan
from forward.engines.nested import NestedPlan
from forward.mesh import Mesh


class Subdomain:
    """The sorted `cells` of a mesh whose half-faces keep `sizes` `(all cells, F)` harmonics.

    Its ports are the mesh's half-faces `cut`, in that order.
    """

    def __init__(
        self,
        mesh: Mesh,
        shapes: Shapes,
        cells: np.ndarray,
        cut: np.ndarray,
        sizes: np.ndarray,
        pairs: int,
        engine: str | Layered,
    ) -> None:
        faces, wall_slot = sizes.shape[1], mesh.faces.slots
        groups = group_cells(shapes, cells, sizes, mesh.faces, pairs)
        at, widths = np.zeros_like(sizes), np.zeros(len(sizes), np.intp)
        for group in groups:
            shared = group.faces[:, group.walls :]
            at[group.cells[:, None], shared] = np.cumsum((0, *group.sizes))[:-1]
            widths[group.cells] = group.width
        # One spare entry at the end, so that the twin -1 maps to -1.
        local = np.full(sizes.size + 1, -1)
        local[(cells[:, None] * faces + np.arange(faces)).ravel()] = np.arange(len(cells) * faces)
        first = (wall_slot[cells] >= 0).any(axis=1) & (mesh.dim > 1)
        if cut.size and mesh.dim > 1:
            first = np.isin(cells, cut // faces)
        elif isinstance(engine, Layered):
            first = np.asarray(engine.first)[cells]
        twins, centers = local[mesh.faces.twins[cells]], mesh.centers[cells]
        self.graph = Graph(
            twins, sizes[cells], at[cells], widths[cells], local[cut], centers, first
        )
        self.plan: Plan = NestedPlan(self.graph) if engine == "nested" else LayeredPlan(self.graph)
        self.numbering = Numbering(cells, groups, self.plan.starts, self.plan.unknowns, wall_slot)
        self.ports = int(sizes.flat[cut].sum())

    def entries(self, columns: int) -> float:
        """About how many numbers it holds besides its factors, with derivatives for so many
        columns."""
        widths = self.graph.widths
        fields = (3 * self.numbering.size + 2 * widths.sum()) * columns
        return float((widths**2).sum() + fields + 3 * self.ports**2)


def border(mesh: Mesh, roi: np.ndarray) -> np.ndarray:
    """The half-faces of the mask `roi` that face the rest of the mesh."""
    twins = mesh.faces.twins
    return np.flatnonzero(roi[:, None] & (twins >= 0) & ~roi[twins // twins.shape[1]])


def divide(
    mesh: Mesh,
    shapes: Shapes,
    roi: np.ndarray,
    sizes: np.ndarray,
    pairs: int,
    engine: str | Layered,
) -> tuple[Subdomain, ...]:
    """The cells of the mask `roi`, and the others if any, with their ports in the same order."""
    twins, cut = mesh.faces.twins, border(mesh, roi)
    return tuple(
        Subdomain(mesh, shapes, np.flatnonzero(mask), ports, sizes, pairs, engine)
        for mask, ports in ((roi, cut), (~roi, twins.flat[cut]))
        if mask.any()
    )
