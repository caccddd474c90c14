"""Instrument noise for simulated readings."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import positive
from forward.support.errors import InputError, UnitWarning
from inverse.assumptions import KURTOSIS, SKEWNESS
from inverse.data.kinds.moments import shot_variance


def add_noise(
    readings: ArrayLike,
    level: float,
    *,
    seed: int | np.random.Generator | None = None,
    phase_noise: float | None = None,
    photons: float | None = None,
    floor: float = 0.0,
    counted: bool = False,
    moments: bool = False,
) -> np.ndarray:
    """A copy of `readings`, of any shape, with noise. NaN stays NaN.

    Args:
        readings: real, or complex for modulated light.
        level: relative standard deviation of the amplitude; 0.01 is 1%.
        seed: the same seed gives the same noise.
        phase_noise: standard deviation of the phase of complex readings, in degrees. By default
            `level` radians, which is as much noise across a reading as along it.
        photons: photons that each source delivers. Adds shot noise, of standard deviation
            sqrt(amplitude / photons).
        floor: standard deviation of the detector's own noise, in the unit of the readings.
        counted: draw the shot noise as whole photons, by Poisson's law, and not as a Gaussian.
            Faint gates are then empty, and never negative.
        moments: the last axis holds a pulse's total, mean time and variance, whose shot noise all
            follows from the total's count.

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
    if counted and (photons is None or modulated or moments):
        raise InputError("counted needs photons, and steady readings or gates.")
    if moments and (modulated or floor or clean.shape[-1:] != (3,)):
        raise InputError(
            f"With moments, readings must be real, (..., 3), and have no floor; got {clean.dtype} "
            f"of shape {clean.shape}."
        )
    additive = additive_noise(clean, None if counted or moments else photons, floor)

    # Always four draws, so that turning one kind of noise on leaves the others as they were.
    random = np.random.default_rng(seed)
    along, real, across, imaginary = random.normal(size=(4, *clean.shape))
    if photons is not None and (counted or moments):
        count = positive(photons, "photons")
        clean = _counts(clean * count, random) / count if counted else _moments(clean, count, real)
    noisy = clean * (1 + level * along)
    if modulated:
        return noisy * np.exp(1j * phase * across) + additive * (real + 1j * imaginary)
    return noisy + additive * real


def _counts(expected: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if (expected > 1e18).any():
        raise InputError("photons gives over 1e18 counts, too many to draw. Leave counted out.")
    return np.where(np.isnan(expected), np.nan, random.poisson(np.fmax(expected, 0)))


def _moments(clean: np.ndarray, photons: float, draws: np.ndarray) -> np.ndarray:
    """One late photon raises both the mean and the variance, so their errors go together."""
    together = SKEWNESS / np.sqrt(KURTOSIS - 1)
    first, second, third = np.moveaxis(draws, -1, 0)
    draws = np.stack([first, second, together * second + np.sqrt(1 - together**2) * third], -1)
    return clean + np.abs(clean) * np.sqrt(np.abs(shot_variance(clean)) / photons) * draws


def additive_noise(readings: np.ndarray, photons: float | None, floor: float) -> np.ndarray:
    """Standard deviation of shot noise and floor together, in the unit of the readings."""
    per_photon = 0.0 if photons is None else 1 / positive(photons, "photons")
    return np.sqrt(np.abs(readings) * per_photon + positive(floor, "floor", or_zero=True) ** 2)
