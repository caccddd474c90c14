"""How large a mesh may be, and how small a body is likely to be."""

import warnings

from forward.support.errors import InputError, UnitWarning

MAX_CELLS = {1: 2_000_000, 2: 250_000, 3: 1_500_000}


def check_count(count: float, dim: int) -> None:
    """Refuse a mesh of `count` cells if it is too large. Call this before allocating."""
    if not count <= MAX_CELLS[dim]:
        raise InputError(
            f"This mesh would have about {count:,.0f} cells, and the limit in {dim}D is "
            f"{MAX_CELLS[dim]:,}. Use larger cells, and check that every length is in mm."
        )


def check_extent(extent: float) -> None:
    """Warn about a body whose size makes sense in metres only."""
    if extent < 0.5:
        warnings.warn(
            f"The body is {extent:g} mm across. Lengths are in mm: if these are metres, "
            "multiply them by 1000.",
            UnitWarning,
            stacklevel=4,
        )
