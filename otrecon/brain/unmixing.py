"""From absorption at several wavelengths to haemoglobin."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from forward.support.errors import InputError, warn
from otrecon.io.recording import Recording
from otrecon.io.spectra import Extinction

HAEMOGLOBIN = ("HbO", "HbR")
Value = TypeVar("Value")


def unmixing(table: Extinction, recording: Recording, remedy: str = "") -> np.ndarray:
    """What takes absorption at each wavelength to HbO and HbR in µM, `(2, wavelengths)`."""
    per_micromolar = partial(table.of, HAEMOGLOBIN, per="µM")
    wavelengths = recording.wavelengths
    spectra = np.array([at_actual(per_micromolar, nm, recording.nominal) for nm in wavelengths])
    if len(spectra) < 2 or np.linalg.cond(spectra) > 100:
        raise InputError(
            f"The wavelengths {wavelengths.tolist()} nm cannot tell HbO from HbR. Expected two or "
            f"more, best on either side of 800 nm. {remedy}".strip()
        )
    return np.linalg.pinv(spectra)


def at_actual(
    look_up: Callable[[float], Value], wavelength: float, nominal: Mapping[float, float]
) -> Value:
    """What a table has for an actual wavelength in nm or, failing that, for its nominal one."""
    try:
        return look_up(wavelength)
    except InputError:
        if wavelength not in nominal:
            raise
    value = look_up(nominal[wavelength])
    warn(
        f"A table has no row for the actual wavelength, {wavelength:g} nm, so that of the nominal "
        f"{nominal[wavelength]:g} nm is used. Add the row if they differ."
    )
    return value
