"""The one statistical model: rows of data are a sum of independent terms, each with a variance.

    y ~ N(0, Σ variance × (columns columnsᵀ + diag(scatter)))

The image, the instrument's noise, and every error of the model are such terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Belief:
    """What is known of a variance before the data come. By default, nothing.

    Attributes:
        least, most: its bounds.
        typical, doubt: its logarithm is normal about that of `typical`, and the standard deviation
            may well be off by the factor `doubt`.
        kinship: terms of one name that have this, differ among themselves only by such a factor.
        reluctance: a prior density variance^(-reluctance / 2) on its logarithm. The variance then
            vanishes unless the data call for it.
    """

    least: float = 0.0
    most: float = np.inf
    typical: float = 1.0
    doubt: float = np.inf
    kinship: float | None = None
    reluctance: float = 0.0

    @classmethod
    def exactly(cls, variance: float) -> Belief:
        return cls(least=variance, most=variance)


@dataclass(frozen=True, eq=False)
class Term:
    """One cause of differences between data and model, per unit of its variance.

    Attributes:
        columns: `(rows, count)`, patterns that many rows share, each in an independent amount.
        scatter: `(rows,)`, the variance that each row has on its own.
        missed: the share by which the columns miss what they stand for.
    """

    name: str
    columns: np.ndarray
    scatter: np.ndarray
    belief: Belief
    missed: float = 0.0

    @classmethod
    def shared(cls, name: str, columns: np.ndarray, belief: Belief, missed: float = 0.0) -> Term:
        return cls(name, columns, np.zeros(len(columns)), belief, missed)

    @classmethod
    def scattered(cls, name: str, scatter: np.ndarray, belief: Belief) -> Term:
        return cls(name, np.zeros((len(scatter), 0)), scatter, belief)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Terms at given `variances` `(terms,)`: `diag(scatter) + patterns @ patterns.T`.

    Attributes:
        wary: whether what each term's columns miss adds to the scatter.
    """

    terms: tuple[Term, ...]
    variances: np.ndarray
    wary: bool = False

    @cached_property
    def patterns(self) -> np.ndarray:
        """`(rows, count)`, the columns of the terms that have a variance, each at its size."""
        sized = [np.sqrt(self.variances[k]) * self.terms[k].columns for k in self._present]
        return np.hstack(sized)

    @cached_property
    def owners(self) -> np.ndarray:
        """`(count,)`, the name of each pattern's term."""
        terms = [self.terms[k] for k in self._present]
        return np.repeat([term.name for term in terms], [term.columns.shape[1] for term in terms])

    @cached_property
    def shared(self) -> np.ndarray:
        """`(rows,)`, the variance that the patterns give each row."""
        return np.sum(self.patterns**2, axis=1)

    @cached_property
    def scatter(self) -> np.ndarray:
        """`(rows,)`."""
        total = np.zeros(len(self.terms[0].scatter))
        for k in self._present:
            term = self.terms[k]
            missed = self.wary * term.missed**2 * np.sum(term.columns**2, axis=1)
            total += self.variances[k] * (term.scatter + missed)
        return total

    def distance(self, other: Covariance) -> float:
        """The mean change of a row's log variance: of its scatter, or of all of it."""
        own = np.log(self.scatter / other.scatter)
        whole = np.log((self.scatter + self.shared) / (other.scatter + other.shared))
        return float(max(np.abs(own).mean(), np.abs(whole).mean()))

    @property
    def _present(self) -> np.ndarray:
        return np.flatnonzero(self.variances)
