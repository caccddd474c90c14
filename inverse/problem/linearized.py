"""The problem with the light linearised at one point, and the variances that it shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from inverse.assumptions import FAINT_PRIOR, LEFT_OUT
from inverse.data.model import Light
from inverse.evidence.terms import Belief, Covariance, Term
from inverse.evidence.variances import Estimate, likeliest
from inverse.linear import low_rank
from inverse.linear.least_squares import Squares
from inverse.linear.low_rank import LowRank
from inverse.linear.quadratic import ROUGHLY
from inverse.linear.spectrum import Visible
from inverse.linear.whitening import Whitening
from inverse.problem.evaluator import Evaluator
from inverse.problem.objective import Point, Problem, Tuning
from inverse.unknowns.maps import FieldMap

IMAGE = "the image"
_ANY_GAIN = 10.0  # the spread of a log gain that is free, far above what a residual leaves of it
_ROBUST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Linearized:
    """The residual at z is `jacobian.times(z) - y`, before any offset or error.

    Attributes:
        light: for each wavelength, at the point or at the whole solve that its exterior is from.
        visible: under the prior as it is before any image. One that had adapted to the image would
            vouch for that image's own artefacts.
        free: `(rows, count)`, patterns that cost nothing.
    """

    problem: Problem
    point: Point
    light: Sequence[Light]
    visible: Visible
    y: np.ndarray
    free: np.ndarray

    @property
    def jacobian(self) -> LowRank:
        return self.visible.jacobian

    @property
    def unexplained(self) -> np.ndarray:
        """`(rows, 1)`, y less the effect of the prior's centre."""
        return (self.y - self.jacobian.times(self.visible.prior.centre))[:, None]

    def whitening(self, covariance: Covariance, z: np.ndarray) -> Whitening:
        """For this covariance. A robust misfit discounts the rows that z leaves unexplained."""
        misfit = self.problem.misfit
        patterns = np.hstack([self.free, covariance.patterns])
        whiten = Whitening.of(covariance.scatter**-0.5, patterns)
        for _ in range(_ROBUST_ROUNDS * misfit.robust):
            residual = whiten.without_patterns(self.jacobian.times(z) - self.y)
            whiten = Whitening.of(misfit.weights(residual, covariance), patterns)
        return whiten

    def squares(self, whiten: Whitening) -> Squares:
        return Squares.of(self.jacobian, whiten, self.y)

    def estimate(
        self, data: np.ndarray, *extra: Term, earlier: np.ndarray | None = None
    ) -> Estimate:
        """The variances of `terms`, then of any `extra` ones, for data `(rows, count)`."""
        return likeliest((*self.terms, *extra), data, self.problem.misfit.robust, earlier)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The problem's errors, then what is free, and last the image."""
        problem = self.problem
        # A uniform change is as free as a gain, however small the rest of the image proves.
        level = self.jacobian.times(self._uniform)
        free = Term.shared("the offsets", np.hstack([self.free, level]), Belief.exactly(1.0))
        columns, left_out = self.jacobian.covariance(self.visible.coordinates)
        # In falling order of power, most columns are too faint to need any work.
        columns = columns @ linalg.eigh(columns.T @ columns, driver="evd")[1]
        belief = Belief()
        if problem.is_determined:
            belief = Belief.exactly(1 / FAINT_PRIOR)
        elif problem.penalty.quadratic:
            with np.errstate(divide="ignore"):
                most, least = 1 / np.array(problem.penalty.limits)
            belief = Belief(least, most)
        return *problem.errors.terms, free, Term(IMAGE, columns, left_out, belief)

    @property
    def _uniform(self) -> np.ndarray:
        """`(size, count)`, the same change of each field wherever the prior fits its level."""
        unknowns = self.problem.unknowns
        cheap = self.visible.prior.cheap
        if not (isinstance(unknowns, FieldMap) and cheap.nnz):
            return np.zeros((unknowns.size, 0))
        return np.asarray(cheap.sum(axis=1)[:, None] * unknowns.uniform)


def raw_residual(problem: Problem, point: Point, covariance: Covariance) -> np.ndarray:
    """The residual at the best offsets, with the errors' patterns left in."""
    fit = problem.fit(point, covariance)
    return fit.residual - covariance.patterns @ fit.amounts


def survey(
    evaluator: Evaluator,
    point: Point,
    tuning: Tuning,
    rank: int = 0,
    frames: np.ndarray | None = None,
    earlier: np.ndarray | None = None,
) -> tuple[Linearized, Estimate]:
    """Linearise at `point`, and estimate the variances of `Linearized.terms`.

    A large Jacobian keeps `rank` patterns at least, and more until the rest is lost in the noise.
    `frames` `(rows, count)` take the place of the problem's data. `earlier` are the variances that
    the last survey found.
    """
    problem = evaluator.problem
    covariance = tuning.covariance
    fit = problem.fit(point, covariance)
    weights = problem.misfit.weights(fit.residual, covariance)
    residual = raw_residual(problem, point, covariance)
    slopes = evaluator.slopes(point, tuning)
    prior = problem.penalty.near(point.x).bound(np.zeros_like(point.x))
    light = point.exterior.light if point.exterior else evaluator.light(point)
    rank = max(rank, low_rank.FIRST_RANK)
    # Under total variation, the visible images serve for the variances alone.
    error = ROUGHLY if problem.penalty.quadratic else ROUGHLY**0.5
    while True:
        visible = Visible.of(slopes.factors(rank, weights, residual), prior, error)
        y = visible.jacobian.times(point.x) - residual
        linear = Linearized(problem, point, light, visible, y, _ANY_GAIN * fit.by_offset)
        data = linear.unexplained if frames is None else frames
        estimate = linear.estimate(data, earlier=earlier)
        earlier = estimate.variances
        left_out = estimate.variances[-1] * linear.terms[-1].scatter
        share = np.mean(left_out / Covariance(linear.terms, estimate.variances).scatter)
        rank *= 2
        if share <= LEFT_OUT or not low_rank.affordable(rank, slopes.shape):
            return linear, estimate
        del linear, visible  # they are large
