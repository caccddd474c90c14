"""Gauss-Newton steps, with Levenberg-Marquardt damping once a step disappoints."""

from dataclasses import replace

import numpy as np

from inverse.linear.least_squares import Squares
from inverse.problem.evaluator import Evaluator
from inverse.problem.linearized import raw_residual
from inverse.problem.objective import Point
from inverse.problem.plan import Plan
from inverse.unknowns.maps import FieldMap, Map

_LONGEST = 1.5  # of a step, in the logarithm of any value
_ATTEMPTS = 10


class GaussNewton:
    """Its state is the damping, which follows the share of a promised fall that a step keeps
    (Nocedal and Wright, Numerical Optimization, chapter 4)."""

    name = "gauss-newton"
    period = 1
    limit = 50

    def __init__(self) -> None:
        self.state = [np.zeros(())]

    def retune(self) -> None:
        """The damping serves on."""

    def step(self, evaluator: Evaluator, point: Point, plan: Plan) -> Point | None:
        found, damping = _descend(evaluator, point, plan, float(self.state[0]))
        self.state = [np.array(damping)]
        return found


def _descend(
    evaluator: Evaluator, point: Point, plan: Plan, damping: float
) -> tuple[Point | None, float]:
    """A point with a lower objective, or None, and the damping to go on with."""
    problem = evaluator.problem
    unknowns = problem.unknowns

    def value(at: Point | None) -> float:
        return problem.value(at, plan.tuning)

    before = value(point)
    for _ in range(_ATTEMPTS):
        target = plan.system.minimize(point.x, damping) if damping else plan.target
        x = _within_stride(unknowns, point.x, target)
        promised = plan.promise(x)
        if not promised > 1e-14 * before:
            break
        trial = evaluator.point(x)
        kept = (before - value(trial)) / promised
        if trial is not None and -100 < kept < 0.25:
            corrected = _within_stride(unknowns, point.x, _corrected(plan, trial, damping))
            trial = min(trial, evaluator.point(corrected), key=value)
            kept = (before - value(trial)) / promised
        if kept < 0.25:
            # As much damping as the model has curvature along this step would halve it.
            curvature = 2 * promised / problem.alpha / (unknowns.metric @ (x - point.x) ** 2)
            damping = max(4 * damping, curvature)
        elif kept > 0.5:
            damping /= 10 if kept > 0.8 else 3
        if kept > 0:
            return trial, damping
    return None, 0.0


def _corrected(plan: Plan, trial: Point, damping: float) -> np.ndarray:
    """In a curved valley a step may be good, but run up the wall. This brings it back down, with
    the old Jacobian and the new residual."""
    linear = plan.linear
    residual = raw_residual(linear.problem, trial, plan.tuning.covariance)
    squares = Squares.of(linear.jacobian, plan.whiten, linear.jacobian.times(trial.x) - residual)
    return replace(plan.system, squares=squares).minimize(trial.x, damping)


def _within_stride(unknowns: Map, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    if isinstance(unknowns, FieldMap) and np.isinf(unknowns.lowest):
        while np.abs(np.arcsinh(target) - np.arcsinh(x)).max() > _LONGEST:
            target = x + 0.8 * (target - x)
    return target
