"""Extinction coefficients: NIRFAST's `.excoef`, or a table with a column per chromophore."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forward.support.checks import frozen, number
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.archive import PathLike
from otrecon.io.measurements import wavelength_index
from otrecon.io.table import NoHeader, Table
from otrecon.io.text import Row, Text, is_data

_WAVELENGTH = {"wavelength": "(?:wavelengths?|wl|lambda|λ|nm)(?:in)?(?:nm)?"}
_SYNONYMS = {
    "hbo": r"hbo2?|o2hb|oxy(hb|ha?emoglobin)",
    "hbr": r"hbr?|hhb|deoxy(hb|ha?emoglobin)",
}
_WIDEST_STEP = 5.0


@dataclass(frozen=True, eq=False)
class Extinction:
    """Extinction coefficients: `mua = coefficients @ concentrations`, in 1/mm.

    Attributes:
        names: the chromophores.
        wavelengths: `(wavelengths,)` in nm.
        coefficients: `(wavelengths, chromophores)`, NaN where a spectrum has a gap.
    """

    names: tuple[str, ...]
    wavelengths: np.ndarray
    coefficients: np.ndarray

    def at(self, wavelength: float) -> np.ndarray:
        """The coefficients `(chromophores,)` at a row's wavelength, or between rows 5 nm apart."""
        gaps = self.wavelengths - number(wavelength, "wavelength")
        below, above = (np.where(side > 0, side, np.inf) for side in (-gaps, gaps))
        if gaps.all() and (step := below.min() + above.min()) <= _WIDEST_STEP:
            rows = self.coefficients[[below.argmin(), above.argmin()]]
            return np.array([above.min(), below.min()]) @ rows / step
        return self.coefficients[wavelength_index(self.wavelengths, wavelength)]

    def of(self, names: Sequence[str], wavelength: float) -> np.ndarray:
        """The coefficients `(names,)` of some chromophores. "HbR" also finds Hb and deoxyHb."""
        row = dict(zip(map(_key, self.names), self.at(wavelength), strict=True))
        if absent := [name for name in names if np.isnan(row.get(_key(name), np.nan))]:
            raise InputError(
                f"The extinction table lists {list(self.names)}, and has no value for {absent} at "
                f"{wavelength:g} nm. Add them."
            )
        return np.array([row[_key(name)] for name in names])


def read_extinction(path: PathLike) -> Extinction:
    """Read a NIRFAST `.excoef` file, or a table with a column `wavelength` and one per chromophore.

    An `.excoef` file has a name a line, then rows of `wavelength e1 e2 …`. Coefficients are in 1/mm
    per unit of concentration, to the base e.
    """
    text = Text(path)
    try:
        names, rows, values = _tabled(Table(text, _WAVELENGTH, {"wavelength"}, "wavelength"))
    except NoHeader:
        words, rows = text.blocks()
        names = [name for name in text.names(words) if _key(name) not in ("samplitude", "spower")]
        values = text.matrix(rows, [1 + len(names)], f"the wavelength, then one each for {names}")
    text.require(rows, values[:, 0] > 0, "a wavelength in nm")
    first = np.unique(values[:, 0], return_index=True)[1]
    text.require(rows, np.isin(np.arange(len(rows)), first), "each wavelength once")
    # Haemoglobin peaks at 120 per mm and mM in the violet, and is below 2 past 650 nm.
    blood = values[values[:, 0] > 650, 1:][:, [_key(name) in _SYNONYMS for name in names]]
    if (blood > 20).any():
        warn(
            f"{text.path}: haemoglobin reaches {np.nanmax(blood):g}, expected under 2 per mm and "
            "mM. If the table is per cm and M, to the base 10, multiply it by 2.303e-4.",
            UnitWarning,
        )
    return Extinction(tuple(names), frozen(values[:, 0]), frozen(values[:, 1:]))


def _tabled(table: Table) -> tuple[list[str], list[Row], np.ndarray]:
    first, headings = table.columns["wavelength"], table.header.fields
    # A column of remarks has no row that starts as a number does.
    numeric = {k for _, fields in table.rows for k, field in enumerate(fields) if is_data(field)}
    others = [k for k in sorted(numeric) if k != first]
    rows = [
        Row(line, ["".join(fields[k : k + 1]) for k in (first, *others)])
        for line, fields in table.rows
    ]
    names = [re.sub(r"\s*[(\[].*| \S*[/1]\S*$", "", headings[k]) for k in others]
    return names, table.rows, table.text.numbers(rows, None)


def _key(name: str) -> str:
    letters = re.sub(r"[\W_]", "", name.lower())
    return next((key for key, other in _SYNONYMS.items() if re.fullmatch(other, letters)), letters)
