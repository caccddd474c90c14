"""What a finished fit holds, in the terms that its doubts need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inverse.assumptions import SIGNIFICANT
from inverse.data.misfit import Fit
from inverse.evidence.terms import Covariance
from inverse.evidence.variances import Estimate
from inverse.linear.whitening import Whitening
from inverse.problem.linearized import Linearized
from inverse.problem.objective import Point, Problem
from inverse.problem.plan import Plan
from inverse.problem.setup import Setup
from inverse.unknowns.maps import FieldMap


@dataclass(frozen=True, eq=False)
class Findings:
    """The last `point`, and the last `plan`, which was made at it or one short step before."""

    point: Point
    plan: Plan

    @property
    def problem(self) -> Problem:
        return self.plan.linear.problem

    @property
    def covariance(self) -> Covariance:
        return self.plan.tuning.covariance

    @property
    def fit(self) -> Fit:
        return self.problem.fit(self.point, self.covariance)

    @property
    def shows_change(self) -> bool:
        return self.plan.evidence > SIGNIFICANT

    @cached_property
    def misfit(self) -> float:
        """The mean squared residual, over the variance in force or a larger one that was found."""
        terms = self.problem.errors.terms
        found = Covariance(terms, self.plan.estimate.variances[: len(terms)])
        return float(
            np.mean(self.fit.residual**2 / np.maximum(found.scatter, self.covariance.scatter))
        )

    @cached_property
    def set_aside(self) -> tuple[float, str] | None:
        """The size of the errors that nobody announced, and the name of the largest."""
        parts = self.problem.errors.set_aside(self.fit, self.covariance)
        if not parts:
            return None
        sizes = {name: size_of(self.plan.linear, part) for name, part in parts.items()}
        total = np.sum(list(parts.values()), axis=0)
        return size_of(self.plan.linear, total), max(sizes, key=sizes.__getitem__)

    @cached_property
    def signal(self) -> float:
        """The size of the image's effect. Without a reference, a uniform one may be the model's."""
        problem = self.problem
        shown = self.point.x if problem.is_relative else details(problem, self.point.x)
        return size_of(self.plan.linear, self.plan.linear.jacobian.times(shown))


def size_of(linear: Linearized, rows: np.ndarray) -> float:
    """The rms of `(rows,)` as a share of the readings, less what free gains explain."""
    as_shares = Whitening.of(linear.problem.rows.sigma, 100 * linear.free)
    return float(np.sqrt(np.mean(as_shares(rows) ** 2)))


def details(problem: Setup, x: np.ndarray) -> np.ndarray:
    """x without the level of each field."""
    if not isinstance(problem.unknowns, FieldMap):
        return x
    if problem.unknowns.backdrop is not None:
        return x * ~problem.unknowns.is_level
    fields = x.reshape(len(problem.unknowns.names), -1)
    return (fields - np.median(fields, axis=1, keepdims=True)).ravel()


def noise_of(problem: Problem, estimate: Estimate) -> tuple[float, float | None]:
    """A result's `noise` and `phase_noise`."""
    return problem.rows.typical_noise(problem.errors.levels(estimate.variances))


def noise_text(problem: Problem, estimate: Estimate) -> str:
    level, phase = noise_of(problem, estimate)
    return f"the noise is put at {level:.2%}" + ("." if phase is None else f" and {phase:.2g}°.")
