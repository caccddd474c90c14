"""Tables of optical properties: a row for each label, and perhaps for each wavelength."""

import numpy as np

from forward.medium import Medium
from forward.support.errors import InputError
from otrecon.io.archive import PathLike
from otrecon.io.headings import Column
from otrecon.io.measurements import wavelength_index
from otrecon.io.repeats import without_repeats
from otrecon.io.table import COUNTER, Table
from otrecon.io.text import Text, is_whole
from otrecon.io.units import LENGTH, PER_LENGTH, WAVELENGTH

# A heading may give both the name and the symbol, as in "refractive index (n)".
_COLUMNS = {
    "label": Column(f"(label|region){COUNTER}|index|id"),
    "mua": Column("(mua|μa|absorption(coefficient)?){1,2}", PER_LENGTH),
    "musp": Column("(musp|μsp|musprime|reducedscattering(coefficient)?){1,2}", PER_LENGTH),
    "g": Column("(g|anisotropy(factor)?){1,2}"),
    "n": Column("(n|ri|refractiveindex|indexofrefraction){1,2}"),
    "wavelength": Column("(wavelength|wl|lambda|λ){1,2}", WAVELENGTH),
}


def read_media(path: PathLike, wavelength: float | None, n: float) -> dict[int, Medium]:
    """A medium for each label at a wavelength in nm. `n` serves if the table has no such column."""
    text = Text(path)
    table = Table(text, _COLUMNS, {"label", "mua", "musp"}, "label, mua and musp, in 1/mm")
    values = table.numbers(list(table.columns))
    text.require(table.rows, np.column_stack(list(values.values())) >= 0, "numbers, 0 or more")
    text.require(table.rows, is_whole(values["label"], 0), "a whole number as the label")
    for name in values.keys() & {"mua", "musp", "wavelength"}:
        values[name] = table.converted(name, values)
    table.warn_of_unread()
    if table.factors("mua") is None:
        table.notes.factor(LENGTH, 1)  # Warns of "units: cm", which may mean 1/cm.
    values.setdefault("g", np.zeros(len(table.rows)))
    values.setdefault("n", np.full(len(table.rows), n))

    chosen = np.flatnonzero(_at_wavelength(path, values, wavelength))
    labels = values["label"][chosen].astype(int).tolist()
    optics = np.column_stack([values[name][chosen] for name in ("mua", "musp", "g", "n")])

    def refusal(first: int, repeat: int) -> InputError:
        return text.error(
            table.rows[chosen[repeat]].line,
            f"repeats the label {labels[first]} with other values. Keep one row for each.",
        )

    kept = without_repeats(labels, optics, refusal)
    return {labels[k]: Medium.from_reduced(*optics[k]) for k in kept}


def _at_wavelength(
    path: PathLike, values: dict[str, np.ndarray], wavelength: float | None
) -> np.ndarray:
    """Which rows `(rows,)` apply."""
    listed = np.unique(values.get("wavelength", []))
    if not listed.size or (listed.size == 1 and not wavelength):
        return np.ones(len(values["label"]), bool)
    try:
        return values["wavelength"] == listed[wavelength_index(listed, wavelength)]
    except InputError as error:
        raise InputError(f"{path}: the {error}") from None
