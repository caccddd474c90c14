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
# Single precision is worth so many of a factorisation's operations for each number and column.
_COLUMN = 6
# It ends once the next step would be this small, beside the light on each of so many unknowns in a
# row. It has stalled if a step is over the third number times the one before.
_LAST_STEP, _NEIGHBOURS, _STALLED = 1e-7, 64, 0.05
# Loads are scaled to this size, which leaves single precision room for light that fades to 1e-40.
_SCALE, _FAINTEST = 1e12, 1e-40
# Columns in one sweep: enough to pay for reading the factors.
AT_ONCE = 26


def can_be_single(part: Subdomain) -> bool:
    """What is left on ports cannot be refined without solving all that lies beyond them."""
    return isinstance(part.plan, NestedPlan) and not part.ports and part.plan.kept() >= _LARGE


def single_pays(part: Subdomain, columns: int) -> bool:
    """Whether it saves time, or half the memory for little time, with so many columns."""
    plan = part.plan
    return isinstance(plan, NestedPlan) and plan.operations() > _COLUMN * columns * plan.kept()


def refined_entries(part: Subdomain) -> float:
    """About how many numbers in double precision the factors and their refinement take."""
    plan = part.plan
    assert isinstance(plan, NestedPlan)
    return max(plan.entries() / 2, plan.kept() / 2 + 2 * AT_ONCE * part.numbering.size)


class Refinement:
    """Of solves with the matrices of `stiffness`, whose `factors` are in single precision."""

    def __init__(self, stiffness: Stiffness, factors: Factors) -> None:
        self._stiffness = stiffness
        self._every = np.arange(len(stiffness.base))
        self.factors = factors

    def solve(self, values: np.ndarray, lit: np.ndarray, transpose: bool) -> bool:
        """Turn a load `(unknowns, columns)` on the faces of the cells `lit` into the `values` that
        it gives. If it stalls, it returns False and leaves neither."""
        columns = values.shape[1]
        sweeps = max(1, ceil(columns / AT_ONCE))
        parts = batches(columns, 1, ceil(columns / sweeps))
        return all(self._refine(values[:, part], lit, transpose) for part in parts)

    def _refine(self, values: np.ndarray, lit: np.ndarray, transpose: bool) -> bool:
        loaded = np.flatnonzero(values.any(axis=1))
        load = values[loaded]
        largest = abs(load).max(axis=0, initial=0)
        scale = _SCALE / np.where(largest > 0, largest, 1)
        step = self._roughly(_single(values, scale), lit, transpose)
        np.divide(step, scale, out=values)
        light = _by_neighbours(step) / scale
        light += _FAINTEST * light.max(axis=0) + np.finfo(float).tiny
        last = 1.0
        while True:
            del step  # each of these arrays is as large as the field
            excess = self._stiffness.times(values, transpose)
            excess[loaded] -= load
            excess = _single(excess, -scale / last)
            step = self._roughly(excess, self._every, transpose)
            del excess
            for part in batches(*step.shape):
                values[part] += step[part] * (last / scale)
            sizes = _by_neighbours(step) * (last / scale) / light
            size = sizes.max()
            # Rounding sets the largest of the first step. It shrinks by about the mean of them all.
            shrinks = np.sqrt(np.mean(sizes**2, axis=0)).max() if last == 1 else size / last
            if size * shrinks <= _LAST_STEP:
                return True
            if not size <= _STALLED * last:
                return False
            last = size

    def _roughly(self, load: np.ndarray, lit: np.ndarray, transpose: bool) -> np.ndarray:
        work = self.factors.condense(load, lit, transpose)
        return self.factors.substitute(work, work[:0], self._every, transpose)


def _single(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Their product, in single precision."""
    product = np.empty(values.shape, np.complex64 if np.iscomplexobj(values) else np.float32)
    return np.multiply(values, scale, out=product, casting="same_kind")


def _by_neighbours(values: np.ndarray) -> np.ndarray:
    """The largest among neighbouring rows, as any one value may be zero."""
    found = []
    for part in batches(len(values), 1, 64 * _NEIGHBOURS):
        sizes = abs(values[part])
        found.append(np.maximum.reduceat(sizes, np.arange(0, len(sizes), _NEIGHBOURS)))
    return np.concatenate(found)
