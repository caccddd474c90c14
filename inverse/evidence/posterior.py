"""The terms' amounts and the likelihood of the data, at given variances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from inverse.evidence.terms import Term

_UNHEARD = 1e-3  # a column's power, over the noise's, below which it takes nothing of the data
_SKETCHES = 4


@dataclass(frozen=True, eq=False)
class Stacked:
    """Several terms as arrays.

    Attributes:
        columns: `(rows, count)`.
        owner: `(count,)`, the term of each.
        scatters: `(terms, rows)`.
    """

    columns: np.ndarray
    owner: np.ndarray
    scatters: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term]) -> Stacked:
        counts = [term.columns.shape[1] for term in terms]
        return cls(
            np.asfortranarray(np.hstack([term.columns for term in terms])),
            np.repeat(np.arange(len(terms)), counts),
            np.array([term.scatter for term in terms]),
        )

    @cached_property
    def squares(self) -> np.ndarray:
        return self.columns**2


class Posterior:
    """For y = Z a + e, scaled so that the amounts a and the scatter e have unit variance.

    The data's covariance is C = I + Z Zᵀ, and all follows from the factor of N = I + Zᵀ Z.

    Args:
        y: `(rows, count)`. Several columns count as one draw whose y yᵀ is the sum of theirs.
        inflation: `(rows,)`, a factor on each row's scatter.

    Attributes:
        surprise: -2 log p(y) = yᵀ C⁻¹ y + log det C, up to a constant.
    """

    def __init__(
        self, stacked: Stacked, variances: np.ndarray, y: np.ndarray, inflation: np.ndarray
    ) -> None:
        self.variances = variances
        own = variances @ stacked.scatters
        self._shares = variances[:, None] * stacked.scatters / own
        self._scale = np.sqrt(own * inflation)[:, None]
        power = self._scale[:, 0] ** -2 @ stacked.squares * variances[stacked.owner]
        self._heard = power > _UNHEARD
        self._owner = stacked.owner[self._heard]
        self._design = stacked.columns[:, self._heard] * np.sqrt(variances[self._owner])
        self._design /= self._scale
        normal = self._design.T @ self._design
        normal[np.diag_indices_from(normal)] += 1 + 1e-13 * normal.diagonal()
        self._root = np.linalg.cholesky(normal)
        self._amounts, self._residual = self._explain(y / self._scale)
        fit = np.sum(self._amounts**2) + np.sum(self._residual**2)
        volume = 2 * np.log(self._root.diagonal()).sum() + 2 * np.log(self._scale).sum()
        self.surprise = float(fit + volume)

    @cached_property
    def squares(self) -> np.ndarray:
        """`(rows,)`, each one's squared residual, in units of its scatter."""
        return np.sum(self._residual**2, axis=1)

    @cached_property
    def spare(self) -> np.ndarray:
        """`(rows,)`, the diagonal of C⁻¹: the freedom that the columns leave to each row."""
        scaled = self._design
        if scaled.size:
            scaled = linalg.blas.dtrmm(1.0, self._inverse_root, scaled, side=1, lower=1, trans_a=1)
        return np.maximum(1 - np.einsum("rc,rc->r", scaled, scaled), 1e-12)

    @cached_property
    def taken(self) -> np.ndarray:
        """`(terms,)`, yᵀ C⁻¹ Cₜ C⁻¹ y: how much of the data each term takes."""
        return self._by_term(np.sum(self._amounts**2, axis=1)) + self._shares @ self.squares

    @cached_property
    def used(self) -> np.ndarray:
        """`(terms,)`, tr(C⁻¹ Cₜ): the degrees of freedom that each uses.

        The surprise's slope by a log variance is `used - taken` (MacKay, 1992).
        """
        by_column = np.maximum(1 - np.sum(self._inverse_root**2, axis=0), 0)
        return self._by_term(by_column) + self._shares @ self.spare

    def information(self) -> np.ndarray:
        """`(terms, terms)`, yᵀ C⁻¹ Cₛ C⁻¹ Cₜ C⁻¹ y: about the curvature by the log variances.

        This is the average information of Gilmour, Thompson and Cullis (1995). It only steers the
        search, so a few random sums stand for many columns of y.
        """
        count = self._residual.shape[1]
        mixtures = np.eye(count)
        if count > _SKETCHES:
            mixtures = np.random.default_rng(0).choice([-1, 1], (_SKETCHES, count)) / _SKETCHES**0.5
        information = np.zeros((len(self.variances),) * 2)
        for mixture in mixtures:
            amounts, residual = self._explain(self._parts(mixture))
            information += amounts.T @ amounts + residual.T @ residual
        return information

    def parts(self) -> np.ndarray:
        """`(rows, terms)`, each term's likeliest part of the first column of y."""
        return self._scale * self._parts(np.eye(self._residual.shape[1])[0])

    def _parts(self, mixture: np.ndarray) -> np.ndarray:
        amounts = np.zeros((len(self._owner), len(self.variances)))
        amounts[np.arange(len(amounts)), self._owner] = self._amounts @ mixture
        return self._design @ amounts + (self._shares * (self._residual @ mixture)).T

    def _explain(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest amounts, and what they leave of y."""
        if not self._root.size:
            return np.zeros((0, y.shape[1])), y
        amounts = linalg.cho_solve((self._root.T, False), self._design.T @ y, check_finite=False)
        return amounts, y - self._design @ amounts

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return linalg.lapack.dtrtri(self._root, lower=1)[0] if self._root.size else self._root

    def _by_term(self, by_column: np.ndarray) -> np.ndarray:
        return np.bincount(self._owner, by_column, len(self.variances))
