"""What a solve returns, whichever solver made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import Mesh


class Solution(ABC):
    """The light in a body. Arrays start with one row per source, or with an inflow's batch axes.

    Powers are in units of the source's, or of the given inflow's; modulated ones are complex.
    Fluence is the radiance's weighted mean over directions: Fu and Tang's φ, per mm in 2D.

    A restricted model's solution, or one for chosen cells, works out the rest of the body only
    when an attribute needs it, and holds its factorisation until then.
    """

    mesh: Mesh
    probe: Any  # a Probe, unless the model has none
    directions: Any  # a Directions, or on plane layers their vectors

    @property
    @abstractmethod
    def readings(self) -> np.ndarray:
        """The power that leaves through each detector, `(..., detectors)`."""

    @property
    @abstractmethod
    def fluence(self) -> np.ndarray:
        """Its mean in each cell, or in each of the chosen cells, `(..., cells)`."""

    @property
    @abstractmethod
    def absorbed(self) -> np.ndarray:
        """The power that the body absorbs, `(...)`."""

    @property
    @abstractmethod
    def escaped(self) -> np.ndarray:
        """The power that leaves through the whole boundary, `(...)`."""

    @property
    @abstractmethod
    def balance(self) -> np.ndarray:
        """The share of the entering power that is not accounted for: 0 is perfect."""

    @abstractmethod
    def radiance_at(self, points: ArrayLike) -> np.ndarray:
        """`(..., points, directions)` at `points` `(count, dim)`, from the cells' own fields.

        A collimated beam has no finite radiance and is left out.
        """

    @abstractmethod
    def fluence_at(self, points: ArrayLike) -> np.ndarray:
        """`(..., points)`. Beyond 1D, a collimated beam adds its mean over the point's cell."""


class PulsedSolution(Solution):
    """The light after a pulse. Each array but `balance` gains a last axis: the gates, or the three
    moments."""
