"""The directions of a file's axes, as the three letters of RAS or LPS name them.

Anatomies are in RAS: x runs to the subject's right, y to the front (anterior), and z up (superior).
"""

import re

import numpy as np

_DIRECTIONS = {
    "R": (1, 0, 0),
    "L": (-1, 0, 0),
    "A": (0, 1, 0),
    "P": (0, -1, 0),
    "S": (0, 0, 1),
    "I": (0, 0, -1),
}
_STATEMENTS = (
    r"(?i)(?:coordinate\w*|system|frame|space|orientation|axes)\W+(?:in\W+|is\W+)?([a-z]{3})\b",
    r"(?i)\b(ras|lps)\W+(?:coordinate|system|frame|space|orientation|axes|convention)",
    r"(?i)(?:^\W*|\bin |[(\[,;:=] *)(ras|lps)(?=\W*$|[)\],;])",
)
_SIDE = r"(right|left|anterior|front|posterior|back|superior|up|inferior|down)(?:wards?)?"
_LETTERS = {"front": "A", "back": "P", "up": "S", "down": "I"}
# In "x: left-right" the two words only name a line, so a direction must stand alone or after "to".
_AXIS = (
    rf"(?i)\b([xyz])\b(?:[ -]axis)?[\s:=(+>-]+(?:(?:points?|runs?|increases?|is|positive)\s+)?"
    rf"(?:from (?:the )?\w+ )?(?:to(?:wards?)? (?:the )?)?{_SIDE}\b(?!\s*(?:[/-]|to\b))"
)
# Systems whose x axis points to the nose, and y to the left. Each has an origin of its own.
_NOSE_FIRST = r"(?i)(?:system|frame|space)\W+(?:ctf|4dbti|kityokogawa|eeglab)\b"


def named_frames(words: str) -> set[str]:
    """The frames that some words state. Letters alone state none: LPS is also given to mice."""
    codes = [code for pattern in _STATEMENTS for code in re.findall(pattern, words)]
    # Words must be announced as a frame, since they also name the parts of a brain.
    abridged = re.sub(rf"(?i){_SIDE}\W+{_SIDE}\W+{_SIDE}", _initials, words)
    abridged = re.sub(r"(?i)\bdicom(?: patient)?\b", "LPS", abridged)
    codes += [code for pattern in _STATEMENTS[:2] for code in re.findall(pattern, abridged)]
    axes = {axis.lower(): _letter(side) for axis, side in re.findall(_AXIS, words)}
    if len(axes) == 3:
        codes.append(axes["x"] + axes["y"] + axes["z"])
    return {code.upper() for code in codes if _is_frame(code.upper())}


def is_nose_first(words: str) -> bool:
    """Whether some words name a system, such as CTF's, that only landmarks can bring to RAS."""
    return bool(re.search(_NOSE_FIRST, words))


def to_ras(points: np.ndarray, frame: str) -> np.ndarray:
    """Points `(..., 3)` of a frame such as "LPS", in RAS."""
    return points @ _axes(frame) + 0.0


def _letter(side: str) -> str:
    return _LETTERS.get(side.lower(), side[0].upper())


def _initials(sides: re.Match[str]) -> str:
    return "".join(map(_letter, sides.groups()))


def _axes(frame: str) -> np.ndarray:
    return np.array([_DIRECTIONS[letter] for letter in frame], float)


def _is_frame(code: str) -> bool:
    return set(code) <= _DIRECTIONS.keys() and bool(np.linalg.det(_axes(code)))
