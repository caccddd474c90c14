"""Doubts about a result, as values. Whoever asked for the result decides which to warn of."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from forward.support.errors import ResolutionWarning, warn


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust a result.

    Attributes:
        kind: a stable key, the same for the same doubt at another medium.
        text: what is wrong, and what to do.
        category: of the warning that tells a user.
        cancels: whether a reference measurement cancels most of that error.
    """

    kind: str
    text: str
    category: type[Warning] = ResolutionWarning
    cancels: bool = False


# Where doubts go. They come from generators, so a check that nobody listens to is never run.
Report = Callable[[Iterable[Doubt]], None]
# From readings and a mask of pairs to their doubts.
Review = Callable[[np.ndarray, np.ndarray], Iterator[Doubt]]


def no_review(readings: np.ndarray, pairs: np.ndarray) -> Iterator[Doubt]:
    return iter(())


def give(doubts: Iterable[Doubt]) -> None:
    """A `Report` that warns of each kind once."""
    for doubt in one_of_each(doubts):
        warn(doubt.text, doubt.category)


def ignore(doubts: Iterable[Doubt]) -> None:
    """A `Report` that says nothing."""


def one_of_each(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The first doubt of each kind."""
    first: dict[str, Doubt] = {}
    for doubt in doubts:
        first.setdefault(doubt.kind, doubt)
    return list(first.values())


def in_percent(error: float) -> str:
    """An estimate of a relative error, in words. Beyond the whole, its size means little."""
    return f"{error:.0%}" if error < 1 else "100% or more"
