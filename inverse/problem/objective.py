"""Fu and Tang's objective, α/2 ‖(predicted − measured) / noise‖² + β/2 × penalty."""

from __future__ import annotations

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from inverse.data.errors import Errors
from inverse.data.misfit import Fit, Misfit, Prediction
from inverse.data.rows import Rows
from inverse.evidence.terms import Covariance
from inverse.problem.exterior import Exterior
from inverse.problem.setup import Setup
from inverse.support import Array
from inverse.unknowns.maps import Coefficients


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters, their coefficients, and what the model predicts there.

    Attributes:
        exterior: the outside that was held for this prediction, if any was.
    """

    x: np.ndarray
    coefficients: Coefficients
    prediction: Prediction
    exterior: Exterior | None = None
    fits: WeakKeyDictionary[Covariance, Fit] = field(default_factory=WeakKeyDictionary)


@dataclass(frozen=True, eq=False)
class Tuning:
    """One choice of the variances: those of the errors, and the image's, which is α / β.

    Attributes:
        occam: what turns 2 / α times the objective into -2 log evidence. It is the price of the
            freedom that these variances grant, and puts all choices on one scale.
    """

    covariance: Covariance
    beta: float
    occam: float = 0.0


@dataclass(frozen=True, eq=False)
class Problem(Setup):
    """A setup, completed by the light in the initial medium."""

    misfit: Misfit
    errors: Errors
    start: Point

    @property
    def rows(self) -> Rows:
        return self.misfit.rows

    @property
    def is_determined(self) -> bool:
        """Whether the parameters are few enough for the data alone to fix them."""
        return not self.unknowns.per_cell and self.unknowns.size <= self.rows.freedom

    @property
    def is_relative(self) -> bool:
        """Whether there is a reference."""
        return self.options.reference is not None

    def as_given(self) -> Tuning:
        """The noise and β that the user stated."""
        return Tuning(self.errors.as_given, 0.0 if self.rule else float(self.options.beta))

    def fit(self, point: Point, covariance: Covariance) -> Fit:
        if covariance not in point.fits:
            point.fits[covariance] = self.misfit.fit(point.prediction, covariance)
        return point.fits[covariance]

    def total(self, x: Array, fit: Fit, tuning: Tuning) -> Array:
        """The objective, for NumPy and JAX arrays."""
        misfit = self.misfit.value(fit, tuning.covariance)
        return (self.alpha * misfit + tuning.beta * self.penalty.value(x)) / 2

    def value(self, point: Point | None, tuning: Tuning) -> float:
        """The objective at a point; infinite where there is none."""
        if point is None:
            return np.inf
        return float(self.total(point.x, self.fit(point, tuning.covariance), tuning))

    def surprise(self, point: Point, tuning: Tuning) -> float:
        """-2 log evidence by Laplace's approximation, were the point the objective's minimum."""
        return 2 * self.value(point, tuning) / self.alpha + tuning.occam

    def mean_square(self, point: Point, covariance: Covariance) -> float:
        """See `Errors.mean_square`."""
        return self.errors.mean_square(self.misfit, self.fit(point, covariance), covariance)
