"""The objective as a JAX function, for users who bring their own loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from forward.emission import Emitter
from forward.medium import Medium
from forward.support.arrays import namespace
from forward.support.doubts import give
from forward.support.errors import InputError
from inverse.data.files import Measured
from inverse.data.misfit import Prediction
from inverse.data.model import ForwardModel
from inverse.data.observations import with_phase_noise
from inverse.data.tissue import Media
from inverse.options import Options, takes_options
from inverse.problem.evaluator import Evaluator
from inverse.problem.objective import Problem
from inverse.problem.setup import pose, subject_of
from inverse.support import Array
from inverse.verdict.judgement import doubts_of_the_model


class Objective:
    """A JAX function, made by `objective`, that `jit`, `grad` and `vmap` accept.

    Call it with a flat vector of parameters. Any real vector is allowed, and `start` gives the
    initial medium. With unknowns per cell and no bounds, it also takes a Medium.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._tuning = problem.as_given()

    @property
    def start(self) -> jax.Array:
        """The parameters to start from: zeros."""
        return jnp.zeros(self._problem.unknowns.size)

    def medium(self, x: Array) -> Array:
        """The Medium that parameters give, or one per wavelength, or an emitter's amount."""
        unknowns = self._problem.unknowns
        if np.shape(x) != (unknowns.size,):
            raise InputError(
                f"The parameters have shape {np.shape(x)}, expected ({unknowns.size},). "
                "Begin with the objective's start."
            )
        return self._problem.subject.given(unknowns.coefficients(namespace(x).asarray(x, float)))

    def __call__(self, x: Array | Medium) -> jax.Array:
        problem = self._problem
        given = x if isinstance(x, Medium) else self.medium(x)
        vector = self._parameters(x) if isinstance(x, Medium) else jnp.asarray(x, float)
        prediction = Prediction(problem.subject.readings(given))
        fit = problem.misfit.fit(prediction, self._tuning.covariance)
        return jnp.asarray(problem.total(vector, fit, self._tuning))

    def __repr__(self) -> str:
        unknowns = self._problem.unknowns
        return f"Objective({', '.join(unknowns.names)}: {unknowns.size} parameters)"

    def _parameters(self, medium: Medium) -> jax.Array:
        """The x that gives a medium, by the inverse of `Field.values`."""
        problem = self._problem
        unknowns = problem.unknowns
        options = problem.options
        is_plain = options.parameters is None and options.bounds is None and options.outside is None
        if not (is_plain and all(hasattr(medium, name) for name in unknowns.names)):
            raise InputError(
                "With a parameter map, bounds, outside or emitted light, the objective takes a "
                "vector and not a Medium. Begin with the objective's start."
            )
        coefficients = problem.subject.coefficients(medium)
        parts = []
        for name in unknowns.names:
            start = unknowns.start[name][0, unknowns.free]
            now = jnp.asarray(coefficients[name])[0, unknowns.free]
            ratio = jnp.where(start > 0, now, 1) / np.where(start > 0, start, 1)
            parts.append((ratio - 1 / ratio) / 2)
        return jnp.concatenate(parts)


@takes_options(without=("fit_delays",), noise=0.01, phase_noise=None, beta=0.0)
def objective(
    model: ForwardModel | Emitter,
    data: ArrayLike | Measured,
    initial: Media | ArrayLike | None = None,
    **options: Any,
) -> Objective:
    """The function that `reconstruct` minimises, for your own use.

    It is α/2 ‖(predicted − measured) / noise‖² + β/2 × the regulariser's penalty.
    For emitted light, an entry of x below -1 gives no light and has no slope: keep x above that.

    The arguments are those of `reconstruct`, but nothing is estimated: `noise` and `beta` are
    numbers, and `phase_noise` (degrees) is by default as many radians as `noise`. Gains and
    positions are no parameters: each evaluation takes the best ones.

        f = objective(model, data, initial, beta=5)
        value, gradient = jax.value_and_grad(f)(f.start)
        image = f.medium(f.start - 1e-4 * gradient)
    """
    for name in ("noise", "phase_noise", "beta"):
        if isinstance(options[name], str) or (options[name] is None and name != "phase_noise"):
            raise InputError(
                f"objective estimates nothing, so {name} must be a number, got {options[name]!r}. "
                f"A reconstruction's result.{name} is one."
            )
    subject = subject_of(model, initial)
    chosen = with_phase_noise(subject, data, Options(**options))
    evaluator = Evaluator(pose(subject, data, chosen))
    problem = evaluator.problem
    give(doubts_of_the_model(problem, evaluator.light(problem.start)))
    return Objective(problem)
