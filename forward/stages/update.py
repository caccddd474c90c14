"""Solving for a new medium with the factors of an old one, for as long as that is cheaper."""

from __future__ import annotations

import numpy as np

from forward.cells.stiffness import Stiffness
from forward.engines.base import Factors
from forward.engines.nested import NestedPlan

# Iteration ends with a step that is this small beside the light on the same face.
_LAST_STEP = 1e-9
# Measured costs for each number in the factors, in multiplications: of making it, besides its
# arithmetic; and in an iteration, of fetching it, and of using it for one column.
_MAKE, _FETCH, _USE = 1100, 90, 17
# Even a change of 1% takes so many iterations.
_FEWEST = 5


class Update:
    """Generalised conjugate residuals on the matrices of `stiffness`, preconditioned by `factors`.

    All its solves together may cost as much as a factorisation.
    """

    def __init__(self, stiffness: Stiffness, plan: NestedPlan, factors: Factors) -> None:
        self._stiffness, self.factors = stiffness, factors
        self._budget = plan.operations() / max(plan.kept(), 1) + _MAKE
        self._faces = np.flatnonzero(np.bincount(plan.starts.ravel())[: plan.unknowns])

    def solve(self, load: np.ndarray, lit: np.ndarray, transpose: bool) -> bool:
        """Turn a `load` `(unknowns, columns)` on the faces of the cells `lit` into the values that
        it gives. It gives up, and returns False, once a factorisation promises to be faster."""
        cost, every = _FETCH + _USE * load.shape[1], np.arange(len(self._stiffness.base))
        affordable = int(self._budget / cost)
        if affordable < _FEWEST or not len(load):
            return False
        residual = load.copy()
        values = np.zeros_like(load)
        first = _lengths(load)
        searched: list[tuple[np.ndarray, np.ndarray]] = []
        for count in range(1, affordable + 1):
            self._budget -= cost
            work = self.factors.condense(residual, every if searched else lit, transpose)
            step = self.factors.substitute(work, work[:0], every, transpose)
            # Light fades by many orders of magnitude, so no norm of the whole can judge it.
            if (self._by_face(step) <= _LAST_STEP * self._by_face(values)).all():
                load[...] = values + step
                return True
            image = self._stiffness.times(step, transpose)
            for old_step, old_image in searched:
                overlap = _dot(old_image, image)
                step -= overlap * old_step
                image -= overlap * old_image
            length = _lengths(image)
            searched.append((step / length, image := image / length))
            weight = _dot(image, residual)
            values += weight / length * step
            residual -= weight * image
            # Would the pace so far, kept up, reach the end within the budget?
            left = np.linalg.norm(residual, axis=0) / first
            if count > 1 and left.max() > _LAST_STEP ** (count / affordable):
                break
        return False

    def _by_face(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(abs(values), self._faces)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->k", a.conj(), b)


def _lengths(columns: np.ndarray) -> np.ndarray:
    """A dark column gets length 1, and stays dark."""
    lengths = np.sqrt(_dot(columns, columns).real)
    return np.where(lengths > 0, lengths, 1)
