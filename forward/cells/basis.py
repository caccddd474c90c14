"""The TFPM basis of a batch of cells: its traces on the faces, and their derivatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.cells.exponentials import MeanDecay
from forward.cells.geometry import Depths, Geometry
from forward.cells.modes import Modes, Variation, divided, find_modes, vary
from forward.cells.thin import Thin
from forward.support.arrays import distinct

# The basis degenerates as a cell gets thin, and as its absorption vanishes. These are the least
# optical thickness, and the least (k × length)² of the slow mode exp(-k t), that it is built
# with, by dimension. 1D cells degenerate more slowly, and come in far greater numbers.
_THINNEST = {1: 0.0, 2: 1e-4}
_SLOWEST = {1: 1e-8, 2: 1e-5}
# The paper's modes grow outside the box through a cell's face midpoints: at most by e to this.
_MOST_GROWTH = 2.0


class Basis:
    """F × N exact solutions in each of `cells`, for `coefficients` `(3, cells)`: mua, mus, g.

    `modulation` is ω n / c in 1/mm. Where the basis would degenerate, it is built with the
    absorption raised by `lift`. Matrices have one row per basis function, so `inflow` and
    `outflow` `(cells, F N, F N)` are the transposes of the two halves of the paper's A.
    """

    def __init__(
        self,
        geometry: Geometry,
        cells: np.ndarray,
        coefficients: np.ndarray,
        modulation: float,
        modes: Modes | None = None,
    ) -> None:
        self.geometry, self.cells = geometry, cells
        mua, self.mus, self.g = coefficients
        self.lift = lift(geometry, cells, coefficients)
        self.thin = Thin(geometry, cells, coefficients, modulation)
        self.absorption = mua + self.lift + (1j * modulation if modulation else 0)
        scattering = self.mus[:, None, None] * geometry.harmonics.losses(self.g)
        self.collision = self.absorption[:, None, None] + scattering
        self.modes = modes or self._find_modes()
        self.size = self.modes.lengths[0].size

    def _find_modes(self) -> Modes:
        geometry = self.geometry
        line = geometry.line[self.cells]
        material = distinct(self.absorption.real, self.mus, self.g)[1].repeat(line.shape[1])
        first, kind = distinct(line.ravel(), material)
        cosines = geometry.cosines[line.ravel()[first]]
        found = find_modes(geometry.harmonics, cosines, self.collision[first // line.shape[1]])
        lengths, even, odd = (part[kind.reshape(line.shape)] for part in found)
        odd *= geometry.flip[self.cells][..., None, None]
        return Modes(lengths, even, odd)

    @cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes' even and odd parts at the direction pairs, `(cells, F, mode, pair)`."""
        even, odd = self.geometry.harmonics.values
        return self.modes.even @ even.T, self.modes.odd @ odd.T

    def _face_means(self, depths: Depths) -> MeanDecay:
        """Shape `(cells, family, face, mode)`."""
        rate = 1 / self.modes.lengths[:, :, None, :]
        near, far = (depth[self.cells][..., None] * rate for depth in depths)
        return MeanDecay(near, far)

    @cached_property
    def matched(self) -> MeanDecay:
        """Each mode's decay where it is matched, `(cells, family, face, mode)`."""
        return self._face_means(self.geometry.matched)

    def _split(self, even: np.ndarray, odd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Inflow and outflow from even and odd traces `(cells, F N, F N)`, which it consumes."""
        odd *= self.geometry.signs[self.cells].reshape(-1, 1, self.size)
        inflow = even + odd
        even -= odd
        return inflow, even

    @cached_property
    def _traces(self) -> tuple[np.ndarray, np.ndarray]:
        decay = np.ascontiguousarray(self.matched.value.mT)
        even, odd = (
            np.einsum("cajb,cajp->cajbp", decay, part).reshape(-1, self.size, self.size)
            for part in self.parts
        )
        return self._split(even, odd)

    @property
    def inflow(self) -> np.ndarray:
        return self._traces[0]

    @property
    def outflow(self) -> np.ndarray:
        return self._traces[1]

    def mean_fluence(self) -> np.ndarray:
        """Each basis function's fluence, averaged over its cell, `(cells, F N)`."""
        geometry = self.geometry
        same = geometry.bounding is geometry.matched
        decay = self.matched if same else self._face_means(geometry.bounding)
        mean = -np.einsum("cab,cabj->caj", geometry.outflux[self.cells], decay.less_one)
        return (mean * self.modes.lengths * self.modes.even[..., 0]).reshape(-1, self.size)

    def expand(self, inflow: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The paper's α for `inflow` in the cells `which`, both `(which, F N, columns)`."""
        return self._solve(self.inflow[which].mT, inflow)

    def _solve(self, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        """In symmetric cells a system [[P, Q], [Q, P]] falls into two of half the size."""
        if not self.geometry.symmetric:
            return np.linalg.solve(matrix, right)
        half = self.size // 2
        near, far = matrix[:, :half, :half], matrix[:, :half, half:]
        even = np.linalg.solve(near + far, right[:, :half] + right[:, half:])
        odd = np.linalg.solve(near - far, right[:, :half] - right[:, half:])
        return np.concatenate([even + odd, even - odd], axis=1) / 2

    def respond(self) -> tuple[np.ndarray, np.ndarray]:
        """From inflow to outflow `(cells, F N, F N)`, and to mean fluence `(cells, F N)`."""
        count = self.size // 2 if self.geometry.symmetric else self.size
        wanted = np.concatenate([self.outflow[..., :count], self.mean_fluence()[..., None]], axis=2)
        solved = self._solve(self.inflow, wanted).mT
        response = solved[:, :-1]
        if self.geometry.symmetric:
            response = np.concatenate([response, np.roll(response, count, axis=2)], axis=1)
        return response, solved[:, -1]

    def evaluate(self, which: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Even and odd radiance `(points, 2, N, columns)` for an expansion `weights` each.

        `which` says in which of the batch's cells each point lies.
        """
        depth = self.geometry.depth(self.cells[which], points)
        growth = -depth[..., None] / self.modes.lengths[which]
        growth = np.where(growth.real > _MOST_GROWTH, _MOST_GROWTH, growth)
        terms = np.exp(growth).reshape(-1, self.size, 1) * weights
        even, odd = (part.reshape(len(self.cells), self.size, -1)[which].mT for part in self.parts)
        return np.stack([even @ terms, odd @ terms], axis=1)

    def vary(self, name: str) -> Variation:
        """The modes' derivative in "mua", "mus" or "g"."""
        change = self.geometry.harmonics.collision_slope(name, self.mus, self.g)
        return vary(self.modes, self.collision, change)

    @cached_property
    def _divided(self) -> np.ndarray:
        decay = self.matched
        # Differences ignore a constant: take whichever of f and f - 1 has more digits to give.
        near_one = abs(decay.value).max(axis=3, keepdims=True) > 0.5
        values = np.where(near_one, decay.less_one, decay.value)
        return divided(self.modes.lengths[:, :, None, :], values, decay.stretch(decay.stop))

    def trace_slopes(self, variation: Variation) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `inflow` and `outflow`."""
        count, faces, _, pairs = self.matched.value.shape
        within = self._divided * variation.within[:, :, None]
        across = np.einsum("cabj,caji->cabji", self.matched.value, variation.across)
        slopes = []
        for mix, part in zip((within + across, within - across), self.parts, strict=True):
            slope = np.empty((count, faces, pairs, faces, pairs), dtype=mix.dtype)
            np.matmul(mix, part[:, :, None], out=slope.swapaxes(2, 3))
            slopes.append(slope.reshape(count, self.size, self.size))
        return self._split(*slopes)


def lift(geometry: Geometry, cells: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The absorption `(cells,)` in 1/mm that each cell lacks for a well-conditioned basis."""
    mua, mus, g = coefficients
    width = geometry.width[cells]
    depth = mus * (1 - g) * width
    thin = _THINNEST[geometry.mesh.dim] - depth
    slow = _SLOWEST[geometry.mesh.dim] * np.maximum(depth, 0.1) / (3 * (1 + depth) ** 2)
    return np.maximum(np.maximum(thin, slow) / width - mua, 0)
