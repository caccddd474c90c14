"""What a medium's clear cells need: another element where light is sharp, and more directions."""

from __future__ import annotations

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from forward.angles.degrees import EVERY_DIRECTION, cell_degrees, free_paths
from forward.angles.directions import Directions
from forward.angles.sphere import layer_rule
from forward.interface.optics import Optics
from forward.mesh import Mesh
from forward.stages.choice import Layout

# A cell is clear if it needs every direction, and is thinner than so many transport mean free
# paths. Light is still sharp within the second number of them from an optode.
_THIN, SHARP = 0.2, 2.5
# A layer is flat if this share of its border lies across one axis.
_FLAT = 0.8
# Twice the usual directions cost a clear layer several times as much. Where only diffuse light
# arrives they gain little, so a curved layer gets them only up to so many cells.
_MORE, _SMALL_LAYER = 96, 3000


class ClearCells(NamedTuple):
    """A mask of the user's clear cells that light reaches while it is `sharp`; and the `directions`
    for all clear cells, or None if the usual ones will do."""

    sharp: np.ndarray
    directions: int | Directions | None

    @classmethod
    def of(cls, layout: Layout, optics: Optics) -> ClearCells:
        """They matter only in 3D, and with a probe."""
        mesh = layout.settings.mesh
        mua, mus, g = optics.coefficients
        transport = mua + mus * (1 - g)
        clear = transport * reduce(np.minimum, mesh.sides.T) < _THIN
        clear &= mesh.dim == 3 and layout.patches is not None
        if clear.any():
            clear &= cell_degrees(mesh, optics.coefficients) == EVERY_DIRECTION
        if not clear.any():
            return cls(clear, None)
        (distance,) = free_paths(
            layout.mesh, layout.cell_map.spread(transport), [layout.optodes], SHARP
        )
        sharp = clear & (layout.cell_map.total(1.0 * (distance < SHARP)) > 0)
        if sharp.any():  # it leaves in rays, which must be evenly spaced
            return cls(sharp, _MORE)
        border = border_areas(mesh, clear)
        if border.max() > _FLAT * border.sum():
            return cls(sharp, _across(int(border.argmax())))
        return cls(sharp, _MORE if clear.sum() <= _SMALL_LAYER else None)


def border_areas(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """The area `(3,)` in mm² across each axis, between a mask of `cells` and the others."""
    faces = mesh.faces
    one, other = cells[faces.neighbours].T
    axes = faces.pairs[:, 0] % faces.areas.shape[1] // 2
    return np.bincount(axes, faces.shared_areas * (one != other), 3)


@cache
def _across(axis: int) -> Directions:
    """A flat layer carries light far in the directions that graze it. Even sets have none."""
    return Directions(*layer_rule(axis, levels=4, azimuths=8))
