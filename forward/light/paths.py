"""Where diffuse light goes, roughly and without a solve: along the paths on which it fades least.

Light that changes at the rate κ fades by exp(−∫ κ ds) along a path. That integral is its *fade*.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from forward.light.optodes import nearest_walls
from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.arrays import batches
from forward.support.graphs import distances_from, point_tree

# Each search takes long, so the optodes of one kind are taken in at most so many groups.
_GROUPS = 4
# A source and a detector within this share of the narrower one's width are one fibre. Few use
# what it reads of itself. Files seldom give both the very same place.
SAME_FIBRE = 0.1


class Field(NamedTuple):
    """The light between some optodes, in each cell.

    Attributes:
        fades: `(any, cells)`, from the optodes at either end.
        detour: `(cells,)`, by how much more light fades on its way through the cell than on the
            best path between its two optodes.
    """

    fades: np.ndarray
    detour: np.ndarray


class Step(NamedTuple):
    """A piece of each of some `paths`: its cell, and its length along each axis in mm."""

    paths: np.ndarray
    cells: np.ndarray
    offsets: np.ndarray


class Paths:
    """Paths from centroid to centroid of a `mesh`, between cells that share a vertex. Every `rate`
    is `(cells,)` in 1/mm."""

    def __init__(self, mesh: Mesh, probe: Probe | None) -> None:
        self.mesh = mesh
        self.probe = probe

    @cached_property
    def optodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sources and then the detectors: their points on the boundary, and their cells."""
        assert self.probe is not None
        faces = self.mesh.faces
        points, slots = nearest_walls(self.mesh, np.r_[self.probe.sources, self.probe.detectors])
        return points, faces.boundary[slots] // faces.areas.shape[1]

    @cached_property
    def round_optodes(self) -> np.ndarray:
        """The cells `(optodes, any)` of the few walls that are nearest to each."""
        faces = self.mesh.faces
        walls = faces.centers.reshape(-1, self.mesh.dim)[faces.boundary]
        ranks = range(1, min(3 ** (self.mesh.dim - 1), len(walls)) + 1)
        nearest = point_tree(walls).query(self.optodes[0], ranks)[1]
        return faces.boundary[nearest] // faces.areas.shape[1]

    def ends(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a mask of pairs, their places `(2, pairs)` among the `optodes`, and their distances
        in mm. A fibre that serves as both is exactly 0 from itself."""
        assert self.probe is not None
        source, detector = np.nonzero(pairs)
        ends = np.array([source, len(pairs) + detector])
        points = self.optodes[0]
        apart = np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1)
        return ends, apart * (apart > SAME_FIBRE * self.probe.each_width[ends].min(axis=0))

    def fields(self, rate: np.ndarray, farthest: float) -> Iterator[Field]:
        """Between them, they cover the pairs whose light fades by less than `farthest`.

        Without a probe, light may enter and leave by any wall, and no cell is out of its way.
        """
        graph = self._graph(rate)
        if self.probe is None:
            faces = self.mesh.faces
            walls = faces.boundary // faces.areas.shape[1]
            yield Field(distances_from(graph, walls, 0 * rate[walls])[None], 0 * rate)
            return
        cells = self.optodes[1]
        entry = self._entry(rate)
        few, many = sorted(np.split(np.arange(len(cells)), [len(self.probe.sources)]), key=len)
        for group in (few[k::_GROUPS] for k in range(min(_GROUPS, len(few)))):
            outward = distances_from(graph, cells[group], entry[group])
            best = outward[cells[many]] + entry[many]
            read = best < farthest
            if read.any():
                # Each starts ahead by its own best fade, so that the sum is a detour.
                ends = many[read]
                inward = (
                    distances_from(graph, cells[ends], entry[ends] + farthest - best[read])
                    - farthest
                )
                yield Field(np.array([outward, inward]), outward + inward)

    def steps(self, rate: np.ndarray, source: int, detectors: np.ndarray) -> Iterator[Step]:
        """The best paths from a source to some detectors, piece by piece."""
        assert self.probe is not None
        points, cells = self.optodes
        centers = self.mesh.centers
        ends = len(self.probe.sources) + detectors
        before = dijkstra(self._graph(rate), indices=cells[source], return_predecessors=True)[1]
        path = np.arange(len(detectors))
        here = cells[ends]
        yield Step(path, here, centers[here] - points[ends])
        start = np.full(len(path), cells[source])
        yield Step(path, start, centers[start] - points[source])
        while (going := before[here] >= 0).any():
            path = path[going]
            here = here[going]
            there = before[here]
            offsets, share = self._way(here, there)
            yield Step(path, here, share[:, None] * offsets)
            yield Step(path, there, (1 - share[:, None]) * offsets)
            here = there

    def _entry(self, rate: np.ndarray) -> np.ndarray:
        """The fade from each optode to its cell's centroid."""
        points, cells = self.optodes
        return rate[cells] * np.linalg.norm(self.mesh.centers[cells] - points, axis=1)

    def _way(self, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets `(pairs, dim)` from some cells to others, and how much of each lies in the
        first."""
        mesh = self.mesh
        offsets = mesh.centers.take(other, axis=0) - mesh.centers.take(one, axis=0)
        own, far = (
            np.einsum("pd,pd->p", abs(offsets), mesh.sides.take(x, axis=0)) for x in (one, other)
        )
        return offsets, own / (own + far)

    @cached_property
    def _links(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The lengths in mm between cells that share a vertex; and for each of those links the
        share that lies in its first cell."""
        mesh = self.mesh
        owners = np.arange(len(mesh.cells), dtype=np.int32).repeat(mesh.cells.shape[1])
        at = owners, mesh.cells.ravel().astype(np.int32)
        corners = sparse.csr_array((np.ones(mesh.cells.size), at))
        links = corners @ corners.T
        links.setdiag(0)
        links.eliminate_zeros()
        ones = np.arange(len(mesh.cells)).repeat(np.diff(links.indptr))
        shares = np.empty(len(ones))
        for part in batches(len(ones), 8):
            offsets, shares[part] = self._way(ones[part], links.indices[part])
            links.data[part] = np.sqrt(np.einsum("pd,pd->p", offsets, offsets))
        return links, shares

    def _graph(self, rate: np.ndarray) -> sparse.csr_array:
        links, share = self._links
        own = rate.repeat(np.diff(links.indptr))
        # A link without a cost would be no link.
        mean = share * own + (1 - share) * rate[links.indices] + 1e-9
        return sparse.csr_array((links.data * mean, links.indices, links.indptr), links.shape)
