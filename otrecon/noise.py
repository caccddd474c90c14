"""Instrument noise for simulated readings."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import positive
from forward.support.errors import InputError, UnitWarning


def add_noise(
    readings: ArrayLike,
    level: float,
    *,
    seed: int | np.random.Generator | None = None,
    phase_noise: float | None = None,
    photons: float | None = None,
    floor: float = 0.0,
) -> np.ndarray:
    """A copy of `readings`, of any shape, with independent Gaussian noise. NaN stays NaN.

    Args:
        readings: real, or complex for modulated light.
        level: relative standard deviation of the amplitude; 0.01 is 1%.
        seed: the same seed gives the same noise.
        phase_noise: standard deviation of the phase of complex readings, in degrees. By default
            `level` radians, which is as much noise across a reading as along it.
        photons: photons that each source delivers. Adds shot noise, of standard deviation
            sqrt(amplitude / photons).
        floor: standard deviation of the detector's own noise, in the unit of the readings.

    Shot noise and the floor enter both parts of a complex reading, and can make a faint real
    reading negative, as they do in an instrument after its dark signal is subtracted.
    """
    clean = np.asarray(readings)
    if clean.dtype.kind not in "iufc" or np.isinf(clean).any():
        raise InputError(
            f"readings of type {clean.dtype} hold values that are not finite numbers; expected "
            "real or complex numbers, with NaN for a missing reading."
        )
    modulated = clean.dtype.kind == "c"
    clean = clean.astype(complex if modulated else float)
    if positive(level, "level", or_zero=True) >= 1:
        message = f"A noise level of {level} is {level:.0%}. For {level}%, pass {level / 100}."
        warnings.warn(message, UnitWarning, stacklevel=2)
    phase = (
        level
        if phase_noise is None
        else np.radians(positive(phase_noise, "phase_noise", or_zero=True))
    )
    if phase_noise and not modulated:
        raise InputError(
            f"phase_noise is {phase_noise}, but real readings have no phase. Leave it out, or "
            "simulate modulated light with frequency_mhz."
        )
    additive = additive_noise(clean, photons, floor)

    # Always four draws, so that turning one kind of noise on leaves the others as they were.
    along, real, across, imaginary = np.random.default_rng(seed).normal(size=(4, *clean.shape))
    noisy = clean * (1 + level * along)
    if modulated:
        return noisy * np.exp(1j * phase * across) + additive * (real + 1j * imaginary)
    return noisy + additive * real


def additive_noise(readings: np.ndarray, photons: float | None, floor: float) -> np.ndarray:
    """Standard deviation of shot noise and floor together, in the unit of the readings."""
    per_photon = 0.0 if photons is None else 1 / positive(photons, "photons")
    return np.sqrt(np.abs(readings) * per_photon + positive(floor, "floor", or_zero=True) ** 2)
