"""Optimisers: each takes one step. Stopping, history and progress belong to the loop."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.linearized import Linearized
from inverse.problem import Point, Problem

_LONGEST = 1.5  # of a Gauss-Newton step, in the logarithm of any value
_ATTEMPTS = 10


class GaussNewton:
    """Gauss-Newton steps, with Levenberg-Marquardt damping once a step disappoints.

    Attributes:
        period: iterations between linearisations.
        limit: the default of `max_iterations`.
        state: arrays that a resumed run needs.
    """

    name, period, limit = "gauss-newton", 1, 50

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.state = [np.zeros(())]

    def retune(self, change: float) -> None:
        """β or the noise has changed, by this much in its logarithm."""

    def step(self, point: Point, plan: Linearized) -> Point | None:
        """A point with a lower objective, or None if none can be found."""
        problem, damping = self._problem, float(self.state[0])
        value = problem.value(point)
        point.solved = []
        for _ in range(_ATTEMPTS):
            x = self._within_stride(point.x, plan.step(damping))
            promised = plan.promise(x)
            if not promised > 1e-14 * value:
                break
            trial = problem.point(x)
            kept = (value - problem.value(trial)) / promised
            if trial is not None and -100 < kept < 0.25:
                # In a curved valley the step was good, but ran up the wall: bring it back down.
                trial.solved = []
                second = problem.point(self._within_stride(point.x, plan.correct(trial, damping)))
                trial = min(trial, second, key=problem.value)
                kept = (value - problem.value(trial)) / promised
            if kept < 0.25:
                # As much damping as the model has curvature along this step would halve it.
                curvature = 2 * promised / problem.alpha / (problem.map.metric @ (x - point.x) ** 2)
                damping = max(4 * damping, curvature)
            elif kept > 0.5:
                damping /= 10 if kept > 0.8 else 3
            if kept > 0:
                self.state = [np.array(damping)]
                return trial
        self.state = [np.zeros(())]
        return None

    def _within_stride(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        if self._problem.map.index is not None:
            while np.abs(np.arcsinh(target) - np.arcsinh(x)).max() > _LONGEST:
                target = x + 0.8 * (target - x)
        return target


class Optax:
    """Any optax transformation, line searches included.

    It runs eagerly: its loops are then Python's, so nothing is compiled per problem, no solve
    runs inside a callback, and Ctrl-C arrives.
    """

    period, limit = 25, 1000

    def __init__(self, problem: Problem, transformation: Any, name: str) -> None:
        self._problem, self.name = problem, name
        self._transformation = optax.with_extra_args_support(transformation)
        self._state = self._transformation.init(jnp.zeros(problem.map.size))
        self._latest: tuple[Point, np.ndarray] | None = None
        self._compiled: Any = jax.jit(partial(_update, self._transformation, _no_objective))

    @property
    def state(self) -> list[np.ndarray]:
        return [
            np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
            for leaf in jax.tree.leaves(self._state)
        ]

    @state.setter
    def state(self, arrays: list[np.ndarray]) -> None:
        leaves, structure = jax.tree.flatten(self._state)
        if [array.shape for array in arrays] == [array.shape for array in self.state]:
            self._state = jax.tree.unflatten(
                structure,
                [
                    jax.random.wrap_key_data(jnp.asarray(array))
                    if _is_key(leaf)
                    else jnp.asarray(array)
                    for leaf, array in zip(leaves, arrays, strict=True)
                ],
            )

    def retune(self, change: float) -> None:
        self._latest = None
        # L-BFGS remembers the old objective's gradients. Schedules and momentum may go on.
        remembers = optax.tree_utils.tree_get_all_with_path(self._state, "diff_params_memory")
        if remembers and change > 0.05:
            self._state = self._transformation.init(jnp.zeros(self._problem.map.size))

    def _at(self, x: Any, known: Point | None = None) -> tuple[Point | None, np.ndarray]:
        """The point at x and its gradient. A line search ends where the next step begins."""
        x = np.asarray(x, float)
        if self._latest is None or not np.allclose(x, self._latest[0].x, rtol=1e-14, atol=0):
            with jax.disable_jit(False):
                point = known or self._problem.point(x)
                if point is None:
                    return None, np.zeros(len(x))
                self._latest = point, self._problem.gradient(point)
        return self._latest

    def step(self, point: Point, plan: Linearized) -> Point | None:
        # Per unit volume, a step means the same on every mesh and in cells of every size.
        scale = np.sqrt(self._problem.map.metric / self._problem.map.metric.mean())

        def evaluate(scaled: Any, known: Point | None = None) -> tuple[jax.Array, jax.Array]:
            found, gradient = self._at(np.asarray(scaled) / scale, known)
            with jax.disable_jit(False):
                value = self._problem.value(found)
            return jnp.asarray(np.float64(value)), jnp.asarray(gradient / scale)

        def along(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            value, gradient = evaluate(primals[0])
            return value, gradient @ tangents[0]

        function: Any = jax.custom_jvp(lambda scaled: evaluate(scaled)[0])
        function.defjvp(along)
        scaled = jnp.asarray(point.x * scale)
        value, gradient = evaluate(scaled, point)
        point.solved = []
        arguments = gradient, self._state, scaled, value
        if self._compiled:
            # Run eagerly, a power of the step count would be compiled, and kept, at every step.
            try:
                update, self._state = self._compiled(*arguments)
            except (_NeedsObjective, jax.errors.JAXTypeError):
                self._compiled = None
        if not self._compiled:
            with jax.disable_jit():
                update, self._state = _update(self._transformation, function, *arguments)
        return self._at(np.asarray(scaled + update) / scale)[0]


class _NeedsObjective(Exception):
    """The transformation has a line search, which must call the solver eagerly."""


def _no_objective(*_: Any, **__: Any) -> None:
    raise _NeedsObjective


def _update(
    transformation: Any, function: Any, gradient: Any, state: Any, x: Any, value: Any
) -> Any:
    return transformation.update(gradient, state, x, value=value, grad=gradient, value_fn=function)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@cache
def _lbfgs() -> Any:
    """optax's L-BFGS, with the part that needs no transport solve compiled."""
    direction = optax.scale_by_lbfgs(memory_size=20)
    compiled = jax.jit(direction.update)

    def update(gradient: Any, state: Any, x: Any = None) -> Any:
        with jax.disable_jit(False):
            return compiled(gradient, state, x)

    return optax.chain(
        optax.GradientTransformation(direction.init, update),  # type: ignore[arg-type]
        optax.scale(-1.0),
        optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )


def bind(optimizer: Any, problem: Problem) -> GaussNewton | Optax:
    """The optimiser for a user's choice."""
    if isinstance(optimizer, optax.GradientTransformation):
        return Optax(problem, optimizer, "optax")
    if callable(optimizer):
        raise InputError("optimizer is a function. Call it first, as in optax.adam(0.05).")
    name = "gauss-newton" if optimizer is None else optimizer
    if choice(name, "optimizer", ("gauss-newton", "lbfgs"), " or from optax") == "lbfgs":
        return Optax(problem, _lbfgs(), "lbfgs")
    return GaussNewton(problem)
