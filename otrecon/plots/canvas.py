"""Where a plot gets its axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from forward.support.errors import InputError
from otrecon.plots.text import caption

PANEL_INCHES = (4.6, 3.7)
LABEL_INCHES = 0.9  # of a panel's width or height, taken by its labels


@dataclass
class Canvas:
    """The user's axes if there are any, or else a new figure.

    A figure for a file stays out of pyplot, which needs a display and keeps figures alive. One
    that holds several plots gives each a `part`.
    """

    given: Any = None
    for_file: bool = False
    part: SubFigure | None = None

    @property
    def single(self) -> bool:
        """Whether the user gave just one Axes, and so wants only the main panel."""
        return isinstance(self.given, Axes)

    def axes(
        self, rows: int = 1, columns: int = 1, inches: Sequence[tuple[float, float]] = ()
    ) -> np.ndarray:
        """The panels, `(rows, columns)`. The first columns may have sizes, which set the rows'."""
        if self.given is None:
            widths, heights = np.transpose([*inches, *[PANEL_INCHES] * (columns - len(inches))])
            size = (widths.sum(), heights[: len(inches) or None].max() * rows)
            # Slices share one scale only if their frames, without labels, are in proportion.
            ratios = widths - LABEL_INCHES
            if self.part is not None:
                self.figure: Any = self.part
            elif self.for_file:
                self.figure = Figure(figsize=size, layout="constrained")
            else:
                from matplotlib import pyplot

                self.figure = pyplot.figure(figsize=size, layout="constrained")
            self.panels = self.figure.subplots(rows, columns, squeeze=False, width_ratios=ratios)
            return self.panels
        given = np.array(self.given, dtype=object)
        if given.size != rows * columns or not all(isinstance(a, Axes) for a in given.flat):
            raise InputError(
                f"ax holds {given.size} of type {type(self.given).__name__}; expected one "
                f"matplotlib Axes, or one for each of this plot's {rows * columns} panels."
            )
        self.figure = given.flat[0].figure.figure
        self.panels = given.reshape(rows, columns)
        return self.panels

    def title(self, text: str) -> None:
        """Name what has been drawn."""
        if self.panels.size == 1:
            self.panels[0, 0].set_title(caption(text))
        else:
            self.figure.suptitle(caption(text))

    def ax(self) -> Axes:
        """The only panel."""
        return self.axes()[0, 0]
