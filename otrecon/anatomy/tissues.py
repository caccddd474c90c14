"""The tissues of a head: their usual names, and typical optical properties."""

import re

from forward.medium import Medium

_NAMES = {
    "scalp": "scalp|skin",
    "skull": "skull|bone",
    "fluid": "fluid|csf|cerebrospinalfluid",
    "grey": "gr[ae]y(matter)?|gm|cortex|brain",
    "white": "white(matter)?|wm",
    "air": "air|sinus(es)?",
}
TYPICAL_NM = 750
# mua and musp there, from NIRFASTer's head tutorial (milabuob/nirfaster-FF at 8c927d0). Its
# fluid is hazy. A clear one, with musp 0.01, takes about twice the memory.
_TYPICAL = {
    "scalp": (0.017, 0.74),
    "skull": (0.0116, 0.94),
    "fluid": (0.004, 0.3),
    "grey": (0.018, 0.84),
    "white": (0.0167, 1.19),
    "air": (0.0, 0.01),
}
TISSUES = tuple(_NAMES)


def head_tissue(name: str) -> str | None:
    """Which of `TISSUES` a name such as "CSF" or "gray matter" means."""
    letters = re.sub(r"[\W_]", "", name.lower())
    return next((key for key, other in _NAMES.items() if re.fullmatch(other, letters)), None)


def typical_medium(name: str, n: float = 1.4) -> Medium:
    """The medium of one of `TISSUES` in an adult, at `TYPICAL_NM`."""
    return Medium.from_reduced(*_TYPICAL[name], n=n)
