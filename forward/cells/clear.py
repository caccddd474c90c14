"""The element of a clear voxel, which carries light straight through and never makes it negative.

In a void, the usual element is the diamond scheme. That passes a checkerboard on undamped, and a
small source excites one. Here the light in each direction is even over each face, as in the method
of step characteristics. If R takes that direction's inflow on the faces to its outflow, and W holds
the flux through each face, then the net outflow is W (I − R)(I + R)⁻¹ u for the even part u.

R has the eigenvalue −1, for the change of u along the direction. That stiffness is finite only by
collisions, so it is the usual element's term for streaming. Scattering and absorption act on the
cell's mean as they do there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forward.cells.element import Element, kronecker_sum
from forward.cells.shapes import Shapes
from forward.support.dual import Dual

# This share of the light leaves through all faces alike, which keeps I + R from being singular for
# directions along a diagonal.
_MIXED = 0.01
# The cell's mean follows that of its faces with so many times their flux, as it does in a slab.
_TIE = 3


class ClearElement(Element):
    """Its field inside, for beams and for points, is that of `Element` with the same slots."""

    def energy(self, sizes: Sequence[int]) -> Dual:
        harmonics = self.collision.harmonics
        size = self.collision.size
        between_slots, between_harmonics = self.bulk_terms()
        bulk = between_harmonics.map(lambda terms: kronecker_sum(between_slots, terms, sizes))

        step = self.shapes.step
        cosines = harmonics.cosines(self.shapes.normals).mT
        on_slots = step.T @ _stiffness(self.shapes, harmonics.vectors, cosines) @ step
        values = harmonics.orthogonal[0, :, :size]
        each_direction = values[:, :, None] * values[:, None]
        each_direction = np.broadcast_to(each_direction, (len(cosines), *each_direction.shape))
        return bulk + kronecker_sum(np.moveaxis(on_slots, 1, 3), each_direction, sizes)


def _stiffness(shapes: Shapes, directions: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """`(C, directions, F, F)` on the faces' values less the cell's mean, without the streaming.
    `cosines` `(C, directions, F)` are to the faces' normals."""
    flux = shapes.areas[:, None] * abs(cosines)
    root = np.sqrt(flux)
    scale = _outer(root)
    # The projectors on R's eigenvalues 1 and −1: uniform light, and its change along the direction.
    total = flux.sum(axis=2)[..., None, None]
    uniform = scale / total
    change = uniform * _outer(np.sign(cosines))

    # What a whole voxel does not account for, as at a cut wall, goes from any face to any other.
    straight = (1 - _MIXED) * _transfer(shapes, directions) * (_outer(cosines) < 0)
    left = flux - straight.sum(axis=3)
    mixed = _outer(left) * (_outer(cosines) < 0) * 2 / left.sum(axis=2)[..., None, None]
    rest = (straight + mixed) / scale - uniform + change
    one = np.eye(flux.shape[2])
    return scale * (np.linalg.solve(one + rest, one - rest) - change + (_TIE - 1) * uniform)


def _transfer(shapes: Shapes, directions: np.ndarray) -> np.ndarray:
    """The flux `(C, directions, F, F)` between two faces of a voxel, if one lets the light in and
    the other out. A face that is cut passes its share of that, and the cut wall nothing.

    With r = |Ω| / side along each axis, over the largest of the three, the shadows of the faces
    overlap by r_a r_b (1 − r_c / 2) for two axes a and b, and by (1 − r_b)(1 − r_c) for the
    opposite faces of the axis with r_a = 1.
    """
    rates = abs(directions) / shapes.sides[:, None]
    fastest = rates.max(axis=2, keepdims=True)
    r = rates / fastest
    third = r.sum(axis=2)[..., None, None] - r[..., None] - r[..., None, :]
    overlaps = _outer(r) * (1 - third / 2)
    opposite = (r == 1) * (1 - np.roll(r, 1, axis=2)) * (1 - np.roll(r, 2, axis=2))
    overlaps[..., *np.diag_indices(3)] = opposite
    overlaps *= (fastest * shapes.sides.prod(axis=1)[:, None, None])[..., None]

    axes = abs(shapes.normals).round()[:, None]
    whole = np.minimum(shapes.whole[:, :, None], shapes.whole[:, None])[:, None]
    return whole * (axes @ overlaps @ axes.mT)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
