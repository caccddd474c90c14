"""Pictures of a reconstruction: the truth, the image and the convergence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.result import Result
from inverse.unknowns.blood import SATURATION
from inverse.unknowns.choices import Chromophores, starting_fields
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import DIVERGING, Scene, draw_cells, draw_profile, name_panels
from otrecon.plots.fields import Limits, label_of
from otrecon.plots.sections import Section
from otrecon.scores import background_of, targets, true_values
from otrecon.support import UNITS, image_of

TRUTH: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1, "label": "truth"}
_LEAST_SPAN = 3  # of the colours, in units of the noise: less would draw noise as a change


@dataclass(frozen=True)
class View:
    """One coefficient of a result, as it is shown in any dimension.

    Attributes:
        image, truth: a value per cell, each on its own mesh.
        inclusions: on the truth's mesh, each true inclusion as a share of its own peak.
        is_centred: whether 0 keeps the middle colour, though the `limits` are unequal.
    """

    image: np.ndarray
    truth: np.ndarray | None
    inclusions: np.ndarray | None
    label: str
    limits: tuple[float, float]
    colours: str
    is_centred: bool = False

    def norm(self) -> Normalize:
        low, high = self.limits
        return TwoSlopeNorm(0, low, high) if self.is_centred else Normalize(low, high)

    @classmethod
    def of(cls, result: Result, name: str, change: bool, truth: Any, mesh: Mesh) -> "View":
        """The values or their `change`, beside a `truth` on `mesh`."""
        image, start = image_of(result, name)
        true = inclusions = None
        if truth is not None:
            true = true_values(result, truth, name, mesh)
            # Two meshes draw a layer differently. What nearby cells start from is no inclusion.
            count = 1 if mesh is result.mesh else min(2**mesh.dim + 1, len(start))
            near = start[KDTree(result.mesh.centers).query(mesh.centers, range(1, count + 1))[1]]
            base = np.clip(true, near.min(axis=1), near.max(axis=1))
            around = background_of(result, true, base)
            if pieces := targets(mesh, true, around):
                inclusions = (true - around) / pieces[1]
            true = _percent(true, base) if change else true
        image = _percent(image, start) if change else image
        both = image if true is None else np.r_[image, true]
        least = _LEAST_SPAN * max(result.noise or 0, 1e-4)
        label = label_of(name)
        if result.chromophores is not None and name in UNITS:
            label = label.replace(" (", f" at {result.chromophores.wavelengths[0]:g} nm (")
        if change:
            top = max(np.abs(both).max(), 100 * least)
            share = "% of its start" if name == SATURATION else "%"
            label = f"change in {label.removesuffix(' (1/mm)')} ({share})"
            # A rise has no bound, but nothing falls by more than all of it.
            bottom = min(max(-top, -100), both.min())
            return cls(image, true, inclusions, label, (bottom, top), DIVERGING, bottom > -top)
        low, high = both.min(), both.max()
        margin = max(least * abs(high) - (high - low) / 2, 0)
        return cls(image, true, inclusions, label, (low - margin, high + margin), "viridis")


def _percent(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    return 100 * (values - start) / np.where(start, start, np.inf)


def plot_result(
    canvas: Canvas,
    scene: Scene,
    result: Result,
    *,
    truth: Medium | Chromophores | ArrayLike | None = None,
    truth_mesh: Mesh | None = None,
    quantity: str | Sequence[str] | None = None,
    limits: Limits | Sequence[Limits] = None,
    change: bool = False,
) -> None:
    """A row of panels per unknown, and in 3D one for its truth. A single Axes gets one image."""
    if truth is None and truth_mesh is not None:
        raise InputError("truth_mesh came without a truth. Pass truth too, or neither.")
    known = list(UNITS) if result.emission is None else [result.settings["emission"]]
    if change and result.emission is not None:
        raise InputError(f"A {known[0]} has no background to change from. Leave change out.")
    if quantity is None:
        quantities = [name for name in result.unknowns if name in known] or known[:1]
        # Limits and a grid of axes are made for certain rows, and without a name those are mua's.
        if limits is None and (canvas.given is None or canvas.single):
            quantities = _fitted_chromophores(result, truth) or quantities
    elif isinstance(quantity, list | tuple) and quantity:
        quantities = [choice(name, "each quantity", result.quantities) for name in quantity]
    elif choice(quantity, "quantity", [*result.quantities, "history"]) == "history":
        return draw_history(canvas.ax(), result)
    else:
        quantities = [str(quantity)]
    if canvas.single:
        quantities = quantities[:1]

    true_mesh = truth_mesh or scene.mesh
    if true_mesh.dim != scene.mesh.dim:
        raise InputError(f"truth_mesh is {true_mesh}; expected the same body as {scene.mesh}.")
    views = [View.of(result, name, change, truth, true_mesh) for name in quantities]
    if limits is not None:
        ends = _each_limits(limits, len(views))
        views = [
            replace(view, limits=own, is_centred=False) if own else view
            for view, own in zip(views, ends, strict=False)
        ]
    found, start = image_of(result, quantities[0])
    scene = scene.through(np.abs(found - start))
    true_scene = Scene(true_mesh, scene.probe, point=scene.point)
    apart = truth is not None and scene.mesh.dim > 1 and not canvas.single
    stacked, count = apart and scene.mesh.dim == 3, len(scene.sections)
    axes = scene.panels(canvas, len(views) * (1 + stacked), 1 + (apart and not stacked))
    for row, view in zip(axes.reshape(len(views), -1), views, strict=True):
        panels = row if canvas.single else row[-1 - count : -1]
        style = view.label, view.norm(), view.colours
        draw_cells(panels, scene, view.image, *style)
        name_panels(panels, scene, "Reconstruction")
        if scene.mesh.dim == 1:
            low, high = view.limits
            panels[0].set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        if view.truth is not None and apart:
            draw_cells(row[:count], true_scene, view.truth, *style)
            name_panels(row[:count], scene, "Truth")
        if view.truth is not None and stacked:
            _draw_lines(row[-1], scene, true_mesh, view)
        if view.truth is not None and scene.mesh.dim == 1:
            draw_profile(panels[0], true_mesh, view.truth, **TRUTH)
        elif view.inclusions is not None:
            for ax, section in zip(panels, true_scene.sections, strict=False):
                _draw_outlines(ax, true_mesh, section, view.inclusions[section.cells])
    if not canvas.single:
        draw_history(axes[0, -1], result)
        for spare in axes[1:, -1]:
            if not spare.has_data():
                spare.set_axis_off()


def _fitted_chromophores(result: Result, truth: object) -> list[str]:
    """Those that the `truth` has too, if there is one."""
    if result.chromophores is None:
        return []
    known = result.chromophores if truth is None else truth
    fields = starting_fields(known) if isinstance(known, Chromophores) else {}
    return [name for name in result.unknowns if name in fields]


def _each_limits(limits: Any, count: int) -> list[Any]:
    """From one pair for all rows, or one for each."""
    is_list = np.iterable(limits) and any(np.iterable(each) for each in limits)
    ends = list(limits) if is_list else [limits] * count
    if len(ends) < count or any(own is not None and np.shape(own) != (2,) for own in ends):
        raise InputError(
            f"limits is {limits!r:.60}; expected (low, high), or that for each quantity."
        )
    return ends


def _draw_outlines(ax: Axes, mesh: Mesh, section: Section, inclusions: np.ndarray) -> None:
    """At half height. A pale rim lets the line show on any colour."""
    centers = mesh.centers[section.cells][:, section.axes]
    crossed = (inclusions < 0.5).any() and (inclusions > 0.5).any()
    if crossed and np.linalg.matrix_rank(centers - centers[0], tol=1e-9) == 2:
        x, y = centers.T
        lines = ax.tricontour(
            x, y, inclusions, [0.5], colors="black", linestyles="--", linewidths=1
        )
        lines.set_path_effects([withStroke(linewidth=2.2, foreground="white")])
        ax.plot([], [], **TRUTH)


def _draw_lines(ax: Axes, scene: Scene, true_mesh: Mesh, view: View) -> None:
    """The image and the truth along the three lines in which the slices meet."""
    assert scene.point is not None and view.truth is not None
    for axis, name in enumerate("xyz"):
        ends = scene.mesh.points[:, axis] - scene.point[axis]
        steps = np.linspace(ends.min(), ends.max(), 600)
        points = scene.point + np.outer(steps, np.eye(3)[axis])
        for mesh, values, style in (
            (true_mesh, view.truth, {"ls": "--", "lw": 0.8}),
            (scene.mesh, view.image, {"label": f"along {name}"}),
        ):
            cells = mesh.locate(points)
            ax.plot(steps, np.where(cells >= 0, values[cells], np.nan), f"C{axis}", **style)
    ax.plot([], [], **TRUTH)
    ax.set(xlabel="from where the slices meet (mm)", ylabel=view.label, title="Profiles")
    ax.grid(True, alpha=0.3)
    ax.legend(fontsize="small")


def draw_history(ax: Axes, result: Result) -> None:
    """The objective and its misfit, by iteration."""
    for name, style in (("objective", "o-"), ("misfit", ".--")):
        ax.plot(np.asarray(result.history[name]), style, markersize=4, label=name)
    if np.any(np.asarray(result.history["objective"]) > 0):
        ax.set_yscale("log")
    state = "Converged" if result.converged else "Not converged"
    ax.set(xlabel="iteration", title="Interrupted" if result.interrupted else state)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.grid(True, alpha=0.3)
    ax.legend()
