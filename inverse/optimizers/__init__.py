"""Optimisers: each takes one step. Stopping, history and progress belong to the loop."""

from typing import Protocol

import numpy as np

from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.optimizers.gauss_newton import GaussNewton
from inverse.optimizers.gradient import Optax, Transformation, lbfgs, usable
from inverse.problem.evaluator import Evaluator
from inverse.problem.objective import Point
from inverse.problem.plan import Plan


class Optimizer(Protocol):
    """What the loop asks of one.

    Attributes:
        period: iterations between linearisations.
        limit: the default of `max_iterations`.
        state: arrays that a resumed run needs.
    """

    name: str
    period: int
    limit: int
    state: list[np.ndarray]

    def retune(self) -> None:
        """β or the noise has changed."""

    def step(self, evaluator: Evaluator, point: Point, plan: Plan) -> Point | None:
        """The next point, or None if none can be found."""


def optimizer_for(optimizer: str | Transformation | None, size: int) -> Optimizer:
    """The optimiser for a user's choice, and `size` parameters."""
    if isinstance(optimizer, Transformation):
        return Optax(usable(optimizer, size), "optax", size)
    if callable(optimizer):
        raise InputError("optimizer is a function. Call it first, as in optax.adam(0.05).")
    name = "gauss-newton" if optimizer is None else optimizer
    if choice(name, "optimizer", ("gauss-newton", "lbfgs"), " or from optax") == "lbfgs":
        return Optax(lbfgs(), "lbfgs", size)
    return GaussNewton()
