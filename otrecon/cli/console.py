"""How the command and its workers speak.

The library's messages name an argument as code: `name=value`, a name in backticks, or a name that
is no word, such as max_distance. `Console` spells those as its command's flags.
It knows no sentence, so a message may be reworded freely.
"""

import inspect
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from tqdm import tqdm

from forward.model import Model
from inverse import reconstruct
from otrecon.io import read_measurements

_ARGUMENT = re.compile(
    r"""
    \w+\([^()]*\)                   # a call or a repr, whose own arguments stay as they are
    | `(?P<quoted>\w+)`
    | (?<![\w./\\'"-])              # not within a path, a flag or a quotation
      (?P<name>[a-z_]+)
      (?:=(?P<value>"[^"]*" | \([^()]*\) | [\w.+-]*\w))?
      (?![\w/\\(=-] | \.\w)
    """,
    re.VERBOSE,
)
_CALLS = (Model, reconstruct, read_measurements)
_IN_PYTHON = {name for call in _CALLS for name in inspect.signature(call).parameters}
_SENTENCE_END = re.compile(r"(?<=\.) +(?=[A-Z])")


def as_flag(name: str) -> str:
    """The "--phase-unit" of "phase_unit"."""
    return f"--{name.replace('_', '-')}"


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """A warning as one line, clear of any progress bar."""
    tqdm.write(f"otrecon: warning: {message}", file=sys.stderr)


class Console:
    """Says the library's messages in one command's terms, and each warning once.

    Args:
        options: the names of the command's options. Without any, arguments keep their own.
        renamed: what the command has for a `name` or a `name=value` that is no option of that name.
    """

    def __init__(
        self, options: Iterable[str] = (), renamed: Mapping[str, str] | None = None
    ) -> None:
        self._options = set(options)
        self._renamed = renamed or {}
        self._warned: set[str] = set()

    def spell(self, message: object) -> str:
        """The message, with such as `--phase-unit rad` for `phase_unit="rad"`."""
        return _ARGUMENT.sub(self._argument, str(message)) if self._options else str(message)

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """In place of `warnings.showwarning`."""
        self._warned.update(_SENTENCE_END.split(str(message)))
        show_warning(self.spell(message))

    def summarise(self, summary: object) -> None:
        """Print it, but for the sentences that were already given as warnings."""
        is_doubted = False
        for line in str(summary).splitlines():
            sentences = _SENTENCE_END.split(line)
            fresh = [sentence for sentence in sentences if sentence not in self._warned]
            is_doubted |= fresh != sentences
            if fresh:
                print(self.spell(" ".join(fresh)))
        if is_doubted:
            # A log of the standard output alone must not look free of doubt.
            print("Read this together with the warnings.")

    def _argument(self, found: re.Match[str]) -> str:
        name = found["quoted"] or found["name"]
        if name is None:
            return found[0]
        value = found["value"]
        if renamed := self._renamed.get(name if value is None else f"{name}={value}"):
            return renamed
        if name not in self._options:
            return f"{found[0]} (in Python)" if value and name in _IN_PYTHON else found[0]
        if value is None:
            is_code = found["quoted"] or "_" in name
            return as_flag(name) if is_code else found[0]
        if value in ("True", "False"):
            return as_flag(name if value == "True" else f"no_{name}")
        words = value.strip("()").replace(", ", " ").replace('"', "")
        return f"{as_flag(name)} {words}"
