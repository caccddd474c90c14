"""How the command and its workers speak."""

import re
import sys
from typing import Any

from tqdm import tqdm

# The arguments of the library that its messages recommend, and that the command has as flags.
FLAGS = (
    "affine",
    "angular",
    "block",
    "condition",
    "decimal",
    "density_base",
    "extinction_base",
    "first_index",
    "fit_gains",
    "frequency_mhz",
    "lag_unit",
    "link",
    "max_distance",
    "max_separation",
    "phase_unit",
    "robust",
    "run",
    "signal",
    "time",
    "variable",
)
_VERBS = "[Pp]ass|[Uu]se|one as|, as|file as|or|raise|Drop"
_VALUE = r"""=("?)([^\s"]+?)\3(?=[,.]?(?:\s|$))"""
_SWITCHED_ON = re.compile(rf"\b({'|'.join(FLAGS)})=True\b")
_RECOMMENDED = re.compile(rf"({_VERBS}) ({'|'.join(FLAGS)})\b(?:{_VALUE})?")


def as_flag(name: str) -> str:
    """The "--phase-unit" of "phase_unit"."""
    return f"--{name.replace('_', '-')}"


def with_flags(message: object) -> str:
    """A message whose advice, such as `pass phase_unit="rad"`, names the flags of `reconstruct`."""

    def flag(found: re.Match[str]) -> str:
        verb, name, _, value = found.groups()
        if verb.lower() in ("or", "use") and value is None:
            return found[0]
        return " ".join(filter(None, [verb, as_flag(name), value]))

    spelt = str(message).replace("pass this result as resume", "add --resume")
    spelt = spelt.replace("prune=False", "--no-prune").replace("stimulus=False", "--continuous")
    spelt = spelt.replace("background=(start_ns, stop_ns)", "--background START STOP")
    spelt = spelt.replace("window is [", "--peak-shares is [")
    spelt = spelt.replace("background=False", "--background none")
    spelt = re.sub(r'split=(?:False|"(auto|fine)")', lambda x: f"--split {x[1] or 'none'}", spelt)
    spelt = re.sub("([Gg]ive) (anchors|media)", r"\1 --\2", spelt)
    spelt = _SWITCHED_ON.sub(lambda found: as_flag(found[1]), spelt)
    return _RECOMMENDED.sub(flag, spelt)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """A warning as one line, clear of any progress bar."""
    tqdm.write(f"otrecon: warning: {message}", file=sys.stderr)
