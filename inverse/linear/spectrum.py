"""min ‖A z - y‖² + weight (z - centre)ᵀ H (z - centre), for every weight and every y at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from inverse.linear.krylov import probe_diagonal
from inverse.linear.low_rank import LowRank
from inverse.linear.quadratic import ROUGHLY, Quadratic
from inverse.linear.whitening import Whitening

_PROBES = 1024  # error bars are exact up to so many unknowns, and estimated beyond
DRAWS = 128  # which give the error bar of any mean to 6%
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Visible:
    """The images that the data can see, Z = `basis @ mixing`: the range of H⁻¹ Jᵀ, with Zᵀ H Z = I.

    Attributes:
        basis, mixing: `(size, count)` and `(count, images)`.
        coordinates: `jacobian.images` @ Z.
    """

    jacobian: LowRank
    prior: Quadratic
    basis: np.ndarray
    mixing: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def of(cls, jacobian: LowRank, prior: Quadratic, error: float = ROUGHLY) -> Visible:
        """The images may be off by the share `error`, and J H⁻¹ Jᵀ then by its square."""
        # Projecting the problem on this basis keeps it consistent, though the solves be rough.
        basis = prior.solve(jacobian.images.T, error)
        gram = prior.gram(basis)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        sizes, axes = linalg.eigh(scale[:, None] * gram * scale, driver="evd")
        kept = sizes >= min(10 * _ROUNDING * sizes[-1], sizes[-1])
        mixing = scale[:, None] * axes[:, kept] / np.sqrt(np.maximum(sizes[kept], 1e-300))
        return cls(jacobian, prior, basis, mixing, jacobian.images @ basis @ mixing)

    def leading(self) -> Visible:
        """For the Jacobian's leading patterns alone."""
        jacobian = self.jacobian.leading()
        return replace(self, jacobian=jacobian, coordinates=self.coordinates[: jacobian.rank])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The singular values of the whitened Jacobian A, in the prior's metric.

    Attributes:
        power: `(images,)`, their squares.
        left: `(rows, images)`, orthonormal patterns in the whitened data.
        mixing: `(count, images)`, the image of each, in `visible.basis`.
    """

    visible: Visible
    power: np.ndarray
    left: np.ndarray
    mixing: np.ndarray

    @classmethod
    def of(cls, visible: Visible, whiten: Whitening) -> Spectrum:
        effects = whiten(visible.jacobian.patterns @ visible.coordinates)
        left, sizes, right = linalg.svd(effects, full_matrices=False)
        return cls(visible, sizes**2, left, visible.mixing @ right.T)

    def unfitted(self, y: np.ndarray, weight: float) -> np.ndarray:
        """What the minimiser leaves of whitened y `(rows, count)`."""
        fitted = self.power / (self.power + safe_weight(weight, self.power.max()))
        return y - self.left * fitted @ (self.left.T @ y)

    def solve(self, y: np.ndarray, weight: float) -> np.ndarray:
        """The minimiser less the prior's centre, `(..., size)`, for whitened y `(..., rows)`."""
        filters = np.sqrt(self.power) / (self.power + safe_weight(weight, self.power.max()))
        return (y @ self.left * filters) @ self.mixing.T @ self.visible.basis.T

    def variance(self, weight: float) -> np.ndarray:
        """The diagonal of (AᵀA + weight H)⁻¹."""
        prior = self.visible.prior
        weight = safe_weight(weight, self.power.max())
        images = self.visible.basis @ self.mixing
        seen = np.einsum("cm,cm,m->c", images, images, 1 / (self.power + weight))
        if len(images) <= len(self.power):
            return seen

        def unseen(columns: np.ndarray) -> np.ndarray:
            solved = prior.solve(columns - prior.times(images @ (images.T @ columns)))
            return solved - images @ (images.T @ prior.times(solved))

        return seen + np.maximum(probe_diagonal(unseen, len(images), _PROBES), 0) / weight

    def root(self, weight: float) -> np.ndarray | None:
        """R `(count, size)`, with RᵀR = (AᵀA + weight H)⁻¹: exactly if that is small, and else on
        average. None if the prior cannot be drawn from."""
        prior = self.visible.prior
        weight = safe_weight(weight, self.power.max())
        images = self.visible.basis @ self.mixing
        seen = images / np.sqrt(self.power + weight)
        if len(images) <= min(len(self.power), DRAWS):
            return np.asarray(seen.T)
        random = np.random.default_rng(0)
        unseen = prior.draws(random, DRAWS)
        if unseen is None:
            return None
        unseen -= images @ (images.T @ prior.times(unseen))
        draws = seen @ random.normal(size=(len(self.power), DRAWS)) + unseen / np.sqrt(weight)
        return np.asarray(draws.T / np.sqrt(DRAWS))


def safe_weight(weight: float, strongest: float) -> float:
    """Even with a weight of 0, directions that the data do not see must not blow up."""
    return max(weight, _ROUNDING * strongest) or 1.0
