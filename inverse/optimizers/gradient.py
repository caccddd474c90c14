"""Steps by an optax transformation."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from forward.support.errors import InputError
from inverse.problem.evaluator import Evaluator
from inverse.problem.objective import Point, Tuning
from inverse.problem.plan import Plan
from inverse.support import Array

Transformation: TypeAlias = optax.GradientTransformation | optax.MultiSteps


class Optax:
    """An optax transformation, line searches included.

    It runs eagerly: its loops are then Python's, so nothing is compiled per problem, no solve
    runs inside a callback, and Ctrl-C arrives.
    """

    period = 25
    limit = 1000

    def __init__(self, transformation: optax.GradientTransformation, name: str, size: int) -> None:
        self.name = name
        self._size = size
        self._transformation = optax.with_extra_args_support(transformation)
        self._state = self._transformation.init(jnp.zeros(size))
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

    def retune(self) -> None:
        self._latest = None
        # L-BFGS remembers the old objective's gradients. Schedules and momentum may go on.
        remembers = optax.tree_utils.tree_get_all_with_path(self._state, "diff_params_memory")
        if remembers:
            self._state = self._transformation.init(jnp.zeros(self._size))

    def _at(
        self, evaluator: Evaluator, tuning: Tuning, x: Array, known: Point | None = None
    ) -> tuple[Point | None, np.ndarray]:
        """The point at x and its gradient. A line search ends where the next step begins."""
        x = np.asarray(x, float)
        if self._latest is None or not np.allclose(x, self._latest[0].x, rtol=1e-14, atol=0):
            with jax.disable_jit(False):
                point = known or evaluator.point(x)
                if point is None:
                    return None, np.zeros(len(x))
                self._latest = point, evaluator.gradient(point, tuning)
        return self._latest

    def step(self, evaluator: Evaluator, point: Point, plan: Plan) -> Point | None:
        # Per unit volume, a step means the same on every mesh and in cells of every size.
        metric = evaluator.problem.unknowns.metric
        at = partial(self._at, evaluator, plan.tuning)
        scale = np.sqrt(metric / metric.mean())

        def evaluate(scaled: Array, known: Point | None = None) -> tuple[jax.Array, jax.Array]:
            found, gradient = at(np.asarray(scaled) / scale, known)
            with jax.disable_jit(False):
                value = evaluator.problem.value(found, plan.tuning)
            return jnp.asarray(np.float64(value)), jnp.asarray(gradient / scale)

        def along(primals: tuple[Array], tangents: tuple[Array]) -> tuple[jax.Array, jax.Array]:
            value, gradient = evaluate(primals[0])
            return value, gradient @ tangents[0]

        function: Any = jax.custom_jvp(lambda scaled: evaluate(scaled)[0])
        function.defjvp(along)
        scaled = jnp.asarray(point.x * scale)
        value, gradient = evaluate(scaled, point)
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
        return at(np.asarray(scaled + update) / scale)[0]


class _NeedsObjective(Exception):
    """The transformation has a line search, which must call the solver eagerly."""


def _no_objective(*_: object, **__: object) -> None:
    raise _NeedsObjective


def _update(
    transformation: optax.GradientTransformationExtraArgs,
    function: Callable[..., Array],
    gradient: Array,
    state: optax.OptState,
    x: Array,
    value: Array,
) -> tuple[Array, optax.OptState]:
    return transformation.update(gradient, state, x, value=value, grad=gradient, value_fn=function)


def usable(optimizer: Transformation, size: int) -> optax.GradientTransformationExtraArgs:
    """A user's optimiser as one that steps a flat vector. It is tried before the first solve."""
    x = jnp.zeros(size)
    logger = logging.getLogger("absl")
    # Lookahead logs that it is given no slow parameters, which `_with_slow_copy` adds.
    quiet = logging.Filter("nothing")
    logger.addFilter(quiet)
    try:
        given = optax.with_extra_args_support(
            optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
            if isinstance(optimizer, optax.MultiSteps)
            else optimizer
        )
        if optax.tree_utils.tree_get_all_with_path(given.init(x), "steps_since_sync"):
            given = _with_slow_copy(given, x)
        with suppress(jax.errors.JAXTypeError):  # one that cannot be traced runs eagerly
            jax.eval_shape(partial(_update, given, jnp.sum), x, given.init(x), x, x.sum())
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "optimizer cannot step a flat vector when given its gradient, and value, grad and "
            f"value_fn ({error!s:.200}). Choose another, or run your own loop on objective."
        ) from error
    finally:
        logger.removeFilter(quiet)
    return given


def _with_slow_copy(
    lookahead: optax.GradientTransformationExtraArgs, start: Array
) -> optax.GradientTransformationExtraArgs:
    """The loop holds the fast parameters, and the state how far the slow ones lag behind."""
    first = lookahead.init(start), jnp.zeros_like(start)

    def update(gradient: Array, state: Any, x: Array = None, **extra: Any) -> tuple[Array, Any]:
        inner, lag = state
        steps: Any
        steps, inner = lookahead.update(gradient, inner, optax.LookaheadParams(x, x + lag), **extra)
        return steps.fast, (inner, lag + steps.slow - steps.fast)

    return optax.GradientTransformationExtraArgs(lambda _: first, update)  # type: ignore[arg-type]


def _is_key(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@cache
def lbfgs() -> optax.GradientTransformation:
    """optax's L-BFGS, with the part that needs no transport solve compiled."""
    direction = optax.scale_by_lbfgs(memory_size=20)
    compiled = jax.jit(direction.update)

    def update(
        gradient: Array, state: optax.OptState, x: Array = None
    ) -> tuple[Array, optax.OptState]:
        with jax.disable_jit(False):
            return compiled(gradient, state, x)

    return optax.chain(
        optax.GradientTransformation(direction.init, update),  # type: ignore[arg-type]
        optax.scale(-1.0),
        optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )
