"""A part of a mesh, numbered on its own, with its engine's plan."""

from __future__ import annotations

import numpy as np

from forward.cells.groups import Ends, Numbering, Resolution, group_cells
from forward.cells.shapes import Shapes
from forward.engines import Layered
from forward.engines.base import Graph, Plan
from forward.engines.layered import LayeredPlan
from forward.engines.nested import NestedPlan
from forward.mesh import Mesh


class Subdomain:
    """The sorted `cells` of a mesh that has that `resolution`.

    Its ports are the pairs of half-faces `cut` `(ports, 2)`, each with its own first.
    """

    def __init__(
        self,
        mesh: Mesh,
        shapes: Shapes,
        cells: np.ndarray,
        cut: np.ndarray,
        resolution: Resolution,
        engine: str | Layered,
    ) -> None:
        sizes = resolution.sizes
        faces = sizes.shape[1]
        wall_slot = mesh.faces.slots
        groups = group_cells(shapes, cells, resolution, mesh.faces)
        at = np.zeros_like(sizes)
        widths = np.zeros(len(sizes), np.intp)
        for group in groups:
            shared = group.faces[:, group.walls :]
            at[group.cells[:, None], shared] = np.cumsum((0, *group.sizes))[:-1]
            widths[group.cells] = group.width
        first = (wall_slot[cells] >= 0).any(axis=1) & (mesh.dim > 1)
        if cut.size and mesh.dim > 1:
            first = np.isin(cells, cut[:, 0] // faces)
        elif isinstance(engine, Layered):
            first = np.asarray(engine.first)[cells]

        local = np.full(len(sizes), -1)
        local[cells] = np.arange(len(cells))
        within = mesh.faces.pairs[(local[mesh.faces.neighbours] >= 0).all(axis=1)]
        # The graph's ends, each as its own half-face of the mesh and the one that it meets.
        meeting = np.r_[np.c_[within, within[:, ::-1]].reshape(-1, 2), cut]
        order = np.argsort(meeting[:, 0], kind="stable")
        end = np.argsort(order)
        halves = meeting[order, 0]
        areas = mesh.faces.areas.ravel()[meeting[order]].min(axis=1)
        cell, face = np.divmod(halves, faces)
        self.graph = Graph(
            cell=local[cell],
            sizes=sizes[cell, face],
            at=at[cell, face],
            shares=areas / np.bincount(halves, areas)[halves],
            pairs=end[: within.size].reshape(-1, 2),
            ports=end[within.size :],
            widths=widths[cells],
            centers=mesh.centers[cells],
            first=first,
        )
        self.plan: Plan = NestedPlan(self.graph) if engine == "nested" else LayeredPlan(self.graph)
        graph = self.graph
        ends = Ends(graph.cell * faces + face, self.plan.starts, graph.sizes, graph.shares)
        self.numbering = Numbering(cells, groups, ends, self.plan.unknowns, wall_slot)
        self.ports = int(sizes.flat[cut[:, 0]].sum())

    def numbered_as(self, other: Subdomain) -> bool:
        """Whether both have the same unknowns, so that one's factors can serve the other."""
        names = ("sizes", "pairs", "centers")
        return all(np.array_equal(getattr(self.graph, x), getattr(other.graph, x)) for x in names)

    def entries(self, columns: int) -> float:
        """About how many numbers it holds besides its factors, with derivatives for so many
        columns."""
        widths = self.graph.widths
        fields = 3 * self.numbering.size * columns
        return float((widths**2).sum() + fields + 3 * self.ports**2)


def border(mesh: Mesh, roi: np.ndarray) -> np.ndarray:
    """The pairs `(count, 2)` of half-faces across the edge of the mask `roi`: the one inside, in
    rising order, and the one outside."""
    inside = roi[mesh.faces.neighbours]
    pairs = mesh.faces.pairs
    crossing = np.r_[pairs[inside[:, 0] > inside[:, 1]], pairs[inside[:, 0] < inside[:, 1], ::-1]]
    return crossing[np.argsort(crossing[:, 0], kind="stable")]


def divide(
    mesh: Mesh,
    shapes: Shapes,
    roi: np.ndarray,
    resolution: Resolution,
    engine: str | Layered,
) -> tuple[Subdomain, ...]:
    """The cells of the mask `roi`, and the others if any, with their ports in the same order."""

    def part(mask: np.ndarray, ports: np.ndarray) -> Subdomain:
        return Subdomain(mesh, shapes, np.flatnonzero(mask), ports, resolution, engine)

    cut = border(mesh, roi)
    region = part(roi, cut)
    if roi.all():
        return (region,)
    if isinstance(region.plan, NestedPlan):
        # In the order that the region's elimination leaves them, no medium needs to sort them.
        graph = region.graph
        places = np.argsort(region.plan.tree.order)[graph.cell[graph.ports]]
        cut = cut[np.argsort(places, kind="stable")]
        region = part(roi, cut)
    return region, part(~roi, cut[:, ::-1])
