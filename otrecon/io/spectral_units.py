"""The unit of a spectrum: per what length, per what concentration, and to what base."""

import re
from pathlib import Path
from typing import NamedTuple

from forward.support.errors import InputError
from otrecon.io.notes import Notes
from otrecon.io.units import MILLIMETRES, stated_base

MOLAR = {"M": 1.0, "mM": 1e-3, "µM": 1e-6, "nM": 1e-9}
NOTED_MICROMETRES = r"(?i)(wavelengths?|lambda|λ)\W+(in )?([uμ]m|microns?|micromet\w+)\b"
_PATHS = ("cm", "mm", "m")
# Longer spellings, and the symbols that they stand for.
_SPELLINGS = (
    (r"(?i)milli(?=m)", "m"),
    (r"(?i)micro(?=m)", "μ"),
    (r"(?i)nano(?=m)", "n"),
    (r"(?i)centi(?=m)", "c"),
    (r"(?i)met(er|re)s?\b", "m"),
    (r"(?i)\b(l|lit(er|re)s?)\b(?=.*mol)|(?<=mol)e?s? ?(/|per) ?(l|lit(er|re)s?)\b", ""),
    (r"(?i)mol(ar|es?)?\b", "M"),
)
_BY_MASS = r"(?i)\b[mμun]?g ?/ ?[md]?l\b|%"
# What a unit may hold beside its symbols. After a stroke, "in" is the inch, and no filler.
_FILLER = (
    r"(?i)base\W*(of )?(10|e)\b|log[ _(]*(10|e)\b|\^?[({]?-1\b|\b1\b|(?<!/)(?<!per )\bin |"
    r"\b(per|and|to|the|x|od|ln|lg|log|decadic|natural|napierian|inverse|units?|a\.?u)\b"
)
_TOKEN = r"[cmμun]?m"
# Where a unit begins: a bracket, or the like of "1/cm", "per mm", "cm-1" or "base 10".
_START = re.compile(
    rf"(?i)\s*[(\[]|[\s_,]+(?:in )?(?:1 ?/|per\b|{_TOKEN}\b|base\b|log|ln\b|decadic\b|l ?/)|\s*/"
)


class SpectralUnit(NamedTuple):
    """What a file states of a spectrum's unit. A part that it does not state is None."""

    path_mm: float | None = None
    concentration: str | None = None
    base: float | None = None

    @property
    def is_stated(self) -> bool:
        """Whether there is a unit, and not only a base."""
        return bool(self.path_mm or self.concentration)

    def completed_by(self, common: "SpectralUnit") -> "SpectralUnit":
        """This unit, with what it lacks taken from that of the whole file."""
        # Water's "1/cm" is a whole unit, and needs no concentration.
        concentration = self.concentration or (None if self.path_mm else common.concentration)
        return SpectralUnit(self.path_mm or common.path_mm, concentration, self.base or common.base)


def split_heading(path: Path, heading: str) -> tuple[str, SpectralUnit]:
    """The chromophore of a heading such as "HbO (1/cm/mM, base 10)", and its unit."""
    spaced = heading.replace("_", " ")
    start = _START.search(spaced, 1)
    if start is None:
        return heading, SpectralUnit()
    words = spaced[start.start() :]
    unit, rest = _parse(words)
    # Words without a unit among them are a remark, as in "HbO (Prahl)".
    is_remark = unit == SpectralUnit() and not re.search(r"/|-1|\^|(?i:\bper\b)", words)
    if unit is None or (rest and not is_remark and re.search(r"\d|/|\b\w{1,3}\b", rest)):
        raise InputError(
            f"{path}: the unit of {heading!r} is not known. Expected one such as 1/mm/mM or "
            "cm-1 M-1, per mm, cm or m and per M, mM, µM or nM. Convert the column."
        )
    if rest and not is_remark and not unit.is_stated and not unit.base:
        raise InputError(f"{path}: the unit of {heading!r} is not known. Give it as 1/mm/mM.")
    return heading[: start.start()], unit


def noted_unit(notes: Notes) -> SpectralUnit:
    """The unit and base that the titles and comments state for every spectrum."""
    common = SpectralUnit()
    inverse = (
        rf"(?i)(/|\bper|\binverse)[ (]*({_TOKEN}\b|[a-z]*(mol|met[er]))|\b{_TOKEN} ?\^?[({{]?-1"
    )
    for line, content in notes.lines:
        unit: SpectralUnit | None = SpectralUnit(base=stated_base(content))
        content = re.sub(NOTED_MICROMETRES, " ", content)
        if re.search(inverse, content) or re.search(r"(?<!\d[ -])\b(cm|[mμun]M)\b", content):
            # A number's own unit, as in "a cuvette of 1 cm" and "from 650 nm", is not the table's.
            plain = re.sub(
                rf"(?i)(?<![\^\d-])\d+ ?{_TOKEN}\b|(?-i:\bnm\b)|molar (?=[ea])", " ", content
            )
            unit = _parse(plain)[0]
        if unit is None or any(a and b and a != b for a, b in zip(unit, common, strict=True)):
            raise notes.text.error(
                line,
                f"found {content!r:.80}, expected one unit for all spectra. Give each its own in "
                'its heading, as in "HbO (1/cm/mM, base 10)", and remove this one.',
            )
        common = SpectralUnit(
            common.path_mm or unit.path_mm,
            common.concentration or unit.concentration,
            common.base or unit.base,
        )
    return common


def _parse(words: str) -> tuple[SpectralUnit | None, str]:
    """The unit in some words, or None if they leave it in doubt; and the words that remain."""
    base = stated_base(words)
    by_mass = re.search(_BY_MASS, words)
    words = re.sub(_BY_MASS, " ", words)
    for spelling, short in _SPELLINGS:
        words = re.sub(spelling, short, words)
    words = re.sub(_FILLER, " ", words)
    pattern = rf"(?i)\b{_TOKEN}\b"
    tokens = list(dict.fromkeys(re.findall(pattern, words)))
    twice = len(re.findall(pattern, words)) == 2
    rest = " ".join(re.findall(r"\w+", re.sub(pattern, " ", words)))

    paths = [token for token in tokens if token in _PATHS]
    amounts = [token for token in tokens if re.fullmatch("[mμun]?M", token)]
    if len(paths) + len(amounts) < len(tokens) or len(paths) > 1 or (twice and len(tokens) == 1):
        # All in one case, mm and mM look alike. Then the likelier length is the length.
        folded = [token.lower() for token in re.findall(pattern, words)]
        paths = [token for token in _PATHS if token in folded][:1]
        if not paths or len(folded) > 2 or set(folded) == {"m", "mm"}:
            return None, rest
        folded.remove(paths[0])
        amounts = [token[:-1] + "M" for token in folded]
    amounts = [re.sub("^[uμ]", "µ", token) for token in amounts]
    if len(amounts) + bool(by_mass) > 1 or not set(amounts) <= MOLAR.keys():
        return None, rest
    concentration = by_mass[0] if by_mass else next(iter(amounts), None)
    return SpectralUnit(MILLIMETRES[paths[0]] if paths else None, concentration, base), rest
