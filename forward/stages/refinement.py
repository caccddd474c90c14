"""Solving in double precision with factors in single, which take half the memory and time.

Each step solves for what is left of the load, and that is worked out in double. So in each the
error falls by the factors' own: about 1e-5 in tissue, and 1e-4 with clear layers (Higham, Accuracy
and Stability of Numerical Algorithms, ch. 12).
"""

from __future__ import annotations

from math import ceil

import numpy as np

from forward.cells.stiffness import Stiffness
from forward.engines.base import Factors
from forward.engines.nested import NestedPlan
from forward.stages.subdomain import Subdomain
from forward.support.arrays import batches

# Factors of fewer numbers gain nothing: they cost more to move than to compute.
_LARGE = 1 << 25
# Refining one column costs as much as so many of a factorisation's operations for each number.
_COLUMN = 6
# It ends once the next step would be this small, beside the light on each of so many unknowns in a
# row. It has stalled if a step is over the third number times the one before.
_LAST_STEP, _NEIGHBOURS, _STALLED = 1e-7, 64, 0.05
# Loads are scaled to this size, which leaves single precision room for light that fades to 1e-40.
_SCALE, _FAINTEST = 1e12, 1e-40
# Columns in one sweep: enough to pay for reading the factors.
_AT_ONCE = 20


def can_be_single(part: Subdomain) -> bool:
    """What is left on ports cannot be refined without solving all that lies beyond them."""
    return isinstance(part.plan, NestedPlan) and not part.ports and part.plan.kept() >= _LARGE


def single_pays(part: Subdomain, columns: int) -> bool:
    """Whether it saves time, if so many columns are solved for."""
    plan = part.plan
    return isinstance(plan, NestedPlan) and plan.operations() > _COLUMN * columns * plan.kept()


def refined_entries(part: Subdomain) -> float:
    """About how many numbers in double precision the factors and their refinement take."""
    return part.plan.entries() / 2 + 5 * _AT_ONCE * part.numbering.size


class Refinement:
    """Of solves with the matrices of `stiffness`, whose `factors` are in single precision."""

    def __init__(self, stiffness: Stiffness, factors: Factors) -> None:
        self._stiffness = stiffness
        self.factors = factors

    def solve(self, load: np.ndarray, lit: np.ndarray, transpose: bool, values: np.ndarray) -> bool:
        """Fill in the `values` `(unknowns, columns)` under a `load` on the faces of the cells
        `lit`. Returns False if it stalls."""
        columns = load.shape[1]
        sweeps = max(1, ceil(columns / _AT_ONCE))
        parts = batches(columns, 1, ceil(columns / sweeps))
        return all(self._refine(load[:, x], lit, transpose, values[:, x]) for x in parts)

    def _refine(
        self, load: np.ndarray, lit: np.ndarray, transpose: bool, values: np.ndarray
    ) -> bool:
        every = np.arange(len(self._stiffness.base))
        values[...] = self._roughly(load, lit, transpose)
        light = _by_neighbours(values)
        light += _FAINTEST * light.max(axis=0) + np.finfo(float).tiny
        last = 1.0
        while True:
            left = self._stiffness.times(values, transpose)
            step = self._roughly(np.subtract(load, left, out=left), every, transpose)
            values += step
            size = (_by_neighbours(step) / light).max()
            if size * size / last <= _LAST_STEP:
                return True
            if not size <= _STALLED * last:
                return False
            last = size

    def _roughly(self, load: np.ndarray, lit: np.ndarray, transpose: bool) -> np.ndarray:
        largest = _by_neighbours(load).max(axis=0)
        scale = _SCALE / np.where(largest > 0, largest, 1)
        is_complex = np.iscomplexobj(load) or np.iscomplexobj(self._stiffness.pool)
        work = np.empty(load.shape, np.complex64 if is_complex else np.float32)
        np.multiply(load, scale, out=work, casting="same_kind")
        work = self.factors.condense(work, lit, transpose)
        every = np.arange(len(self._stiffness.base))
        return self.factors.substitute(work, work[:0], every, transpose) / scale


def _by_neighbours(values: np.ndarray) -> np.ndarray:
    """The largest among neighbouring rows, as any one value may be zero."""
    found = []
    for part in batches(len(values), 1, 64 * _NEIGHBOURS):
        sizes = abs(values[part])
        found.append(np.maximum.reduceat(sizes, np.arange(0, len(sizes), _NEIGHBOURS)))
    return np.concatenate(found)
