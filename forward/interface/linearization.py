"""Readings at one medium with their derivatives, whichever solver made them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from forward.interface.readings import pair_mask
from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.doubts import Doubt, one_of_each
from forward.support.errors import InputError
from forward.support.memory import require_memory


class Derivatives:
    """Derivatives in each coefficient, with cells on the last axis. Each is computed when read."""

    def __init__(self, compute: Callable[[str], np.ndarray]) -> None:
        self._compute = compute

    @cached_property
    def mua(self) -> np.ndarray:
        return self._compute("mua")

    @cached_property
    def mus(self) -> np.ndarray:
        return self._compute("mus")

    def __repr__(self) -> str:
        return "Derivatives(mua, mus)"


class Jacobian(Derivatives):
    """`.mua` and `.mus` `(sources, detectors, ..., cells)`: a reading's change per 1/mm in a cell.

    They are zero outside a restricted model's region.
    """

    def __init__(self, linear: Linearization) -> None:
        self.readings = linear.readings
        self.mesh = linear.mesh
        self.probe = linear.probe
        pairs = np.ones(self.readings.shape, bool)
        cells = np.ones(len(self.mesh.volumes), bool)
        super().__init__(lambda name: linear.rows(name, pairs, cells).reshape(*pairs.shape, -1))

    def __repr__(self) -> str:
        sources, detectors = self.readings.shape[:2]
        return f"Jacobian({sources} sources, {detectors} detectors, {len(self.mesh.cells):,} cells)"


class Linearization(ABC):
    """A model's `readings` `(sources, detectors, ...)` at one medium, and their derivatives on
    request.

    It holds its factorisation for as long as it lives. Its products never form the Jacobian.
    """

    readings: np.ndarray
    mesh: Mesh
    probe: Probe

    def jacobian(self) -> Jacobian:
        return Jacobian(self)

    @abstractmethod
    def jvp(self, mua: ArrayLike | None = None, mus: ArrayLike | None = None) -> np.ndarray:
        """The readings' change for changes in 1/mm, each one number or `(cells,)`."""

    def vjp(self, cotangent: ArrayLike) -> Derivatives:
        """Σ cotangent × Jacobian over the readings, unconjugated: `.mua`, `.mus`."""
        weights = shaped(cotangent, self.readings.shape, "cotangent", complex)
        return Derivatives(lambda name: self.pull([name], weights)[0])

    @abstractmethod
    def pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        """`vjp` for several coefficients at once, each `(cells,)`."""

    @abstractmethod
    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The Jacobian in "mua" or "mus" for the mask `pairs` of readings and the mask `cells`, as
        `(readings, cells)`."""

    def doubts(self, pairs: ArrayLike | None = None) -> list[Doubt]:
        """All that a model warns of at this medium, about the mask `pairs` `(sources, detectors)`.

        It needs no solve.
        """
        mask = pair_mask(pairs, self.readings.shape)
        return one_of_each(chain(self.foreseen_doubts(mask), self.found_doubts(mask)))

    @abstractmethod
    def foreseen_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        """Those that the medium raises before any solve."""

    @abstractmethod
    def found_doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        """Those that the solve raised."""

    def __repr__(self) -> str:
        return "Linearization({} sources, {} detectors)".format(*self.readings.shape)


def require_rows(readings: int, cells: int, itemsize: int) -> None:
    require_memory(
        2 * itemsize * readings * cells,
        f"A Jacobian of {readings:,} readings and {cells:,} cells",
        "Use the products of model.linearize, or fewer cells or optodes.",
    )


def shaped(value: ArrayLike, shape: tuple[int, ...], name: str, kind: type) -> np.ndarray:
    """One number or an array of that `shape`, as the latter."""
    array = np.asarray(value)
    if array.shape not in ((), shape) or not np.can_cast(array.dtype, kind):
        raise InputError(
            f"{name} is {array.dtype} of shape {array.shape}. Pass {kind.__name__} numbers of "
            f"shape {shape}."
        )
    return np.broadcast_to(array, shape)
