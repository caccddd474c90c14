"""Compare a file's spectra of haemoglobin with what is known of them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from forward.support.errors import UnitWarning, warn
from otrecon.io.standard_spectra import COEFFICIENTS, WAVELENGTHS

_INFRARED_NM = (650, 1000)
_KNOWN = {"hbo": COEFFICIENTS[:, 0], "hbr": COEFFICIENTS[:, 1]}
_NAMES = {"hbo": "HbO", "hbr": "HbR"}
_PLAUSIBLE = (0.01, 1.2)
# The smallest slip is the base, a factor of 2.3. Published spectra differ by some tenths.
_FACTOR_OF_A_SLIP = 2.0


def check_haemoglobin(
    path: Path, wavelengths: np.ndarray, spectra: Mapping[str, np.ndarray], is_bare: bool
) -> None:
    """Warn of spectra in another unit than they were read in, or under each other's name.

    Args:
        wavelengths: `(wavelengths,)` in nm.
        spectra: `(wavelengths,)` per mm and mM, for those of "hbo" and "hbr" that the file has.
        is_bare: whether nothing states a unit or a base, so that even a small factor is a doubt.
    """
    infrared = (wavelengths >= _INFRARED_NM[0]) & (wavelengths <= _INFRARED_NM[1])
    found = {name: values[infrared] for name, values in spectra.items()}
    found = {name: values for name, values in found.items() if not np.isnan(values).all()}
    known = {name: np.interp(wavelengths[infrared], WAVELENGTHS, _KNOWN[name]) for name in found}
    ratios = np.array([np.nanmedian(found[name] / known[name]) for name in found])
    both_slipped = len(found) == 2 and (
        (ratios > _FACTOR_OF_A_SLIP).all() or (ratios < 1 / _FACTOR_OF_A_SLIP).all()
    )
    for name, values in found.items():
        typical = np.nanmedian(values)
        if (is_bare and both_slipped) or not _PLAUSIBLE[0] <= typical <= _PLAUSIBLE[1]:
            warn(
                f"{path}: as it is read, {_NAMES[name]} has about {typical:.3g} per mm and mM, and "
                "haemoglobin has about 0.2. If the table is per cm, per M or µM, or to the base "
                f'10, say so in its headings, as in "{_NAMES[name]} (1/cm/M, base 10)".',
                UnitWarning,
            )
            return
    if len(found) == 2 and _are_swapped(found["hbo"] - found["hbr"], known["hbo"] - known["hbr"]):
        warn(
            f"{path}: its HbO absorbs more than its HbR below 800 nm, and less above. Blood does "
            "the opposite: check that the two are not under each other's names."
        )


def _are_swapped(excess: np.ndarray, known_excess: np.ndarray) -> bool:
    """Whether HbO less HbR has the wrong sign throughout, on both sides of where they cross."""
    telling = (np.abs(known_excess) > 0.05) & ~np.isnan(excess)
    signs = np.sign(known_excess[telling])
    return len(set(signs)) == 2 and bool((np.sign(excess[telling]) == -signs).all())
