"""Users' text in a plot, where matplotlib would take whatever stands between dollars for TeX."""

import re

from matplotlib.mathtext import MathTextParser

_DOLLAR = re.compile(r"(?<!\\)\$")


def literal(name: str) -> str:
    """A name, such as a study's or an unknown's, to be drawn just as it is spelt, on one line."""
    return " ".join(str(name).split())[:200].replace("$", r"\$")


def caption(text: str) -> str:
    r"""A title or a label, to be drawn as text unless it holds a valid formula, such as $\mu$."""
    text = str(text)
    formulas = _DOLLAR.split(text)[1:-1:2]
    if any(re.search(r"[\\_^]", formula) for formula in formulas):
        try:
            for line in text.splitlines():
                MathTextParser("path").parse(line)
        except (ValueError, RecursionError):
            pass
        else:
            return text
    return _DOLLAR.sub(r"\\$", text)
