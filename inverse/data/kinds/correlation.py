"""Speckle's intensity correlation. The tissue is known, and the flow in each cell is sought.

By Siegert's relation g2 = 1 + β g1², in which β acts as a pair's gain.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from forward.correlation import Correlation, CorrelationLinearization
from forward.probe import Probe
from forward.support.checks import real_array
from forward.support.doubts import Doubt
from forward.support.errors import InputError
from inverse.assumptions import LEAST_G2_NOISE, NEGLIGIBLE, NOMINAL_FLOW, NOMINAL_NOISE
from inverse.data.channels import Channels
from inverse.data.model import ForwardModel, Light
from inverse.data.reading import Reading
from inverse.data.subject import Subject, alike
from inverse.options import Options
from inverse.result import Result
from inverse.support import Array, check_cells
from inverse.unknowns.maps import Coefficients

FLOW = "flow"
# A curve's noise is told from differences of this order, if it has so many lags.
_ORDER, _ENOUGH_LAGS = 4, 16
# The slope and the curvature that its log variance may well have over ln τ. Bins that widen with
# the lag give a slope of -1, and few lags would show a steeper or more bent law by chance.
_SLOPE, _CURVATURE = 1.0, 0.1
# Overlapping differences tell as much as one independent value in so many.
_OVERLAP = 2.6
_EARLY_S = 1e-6  # a lag at which the nominal flow has hardly shown


@dataclass(frozen=True, eq=False)
class Correlator:
    """The instrument, with the settings by which a kind of reading is chosen."""

    probe: Probe
    lags_s: np.ndarray
    frequency_mhz = 0.0
    gates_ns = None
    moments = False


class Speckle(Reading):
    """g2 at each lag. The model gives g1."""

    baseline = 1.0
    gain_scopes = (True, "global", "pairs")
    is_counted = True

    def __init__(self, model: ForwardModel) -> None:
        super().__init__(model)
        self.shows_noise = len(self.lags) >= _ENOUGH_LAGS

    @classmethod
    def accepts(cls, model: object, is_complex: bool) -> bool:
        return isinstance(model, Correlator)

    @property
    def lags(self) -> np.ndarray:
        return cast(Correlator, self.model).lags_s

    @property
    def axes(self) -> dict[str, int]:
        return {"lags": len(self.lags)}

    @property
    def settings(self) -> dict[str, object]:
        return {"lags_s": self.lags.tolist()}

    def usable(self, values: np.ndarray, name: str, signed: bool) -> np.ndarray:
        """At no lag, a correlator counts each photon with itself."""
        usable = (values > 0) & (self.lags > 0)
        measured = values[~np.isnan(values)]
        if measured.size and not 0.98 < np.median(measured) < 2.1:
            raise InputError(
                f"{name} is typically {np.median(measured):.3g}, and g2 falls from 1 + β to 1. "
                "Pass g2 itself: add 1 to g2 - 1, and for g1 pass 1 + g1**2."
            )
        return usable

    def observed(self, modelled: Array) -> tuple[Array, Array]:
        return modelled**2, 2 * modelled

    def check(
        self, channels: Channels, data: np.ndarray, start: np.ndarray, by_optode: bool
    ) -> None:
        """Siegert's β would have to make up for a modelled curve that is gone, and overflow."""
        modelled, measured = (np.where(channels.usable, x, 0).max(axis=-1) for x in (start, data))
        if (modelled < NEGLIGIBLE**2 * (measured - 1)).any():
            raise InputError(
                "For the initial flow, some curves have fallen before the first lag, and the "
                "data's have not. Give lags in s and the flow in mm²/s, or leave initial out."
            )

    def shot_variance(self, values: np.ndarray) -> np.ndarray:
        """Each curve's own, over the nominal noise's."""
        curves = values.reshape(-1, len(self.lags))
        noise = np.array([noise_by_lag(self.lags, curve) for curve in curves])
        with np.errstate(divide="ignore"):
            return (noise.reshape(values.shape) / values / NOMINAL_NOISE) ** 2

    def light(self, values: np.ndarray) -> np.ndarray:
        return np.ones(values.shape)


def noise_by_lag(lags: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """`(lags,)`, the standard deviation of g2, from the curve's own roughness.

    It depends on the count rate and on each lag's bin (Koppel, 1974), which a table does not say.
    Divided differences over ln τ remove the curve and keep the noise. The logarithm of their
    variance is fitted by a parabola in ln τ, by Fisher's scoring. A prior keeps that from bending
    to a few quiet lags, which would get too much weight.
    """
    known = np.flatnonzero((lags > 0) & (curve > 0))
    times, first = np.unique(np.log(lags[known]), return_index=True)
    if len(times) < _ENOUGH_LAGS:
        return np.full(len(lags), NOMINAL_NOISE)
    windows = sliding_window_view(times, _ORDER + 1)
    weights = 1 / (windows[:, :, None] - windows[:, None] + np.eye(_ORDER + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    differences = (weights * sliding_window_view(curve[known[first]], _ORDER + 1)).sum(axis=1)
    squares = differences**2 + LEAST_G2_NOISE**2
    middles = windows[:, _ORDER // 2]
    design = np.vander(middles - middles.mean(), 3)
    prior = 2 * _OVERLAP * np.diag([_CURVATURE**-2, _SLOPE**-2, 0])
    parabola = np.array([0, 0, np.log(squares.mean())])
    for _ in range(40):
        excess = squares * np.exp(-design @ parabola) - 1
        step = np.linalg.solve(design.T @ design + prior, design.T @ excess - prior @ parabola)
        parabola += step / max(1, abs(design @ step).max())
    at = np.clip(np.log(np.maximum(lags, 1e-300)), times[0], times[-1]) - middles.mean()
    return np.maximum(np.exp(np.polyval(parabola, at) / 2), LEAST_G2_NOISE)


class Flow(Subject):
    """Its one coefficient is the Brownian one, in mm²/s. Cells that start still stay so."""

    def __init__(self, model: Correlation, initial: ArrayLike | None) -> None:
        self.instrument = cast(ForwardModel, Correlator(model.probe, model.lags_s))
        self.mesh = model.mesh
        self.probe = model.probe
        self.roi = model.roi
        self.media = (model.medium,)
        self._correlation = model
        self._is_guessed = initial is None
        if initial is not None and np.asarray(initial).dtype.kind not in "iuf":
            raise InputError(
                f"initial is {initial!r:.60}, but the model holds the medium already. Leave it "
                "out, or pass the first flow in each cell, in mm²/s."
            )
        flow = real_array(NOMINAL_FLOW if initial is None else initial, "initial")
        check_cells(flow, self.mesh, "initial")
        if (flow < 0).any():
            raise InputError("initial is a flow and must not be negative.")
        self.start = self.coefficients(np.broadcast_to(flow, self.mesh.volumes.shape))

    @classmethod
    def accepts(cls, model: object) -> bool:
        return isinstance(model, Correlation)

    def given(self, coefficients: Coefficients) -> Array:
        return coefficients[FLOW][0]

    def coefficients(self, given: Array) -> Coefficients:
        return {FLOW: given[None]}

    def check_mapped(self, given: object) -> None:
        if getattr(given, "shape", None) != self.mesh.volumes.shape:
            raise InputError("The map must return one flow for each cell, as an array.")

    def linearize(self, coefficients: Coefficients) -> list[Light]:
        correlation = self._correlation
        return [_Decay(correlation, correlation.linearize(self.given(coefficients)))]

    def readings(self, given: Array) -> Array:
        return self._correlation(given)[None]

    @property
    def sees_outside(self) -> bool:
        return True

    def outside_rows(
        self, colour: int, light: Light, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        return light.rows(FLOW, readings, cells) * self.start[FLOW].max()

    def checked(self, options: Options) -> Options:
        for name in ("reference", "photons", "fit_positions", "fit_delays"):
            if getattr(options, name) is not getattr(Options, name):
                raise InputError(f"{name} does not apply to g2, which is normalised. Leave it out.")
        unknowns = (FLOW,) if options.unknowns is Options.unknowns else options.unknowns
        # Noise adds to g2, and takes the curve's tail below 1.
        scope = options.fit_gains or "pairs"
        return replace(options, unknowns=unknowns, fit_gains=scope, misfit="linear")

    def begin(self, data: np.ndarray, free: np.ndarray, linear: bool) -> None:
        """By default, about the even flow whose curves fall when the data do.

        Only the product of flow and lag counts, so a factor on the flow shifts a curve along ln τ,
        and changes the area under it by the factor's logarithm.
        """
        if not self._is_guessed:
            return
        lags = self._correlation.lags_s
        order = np.argsort(lags)[np.sort(lags) > 0]
        times = np.log(lags[order])
        measured = data[0][..., order] - 1
        counted = np.isfinite(measured).sum(axis=-1) > 1
        if not counted.any():
            return
        # The curve must not have fallen by the first lag, or it would show no shift.
        trial = NOMINAL_FLOW * min(1.0, _EARLY_S / lags[order[0]])
        modelled = self._correlation.linearize(trial).readings[..., order] ** 2
        pairs = zip(modelled[counted], measured[counted], strict=True)
        shifts = [_area(times, ours + 0 * theirs) - _area(times, theirs) for ours, theirs in pairs]
        factor = trial / NOMINAL_FLOW * np.exp(np.median(np.nan_to_num(shifts)))
        self.start = {FLOW: self.start[FLOW] * factor}

    def errors(self, patterns: dict[str, np.ndarray], linear: bool) -> dict[str, np.ndarray]:
        return {}

    @property
    def settings(self) -> dict[str, object]:
        return {"emission": FLOW, "initial": float(self.start[FLOW].mean())}

    def describe(self, coefficients: Coefficients) -> dict[str, Any]:
        tissue = {"medium": self.media[0], "media": self.media, "initial": self.media[0]}
        return tissue | {"probe": self.probe, "emission": np.array(self.given(coefficients))}

    def began_as(self, earlier: Result) -> bool:
        return alike(earlier.settings.get("initial", 0), self.start[FLOW].mean())

    def remedies(self, reading: Reading, options: Options) -> Mapping[str, str]:
        return {"the tail": "NaN for lags at which the curve is no longer Brownian"}


def _area(times: np.ndarray, curve: np.ndarray) -> float:
    """Under a falling curve with gaps, as a share of its first tenth's height."""
    known = np.isfinite(curve)
    curve = curve[known]
    height = np.mean(curve[: 1 + len(curve) // 10])
    return float(np.trapezoid(np.clip(curve / max(height, 1e-300), -1, 2), times[known]))


@dataclass(frozen=True, eq=False)
class _Decay:
    """g1 of one flow."""

    correlation: Correlation
    linear: CorrelationLinearization

    @property
    def readings(self) -> np.ndarray:
        return self.linear.readings

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.linear.rows(pairs, cells)

    def vjp(self, cotangent: ArrayLike) -> SimpleNamespace:
        return SimpleNamespace(**{FLOW: self.linear.vjp(cotangent)})

    def doubts(self, pairs: np.ndarray | None = None) -> list[Doubt]:
        return self.correlation.doubts(pairs)
