"""The coefficients of a cell that holds several tissues."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from forward.medium import Medium
from forward.support.errors import InputError


def mean_scattering(musp: np.ndarray, shares: np.ndarray, cell: np.ndarray | float) -> np.ndarray:
    """The reduced scattering `(cells,)` of parts `(parts, cells)` with these shares of a cell.

    Light that crosses layers meets their mean `musp`, and light that runs along them their mean
    free path. The first would close a clear layer, and the second thin what covers it. A cell has
    one value for both, so it takes the geometric mean. No path counts as longer than two cells.
    """
    floor = 0.5 / cell
    return within_parts(np.prod((musp + floor) ** shares, axis=0) - floor, musp, shares)


def within_parts(mean: np.ndarray, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A mean, clipped to its parts: a constant stays exact, and a zero never turns negative."""
    present = np.where(shares > 0, values, np.nan)
    return np.clip(mean, np.nanmin(present, axis=0), np.nanmax(present, axis=0))


def mixture(shares: Mapping[int, np.ndarray], media: Any, cell: np.ndarray | float) -> Medium:
    """The medium of cells that hold `shares` `(cells,)` of each label, and are `cell` mm wide."""
    if not isinstance(media, Mapping):
        raise InputError(
            f"media must be a dictionary with a Medium for each of the labels {list(shares)}, "
            f"got {type(media).__name__}."
        )
    if absent := [label for label in shares if label not in media]:
        raise InputError(
            f"media has the labels {list(media)} and lacks {absent}, which the mesh has. Add them."
        )
    parts = [media[label] for label in shares]
    for label, part in zip(shares, parts, strict=True):
        if not isinstance(part, Medium) or np.ndim(part.mua + part.musp):
            raise InputError(
                f"media[{label}] must be a Medium of single numbers, got {part!r:.60}."
            )
    if len(indices := {part.n for part in parts}) > 1:
        raise InputError(
            f"The media have the refractive indices {sorted(indices)}, and a body has only one. "
            "Give them all that of the outer tissue."
        )
    weights = np.array(list(shares.values()))
    mua, musp, g = (np.array([[getattr(p, name)] for p in parts]) for name in ("mua", "musp", "g"))
    mua, g = (within_parts((weights * values).sum(axis=0), values, weights) for values in (mua, g))
    musp = mean_scattering(musp, weights, cell)
    return Medium.from_reduced(mua, musp, g if np.ptp(g) else g[0], indices.pop())
