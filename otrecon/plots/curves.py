"""Pictures of a pulse's readings or of a correlation, with a fit and its residual."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from forward.correlation import Correlation
from forward.emission import Emitter
from forward.model import Model
from forward.support.errors import InputError
from inverse.assumptions import FAINTEST_GATE
from inverse.data.kinds.gates import highest
from inverse.result import Result
from otrecon.plots.canvas import Canvas
from otrecon.plots.fields import checked_index

_MOST_CURVES = 6
_MOMENTS = ("total", "mean time (ns)", "variance (ns²)")


def plot_pulses(
    canvas: Canvas,
    on: Any,
    readings: np.ndarray,
    *,
    fit: ArrayLike | None = None,
    source: int | None = None,
    detector: int | None = None,
) -> None:
    """Gates against time, moments against distance, or g1 or g2 against the lag.

    `on` is a model, or a Result with a fit.
    """
    model = on.model if isinstance(on, Emitter) else on
    light = vars(model) if isinstance(model, Model | Correlation) else {}
    light = on.settings if isinstance(on, Result) else light
    edges = light.get("gates_ns")
    lags = light.get("lags_s")
    if edges is None and lags is None and not light.get("moments"):
        raise InputError(
            f"Cannot plot an array of shape {readings.shape} on {on!r:.60}. For gates or moments, "
            "pass their Model or Result second; of several wavelengths, plot one."
        )
    distances = np.linalg.norm(on.probe.sources[:, None] - on.probe.detectors, axis=-1)
    shape = *distances.shape, 3 if edges is None else len(edges) - 1
    if lags is not None:
        shape = *distances.shape, len(lags)
    if fit is None and isinstance(on, Result):
        fit = _same(readings, shape, "readings") * np.exp(-_same(on.residual, shape, "residual"))
    data = _same(readings, shape, "readings")
    fitted = None if fit is None else _same(fit, shape, "fit")
    shown = ~np.isnan(data).all(axis=-1)
    for axis, (name, index) in enumerate({"source": source, "detector": detector}.items()):
        if index is not None:
            shown &= np.indices(shown.shape)[axis] == checked_index(index, name, shape[axis])
    if not (data[shown] > 0).any():
        raise InputError("No reading of these optodes is above 0. Choose others.")
    pairs = np.argwhere(shown)[np.argsort(distances[shown], kind="stable")]
    spread = np.unique(np.linspace(0, len(pairs) - 1, _MOST_CURVES).round().astype(int))
    names = {(s, d): f"{s} to {d}: {distances[s, d]:.3g} mm" for s, d in pairs[spread]}
    if lags is not None:
        _draw_correlation(canvas, np.array(lags), names, data, fitted)
        return
    if edges is None:
        _draw_moments(
            canvas, distances[shown], data[shown], None if fitted is None else fitted[shown]
        )
        return
    axes = canvas.axes(1, 1 + (fitted is not None and not canvas.single))[0]
    times, widths = np.convolve(edges, [0.5, 0.5], "valid"), np.diff(edges)
    for k, ((s, d), name) in enumerate(names.items()):
        # Per ns, so that gates of unequal width lie on one curve.
        curve, style = data[s, d] / widths, {"color": f"C{k}", "markersize": 3}
        seen = np.where(curve > FAINTEST_GATE / 3 * highest(curve).clip(0), 1, np.nan)
        axes[0].plot(times, seen * curve, ".-" if fitted is None else "o", label=name, **style)
        if fitted is not None:
            line = np.where(fitted[s, d] > 0, fitted[s, d] / widths, np.nan)
            line[line < FAINTEST_GATE / 3 * highest(curve)] = np.nan
            axes[0].plot(times, line, lw=1, **style)
            for ax in axes[1:]:
                ax.plot(times, 100 * (seen * curve / line - 1), ".-", lw=0.6, **style)
    axes[0].set(yscale="log", ylabel="reading per ns")
    axes[0].legend(fontsize="x-small", title="source to detector", title_fontsize="x-small")
    if fitted is not None:
        axes[0].set_title("Data (dots) and fit (lines)")
    for ax in axes:
        ax.set(xlabel="time (ns)", xlim=(edges[0], edges[-1]))
        ax.grid(True, alpha=0.3)
    for ax in axes[1:]:
        _name_residual(ax)


def _draw_correlation(
    canvas: Canvas,
    lags: np.ndarray,
    names: dict[tuple[int, int], str],
    data: np.ndarray,
    fit: np.ndarray | None,
) -> None:
    """The curves of the pairs in `names`."""
    axes = canvas.axes(1, 1 + (fit is not None and not canvas.single))[0]
    order = np.argsort(lags)[np.sort(lags) > 0]
    for k, (pair, name) in enumerate(names.items()):
        style = {"color": f"C{k}", "markersize": 3}
        curve = data[pair][order]
        axes[0].plot(lags[order], curve, ".-" if fit is None else "o", label=name, **style)
        if fit is not None:
            axes[0].plot(lags[order], fit[pair][order], lw=1, **style)
            for ax in axes[1:]:
                ax.plot(lags[order], 100 * (curve / fit[pair][order] - 1), ".-", lw=0.6, **style)
    axes[0].set_ylabel("$g_2$" if np.nanmax(data) > 1.01 else "$g_1$")
    axes[0].legend(fontsize="x-small", title="source to detector", title_fontsize="x-small")
    if fit is not None:
        axes[0].set_title("Data (dots) and fit (lines)")
    for ax in axes:
        ax.set(xlabel="lag (s)", xscale="log")
        ax.grid(True, alpha=0.3)
    for ax in axes[1:]:
        _name_residual(ax)


def _draw_moments(
    canvas: Canvas, distances: np.ndarray, data: np.ndarray, fit: np.ndarray | None
) -> None:
    axes = canvas.axes() if canvas.single else canvas.axes(1 + (fit is not None), 3)
    for k, column in enumerate(axes.T):
        column[0].plot(distances, data[:, k], "o", markersize=3, label="data")
        column[0].set(ylabel=_MOMENTS[k], yscale="linear" if k else "log")
        if fit is not None:
            column[0].plot(distances, fit[:, k], "+", label="fit")
            for ax in column[1:]:
                ax.plot(distances, 100 * (data[:, k] / fit[:, k] - 1), ".")
                _name_residual(ax)
    if fit is not None:
        axes[0, 0].legend()
    for ax in axes.flat:
        ax.set_xlabel("source to detector (mm)")
        ax.grid(True, alpha=0.3)


def _name_residual(ax: Axes) -> None:
    ax.axhline(0, color="black", lw=0.8)
    ax.set(ylabel="data over fit, less 1 (%)", title="Residual")


def _same(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "iuf":
        raise InputError(
            f"{name} is {array.dtype} of shape {array.shape}; expected real numbers of shape "
            f"{shape}. Of several wavelengths, plot one on the model, with its fit."
        )
    return array
