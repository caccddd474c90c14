"""Lists of unknowns for many fronts at once, and batches of those that are about as long."""

from __future__ import annotations

import numpy as np

from forward.support.arrays import members, ramps

# The entries for which a batch is worth its calls. Fewer join others, and are padded to their size.
_WORTH_A_BATCH = 1 << 16


class Lists:
    """Some `ends` of a graph, by their `front` and in their given order within it.

    Each end stands for its `sizes` `(all ends,)` unknowns.

    Attributes:
        ends, front, sizes: as sorted.
        within: where each end begins in its front's list.
        counts, begins: `(fronts,)`, of each list's unknowns.
    """

    def __init__(self, ends: np.ndarray, front: np.ndarray, sizes: np.ndarray, fronts: int) -> None:
        order = np.argsort(front.astype(np.min_scalar_type(fronts)), kind="stable")
        self.ends = ends[order]
        self.front = front[order]
        self.sizes = sizes[self.ends]
        self.counts = np.bincount(self.front, self.sizes, fronts).astype(np.intp)
        self.begins = np.cumsum(self.counts) - self.counts
        self.within = np.cumsum(self.sizes) - self.sizes - self.begins[self.front]
        self._ramps = ramps(self.sizes)

    def alike(self, values: np.ndarray) -> np.ndarray:
        """For all unknowns, the `values` `(all ends,)` of their ends."""
        return values[self.ends].repeat(self.sizes)

    def counted(self, firsts: np.ndarray) -> np.ndarray:
        """For all unknowns, numbers that count on from those of their ends."""
        return self.alike(firsts) + self._ramps

    def own(self, values: np.ndarray, front: int) -> np.ndarray:
        """One list's part of the `values` for all unknowns."""
        return values[self.begins[front] : self.begins[front] + self.counts[front]]

    def padded(self, values: np.ndarray, fronts: np.ndarray, fill: np.ndarray | int) -> np.ndarray:
        """Those of several lists, as rows of one length."""
        steps = np.arange(self.counts[fronts].max())
        own = values.take(self.begins[fronts, None] + steps, mode="clip")
        return np.where(steps < self.counts[fronts, None], own, fill)


def like_sizes(items: np.ndarray, *sizes: np.ndarray) -> list[np.ndarray]:
    """Batches of the `items`, whose matrices have blocks of those `sizes` `(all items,)`.

    Common sizes keep to themselves. Rarer ones join those within a factor of √2, or else of 2.
    """
    found = []
    for steps_to_double in (1000, 2, 1):
        own = np.array(sizes)[:, items]
        if len(items) * own.max(axis=1, initial=0).sum() ** 2 <= 2 * _WORTH_A_BATCH:
            break
        steps = np.ceil(steps_to_double * np.log2(own + 1)).astype(np.intp)
        codes = np.ravel_multi_index(steps, steps.max(axis=1) + 1)
        kinds = np.unique(codes, return_inverse=True)[1]
        entries = np.bincount(kinds, own.sum(axis=0) ** 2)[kinds]
        settled = (entries >= _WORTH_A_BATCH) | (steps_to_double == 1)
        found += [items[settled][some] for some in members(kinds[settled])]
        items = items[~settled]
    return [*found, items] if len(items) else found
