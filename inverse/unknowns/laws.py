"""From fields `(cells,)` to the coefficients that a model takes, `(wavelengths, cells)`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from forward.support.arrays import namespace
from inverse.support import Array

SCATTERING = ("scatter_amplitude", "scatter_power")
Named = Mapping[str, Array]


class Law:
    """Each field is a coefficient itself, at the one wavelength."""

    def coefficients(self, fields: Named) -> dict[str, Array]:
        return {name: values[None] for name, values in fields.items()}

    def slopes(self, fields: Named, name: str) -> dict[str, np.ndarray]:
        """Those of the coefficients that depend on the field `name`, by it."""
        return {name: np.ones((1, len(fields[name])))}


@dataclass(frozen=True, eq=False)
class SpectralLaw(Law):
    """Beer's law, and a power law for scattering.

        mua = Σ extinction × concentration
        mus = scatter_amplitude × (wavelength / 1000 nm)^-scatter_power / (1 - g)

    Attributes:
        extinction: by name, `(wavelengths,)`.
        reduction: 1 - g, one number or `(wavelengths, cells)`.
    """

    wavelengths: np.ndarray
    extinction: Mapping[str, np.ndarray]
    reduction: np.ndarray | float = 1.0

    def coefficients(self, fields: Named) -> dict[str, Array]:
        mua = sum(row[:, None] * fields[name] for name, row in self.extinction.items())
        return {"mua": mua, "mus": fields["scatter_amplitude"] * self._decay(fields)}

    def slopes(self, fields: Named, name: str) -> dict[str, np.ndarray]:
        if name in self.extinction:
            return {"mua": np.outer(self.extinction[name], np.ones(len(fields[name])))}
        if name == "scatter_amplitude":
            return {"mus": self._decay(fields)}
        return {"mus": -self._logs * fields["scatter_amplitude"] * self._decay(fields)}

    @property
    def _logs(self) -> np.ndarray:
        return np.log(self.wavelengths[:, None] / 1000)

    def _decay(self, fields: Named) -> Array:
        power = fields["scatter_power"]
        return namespace(power).exp(-self._logs * power) / self.reduction
