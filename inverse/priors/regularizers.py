"""Regularisers, as users describe them.

The built-in ones are integrals over the body of u = (value / initial - initial / value) / 2,
which for small changes is the relative change, summed over the unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from forward.support.checks import positive
from inverse.support import as_labels


@dataclass(frozen=True)
class Tikhonov:
    """∫ u², which favours small changes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Spatial:
    """What the regularisers with a gradient share."""

    length: float | None = None
    labels: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.length is not None:
            vars(self).update(length=positive(self.length, "length"))
        if self.labels is not None:
            vars(self).update(labels=as_labels(self.labels))


class Smoothness(Spatial):
    """∫ w (|∇u|² + ((u - c) / length)²), which favours smooth changes.

    The weight w follows the data's sensitivity, so that deep and shallow changes compete fairly.
    The level c is free, so that a uniform change costs next to nothing. Each label has its own. It
    is zero for a label that has cells outside a region, and so for all if there are no labels.

    Attributes:
        length: in mm; by default a third of the rms distance from source to detector.
        labels: `(cells,)`, an anatomical prior: jumps between different labels are free.
    """


class TotalVariation(Spatial):
    """∫ w (|∇u| + |u - c| / length), which favours compact changes with sharp edges.

    w and c are as in `Smoothness`. For chromophores, |·| is the length of the vector of all
    concentrations, so that their edges coincide; and likewise for the scattering's two unknowns.

    Attributes:
        length: in mm; by default a twentieth of the rms distance from source to detector.
        labels: `(cells,)`, an anatomical prior: jumps between different labels are free.
    """


Regularizer = str | Tikhonov | Spatial | Callable[..., ArrayLike]
NAMED: dict[str, type[Tikhonov | Spatial]] = {
    "tikhonov": Tikhonov,
    "smoothness": Smoothness,
    "tv": TotalVariation,
}
