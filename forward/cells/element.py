"""The symmetric element: the energy of a cell, as a matrix on its slots.

    V (Ω·∇u)ᵀ C⁻¹ (Ω·∇u) + V ūᵀ E ū + Σ_faces (area / depth) (stepᵀ O step + restᵀ Q rest) + skew

The gradient is that of the best linear function. A face's `step` is its mean less the cell's mean
ū, and its `rest` is what the linear function leaves of that. O and Q come from the exact modes
along the face's normal. On intervals and rectangles this is the scheme of Fu and Tang.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import groupby, product

import numpy as np

from forward.cells.axes import along_axes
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
        self.streaming = collision.harmonics.components(collision.size)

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
            self._add_isotropy(matrices)
        rest = shapes.step - shapes.linear
        parts = np.hstack([np.broadcast_to(shapes.step, rest.shape), rest])
        return parts, matrices.map(lambda x: x.reshape(len(x), -1, *x.shape[3:]))

    def mode_energies(self) -> Dual:
        """O and Q `(C, 2, F, N, N)`, without the isotropy term."""
        shapes = self.shapes
        even = self.collision.even
        count, faces = shapes.depths.shape
        shape = count, 2, faces, self.collision.size, self.collision.size
        matrices = even.map(lambda _: np.empty(shape, even.value.dtype))
        by_face = matrices.map(lambda x: x.swapaxes(1, 2))
        left = np.ones((count, faces), bool)
        for served, found in along_axes(shapes, self.collision):
            by_face[served] = found
            left &= ~served
        if left.any():
            normals = shapes.normals[left, None]
            modes = Modes(self.collision, normals, shapes.lines[left, None], left.nonzero()[0])
            found = mode_energies(modes, shapes.depths[left, None])
            by_face[left] = found.map(lambda x: x[:, :, 0].swapaxes(0, 1))
        return matrices

    def bulk_terms(self) -> tuple[np.ndarray, Dual]:
        """V (Ω·∇u)ᵀ C⁻¹ (Ω·∇u) + V ūᵀ E ū, as `kronecker_sum` takes its terms."""
        shapes = self.shapes
        collision = self.collision
        size = collision.size
        stream = collision.resist.map(partial(collision.harmonics.diffusion, even=size))
        mean = collision.even[:, None, None] * np.eye(size)

        gradients = np.pad(shapes.gradients, ((0, 0), (1, 0), (0, 0)))
        crossed = gradients[:, :, None, :, None] * gradients[:, None, :, None, :]
        crossed = crossed.reshape(*crossed.shape[:3], -1)
        own = np.zeros_like(crossed[..., :1])
        own[:, 0, 0] = 1
        between_slots = shapes.volumes[:, None, None, None] * np.concatenate([crossed, own], axis=3)
        return between_slots, join([stream, mean], axis=1)

    def _add_isotropy(self, matrices: Dual) -> None:
        """Change O and Q so that diffuse light fades alike in all directions. Otherwise it is 10%
        too dim along the axes and too bright along diagonals."""
        resist = self.collision.resist[:, :1]
        weight = self.isotropy_weight() * resist * 3
        squares = 3 * self.shapes.depths**2 * self.collision.absorption[:, None] / resist
        odd = squares / (3 + squares * 0.2)
        changes = join([-odd[:, None], odd[:, None] - 1.5], axis=1) * weight[:, None]
        # The pressure has no part above degree 2.
        low = slice(int(self.collision.harmonics.count(np.array(2))))
        matrices[..., low, low] += changes[..., None, None] * self.pressure(low)[:, None]

    def isotropy_weight(self) -> Dual:
        """`(C, F)`, near 1 where light is diffuse on the scale of a cell. It has no frequency in
        it."""
        depths = self.shapes.depths
        mua = self.collision.mua[:, None]
        reduced = self.collision.reduced[:, None]
        thick = (10 * depths * reduced) ** 2
        steady = 3 * depths**2 * mua * reduced
        return (1 - mua / reduced) ** 2 * thick / ((1 + thick) * (1 + steady**2))

    def pressure(self, harmonics: slice = slice(None)) -> np.ndarray:
        """The square `(C, F, N, N)` of the mean of μ² u, which measures the slowest mode along a
        normal."""
        cosines = np.tensordot(self.shapes.normals, self.streaming[..., harmonics], 1)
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


def mode_energies(modes: Modes, depths: np.ndarray) -> Dual:
    """O and Q `(2, C, F, N, N)` of faces at those `depths` `(C, F)`."""
    squares = depths[..., None] ** 2
    return modes.stiffnesses(lambda rates: energies(rates * squares), 1 / squares)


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
        right = np.ascontiguousarray(harmonics[..., :p, :q]).reshape(count, terms, -1)
        # The slots are real, so real and imaginary parts are columns alike.
        block = (left.reshape(count, -1, terms) @ right.view(float)).view(harmonics.dtype)
        out = matrix[:, rows, columns].reshape(count, m, p, n, q)  # a view: it only splits axes
        out[...] = block.reshape(count, m, n, p, q).swapaxes(2, 3)
    return matrix
