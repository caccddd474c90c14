"""Phantoms made of chromophores, which have a medium at every wavelength."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import positive, real_array
from forward.support.errors import InputError
from inverse.unknowns.choices import Chromophores
from otrecon.io.spectra import Extinction
from otrecon.phantoms.phantom import Inclusion, Phantom, painted, share_of

ABSORBERS = ("HbO", "Hb", "water")
CONSTITUENTS = (*ABSORBERS, "scatter_amplitude", "scatter_power")


@dataclass(frozen=True)
class Tumour(Inclusion):
    """A ball with its own chromophores, for `breast`.

    Attributes:
        HbO, Hb: in mM. The defaults give twice the gland's haemoglobin, at 66% saturation.
        water: a share of the volume, from 0 to 1.
        scatter_amplitude, scatter_power: as in `Chromophores`.
    """

    mua: None = field(default=None, init=False, repr=False)
    musp: None = field(default=None, init=False, repr=False)
    _: KW_ONLY
    HbO: float = 0.033
    Hb: float = 0.017
    water: float = 0.6
    scatter_amplitude: float = 0.8
    scatter_power: float = 1.2

    def _check_values(self) -> None:
        for name in CONSTITUENTS:
            vars(self)[name] = positive(getattr(self, name), f"A tumour's {name}", or_zero=True)
        # Whole blood holds about 2.3 mM.
        if self.HbO + self.Hb > 3 or self.water > 1:
            raise InputError(
                f"{self} holds more than blood or water does. Give HbO and Hb in mM, such as 0.03, "
                "and water as a share from 0 to 1."
            )


@dataclass(frozen=True, repr=False)
class SpectralPhantom(Phantom):
    """A phantom by chromophore. `medium` and `background` are those at `wavelength_nm`."""

    _compositions: tuple[tuple[float, ...], ...]  # CONSTITUENTS by label
    wavelength_nm: float
    _is_spectral = True

    def chromophores(
        self, mesh: Mesh, wavelengths: ArrayLike, *, background: bool = False
    ) -> Chromophores:
        """The truth in each cell, or the `background` without the tumours.

        It holds "HbO" and "Hb" in mM, "water" as a share, and the scattering's power law, with the
        spectra of `Extinction.standard()` at `wavelengths` in nm.
        """
        if not isinstance(mesh, Mesh):
            raise InputError(f"Expected a mesh and then wavelengths, got {mesh!r:.60} first.")
        return self._with(() if background else self.inclusions, mesh, wavelengths)

    def medium(self, mesh: Mesh) -> Medium:
        """The truth. A cell that an inclusion covers in part gets that share of its values."""
        tumours = tuple(item for item in self.inclusions if isinstance(item, Tumour))
        background = self.background(mesh)
        spectra = self._with(tumours, mesh, [self.wavelength_nm])
        (medium,) = spectra.media(g=background.g, n=background.n)
        for inclusion in self.inclusions:
            medium = painted(medium, inclusion, mesh)
        return medium

    def _with(
        self, tumours: tuple[Inclusion, ...], mesh: Mesh, wavelengths: ArrayLike
    ) -> Chromophores:
        values = np.array(self._compositions)[self.labels(mesh)]
        for tumour in tumours:
            if not isinstance(tumour, Tumour):
                raise InputError(
                    f"{tumour} has coefficients at one wavelength, and no chromophores. Give the "
                    "phantom a phantoms.Tumour in its place."
                )
            own = np.array([getattr(tumour, name) for name in CONSTITUENTS])
            values += share_of(tumour, mesh)[:, None] * (own - values)
        return _spectra(dict(zip(CONSTITUENTS, values.T, strict=True)), wavelengths)


def coefficients(composition: tuple[float, ...], wavelength_nm: float) -> tuple[float, float]:
    """`mua` and `musp`, in 1/mm, of a tissue with these CONSTITUENTS."""
    values = dict(zip(CONSTITUENTS, composition, strict=True))
    (medium,) = _spectra(values, [wavelength_nm]).media()
    return float(medium.mua), float(medium.musp)


def _spectra(values: Mapping[str, ArrayLike], wavelengths: ArrayLike) -> Chromophores:
    wavelengths = np.atleast_1d(real_array(wavelengths, "wavelengths"))
    standard = Extinction.standard()
    rows = [standard.of(ABSORBERS, nm) for nm in wavelengths.ravel()]
    columns = np.reshape(rows, (-1, len(ABSORBERS))).T
    return Chromophores(
        wavelengths,
        dict(zip(ABSORBERS, columns, strict=True)),
        {name: np.asarray(values[name]) for name in ABSORBERS},
        scatter_amplitude=values["scatter_amplitude"],
        scatter_power=values["scatter_power"],
    )
