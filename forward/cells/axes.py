"""The faces' energies O and Q along the grid's axes, without an eigenproblem for each cell.

Most faces of a cut cell lie along an axis. Their modes depend on the cell only by its scale μs′,
by g, and by the small ratio ε = absorption / μs′. So the modes are found once, at a few Chebyshev
points εⱼ. With Lⱼ for Lagrange's polynomials and d for a face's depth, a function f of the modes is

    Σⱼ Lⱼ(ε) Σₖ f((μs′ d)² κⱼₖ²) Bⱼₖ / μs′,

where the real matrix Bⱼₖ is mode k's part in D. That is right to rounding, for modulated light too.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from forward.angles.harmonics import Harmonics
from forward.cells.chebyshev import lagrange, nodes, points_needed
from forward.cells.collision import Collision
from forward.cells.modes import STEP, Modes
from forward.cells.profiles import energies
from forward.cells.shapes import Shapes
from forward.support.dual import Dual

# A table pays from so many different media, while ε and the number of points are at most these.
_FEWEST_MEDIA, _DARKEST, _MOST_POINTS = 6, 0.25, 20
# Rates that differ by less are one, and so are the matrices that a smaller part would tell apart.
_SAME_RATE, _SAME_MATRIX = 1e-11, 1e-13


class _Table:
    """The modes along one `axis` where μs′ is 1, at `count` values of ε from 0 to `top`."""

    def __init__(
        self, harmonics: Harmonics, size: int, g: float, axis: int, top: float, count: int
    ) -> None:
        ratios = top * (1 + nodes(count)) / 2
        media = np.array(np.broadcast_arrays(ratios, 1 / (1 - g), g))
        collision = Collision(harmonics, size, media, 0.0, np.zeros(count))
        normals = np.broadcast_to(np.eye(3)[axis], (count, 1, 3))
        modes = Modes(collision, normals, np.zeros((count, 1), np.intp))

        order = np.argsort(modes.rates[:, 0])
        rates = np.take_along_axis(modes.rates[:, 0], order, 1)
        parts = modes.parts()[np.arange(count)[:, None], 0, order].reshape(rates.size, -1)
        # By symmetry many modes share a rate, and the sums of their parts span few matrices.
        fresh = np.diff(rates, prepend=-np.inf) > _SAME_RATE * rates
        parts = np.add.reduceat(parts, np.flatnonzero(fresh))
        scaled = parts / np.linalg.norm(parts, axis=1, keepdims=True)
        _, strengths, basis = np.linalg.svd(scaled, full_matrices=False)
        self._basis = basis[strengths > _SAME_MATRIX * strengths[0]]
        self._parts = parts @ self._basis.T
        self._rates = rates[fresh]
        self._node = fresh.nonzero()[0]
        self._size = size

    def energies(self, weights: Dual, thickness: Dual) -> Dual:
        """O and Q `(faces, 2, N, N)`, from Lⱼ / μs′ `(faces, count)` and μs′ d `(faces,)`."""
        squares = (thickness**2.0)[:, None] * self._rates
        step = STEP * (1 + squares.value)
        values = squares.chain(
            energies(squares.value),
            lambda: (energies(squares.value + step) - energies(squares.value - step)) / (2 * step),
        )
        weighted = (values * weights[:, self._node]).map(lambda x: x.swapaxes(0, 1))

        def matrices(amounts: np.ndarray) -> np.ndarray:
            flat = amounts.reshape(-1, len(self._rates)) @ self._parts @ self._basis
            return flat.reshape(-1, 2, self._size, self._size)

        return weighted.map(matrices)


_table = lru_cache(maxsize=48)(_Table)


def along_axes(shapes: Shapes, collision: Collision) -> Iterator[tuple[np.ndarray, Dual]]:
    """Masks `(C, F)` of the faces that a table serves, each with their O and Q."""
    if shapes.normals.shape[2] < 3 or collision.size == 1 or np.any(collision.g.slopes):
        return
    scale = collision.mus * (1 - collision.g)
    absorption = collision.absorption.value
    # The points are real. They must reach well beyond an imaginary part, or rounding would grow.
    reach = np.maximum(absorption.real, 4 * abs(absorption.imag))
    g = float(np.quantile(collision.g.value, 0.5, method="lower"))
    served = (collision.g.value == g) & (reach < _DARKEST * scale.value) & ~collision.void
    if len(np.unique(collision.kinds[served])) < _FEWEST_MEDIA:
        return
    scale = scale[served]
    thickness = scale[:, None] * shapes.depths[served]
    top = 2 ** np.ceil(np.log2(np.max(reach[served] / scale.value, initial=1e-3)))
    unit = collision.absorption[served] / scale * (2 / top) - 1
    # The nearest pole: where nothing collides, or where gain balances what leaves the cell.
    room = min(0.5, (1 + g) / 2, 3 / thickness.value.max() ** 2)
    count = int(points_needed(room / top, unit.value))
    count += count % 2
    if count > _MOST_POINTS:
        return
    weights = lagrange(unit, count) / scale[:, None]
    for axis in range(3):
        faces = served[:, None] & (abs(shapes.normals[..., axis]) > 1 - 1e-15)
        own = faces[served]
        table = _table(collision.harmonics, collision.size, g, axis, top, count)
        yield faces, table.energies(weights[own.nonzero()[0]], thickness[own])
