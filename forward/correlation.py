"""The field correlation of speckle from scatterers that move: diffuse correlation spectroscopy.

At a lag τ, a scattering by an angle a weighs exp(−x (1 − cos a)), with x = 2 k² D τ, k the wave
number in the medium and D the scatterers' Brownian coefficient. The correlation therefore obeys the
transport equation with that weight on the phase function. It is solved as light in the medium that
has the same mua + mus and that kernel's first two moments:

    mus* = mus ⟨w⟩,    g* = ⟨w cos a⟩ / ⟨w⟩,    mua* = mua + mus − mus*.

g1 is that medium's reading over the real one's.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.special import roots_legendre

from forward.interface.linearization import Linearization, require_rows, shaped
from forward.interface.solver import NodeSolver
from forward.medium import COEFFICIENTS, Medium
from forward.model import DerivedModel, Model
from forward.support.arrays import namespace
from forward.support.checks import positive, real_array
from forward.support.doubts import Doubt, ignore
from forward.support.errors import InputError, UnitWarning
from forward.timing.base import combine_rows

# A correlator's many lags are interpolated from so many to a decade, which is good to 1e-3.
_PER_DECADE = 4
# Beyond this x, next to nothing that has scattered is left, and ⟨w⟩ would underflow.
_MOST_DEPHASING = 50.0


class Correlation:
    """The normalised field correlation g1 that a probe's pairs would measure.

    Call it on the Brownian coefficient in mm²/s, one number or one per cell, for g1 `(sources,
    detectors, lags)`. A correlator measures g2 = 1 + β g1², which `reconstruct` takes as data.

    Args:
        model: a steady one, on any mesh.
        medium: the tissue, whose `n` sets the wavelength inside.
        wavelength_nm: in vacuum.
        lags_s: `(lags,)`, in s. Each costs a solve, up to four for each decade that they span.

    Attributes:
        intensity: `(sources, detectors)`, the model's readings.
    """

    def __init__(
        self, model: Model, medium: Medium, wavelength_nm: float, lags_s: ArrayLike
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Got a {type(model).__name__}. Pass a Model first, then the medium.")
        if not model.settings.steady:
            raise InputError(
                "Correlation is of steady light. Pass a model that has no frequency or gates."
            )
        self.model = model
        self.medium = medium
        self.mesh = model.mesh
        self.probe = model.settings.require_probe()
        self.roi = model.roi
        self.wavelength_nm = positive(wavelength_nm, "wavelength_nm")
        self.lags_s = _checked_lags(lags_s)
        self.shape = (*model.settings.reading_shape, len(self.lags_s))
        model.report(_unit_doubts(self.wavelength_nm, self.lags_s))

        self._coefficients = model.coefficients(medium)
        self._twice_k2 = 2 * (2e6 * np.pi * np.array(medium.n) / self.wavelength_nm) ** 2
        self._turns, self._chances = _scattering_angles(self._coefficients[2])
        self._solved_lags, self._interpolation = _lag_rule(self.lags_s)
        # Motion changes every cell, so a region saves nothing. All lags share one choice of
        # cells and directions, whose error then cancels in g1.
        whole = model if model.roi is None else model.replace()
        adapted = whole.adapted(medium)
        self._lagged = DerivedModel(cast(NodeSolver, adapted.solver).at(0j), ignore)
        self._still = self._lagged.linearize(medium)
        self.intensity = self._still.readings
        model.report(self._still.doubts())

    def __call__(self, flow: ArrayLike) -> jax.Array:
        """g1. Works under `jit`, `vmap` and reverse mode."""
        flow = self._per_cell(flow)
        each = [self._lagged(self._medium(flow, lag)[0]) for lag in self._solved_lags]
        return jnp.asarray(self._normalised(each))

    def linearize(self, flow: ArrayLike) -> CorrelationLinearization:
        """g1 as `readings`, and on request its derivatives by the flow."""
        flow = self._per_cell(flow)
        media, slopes = zip(*(self._medium(flow, lag) for lag in self._solved_lags), strict=True)
        lagged = [self._lagged.linearize(medium) for medium in media]
        readings = self._normalised([each.readings for each in lagged])
        weights = self._interpolation[1:] / self._brightness[..., None, None]
        return CorrelationLinearization(readings, lagged, np.array(slopes), weights)

    def jacobian(self, flow: ArrayLike) -> np.ndarray:
        """`(sources, detectors, lags, cells)`, the change of g1 per mm²/s in a cell."""
        every = np.ones(self.shape, bool), np.ones(len(self.mesh.volumes), bool)
        return self.linearize(flow).rows(*every).reshape(*self.shape, -1)

    def doubts(self, pairs: ArrayLike | None = None) -> list[Doubt]:
        """The model's about the mask `pairs` `(sources, detectors)`, at no lag."""
        return self._still.doubts(pairs)

    @cached_property
    def _brightness(self) -> np.ndarray:
        """Where no light comes there is no correlation: NaN."""
        return np.where(self.intensity > 0, self.intensity, np.nan)

    def _normalised(self, lagged: list[Any]) -> Any:
        every = [self.intensity, *lagged]
        stacked = namespace(*every).stack(every, axis=-1)
        return stacked / self._brightness[..., None] @ self._interpolation

    def _per_cell(self, flow: ArrayLike) -> Any:
        shape = self.mesh.volumes.shape
        xp = namespace(flow)
        values = real_array(flow, "The flow") if xp is np else xp.asarray(flow)
        if values.shape not in ((), shape):
            raise InputError(
                f"The flow has shape {values.shape}, expected one number or {shape}: one per "
                "cell. Use vmap for a batch."
            )
        if xp is np and (values < 0).any():
            raise InputError(f"The flow must not be negative, got {values.min():g} mm²/s.")
        return xp.broadcast_to(values, shape)

    def _medium(self, flow: Any, lag: float) -> tuple[Medium, Any]:
        """That of a lag, and the slopes `(3, cells)` of its coefficients by the flow."""
        xp = namespace(flow)
        mua, mus, _ = self._coefficients
        rate = self._twice_k2 * lag
        dephasing = xp.minimum(rate * flow, _MOST_DEPHASING)
        lost = -(self._chances * xp.expm1(-dephasing[:, None] * self._turns)).sum(axis=1)
        weights = self._chances * xp.exp(-dephasing[:, None] * self._turns)
        # The moments of 1 − cos a under the weight. By x, each has minus the next as its slope.
        kept, first, second = ((weights * self._turns**k).sum(axis=1) for k in range(3))
        medium = Medium(mua + mus * lost, mus * kept, 1 - first / kept, self.medium.n)
        by_dephasing = xp.stack([mus * first, -mus * first, second / kept - (first / kept) ** 2])
        return medium, by_dephasing * rate * (dephasing < _MOST_DEPHASING)

    def __repr__(self) -> str:
        return f"Correlation({self.model!r}, {self.wavelength_nm:g} nm, {len(self.lags_s)} lags)"


class CorrelationLinearization:
    """g1 as `readings`, from the light at each solved lag.

    Args:
        slopes: `(solved lags, 3, cells)`, of each one's coefficients by the flow.
        weights: `(sources, detectors, solved lags, lags)`, from each one's readings to g1.
    """

    def __init__(
        self,
        readings: np.ndarray,
        lagged: list[Linearization],
        slopes: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.readings = readings
        self._lagged = lagged
        self._slopes = slopes
        self._weights = weights

    def rows(self, readings: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The Jacobian `(readings, cells)` for a mask of the readings and a mask of the cells."""
        pairs = readings.max(axis=2)
        require_rows(int(readings.sum() + len(self._lagged) * pairs.sum()), int(cells.sum()), 8)
        by_lag = []
        for light, slopes in zip(self._lagged, self._slopes[..., cells], strict=True):
            by_name = np.array([light.rows(name, pairs, cells) for name in COEFFICIENTS])
            by_lag.append(np.einsum("npc,nc->pc", by_name, slopes))
        return combine_rows(by_lag, self._weights, readings)

    def vjp(self, cotangent: ArrayLike) -> np.ndarray:
        """Σ cotangent × Jacobian over the readings, `(cells,)`."""
        cotangent = shaped(cotangent, self.readings.shape, "cotangent", float)
        each = np.einsum("sdl,sdkl->ksd", cotangent, np.nan_to_num(self._weights))
        pulled = [x.pull(COEFFICIENTS, own) for x, own in zip(self._lagged, each, strict=True)]
        return np.einsum("knc,knc->c", np.real(pulled), self._slopes)


def _checked_lags(value: ArrayLike) -> np.ndarray:
    lags = np.atleast_1d(real_array(value, "lags_s"))
    if lags.ndim != 1 or not len(lags) or lags.min() < 0 or not lags.any():
        raise InputError(
            f"lags_s is {value!r:.60}. List lags in s, none negative and some positive, such as "
            "np.geomspace(1e-7, 1e-2, 50)."
        )
    return lags


def _unit_doubts(wavelength_nm: float, lags: np.ndarray) -> Iterator[Doubt]:
    if wavelength_nm < 100:
        text = f"wavelength_nm is {wavelength_nm:g}, which is not light. For 785 nm, pass 785."
        yield Doubt("unit of wavelength", text, UnitWarning)
    if lags.max() > 100:
        text = f"lags_s reach {lags.max():g} s. If they are in µs, multiply by 1e-6."
        yield Doubt("unit of lags", text, UnitWarning)


def _lag_rule(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lags to solve at, and the matrix from g1 at no lag and at those to g1 at `lags`."""
    later = lags > 0
    solved = np.unique(lags[later])
    count = max(6, 1 + int(np.ceil(_PER_DECADE * np.log10(solved[-1] / solved[0]))))
    if len(solved) <= count:
        return solved, 1.0 * (np.r_[0, solved][:, None] == lags)
    solved = np.geomspace(solved[0], solved[-1], count)
    spline = make_interp_spline(np.log(solved), np.eye(count), k=5)
    matrix = np.zeros((1 + count, len(lags)))
    matrix[0] = ~later
    matrix[1:, later] = spline(np.log(lags[later])).T
    return solved, matrix


def _scattering_angles(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1 − cos a and its chances, each `(cells, points)`, under Henyey and Greenstein's function.

    The points are Gauss's in ln(1 + g² − 2 g cos a), in which its peak is smooth.
    """
    g = np.where(abs(g) < 1e-12, 1e-12, g)[:, None]
    nodes, weights = roots_legendre(24)
    logs = (nodes + 1) * np.arctanh(g)
    chances = weights * np.exp(-logs)
    return (1 - g) ** 2 * np.expm1(2 * logs) / (2 * g), chances / chances.sum(axis=1, keepdims=True)
