"""Whether a finished fit can be trusted."""

import numpy as np

from inverse.linearized import Linearized
from inverse.problem import Point, Problem


def mean_square(problem: Problem, residual: np.ndarray) -> float:
    """The misfit per row, in units of the stated noise or, where none is, of the estimate."""
    misfit = problem.misfit
    return float(misfit.value(residual, np.where(misfit.stated, 1, problem.levels)) / len(residual))


def noise(problem: Problem, levels: np.ndarray) -> list[float]:
    """The rms noise of one reading at these levels: relative, then in radians if there is phase."""
    misfit = problem.misfit
    sigma = (misfit.sigma * levels[misfit.block] / misfit.pairing).reshape(misfit.kinds, -1)
    return np.sqrt(np.mean(sigma**2, axis=1)).tolist()


def judge(
    problem: Problem, point: Point, plan: Linearized, failure: str | None
) -> tuple[bool, str]:
    return failure is None, failure or "ok"
