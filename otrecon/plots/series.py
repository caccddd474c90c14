"""Pictures of a time series: a map of the change, and its course in time."""

import numpy as np
from matplotlib.colors import Normalize
from numpy.typing import ArrayLike

from forward.support.checks import choice, coordinates, number
from forward.support.errors import InputError
from inverse.result import Series
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import DIVERGING, Scene, draw_cells, draw_optodes
from otrecon.plots.fields import SYMBOLS, Limits

PLACE = {"marker": "X", "color": "white", "label": "time course"}


def plot_series(
    canvas: Canvas,
    scene: Scene,
    series: Series,
    *,
    quantity: str | None = None,
    time: float | None = None,
    point: ArrayLike | None = None,
    limits: Limits = None,
) -> None:
    """A row per unknown, all at the time and place of the first one's strongest change."""
    names = (
        list(series.change) if quantity is None else [choice(quantity, "quantity", series.change)]
    )
    times = np.arange(len(series.misfit)) if series.times is None else series.times
    frame, cell = chosen(series, names[0], times, time, point)
    when = f"frame {frame}" if series.times is None else f"{times[frame]:.4g} s"
    axes = canvas.axes() if canvas.single else canvas.axes(len(names), 2)
    for row, name in zip(axes, names, strict=False):
        change = series.change[name]
        label = rf"$\Delta {SYMBOLS[name]}$ (1/mm)" if name in SYMBOLS else f"Δ {name}"
        top = max(np.nanmax(change), -np.nanmin(change)) or 1.0
        draw_cells(
            row[0], scene, change[frame], label, Normalize(*limits or (-top, top)), DIVERGING
        )
        row[0].set_title(f"Change at {when}")
        if canvas.single:
            return
        center = scene.mesh.centers[cell]
        draw_optodes(row[0], center[None], PLACE, size=8)
        row[1].axhline(0, color="0.6", lw=0.8)
        row[1].axvline(times[frame], color="0.3", ls=":")
        row[1].plot(times, change[:, cell], lw=1)
        row[1].set(
            xlabel="frame" if series.times is None else "time (s)",
            ylabel=label,
            title=f"At ({', '.join(f'{v:.3g}' for v in center)}) mm",
        )


def chosen(
    series: Series, name: str, times: np.ndarray, time: float | None, point: ArrayLike | None
) -> tuple[int, int]:
    """The frame and the cell to show: those asked for, or where the change is seen best."""
    change, mesh = series.change[name], series.mesh
    if point is None:
        seen = 1 if series.sensitivity is None else series.sensitivity
        cell = int(np.argmax(np.nansum(change**2, axis=0) * seen))
    elif (cell := int(mesh.locate(coordinates(point, mesh.dim, "point"))[0])) < 0:
        raise InputError(f"point {point} lies outside the body. Give a place in it, in mm.")
    if time is None:
        return int(np.nanargmax(np.abs(change[:, cell]))), cell
    if not times.min() <= number(time, "time") <= times.max():
        raise InputError(f"time is {time}; expected one from {times.min():g} to {times.max():g}.")
    return int(np.abs(times - time).argmin()), cell
