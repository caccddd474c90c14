"""What the titles and comments of a text file state: a unit, or a value."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from forward.support.errors import UnitWarning, warn
from otrecon.io.text import Text
from otrecon.io.units import Quantity

# What stands before a unit that is being stated: "in cm", "units: cm", "(cm)"; and "x and y: cm".
_ANNOUNCED = re.compile(r"(?i)(?:\bin\s+|units?\b(?:\s+(?:is|are|of\s+\w+))?\W*|[(\[]\s*)$")
_LISTED = re.compile(r"(?:^[\W_]*|[,;:=|/\t][\s\"]*)$")
# A unit beside a number belongs to that number, as in "8 cm wide" and "height (cm): 172".
_NUMBER_BEFORE = re.compile(r"\d[ -]?$")
_NUMBER_AFTER = re.compile(r"[)\]]?\s*[:=,;\t][\s\"]*\d")
_SCALE = re.compile(r"(?i)units?\W+(?:of |is )?[\d.]+ ?$")
_END = re.compile(r"\s*(?:[)\],;.|\"]|$)")


@dataclass(frozen=True)
class Notes:
    """The lines of a file that are neither its header nor its rows, each with its number."""

    text: Text
    lines: Sequence[tuple[int, str]]

    def factor(self, quantity: Quantity, otherwise: float | None = None) -> float | None:
        """What takes the unit that the notes state to ours, or None if they state none.

        `otherwise` is the factor of a unit that the columns themselves state. It goes first.
        """
        stated, doubtful = self._mentions(quantity)
        factors = {quantity.factor(unit) for _, unit in stated}
        taken = otherwise
        if otherwise is None and stated:
            line, unit = next((m for m in stated if not quantity.factor(m[1])), stated[-1])
            if None in factors or len(factors) > 1:
                units = " and ".join(dict.fromkeys(repr(unit) for _, unit in stated))
                raise self.text.error(
                    line,
                    f"states {units}, expected one unit of {quantity.name}: {quantity.expected}. "
                    "Convert the values, or give each column's unit in its heading.",
                )
            taken = quantity.factor(unit)
        for line, unit in stated + doubtful:
            if quantity.factor(unit) != (taken or 1):
                message = (
                    f"mentions {unit!r}, which is not taken as the unit of {quantity.name}. If it "
                    "is, write it in brackets after each heading."
                )
                warn(str(self.text.error(line, message)), UnitWarning)
                break
        return taken

    def require_own_unit(self, quantity: Quantity, own: str) -> None:
        """Refuse notes that state another unit than `own`, which the format prescribes."""
        if self.factor(quantity) not in (None, 1):
            line, unit = self._mentions(quantity)[0][-1]
            raise self.text.error(
                line, f"states {unit!r}, but this format is in {own}. Convert it."
            )

    def value(self, quantity: Quantity, patterns: Sequence[str]) -> float | None:
        """The one value that the notes give, in our unit. Several draw a warning, and none counts.

        Each of `patterns` has a group `number`, and perhaps one `unit`.
        """
        lines = {}
        for (line, content), pattern in product(self.lines, patterns):
            for found in re.finditer(pattern, content[:1000], re.IGNORECASE):
                factor = quantity.factor(found.groupdict().get("unit") or "") or 1
                lines[round(float(found["number"].replace(",", ".")) * factor, 9)] = line
        if len(lines) > 1:
            message = (
                f"the titles and comments give the {quantity.name} as "
                f"{' and '.join(f'{value:g}' for value in lines):.80}, and none is taken. Give "
                f"each row its own, in a column called {quantity.name}."
            )
            warn(str(self.text.error(max(lines.values()), message)))
        return next(iter(lines)) if len(lines) == 1 else None

    def _mentions(self, quantity: Quantity) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
        """The units that are stated, and those that are only mentioned, each with its line."""
        stated = []
        doubtful = []
        pattern = re.compile(rf"(?<![\w.'’-])(?:{quantity.words})(?![\w/^'’-])", re.IGNORECASE)
        for line, whole in self.lines:
            content = whole[:1000]
            for found in pattern.finditer(content):
                unit = found[0]
                before = content[: found.start()]
                after = content[found.end() :]
                if _SCALE.search(before):
                    doubtful.append((line, unit))
                if _NUMBER_BEFORE.search(before) or _NUMBER_AFTER.match(after):
                    continue
                # "m" and "in" are words and initials too.
                short = unit.lower() in ("m", "in")
                if short and (not _END.match(after) or (unit == "M" and not content.isupper())):
                    continue
                speaks_for_itself = unit.lower().startswith(("per ", "1/", "log", "ln"))
                listed = _LISTED.search(before) and not unit.isupper()
                if _ANNOUNCED.search(before) or listed or speaks_for_itself:
                    stated.append((line, unit))
                elif not short:
                    doubtful.append((line, unit))
        return stated, doubtful
