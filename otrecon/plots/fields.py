"""Pictures of meshes, media, fluence, sensitivity and any other values per cell."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize, SymLogNorm

from forward.interface.linearization import Jacobian
from forward.medium import Medium
from forward.mesh import Mesh
from forward.solution import PulsedSolution, Solution
from forward.support.checks import choice
from forward.support.errors import InputError
from inverse.unknowns.choices import Chromophores
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import (
    DETECTOR,
    DIVERGING,
    SOURCE,
    Scene,
    draw_cells,
    draw_mesh,
    draw_optodes,
    name_panels,
)
from otrecon.plots.text import caption
from otrecon.support import cell_values

Limits = tuple[float, float] | None

SYMBOLS = {"mua": r"\mu_a", "mus": r"\mu_s", "musp": r"\mu_s'"}
LABELS = {name: f"${symbol}$ (1/mm)" for name, symbol in SYMBOLS.items()} | {
    "g": "anisotropy $g$",
    "yield": "fluorescent yield (1/mm)",
    "power": "emitted power per volume",
    "flow": "flow $D_B$ (mm²/s)",
}


_SPECTRAL = {
    "HbT": "total haemoglobin",
    "StO2": "oxygen saturation",
    "scatter_amplitude": "scattering amplitude (1/mm)",
    "scatter_power": "scattering power",
}


def label_of(quantity: str) -> str:
    """A chromophore is in the user's own unit, and under the user's own name."""
    return LABELS.get(quantity) or _SPECTRAL.get(quantity) or caption(quantity)


def plot_mesh(canvas: Canvas, scene: Scene, _: object) -> None:
    panels = scene.panels(canvas)[0]
    focus = np.ones(len(scene.mesh.cells)) if scene.roi is None else scene.roi
    draw_mesh(panels, scene.through(focus))
    name_panels(panels, scene, f"{scene.mesh.volumes.size:,} cells")


def plot_values(
    canvas: Canvas,
    scene: Scene,
    values: np.ndarray,
    *,
    label: str = "",
    limits: Limits = None,
    log: bool = False,
) -> None:
    if values.shape != scene.mesh.volumes.shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"The values have shape {values.shape} and type {values.dtype}; expected one real "
            f"number per cell, {scene.mesh.volumes.shape}."
        )
    values = values.astype(float)
    if log:
        if not (values > 0).any():
            raise InputError("No value is above 0, so none shows on a log scale. Pass log=False.")
        values = np.where(values > 0, values, np.nan)
    known = values[np.isfinite(values)]
    scene = scene.through(np.abs(values - (np.median(known) if known.size else 0)))
    panels = scene.panels(canvas)[0]
    draw_cells(
        panels, scene, values, caption(label), (LogNorm if log else Normalize)(*limits or ())
    )
    if limits and scene.mesh.dim == 1:
        panels[0].set_ylim(limits)


def plot_medium(
    canvas: Canvas,
    scene: Scene,
    medium: Medium | Chromophores,
    *,
    quantity: str = "mua",
    limits: Limits = None,
    log: bool = False,
) -> None:
    values = cell_values(medium, quantity, scene.mesh)
    plot_values(canvas, scene, values, label=label_of(quantity), limits=limits, log=log)


def plot_fluence(
    canvas: Canvas,
    scene: Scene,
    solution: Solution,
    *,
    source: int = 0,
    limits: Limits = None,
    log: bool = True,
) -> None:
    if isinstance(solution, PulsedSolution):
        raise InputError(
            "A pulse has a fluence for each gate or moment. Plot one of them: "
            "plot(solution.fluence[source, :, gate], mesh, log=True)."
        )
    if scene.mesh.dim == 1:
        # The basis resolves layers far thinner than a cell, so draw on slivers that crowd its ends.
        nodes, slivers = np.sort(scene.mesh.points[:, 0]), 1 + 4000 // len(scene.mesh.points)
        shares = np.sin(np.pi / 2 * np.arange(slivers) / slivers) ** 2
        finer = Mesh.slab(
            np.unique(np.r_[(nodes[:-1] + np.outer(shares, np.diff(nodes))).flat, nodes])
        )
        roi = None if scene.roi is None else scene.roi[scene.mesh.locate(finer.centers)]
        scene, fluence = Scene(finer, scene.probe, roi), solution.fluence_at(finer.centers)
    else:
        fluence = solution.fluence
    fluence = fluence.reshape(-1, fluence.shape[-1])
    values = fluence[checked_index(source, "source", len(fluence))]
    unit = "per unit power" + ("", ", 1/mm", ", 1/mm²")[scene.mesh.dim - 1]
    label = f"fluence ({unit if solution.probe else 'unit of the inflow'})"
    if np.iscomplexobj(values):
        values, label = np.abs(values), f"amplitude of {label}"
    plot_values(canvas, scene, values, label=label, limits=limits, log=log)


def plot_sensitivity(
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
    mesh = scene.mesh
    probe = jacobian.probe
    slopes, title, label, detector = sensitivity(jacobian, source, detector, quantity, part, gate)
    # Per unit volume, the picture does not depend on the cells' size.
    values = slopes / mesh.volumes
    label += f", per {('mm', 'mm²', 'mm³')[mesh.dim - 1]}"
    top = float(np.abs(values).max()) or 1.0
    norm = SymLogNorm(10 ** np.floor(np.log10(top) - 1.5), vmin=-top, vmax=top)
    # The peaks are at the optodes, but the path between them is seen best from halfway along.
    ends = probe.sources[[source]], probe.detectors[[detector]]
    off_middle = np.abs(np.subtract(*(np.linalg.norm(mesh.centers - x, axis=1) for x in ends)))
    scene = scene.through(np.abs(values) * (off_middle <= mesh.sides.max(axis=1)))
    panels = scene.panels(canvas)[0]
    draw_cells(panels, scene, values, label, norm, DIVERGING)
    draw_optodes(panels, scene, ends[1], DETECTOR, size=9)
    draw_optodes(panels, scene, ends[0], SOURCE, size=9)
    name_panels(panels, scene, title)


def sensitivity(
    jacobian: Jacobian,
    source: int,
    detector: int | None,
    quantity: str,
    part: str,
    gate: int | None,
) -> tuple[np.ndarray, str, str, int]:
    """One reading's relative slopes `(cells,)`, their title and label, and its detector."""
    probe = jacobian.probe
    readings = np.asarray(jacobian.readings)
    source = checked_index(source, "source", readings.shape[0])
    if detector is None:
        detector = int(np.linalg.norm(probe.detectors - probe.sources[source], axis=1).argmax())
    detector = checked_index(detector, "detector", readings.shape[1])
    if choice(part, "part", ("amplitude", "phase")) == "phase" and np.isrealobj(readings):
        raise InputError("Steady light has no phase. Give the model a frequency_mhz.")
    rows = getattr(jacobian, choice(quantity, "quantity", ("mua", "mus")))
    index = [source, detector]
    title = f"Sensitivity, source {source} to detector {detector}"
    if readings.ndim == 3:
        index.append(checked_index(gate, "gate", readings.shape[2]))
        title += f"\ngate or moment {gate}"
    elif gate is not None:
        raise InputError("gate is for a model with gates_ns or moments. Leave it out.")
    slopes = rows[tuple(index)] / readings[tuple(index)]
    values = slopes.real if part == "amplitude" else -np.degrees(slopes.imag)
    of = "lag" if part == "phase" else "ln amplitude" if gate is None else "ln reading"
    unit = "° mm" if part == "phase" else "mm"
    return values, title, f"∂ {of} / ∂${SYMBOLS[quantity]}$ ({unit})", detector


def checked_index(value: Any, name: str, count: int) -> int:
    """`value`, if it numbers one of `count` optodes."""
    if not isinstance(value, Integral) or not 0 <= int(value) < count:
        raise InputError(f"{name} is {value!r}; expected an index from 0 to {count - 1}.")
    return int(value)
