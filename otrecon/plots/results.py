"""Pictures of a reconstruction: the truth, the image and the convergence."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.result import Result
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import Scene, draw_cells, draw_profile
from otrecon.plots.fields import LABELS, Limits
from otrecon.support import UNITS, cell_values


def plot_result(
    canvas: Canvas,
    scene: Scene,
    result: Result,
    *,
    truth: Medium | None = None,
    truth_mesh: Mesh | None = None,
    quantity: str | None = None,
    limits: Limits = None,
) -> None:
    """A row of panels per unknown. A single Axes gets the first image alone."""
    if truth is None and truth_mesh is not None:
        raise InputError("truth_mesh came without a truth. Pass truth too, or neither.")
    if quantity is None:
        quantities = [name for name in result.unknowns if name in UNITS] or ["mua"]
    elif choice(quantity, "quantity", [*UNITS, "history"]) == "history":
        return draw_history(canvas.ax(), result)
    else:
        quantities = [quantity]
    if canvas.single:
        quantities = quantities[:1]

    true_scene = Scene(truth_mesh or scene.mesh, scene.probe)
    found = [cell_values(result.medium, name, scene.mesh) for name in quantities]
    true = [
        None if truth is None else cell_values(truth, name, true_scene.mesh, "truth")
        for name in quantities
    ]
    apart = truth is not None and scene.mesh.dim == 2 and not canvas.single
    axes = canvas.axes() if canvas.single else canvas.axes(len(quantities), 2 + apart)
    for row, name, image, exact in zip(axes, quantities, found, true, strict=True):
        both = image if exact is None else np.concatenate([image, exact])
        norm = Normalize(*limits or (both.min(), both.max()))
        ax = row[int(apart)]
        draw_cells(ax, scene, image, LABELS[name], norm)
        ax.set_title("Reconstruction")
        if exact is not None and apart:
            draw_cells(row[0], true_scene, exact, LABELS[name], norm)
            row[0].set_title("Truth")
        elif exact is not None and scene.mesh.dim == 1:
            draw_profile(ax, true_scene.mesh, exact, color="black", ls="--", lw=1, label="truth")
            ax.legend(fontsize="small")
        elif exact is not None and np.ptp(exact):
            x, y = true_scene.mesh.centers.T
            ax.tricontour(x, y, exact, [(exact.min() + exact.max()) / 2], colors="tab:red")
    if not canvas.single:
        draw_history(axes[0, -1], result)
        for spare in axes[1:, -1]:
            spare.set_axis_off()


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
