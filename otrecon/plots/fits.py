"""Pictures of many small fits: maps from stripes, or values along a stack."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.result import Fits
from otrecon.plots.canvas import Canvas
from otrecon.plots.fields import LABELS, Limits
from otrecon.plots.text import literal

_MOST_CURVES = 8


def plot_fits(
    canvas: Canvas, _: object, fits: Fits, *, quantity: str | None = None, limits: Limits = None
) -> None:
    """A panel for each fitted quantity."""
    names = list(fits.parameters)
    if quantity is not None:
        names = [choice(quantity, "quantity", names)]
    names = names[:1] if canvas.single else names
    if fits.converged.ndim > 2:
        raise InputError("These maps have over two axes. Show one of fits.parameters with imshow.")
    for ax, name in zip(canvas.axes(1, len(names)).flat, names, strict=True):
        label = LABELS.get(name, literal(name))
        if fits.converged.ndim == 2:
            _draw_map(ax, np.where(fits.converged, fits.parameters[name], np.nan), label, limits)
        else:
            _draw_course(ax, fits, name)
            ax.set(ylabel=label, ylim=limits)


def _draw_map(ax: Axes, values: np.ndarray, label: str, limits: Limits) -> None:
    """A few wild pixels do not set the colours. Those without a fit are grey."""
    known = values[np.isfinite(values)]
    low, high = limits or (np.percentile(known, [0.2, 99.8]) if known.size else (0, 1))
    ax.set_facecolor("0.7")
    image = ax.imshow(values, vmin=low, vmax=high, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    ax.set(xlabel="column", ylabel="row")


def _draw_course(ax: Axes, fits: Fits, name: str) -> None:
    count = len(fits.converged)
    values = fits.parameters[name].reshape(count, -1)
    if values.shape[1] > _MOST_CURVES:
        raise InputError(
            f"{name} has {values.shape[1]} values in each fit, too many for curves. Plot one: "
            f"plot(fits.parameters[{name!r}][k], mesh)."
        )
    std = fits.std.get(name, np.zeros(values.shape)).reshape(values.shape)
    at = np.arange(count)
    part = "layer" if len(fits.mesh.volumes) == values.shape[1] else "region"
    is_many = values.shape[1] > 1
    for k, (value, spread) in enumerate(zip(values.T, std.T, strict=True)):
        ax.plot(at, value, ".-", color=f"C{k}", lw=0.8, label=f"{part} {k}" * is_many)
        ax.fill_between(at, value - spread, value + spread, color=f"C{k}", alpha=0.25, lw=0)
    failed = ~fits.converged
    if failed.any():
        ax.plot(
            at[failed].repeat(values.shape[1]), values[failed].ravel(), "kx", label="not converged"
        )
    if is_many or failed.any():
        ax.legend(fontsize="small")
    ax.set_xlabel("pixel" if fits.is_map else "measurement")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.grid(True, alpha=0.3)
