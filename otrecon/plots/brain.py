"""Pictures of changes on the cortex: maps side by side, with their courses in time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.result import Series
from inverse.unknowns.blood import TOTAL, as_among
from otrecon.anatomy.anatomy import Anatomy
from otrecon.brain.cap import labels_of
from otrecon.brain.series import BrainSeries, differ_in_span, is_by_condition
from otrecon.brain.throughout import Strongest
from otrecon.brain.unmixing import HAEMOGLOBIN
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import draw_legend
from otrecon.plots.text import caption, literal
from otrecon.plots.tissue import Style, TissueView

_COLOURS = {"HbO": "tab:red", "HbR": "tab:blue", TOTAL: "tab:green"}
# In MNI's frame, towards the viewer.
_SIDES = {
    "top": (0, 0, 1),
    "left": (-1, 0, 0),
    "right": (1, 0, 0),
    "front": (0, 1, 0),
    "back": (0, -1, 0),
    "bottom": (0, 0, -1),
}


def plot_surface(
    values: Any,
    mesh: Mesh | None = None,
    anatomy: Anatomy | None = None,
    labels: Any = None,
    *,
    probe: Probe | None = None,
    sensitivity: ArrayLike | None = None,
    view: ArrayLike | str | None = None,
    limits: tuple[float, float] | None = None,
    threshold: float | None = None,
    cmap: Any = None,
    label: str = "",
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw a change on the surface of a tissue, and return the figure.

    Args:
        values: `(cells,)`. The surface is grey where they are NaN, and beyond the mesh. Or what a
            `BrainImager` returns, which needs nothing else, and gives HbO beside HbR with their
            time courses. So does a `Series` with its anatomy.
        mesh: from `anatomy.mesh`.
        labels: the tissue's label, or several. By default those named grey and white.
        probe: optodes to draw over it.
        sensitivity: `(cells,)`, the image's. Below half of its best in the tissue, the surface
            fades to grey.
        view: the direction `(3,)` towards the viewer, or "left", "top", "front" and the like. By
            default the anatomy's axis that points most nearly to the response or the optodes.
        limits: the ends of the colour scale; by default ± the largest change in the tissue.
        threshold: smaller changes of either sign are not drawn. It replaces a `BrainSeries`' own
            test, so 0 shows all that the cap sees.
        cmap: a colour map of matplotlib's, or its name.
        label: of the colour bar.
    """
    canvas = Canvas(ax)
    style = Style(limits, cmap, threshold)
    if isinstance(values, BrainSeries) or is_by_condition(values):
        plot_brain(canvas, None, values, view=view, limits=limits, threshold=threshold, cmap=cmap)
    else:
        mesh = values.mesh if isinstance(values, Series) else mesh
        if not (isinstance(mesh, Mesh) and isinstance(anatomy, Anatomy)):
            raise InputError("These values need their mesh and their anatomy, in that order.")
        labels = labels_of(anatomy, "grey", "white") if labels is None else labels
        if not np.size(labels):
            raise InputError(f"No tissue of {anatomy} is named grey or white. Pass labels.")
        if isinstance(values, Series):
            tissue = TissueView(mesh, anatomy, labels, probe or values.probe, _direction(view))
            strongest = Strongest.of(values, anatomy.share(mesh, labels) >= 0.5, None)
            draw_strongest(canvas, tissue, values, strongest, style, "")
        else:
            tissue = TissueView(mesh, anatomy, labels, probe, _direction(view))
            tissue.draw(canvas.ax(), values, sensitivity, style, caption(label))
    if not canvas.single:
        draw_legend(canvas.panels, canvas.figure if ax is None else None)
    if title is not None:
        canvas.title(title)
    return canvas.figure


def plot_brain(
    canvas: Canvas,
    _: object,
    found: BrainSeries | Mapping[str, BrainSeries],
    *,
    quantity: str | Sequence[str] | None = None,
    view: ArrayLike | str | None = None,
    limits: tuple[float, float] | None = None,
    threshold: float | None = None,
    cmap: Any = None,
) -> None:
    """A row for each condition. A single Axes gets the first one's first map."""
    every = [found] if isinstance(found, BrainSeries) else list(found.values())
    names = _quantities(quantity)
    rows = canvas.axes() if canvas.single else canvas.axes(len(every), len(names) + 1)
    views: dict[tuple[str, int], TissueView] = {}
    for series, row in zip(every, rows, strict=False):
        masks = series.significant if threshold is None else None
        side = _best_side(series) if view is None else view if isinstance(view, str) else ""
        if (side, id(series.mesh)) not in views:
            labels = labels_of(series.anatomy, "grey", "white")
            views[side, id(series.mesh)] = TissueView(
                series.mesh, series.anatomy, labels, _used(series), _direction(side or view)
            )
        for ax, name in zip(row, names, strict=False):
            values = series.maps[name]
            shown = None if masks is None or name == TOTAL else masks[name]
            # All conditions share a scale, so that their rows can be compared.
            top = max(np.abs(each.maps[name][each.seen]).max() for each in every) or 1.0
            style = Style((-top, top) if limits is None else limits, cmap, threshold)
            on_cortex = np.where(np.asarray(series.roi), values, np.nan)
            views[side, id(series.mesh)].draw(
                ax, on_cortex, series.seen, style, f"Δ{name} (µM)", shown
            )
            whence = f", {side} view" * bool(side and series.anatomy.space == "mni")
            when = "{:.3g} to {:.3g} s".format(*series.span)
            verdict = _verdict(series, shown, threshold)
            if differ_in_span(every) and not canvas.single:
                verdict += "\nthe rows show different seconds"
            ax.set_title(f"{name}, {when}{whence}\n{verdict}", fontsize="medium")
        if not canvas.single:
            _draw_response(row[-1], series, names)
    if not canvas.single:
        courses = rows[:, -1]
        ends = [ax.get_ylim() for ax in courses]
        for ax in courses:
            ax.set_ylim(np.min(ends), np.max(ends))


def _quantities(quantity: str | Sequence[str] | None) -> list[str]:
    if quantity is None:
        return list(HAEMOGLOBIN)
    given = quantity if isinstance(quantity, list | tuple) and quantity else [quantity]
    names = [as_among(str(name), HAEMOGLOBIN) for name in given]
    return [choice(name, "quantity", (*HAEMOGLOBIN, TOTAL)) for name in names]


def _direction(view: Any) -> Any:
    return _SIDES[choice(view, "view", _SIDES)] if isinstance(view, str) else view


def _used(series: BrainSeries) -> Probe:
    """The optodes that have a usable pair."""
    probe = series.probe
    return Probe(probe.sources[series.pairs.any(axis=1)], probe.detectors[series.pairs.any(axis=0)])


def _best_side(series: BrainSeries) -> str:
    """That which faces most of the strongest changes, or the cap if none is significant."""
    weights = (series.maps["HbO"] * series.seen) ** 2 * series.mesh.volumes + 1e-300
    if series.significant is not None:
        significant = series.significant["HbO"] | series.significant["HbR"]
        # Noise must not choose the side, or like pictures would be turned differently.
        weights = weights * significant if significant.any() else series.mesh.volumes
    optodes = np.r_[series.probe.sources, series.probe.detectors]
    (cells,) = np.nonzero(series.seen)
    nearest = np.linalg.norm(series.mesh.centers[cells, None] - optodes, axis=2).argmin(axis=1)
    normals = series.anatomy.surface.slopes(optodes)[nearest]
    return max(_SIDES, key=lambda side: weights[cells] @ np.maximum(normals @ _SIDES[side], 0))


def _verdict(series: BrainSeries, shown: np.ndarray | None, threshold: float | None) -> str:
    place = "on a block of tissue, " * series.settings["on_block"]
    place = "DOUBTFUL: see the message\n" * series.settings.get("doubted", False) + place
    if threshold is not None:
        return place + (f"over {threshold:g} µM" if threshold else "without a threshold")
    if shown is None:
        return f"{place}untested"
    return place + ("significant at 5%, family-wise" if shown.any() else "nothing is significant")


def _draw_response(ax: Axes, series: BrainSeries, names: list[str]) -> None:
    """At HbO's peak, with what was taken out as scalp."""
    peak = series.peaks[0]
    courses = {"cortex": {name: series.change[name][:, peak.cell] for name in names}}
    if series.settings["superficial"]:
        courses["scalp"] = {name: series.scalp[name] for name in names}
    _draw_courses(ax, np.asarray(series.times), courses, "µM")
    ax.axvspan(*series.span, color="0.92", zorder=-1)
    of = f"Response to {literal(series.condition)}\n" * bool(series.condition)
    position = ", ".join(f"{x:.0f}" for x in peak.position)
    ax.set_title(f"{of}at ({position}) mm", fontsize="medium")
    if series.condition:
        ax.set_xlabel("time from the onset (s)")


def draw_strongest(
    canvas: Canvas, tissue: TissueView, series: Series, found: Strongest, style: Style, unit: str
) -> None:
    """The first and the last quantity of any series, since two fit on a page."""
    names = list(dict.fromkeys([next(iter(found.maps)), next(reversed(found.maps))]))
    *panels, last = canvas.axes(1, len(names) + 1)[0]
    for ax, name in zip(panels, names, strict=True):
        shown = np.where(True if series.roi is None else series.roi, found.maps[name], np.nan)
        tissue.draw(ax, shown, series.sensitivity, style, f"Δ{name}" + f" ({unit})" * bool(unit))
        ax.set_title(f"{name} {found.when}")
    courses = {
        place: {name: series.change[name][:, cell] for name in names}
        for place, cell in found.cells.items()
    }
    _draw_courses(last, found.times, courses, unit)
    last.set_title("Where it is strongest")


def _draw_courses(
    ax: Axes, times: np.ndarray, courses: dict[str, dict[str, np.ndarray]], unit: str
) -> None:
    for style, (place, course) in zip(("-", ":"), courses.items(), strict=False):
        for k, (name, values) in enumerate(course.items()):
            ax.plot(
                times, values, style, color=_COLOURS.get(name, f"C{k}"), label=f"{name}, {place}"
            )
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xlabel="time (s)", ylabel="change" + f" ({unit})" * bool(unit))
