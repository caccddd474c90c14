"""A regulariser bound to the parameters of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from inverse.linear.jacobian import Jacobian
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

    @property
    def gaussian_limits(self) -> tuple[float, float]:
        """Those for the weight of `bound`, which far from the image has another scale than R."""
        return self.limits if self.quadratic else (0.0, np.inf)

    @abstractmethod
    def value(self, x: Array) -> Array:
        """R(x), for NumPy and JAX arrays."""

    @abstractmethod
    def bound(self, x: np.ndarray) -> Quadratic:
        """A quadratic with R's gradient at x."""

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient of R / 2."""
        return self.bound(x).gradient(x)

    def near(self, x: np.ndarray) -> Penalty:
        """What stands for R, up to a constant, while a step from x is planned."""
        return self

    def suited(self, jacobian: Jacobian, change: np.ndarray) -> Penalty:
        """R for this probe and these data, from the Jacobian and the residual at the start."""
        return self


@dataclass(frozen=True, eq=False)
class Squares(Penalty):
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
