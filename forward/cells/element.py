"""The symmetric element: the energy of a cell, as a matrix on its slots.

    V (Ω·∇u)ᵀ C⁻¹ (Ω·∇u) + V ūᵀ E ū + Σ_faces (area / depth) (stepᵀ O step + restᵀ Q rest) + skew

The gradient is that of the best linear function. A face's `step` is its mean less the cell's mean
ū, and its `rest` is what the linear function leaves of that. O and Q come from the exact modes
along the face's normal. On intervals and rectangles this is the scheme of Fu and Tang.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby, product

import numpy as np

from forward.cells.collision import Collision
from forward.cells.modes import Modes
from forward.cells.profiles import at_point, energies, profiles, through_zero
from forward.cells.shapes import Shapes
from forward.support.doubts import Doubt
from forward.support.dual import Dual, join


class Element:
    """A batch of C cells with F faces each. `doubts` are those that `energy` raised."""

    doubts: tuple[Doubt, ...] = ()

    def __init__(self, shapes: Shapes, collision: Collision) -> None:
        self.shapes = shapes
        self.collision = collision
        harmonics = collision.harmonics
        # Ω's components, `(dim, odd, N)`.
        self.streaming = harmonics.streaming(harmonics.vectors.T, collision.size)

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.collision, self.shapes.normals, self.shapes.lines)

    @property
    def shares(self) -> np.ndarray:
        """Each face's part in the cell's constant terms, `(C, F, 1)`: a half on a box."""
        shapes = self.shapes
        return (shapes.areas * shapes.depths / shapes.volumes[:, None])[..., None]

    def energy(self, sizes: Sequence[int]) -> Dual:
        """The matrix `(C, Σ sizes, Σ sizes)` on the first `sizes` harmonics of each slot."""
        shapes = self.shapes
        size = self.collision.size

        # Each term is a matrix between slots times one between harmonics.
        parts, per_face = self.face_terms()
        bulk_slots, bulk = self.bulk_terms()
        anisotropic = 0 * bulk[:, :1] + np.diag(np.arange(size) > 0)
        between_harmonics = join([per_face, bulk, anisotropic], axis=1)

        conductance = np.tile(shapes.areas / shapes.depths, 2)[:, None, None]
        gradients = np.pad(shapes.gradients, ((0, 0), (1, 0), (0, 0)))
        between_slots = np.concatenate(
            [
                conductance * parts.mT[:, :, None] * parts.mT[:, None],
                bulk_slots,
                (shapes.skews[:, None, None] * gradients @ gradients.mT)[..., None],
            ],
            axis=3,
        )
        return between_harmonics.map(lambda terms: kronecker_sum(between_slots, terms, sizes))

    def face_terms(self) -> tuple[np.ndarray, Dual]:
        """Each face's step and then its rest, from the slots: `(C, 2 F, 1 + F)`. And their matrices
        O and then Q, `(C, 2 F, N, N)`."""
        shapes = self.shapes
        matrices = self.mode_energies()
        if shapes.normals.shape[2] == 3:
            matrices = [x + change for x, change in zip(matrices, self._isotropy(), strict=True)]
        rest = shapes.step - shapes.linear
        return np.hstack([np.broadcast_to(shapes.step, rest.shape), rest]), join(matrices, axis=1)

    def mode_energies(self) -> list[Dual]:
        """O and Q `(C, F, N, N)`, without the isotropy term."""
        squares = self.shapes.depths[..., None] ** 2
        both = self.modes.stiffnesses(lambda rates: energies(rates * squares), 1 / squares)
        return [both[0], both[1]]

    def bulk_terms(self) -> tuple[np.ndarray, Dual]:
        """V (Ω·∇u)ᵀ C⁻¹ (Ω·∇u) + V ūᵀ E ū, as `kronecker_sum` takes its terms."""
        shapes = self.shapes
        collision = self.collision
        count = len(shapes.volumes)
        size = collision.size
        weighted = self.streaming.mT[:, None] * collision.resist[:, None, None, None]
        stream = (weighted @ self.streaming).map(lambda x: x.reshape(count, -1, size, size))
        mean = collision.even[:, None, None] * np.eye(size)

        gradients = np.pad(shapes.gradients, ((0, 0), (1, 0), (0, 0)))
        crossed = gradients[:, :, None, :, None] * gradients[:, None, :, None, :]
        crossed = crossed.reshape(*crossed.shape[:3], -1)
        own = np.zeros_like(crossed[..., :1])
        own[:, 0, 0] = 1
        between_slots = shapes.volumes[:, None, None, None] * np.concatenate([crossed, own], axis=3)
        return between_slots, join([stream, mean], axis=1)

    def _isotropy(self) -> list[Dual]:
        """Changes `(C, F, N, N)` to O and Q, under which diffuse light fades alike in all
        directions. Without them it is 10% too dim along the axes and too bright along diagonals."""
        resist = self.collision.resist[:, :1]
        weight = self.isotropy_weight() * resist * 3
        squares = 3 * self.shapes.depths**2 * self.collision.absorption[:, None] / resist
        odd = squares / (3 + squares * 0.2)
        pressure = self.pressure()
        return [(change * weight)[..., None, None] * pressure for change in (-odd, odd - 1.5)]

    def isotropy_weight(self) -> Dual:
        """`(C, F)`, near 1 where light is diffuse on the scale of a cell. It has no frequency in
        it."""
        depths = self.shapes.depths
        mua = self.collision.mua[:, None]
        reduced = self.collision.reduced[:, None]
        thick = (10 * depths * reduced) ** 2
        steady = 3 * depths**2 * mua * reduced
        return (1 - mua / reduced) ** 2 * thick / ((1 + thick) * (1 + steady**2))

    def pressure(self) -> np.ndarray:
        """The square `(C, F, N, N)` of the mean of μ² u, which measures the slowest mode along a
        normal."""
        cosines = np.tensordot(self.shapes.normals, self.streaming, 1)
        means = cosines[..., :1].mT @ cosines
        return means.mT * means

    def radiance(
        self, slots: np.ndarray, rows: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Even and odd harmonics `(points, harmonics, columns)` from `slots` `(C, 1 + F, N,
        columns)`, at `offsets` `(points, dim)` from the centroids of the cells `rows`."""
        shapes = self.shapes
        modes = self.modes
        depths = shapes.depths[rows, :, None]
        t = shapes.normals[rows] @ offsets[..., None] / depths
        even_linear, even_rest, odd_linear, odd_rest = through_zero(
            lambda z: profiles(z, at_point(z, t), at_point(z, t), self.shares[rows]),
            modes.rates[rows] * depths**2,
        )[..., None]
        linear, rest = (
            (modes.expand @ np.einsum("cfs,csnk->cfnk", part, slots))[rows]
            for part in (shapes.linear, shapes.step - shapes.linear)
        )
        gradient = np.einsum("cfd,cfnk->cdnk", shapes.gradients, slots[:, 1:])
        even = slots[rows, 0] + np.einsum("pd,pdnk->pnk", offsets, gradient[rows])
        even += (modes.shapes[rows] @ (even_linear * linear + even_rest * rest)).sum(axis=1)
        streamed = (modes.streaming @ modes.shapes / shapes.depths[..., None, None])[rows]
        slope = (streamed @ (odd_linear * linear + odd_rest * rest)).sum(axis=1)
        slope += (self.streaming @ gradient).sum(axis=1)[rows]
        return even, -self.collision.resist.value[rows, :, None] * slope


def kronecker_sum(slots: np.ndarray, harmonics: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Σ slots ⊗ harmonics, from `(C, S, S, terms)` and `(C, terms, N, N)`, cut to `sizes`."""
    count, terms = harmonics.shape[:2]
    runs = []
    slot = 0
    row = 0
    for size, equal in groupby(sizes):
        number = len(list(equal))
        runs.append((slice(slot, slot + number), slice(row, row + number * size), number, size))
        slot = slot + number
        row = row + number * size
    matrix = np.empty((count, row, row), harmonics.dtype)
    for (a, rows, m, p), (b, columns, n, q) in product(runs, repeat=2):
        left = slots[:, a, b]
        right = harmonics[..., :p, :q]
        block = left.reshape(count, -1, terms) @ right.reshape(count, terms, -1)
        out = matrix[:, rows, columns].reshape(count, m, p, n, q)  # a view: it only splits axes
        out[...] = block.reshape(count, m, n, p, q).swapaxes(2, 3)
    return matrix
