"""How the command and its workers speak."""

import re
import sys
from typing import Any

from tqdm import tqdm

# The arguments of the library that its messages recommend, and that the command has as flags.
FLAGS = (
    "affine",
    "block",
    "condition",
    "decimal",
    "density_base",
    "extinction_base",
    "first_index",
    "frequency_mhz",
    "link",
    "max_distance",
    "phase_unit",
    "run",
    "signal",
    "time",
    "variable",
)
_VERBS = "[Pp]ass|one as|, as|file as|or|raise|Drop"
_VALUE = r"""=("?)([^\s"]+?)\3(?=[,.]?(?:\s|$))"""
_RECOMMENDED = re.compile(rf"({_VERBS}) ({'|'.join(FLAGS)})\b(?:{_VALUE})?")


def with_flags(message: object) -> str:
    """A message whose advice, such as `pass phase_unit="rad"`, is spelt for the command line."""

    def flag(found: re.Match[str]) -> str:
        verb, name, _, value = found.groups()
        if verb == "or" and value is None:
            return found[0]
        return " ".join(filter(None, [verb, f"--{name.replace('_', '-')}", value]))

    return _RECOMMENDED.sub(flag, str(message))


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """A warning as one line, clear of any progress bar."""
    tqdm.write(f"otrecon: warning: {with_flags(message)}", file=sys.stderr)
