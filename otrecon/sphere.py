"""Slabs measured with an integrating sphere."""

import numpy as np
from numpy.typing import ArrayLike

from forward.angles.fresnel import diffuse_transmittance, reflectance
from forward.support.checks import choice, number, real_array
from forward.support.errors import InputError


def sphere_readings(
    total_reflectance: ArrayLike,
    total_transmittance: ArrayLike,
    n: float,
    light: str = "collimated",
) -> np.ndarray:
    """Readings `(..., 1, 2)` for `Probe([0], [0, thickness], light=light)`, from a sphere's totals.

    A sphere's totals are shares of the incident power, and its reflectance includes the specular
    part. A model's readings are shares of the power that enters a bare slab of index `n`.
    """
    if (n := number(n, "n")) < 1:
        raise InputError(f"n is relative to the outside and must be 1 or more, got {n:g}.")
    entering = 1 - float(reflectance(np.array(1.0), n))
    if choice(light, "light", ("collimated", "diffuse")) == "diffuse":
        entering = n**2 * diffuse_transmittance(n)
    back = real_array(total_reflectance, "total_reflectance")
    through = real_array(total_transmittance, "total_transmittance")
    if back.shape != through.shape:
        raise InputError(f"The totals have shapes {back.shape} and {through.shape}. Give one each.")
    if np.any(back < 1 - entering) or np.any(through < 0) or np.any(np.maximum(back, through) > 1):
        raise InputError(
            f"Got reflectance from {back.min():g} to {back.max():g}, and transmittance from "
            f"{through.min():g} to {through.max():g}. Expected shares from 0 to 1, not percent, "
            f"with the specular {1 - entering:.4f} included in the reflectance."
        )
    return np.stack([back - (1 - entering), through], axis=-1)[..., None, :] / entering
