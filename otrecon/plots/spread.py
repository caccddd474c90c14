"""Pictures of what an instrument can see."""

from dataclasses import replace

import numpy as np
from matplotlib.colors import Normalize

from forward.mesh.plane import show
from inverse.assumptions import SIGNIFICANT
from inverse.result import PointSpread
from otrecon.plots.canvas import Canvas
from otrecon.plots.cells import DIVERGING, Scene, draw_cells, name_panels
from otrecon.plots.fields import checked_index

_MARK = {"color": "white", "mec": "black", "marker": "P", "ms": 8, "ls": "", "label": "the point"}


def plot_spread(
    canvas: Canvas, scene: Scene, spread: PointSpread, *, index: int | None = None
) -> None:
    """Each point's image as a share of its peak: side by side, or in 3D a row of slices each."""
    count = len(spread.points)
    chosen = list(range(count)) if index is None else [checked_index(index, "index", count)]
    if canvas.single:
        chosen = chosen[:1]
    if scene.mesh.dim == 3:
        rows = scene.panels(canvas, len(chosen))
    else:
        rows = canvas.axes(1, len(chosen)).T
    for panels, k in zip(rows, chosen, strict=True):
        point = spread.points[k]
        own = replace(scene, point=point) if scene.mesh.dim == 3 else scene
        image = spread.images[k] / spread.images[k].max()
        if _is_lost(spread, k):
            own = replace(own, sensitivity=np.zeros_like(image))
        draw_cells(panels, own, image, "share of the peak", Normalize(-1, 1), DIVERGING)
        for ax, section in zip(panels, own.sections if scene.mesh.dim > 1 else (), strict=False):
            ax.plot(*point[list(section.axes)], **_MARK)
        name_panels(panels, own, _summary(spread, k))


def _summary(spread: PointSpread, k: int) -> str:
    shift = spread.depth_shift[k]
    way = f"{abs(shift):.1f} mm {'deeper' if shift > 0 else 'shallower'}"
    place = f"At {show(np.round(spread.points[k], 1))}, {spread.signal_to_noise[k]:.3g} × the noise"
    if _is_lost(spread, k):
        return f"{place}\nlost"
    return f"{place}\n{spread.width[k]:.0f} mm wide, {way if round(shift, 1) else 'at its depth'}"


def _is_lost(spread: PointSpread, k: int) -> bool:
    return bool(spread.signal_to_noise[k] ** 2 < SIGNIFICANT)
