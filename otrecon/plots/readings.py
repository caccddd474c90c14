"""Pictures of readings, with a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from forward.light.phase import phase_lag
from forward.probe import Probe, Sinusoids
from forward.support.checks import choice
from forward.support.errors import InputError
from otrecon.plots.canvas import Canvas
from otrecon.plots.fields import checked_index
from otrecon.plots.text import caption


def plot_readings(
    canvas: Canvas,
    probe: Probe | None,
    readings: np.ndarray,
    *,
    source: int | None = None,
    part: str | None = None,
    label: str | None = None,
    fit: ArrayLike | None = None,
) -> None:
    """Amplitude and phase lag against distance or stripes' frequency, or without a probe against
    the detector. A `fit` is drawn over them, with its residuals below."""
    parts = ["amplitude", "phase"] if np.iscomplexobj(readings) else ["amplitude"]
    if part is not None:
        parts = [choice(part, "part", parts)]
    elif canvas.single:
        parts = parts[:1]
    rows = slice(None) if source is None else [checked_index(source, "source", len(readings))]
    x = _places(probe, readings.shape)[rows].ravel()
    if fit is not None and np.shape(fit) != readings.shape:
        raise InputError(f"fit has shape {np.shape(fit)}; expected the data's, {readings.shape}.")
    if fit is not None:
        label = label or "data"

    # The user's own axes may leave no room for residuals.
    has_room = canvas.given is None or np.size(canvas.given) == 2 * len(parts)
    axes = canvas.axes(2 if fit is not None and has_room else 1, len(parts))
    for (ax, *below), shown in zip(axes.T, parts, strict=True):
        y = _amplitudes(readings) if shown == "amplitude" else _lags(readings, probe)
        ax.plot(x, y[rows].ravel(), ".", label=label and caption(label))
        if fit is not None:
            fitted = np.asarray(fit)
            if shown == "amplitude":
                y = _amplitudes(fitted)
            else:  # on the data's own turn of the circle
                y = y + np.angle(readings * fitted.conj(), deg=True)
            style: dict[str, Any] = {"ls": "", "marker": "o", "mfc": "none", "label": "fit"}
            ax.plot(x, y[rows].ravel(), **style)
            for lower in below:
                _name_axes(lower, probe, shown)
                _draw_residuals(lower, x, readings[rows].ravel(), fitted[rows].ravel(), shown)
        _name_axes(ax, probe, shown)
        if label:
            ax.legend()


def _draw_residuals(ax: Axes, x: np.ndarray, data: np.ndarray, fit: np.ndarray, part: str) -> None:
    """Over several decades, a misfit of some percent shows only here."""
    if part == "amplitude":
        residuals = 100 * (_amplitudes(data) / _amplitudes(fit) - 1)
        label = "data over fit, less 1 (%)"
    else:
        residuals = np.angle(fit * data.conj(), deg=True)
        label = "data's lag less the fit's (°)"
    ax.set(yscale="linear", ylabel=label, title="Residual")
    ax.plot(x, residuals, ".")
    ax.axhline(0, color="black", lw=0.8)


def _places(probe: Probe | None, shape: tuple[int, ...]) -> np.ndarray:
    """`(sources, detectors)`, where each reading stands on the horizontal axis."""
    if probe is None:
        return np.broadcast_to(np.arange(shape[1]), shape)
    x = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=-1)
    if isinstance(probe, Sinusoids):
        x = probe.frequencies[:, None]
    if x.shape != shape:
        raise InputError(
            f"The readings have shape {shape}; expected the probe's (sources, "
            f"detectors), {x.shape}. Pass the probe that they were taken with."
        )
    return np.asarray(x)


def _amplitudes(readings: np.ndarray) -> np.ndarray:
    """A negative steady reading is left out, not shown as if it were positive."""
    amplitudes = np.abs(readings) if np.iscomplexobj(readings) else readings
    return np.where(amplitudes > 0, amplitudes, np.nan)


def _lags(readings: np.ndarray, probe: Probe | None) -> np.ndarray:
    lags = phase_lag(readings, probe)
    if probe is None:
        for row in lags:
            row[np.isfinite(row)] = np.unwrap(row[np.isfinite(row)], period=360)
    return lags


def _name_axes(ax: Axes, probe: Probe | None, part: str) -> None:
    if part == "amplitude":
        ax.set(yscale="log", ylabel="amplitude (relative)")
    else:
        ax.set_ylabel("phase lag (°)")
    ax.set_xlabel("detector" if probe is None else "source to detector (mm)")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if isinstance(probe, Sinusoids):
        ax.set_xlabel("spatial frequency (1/mm)")
        ax.set_yscale("linear")
    ax.grid(True, alpha=0.3)
