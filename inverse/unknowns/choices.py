"""Parameters, as users describe them. Without one, each cell has its own unknowns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from forward.support.checks import real_array
from forward.support.errors import InputError, UnitWarning, warn
from inverse.support import as_labels
from inverse.unknowns.laws import SCATTERING, SpectralLaw


@runtime_checkable
class Spectra(Protocol):
    """A table of extinction coefficients, as `otrecon.Extinction` is."""

    def of(self, names: Sequence[str], wavelength: float) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Regions:
    """One unknown per label, for each of `unknowns`: a factor on the initial medium there.

    Attributes:
        labels: whole numbers `(cells,)`. Results list the regions by increasing label.
    """

    labels: np.ndarray

    def __post_init__(self) -> None:
        vars(self).update(labels=as_labels(self.labels))


@dataclass(frozen=True, eq=False)
class Chromophores:
    """Concentrations and a scattering power law, shared by several wavelengths.

        mua = Σ extinction × concentration
        musp = scatter_amplitude × (wavelength / 1000 nm)^-scatter_power

    Start from `media()`. In `unknowns`, "mua" stands for every concentration and "mus" for both
    scattering parameters; each may also be named alone.

    Attributes:
        wavelengths: `(wavelengths,)`, in nm.
        extinction: by name, `(wavelengths,)`, in 1/mm per unit of concentration (base e). An
            `Extinction` is looked up for the names of `concentrations`.
        concentrations: starting values by the same names, one number or one per cell.
        scatter_amplitude, scatter_power: starting values, likewise. The first is in 1/mm.
        labels: `(cells,)`, to fit one value per region and not one per cell.
    """

    wavelengths: np.ndarray
    extinction: Mapping[str, np.ndarray]
    concentrations: Mapping[str, np.ndarray]
    _: KW_ONLY
    scatter_amplitude: ArrayLike = 1.0
    scatter_power: ArrayLike = 1.0
    labels: np.ndarray | None = None

    def __post_init__(self) -> None:
        wavelengths = real_array(self.wavelengths, "wavelengths")
        if wavelengths.ndim != 1 or not wavelengths.size or wavelengths.min() <= 0:
            raise InputError(f"wavelengths must be a list of positive nm, got {wavelengths}.")
        if wavelengths.min() < 100:
            warn(f"wavelengths are in nm, and {wavelengths.min():g} is not light.", UnitWarning)
        if isinstance(self.extinction, Spectra):
            listed = list(self.concentrations) if isinstance(self.concentrations, Mapping) else []
            table = np.array([self.extinction.of(listed, nm) for nm in wavelengths])
            vars(self).update(extinction=dict(zip(listed, table.T, strict=True)))
        for name in ("extinction", "concentrations"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(
                    f"{name} must be a dictionary by chromophore, such as {{'HbO': ..., 'Hb': ...}}"
                    f"; got {getattr(self, name)!r:.60}."
                )
        names = [set(self.extinction), set(self.concentrations)]
        if not names[0] or names[0] != names[1] or names[0] & {"mua", "mus", *SCATTERING}:
            raise InputError(
                "extinction and concentrations must be dictionaries with the same chromophore "
                f"names, none of them a coefficient's; got the names {names[0]} and {names[1]}."
            )
        extinction = {k: real_array(v, f"extinction[{k!r}]") for k, v in self.extinction.items()}
        for name, row in extinction.items():
            if row.shape != wavelengths.shape or row.min() < 0:
                raise InputError(
                    f"extinction[{name!r}] must hold one value of 0 or more for each of the "
                    f"{len(wavelengths)} wavelengths, got {row}."
                )
        starts = {name: self.concentrations[name] for name in extinction}
        starts |= {name: getattr(self, name) for name in SCATTERING}
        starts = {name: real_array(value, name) for name, value in starts.items()}
        for name, value in starts.items():
            if value.ndim > 1 or value.min() < 0:
                raise InputError(
                    f"{name} must be one number of 0 or more, or one per cell; got shape "
                    f"{value.shape} with least value {value.min():g}."
                )
        lengths = {value.size for value in starts.values() if value.ndim}
        if len(lengths) > 1:
            raise InputError(f"Values per cell must have one length, got {sorted(lengths)}.")
        vars(self).update({name: starts.pop(name) for name in SCATTERING})
        labels = None if self.labels is None else as_labels(self.labels)
        vars(self).update(
            wavelengths=wavelengths, extinction=extinction, concentrations=starts, labels=labels
        )

    def media(self, *, g: ArrayLike = 0.0, n: float = 1.0) -> tuple[Medium, ...]:
        """The medium that the starting values give at each wavelength."""
        starts = starting_fields(self)
        shape = np.broadcast_shapes(*(value.shape for value in starts.values()))
        fields = {name: np.broadcast_to(value, shape).ravel() for name, value in starts.items()}
        found = SpectralLaw(self.wavelengths, self.extinction).coefficients(fields)
        if (found["mua"] > found["mus"]).all():
            warn(
                f"The concentrations give mua of {found['mua'].min():.3g} per mm or more, above "
                "the reduced scattering at every wavelength. They are in the unit of `extinction`: "
                "the standard spectra are per mM, so 15 µM is 0.015.",
                UnitWarning,
            )
        return tuple(
            Medium.from_reduced(mua.reshape(shape), musp.reshape(shape), g, n)
            for mua, musp in zip(found["mua"], found["mus"], strict=True)
        )


@dataclass(frozen=True, eq=False)
class Parametric:
    """Your own map, such as a shape or a network. It sets both `mua` and `mus`, whatever
    `unknowns` says.

    Attributes:
        function: a JAX function that can be jitted, from parameters to a Medium (or to one per
            wavelength) with the initial medium's `g` and `n`. For emitted light it returns the
            yield or the power, `(cells,)`.
        start: the first parameters: an array, or any pytree of arrays.
    """

    function: Callable[[Any], Medium | Sequence[Medium]]
    start: Any


def starting_fields(spectra: Chromophores) -> dict[str, np.ndarray]:
    """Every field's starting value by name."""
    return {**spectra.concentrations, **{name: getattr(spectra, name) for name in SCATTERING}}
