"""Maps of absorption and scattering from images of projected stripes, pixel by pixel.

All pixels share one model with two unknowns. So it is solved once on a grid of ln mua and ln musp,
and every pixel is fitted to the spline through that table.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.spatial import KDTree

from forward.medium import Medium
from forward.mesh import as_mask
from forward.model import Model
from forward.probe import Sinusoids
from forward.support.arrays import batches
from forward.support.errors import InputError, warn
from forward.support.progress import counter
from inverse.assumptions import MAPPED_MUA, MAPPED_MUSP, NOMINAL_NOISE, SIGNIFICANT, TABLE_ERROR
from inverse.data.checks import as_readings, noise_level
from inverse.result import Fits
from inverse.support import DataWarning

_LIMITS = np.log([MAPPED_MUA, MAPPED_MUSP])
# The table's step in either logarithm, and the Gauss-Newton steps from its nearest entry.
_STEP, _ITERATIONS = 0.5, 4


def fit_stripes(
    model: Model,
    images: ArrayLike,
    initial: Medium,
    *,
    reference: ArrayLike | None = None,
    reference_medium: Medium | None = None,
    roi: ArrayLike | None = None,
    noise: float | str = "auto",
    progress: bool = True,
) -> Fits:
    """Maps of `mua` and `musp` from demodulated images, taking the tissue as even round each pixel.

    Args:
        model: steady, on `Mesh.layers`, with `Probe.sinusoids` of two frequencies or more.
        images: `(frequencies, ...)`, the amplitude at each pixel. Without a `reference` they must
            be shares of the light that entered. NaN marks a pixel to leave out.
        initial: gives `g` and `n`, and the layers outside `roi`.
        reference: the same images of a phantom, or one value for each frequency.
        reference_medium: that phantom, if it is not `initial`.
        roi: a mask of the layers that take the fitted values; by default all.
        noise: relative, of one pixel after its reference; or "auto", from its neighbours.

    Pixels are NaN if they were left out, or need values beyond 1e-5 to 3 per mm in mua or 0.05 to
    20 in musp.
    """
    probe = model.probe if isinstance(model, Model) else None
    if not isinstance(probe, Sinusoids) or not model.settings.steady:
        raise InputError(
            f"fit_stripes takes a steady Model with Probe.sinusoids, got {model!r:.60}. For other "
            "measurements, call fit_stack."
        )
    if len(set(probe.frequencies)) < 2:
        raise InputError(
            "One frequency cannot tell mua from musp. Measure at two, such as 0 and 0.1."
        )
    model.optics(initial)
    logs = _log_reflectance(model, images, reference, reference_medium or initial)
    if reference is None and reference_medium is not None:
        raise InputError("reference_medium came without a reference. Pass its images too.")
    stated = noise_level(noise, "noise", np.array(True), or_zero=False)
    sigma = _noise(logs) if stated is None else float(stated)
    cells = as_mask(model.mesh, np.ones(len(model.mesh.volumes), bool) if roi is None else roi)

    def medium_at(x: np.ndarray) -> Medium:
        mua, musp = np.exp(x)
        return initial.paint(cells, mua, musp / (1 - initial.g) * np.ones(len(cells)))

    usable = np.isfinite(logs).all(axis=0)
    pixels = logs[:, usable].T
    if not len(pixels):
        raise InputError(
            "No pixel is positive at every frequency. Pass amplitudes, not logarithms."
        )
    table = _table_for(model, medium_at, initial, pixels)
    x = np.empty((len(pixels), 2))
    parts = batches(len(pixels), 1, 1 << 15)
    with counter("Mapping: {percentage:3.0f}%|{bar}| {elapsed}", progress, len(parts)) as bar:
        for part in parts:
            x[part] = table.fit(pixels[part])
            bar.update()
    return _maps(model, table, x, pixels, usable, sigma)


class _Table:
    """ln readings `(..., frequencies)` of a model, as a spline in x = (ln mua, ln musp)."""

    def __init__(self, model: Model, medium_at: Callable[[np.ndarray], Medium]) -> None:
        axes = [np.linspace(low, high, round((high - low) / _STEP) + 1) for low, high in _LIMITS]
        nodes = _grid(*axes)
        values = np.array([_log_readings(model, medium_at(x)) for x in nodes])
        along_mua = make_interp_spline(axes[0], values.reshape(*map(len, axes), -1))
        along_both = make_interp_spline(axes[1], along_mua.c, axis=1)
        self.spline = NdBSpline((along_mua.t, along_both.t), along_both.c.swapaxes(0, 1), 3)
        self._starts = _grid(*(np.linspace(x[0], x[-1], 6 * len(x)) for x in axes))
        self._nearest = KDTree(self.spline(self._starts))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """`(pixels, frequencies, 2)`."""
        return np.stack([self.spline(x, nu=order) for order in ((1, 0), (0, 1))], axis=-1)

    def fit(self, pixels: np.ndarray) -> np.ndarray:
        """x `(pixels, 2)` within the limits, for ln readings `(pixels, frequencies)`."""
        x = self._starts[self._nearest.query(pixels)[1]]
        for _ in range(_ITERATIONS):
            slopes = self.slopes(x)
            pull = slopes.mT @ (pixels - self.spline(x))[..., None]
            step = (_covariance(slopes) @ pull)[..., 0]
            step /= np.maximum(abs(step).max(axis=1, keepdims=True), 1)
            x = np.clip(x + step, *_LIMITS.T)
        return x


def _table_for(
    model: Model, medium_at: Callable[[np.ndarray], Medium], initial: Medium, pixels: np.ndarray
) -> _Table:
    """A smooth table needs one set of directions: that of `initial`, unless the pixels that
    scatter least need more."""
    table = _Table(model.silenced().adapted(initial), medium_at)
    sample = table.fit(pixels[:: 1 + len(pixels) // 1000])
    sample = sample[_is_inside(sample)]
    if not len(sample):
        return table
    clearest = sample[np.argsort(sample[:, 1])[len(sample) // 50]]
    medium = medium_at(clearest)
    if abs(_log_readings(model, medium) - table.spline(clearest)).max() <= TABLE_ERROR:
        return table
    return _Table(model.silenced().adapted(medium), medium_at)


def _maps(
    model: Model, table: _Table, x: np.ndarray, pixels: np.ndarray, usable: np.ndarray, sigma: float
) -> Fits:
    def image(values: np.ndarray) -> np.ndarray:
        whole = np.full(usable.shape, np.nan)
        whole[usable] = values
        return whole

    values = np.where(_is_inside(x)[:, None], np.exp(x), np.nan)
    std = values * sigma * np.sqrt(_covariance(table.slopes(x)).diagonal(axis1=1, axis2=2))
    misfit = ((pixels - table.spline(x)) ** 2).mean(axis=1) / (sigma**2 + TABLE_ERROR**2)
    explained = _is_inside(x) & (misfit < SIGNIFICANT)
    if not explained.all():
        warn(
            f"No medium explains {(~explained).sum():,} of {len(x):,} pixels: see `converged`. "
            "Check the reference and the frequencies' order, and mark shadows and glints with "
            "NaN.",
            DataWarning,
        )
    names = ("mua", "musp")
    return Fits(
        parameters={name: image(values[:, k]) for k, name in enumerate(names)},
        std={name: image(std[:, k]) for k, name in enumerate(names)},
        converged=image(explained) == 1,
        misfit=image(misfit),
        mesh=model.mesh,
        probe=model.probe,
        is_map=True,
        settings={"noise": sigma},
    )


def _log_reflectance(
    model: Model, images: ArrayLike, reference: ArrayLike | None, phantom: Medium
) -> np.ndarray:
    """`(frequencies, ...)`, and not finite where a pixel is missing or dark."""
    count = len(model.probe.frequencies)
    shape = np.shape(images)
    if shape[:1] != (count,):
        remedy = "Give one for each."
        if count in shape:
            remedy = f"Put those first: np.moveaxis(images, {shape.index(count)}, 0)."
        raise InputError(
            f"The images have shape {shape}, expected (frequencies, rows, columns) with the "
            f"probe's {count} frequencies. {remedy}"
        )
    axes: dict[str, int | None] = {"frequencies": count}
    axes |= {f"pixels along axis {k}": None for k in range(1, max(np.ndim(images), 2))}
    ratio = as_readings(images, "images", axes, False)
    if reference is not None:
        is_even = np.ndim(reference) == 1
        own = {"frequencies": count} if is_even else dict(zip(axes, ratio.shape, strict=True))
        measured = as_readings(reference, "reference", own, False)
        modelled = np.exp(_log_readings(model, phantom))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (ratio.T / np.where(measured > 0, measured, np.nan).T * modelled).T
    lit = ratio > 0
    if lit.any() and np.median(ratio[lit]) > 1:
        raise InputError(
            f"The images come to a reflectance of {np.median(ratio[lit]):.3g}, and more than "
            "1 cannot be. Pass a phantom's images at the same exposure as reference."
        )
    return np.log(np.where(lit, ratio, np.nan))


def _noise(logs: np.ndarray) -> float:
    """From the median second difference along the last axis, which edges and slopes leave alone."""
    differences = np.diff(logs, 2, axis=-1)
    differences = abs(differences[np.isfinite(differences)])
    if len(differences) < 100:
        return NOMINAL_NOISE
    return float(1.4826 * np.median(differences) / np.sqrt(6))


def _log_readings(model: Model, medium: Medium) -> np.ndarray:
    return np.log(model.solve(medium).readings[:, 0])


def _grid(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


def _covariance(slopes: np.ndarray) -> np.ndarray:
    """Of x, for unit noise. A faint ridge serves where mua is too small to show."""
    return np.linalg.inv(slopes.mT @ slopes + 1e-12 * np.eye(2))


def _is_inside(x: np.ndarray) -> np.ndarray:
    return np.asarray(((x > _LIMITS[:, 0]) & (x < _LIMITS[:, 1])).all(axis=1))
