"""Pictures of readings."""

import numpy as np
from matplotlib.ticker import MaxNLocator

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
) -> None:
    """Amplitude and phase lag against distance or stripes' frequency, or without a probe against
    the detector."""
    parts = ["amplitude", "phase"] if np.iscomplexobj(readings) else ["amplitude"]
    if part is not None:
        parts = [choice(part, "part", parts)]
    elif canvas.single:
        parts = parts[:1]
    rows = slice(None) if source is None else [checked_index(source, "source", len(readings))]
    if probe is None:
        x = np.broadcast_to(np.arange(readings.shape[1]), readings.shape)
    else:
        x = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=-1)
        if isinstance(probe, Sinusoids):
            x = probe.frequencies[:, None]
        if x.shape != readings.shape:
            raise InputError(
                f"The readings have shape {readings.shape}; expected the probe's (sources, "
                f"detectors), {x.shape}. Pass the probe that they were taken with."
            )

    for ax, shown in zip(canvas.axes(1, len(parts)).flat, parts, strict=True):
        if shown == "amplitude":
            # A negative steady reading is left out, not shown as if it were positive.
            y = np.abs(readings) if np.iscomplexobj(readings) else readings
            y = np.where(y > 0, y, np.nan)
            ax.set(yscale="log", ylabel="amplitude (relative)")
        else:
            y = phase_lag(readings, probe)
            if probe is None:
                for row in y:
                    row[np.isfinite(row)] = np.unwrap(row[np.isfinite(row)], period=360)
            ax.set_ylabel("phase lag (°)")
        ax.plot(x[rows].ravel(), y[rows].ravel(), ".", label=label and caption(label))
        ax.set_xlabel("detector" if probe is None else "source to detector (mm)")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if isinstance(probe, Sinusoids):
            ax.set_xlabel("spatial frequency (1/mm)")
            ax.set_yscale("linear")
        ax.grid(True, alpha=0.3)
        if label:
            ax.legend()
