"""The one routine that chooses variances: those under which the data are likeliest.

The amounts of all terms, the image among them, are integrated out (MacKay, 1992). The search
starts with every term loud enough to explain the data alone, and descends from there. Errors that
remain may have won only by that start, so it is then tried from a quiet one for them.
Where that is costly, a fit's later searches start from the variances that the last one found.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inverse.assumptions import OUTLIER
from inverse.evidence.posterior import Posterior, Stacked
from inverse.evidence.terms import Term

_MOST_STEPS = 60
_LONGEST = 4.0  # of a step, in a log variance
# Gains of -2 log evidence at which the search's first stage ends, and its second.
_ROUGH = 5.0
_SLIGHT = 0.1
_ROBUST_ROUNDS = 3
# From so many rows × columns², a search takes seconds.
_COSTLY = 1e9
_MEDIAN_SQUARE = 0.4549  # of a standard normal variable


@dataclass(frozen=True, eq=False)
class Estimate:
    """The likeliest variances.

    Attributes:
        variances: `(terms,)`. Zero for a term that the data do not call for.
        freedom: `(terms,)`, the degrees of freedom that each uses, and that tell its variance.
        parts: `(rows, terms)`, each term's likeliest part of the data, for one column of them.
        surprise: -2 log of the density of the data and the variances, up to a constant.
    """

    variances: np.ndarray
    freedom: np.ndarray
    parts: np.ndarray
    surprise: float


def likeliest(
    terms: Sequence[Term], y: np.ndarray, robust: bool = False, earlier: np.ndarray | None = None
) -> Estimate:
    """The variances of `terms` for the data y `(rows, count)`; see `Posterior`.

    If `robust`, rows far beyond the median's scatter have next to no say. `earlier` are the
    variances `(terms,)` of a like problem.
    """
    search = _Search(terms, y)
    posterior = search.descend(earlier)
    for _ in range(_ROBUST_ROUNDS * robust):
        squares = posterior.squares * search.inflation / posterior.spare
        typical = max(float(np.median(squares)) / _MEDIAN_SQUARE, 1e-300)
        search.inflation = 1 + (squares / typical / OUTLIER**2) ** 2
        posterior = search.descend(posterior.variances)
    surprise = posterior.surprise + search.implausibility(posterior.variances)
    return Estimate(posterior.variances, posterior.used, posterior.parts(), surprise)


def _precision(terms: Sequence[Term]) -> np.ndarray:
    """The inverse covariance of the normal priors on the log variances; zero without one."""
    leaning = [k for k, term in enumerate(terms) if np.isfinite(term.belief.doubt)]
    covariance = np.zeros((len(leaning), len(leaning)))
    for row, k in enumerate(leaning):
        belief = terms[k].belief
        whole = (2 * np.log(belief.doubt)) ** 2
        if belief.kinship:
            kin = [
                terms[j].name == terms[k].name and bool(terms[j].belief.kinship) for j in leaning
            ]
            covariance[row, kin] = whole - (2 * np.log(belief.kinship)) ** 2
        covariance[row, row] = whole
    precision = np.zeros((len(terms), len(terms)))
    precision[np.ix_(leaning, leaning)] = np.linalg.inv(covariance)
    return precision


class _Search:
    """Newton's method on the log variances."""

    def __init__(self, terms: Sequence[Term], y: np.ndarray) -> None:
        beliefs = [term.belief for term in terms]
        self.inflation = np.ones(len(y))
        self._stacked = Stacked.of(terms)
        self._y = y
        self._least = np.array([belief.least for belief in beliefs])
        self._most = np.array([belief.most for belief in beliefs])
        self._typical = np.array([belief.typical for belief in beliefs])
        self._stiffness = _precision(terms)
        self._reluctance = np.array([belief.reluctance for belief in beliefs])

    def _start(self) -> np.ndarray:
        """A variance falls quickly from too large a start, but others mask too small a one."""
        stacked = self._stacked
        energy = float(np.sum(self._y**2 / self.inflation[:, None])) + 1e-12
        loudness = stacked.scatters.sum(axis=1)
        np.maximum.at(loudness, stacked.owner, stacked.squares.sum(axis=0))
        variances = energy / np.where(loudness > 0, loudness, np.inf)
        leans = self._stiffness.diagonal() > 0
        variances = np.where(leans, np.minimum(variances, self._typical), variances)
        return np.clip(variances, self._least, self._most)

    def implausibility(self, variances: np.ndarray) -> float:
        """-2 log of the normal priors on the log variances."""
        logs = self._logs(variances)
        return float(logs @ self._stiffness @ logs)

    def descend(self, earlier: np.ndarray | None) -> Posterior:
        """The likelier end from a loud start and, if errors above the noise remain, a quiet one."""
        stacked = self._stacked
        start = self._start()
        power = np.bincount(stacked.owner, stacked.squares.sum(axis=0), len(start))
        scatters = stacked.scatters.sum(axis=1)
        if earlier is not None and stacked.columns.size * len(stacked.owner) > _COSTLY:
            # A term that had fallen silent gets another chance, as loud as the noise.
            audible = earlier @ scatters / np.where(power + scatters > 0, power + scatters, np.inf)
            start = np.where(earlier > 0, earlier, audible)
            return self._descend_from(np.clip(start, self._least, self._most))
        loud = self._descend_from(start)
        is_error = (self._reluctance > 0) & (power > 0)
        scatter = loud.variances @ scatters
        if (loud.variances * power)[is_error].sum() <= scatter:
            return loud
        start[is_error] = scatter / power[is_error]
        quiet = self._descend_from(np.clip(start, self._least, self._most))
        return min(loud, quiet, key=self._cost)

    def _cost(self, posterior: Posterior) -> float:
        price = self._reluctance @ (posterior.variances > 0)
        return posterior.surprise + self.implausibility(posterior.variances) + float(price)

    def _descend_from(self, start: np.ndarray) -> Posterior:
        """Reluctance comes second, or it would silence terms that louder ones mask at the start."""
        posterior = self._posterior(start)
        for reluctance, slight in ((0 * self._reluctance, _ROUGH), (self._reluctance, _SLIGHT)):
            for _ in range(_MOST_STEPS):
                for step in self._steps(posterior, reluctance):
                    trial, fall = self._try(posterior, step, reluctance)
                    if fall > 0:
                        posterior = trial
                        break
                if fall < slight:
                    break
        return posterior

    def _try(
        self, posterior: Posterior, step: np.ndarray, reluctance: np.ndarray
    ) -> tuple[Posterior, float]:
        """The posterior after a step in the log variances, and the fall of -2 log density."""
        before = posterior.variances
        after = np.clip(before * np.exp(step), self._least, self._most)
        moved = self._logs(after) - self._logs(before)
        # A term rests only where it takes more than its reluctance. One that uses next to nothing
        # takes ever less as it falls, and would go to zero by ever the same steps.
        is_spent = (posterior.used < 0.5) & (posterior.taken < reluctance / 2) & (before > 0)
        moved[is_spent] = -_LONGEST
        trial = self._posterior(after * ~is_spent)
        fall = posterior.surprise - trial.surprise - reluctance @ moved
        return trial, fall + self.implausibility(before) - self.implausibility(trial.variances)

    def _posterior(self, variances: np.ndarray) -> Posterior:
        return Posterior(self._stacked, variances, self._y, self.inflation)

    def _logs(self, variances: np.ndarray) -> np.ndarray:
        return np.log(np.where(variances > 0, variances / self._typical, 1))

    def _steps(self, posterior: Posterior, reluctance: np.ndarray) -> list[np.ndarray]:
        """Changes of the log variances to try, from the boldest to the surest."""
        variances = posterior.variances
        lean = 2 * self._stiffness @ self._logs(variances)
        calming = 2 * self._stiffness.diagonal() + 1e-12
        down = posterior.used + reluctance + np.maximum(lean, 0) + calming
        up = posterior.taken + np.maximum(-lean, 0) + calming
        blocked = np.where(up > down, variances >= self._most, variances <= self._least)
        free = ~blocked & (variances > 0)
        up = up[free]
        down = down[free]
        # MacKay's step is exact for a term that stands alone, and creeps where two compete.
        alone = np.log(up / down)
        curvature = (posterior.information() + 2 * self._stiffness)[np.ix_(free, free)]
        curvature += np.diag(np.maximum(down - up, 0) + 0.01 * up)
        shares = np.linalg.solve(curvature, up - down)
        # As the share by which a variance or its inverse falls, Newton's step is exact there too.
        newton = -np.sign(shares) * np.log(np.maximum(1 - abs(shares), np.exp(-_LONGEST)))
        newton = np.minimum(newton, np.maximum(2 * alone, 1))
        steps = np.zeros((4, len(variances)))
        steps[:, free] = np.clip([newton, newton / 3, alone, alone / 4], -_LONGEST, _LONGEST)
        return list(steps)
