"""The depths of plane layers."""

from typing import Any

import numpy as np

from forward.support.checks import real_array
from forward.support.errors import InputError

# In mm: the least depth to which an endless layer is drawn.
_SHOWN = 10.0


def checked_thicknesses(value: Any) -> np.ndarray:
    try:
        given = np.atleast_1d(value)
        endless = given == np.inf
        finite = np.where(endless, 1, given)
    except (TypeError, ValueError):
        endless = np.zeros(1, bool)
        finite = value
    thicknesses = real_array(finite, "thicknesses")
    if thicknesses.ndim != 1 or not len(thicknesses) or (thicknesses <= 0).any():
        raise InputError(
            f"thicknesses is {value!r:.60}. List each layer's own, positive and in mm, from the "
            "top: Mesh.layers([10, 2, np.inf])."
        )
    if endless[:-1].any():
        raise InputError(f"Only the last layer can be endless, got the thicknesses {value!r:.60}.")
    return np.where(endless, np.inf, thicknesses)


def finite_edges(edges: np.ndarray) -> np.ndarray:
    """With an endless layer cut off where it is as thick as all those above it."""
    return np.where(np.isinf(edges), edges[-2] + max(edges[-2], _SHOWN), edges)
