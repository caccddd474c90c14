"""Draw one value per cell, with the optodes and the region's outline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from forward.mesh import Mesh
from forward.probe import Probe

REGION, BLIND, DIVERGING = "darkorange", "0.6", "RdBu_r"
SOURCE = {"marker": "o", "color": "tab:red", "label": "sources"}
DETECTOR = {"marker": "s", "color": "deepskyblue", "label": "detectors"}


@dataclass(frozen=True)
class Scene:
    """Where values live, and what is drawn over them.

    Attributes:
        sensitivity: `(cells,)`, an image's; where it is low, the image is greyed out.
    """

    mesh: Mesh
    probe: Probe | None = None
    roi: np.ndarray | None = None
    sensitivity: np.ndarray | None = None

    @property
    def veil(self) -> np.ndarray:
        """`(cells,)`, the grey's opacity. Cells outside a region are fixed, and not blind."""
        if self.sensitivity is None:
            return np.zeros(len(self.mesh.volumes))
        return np.clip(3 * (0.5 - self.sensitivity), 0, 0.8) * (
            True if self.roi is None else self.roi
        )


def draw_cells(
    ax: Axes,
    scene: Scene,
    values: np.ndarray,
    label: str,
    norm: Normalize | None = None,
    cmap: str = "viridis",
) -> None:
    """An image with a colour bar in 2D, and a profile in 1D."""
    mesh = scene.mesh
    if mesh.dim == 1:
        draw_profile(ax, mesh, values)
        ax.set_ylabel(label)
        if isinstance(norm, LogNorm):
            ax.set_yscale("log")
    else:
        # Antialiasing would leave hairlines between the cells.
        image = PolyCollection(
            list(mesh.points[mesh.cells]),
            array=values,
            cmap=cmap,
            norm=norm,
            lw=0,
            antialiased=False,
        )
        ax.add_collection(image)
        width, height = np.ptp(mesh.points, axis=0)
        shrink = float(np.clip(height / width, 0.5, 0.9))
        ax.figure.colorbar(image, ax=ax, label=label, shrink=shrink, pad=0.03)
    _draw_veil(ax, mesh, scene.veil)
    draw_scene(ax, scene)


def draw_profile(ax: Axes, mesh: Mesh, values: np.ndarray, **style: object) -> None:
    """The steps of a slab's cell values."""
    order = np.argsort(mesh.centers[:, 0])
    ends = np.sort(mesh.points[mesh.cells[order], 0], axis=1)
    ax.plot(ends.ravel(), np.repeat(values[order], 2), **style)  # type: ignore[arg-type]


def draw_mesh(ax: Axes, scene: Scene) -> None:
    """The cells' edges."""
    mesh = scene.mesh
    if mesh.dim == 1:
        ax.vlines(mesh.points[:, 0], 0, 1, color="0.4", linewidth=0.5)
        ax.set_yticks([])
    else:
        corners = list(mesh.points[mesh.cells])
        ax.add_collection(PolyCollection(corners, facecolors="0.96", edgecolors="0.4", lw=0.4))
    draw_scene(ax, scene)


def draw_scene(ax: Axes, scene: Scene) -> None:
    """Axes in mm, the optodes and the region."""
    mesh = scene.mesh
    ax.set_xlabel("x (mm)")
    if mesh.dim == 2:
        ax.set_ylabel("y (mm)")
        ax.set_aspect("equal")
        ax.add_collection(LineCollection(list(mesh.faces.boundary_ends), colors="0.3", lw=0.5))
    if scene.roi is not None:
        _draw_region(ax, mesh, scene.roi)
    if scene.probe is not None:
        draw_optodes(ax, scene.probe.detectors, DETECTOR)
        draw_optodes(ax, scene.probe.sources, SOURCE, size=4)
    ax.autoscale_view()


def draw_optodes(ax: Axes, positions: np.ndarray, style: dict, size: float = 5) -> None:
    """Markers at `positions`, `(count, dim)`; in 1D they sit on the x axis."""
    style = {"ls": "", "ms": size, "mec": "black", "mew": 0.5, "clip_on": False, **style}
    if positions.shape[1] == 1:
        ax.plot(positions[:, 0], 0 * positions[:, 0], transform=ax.get_xaxis_transform(), **style)
    else:
        ax.plot(positions[:, 0], positions[:, 1], **style)


def draw_legend(panels: np.ndarray, figure: Figure | None) -> None:
    """What the marks mean: under a whole `figure` of ours, or else under the first panel."""
    found: dict[str, Artist] = {}
    for ax in panels.flat:
        if ax.get_legend() is None:
            handles, labels = ax.get_legend_handles_labels()
            found = dict(zip(labels, handles, strict=True)) | found
    if "blind" in found:
        found["blind"] = Patch(color=BLIND)
    style: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.0}
    if found and figure:
        figure.legend(found.values(), found, loc="outside lower center", ncols=len(found), **style)
    elif found:
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.5}
        panels.flat[0].legend(found.values(), found, ncols=3, **below, **style)


def _draw_veil(ax: Axes, mesh: Mesh, opacity: np.ndarray) -> None:
    if not opacity.any():
        return
    corners, transform = mesh.points[mesh.cells[opacity > 0]], ax.transData
    if mesh.dim == 1:
        x = np.repeat(corners[..., 0], 2, axis=1)
        corners, transform = np.stack([x, 0 * x + [0, 1, 1, 0]], -1), ax.get_xaxis_transform()
    colours = to_rgba_array([BLIND] * len(corners), opacity[opacity > 0])
    veil = PolyCollection(
        list(corners),
        facecolors=colours,
        lw=0,
        antialiased=False,
        transform=transform,
        label="blind",
    )
    ax.add_collection(veil, autolim=False)


def _draw_region(ax: Axes, mesh: Mesh, roi: np.ndarray) -> None:
    twins = mesh.faces.twins
    neighbour_inside = (twins >= 0) & roi[twins // twins.shape[1]]
    outline = mesh.faces.ends[roi[:, None] & ~neighbour_inside]
    if mesh.dim == 1:
        for index, x in enumerate(outline[:, 0, 0]):
            ax.axvline(x, color=REGION, linestyle=":", label=None if index else "region")
        return
    ax.add_collection(
        LineCollection(list(outline), colors=REGION, lw=1.3, capstyle="round", label="region")
    )
