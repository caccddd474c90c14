"""Pictures of plane layers: a cut through them, their light, and values against depth."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from forward.interface.linearization import Jacobian
from forward.mesh import Mesh
from forward.probe import Probe, Sinusoids
from forward.solution import PulsedSolution, Solution
from inverse.result import Result
from inverse.support import bounded
from otrecon.plots import fields
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import DETECTOR, SOURCE, Scene
from otrecon.plots.results import plot_result

_DEPTH = "depth z (mm)"
# The decades of fluence that are shown.
_DECADES = 7


def draw_on_layers(
    draw: Callable[..., None], canvas: Canvas, scene: Scene, what: Any, options: dict[str, Any]
) -> None:
    """What `draw` shows of another body. Values per layer are drawn as those of a slab."""
    own: dict[Callable[..., None], Callable[..., None]] = {
        fields.plot_mesh: _plot_cut,
        fields.plot_fluence: _plot_fluence,
        fields.plot_sensitivity: _plot_sensitivity,
    }
    if draw in own and not isinstance(what, PulsedSolution):
        own[draw](canvas, scene, what, **options)
        return
    slab = Scene(bounded(scene.mesh), roi=scene.roi)
    if isinstance(what, Result):
        what = replace(what, mesh=slab.mesh)
    if options.get("truth_mesh") is not None:
        options = options | {"truth_mesh": bounded(options["truth_mesh"])}
    draw(canvas, slab, what, **options)
    profiles = [ax for ax in canvas.panels.flat if ax.get_xlabel() == "x (mm)"]
    for ax in profiles:
        ax.set_xlabel(_DEPTH + ", without end" * bool(np.isinf(scene.mesh.volumes[-1])))
    if draw is plot_result and not options.get("change"):
        _draw_error_bars(profiles, what, options.get("limits") is None)


def _draw_error_bars(panels: list[Axes], result: Result, may_widen: bool) -> None:
    fitted = {name: (result.parameters[name], std) for name, std in (result.std or {}).items()}
    if "mus" in fitted and fitted["mus"][0].shape == result.mesh.volumes.shape:
        mus, std = fitted["mus"]
        reduced = 1 - np.asarray(result.medium.g)
        fitted["musp"] = reduced * mus, reduced * std
    for name, (values, std) in fitted.items():
        for ax in panels:
            if (
                ax.get_ylabel() == fields.LABELS.get(name)
                and std.shape == result.mesh.volumes.shape
            ):
                label = "± one standard deviation"
                ax.errorbar(
                    result.mesh.centers[:, 0], values, std, fmt="none", capsize=3, label=label
                )
                if may_widen:
                    low, high = ax.get_ylim()
                    reach = 1.2 * np.minimum(std, values.max())
                    low = min(low, max((values - reach).min(), 0))
                    ax.set_ylim(low, max(high, (values + reach).max()))


def _plot_cut(canvas: Canvas, scene: Scene, _: object) -> None:
    """The layers, with the optodes at their distances from the first source."""
    ax = canvas.ax()
    edges = scene.mesh.points[:, 2]
    for k, thickness in enumerate(scene.mesh.volumes):
        ax.axhspan(edges[k], edges[k + 1], color=("0.94", "0.86")[k % 2], lw=0)
        if np.diff(edges)[k] > 0.04 * edges[-1]:
            name = f"{thickness:g} mm" if np.isfinite(thickness) else "without end"
            middle = scene.mesh.centers[k, 2]
            ax.text(0.98, middle, name, ha="right", va="center", transform=ax.get_yaxis_transform())
    _frame(ax, scene, 0)
    ax.set_title(f"{len(edges) - 1} plane layer{'s' * (len(edges) > 2)}", pad=10)


def _plot_fluence(
    canvas: Canvas,
    scene: Scene,
    solution: Solution,
    *,
    source: int = 0,
    limits: fields.Limits = None,
    log: bool = True,
) -> None:
    """A source's light against distance and depth. For stripes, their amplitude against depth."""
    probe = solution.probe
    source = fields.checked_index(source, "source", len(probe.sources))
    ax = canvas.ax()
    edges = scene.mesh.points[:, 2]
    depths = np.unique(np.r_[np.linspace(0, edges[-1], 100), edges])
    middles = (depths[:-1] + depths[1:]) / 2
    of = "amplitude of " * np.iscomplexobj(solution.readings)
    if isinstance(probe, Sinusoids):
        ax.plot(middles, abs(solution.fluence_at(middles[:, None] * [0, 0, 1])[source]))
        ax.set(xlabel=_DEPTH, ylabel="amplitude of fluence", yscale="log" if log else "linear")
        ax.set(title=f"Stripes of {probe.frequencies[source]:g} per mm", ylim=limits)
        ax.grid(True, alpha=0.3)
        return
    radii = np.linspace(0, _reach(scene.mesh, probe, source), 121)
    r, z = np.meshgrid((radii[:-1] + radii[1:]) / 2, middles)
    points = np.c_[r.ravel(), 0 * r.ravel(), z.ravel()] + probe.sources[source] * [1, 1, 0]
    fluence = abs(solution.fluence_at(points)[source]).reshape(r.shape)
    least = max(fluence.min(), fluence.max() / 10**_DECADES)
    norm = LogNorm(*limits or (least, fluence.max())) if log else Normalize(*limits or ())
    image = ax.pcolormesh(radii, depths, np.maximum(fluence, least), norm=norm)
    ax.figure.colorbar(image, ax=ax, label=f"{of}fluence (1/mm²)")
    for depth in edges[1:-1]:
        ax.axhline(depth, color="white", lw=0.6)
    _frame(ax, replace(scene, probe=probe), source)


def _plot_sensitivity(
    canvas: Canvas,
    scene: Scene,
    jacobian: Jacobian,
    *,
    source: int = 0,
    detector: int | None = None,
    quantity: str = "mua",
    part: str = "amplitude",
    gate: int | None = None,
) -> None:
    """A bar for each layer. For mua and a steady amplitude, it is minus the partial path."""
    values, title, label, _ = fields.sensitivity(jacobian, source, detector, quantity, part, gate)
    ax = canvas.ax()
    edges = [f"{x:g}".replace("inf", "∞") for x in np.r_[0, np.cumsum(scene.mesh.volumes)]]
    ax.barh([f"{top} to {bottom}" for top, bottom in pairwise(edges)], values)
    ax.invert_yaxis()
    ax.set(xlabel=label, ylabel=_DEPTH, title=title)


def _distances(probe: Probe, source: int, positions: np.ndarray) -> np.ndarray:
    return np.linalg.norm((positions - probe.sources[source])[:, :2], axis=1)


def _reach(mesh: Mesh, probe: Probe, source: int) -> float:
    farthest = _distances(probe, source, probe.detectors).max()
    return float(max(1.15 * farthest, mesh.points.max(), 2 * probe.each_width[source]))


def _frame(ax: Axes, scene: Scene, source: int) -> None:
    probe = scene.probe
    ax.set(ylabel=_DEPTH, ylim=(scene.mesh.points.max(), 0))
    if probe is None or isinstance(probe, Sinusoids):
        ax.set_xticks([])
        return
    for positions, style in ((probe.detectors, DETECTOR), (probe.sources[[source]], SOURCE)):
        marks: dict[str, Any] = {"ls": "", "ms": 6, "mec": "black", "clip_on": False, **style}
        ax.plot(_distances(probe, source, positions), positions[:, 2], zorder=3, **marks)
    ax.set(xlabel=f"from source {source} (mm)", xlim=(0, _reach(scene.mesh, probe, source)))
