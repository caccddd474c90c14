"""The objective as a JAX function, for users who bring their own loop."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from forward.medium import Medium
from forward.support.checks import positive
from forward.support.errors import InputError
from inverse import binding
from inverse.problem import Problem
from inverse.support import check_cells


class Objective:
    """A JAX function, made by `objective`, that `jit`, `grad` and `vmap` accept.

    Call it with a flat vector of parameters. Any real vector is allowed, and `start` gives the
    initial medium. With unknowns per cell and no bounds, it also takes a Medium.
    """

    def __init__(self, problem: Problem, takes_media: bool) -> None:
        self._problem, self._takes_media = problem, takes_media

    @property
    def start(self) -> jax.Array:
        """The parameters to start from: zeros."""
        return jnp.zeros(self._problem.map.size)

    def medium(self, x: Any) -> Any:
        """The Medium that parameters give, or one per wavelength."""
        if np.shape(x) != (self._problem.map.size,):
            raise InputError(
                f"The parameters have shape {np.shape(x)}, expected ({self._problem.map.size},). "
                "Begin with the objective's start."
            )
        return binding.apply(self._problem.media, jnp.asarray(x, float))

    def _parameters(self, medium: Medium) -> jax.Array:
        problem = self._problem
        if not self._takes_media or problem.map.index is None:
            raise InputError(
                "With a parameter map or bounds, the objective takes a vector and not a Medium. "
                "Begin with the objective's start."
            )
        free, parts = problem.map.index >= 0, []
        for name in problem.map.names:
            check_cells(getattr(medium, name), problem.mesh, f"medium.{name}")
            now, first = (
                binding.stack([m], name, len(free))[0, free] for m in (medium, *problem.initial)
            )
            ratio = jnp.where(first > 0, now, 1) / np.where(first > 0, first, 1)
            parts.append((ratio - 1 / ratio) / 2)
        return jnp.concatenate(parts)

    def __call__(self, x: Any) -> jax.Array:
        problem = self._problem
        media: Any
        if isinstance(x, Medium):
            media, x = x, self._parameters(x)
        else:
            media = self.medium(x)
        pairs = zip(problem.models, [media] if problem.single else media, strict=True)
        return problem.total(jnp.asarray(x, float), jnp.stack([model(m) for model, m in pairs]))

    def __repr__(self) -> str:
        problem = self._problem
        return f"Objective({', '.join(problem.map.names)}: {problem.map.size} parameters)"


def objective(
    model: Any,
    data: Any,
    initial: Medium | Sequence[Medium],
    *,
    roi: Any = None,
    unknowns: Sequence[str] = ("mua",),
    noise: Any = 0.01,
    phase_noise: Any = None,
    reference: Any = None,
    reference_noise_ratio: float = 1.0,
    fit_gains: bool = False,
    misfit: str = "log",
    robust: bool = False,
    parameters: Any = None,
    bounds: Any = None,
    regularizer: Any = None,
    alpha: float = 1.0,
    beta: float = 0.0,
) -> Objective:
    """The function that `reconstruct` minimises, α/2 ‖𝔐ψ - M‖² + β/2 ℜ, for your own use.

    The arguments are those of `reconstruct`, but nothing is estimated: `noise` and `beta` are
    numbers, and `phase_noise` (degrees) is by default as many radians as `noise`. Gains are no
    parameters: each evaluation takes the best ones.

        f = objective(model, data, initial, beta=5)
        value, gradient = jax.value_and_grad(f)(f.start)
        image = f.medium(f.start - 1e-4 * gradient)
    """
    options = dict(locals())
    for name in ("noise", "phase_noise", "beta"):
        if isinstance(options[name], str) or (options[name] is None and name != "phase_noise"):
            raise InputError(
                f"objective estimates nothing, so {name} must be a number, got {options[name]!r}. "
                f"A reconstruction's result.{name} is one."
            )
    if phase_noise is None and np.iscomplexobj(data) and getattr(model, "frequency_mhz", None):
        options["phase_noise"] = np.degrees(noise)
    weight = positive(options.pop("beta"), "beta", or_zero=True)
    problem = Problem(**options)
    problem.beta = weight
    problem.prepare()
    return Objective(problem, parameters is None and bounds is None)
