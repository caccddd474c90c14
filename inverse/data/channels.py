"""Which readings count, and where their optodes are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forward.probe import Probe
from forward.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Channels:
    """The usable readings. Arrays `(readings,)` list them in the order of the mask.

    Attributes:
        usable: mask `(wavelengths, sources, detectors, ...)`.
        given_shape: that of the user's data, which may lack the first axis.
    """

    probe: Probe
    usable: np.ndarray
    given_shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if not self.usable.reshape(len(self.usable), -1).any(axis=1).all():
            raise InputError(
                "No usable reading is left (at one wavelength at least): all are NaN, zero or "
                "negative in data or reference. Pass linear amplitudes, not their logarithms."
            )

    @cached_property
    def indices(self) -> tuple[np.ndarray, ...]:
        """Each reading's wavelength, source and detector."""
        return np.nonzero(self.usable)[:3]

    @property
    def colour(self) -> np.ndarray:
        """`(readings,)`, the index of each one's wavelength."""
        return self.indices[0]

    @cached_property
    def separations(self) -> np.ndarray:
        """`(readings, dim)`, from the source to the detector, in mm."""
        _, source, detector = self.indices
        return self.probe.detectors[detector] - self.probe.sources[source]

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.separations, axis=1)

    @cached_property
    def pairs(self) -> np.ndarray:
        """Mask `(wavelengths, sources, detectors)` of the pairs with a usable reading."""
        return np.asarray(self.usable.reshape(*self.usable.shape[:3], -1).any(axis=3))

    @cached_property
    def pair(self) -> np.ndarray:
        """`(readings,)`, each one's place among those pairs."""
        return (np.cumsum(self.pairs) - 1).reshape(self.pairs.shape)[self.indices]

    @cached_property
    def output(self) -> np.ndarray:
        """`(readings,)`, each one's place among its pair's, such as its gate."""
        return np.nonzero(self.usable.reshape(*self.pairs.shape, -1))[3]

    def members(self, scope: bool | str) -> np.ndarray:
        """`(pairs, count)`: 1 where a pair takes one of a set of offsets.

        `scope` is a value of `fit_gains`. For True the columns are wavelengths × optodes, and a
        pair takes those of its source and its detector.
        """
        colours, sources, detectors = self.pairs.shape
        colour, source, detector = np.nonzero(self.pairs)
        if not scope:
            return np.zeros((len(colour), 0))
        if scope == "pairs":
            return np.eye(len(colour))
        if scope == "global":
            return np.eye(colours)[colour]
        members = np.zeros((len(colour), colours, sources + detectors))
        for optode in (source, sources + detector):
            members[np.arange(len(colour)), colour, optode] = 1
        return members.reshape(len(colour), -1)

    def scatter(self, values: np.ndarray, missing: float) -> np.ndarray:
        """Values of the usable readings, put back into an array shaped as `usable`."""
        array = np.full(self.usable.shape, missing, values.dtype)
        array[self.usable] = values
        return array

    def by_pair(self, values: np.ndarray, missing: float) -> np.ndarray:
        """Values of the `pairs`, put back into `(wavelengths, sources, detectors)`."""
        array = np.full(self.pairs.shape, missing, values.dtype)
        array[self.pairs] = values
        return array

    def as_given(self, array: np.ndarray) -> np.ndarray:
        """Without its leading axis of wavelengths, if the user's data have none."""
        return array if self.given_shape == self.usable.shape else array[0]
