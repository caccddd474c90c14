"""Published optical properties of tissues. docs/tissues.md lists the sources."""

from typing import NamedTuple

import numpy as np

from forward.medium import Medium
from forward.support.checks import number, suggest
from forward.support.errors import InputError
from otrecon.anatomy.tissues import TISSUES, head_tissue, typical_medium
from otrecon.io.spectra import Extinction

# In nm.
SHORTEST = 650.0
LONGEST = 950.0


class _Measured(NamedTuple):
    """`mua` and `musp` in 1/mm at a few `wavelengths`, through which straight lines are fitted."""

    wavelengths: tuple[float, ...]
    mua: tuple[float, ...]
    musp: tuple[float, ...]

    def at(self, nm: float) -> tuple[float, float]:
        mua, musp = (np.polyval(np.polyfit(self.wavelengths, x, 1), nm) for x in self[1:])
        return float(mua), float(musp)


class _Composed(NamedTuple):
    """`haemoglobin` in mM, its `saturation`, and the volume fractions of `water` and `fat`.

    musp = `scattering` × (λ / 500 nm)^−`power`, in 1/mm (Jacques, 2013).
    """

    haemoglobin: float
    saturation: float
    water: float
    fat: float
    scattering: float
    power: float

    def at(self, nm: float) -> tuple[float, float]:
        oxygenated = self.haemoglobin * self.saturation
        amounts = [oxygenated, self.haemoglobin - oxygenated, self.water, self.fat]
        mua = Extinction.standard().of(["HbO", "Hb", "water", "fat"], nm) @ amounts
        return mua, self.scattering * (nm / 500) ** -self.power


_STRANGMAN = (690, 760, 780, 830)
_BLOOD = 2.3  # mM of haemoglobin in whole blood
_TABLE: dict[str, _Measured | _Composed] = {
    "scalp": _Measured(_STRANGMAN, (0.0159, 0.0177, 0.0164, 0.0191), (0.8, 0.73, 0.71, 0.66)),
    "skull": _Measured(_STRANGMAN, (0.0101, 0.0125, 0.0115, 0.0136), (1.0, 0.93, 0.91, 0.86)),
    # Bevilacqua's frontal cortex, then the temporal one.
    "grey": _Measured(
        (674, 811, 849, 956) * 2,
        (0.0173, 0.0182, 0.0185, 0.0206, 0.0179, 0.0190, 0.0179, 0.0218),
        (1.12, 0.74, 0.74, 0.8, 0.99, 0.48, 0.45, 0.42),
    ),
    "white": _Measured((674, 849, 956), (0.0165, 0.0132, 0.0299), (1.34, 0.98, 0.84)),
    "skin": _Composed(0.002 * _BLOOD, 0.67, 0.65, 0, 4.6, 1.421),
    "fat": _Composed(0.0115 * _BLOOD, 0.68, 0.292, 0.697, 1.84, 0.672),
    "muscle": _Composed(0.117, 0.64, 0.75, 0, 1.3, 0.926),
    "breast": _Composed(0.034, 0.68, 0.292, 0.517, 1.68, 1.055),
}
_NAMES = tuple(dict.fromkeys([*TISSUES, *_TABLE]))


def tissue(name: str, wavelength_nm: float, n: float = 1.4) -> Medium:
    """A `Medium` of published values for an adult, with g = 0. People differ by a third or more.

    Args:
        name: "scalp", "skull", "fluid", "grey", "white", "air", "skin", "fat", "muscle" or
            "breast". Usual spellings such as "CSF" and "gray matter" are found too.
        wavelength_nm: from 650 to 950.
        n: the refractive index.
    """
    spelt = str(name).strip().lower()
    kind = spelt if spelt in _TABLE else head_tissue(spelt)
    if kind is None:
        raise InputError(f"There are no values for the tissue {name!r}. {suggest(spelt, _NAMES)}")
    nm = number(wavelength_nm, "wavelength_nm")
    if not SHORTEST <= nm <= LONGEST:
        raise InputError(
            f"The values for {kind} hold from {SHORTEST:g} to {LONGEST:g} nm, got {nm:g}. Beyond "
            "that, give a Medium of your own."
        )
    if kind == "air":
        return typical_medium(kind, n)
    if kind == "fluid":
        usual = typical_medium(kind, n)
        return usual.replace(mua=max(usual.mua, Extinction.standard().of(["water"], nm)[0]))
    mua, musp = _TABLE[kind].at(nm)
    if kind == "skin":  # what bloodless skin absorbs (Jacques, 1998)
        mua += 0.0244 + 8.53 * np.exp(-(nm - 154) / 66.2)
    return Medium.from_reduced(mua, musp, n=n)
