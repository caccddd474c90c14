"""Direct solvers for a network of cells, behind the one interface in `base`."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Layered:
    """The paper's layered engine, with its layers grown from the mask of cells `first`.

    `engine="layered"` grows them from the boundary. A restricted model always grows them from
    its region.
    """

    first: ArrayLike

    def __repr__(self) -> str:
        return "Layered(first=...)"
