"""Values on the surface of a tissue, such as the cortex, seen from outside."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.checks import coordinates, positive, real_array
from forward.support.errors import InputError
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.surface import Surface
from otrecon.plots.cells import BLIND, DETECTOR, DIVERGING, SOURCE

_PIXELS = 420
_PLAIN = 0.97  # the grey of tissue that is seen, and shows nothing


@dataclass(frozen=True)
class Style:
    """The ends of the colour scale, its colour map, and the size below which nothing is drawn."""

    limits: Any = None
    cmap: Any = None
    threshold: float | None = None

    def scale(self, values: np.ndarray) -> ScalarMappable:
        """By default, up to the largest of the `values` either way."""
        limits = self.limits
        if limits is None:
            limits = np.array([-1, 1]) * (np.abs(values).max(initial=0) or 1)
        ends = real_array(limits, "limits")
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise InputError(f"limits must be (low, high), got {limits!r}.")
        try:
            colours = colormaps.get_cmap(DIVERGING if self.cmap is None else self.cmap)
        except (ValueError, TypeError):
            raise InputError(f"cmap is {self.cmap!r}; expected one of matplotlib's.") from None
        return ScalarMappable(Normalize(*ends), colours)


class TissueView:
    """A tissue's surface as one viewer sees it, on which any values can then be drawn."""

    def __init__(
        self, mesh: Mesh, anatomy: Anatomy, labels: Any, probe: Probe | None, view: Any = None
    ) -> None:
        self._probe = probe
        self._mesh = mesh
        self._cells = np.flatnonzero(anatomy.share(mesh, labels) >= 0.5)
        if not self._cells.size:
            raise InputError(f"No cell of {mesh} is mostly of the labels {labels}. Check them.")
        # A light blur keeps the folds.
        surface = Surface(
            np.isin(anatomy.labels, labels), anatomy.affine, 0.8 * anatomy.voxel.min()
        )
        if not len(surface.points):
            raise InputError(
                f"The labels {labels} are too thin to have a surface. Add their neighbours."
            )
        self._centre = surface.points.mean(axis=0)
        if view is None:
            seen = mesh.centers if probe is None else np.r_[probe.sources, probe.detectors]
            way = seen.mean(axis=0) - self._centre + [0, 0, 1e-3]
            # Only along an axis are the picture's own two axes coordinates of the anatomy.
            view = way * (np.arange(3) == np.abs(way).argmax())
        self._axes = _camera(coordinates(view, 3, "view")[0])
        self._extent, self._hit, points = self._cast(surface)
        slopes = surface.slopes(points)
        lamp = np.array([-0.3, 0.4, 0.87]) @ self._axes
        facing = slopes @ lamp / (np.linalg.norm(slopes, axis=1) + 1e-9)
        self._shade = 0.45 + 0.55 * np.clip(facing, 0, 1)
        cell = np.cbrt(mesh.volumes.max())
        tree = KDTree(mesh.centers[self._cells])
        gaps, near = tree.query(points, 6, distance_upper_bound=2 * cell)
        self._near = np.minimum(near, len(self._cells) - 1)
        self._weights = np.exp(-2 * (gaps / cell) ** 2)
        # Nothing is known beyond the mesh's cut.
        self._weights[mesh.locate(points) < 0] = 0

    def draw(
        self,
        ax: Any,
        values: ArrayLike,
        sensitivity: ArrayLike | None,
        style: Style,
        label: str,
        shown: np.ndarray | None = None,
    ) -> None:
        """Colour the surface by `values` `(cells,)`, and add the optodes and a colour bar.

        Outside the mask `shown`, and below the style's threshold, the tissue is plain.
        """
        values = self._per_cell(values, "values")[self._cells]
        known = np.isfinite(values)
        weights = self._weights * known[self._near]
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)

        def by_pixel(by_cell: np.ndarray) -> np.ndarray:
            return (weights * by_cell[self._near]).sum(axis=1)

        clear = self._clear(sensitivity)
        means = by_pixel(np.where(known, values, 0))
        scale = style.scale(values[known & (clear > 0)])
        colours = scale.to_rgba(means)[:, :3]
        if style.threshold is not None:
            colours[np.abs(means) < positive(style.threshold, "threshold", or_zero=True)] = _PLAIN
        if shown is not None:
            colours[by_pixel(shown[self._cells]) < 0.5] = _PLAIN
        opacity = by_pixel(clear)[:, None]
        colours = opacity * colours + (1 - opacity) * to_rgb(BLIND)
        image = np.zeros((*self._hit.shape, 4))
        image[self._hit] = np.column_stack([colours * self._shade[:, None], np.ones(len(colours))])

        # An axis that runs against its coordinate counts down, so the tissue is never mirrored.
        signs = np.sign(self._axes[[0, 1], np.abs(self._axes[:2]).argmax(axis=1)])
        across = signs[:, None] * self._axes[:2]
        ax.imshow(
            image.clip(0, 1), origin="lower", extent=tuple(np.repeat(signs, 2) * self._extent)
        )
        if self._probe is not None:
            for points, kind in ((self._probe.detectors, DETECTOR), (self._probe.sources, SOURCE)):
                x, y = across @ points[(points - self._centre) @ self._axes[2] > 0].T
                ax.scatter(x, y, 11, edgecolors="black", linewidths=0.4, **kind)
        ax.set(xlabel=_coordinate(across[0]), ylabel=_coordinate(across[1]))
        ax.spines[["top", "right"]].set_visible(False)
        drawn = values[known & (clear > 0)]
        beyond = (drawn < scale.norm.vmin).any() + 2 * (drawn > scale.norm.vmax).any()
        extend = ("neither", "min", "max", "both")[beyond]
        ax.figure.colorbar(scale, ax=ax, label=label, shrink=0.8, extend=extend)

    def _clear(self, sensitivity: ArrayLike | None) -> np.ndarray:
        """For the tissue's cells, from 0 where the probe is blind to 1.

        A buried tissue is seen less than the skin anywhere, so it is judged by its own best.
        """
        if sensitivity is None:
            return np.ones(len(self._cells))
        seen = np.nan_to_num(self._per_cell(sensitivity, "sensitivity"))[self._cells]
        return np.clip(4 * seen / (seen.max() or 1) - 1, 0, 1)

    def _per_cell(self, values: ArrayLike, name: str) -> np.ndarray:
        values, shape = np.asarray(values), self._mesh.volumes.shape
        if values.shape != shape or values.dtype.kind not in "fiub":
            raise InputError(
                f"{name} must be real numbers of shape {shape}, one for each cell, got "
                f"{values.dtype} of shape {values.shape}. Choose one time of a series."
            )
        return values.astype(float)

    def _cast(self, surface: Surface) -> tuple[tuple[float, ...], np.ndarray, np.ndarray]:
        """The picture's extent, which pixels' rays meet the surface, and where `(count, 3)`."""
        local = surface.points @ self._axes.T
        pixel = np.ptp(local[:, :2], axis=0).max() / _PIXELS
        low, high = local.min(axis=0) - 4 * pixel, local.max(axis=0) + 4 * pixel
        x, y = np.meshgrid(*(np.arange(low[k], high[k], pixel) for k in (0, 1)))
        starts = np.column_stack([x.ravel(), y.ravel()]) @ self._axes[:2]
        depth, hit = np.full(x.size, high[2]), np.zeros(x.size, bool)
        flying = np.arange(x.size)
        while flying.size:
            # The level is about the distance, so a ray can go nearly that far unhindered.
            level = surface.at(starts[flying] + depth[flying, None] * self._axes[2])
            hit[flying] = level <= 0
            depth[flying] -= np.where(level > 0, np.maximum(0.7 * level, pixel), level)
            flying = flying[(level > 0) & (depth[flying] > low[2])]
        extent = x.min(), x.max(), y.min(), y.max()
        return extent, hit.reshape(x.shape), starts[hit] + depth[hit, None] * self._axes[2]


def _camera(towards: np.ndarray) -> np.ndarray:
    """Unit vectors `(3, 3)` to the right, up and to the viewer. z is up, or y from above."""
    if not towards.any():
        raise InputError("view must be a direction, such as (0, 0, 1) from above; got zeros.")
    towards = towards / np.linalg.norm(towards)
    right = np.cross([0, 0, 1] if abs(towards[2]) < 0.9 else [0, 1, 0], towards)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(towards, right), towards])


def _coordinate(way: np.ndarray) -> str:
    """The label of an axis along a unit vector: "x (mm)", or such as "0.8 x − 0.6 y (mm)"."""
    terms = [
        f"{'+−'[int(part < 0)]} {abs(part):g} {name}".replace(" 1 ", " ")
        for part, name in zip(way.round(2), "xyz", strict=True)
        if part
    ]
    return " ".join(terms).removeprefix("+ ") + " (mm)"
