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


def named_frames(words: str) -> set[str]:
    """The frames that some words state. Letters alone state none: LPS is also given to mice."""
    codes = [code for pattern in _STATEMENTS for code in re.findall(pattern, words)]
    return {code.upper() for code in codes if _is_frame(code.upper())}


def to_ras(points: np.ndarray, frame: str) -> np.ndarray:
    """Points `(..., 3)` of a frame such as "LPS", in RAS."""
    return points @ _axes(frame) + 0.0


def _axes(frame: str) -> np.ndarray:
    return np.array([_DIRECTIONS[letter] for letter in frame], float)


def _is_frame(code: str) -> bool:
    return set(code) <= _DIRECTIONS.keys() and bool(np.linalg.det(_axes(code)))
