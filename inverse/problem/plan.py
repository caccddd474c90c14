"""From the estimated variances to a tuning, and to the linearised problem's minimum under it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from inverse.assumptions import CAUTION, CELL_ERROR, FAINT_PRIOR, NEGLIGIBLE, SETTLED
from inverse.evidence.beta import Curves
from inverse.evidence.variances import Estimate
from inverse.linear.least_squares import LeastSquares, Squares
from inverse.linear.spectrum import Spectrum, Visible
from inverse.linear.whitening import Whitening
from inverse.problem.linearized import Linearized
from inverse.problem.objective import Problem, Tuning

TOLERANCE = 1e-3
_PASSES = 10


@dataclass(frozen=True, eq=False)
class Plan:
    """The linearised problem, solved under one tuning.

    Attributes:
        estimate: the variances that the data show here, whatever the tuning.
        target: the minimiser.
        evidence: how strongly the data call for any change at all; see `Curves`.
    """

    linear: Linearized
    estimate: Estimate
    tuning: Tuning
    whiten: Whitening
    system: LeastSquares
    target: np.ndarray
    evidence: float

    def promise(self, z: np.ndarray) -> float:
        """How far the objective would fall from here to z, if light were linear."""
        fall = self.system.value(self.system.x) - self.system.value(z)
        return self.linear.problem.alpha * fall / 2


def plan(
    linear: Linearized, estimate: Estimate, held: Tuning | None = None, tolerance: float = TOLERANCE
) -> Plan:
    """Under the tuning that the estimate calls for, or under `held` if that is as good.

    For total variation, β depends on the image, and the two are settled in turn.
    """
    problem = linear.problem
    covariance = problem.errors.in_force(
        estimate.variances, problem.rule, _hidden(problem, estimate)
    )
    if held and held.covariance.distance(covariance) < SETTLED:
        covariance = held.covariance
    z = linear.point.x
    beta = held.beta if held else np.nan
    whiten = linear.whitening(covariance, z)
    squares = linear.squares(whiten)
    if not (problem.penalty.quadratic or z.any()):
        # Reweighting takes long to grow an image from a flat one. The Gaussian's is there at once.
        weight = _broad_curves(linear, squares, z).likeliest()
        z = _system(linear, squares, problem.alpha * weight, tolerance).minimize(z, reweightings=1)
    for _ in range(_PASSES):
        curves, spectrum = _curves(linear, whiten, squares, z)
        chosen = choose_beta(problem, curves)
        is_settled = chosen == beta or abs(np.log(chosen / beta)) < SETTLED
        beta = beta if is_settled else chosen
        if spectrum:
            white = whiten(linear.unexplained[:, 0])
            z = spectrum.visible.prior.centre + spectrum.solve(white, beta / problem.alpha)
        if is_settled or (problem.penalty.quadratic and not problem.misfit.robust):
            break
        z = _system(linear, squares, beta, tolerance).minimize(z, reweightings=2)
        if problem.misfit.robust:
            whiten = linear.whitening(covariance, z)
            squares = linear.squares(whiten)
    system = _system(linear, squares, beta, tolerance)
    tuning = Tuning(covariance, beta)
    found = Plan(linear, estimate, tuning, whiten, system, system.minimize(z), curves.evidence())
    if held and covariance is held.covariance and beta == held.beta:
        return replace(found, tuning=held)
    return replace(found, tuning=replace(tuning, occam=_occam(found)))


def replan(earlier: Plan, tuning: Tuning) -> Plan:
    """The same linearisation, under another tuning."""
    linear = earlier.linear
    whiten = linear.whitening(tuning.covariance, linear.point.x)
    system = _system(linear, linear.squares(whiten), tuning.beta, earlier.system.tolerance)
    target = system.minimize(linear.point.x)
    evidence = _curves(linear, whiten, system.squares, target)[0].evidence()
    return Plan(linear, earlier.estimate, tuning, whiten, system, target, evidence)


def choose_beta(problem: Problem, curves: Curves) -> float:
    """β by the problem's rule, or as it was given."""
    rows = problem.rows.freedom
    if problem.rule is None:
        return float(problem.options.beta)
    if problem.rule == "auto" or not curves.squares.any():
        weight = curves.likeliest() * (1 if problem.penalty.quadratic else CAUTION)
    else:
        weight = curves.discrepancy(rows) if problem.rule == "discrepancy" else curves.corner()
    weight = max(weight, problem.penalty.limits[0])
    if problem.is_determined:
        # A few parameters that can fit the data exactly have no noise to be guarded from.
        weight *= float(np.clip(curves.rest / rows, FAINT_PRIOR, 1))
    return problem.alpha * weight


def _hidden(problem: Problem, estimate: Estimate) -> float:
    """The share of the readings by which the cells may err, and the data not show it.

    Without a reference they err on the whole reading, and not on its change alone. A strong image
    takes that error for its own, as spots under the optodes or a ring.
    """
    if problem.is_relative:
        return 0.0
    signal = np.sqrt(np.mean((estimate.parts[:, -1] * problem.rows.sigma) ** 2))
    return float(min(CELL_ERROR, NEGLIGIBLE * signal))


def _system(linear: Linearized, squares: Squares, beta: float, tolerance: float) -> LeastSquares:
    """The linearised objective, over α / 2."""
    problem = linear.problem
    x = linear.point.x
    unknowns = problem.unknowns
    penalty = problem.penalty.near(x)
    weight = beta / problem.alpha
    return LeastSquares(squares, penalty, weight, x, unknowns.metric, unknowns.lowest, tolerance)


def _curves(
    linear: Linearized, whiten: Whitening, squares: Squares, z: np.ndarray
) -> tuple[Curves, Spectrum | None]:
    """Under the Gaussian that stands for the prior near z; with its spectrum, if that is needed.

    Only the leading patterns count. The last one holds the noise of all that they leave out, which
    would pass for a strong signal in one faint pattern.
    """
    problem = linear.problem
    penalty = problem.penalty
    if penalty.quadratic:
        spectrum = Spectrum.of(linear.visible.leading(), whiten)
        return Curves.of(spectrum, whiten(linear.unexplained), penalty.limits), spectrum
    if problem.rule in ("auto", None):
        return _broad_curves(linear, squares, z), None
    # The other rules are about the very residual that a weight leaves.
    spectrum = Spectrum.of(Visible.of(linear.jacobian.leading(), penalty.bound(z)), whiten)
    return Curves.of(spectrum, whiten(linear.unexplained), (0.0, np.inf)), spectrum


def _broad_curves(linear: Linearized, squares: Squares, z: np.ndarray) -> Curves:
    leading = squares.leading(linear.jacobian.rank)
    return Curves.of_diagonal(leading, linear.problem.penalty.broad(z))


def _occam(found: Plan) -> float:
    """What makes the surprise at the target that of the estimate, with a margin.

    The estimate's log determinant holds at the point of linearisation. On the way to the target,
    each singular value that the image uses may grow by about the largest factor in the step. The
    margin allows for that, and so a later, surer choice can take this one's place.
    """
    problem = found.linear.problem
    point = found.linear.point
    least = problem.value(point, found.tuning) - found.promise(found.target)
    if np.isfinite(problem.unknowns.lowest):
        # The estimate knows no bound, and fits within the noise. Where a bound keeps the target
        # from that, later steps would reach a surprise that no later choice could match.
        misfit = 2 * least - found.tuning.beta * float(problem.penalty.value(found.target))
        least -= max(misfit - problem.alpha * problem.rows.freedom, 0) / 2
    stride = np.abs(np.arcsinh(found.target) - np.arcsinh(point.x)).max()
    margin = 2 * found.estimate.freedom[-1] * stride
    return float(found.estimate.surprise + margin - 2 * least / problem.alpha)
