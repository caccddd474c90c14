"""NIRFAST's optical properties (`.param`) and extinction coefficients (`.excoef`)."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forward.medium import Medium
from forward.support.checks import frozen
from forward.support.errors import InputError
from otrecon.io.archive import PathLike
from otrecon.io.measurements import wavelength_index
from otrecon.io.text import Text

_COLUMNS = {
    "stnd": ["mua", "kappa", "n"],
    "stnd_spn": ["mua", "mus", "g", "n"],
    "fluor": ["mua", "kappa", "n", "muam", "kappam", "muaf", "eta", "tau"],
}
_SCATTERING = {"s-amplitude": "S-Amplitude", "s-power": "S-Power"}


@dataclass(frozen=True, eq=False)
class Extinction:
    """Extinction coefficients: `mua = coefficients @ concentrations`, in 1/mm.

    Attributes:
        names: the chromophores.
        wavelengths: `(wavelengths,)` in nm.
        coefficients: `(wavelengths, chromophores)`.
    """

    names: tuple[str, ...]
    wavelengths: np.ndarray
    coefficients: np.ndarray

    def at(self, wavelength: float) -> np.ndarray:
        """The coefficients `(chromophores,)` at one of the wavelengths."""
        return self.coefficients[wavelength_index(self.wavelengths, wavelength)]


@dataclass(frozen=True, eq=False)
class Properties:
    """The columns of a `.param` file, with `musp` in place of `kappa`."""

    columns: dict[str, np.ndarray]
    spectral: bool

    def interpolate(self, corners: np.ndarray, weights: np.ndarray) -> "Properties":
        """The values at points that are `weights` `(points, 3)` of the nodes `corners`."""
        columns = {}
        for name, values in self.columns.items():
            near = values[corners]
            # Clipping keeps a constant exact, and a zero from turning negative.
            mean = np.clip((near * weights).sum(axis=1), near.min(axis=1), near.max(axis=1))
            columns[name] = frozen(mean)
        return Properties(columns, self.spectral)

    def medium(self) -> Medium:
        """The medium of a set that is not spectral."""
        values = self.columns
        n = float(np.median(values["n"]))
        if np.ptp(values["n"]) > 1e-6:
            warnings.warn(
                f"The set's refractive index runs from {values['n'].min():g} to "
                f"{values['n'].max():g}. A Medium has one, and takes the median, {n:g}.",
                stacklevel=3,
            )
        if "musp" in values:
            return Medium.from_reduced(values["mua"], values["musp"], n=n)
        return Medium(values["mua"], values["mus"], values["g"], n)

    def medium_at(self, extinction: Extinction, wavelength: float, n: float) -> Medium:
        """The medium of a spectral set."""
        names = [name.lower() for name in extinction.names]
        coefficients = dict(zip(names, extinction.at(wavelength), strict=True))
        chromophores = [name for name in self.columns if name not in _SCATTERING.values()]
        if absent := [name for name in chromophores if name.lower() not in coefficients]:
            raise InputError(
                f"The .excoef file lists {list(extinction.names)} and lacks {absent}, which the "
                ".param file uses. Add them."
            )
        mua = sum(coefficients[name.lower()] * self.columns[name] for name in chromophores)
        musp = self.columns["S-Amplitude"] * (wavelength / 1000) ** -self.columns["S-Power"]
        return Medium.from_reduced(mua, musp, n=n)


def read_extinction(path: PathLike) -> Extinction:
    """Read a NIRFAST `.excoef` file: a name a line, then rows of `wavelength e1 e2 …`."""
    text = Text(path)
    words, rows = text.blocks()
    names = [name for name in text.names(words) if name.lower() not in _SCATTERING]
    values = text.matrix(rows, [1 + len(names)], f"the wavelength, then one for each of {names}")
    text.require(rows, np.isfinite(values), "a number in every column")
    repeats = np.tril(values[:, :1] == values[:, 0], -1)
    text.require(rows, ~repeats, "each wavelength once")
    return Extinction(tuple(names), frozen(values[:, 0]), frozen(values[:, 1:]))


def read_properties(path: Path, count: int) -> Properties:
    """Read the `.param` file of a mesh with `count` nodes."""
    text = Text(path)
    words, rows = text.blocks()
    kind, *names = text.names(words) or ["stnd"]
    kind = kind.lower()
    if kind == "spec":
        names = [_SCATTERING.get(name.lower(), name) for name in names]
        if not set(_SCATTERING.values()) <= set(names):
            raise InputError(f"{path} names {names}, expected S-Amplitude and S-Power among them.")
    elif kind in _COLUMNS:
        names = _COLUMNS[kind]
    else:
        raise InputError(
            f"{path} has the type {kind!r:.40}, expected one of spec, {', '.join(_COLUMNS)}. "
            "Move it aside to read the mesh alone."
        )
    values = text.matrix(rows, [len(names)], " ".join(names))
    if len(values) != count:
        raise InputError(
            f"{path} has {len(values)} rows, expected one for each of {count} nodes. "
            "It is truncated, or belongs to another mesh."
        )
    signed = np.isin(names, ["g", "S-Power"])
    text.require(rows, np.isfinite(values) & (signed | (values >= 0)), "numbers, 0 or more")
    columns = dict(zip(names, values.T, strict=True))
    if "kappa" in columns:
        kappa = columns.pop("kappa")
        # Files hold six digits, so a clear region may come out a shade below zero.
        good = (kappa > 0) & (3 * kappa * columns["mua"] <= 1 + 1e-4)
        text.require(rows, good, "mua, then kappa = 1 / (3 (mua + musp)) with musp 0 or more")
        columns["musp"] = np.maximum(1 / (3 * kappa) - columns["mua"], 0)
    if kind == "fluor":
        warnings.warn(f"{path}: fluorescence is not modelled, only the excitation.", stacklevel=3)
    return Properties(columns, kind == "spec")
