"""Checks on the readings and noise levels that users pass."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import choice, real_array
from forward.support.errors import InputError, UnitWarning, warn
from inverse.support import DataWarning


def as_readings(
    value: ArrayLike, name: str, axes: Mapping[str, int | None], modulated: bool
) -> np.ndarray:
    """A float64 or complex copy of readings with these axes. A length of None is free."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of readings: {error}") from None
    if array.dtype.kind not in "iufc":
        raise InputError(
            f"{name} must be an array of readings, got {type(value).__name__} of {array.dtype}. "
            "For a file, pass what read_measurements returns, or for a series read_recording."
        )
    lengths = dict(enumerate(array.shape))
    shape = tuple(count or lengths.get(k) or 1 for k, count in enumerate(axes.values()))
    if array.shape != shape:
        raise InputError(
            f"{name} has shape {array.shape}, expected {shape}: ({', '.join(axes)}). Mark a "
            "missing reading with NaN. Several wavelengths need one initial medium each."
        )
    values = np.ma.filled(array.astype(np.result_type(array.dtype, np.float64)), np.nan)
    if np.isinf(values).any():
        raise InputError(f"{name} holds infinite values. Mark a bad reading with NaN.")
    if np.iscomplexobj(values) and not modulated:
        if np.any(values.imag[~np.isnan(values)]):
            raise InputError(
                f"{name} is complex, but the model's light is steady. Give the instrument's "
                "frequency_mhz, or fit the amplitudes alone."
            )
        values = np.where(np.isnan(values), np.nan, values.real)
    return np.asarray(values)


def usable_readings(values: np.ndarray, name: str, signed: bool) -> np.ndarray:
    """Which readings can count. Negative ones can if `signed`."""
    dark = values == 0 if signed or np.iscomplexobj(values) else values <= 0
    if dark.any():
        warn(
            f"{dark.sum()} non-positive readings in {name} are left out of the misfit, which "
            "is relative. Mark them with NaN to silence this.",
            DataWarning,
        )
    return ~np.isnan(values) & ~dark


def noise_level(
    value: ArrayLike | None, name: str, usable: np.ndarray, or_zero: bool
) -> np.ndarray | None:
    """A standard deviation per reading, or None if it is to be estimated."""
    if value is None or isinstance(value, str):
        choice("auto" if value is None else value, name, ("auto",), " or a positive number")
        return None
    if np.shape(value) not in ((), usable.shape[3:], usable.shape[1:], usable.shape):
        raise InputError(
            f"{name} has shape {np.shape(value)}, expected one number or one per reading, "
            f"{usable.shape[1:]}."
        )
    level = real_array(np.where(usable, value, 1), name)
    if (level < 0 if or_zero else level <= 0).any():
        raise InputError(
            f"{name} must be positive, got {level.min():g}. For noise-free data, state the "
            "accuracy to fit them to, such as 0.001."
        )
    typical = np.median(level[usable]) if usable.any() else 0
    if name == "noise" and typical >= 1:
        warn(f"noise is relative: {typical:g} is {typical:.0%}. For 1% pass 0.01.", UnitWarning)
    return level
