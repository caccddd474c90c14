"""The error that cells cause on a curve's rising edge, where light fades most steeply.

Where a curve grows as exp(s t), its light is that of a medium whose absorption is higher by
s n / c. That holds behind any instrument's response too. So the gates give s, and the estimate for
steady light then gives the error.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forward.angles.degrees import diffusive_rate, typical
from forward.interface.optics import Optics
from forward.stages.cell_errors import ALONG_ORDER, cell_errors, straight_error
from forward.stages.choice import Layout
from forward.stages.resolution import some_pairs
from forward.support.doubts import Doubt, in_percent
from forward.timing.base import LIGHT_MM_PER_NS

# We warn from this estimate at half the peak, and name the cells that would give the second.
_MOST_ERROR, _ENOUGH = 0.2, 0.1
# Against plane layers, the error there is about this share of the estimate for steady light.
_MEASURED = 0.6
# Gates under this share of the peak count as that: the foot of the edge is always steeper.
_FOOT = 0.05


def edge_doubts(
    layout: Layout, optics: Optics, readings: np.ndarray, pairs: np.ndarray
) -> Iterator[Doubt]:
    """Of `readings` `(sources, detectors, outputs)`, for the mask `pairs`. Moments have none."""
    edges = layout.settings.gates_ns
    if edges is None or not pairs.any():
        return
    mesh = layout.settings.mesh
    mua, mus, g = optics.coefficients
    steady = diffusive_rate(optics.coefficients)
    added = growth_at_half_height(readings, edges) * optics.n / LIGHT_MM_PER_NS
    rates = np.sqrt(typical(mesh, steady) ** 2 + 3 * typical(mesh, mua + mus * (1 - g)) * added)
    apart = layout.paths.ends(np.ones(pairs.shape, bool))[1].reshape(pairs.shape)
    fades = rates * apart
    cells = cell_errors(layout, steady, pairs, _MOST_ERROR / _MEASURED, fades)
    errors = _MEASURED * straight_error(fades[pairs], cells.along_size, cells.apart + 1e-300)
    thick = (errors > _MOST_ERROR) & (added[pairs] > 0)
    if thick.any():
        worst = np.argmax(errors * thick)
        error, size = errors[worst], cells.along_size[worst]
        enough = size * (_ENOUGH / error) ** (1 / ALONG_ORDER)
        yield Doubt(
            "thick cells",
            f"Cells of {size:.2g} mm are too thick for the rising edge: "
            f"{some_pairs(cells.apart, thick)} may be off by {in_percent(-np.expm1(-error))} at "
            f"half its height, and by more below. Use cells of {enough:.2g} mm, or start the gates "
            "at the peak.",
            cancels=True,
        )


def growth_at_half_height(gates: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The rate `(...)` in 1/ns at which `gates` `(..., gates)` between `edges` in ns pass half of
    their peak; 0 if they begin above that."""
    curves = gates / np.diff(edges)
    peaks = np.maximum(curves.max(axis=-1, keepdims=True), np.finfo(float).tiny)
    shares = np.maximum(curves, _FOOT * peaks) / peaks
    above = (shares >= 0.5).argmax(axis=-1, keepdims=True)
    below = np.maximum(above - 1, 0)
    times = (edges[1:] + edges[:-1]) / 2
    rise = np.log(np.take_along_axis(shares, above, -1) / np.take_along_axis(shares, below, -1))
    return (rise / np.where(above > 0, times[above] - times[below], np.inf))[..., 0]
