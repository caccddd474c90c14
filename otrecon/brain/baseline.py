"""Whether the data show a response under way in the baseline, as they do if onsets are late."""

from collections.abc import Callable

import numpy as np

from otrecon.brain.responses import Response
from otrecon.brain.significance import FEWEST_TRIALS, LEVEL, Significance

# Of the response. With enough trials any drift is significant, but a lesser one leaves the map be.
_MATERIAL = 0.25


def moving_baseline(
    response: Response, oxygenated: Callable[[np.ndarray], np.ndarray]
) -> str | None:
    """The doubt, if HbO already moves in the baseline, in the cell where it responds most.

    The last trial's response may still be returning. Then HbO falls, and rises once blood answers
    the onset. Any other movement that is significant and material is doubted. So is the mirror of
    that one, since a dip that returns looks just like a rise whose onsets are late.

    Args:
        oxygenated: from optical densities `(any, channels)` to HbO `(cells, any)` in µM.
    """
    if response.approach is None or len(response.approach) < FEWEST_TRIALS:
        return None
    maps = oxygenated(response.by_span)
    cell, span = np.unravel_index(np.abs(maps).argmax(), maps.shape)
    change = maps[cell, span]

    trials = np.array([oxygenated(trial) for trial in response.approach])
    early, late, after = np.moveaxis(trials, 2, 0)
    # The middles of the two halves lie half a baseline apart.
    drifts = 2 * (late - early)
    drift = drifts[:, cell].mean()
    onward = (after - late)[:, cell].mean()
    is_returning = drift < 0 < min(onward, change)
    if is_returning or abs(drift) < _MATERIAL * abs(change):
        return None
    p = Significance.of(drifts).p
    if p is None or p[cell] > LEVEL:
        return None
    return (
        f"HbO already {'rises' if drift > 0 else 'falls'} by {abs(drift):.2g} µM during the "
        f"baseline of {response.stimulus!r}, where it then changes by {change:+.2g} µM. So the "
        "baseline holds a response, and the map's size and even its sign may be wrong. Check that "
        "the onsets are not late, or move `baseline` to seconds of rest."
    )
