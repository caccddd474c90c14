"""A regulariser bound to the parameters of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from inverse.linear.low_rank import BlockMatrix
from inverse.linear.quadratic import Quadratic
from inverse.support import Array


class Penalty(ABC):
    """The regulariser R as a function of x."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For a result's settings."""

    @property
    def quadratic(self) -> bool:
        """Whether one call of `bound` describes R everywhere that a step will look."""
        return True

    @property
    def limits(self) -> tuple[float, float]:
        """The range in which a rule looks for β / α."""
        return 0.0, np.inf

    @abstractmethod
    def value(self, x: Array) -> Array:
        """R(x), for NumPy and JAX arrays."""

    @abstractmethod
    def bound(self, x: np.ndarray) -> Quadratic:
        """A quadratic with R's gradient at x."""

    def broad(self, x: np.ndarray) -> Quadratic:
        """For an R that is not quadratic: a diagonal that prices the changes that light can show
        about as `bound` does."""
        raise NotImplementedError

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient of R / 2."""
        return self.bound(x).gradient(x)

    def near(self, x: np.ndarray) -> Penalty:
        """What stands for R, up to a constant, while a step from x is planned."""
        return self

    def suited(self, jacobian: BlockMatrix, change: np.ndarray) -> Penalty:
        """R for this probe and these data, from the Jacobian and the residual at the start."""
        return self


class Ridge(Penalty):
    """Σ x², for a few parameters."""

    @property
    def name(self) -> str:
        return "tikhonov"

    @property
    def limits(self) -> tuple[float, float]:
        # They need no help from a prior, and a narrow one would bias them.
        return 0.0, 1.0

    def value(self, x: Array) -> Array:
        return x @ x

    def bound(self, x: np.ndarray) -> Quadratic:
        return Quadratic.of_diagonal(np.ones(len(x)))
