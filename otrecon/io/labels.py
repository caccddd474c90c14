"""The names of optodes, by which two files are matched."""

import re
from collections.abc import Sequence

from forward.support.errors import InputError, warn
from otrecon.io.units import letters

KINDS = {
    "source": "sources?|src|s|emitter|transmitter|tx|laser|led",
    "detector": "detectors?|det|d|receiver|rx|sensor|photodiode|apd",
}
_NUMBERED = re.compile(
    rf"(?i)(?:{'|'.join(KINDS.values())}|optode|opt|fib(?:er|re))?[ _#-]*(\d{{1,6}})(?:\.0+)?"
)


def kind_of(word: str) -> str | None:
    """Whether a name or a type is that of a "source" or a "detector", or None for neither."""
    for kind, pattern in KINDS.items():
        if re.fullmatch(rf"(?i)({pattern})[ _#-]?\d*", word):
            return kind
    return None


def number_in(name: str) -> int | None:
    """The 2 of "S2", "Source 02" and "2". A place such as "F3" has none."""
    found = _NUMBERED.fullmatch(name)
    return int(found[1]) if found else None


def match_labels(labels: Sequence[str], names: Sequence[str], where: str) -> list[int] | None:
    """The place of each of `labels` among the `names` of the file `where`.

    None if the two share no name, and so name their optodes in different ways.
    """
    places = {_key(name): place for place, name in enumerate(names)}
    absent = [label for label in labels if _key(label) not in places]
    if len(absent) == len(labels):
        warn(
            f"{where} names its optodes {list(names[:3])} and so on, and the data's labels are "
            f"{list(labels[:3])}. They share none, so they are matched in order."
        )
        return None
    if absent:
        raise InputError(
            f"{where} has no optode for the data's labels {absent!r:.100}. It lists "
            f"{list(names)!r:.100}. Check that they belong together, and name them alike."
        )
    return [places[_key(label)] for label in labels]


def warn_if_out_of_order(labels: Sequence[str], where: str) -> None:
    """Warn that optodes are taken in order from `where`, if their labels suggest another."""
    numbers = [number_in(label) for label in labels]
    if None not in numbers and numbers != sorted(numbers, key=lambda number: number or 0):
        warn(
            f"The data's optodes have the labels {list(labels)!r:.100}, but {where} does not name "
            f"them so, and its first is taken to be {labels[0]}. To match them by label, list "
            "them in a table with the column name."
        )


def _key(name: str) -> int | str:
    number = number_in(name)
    return letters(name) if number is None else number
