"""The user's data, checked against the model and given their nominal noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import positive
from forward.support.errors import InputError
from inverse.assumptions import NOMINAL_NOISE
from inverse.data import kinds  # noqa: F401  Importing them registers them.
from inverse.data.channels import Channels
from inverse.data.checks import as_readings
from inverse.data.files import Measured, order_of_reference, unpacked
from inverse.data.reading import Reading
from inverse.data.rows import Rows, checked_scope
from inverse.data.subject import Subject
from inverse.options import Options


@dataclass(frozen=True, eq=False)
class Observations:
    """`data` and `reference` are `(wavelengths, sources, detectors, ...)`."""

    rows: Rows
    data: np.ndarray
    reference: np.ndarray | None


def checked_readings(
    value: ArrayLike | Measured, name: str, subject: Subject, options: Options
) -> np.ndarray:
    """The user's readings, in their own shape."""
    axes = subject.axes | Reading.of(subject.instrument, False).axes
    array = unpacked(value, name, subject, options.parameters)
    return as_readings(array, name, axes, bool(subject.instrument.frequency_mhz))


def with_phase_noise(subject: Subject, data: ArrayLike | Measured, options: Options) -> Options:
    """Options in which a phase with no noise of its own has the amplitude's."""
    readings = checked_readings(data, "data", subject, options)
    if options.phase_noise is None and np.iscomplexobj(readings):
        return replace(options, phase_noise=np.degrees(np.asarray(options.noise)))
    return options


def observe(subject: Subject, data: ArrayLike | Measured, options: Options) -> Observations:
    """Check the data and the options that describe them. It costs no solve."""
    given = checked_readings(data, "data", subject, options)
    values = given[None] if subject.is_single else given
    reading = Reading.of(subject.instrument, np.iscomplexobj(values))
    usable = reading.usable(values, "data", options.misfit == "linear")
    ratio = positive(options.reference_noise_ratio, "reference_noise_ratio", or_zero=True)
    referred = values
    reference = None
    if options.reference is None:
        if options.reference_medium is not None:
            raise InputError("reference_medium came without a reference. Pass its readings too.")
        ratio = 0.0
    else:
        order = order_of_reference(data, options.reference, options.parameters)
        reference = checked_readings(options.reference, "reference", subject, options)
        reference = reference if order is None else reference[order]
        if np.iscomplexobj(reference) != np.iscomplexobj(values):
            raise InputError(
                "One of data and reference is complex and the other real. Give both with "
                "phase, or both as amplitudes: abs(readings)."
            )
        referred, reference = subject.referred(reading, values, reference.reshape(values.shape))
        usable &= ~np.isnan(referred)
    if reference is not None:
        usable &= reading.usable(reference, "reference", False)

    levels = reading.stated_noise(options, usable)
    known = tuple(level is not None for level in levels)
    nominal = [np.full(usable.shape, NOMINAL_NOISE) if x is None else x for x in levels]
    is_counted = options.photons is not None or (reading.is_counted and not all(known))
    if is_counted:
        # Data and reference count alike: weights from one alone would bias their ratio.
        own = _shot(reading, values, usable, options.photons)
        other = own if reference is None else _shot(reading, reference, usable, options.photons)
        shot = (own + ratio**2 * other) / (1 + ratio**2)
        nominal = [np.sqrt(shot + (0 if level is None else level**2)) for level in levels]
    rows = Rows(
        reading,
        Channels(subject.probe, usable, given.shape),
        tuple(nominal),
        known,
        reading.noise_classes(values, is_counted and not all(known)),
        float(np.hypot(1, ratio)),
        checked_scope(options.fit_gains, "fit_gains", reading.gain_scopes),
        checked_scope(options.fit_delays, "fit_delays", reading.delay_scopes),
    )
    return Observations(rows, referred, reference)


def _shot(
    reading: Reading, values: np.ndarray, usable: np.ndarray, photons: float | None
) -> np.ndarray:
    """The relative variance of counting. Without `photons`, a pair's best value is nominal."""
    variance = np.where(usable, reading.shot_variance(values), 1)
    if photons is None:
        return variance * np.where(usable, reading.light(values), 1) * NOMINAL_NOISE**2
    if not (variance > 0).all():
        raise InputError(
            "With photons, the noise of a pair's moments follows from its total and its "
            "variance, and some pairs lack them. State noise for each reading instead."
        )
    variance /= positive(photons, "photons")
    if usable.any() and variance[usable].min() > 1:
        raise InputError(
            "By photons, no reading holds even one count. photons is the count that a reading of "
            "1 stands for: what each source delivers, or 1 if the data are counts."
        )
    return variance
