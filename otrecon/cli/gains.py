"""`--fit-gains`, for the commands that fit."""

from collections.abc import Callable, Sequence
from itertools import zip_longest

_FLAG = "--fit-gains"
_BARE = "optodes"
# Each word's value of `fit_gains`.
SCOPES: dict[str, bool | str] = {
    "optodes": True,
    "global": "global",
    "pairs": "pairs",
    "none": False,
}
# The library's arguments that are not simply the flag with their value.
RENAMED_GAINS = {"fit_gains=True": f"{_FLAG} optodes", "fit_gains=False": f"{_FLAG} none"}


def add_gains_option(add: Callable[..., object], default: str) -> None:
    """`default` is only for the help: the option stays None unless it is given."""
    meaning = "an unknown gain for each optode, as without a word; for all; or for each pair"
    add(_FLAG, nargs="?", const=_BARE, choices=list(SCOPES), help=f"{meaning} ({default})")


def with_gains_spelt_out(words: Sequence[str]) -> list[str]:
    """A command's words. The bare flag may stand before DATA, which argparse would give to it."""
    return [
        f"{_FLAG}={_BARE}" if word == _FLAG and following not in SCOPES else word
        for word, following in zip_longest(words, words[1:])
    ]
