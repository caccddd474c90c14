"""A user's own regulariser. Its Hessian is only ever applied to vectors."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lobpcg

from forward.support.arrays import namespace
from forward.support.errors import InputError
from inverse.linear.krylov import conjugate_gradients, probe_diagonal
from inverse.linear.quadratic import Quadratic
from inverse.priors.penalty import Penalty
from inverse.support import Array

_FLATTEST = 1e-4  # the least curvature that a step assumes, over the mean
_PROBES = 64


class Custom(Penalty):
    """A JAX `function` of x `(size,)`. It must be finite at the start, with its gradient."""

    def __init__(self, function: Callable[[Array], Array], size: int) -> None:
        def curvature(x: Array, direction: Array) -> Array:
            return jax.jvp(jax.grad(function), (x,), (direction,))[1]

        self._value = jax.jit(function)
        self._gradient = jax.jit(jax.grad(function))
        self._curvature = jax.jit(jax.vmap(curvature, (None, 1), 1))
        self._latest: tuple[np.ndarray, Penalty] | None = None
        try:
            value = self._value(np.zeros(size))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "regularizer must be a function that JAX can differentiate. Write it with "
                "jax.numpy in place of numpy, and without if or float() on the medium's values."
            ) from error
        if np.shape(value) != () or value.dtype.kind == "c":
            raise InputError(f"regularizer must return one real number, got {value!r:.60}.")
        if not np.isfinite(value) or not np.isfinite(self.gradient(np.zeros(size))).all():
            raise InputError(
                "regularizer or its gradient is not finite at the initial medium. Round off "
                "roots and norms, as in sqrt(x**2 + 1e-6)."
            )

    @property
    def name(self) -> str:
        return "function"

    def value(self, x: Array) -> Array:
        return namespace(x).asarray(self._value(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._gradient(x)) / 2

    def bound(self, x: np.ndarray) -> Quadratic:
        return self.near(x).bound(x)

    def near(self, x: np.ndarray) -> Penalty:
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = x, self._expand(x)
        return self._latest[1]

    def _expand(self, x: np.ndarray) -> Penalty:
        """To second order, with a ridge wherever that alone would not be convex."""
        size = len(x)
        gradient = self.gradient(x)

        def curve(v: np.ndarray) -> np.ndarray:
            columns = np.asarray(v, float).reshape(size, -1)
            return np.asarray(self._curvature(x, columns)).reshape(v.shape) / 2

        diagonal = np.abs(probe_diagonal(curve, size, _PROBES))
        # Where R is flat or has a kink, the secant to the start gives it a scale.
        secant = abs(gradient @ x) / (x @ x) if x.any() else 0.0
        scale = diagonal.mean() or secant or 1.0
        least = max(_FLATTEST * scale, secant - diagonal.mean())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a rough eigenvalue will do
            guess = np.random.default_rng(0).normal(size=(size, 1))
            lowest = lobpcg(curve, guess, tol=least, maxiter=200, largest=False)[0][0]
        ridge = max(least - lowest, 0) + max(-lowest, 0)

        def convex(v: np.ndarray) -> np.ndarray:
            return curve(v) + ridge * v

        diagonal = np.maximum(diagonal + ridge, least)
        centre = x - conjugate_gradients(convex, lambda r: r / diagonal, gradient, 1e-10)
        matrix = LinearOperator((size, size), convex, matmat=convex, dtype=float)
        return _Expansion(Quadratic(matrix, diagonal, centre, sparse.csr_array((size, 0))))


@dataclass(frozen=True, eq=False)
class _Expansion(Penalty):
    form: Quadratic

    @property
    def name(self) -> str:
        return "function"

    def value(self, x: Array) -> Array:
        return (x - self.form.centre) @ self.form.gradient(x)

    def bound(self, x: np.ndarray) -> Quadratic:
        return self.form
