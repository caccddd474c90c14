"""What the heading of a table's column means: which known column it names, and in what unit."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from otrecon.io.units import Quantity, letters

_LONGEST_HEADING = 80
# The values that a column takes, as in "active (0/1)" and "source (1-16)".
_LEGEND = re.compile(r"(?i)[(\[](\d+ ?[-/] ?\d+|true/false|yes/no|y/n)[)\]]$")


class Column(NamedTuple):
    """A known column: a pattern for the lower-case letters of its heading, and what it holds."""

    pattern: str
    quantity: Quantity | None = None


class Vocabulary:
    """The columns that one kind of table may have, by name."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self.columns = columns

    def parse(self, heading: str) -> tuple[str, str] | None:
        """The known column that a heading names, and the unit that follows the name, or ""."""
        spelt = letters(_LEGEND.sub("", heading[:_LONGEST_HEADING]))
        begun = {k: v for k, v in self.columns.items() if re.match(v.pattern, spelt)}
        for cut in range(len(spelt), 0, -1):
            for name, (pattern, quantity) in begun.items():
                if not re.fullmatch(pattern, spelt[:cut]):
                    continue
                rest = spelt[cut:]
                for unit in (rest, rest.removeprefix("in")):
                    if not rest or (quantity and quantity.factor(unit)):
                        return name, _as_written(unit, heading)
        return None

    def meaning(self, heading: str) -> str | None:
        """The known column that a heading names."""
        parsed = self.parse(heading)
        return parsed[0] if parsed else None

    def unknown_unit(self, heading: str, among: Collection[str]) -> str | None:
        """What to say of a heading that would name one of the columns `among`, but for its unit."""
        name = self.meaning(re.split(r"[(\[/]", heading)[0])
        quantity = self.columns[name].quantity if name and name in among else None
        if quantity is None:
            return None
        return f"The unit of {heading!r} is not {quantity.expected}. Convert its values."

    def is_mentioned_in(self, heading: str) -> bool:
        """Whether any one word of a heading names a known column."""
        return any(self.meaning(word) for word in _words(heading))

    def lookalike(self, heading: str, among: Collection[str]) -> str | None:
        """Which of the columns `among` a heading may have been meant for."""
        words = _words(heading)
        # A lone letter tells something only as the first word, as in "n tissue".
        telling = words[:1] + [word for word in words[1:] if len(word) > 1]
        telling.append(letters(re.split(r"[(\[/]", heading)[0]))
        for name, column in self.columns.items():
            if name not in among:
                continue
            if any(re.fullmatch(column.pattern, word) for word in telling):
                return name
            spellings = [name, *re.findall(r"[a-z]{6,}", column.pattern)]
            if len(name) > 3 and name in letters(heading):
                return name
            if any(len(word) > 3 and s.startswith(word) for word in telling for s in spellings):
                return name
            if any(difflib.get_close_matches(word, spellings, 1, 0.8) for word in telling):
                return name
        return None


def subject_of_units(heading: str) -> str | None:
    """The "phase" of "phase unit" or "unit of phase"; "" for "unit"; None for other headings."""
    found = re.fullmatch(r"units?(?:of)?(.*)|(.*?)units?|uom|einheit", letters(heading))
    return found[1] or found[2] or "" if found else None


def _as_written(unit: str, heading: str) -> str:
    """The end of a heading whose `letters` are `unit`: "mV" for "mv"."""
    written = heading[:_LONGEST_HEADING].rstrip(" )]")
    endings = (written[k:] for k in reversed(range(len(written))))
    return next((ending for ending in endings if letters(ending) == unit), unit) if unit else ""


def _words(heading: str) -> list[str]:
    """The runs of letters in a heading, in lower case. A capital starts one, as in phaseLag."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())
