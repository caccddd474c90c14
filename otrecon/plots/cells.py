"""Draw one value per cell, with the optodes and the region's outline."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from forward.mesh import Mesh
from forward.probe import Probe
from otrecon.plots.canvas import LABEL_INCHES, PANEL_INCHES, Canvas
from otrecon.plots.sections import PLANES, Section, sections, strongest

OFF_SLICE = "hollow: off the slice"
REGION, BLIND, DIVERGING = "darkorange", "0.6", "RdBu_r"
SOURCE = {"marker": "o", "color": "tab:red", "label": "sources"}
DETECTOR = {"marker": "s", "color": "deepskyblue", "label": "detectors"}

# In inches: the most that a row's slices take together, the least height of a row's frames, and the
# gap that keeps a slice's label clear of its neighbour.
_SLICES_WIDTH = 10.0
_LEAST_HEIGHT = 1.8
_GAP = 0.1


@dataclass(frozen=True)
class Scene:
    """Where values live, and what is drawn over them.

    Attributes:
        sensitivity: `(cells,)`, an image's; where it is low, the image is greyed out.
        point: `(dim,)` in mm, that slices pass through.
    """

    mesh: Mesh
    probe: Probe | None = None
    roi: np.ndarray | None = None
    sensitivity: np.ndarray | None = None
    point: np.ndarray | None = None

    def through(self, strength: np.ndarray) -> "Scene":
        """Sliced at the peak of `strength` `(cells,)`, unless a point is chosen already."""
        if self.mesh.dim < 3 or self.point is not None:
            return self
        return replace(self, point=strongest(self.mesh, strength * (1 - self.veil)))

    @cached_property
    def sections(self) -> list[Section]:
        return sections(self.mesh, self.point)

    def panels(self, canvas: Canvas, rows: int = 1, beside: int = 0) -> np.ndarray:
        """Rows of Axes: one for each section, then some `beside` them. Or the user's only one."""
        if canvas.single:
            return canvas.axes()
        if self.mesh.dim < 3:
            return canvas.axes(rows, 1 + beside)
        extent = np.ptp(self.mesh.points, axis=0)
        extent = np.maximum(extent, extent.max() / 4)
        across, up = extent[np.transpose(PLANES)]
        scale = min((PANEL_INCHES[1] - LABEL_INCHES) / up.max(), _SLICES_WIDTH / across.sum())
        height = max(scale * up.max(), _LEAST_HEIGHT)
        above_and_below = 1.3 * LABEL_INCHES + 0.4 / rows  # the legend, shared among the rows
        inches = [(scale * width + LABEL_INCHES, height + above_and_below) for width in across]
        axes = canvas.axes(rows, 3 + beside, inches)
        if canvas.given is None:
            canvas.figure.figure.get_layout_engine().set(w_pad=_GAP)
            # On the left, their labels would stand against the colour bar's.
            for ax in axes[:, 3:].flat:
                ax.yaxis.tick_right()
                ax.yaxis.set_label_position("right")
        return axes

    @property
    def veil(self) -> np.ndarray:
        """`(cells,)`, the grey's opacity. Cells outside a region are fixed, and not blind."""
        if self.sensitivity is None:
            return np.zeros(len(self.mesh.volumes))
        return np.clip(3 * (0.5 - self.sensitivity), 0, 0.8) * (
            True if self.roi is None else self.roi
        )


def draw_cells(
    panels: np.ndarray,
    scene: Scene,
    values: np.ndarray,
    label: str,
    norm: Normalize,
    cmap: str = "viridis",
) -> None:
    """A profile in 1D, an image with a colour bar in 2D, and in 3D a slice in each panel."""
    mesh, ax = scene.mesh, panels[0]
    if mesh.dim == 1:
        draw_profile(ax, mesh, values)
        ax.set_ylabel(label)
        if isinstance(norm, LogNorm):
            ax.set_yscale("log")
    else:
        norm.autoscale_None(np.ma.masked_invalid(values))
        for ax, section in zip(panels, scene.sections, strict=False):
            # Antialiasing would leave hairlines between the cells.
            image = PolyCollection(
                list(section.polygons),
                array=values[section.cells],
                cmap=cmap,
                norm=norm,
                lw=0,
                antialiased=False,
            )
            ax.add_collection(image)
        width, height = np.ptp(mesh.points[:, section.axes], axis=0)
        if len(panels) == 1:
            shrink = float(np.clip(height / width, 0.5, 0.9))
            ax.figure.colorbar(image, ax=ax, label=label, shrink=shrink, pad=0.03)
        else:
            # As high as the slice beside it, if that leaves room for the label.
            shrink = float(np.clip(height / max(width, height), 0.7, 0.9))
            ax.figure.colorbar(image, ax=list(panels), label=label, shrink=shrink, pad=0.015)
    for ax, section in zip(panels, scene.sections, strict=False):
        _draw_veil(ax, section, scene.veil[section.cells])
        _draw_scene(ax, scene, section)


def name_panels(panels: np.ndarray, scene: Scene, name: str) -> None:
    """Put a title over the panels of one picture, and in 3D above the slice's own."""
    ax = panels[len(panels) // 2]
    ax.set_title(f"{name}\n{ax.get_title()}" if scene.mesh.dim == 3 else name)


def draw_profile(ax: Axes, mesh: Mesh, values: np.ndarray, **style: object) -> None:
    """The steps of a slab's cell values."""
    order = np.argsort(mesh.centers[:, 0])
    ends = np.sort(mesh.points[mesh.cells[order], 0], axis=1)
    ax.plot(ends.ravel(), np.repeat(values[order], 2), **style)  # type: ignore[arg-type]


def draw_mesh(panels: np.ndarray, scene: Scene) -> None:
    """The cells' edges."""
    for ax, section in zip(panels, scene.sections, strict=False):
        if scene.mesh.dim == 1:
            ax.vlines(scene.mesh.points[:, 0], 0, 1, color="0.4", linewidth=0.5)
            ax.set_yticks([])
        else:
            corners = list(section.polygons)
            ax.add_collection(PolyCollection(corners, facecolors="0.96", edgecolors="0.4", lw=0.4))
        _draw_scene(ax, scene, section)


def draw_optodes(
    panels: np.ndarray, scene: Scene, positions: np.ndarray, style: dict, size: float
) -> None:
    """Markers at `positions`, `(count, dim)`, in every panel."""
    for ax, section in zip(panels, scene.sections, strict=False):
        _draw_markers(ax, section, positions, style, size)


def draw_legend(panels: np.ndarray, figure: Figure | None) -> None:
    """What the marks mean: under a whole `figure` of ours, or else under the first panel."""
    found: dict[str, Artist] = {}
    for ax in panels.flat:
        if ax.get_legend() is None:
            handles, labels = ax.get_legend_handles_labels()
            found = dict(zip(labels, handles, strict=True)) | found
    if "blind" in found:
        found["blind"] = Patch(color=BLIND)
    if found.pop(OFF_SLICE, None):
        found[OFF_SLICE] = Line2D([], [], ls="", marker="o", ms=4, mfc="none", mec="0.4")
    style: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.0}
    if found and figure:
        figure.legend(found.values(), found, loc="outside lower center", ncols=len(found), **style)
    elif found:
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.5}
        panels.flat[0].legend(found.values(), found, ncols=3, **below, **style)


def _draw_scene(ax: Axes, scene: Scene, section: Section) -> None:
    """Axes in mm, the optodes and the region."""
    ax.set_xlabel(f"{'xyz'[section.axes[0]]} (mm)")
    if scene.mesh.dim > 1:
        ax.set_ylabel(f"{'xyz'[section.axes[1]]} (mm)")
        ax.set_aspect("equal")
        ax.add_collection(LineCollection(list(section.outline()), colors="0.3", lw=0.5))
    if scene.roi is not None:
        _draw_region(ax, scene.mesh, section, scene.roi)
    if scene.probe is not None:
        # A slice projects opposite optodes onto one spot, where a square must hold the dot.
        size = 5 if section.point is None else 7
        _draw_markers(ax, section, scene.probe.detectors, DETECTOR, size)
        _draw_markers(ax, section, scene.probe.sources, SOURCE, 4)
    if section.point is not None:
        # Every slice is framed as the whole body is, so that all have one scale.
        ax.update_datalim(scene.mesh.points[:, section.axes])
        ax.set_title(f"{'xyz'[section.normal]} = {section.point[section.normal].round(2) + 0:g} mm")
        for draw, at in zip((ax.axvline, ax.axhline), section.point[section.axes], strict=True):
            for ends in ((0, 0.04), (0.96, 1)):
                draw(at, *ends, color="black", lw=1.2)
    ax.autoscale_view()


def _draw_markers(
    ax: Axes, section: Section, positions: np.ndarray, style: dict, size: float
) -> None:
    """In 1D they sit on the x axis. Those off a slice are projected onto it, and hollow."""
    style = {"ls": "", "ms": size, "mec": "black", "mew": 0.5, "clip_on": False, **style}
    if positions.shape[1] == 1:
        ax.plot(positions[:, 0], 0 * positions[:, 0], transform=ax.get_xaxis_transform(), **style)
        return
    near, flat = section.holds(positions), positions[:, section.axes]
    if not near.all():
        hollow = {
            "mfc": "none",
            "mec": style["color"],
            "mew": max(size / 8, 0.9),
            "label": OFF_SLICE,
        }
        ax.plot(*flat[~near].T, **style | hollow)
    # Without any point, an unclipped line would stretch the layout to the figure's corner.
    ax.plot(*flat[near].T, **style, in_layout=bool(near.any()))


def _draw_veil(ax: Axes, section: Section, opacity: np.ndarray) -> None:
    if not opacity.any():
        return
    corners, transform = section.polygons[opacity > 0], ax.transData
    if len(section.axes) == 1:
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


def _draw_region(ax: Axes, mesh: Mesh, section: Section, roi: np.ndarray) -> None:
    if mesh.dim == 1:
        ends, counts = np.unique(mesh.points[mesh.cells[roi]], return_counts=True)
        for index, x in enumerate(ends[counts == 1]):
            ax.axvline(x, color=REGION, linestyle=":", label=None if index else "region")
        return
    outline = list(section.outline(roi))
    ax.add_collection(
        LineCollection(outline, colors=REGION, lw=1.3, capstyle="round", label="region")
    )
