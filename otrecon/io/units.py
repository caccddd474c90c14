"""The units that files state."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from forward.support.errors import InputError

MILLIMETRES = {"um": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "dm": 100.0, "m": 1000.0}
# Millihertz would differ from megahertz by case alone, but modulates no instrument.
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SYMBOLS = {
    "milli": "m",
    "micro": "μ",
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
}


def symbol(unit: str) -> str:
    """A unit's symbol in lower case, however it is spelt: "Microseconds" and "µs" are "μs"."""
    unit = unicodedata.normalize("NFKC", unit).lower().strip(" ()[]\0")
    for word, short in _SYMBOLS.items():
        unit = re.sub(word, short, unit)
    return unit


def degrees_per(unit: str) -> float:
    """The degrees in one `unit` of phase."""
    if symbol(unit) in ("deg", "degree", "degrees", "°"):
        return 1.0
    if symbol(unit) in ("rad", "radian", "radians"):
        return 180 / np.pi
    raise InputError(f'The unit of phase must be "deg" or "rad", got {unit!r}.')


def amplitude_scales(units: Sequence[str], where: str) -> np.ndarray:
    """Factors `(count,)` that bring amplitudes to one unit. One that all share is left alone."""
    parts = {}
    for unit in dict.fromkeys(units):
        name = symbol(unit)
        if re.match(r"db|decibel|log|ln\b|d?od$|np$|optical ?density", name):
            raise InputError(
                f"{where} gives amplitudes in {unit}, which is logarithmic. Expected linear ones: "
                "convert them, or export the raw intensities."
            )
        if re.sub(r"\W", "", name) not in ("", "au", "na", "none", "unknown", "arb"):
            found = re.fullmatch(r"([kmuμnpf]?)((?:[vwa]|counts|cps)(?:/.*)?)", name)
            parts[unit] = (_PREFIXES[found[1]], found[2]) if found else (1.0, name)
    if len(set(parts.values())) < 2:
        return np.ones(len(units))
    if len({base for _, base in parts.values()}) > 1 or len(parts) < len(set(units)):
        raise InputError(
            f"{where} mixes amplitudes in {sorted(set(units))}, which cannot be converted into "
            "one another. Give every channel the same unit."
        )
    return np.array([parts[unit][0] for unit in units])
