"""Pictures of a time series: a map of the change, and its course in time."""

from dataclasses import replace

import numpy as np
from matplotlib.colors import Normalize

from forward.support.checks import choice, number
from forward.support.errors import InputError
from inverse.result import Series
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import DIVERGING, Scene, draw_cells, draw_optodes, name_panels
from otrecon.plots.fields import SYMBOLS, Limits
from otrecon.plots.text import literal

PLACE = {"marker": "X", "color": "white", "label": "time course"}


def plot_series(
    canvas: Canvas,
    scene: Scene,
    series: Series,
    *,
    quantity: str | None = None,
    time: float | None = None,
    limits: Limits = None,
) -> None:
    """A row per unknown, all at the time and place of the first one's strongest change."""
    names = (
        list(series.change) if quantity is None else [choice(quantity, "quantity", series.change)]
    )
    times = np.arange(len(series.misfit)) if series.times is None else series.times
    frame, cell = chosen(series, names[0], times, time, scene.point)
    when = f"frame {frame}" if series.times is None else f"{times[frame]:.4g} s"
    center = scene.mesh.centers[cell]
    scene = scene if scene.point is not None else replace(scene, point=center)
    for row, name in zip(scene.panels(canvas, len(names), 1), names, strict=False):
        panels, course = row[: len(scene.sections)], row[-1]
        change = series.change[name]
        label = rf"$\Delta {SYMBOLS[name]}$ (1/mm)" if name in SYMBOLS else f"Δ {literal(name)}"
        top = max(np.nanmax(change), -np.nanmin(change)) or 1.0
        draw_cells(
            panels, scene, change[frame], label, Normalize(*limits or (-top, top)), DIVERGING
        )
        name_panels(panels, scene, f"Change at {when}")
        if canvas.single:
            return
        draw_optodes(panels, scene, center[None], PLACE, size=8)
        course.axhline(0, color="0.6", lw=0.8)
        course.axvline(times[frame], color="0.3", ls=":")
        course.plot(times, change[:, cell], lw=1)
        course.set(
            xlabel="frame" if series.times is None else "time (s)",
            ylabel=label,
            title=f"At ({', '.join(f'{v:.3g}' for v in center)}) mm",
        )


def chosen(
    series: Series, name: str, times: np.ndarray, time: float | None, point: np.ndarray | None
) -> tuple[int, int]:
    """The frame and the cell to show: those asked for, or where the change is seen best."""
    change, mesh = series.change[name], series.mesh
    if point is None:
        seen = 1 if series.sensitivity is None else series.sensitivity
        cell = int(np.argmax(np.nansum(change**2, axis=0) * seen))
    else:
        cell = int(mesh.locate([point])[0])
    if time is None:
        return int(np.nanargmax(np.abs(change[:, cell]))), cell
    if not times.min() <= number(time, "time") <= times.max():
        raise InputError(f"time is {time}; expected one from {times.min():g} to {times.max():g}.")
    return int(np.abs(times - time).argmin()), cell
