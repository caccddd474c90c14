"""The exact solutions φ exp(±κ t) of the transport equation along a face's normal.

With E the collision operator on even harmonics and D = μ C⁻¹ μ its inverse on odd ones, between
the cosines to the normal, they solve E φ = κ² D φ. All that a cell does is a function of κ².
Single modes have no derivative where κ² repeats, but such functions have one: their slopes are
divided differences.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from forward.cells.collision import Collision
from forward.cells.shapes import line_sense
from forward.support.arrays import distinct
from forward.support.dual import Dual

# From κ² `(C, F, any)` to the values of several functions, `(functions, C, F, any)`.
Functions = Callable[[np.ndarray], np.ndarray]
# The relative step of a central difference on a smooth function of one number: good to 1e-9.
STEP = 1e-4


class Modes:
    """The N modes along each of `normals` `(C, F, dim)`. Parallel faces of like cells share theirs.

    Each row of the normals belongs to that of the `collision`, or to its row among `cells` `(C,)`.

    Attributes:
        rates: `(C, F, N)`, κ² in 1/mm².
        shapes: `(C, F, N, N)`, the modes as columns.
        expand: `(C, F, N, N)`, its inverse.
        streaming: `(C, F, odd, N)`, the cosines μ to each normal.
    """

    def __init__(
        self,
        collision: Collision,
        normals: np.ndarray,
        lines: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> None:
        harmonics = collision.harmonics
        faces = lines.shape[1]
        owners = (np.arange(len(lines)) if cells is None else cells).repeat(faces)
        first, kind = distinct(lines.ravel(), collision.kinds[owners])
        cell = owners[first]
        self._kind = kind.reshape(-1, faces)
        self._sense = line_sense(normals)
        axes = (normals * self._sense[..., None]).reshape(-1, normals.shape[2])[first]
        self._streaming = harmonics.streaming(harmonics.cosines(axes), collision.size)
        self._even, self._resist = collision.even[cell], collision.resist[cell]
        even, resist = self._even.value, self._resist.value
        diffusion = (self._streaming.mT * resist[:, None]) @ self._streaming

        # Either of E and D may be singular, but this sum of them is not.
        metric = diffusion.copy()
        np.einsum("kii->ki", metric)[...] += even * abs(resist[:, :1]) ** 2
        if np.iscomplexobj(metric):
            right = np.linalg.eig(np.linalg.solve(metric, diffusion))[1]
            # eig does not make the vectors of a repeated eigenvalue orthogonal.
            left = np.linalg.inv(metric @ right).mT
        else:
            root = np.linalg.inv(np.linalg.cholesky(metric))
            left = right = root.mT @ np.linalg.eigh(root @ diffusion @ root.mT)[1]
        self._left, self._right, self._metric = left, right, metric
        self._odd_right = self._streaming @ right
        self._odd_left = self._odd_right if left is right else self._streaming @ left
        # Rayleigh's quotients keep all the digits of the slowest mode and of the fastest.
        self._weights = np.einsum("kij,ki,kij->kj", self._odd_left, resist, self._odd_right)
        self._rates = np.einsum("kij,ki,kij->kj", left, even, right) / self._weights
        self.rates = self._rates[self._kind]

    @cached_property
    def shapes(self) -> np.ndarray:
        return self._right[self._kind]

    @cached_property
    def expand(self) -> np.ndarray:
        return (self._left.mT @ self._metric)[self._kind]

    @cached_property
    def streaming(self) -> np.ndarray:
        return self._streaming[self._kind] * self._sense[..., None, None]

    def parts(self) -> np.ndarray:
        """Each real mode's part in D, `(C, F, modes, N, N)`."""
        weighted = self._weights[self._kind][..., None] * self.expand
        return weighted[..., None] * self.expand[..., None, :]

    @cached_property
    def _changes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Between the modes, the slopes of D and of E − κ² D, each `(C, F, N, N)`."""
        changes = []
        for even, resist in zip(self._even.slopes, self._resist.slopes, strict=True):
            diffusion = (self._odd_left.mT * resist[:, None]) @ self._odd_right
            pencil = (self._left.mT * even[:, None]) @ self._right
            pencil -= diffusion * self._rates[:, None]
            changes.append((diffusion[self._kind], pencil[self._kind]))
        return changes

    def operators(
        self, functions: Functions, scale: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> Dual:
        """Each function of D⁻¹E in the cells `rows`, between modes: `(functions, rows, F, N, N)`.

        The functions must be smooth over changes in κ² of `scale` `(rows, F, 1)` plus κ² itself.
        """
        rates = self.rates[rows]
        values = functions(rates)
        diagonal = values[..., None] * np.eye(rates.shape[-1])
        if not self._changes:
            return Dual(diagonal)
        divided = _divided(functions, rates, values, scale)
        divided /= self._weights[self._kind[rows]][..., None]
        return Dual(diagonal, (divided * pencil[rows] for _, pencil in self._changes))

    def stiffnesses(self, functions: Functions, scale: np.ndarray) -> Dual:
        """D times each function of D⁻¹E, between harmonics: `(functions, C, F, N, N)`."""
        values = functions(self.rates)
        back = self.expand.mT
        if self._left is not self._right:
            back = (self._metric @ self._right)[self._kind]
        value = (back * (values * self._weights[self._kind])[..., None, :]) @ self.expand
        if not self._changes:
            return Dual(value)
        divided = _divided(functions, self.rates, values, scale)
        between = (d * values[..., None, :] + divided * pencil for d, pencil in self._changes)
        return Dual(value, (back @ change @ self.expand for change in between))


def _divided(
    functions: Functions, rates: np.ndarray, values: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The divided differences `(functions, C, F, N, N)`; between close rates, the mean slope."""
    step = STEP * (scale + abs(rates))
    half_slope = (functions(rates + step) - functions(rates - step)) / (4 * step)
    gap = rates[..., None] - rates[..., None, :]
    apart = abs(gap) > step[..., None]
    result = half_slope[..., None] + half_slope[..., None, :]
    return np.divide(values[..., None] - values[..., None, :], gap, out=result, where=apart)
