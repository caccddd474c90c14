"""The units that files state."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from forward.support.errors import InputError

MILLIMETRES = {"um": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "dm": 100.0, "m": 1000.0}
# Millihertz would differ from megahertz by case alone, but modulates no instrument.
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SYMBOLS = {
    "milli": "m",
    "micro(?!ns?$)": "μ",
    "nano": "n",
    "pico": "p",
    "centi": "c",
    "kilo": "k",
    "mega": "m",
    "giga": "g",
    "met(er|re)s?": "m",
    "sec(ond)?s?": "s",
    "minutes?": "min",
    "hertz": "hz",
    "volts?": "v",
    "watts?": "w",
    "microns?": "μm",
    "inch(es)?": "in",
    "deg(ree)?s?|°": "deg",
    "rad(ian)?s?": "rad",
}


def symbol(unit: str) -> str:
    """A unit's symbol in lower case, however it is spelt: "Microseconds" and "µs" are "μs"."""
    unit = unicodedata.normalize("NFKC", unit).lower().strip(" ()[]\0")
    for word, short in _SYMBOLS.items():
        unit = re.sub(word, short, unit)
    return unit


def letters(words: str) -> str:
    """The lower-case letters and digits of a heading or a unit, with its signs spelt out."""
    spelt = re.sub(r"((?:mu|μ)_?s)['′’]", r"\1p", words.lower())
    spelt = re.sub(r"""[(\[]\s*("|′′|'')\s*[)\]]""", "in", spelt)
    spelt = spelt.replace("°", "deg").replace("%", "percent")
    return re.sub(r"[\W_]", "", spelt)


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something that a column may hold, with the units that it may come in.

    Attributes:
        name: for messages.
        factors: what takes each unit to ours, by the letters of its symbol.
        expected: those units in words.
        words: a pattern that finds its units in a title or a comment, even those without a factor.
    """

    name: str
    factors: Mapping[str, float]
    expected: str
    words: str

    def factor(self, unit: str) -> float | None:
        """What takes `unit` to ours, or None if it is not known."""
        return self.factors.get(letters(symbol(unit)))


LENGTH = Quantity(
    "length",
    MILLIMETRES | {"in": 25.4},
    "mm, cm, m, µm or inches",
    r"[mcduμ]?m|(?:milli|centi|micro)?met(?:er|re)s?|microns?|inch(?:es)?|in|feet|voxels?|pixels?",
)
WAVELENGTH = Quantity(
    "wavelength",
    {"nm": 1.0, "um": 1e3, "μm": 1e3},
    "nm or µm",
    r"[nuμ]m|(?:nano|micro)met(?:er|re)s?|microns?",
)
FREQUENCY = Quantity(
    "frequency", {unit: hz / 1e6 for unit, hz in HERTZ.items()}, "Hz, kHz, MHz or GHz", r"[kmg]?hz"
)
PHASE = Quantity(
    "phase",
    {"deg": 1.0, "rad": 180 / np.pi, "mrad": 0.18 / np.pi},
    "deg or rad",
    r"deg(?:ree)?s?|(?:m|milli)?rad(?:ian)?s?",
)
PER_LENGTH = Quantity(
    "inverse length",
    {
        spelling.format(unit): 1 / MILLIMETRES[unit]
        for unit in ("mm", "cm", "m")
        for spelling in ("{}", "1{}", "{}1", "per{}", "1per{}", "inverse{}")
    },
    "1/mm, 1/cm or 1/m",
    r"(?:1? ?/ ?|per |inverse )(?:[mc]?m|(?:milli|centi)?met(?:er|re)s?)|[mc]?m ?\^?[({]?-1[)}]?",
)
_COUNTS = ("counts", "cps", "photons", "adu")
_SIGNALS = [*_COUNTS, "v", "vrms", "vpp", "w", "a"]
_RATES = ("", "s", "pers", "mm2", "cm2", "m2")
_ARBITRARY = ("au", "arb", "arbunit", "arbunits", "linear", "normalised", "normalized", "percent")
# Any linear unit will do, so each has the factor 1. Only the logarithmic ones matter in a title.
AMPLITUDE = Quantity(
    "amplitude",
    dict.fromkeys([*_ARBITRARY, "1mm2", "1cm2"], 1.0)
    | dict.fromkeys(map("".join, product(_PREFIXES, _SIGNALS, _RATES)), 1.0),
    "a linear one, such as V or counts",
    r"db[mv]?|decibels?|log(?:10|arithmic)?[ -]scale|"
    r"(?:(?:log|ln)(?:10)?[ (-]+|(?:log10|ln|logarithms?) of (?:the )?)"
    r"(?:amplitudes?|intensit(?:y|ies))",
)
_OTHER_UNITS = r"db[mv]?|[mμunp]s|s|min|[kmμun]?[vw]|ft|feet|voxels?|pixels?|[mμun]?mol(ar|l)?"


def is_unit(word: str) -> bool:
    """Whether a word is the unit of anything that these files hold."""
    quantities = (LENGTH, WAVELENGTH, FREQUENCY, PHASE, PER_LENGTH)
    if any(quantity.factor(word) for quantity in quantities):
        return True
    return bool(re.fullmatch(_OTHER_UNITS, letters(symbol(word))))


def degrees_per(unit: str) -> float:
    """The degrees in one `unit` of phase."""
    degrees = PHASE.factor(str(unit))
    if degrees is None:
        raise InputError(f'The unit of phase must be "deg" or "rad", got {unit!r}.')
    return degrees


def stated_base(words: str) -> float | None:
    """The base of logarithms that some words name: 10, e, or None for neither."""
    words = words.lower()
    if re.search(r"base\W*(of )?10|log[ _(]*10|decadic|\blg\b|common log", words):
        return 10.0
    if re.search(r"base\W*(of )?e\b|log[ _]?e\b|\bln\b|natural (log|base)|na?[ae]pi?erian", words):
        return np.e
    return None


def given_base(base: float | str, name: str) -> float:
    """The base of logarithms that the option `name` gives, as "e" or 10."""
    if base in ("e", np.e):
        return np.e
    if base in ("10", 10):
        return 10.0
    raise InputError(f'{name} must be "e" or 10, got {base!r}.')


def in_one_unit(units: Sequence[str], where: str) -> tuple[np.ndarray, str | None]:
    """Factors `(count,)` that bring amplitudes to one unit, and that unit if they name any.

    A unit that all share is left alone.
    """
    parts = {}
    for unit in dict.fromkeys(units):
        name = symbol(unit)
        if re.match(r"db|decibel|log|ln\b|d?od$|np$|optical ?density", name):
            raise InputError(
                f"{where} gives amplitudes in {unit}, which is logarithmic. Expected linear ones: "
                "convert them, or export the raw intensities."
            )
        if re.sub(r"\W", "", name) not in ("", "au", "na", "none", "unknown", "arb"):
            parts[unit] = _multiple_and_base(re.sub("[ _]", "", name))
    if len(set(parts.values())) < 2:
        return np.ones(len(units)), next(iter(parts), None)
    if len({base for _, base in parts.values()}) > 1 or len(parts) < len(set(units)):
        raise InputError(
            f"{where} mixes amplitudes in {sorted(set(units))}, which cannot be converted into "
            "one another. Give every channel the same unit."
        )
    return np.array([parts[unit][0] for unit in units]), parts[units[0]][1]


def _multiple_and_base(name: str) -> tuple[float, str]:
    """The 0.001 and "v" of the symbol "mv"."""
    found = re.fullmatch(rf"([kmuμnpf]?)(({'|'.join(_SIGNALS)})(?:/.*)?)", name)
    if not found:
        return 1.0, name
    # Symbols have lost their case, and nobody counts photons in thousandths.
    is_mega = found[1] == "m" and found[3] in _COUNTS
    return 1e6 if is_mega else _PREFIXES[found[1]], found[2]
