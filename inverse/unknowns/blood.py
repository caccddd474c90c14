"""Haemoglobin among named chromophores."""

import re
from collections.abc import Collection, Iterable

# Of a name's lower-case letters and digits.
SYNONYMS = {
    "hbo": r"hbo2?|o2hb|oxy(hb|ha?emoglobin)",
    "hbr": r"hbr?|hhb|deoxy(hb|ha?emoglobin)",
}
TOTAL = "HbT"
SATURATION = "StO2"


def haemoglobins(names: Iterable[str]) -> tuple[str, str] | None:
    """The names of oxy- and deoxyhaemoglobin, if there is just one of each."""
    kinds = {name: _kind(name) for name in names}
    oxy, deoxy = ([name for name in kinds if kinds[name] == kind] for kind in SYNONYMS)
    return (oxy[0], deoxy[0]) if len(oxy) == len(deoxy) == 1 else None


def as_among(name: str, names: Collection[str]) -> str:
    """A haemoglobin's name as `names` spell it, such as "Hb" for "HbR"; or any other as it is."""
    alike = [other for other in names if _kind(name) and _kind(other) == _kind(name)]
    return alike[0] if len(alike) == 1 else name


def _kind(name: str) -> str | None:
    letters = re.sub(r"[\W_]", "", str(name).lower().replace("₂", "2"))
    return next((kind for kind, words in SYNONYMS.items() if re.fullmatch(words, letters)), None)
