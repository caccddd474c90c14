"""Tables of optical properties: a row for each label, and perhaps for each wavelength."""

import numpy as np

from forward.medium import Medium
from forward.support.errors import InputError
from otrecon.io.archive import PathLike
from otrecon.io.measurements import wavelength_index
from otrecon.io.table import Table
from otrecon.io.text import Text, is_whole

_PER_LENGTH = "(?:1|per)?(?:([cm]m)1?)?"
_COLUMNS = {
    "label": "label|region|index|id",
    "mua": f"(?:mua|μa|absorption){_PER_LENGTH}",
    "musp": f"(?:musp|μsp|musprime|reducedscattering){_PER_LENGTH}",
    "g": "g|anisotropy",
    "n": "n|refractiveindex",
    "wavelength": "(?:wavelength|wl|lambda|λ)(?:in)?(?:nm)?",
}


def read_media(path: PathLike, wavelength: float | None, n: float) -> dict[int, Medium]:
    """A medium for each label at a wavelength in nm. `n` serves if the table has no such column."""
    text = Text(path)
    table = Table(text, _COLUMNS, {"label", "mua", "musp"}, "label, mua and musp, in 1/mm")
    values = table.numbers(list(table.columns))
    text.require(table.rows, np.column_stack(list(values.values())) >= 0, "numbers, 0 or more")
    text.require(table.rows, is_whole(values["label"], 0), "a whole number as the label")
    for name in ("mua", "musp"):
        values[name] = values[name] / (10 if table.units[name] == "cm" else 1)
    chosen = np.ones(len(table.rows), bool)
    if "wavelength" in values and (
        len(listed := np.unique(values["wavelength"])) > 1 or wavelength
    ):
        try:
            chosen = values["wavelength"] == listed[wavelength_index(listed, wavelength)]
        except InputError as error:
            raise InputError(f"{path}: the {error}") from None
    media = {}
    for k in np.flatnonzero(chosen):
        row = {"g": 0, "n": n} | {name: column[k] for name, column in values.items()}
        if int(row["label"]) in media:
            raise text.error(table.rows[k].line, "repeats a label. Keep one row for each.")
        media[int(row["label"])] = Medium.from_reduced(row["mua"], row["musp"], row["g"], row["n"])
    return media
