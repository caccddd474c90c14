"""Doubts that the readings themselves raise, whichever solver gave them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from forward.support.doubts import Doubt
from forward.support.errors import InputError

# Readings are shares of a unit power, so one below minus this of the largest is no rounding.
_ROUNDING = 1e-12


def reading_doubts(readings: np.ndarray, signed: bool = False) -> Iterator[Doubt]:
    """Of steady or modulated readings. They may be negative if the light is `signed`."""
    finite = np.isfinite(readings)
    if not finite.all():
        yield Doubt(
            "not finite",
            f"{(~finite).sum()} of {readings.size} readings are NaN or infinite: the solve broke "
            "down. Check that coefficients are in 1/mm and lengths in mm.",
            RuntimeWarning,
        )
    elif readings.size and not signed and np.isrealobj(readings):
        negative = readings < -_ROUNDING * abs(readings).max()
        if negative.any():
            yield Doubt(
                "negative readings",
                f"{negative.sum()} of {readings.size} readings are negative, down to "
                f"{readings.min():.2g}: the resolution is too low. Use smaller cells, more "
                "directions or wider optodes; discretisation_error tells which.",
            )


def pair_mask(pairs: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """`pairs` as a mask `(sources, detectors)` for readings of that `shape`. None is all."""
    if pairs is None:
        return np.ones(shape[:2], bool)
    return checked_mask(pairs, shape[:2], "pairs")


def checked_mask(value: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    mask = np.asarray(value)
    if mask.dtype != bool or mask.shape != shape:
        raise InputError(
            f"{name} is {mask.dtype} of shape {mask.shape}. Pass a boolean mask of shape {shape}."
        )
    return mask
