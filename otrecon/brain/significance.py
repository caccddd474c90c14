"""Student's t from the scatter of trials, tested family-wise by flipping the trials' signs.

Without a response, a trial is as likely as its negative. So the largest |t| of all cells, under
random signs, shows what chance gives anywhere (Nichols and Holmes, 2002).
"""

from dataclasses import dataclass

import numpy as np

from forward.support.arrays import batches

LEVEL = 0.05
# Of n trials, 2 in 2ⁿ sets of signs give the largest |t|, and that must be within the level.
FEWEST_TRIALS = int(np.ceil(np.log2(2 / LEVEL)))
_MOST_FLIPS = 2048


@dataclass(frozen=True, eq=False)
class Significance:
    """`t`, and the family-wise `p` with the `threshold` of |t|, unless the trials are too few."""

    t: np.ndarray
    p: np.ndarray | None
    threshold: float | None

    @classmethod
    def of(cls, values: np.ndarray) -> "Significance":
        """Of `values` `(trials, ...)`, two or more, all of which are one family."""
        count = len(values)
        flat = values.reshape(count, -1)
        # Signs leave the sum of squares alone, so t rises with the sum of these.
        units = flat / np.maximum(np.linalg.norm(flat, axis=0), 1e-300)
        sums = units.sum(axis=0)
        t = _student(sums, count).reshape(values.shape[1:])
        if count < FEWEST_TRIALS:
            return cls(t, None, None)
        signs = _signs(count)
        largest = np.zeros(len(signs))
        for part in batches(flat.shape[1], len(signs), 1 << 20):
            flipped = signs @ units[:, part].astype(np.float32)
            largest = np.maximum(largest, np.abs(flipped, out=flipped).max(axis=1))
        # The trials as they are must count among the flips, whatever the rounding.
        largest = np.sort(largest) * (1 + 1e-5)
        p = 1 - np.searchsorted(largest, np.abs(sums)) / len(signs)
        critical = largest[-1 - int(LEVEL * len(signs))]
        return cls(t, p.reshape(t.shape), float(_student(critical, count)))


def _student(sums: np.ndarray, count: int) -> np.ndarray:
    return sums * np.sqrt((count - 1) / np.maximum(count - sums**2, 1e-12))


def _signs(count: int) -> np.ndarray:
    """`(flips, trials)`, starting with no flip. If they are few, all up to a common sign."""
    if 2 ** (count - 1) <= _MOST_FLIPS:
        bits = np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1
    else:
        bits = np.random.default_rng(0).integers(2, size=(_MOST_FLIPS, count))
        bits[0] = 0
    return (1 - 2 * bits).astype(np.float32)
