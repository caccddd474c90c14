"""Haemoglobin among named chromophores."""

import re
from collections.abc import Iterable

# Of a name's lower-case letters and digits.
SYNONYMS = {
    "hbo": r"hbo2?|o2hb|oxy(hb|ha?emoglobin)",
    "hbr": r"hbr?|hhb|deoxy(hb|ha?emoglobin)",
}
TOTAL = "HbT"
SATURATION = "StO2"


def haemoglobins(names: Iterable[str]) -> tuple[str, str] | None:
    """The names of oxy- and deoxyhaemoglobin, if there is just one of each."""
    spelt = {name: re.sub(r"[\W_]", "", str(name).lower().replace("₂", "2")) for name in names}
    oxy, deoxy = (
        [name for name, letters in spelt.items() if re.fullmatch(pattern, letters)]
        for pattern in SYNONYMS.values()
    )
    return (oxy[0], deoxy[0]) if len(oxy) == len(deoxy) == 1 else None
