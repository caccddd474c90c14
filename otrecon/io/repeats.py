"""Things that a file lists twice: merged if they are equal, and otherwise refused."""

from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from forward.support.errors import InputError


def without_repeats(
    keys: Iterable[Hashable],
    values: np.ndarray | Sequence[np.ndarray],
    refusal: Callable[[int, int], InputError],
) -> list[int]:
    """The place of the first item with each key.

    Args:
        keys: what identifies each item, such as its name.
        values: what each item holds.
        refusal: the error for the places of an item and of its repeat, if their values differ.
    """
    first: dict[Hashable, int] = {}
    for place, key in enumerate(keys):
        earlier = first.setdefault(key, place)
        if earlier != place and not np.array_equal(values[earlier], values[place], equal_nan=True):
            raise refusal(earlier, place)
    return list(first.values())
