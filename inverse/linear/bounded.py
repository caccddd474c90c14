"""The minimum of a convex quadratic whose entries have a lower bound."""

from collections.abc import Callable

import numpy as np

_MOST_SOLVES = 300


def minimum_above(
    lowest: float,
    start: np.ndarray,
    descent: Callable[[np.ndarray], np.ndarray],
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """By an active-set method that never climbs, from a `start` within the bound.

    `descent(z)` is minus the gradient, and `solve(z, held)` the minimum over the entries outside
    the mask `held`.
    """
    if np.isinf(lowest):
        return solve(start, np.zeros(len(start), bool))
    z = start
    pull = descent(z)
    held = (z <= lowest) & (pull < 0)
    for _ in range(_MOST_SOLVES):
        step = solve(z, held) - z
        crossing = z + step < lowest
        if not crossing.any():
            z = z + step
            pull = descent(z)
            freed = held & (pull > 0)
            if not freed.any():
                break
            held = held & ~freed
            continue
        # The way to the first crossing is sure to descend. A longer one, cut off at the bound,
        # often does better and settles many entries at once.
        reach = np.where(crossing, (lowest - z) / np.where(crossing, step, 1), np.inf)
        shares = [share for share in 0.5 ** np.arange(10) if share > reach.min()] + [reach.min()]
        trials = np.array([np.where(reach <= share, lowest, z + share * step) for share in shares])
        pulls = np.array([descent(trial) for trial in trials])
        falls = np.sum((pull + pulls) * (trials - z), axis=1)
        best = falls.argmax()
        z = trials[best]
        pull = pulls[best]
        held = held | (reach <= shares[best])
    return z
