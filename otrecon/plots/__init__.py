"""One `plot` for everything that otrecon makes."""

from collections.abc import Callable
from dataclasses import replace
from inspect import getfullargspec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from forward.interface.linearization import Jacobian
from forward.medium import Medium
from forward.mesh import Mesh, PlaneLayers, as_mask
from forward.mesh.plane import show
from forward.model import Model
from forward.probe import Probe
from forward.solution import Solution
from forward.support.checks import coordinates, suggest
from forward.support.errors import InputError
from inverse.result import Fits, PointSpread, Result, Series
from inverse.unknowns.choices import Chromophores
from inverse.unknowns.quantities import Quantity
from otrecon.brain.series import BrainSeries, is_by_condition
from otrecon.io.writing import atomic_write
from otrecon.plots import fields
from otrecon.plots.brain import plot_brain
from otrecon.plots.canvas import PANEL_INCHES, Canvas
from otrecon.plots.cells import Scene, draw_legend
from otrecon.plots.curves import plot_pulses
from otrecon.plots.fits import plot_fits
from otrecon.plots.layers import draw_on_layers
from otrecon.plots.readings import plot_readings
from otrecon.plots.results import plot_result
from otrecon.plots.series import plot_series
from otrecon.plots.spread import plot_spread


def plot(
    what: Any,
    on: Any = None,
    *,
    probe: Probe | None = None,
    roi: ArrayLike | None = None,
    point: ArrayLike | None = None,
    title: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Figure:
    """Draw `what`, and return the figure.

    | `what`                     | `on`      | `options`                               |
    |----------------------------|-----------|-----------------------------------------|
    | `Result`                   |           | truth, truth_mesh, quantity, limits,    |
    |                            |           | change                                  |
    | `Series`                   |           | quantity, time, limits                  |
    | what a `BrainImager` gives |           | quantity, view, limits, threshold, cmap |
    | `Fits`                     |           | quantity, limits                        |
    | `PointSpread`              |           | index                                   |
    | `Mesh` or `Model`          |           |                                         |
    | `Medium` or `Chromophores` | its mesh  | quantity, limits, log                   |
    | values `(cells,)`          | the mesh  | label, limits, log                      |
    | `Solution`                 |           | source, limits, log                     |
    | `Jacobian`                 |           | source, detector, quantity, part, gate  |
    | readings `(sources, dets)` | a Probe   | source, part, label, fit                |
    |                            | or Result |                                         |
    | gates or moments           | a Model   | source, detector, fit                   |
    |                            | or Result |                                         |
    | g1 or g2                   | likewise  | source, detector, fit                   |

    Args:
        on: a Mesh or Probe, or a Model or Result, which bring optodes and region along.
        probe, roi: optodes and a region's outline to draw, in place of those of `on`.
        point: in mm. A 3D body is shown as three slices through it; by default through the
            strongest change. For a series in any dimension, it is the place of the time course.
        ax: one Axes, which gets the main panel (in 3D, the slice at one z), or one for each panel.
        options: `quantity` is "mua", "mus", "musp" or "g", a chromophore, "HbT" or "StO2"; for a
            result also a list of those, or "history"; `index` numbers a point; `part` is
            "amplitude" or "phase"; `limits` are the ends of the colour scale, or of each;
            `change=True` shows the change from the initial medium, in percent; `fit` is readings to
            draw over the data, and a Result brings its own; `gate` numbers a gate or a moment.
    """
    return _plot(Canvas(ax), what, on, probe, roi, point, title, options)


def save_plot(path: Path, what: Any, title: str | None = None, **options: Any) -> None:
    """Write `plot(what, ...)` to a file, without pyplot or a display."""
    save_figure(path, _plot(Canvas(for_file=True), what, None, None, None, None, title, options))


def save_fit(path: Path, result: Result, data: np.ndarray) -> None:
    """Write `plot(result)`, with scattering reduced, above `plot(data, result)`."""
    names = ["musp" if name == "mus" else name for name in result.unknowns]
    heights = [len(names), 1.5]
    size = 2.4 * PANEL_INCHES[0], sum(heights) * PANEL_INCHES[1]
    figure = Figure(figsize=size, layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=heights)
    above = figure.add_subfigure(rows[0])
    below = figure.add_subfigure(rows[1])
    _plot(Canvas(part=above), result, None, None, None, None, None, {"quantity": names})
    _plot(Canvas(part=below), data, result, None, None, None, None, {})
    save_figure(path, figure)


def save_figure(path: Path, figure: Figure) -> None:
    """Write a figure whole or not at all, in the format that `path` ends in."""
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=110)


def _plot(
    canvas: Canvas,
    what: Any,
    on: Any,
    probe: Any,
    roi: Any,
    point: Any,
    title: str | None,
    options: dict,
) -> Figure:
    draw, what = _drawer(what)
    known = getfullargspec(draw).kwonlyargs
    for name in options.keys() - known:
        raise InputError(
            f"The plot of this {type(what).__name__} has no option '{name}'. "
            + suggest(name, [*known, "probe", "roi", "point", "title", "ax"])
        )
    if isinstance(on, str | Medium | Chromophores):
        keyword = "quantity" if isinstance(on, str) else "truth"
        raise InputError(f"The second argument is a mesh or a probe. Pass this one as {keyword}=.")
    probe = _first("probe", Probe, probe, on, what)
    residual = on.residual if isinstance(on, Result) else None
    if draw is plot_readings and residual is not None and residual.shape == what.shape:
        options = {"fit": what * np.exp(-residual)} | options
    is_apart = draw in (plot_readings, plot_pulses, plot_fits, plot_brain)
    scene = None if is_apart else _scene(what, on, probe, roi)
    is_layered = scene is not None and isinstance(scene.mesh, PlaneLayers)
    if point is not None:
        if scene is None or is_layered or (scene.mesh.dim < 3 and draw is not plot_series):
            raise InputError("point places slices of a 3D body, and this plot has none. Omit it.")
        scene = replace(scene, point=_point(scene.mesh, point))
    if scene is not None and is_layered:
        draw_on_layers(draw, canvas, scene, what, options)
    else:
        draw(canvas, on if draw is plot_pulses else scene or probe, what, **options)
    if canvas.given is None or draw in (plot_result, plot_series, plot_brain, fields.plot_mesh):
        draw_legend(canvas.panels, canvas.figure if canvas.given is None else None)
    if title is not None:
        canvas.title(title)
    return canvas.figure


def _drawer(what: Any) -> tuple[Callable[..., None], Any]:
    if isinstance(what, Result):
        return plot_result, what
    if isinstance(what, BrainSeries) or is_by_condition(what):
        return plot_brain, what
    if isinstance(what, Series):
        return plot_series, what
    if isinstance(what, Fits):
        return plot_fits, what
    if isinstance(what, PointSpread):
        return plot_spread, what
    if isinstance(what, Medium | Chromophores):
        return fields.plot_medium, what
    if isinstance(what, Mesh | Model):
        return fields.plot_mesh, what
    if isinstance(what, Solution):
        return fields.plot_fluence, what
    if isinstance(what, Jacobian):
        return fields.plot_sensitivity, what
    if isinstance(what, Quantity):
        raise InputError("Plot a Quantity's value or its std, or plot(result, quantity=name).")
    array = np.asarray(what)
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2, 3):
        shape = f" of shape {array.shape}" if array.ndim else ""
        raise InputError(
            f"Cannot plot a {type(what).__name__}{shape}. Expected a Result, Series, Mesh, Model, "
            "Medium, Chromophores, Solution, Jacobian or PointSpread, values (cells,), or readings "
            "(sources, detectors, ...). For a phantom, plot(phantom.medium(mesh), mesh)."
        )
    drawers: list[Callable[..., None]] = [fields.plot_values, plot_readings, plot_pulses]
    return drawers[array.ndim - 1], array


def _scene(what: Any, on: Any, probe: Probe | None, roi: Any) -> Scene:
    mesh = _first("mesh", Mesh, what, on)
    if mesh is None:
        raise InputError(
            f"This {type(what).__name__} does not know its mesh. Pass a Mesh, Model or Result as "
            "the second argument: plot(what, mesh)."
        )
    for owner in (on, what):
        roi = getattr(owner, "roi", None) if roi is None else roi
    sensitivity = what.sensitivity if isinstance(what, Result | Series) else None
    return Scene(mesh, probe, None if roi is None else as_mask(mesh, roi), sensitivity)


def _point(mesh: Mesh, point: ArrayLike) -> np.ndarray:
    points = coordinates(point, mesh.dim, "point")
    if len(points) > 1:
        raise InputError(f"point holds {len(points)} places; expected one, in mm.")
    if mesh.locate(points)[0] < 0:
        raise InputError(
            f"point {show(points[0])} lies outside the body. Give a place in it, in mm."
        )
    return points[0]


def _first(name: str, kind: type, *owners: Any) -> Any:
    """The first of `owners` that is a `kind`, or holds one under `name`."""
    candidates = (getattr(owner, name, owner) for owner in owners)
    return next((item for item in candidates if isinstance(item, kind)), None)
