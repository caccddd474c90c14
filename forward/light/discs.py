"""Optodes in 3D: all of the surface that lies within a ball."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from forward.light.rays import Launch
from forward.mesh import Mesh, plane
from forward.support.arrays import batches, distinct, sum_by
from forward.support.graphs import point_tree

# The walls that share a piece's load, and the fall of their weight with the squared distance in
# cells. The ridge keeps the shares small where they lie on one side only, as at an edge.
_NEIGHBOURS, _FALL, _RIDGE = 32, 1.5, 1e-3
# Unscattered light is followed along so many rays from each disc.
_SAMPLES = 96


class Discs:
    """Optodes `widths` mm across, at `centers` `(optodes, 3)` on the surface.

    They are in pieces, one for each triangle that they cover: `optode` is whose it is, and `slot`
    its wall.

    The cells take the values on walls for the means of a smooth function. So a source on walls h
    wide acts as if its variance were less by h² / 6 along each axis: that is Sheppard's correction.
    With `sheppard`, each optode of a pair makes up half, by leaving out the walls' own h² / 12.
    """

    def __init__(self, mesh: Mesh, centers: np.ndarray, widths: np.ndarray, sheppard: bool) -> None:
        assert mesh.faces.surface is not None
        self._mesh = mesh
        self._surface = mesh.faces.surface
        self._centers = centers
        self._sheppard = sheppard
        self._radius = widths / 2
        optode, triangle = self._surface.near(centers, self._radius)
        frames = plane.frames(self._surface.vectors[triangle] / self._surface.areas[triangle, None])
        corners = (self._surface.triangles[triangle] - centers[optode, None]) @ frames.mT
        squares = self._radius[optode] ** 2
        radii = np.sqrt(np.maximum(squares - corners[:, 0, 0] ** 2, 0))
        moments = np.empty((len(optode), 3, 3))
        for some in batches(len(optode), 300):
            moments[some] = _overlap(corners[some, :, 1:], radii[some])
        kept = moments[:, 0, 0] > 1e-11 * np.minimum(squares, self._surface.areas.max())
        self.optode = optode[kept]
        self._triangle = triangle[kept]
        self.slot = self._surface.slot[self._triangle]
        self._areas = moments[kept, 0, 0]
        self._corners = corners[kept, :, 1:]
        self._radii = radii[kept]
        # From (1, u, v) in a triangle's plane to the offset from the optode's centre.
        self._lift = frames[kept].mT * np.c_[corners[kept, 0, 0], np.ones((kept.sum(), 2))][:, None]
        self._moments = moments[kept]

    @cached_property
    def coverage(self) -> sparse.csr_array:
        """The share of each wall that each optode stands for, `(walls, optodes)`.

        Spread evenly over the walls that it touches, an optode would move and widen. So each part
        borrows from the walls round it, until a quadratic has the part's own mean. Those shares
        may be negative.
        """
        faces = self._mesh.faces
        surface = self._surface
        count = len(self._centers)
        first, part = distinct(self.optode, self.slot)
        optode = self.optode[first]
        slot = self.slot[first]
        covered = np.bincount(part, self._areas)
        spread = self._lift @ self._moments
        offset = sum_by(part, spread[..., 0], len(first)) / covered[:, None]
        square = sum_by(part, spread @ self._lift.mT, len(first)) / covered[:, None, None]
        part_spread = square - offset[:, None] * offset[..., None]

        middles = surface.mean(surface.nodes.mean(axis=0))
        arms = surface.nodes - middles[surface.slot]
        spreads = surface.mean((arms[..., None] * arms[..., None, :]).mean(axis=0))
        spreads *= not self._sheppard
        areas = faces.areas.flat[faces.boundary]
        normals = faces.normals.reshape(-1, 3)[faces.boundary]
        near = point_tree(middles).query(middles[slot], min(_NEIGHBOURS, len(middles)))[1]
        near = near.reshape(len(slot), -1)
        sides = self._mesh.sides[faces.boundary[slot] // faces.areas.shape[1]]
        tangents = plane.frames(normals[slot])[:, 1:]
        tangents /= np.linalg.norm(tangents * sides[:, None], axis=2, keepdims=True)
        tangents = tangents[:, None]

        def means(centers: np.ndarray, spread: np.ndarray) -> np.ndarray:
            """Of 1, u, v, u², uv and v², in cells from each part's own wall."""
            at = (tangents @ (centers - middles[slot, None])[..., None])[..., 0]
            second = tangents @ spread @ tangents.mT + at[..., None] * at[..., None, :]
            return np.concatenate(
                [np.ones_like(at[..., :1]), at, second[..., 0, :], second[..., 1, 1:]], -1
            )

        known = means(middles[near], spreads[near])
        missing = means((self._centers[optode] + offset)[:, None], part_spread[:, None])
        missing -= means(middles[slot, None], spreads[slot, None])
        squares = (((middles[near] - middles[slot, None]) / sides[:, None]) ** 2).sum(axis=2)
        weights = areas[near] / areas[near].max(axis=1, keepdims=True) * np.exp(-_FALL * squares)
        alike = (normals[near] * normals[slot, None]).sum(axis=2) > 0.7
        weights *= alike & ~faces.open[near] & (squares < 4.5)
        gram = (known.mT * weights[:, None]) @ known + _RIDGE * np.diag(np.arange(6) > 0)
        borrowed = weights * (known @ np.linalg.solve(gram, missing.mT))[..., 0]

        covered *= (areas / np.bincount(surface.slot, surface.areas))[slot]
        borrowed *= (abs(missing) > 1e-9).any(axis=2)  # a whole wall needs no rays from others
        walls = np.c_[slot, near]
        shares = np.c_[covered, covered[:, None] * borrowed] / areas[walls]
        at = walls.ravel(), optode.repeat(walls.shape[1])
        coverage = sparse.csr_array((shares.ravel(), at), (len(areas), count))
        coverage.eliminate_zeros()
        return coverage

    def launch(self) -> Launch:
        """Rays that scatter start from the walls' centroids, with the weights of `coverage`. Since
        those may be negative, the unscattered light that is read takes rays of its own."""
        faces = self._mesh.faces
        coverage = self.coverage.tocoo()
        slot, source = coverage.coords
        weight = coverage.data * faces.areas.flat[faces.boundary[slot]]
        start = faces.centers.reshape(-1, 3)[faces.boundary[slot]]

        turn = np.arange(_SAMPLES) * np.pi * (3 - np.sqrt(5))
        spiral = np.sqrt((np.arange(_SAMPLES) + 0.5) / _SAMPLES) * [np.cos(turn), np.sin(turn)]
        points = self._radii[:, None, None] * spiral.T
        edges = np.roll(self._corners, -1, axis=1) - self._corners
        sides = plane.cross(edges[:, None], points[:, :, None] - self._corners[:, None])
        inside = sides.min(axis=2) >= 0
        # A piece that holds no sample takes its centroid.
        empty = ~inside.any(axis=1)
        points[empty, 0] = self._moments[empty, 0, 1:] / self._areas[empty, None]
        inside[empty, 0] = True
        piece = inside.nonzero()[0]
        offsets = self._lift[piece] @ np.c_[np.ones(len(piece)), points[inside]][..., None]
        spot = (self._areas / inside.sum(axis=1))[piece]
        own = self.optode[piece]
        return Launch(
            slot=np.r_[slot, self.slot[piece]],
            start=np.r_[start, self._centers[own] + offsets[..., 0]],
            source=np.r_[source, own],
            weight=np.r_[weight / np.bincount(source, weight)[source], 0 * spot],
            direct=np.r_[0 * weight, spot / np.bincount(own, spot)[own]],
            spot=np.r_[np.ones(len(weight)), spot],
        )

    def seen(self, slots: np.ndarray, points: np.ndarray, spots: np.ndarray) -> np.ndarray:
        """The share `(exits, optodes)` of each round spot of so many mm² that each optode
        covers."""
        apart = np.maximum(np.linalg.norm(points[:, None] - self._centers, axis=2), 1e-300)
        a = np.sqrt(spots / np.pi)[:, None]
        b = self._radius
        angles = [
            np.arccos(np.clip((apart**2 + x**2 - y**2) / (2 * apart * x), -1, 1))
            for x, y in ((a, b), (b, a))
        ]
        lens = sum(r**2 * (x - np.sin(2 * x) / 2) for r, x in zip((a, b), angles, strict=True))
        return lens / spots[:, None] * ~self._mesh.faces.open[slots, None]


def _overlap(corners: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The integrals `(count, 3, 3)` of the products of (1, u, v), over the part of each triangle
    `(count, 3, 2)` that lies within `radii` of the origin.

    Seen from there, each edge spans a sector, a triangle and a sector, with signed areas.
    """
    start = corners
    stop = np.roll(corners, -1, axis=1)
    along = (stop - start) / plane.norm(stop - start)[..., None]
    aside = plane.cross(start, along)
    foot = aside[..., None] * along[..., ::-1] * [1, -1]
    chord = np.sqrt(np.maximum(radii[:, None] ** 2 - aside**2, 0))
    ends = (start * along).sum(axis=2), (stop * along).sum(axis=2)
    a, b = (foot + np.clip(x, *ends)[..., None] * along for x in (-chord, chord))
    nodes = np.stack([a, b, a + b], axis=2) / 2
    nodes = np.concatenate([np.ones_like(nodes[..., :1]), nodes], axis=3)
    total = ((nodes.mT * plane.cross(a, b)[..., None, None] / 6) @ nodes).sum(axis=1)
    r = radii[:, None]
    for first, last in ((start, a), (b, stop)):
        p = np.arctan2(first[..., 1], first[..., 0])
        # At the origin itself, rounding would make any angle of a stretch without length.
        long = plane.norm(last - first) > 1e-9 * plane.norm(stop - start)
        q = p + long * np.arctan2(plane.cross(first, last), (first * last).sum(axis=2))
        u = r**3 / 3 * (np.sin(q) - np.sin(p))
        v = r**3 / 3 * (np.cos(p) - np.cos(q))
        round_ = r**4 / 8 * (q - p)
        oval = r**4 / 16 * (np.sin(2 * q) - np.sin(2 * p))
        uv = r**4 / 16 * (np.cos(2 * p) - np.cos(2 * q))
        sector = [[r**2 / 2 * (q - p), u, v], [u, round_ + oval, uv], [v, uv, round_ - oval]]
        total += np.sum(sector, axis=3).transpose(2, 0, 1)
    return total
