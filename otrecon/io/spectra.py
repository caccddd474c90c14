"""Extinction coefficients: NIRFAST's `.excoef`, or a table with a column per chromophore."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from forward.support.checks import choice, frozen, number
from forward.support.errors import InputError, UnitWarning, warn
from inverse.unknowns.blood import SYNONYMS
from otrecon.io import standard_spectra
from otrecon.io.archive import PathLike
from otrecon.io.blood_spectra import check_haemoglobin
from otrecon.io.headings import Column
from otrecon.io.measurements import wavelength_index
from otrecon.io.notes import Notes
from otrecon.io.repeats import without_repeats
from otrecon.io.spectral_units import (
    MOLAR,
    NOTED_MICROMETRES,
    SpectralUnit,
    noted_unit,
    split_heading,
)
from otrecon.io.table import COUNTER, Table
from otrecon.io.table_rows import NoHeader
from otrecon.io.text import Row, Text, is_data, is_missing
from otrecon.io.units import WAVELENGTH, given_base, letters

_COLUMNS = {"wavelength": Column("(wavelengths?|wl|lambda|λ){1,2}|nm", WAVELENGTH)}
_WIDEST_STEP = 5.0


@dataclass(frozen=True, eq=False)
class Extinction:
    """Extinction coefficients: `mua = coefficients @ concentrations`, in 1/mm.

    Attributes:
        names: the chromophores.
        wavelengths: `(wavelengths,)` in nm.
        coefficients: `(wavelengths, chromophores)`, NaN where a spectrum has a gap.
        concentration_units: by name, such as "mM", for the chromophores whose file states one.
    """

    names: tuple[str, ...]
    wavelengths: np.ndarray
    coefficients: np.ndarray
    concentration_units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def standard(cls) -> "Extinction":
        """Published spectra from 600 to 1000 nm: "HbO" and "Hb" per mM, and pure "water" and "fat".

        They are NIRFAST's, every 5 nm, with haemoglobin from Scott Prahl's compilation.
        """
        units = dict(standard_spectra.UNITS)
        return cls(tuple(units), standard_spectra.WAVELENGTHS, standard_spectra.COEFFICIENTS, units)

    def at(self, wavelength: float) -> np.ndarray:
        """The coefficients `(chromophores,)` at a row's wavelength, or between rows 5 nm apart."""
        gaps = self.wavelengths - number(wavelength, "wavelength")
        below, above = (np.where(side > 0, side, np.inf) for side in (-gaps, gaps))
        if gaps.all() and (step := below.min() + above.min()) <= _WIDEST_STEP:
            rows = self.coefficients[[below.argmin(), above.argmin()]]
            return np.array([above.min(), below.min()]) @ rows / step
        return self.coefficients[wavelength_index(self.wavelengths, wavelength)]

    def of(self, names: Sequence[str], wavelength: float, *, per: str | None = None) -> np.ndarray:
        """The coefficients `(names,)` of some chromophores. "HbR" also finds Hb and deoxyHb.

        `per` is "M", "mM", "µM" or "nM", to convert them from the table's unit of concentration.
        A table that states none is then taken to be per mM.
        """
        columns = {_key(name): k for k, name in enumerate(self.names)}
        row = self.at(wavelength)
        absent = [n for n in names if _key(n) not in columns or np.isnan(row[columns[_key(n)]])]
        if absent:
            raise InputError(
                f"The extinction table lists {list(self.names)}, and has no value for {absent} at "
                f"{wavelength:g} nm. Add them."
            )
        chosen = [columns[_key(name)] for name in names]
        if per is None:
            return row[chosen]
        wanted = MOLAR[choice(re.sub("^[uμ]", "µ", str(per)), "per", MOLAR)]
        return row[chosen] * [wanted / self._molar(self.names[k]) for k in chosen]

    def _molar(self, name: str) -> float:
        """The mol/L in a chromophore's unit of concentration."""
        unit = self.concentration_units.get(name, "mM")
        if unit not in MOLAR:
            raise InputError(
                f"The spectrum of {name} is per {unit}, which does not convert to a molar unit. "
                "Give it per M, mM or µM."
            )
        return MOLAR[unit]


def read_extinction(path: PathLike, *, extinction_base: float | str | None = None) -> Extinction:
    """Read a NIRFAST `.excoef` file, or a table with a column `wavelength` and one per chromophore.

    An `.excoef` file has a name a line, then rows of `wavelength e1 e2 …`. Coefficients come back
    in 1/mm and to the base e, per the file's own unit of concentration.

    Args:
        path: the file.
        extinction_base: "e" or 10, the base of the file's coefficients if it does not say.
    """
    given = None if extinction_base is None else given_base(extinction_base, "extinction_base")
    text = Text(path)
    try:
        table = Table(text, _COLUMNS, {"wavelength"}, "wavelength")
    except NoHeader:
        headings, rows, values, notes = _listed(text)
    else:
        headings, rows, values, notes = _tabled(table)
    text.require(rows, values[:, 0] > 0, "a wavelength in nm")
    if not headings:
        raise InputError(f"{text.path} has no spectrum beside its wavelengths. Add a column each.")

    common = noted_unit(notes)
    stems, own = zip(*(split_heading(text.path, heading) for heading in headings), strict=True)
    # A remark stays in a name that would be another's without it, as in "dye (reduced)".
    names = [
        heading if stems.count(stem) > 1 and unit == SpectralUnit() else stem
        for heading, stem, unit in zip(headings, stems, own, strict=True)
    ]
    units = [unit.completed_by(common) for unit in own]
    coefficients = values[:, 1:] * _factors(text, names, units, given)

    def repeated_row(first: int, repeat: int) -> InputError:
        return text.error(
            rows[repeat].line,
            f"repeats {values[first, 0]:g} nm with other values. Give each wavelength once.",
        )

    def repeated_column(first: int, repeat: int) -> InputError:
        return InputError(
            f"{text.path}: {headings[first]!r} and {headings[repeat]!r} are two spectra of one "
            "chromophore. Remove or rename one."
        )

    kept = without_repeats(values[:, 0].tolist(), coefficients, repeated_row)
    columns = without_repeats(map(_key, names), coefficients.T, repeated_column)
    found = Extinction(
        tuple(names[k] for k in columns),
        frozen(values[kept, 0]),
        frozen(coefficients[np.ix_(kept, columns)]),
        {names[k]: unit for k in columns if (unit := units[k].concentration)},
    )
    is_bare = not given and all(unit == SpectralUnit() for unit in units)
    check_haemoglobin(text.path, found.wavelengths, _blood(found), is_bare)
    return found


def _listed(text: Text) -> tuple[list[str], list[Row], np.ndarray, Notes]:
    """The names, rows, numbers and notes of an `.excoef` file."""
    words, rows = text.blocks()
    named = [row for row in words if text.names([row])]
    named = [row for row in named if _key("".join(row.fields)) not in ("samplitude", "spower")]
    # A title has several words, and is one line more than there are spectra.
    while len(named) >= len(rows[0].fields) and len(named[0].fields) > 1:
        named.pop(0)
    names = text.names(named)
    values = text.matrix(rows, [1 + len(names)], f"the wavelength, then one each for {names}")
    taken = {row.line for row in named}
    notes = Notes(text, [note for note in text.notes(rows[0].line) if note[0] not in taken])
    return names, rows, values, notes


def _tabled(table: Table) -> tuple[list[str], list[Row], np.ndarray, Notes]:
    """The same of a table. A column of units counts as a note."""
    notes = list(table.notes.lines)
    spectra = []
    for position in table.unread():
        cells = table.cells(position)
        heading = table.header.fields[position]
        if re.fullmatch(r"\w*units?|(log\w*)?base", letters(heading)):
            stated = {cell for cell in cells if not is_missing(cell)}
            notes += [(table.header.line, f"{heading}: {cell}") for cell in sorted(stated)]
        # A column of remarks has no row that starts as a number does.
        elif any(map(is_data, cells)) and not _counts_rows(heading, cells):
            spectra.append(position)
    positions = [table.columns["wavelength"], *spectra]
    cells_by_row = zip(*map(table.cells, positions), strict=True)
    rows = [Row(row.line, list(cells)) for row, cells in zip(table.rows, cells_by_row, strict=True)]
    values = table.text.numbers(rows, None)
    noted = any(re.search(NOTED_MICROMETRES, content) for _, content in notes)
    values[:, 0] *= WAVELENGTH.factor(table.units["wavelength"] or ("um" if noted else "nm")) or 1
    headings = [table.header.fields[position] for position in spectra]
    return headings, table.rows, values, Notes(table.text, notes)


def _counts_rows(heading: str, cells: list[str]) -> bool:
    """Whether a column is the index that pandas and R write."""
    is_counter = re.fullmatch(f"{COUNTER}|unnamed0", letters(heading))
    return bool(is_counter) and all(cell.isdecimal() for cell in cells)


def _factors(
    text: Text, names: Sequence[str], units: Sequence[SpectralUnit], given: float | None
) -> np.ndarray:
    """What takes each spectrum to 1/mm and the base e."""
    if given and any(unit.base not in (None, given) for unit in units):
        raise InputError(f"{text.path} states another base. Drop extinction_base.")
    pairs = zip(names, units, strict=True)
    unsaid = [name for name, unit in pairs if unit.is_stated and not unit.base]
    if unsaid and not given:
        warn(
            f"{text.path} gives the unit of {', '.join(unsaid)} but no base, so the base e is "
            "taken. Published molar spectra are often to the base 10, which is 2.303 times as "
            'much absorption. Pass extinction_base=10 or extinction_base="e".',
            UnitWarning,
        )
    return np.array([np.log(unit.base or given or np.e) / (unit.path_mm or 1) for unit in units])


def _blood(table: Extinction) -> dict[str, np.ndarray]:
    """The spectra of "hbo" and "hbr" that a table has, per mm and mM."""
    spectra = {}
    for name, spectrum in zip(table.names, table.coefficients.T, strict=True):
        unit = table.concentration_units.get(name, "mM")
        if _key(name) in SYNONYMS and unit in MOLAR:
            spectra[_key(name)] = spectrum * MOLAR["mM"] / MOLAR[unit]
    return spectra


def _key(name: str) -> str:
    spelt = letters(name)
    return next((key for key, other in SYNONYMS.items() if re.fullmatch(other, spelt)), spelt)
