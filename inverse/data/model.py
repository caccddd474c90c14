"""What a model must offer to be inverted. `forward.Model` does; so may a model of other physics."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.doubts import Doubt


class Light(Protocol):
    """A model's readings at one medium, and their derivatives."""

    @property
    def readings(self) -> np.ndarray:
        """`(sources, detectors, ...)`."""

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The Jacobian by a coefficient, `(readings, cells)`, for a mask `pairs` that is shaped as
        the readings, and one of cells."""

    def vjp(self, cotangent: ArrayLike) -> object:
        """Σ cotangent × Jacobian over the readings, unconjugated: `(cells,)` in an attribute for
        each coefficient."""


@runtime_checkable
class Doubting(Protocol):
    """Light that knows where it may be wrong."""

    def doubts(self, pairs: np.ndarray | None = None) -> list[Doubt]:
        """About the pairs in this mask `(sources, detectors)`."""


class ForwardModel(Protocol):
    """From a medium to readings."""

    @property
    def mesh(self) -> Mesh: ...

    @property
    def probe(self) -> Probe: ...

    @property
    def frequency_mhz(self) -> float:
        """0 if readings are real."""

    @property
    def gates_ns(self) -> np.ndarray | None:
        """The edges of a pulse's gates, if readings have that last axis."""

    @property
    def moments(self) -> bool:
        """Whether their last axis holds a pulse's total, mean time and variance."""

    @property
    def roi(self) -> np.ndarray | None:
        """The mask of the cells that may change, if the model is restricted."""

    def __call__(self, medium: Medium) -> ArrayLike:
        """The readings. Only `objective` needs this to be a JAX function."""

    def linearize(self, medium: Medium) -> Light: ...

    def adapted(self, background: Medium) -> ForwardModel:
        """A model that makes no further choice from the medium, which would make readings jump."""

    def restrict(self, background: Medium, roi: ArrayLike) -> ForwardModel:
        """A model that may be faster for media that differ from `background` only in `roi`."""

    def restriction_pays(self, background: Medium, roi: np.ndarray) -> bool:
        """Whether it would be."""

    def replace(self) -> ForwardModel:
        """The same model, unrestricted."""


@runtime_checkable
class Silenceable(Protocol):
    """A model that can leave its warnings to whoever asks for its light's doubts."""

    def silenced(self) -> ForwardModel: ...


@runtime_checkable
class Surrounded(Protocol):
    """A model that, once restricted, still knows the light outside its region."""

    def outside_rows(self, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """As `Light.rows` for mua, at the background, in any cells."""
