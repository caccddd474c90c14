"""A medium as solvers take it, and the region in which it may change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from forward.angles.degrees import diffusive_rate
from forward.medium import COEFFICIENTS, Medium, check_values
from forward.mesh import Mesh, PlaneLayers, as_mask
from forward.support.arrays import namespace
from forward.support.errors import InputError

# Until light changes so many times as fast in a region, its background's cells are about as good.
_FAR_DARKER = 2.0


class Optics(NamedTuple):
    """Checked `coefficients` `(3, cells)`, which are mua, mus and g; and the refractive index,
    which only on plane layers may be a tuple."""

    coefficients: np.ndarray
    n: Any

    @classmethod
    def of(cls, mesh: Mesh, medium: Medium) -> Optics:
        leaves = cell_leaves(mesh, medium)
        if not all(isinstance(leaf, np.ndarray) for leaf in leaves):
            raise InputError(
                "Got a traced medium. Only model(medium) works under jit, grad and vmap: call "
                "solve, factorize, restrict, linearize and jacobian outside them."
            )
        check_values(*leaves)
        return cls(np.array(leaves), medium.n)

    def equals(self, other: Optics) -> bool:
        return np.array_equal(self.n, other.n) and np.array_equal(
            self.coefficients, other.coefficients
        )


def cell_leaves(mesh: Mesh, medium: Medium) -> list[np.ndarray | jax.Array]:
    """mua, mus and g, each `(cells,)` in 64 bits. JAX may be tracing them."""
    if not isinstance(medium, Medium):
        raise InputError(f"Got a {type(medium).__name__}. Pass a Medium(mua, mus).")
    shape = mesh.volumes.shape
    if isinstance(medium.n, tuple) and not isinstance(mesh, PlaneLayers):
        raise InputError("n must be one number on this mesh. Only Mesh.layers takes one per cell.")
    if np.shape(medium.n) not in ((), shape):
        raise InputError(
            f"n has {len(medium.n)} values, expected one or {shape[0]}: one per layer."
        )
    leaves = []
    for name in COEFFICIENTS:
        leaf = getattr(medium, name)
        if np.shape(leaf) not in ((), shape):
            raise InputError(
                f"{name} has shape {np.shape(leaf)}, expected one number or {shape}: one per "
                "cell. Make the medium on this model's mesh, flattened in the order of its "
                "cells; use vmap for a batch."
            )
        xp = namespace(leaf)
        leaves.append(xp.broadcast_to(xp.asarray(leaf, float), shape))
    return leaves


@dataclass(frozen=True, eq=False)
class Region:
    """Outside the mask `roi`, every medium is the `background`, whose `optics` those are."""

    roi: np.ndarray
    background: Medium
    optics: Optics

    @classmethod
    def of(cls, mesh: Mesh, background: Medium, roi: ArrayLike) -> Region:
        return cls(as_mask(mesh, roi), background, Optics.of(mesh, background))

    def admits(self, optics: Optics) -> bool:
        """Whether a medium is the background outside the region."""
        return optics.n == self.optics.n and not self._changed_outside(optics).any()

    def within(self, optics: Optics) -> Optics:
        """The medium, with the background's very numbers outside the region."""
        fixed = self.optics.coefficients
        changed = self._changed_outside(optics)
        if changed.any():
            row, cell = np.argwhere(changed)[0]
            raise InputError(
                f"{COEFFICIENTS[row]} differs from the background in {changed[row].sum()} "
                f"cells outside the region: cell {cell} has {optics.coefficients[row, cell]:.12g}, "
                f"expected {fixed[row, cell]:.12g}. Restrict to a larger roi, or use the "
                "full model."
            )
        return Optics(np.where(self.roi, optics.coefficients, fixed), optics.n)

    def is_far_darker(self, optics: Optics) -> bool:
        """Whether light fades far faster in any of its cells than it did in the background."""
        now, before = (diffusive_rate(x.coefficients[:, self.roi]) for x in (optics, self.optics))
        return bool((now > _FAR_DARKER * before).any())

    def _changed_outside(self, optics: Optics) -> np.ndarray:
        given = optics.coefficients
        fixed = self.optics.coefficients
        # Not equality: a round trip through a logarithm, or through 32 bits, changes the last bit.
        slack = np.where(given == given.astype(np.float32), 2.0**-22, 1e-12)
        return (abs(given - fixed) > slack * abs(fixed)) & ~self.roi
