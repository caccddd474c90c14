"""The energy in time gates, as a weighted sum of the curve's Laplace transform.

The nodes lie on a line right of the imaginary axis, where the transform is that of a medium that
absorbs more. A contour that bends to the left would cross the poles of a clear layer. The weights
are the least-squares ones for the curves exp(−λt), with λ on the edge of a sector round the real
axis; by Cauchy's formula they then serve every curve whose rates of decay lie within it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from forward.support.arrays import batches
from forward.support.checks import real_array
from forward.support.doubts import Doubt, Report, give, in_percent
from forward.support.errors import InputError, UnitWarning
from forward.timing.base import Response, span_doubts
from forward.timing.expansion import STEP, Expansion

# The line's real part, times the last gate's end; its top, times the narrowest gate; and the step
# in asinh(Im s / Re s). They were chosen on diffusion's closed forms, 2 to 70 mm from a source.
_LINE, _TOP, _STEP = 5.0, 12.0, 0.36
# Where nothing else blurs a front, so many more nodes serve the gates within so many widths of
# the pulse. They lie too far apart for later gates, which they would only make ring.
_SHARP_NODES, _SHARP_WIDTHS = 3, 3.5
# The line resolves between so many gates and so many, whatever is asked for.
_FEWEST, _MOST = 50, 4000
# Half the sector's angle, and how many rates sample its edge.
_SECTOR, _RATES = 0.8, 160
# The estimated error, as a share of a pair's highest gate, from which we warn.
_MOST_ERROR = 0.02
# Cards that count photons have up to 65,536 bins.
MOST_GATES = 100_000


def gate_edges(value: Any, report: Report = give) -> np.ndarray:
    edges = real_array(value, "gates_ns")
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError(
            f"gates_ns must be the gates' edges in ns, two or more and rising, got {value!r:.60}. "
            "For 60 gates of 50 ps, pass np.linspace(0, 3, 61)."
        )
    if len(edges) - 1 > MOST_GATES:
        raise InputError(
            f"gates_ns has {len(edges) - 1:,} gates, expected at most {MOST_GATES:,}. Sum "
            "neighbouring gates into wider ones."
        )
    report(span_doubts(edges, "gates_ns"))
    return edges


def late_response_doubts(edges: np.ndarray, response: Response) -> Iterator[Doubt]:
    if np.min(response.shares @ (response.times < edges[-1])) < 0.5:
        yield Doubt(
            "late irf",
            f"Most of irf comes after the last gate, which ends at {edges[-1]:g} ns. Give its "
            "times in ns, on the gates' clock.",
            UnitWarning,
        )


class _Line:
    """The nodes for some gates and a response, and all else that no delay changes."""

    def __init__(self, edges: np.ndarray, response: Response, sharp: bool) -> None:
        span = edges[-1] - response.times[0]
        if span <= 0:
            raise InputError(
                f"The gates end at {edges[-1]:g} ns, and light enters at {response.times[0]:g} ns. "
                "Give gates and irf on one clock, with later gates."
            )
        width = np.clip(np.diff(edges).min(), span / _MOST, span / _FEWEST)
        top = np.arcsinh(_TOP / width * span / _LINE)
        nodes = int(np.ceil(top / _STEP))
        early = sharp & (edges[1:] - response.times[0] < _SHARP_WIDTHS * width)
        steps = np.arange(nodes + _SHARP_NODES * early.any()) + 0.5
        self.laplace = _LINE / span * (1 + 1j * np.sinh(steps * top / nodes))
        sizes = np.geomspace(0.02 / span, 300 / width, _RATES)
        self.rates = sizes * np.exp(1j * _SECTOR)
        # Even in log λ, up to the rates that are over within a gate.
        emphasis = (sizes + 1 / span) / (1 + sizes * width / 4) ** 2
        self.fit = _Fit(self.laplace, self.rates, emphasis, early)
        self.rough_fit = _Fit(self.laplace[:-1], self.rates, emphasis, early)
        self.after = _glow(response, self.rates)


class _Series:
    """The same for the terms of an `expansion`, which take the place of a `line`'s nodes."""

    def __init__(self, expansion: Expansion, response: Response, line: _Line | _Series) -> None:
        self.laplace: np.ndarray = line.laplace
        self.rates = expansion.rates
        self.fit = expansion.weights
        self.rough_fit = expansion.first(expansion.count - STEP).weights
        self.after = _glow(response, self.rates)


class Gates:
    """A `Timing` for the gates between `edges` in ns. Delayed gates share a `line`.

    If `sharp`, a few more nodes resolve steeper fronts in the first gates.
    """

    def __init__(
        self,
        edges: np.ndarray,
        response: Response,
        line: _Line | _Series | None = None,
        sharp: bool = False,
    ) -> None:
        self.edges = edges
        self.response = response
        self.count = len(edges) - 1
        self._line = line or _Line(edges, response, sharp)
        self.laplace = self._line.laplace

    def read(self, transform: np.ndarray) -> np.ndarray:
        return _weigh(transform, self._weights)

    def slopes(self, transform: np.ndarray) -> np.ndarray:
        return self._weights

    def delayed(self, delay_ns: np.ndarray) -> Gates:
        return Gates(self.edges, self.response.delayed(delay_ns), self._line)

    def of_series(self, expansion: Expansion) -> Gates:
        return Gates(self.edges, self.response, _Series(expansion, self.response, self._line))

    def by_delay(self, transform: np.ndarray) -> np.ndarray:
        return _weigh(transform, self._fitted(self._line.fit, by_delay=True))

    def doubts(self, transform: np.ndarray, pairs: np.ndarray | None = None) -> Iterator[Doubt]:
        """The error is taken to be what the highest node adds, or a series' last terms."""
        found = self.read(transform)
        fewer = self._rough_weights.shape[-2]
        error = abs(found - _weigh(transform[..., :fewer], self._rough_weights))
        if pairs is None:
            pairs = np.ones(found.shape[:-1], bool)
        if not pairs.any():
            return
        found = found[pairs]
        error = error[pairs]
        highest = found.max(axis=1, keepdims=True)
        rough = error > _MOST_ERROR * np.maximum(highest, 0)
        late = np.arange(self.count) > found.argmax(axis=1)[:, None]
        lost = (late & (error > found)).all(axis=0)
        dips = (found < -_MOST_ERROR * abs(highest)).any(axis=1)
        if rough.any():
            (gates,) = rough.any(axis=0).nonzero()
            yield Doubt(
                "unresolved gates",
                f"The gates from {self.edges[gates[0]]:g} to {self.edges[gates[-1] + 1]:g} ns are "
                f"not resolved for {rough.any(axis=1).sum()} of {len(found)} pairs: they may be "
                f"off by {_share(error, highest)} of the pair's highest gate. Coarse cells, and "
                "light that hardly scatters, give fronts too sharp for the method; gates that miss "
                "a pair's peak are too faint for it. Pass the instrument's irf, or gates that span "
                "the curves; or use smaller cells.",
            )
        elif dips.any():
            yield Doubt(
                "negative gates",
                f"For {dips.sum()} of {len(found)} pairs a gate is negative, by up to "
                f"{_share(-found, highest)} of the highest: the rising edge is not resolved. "
                "Pass the instrument's irf, or start the gates later; or, unless the body is "
                "plane layers, use smaller cells.",
                cancels=True,
            )
        elif lost.any():
            level = (np.maximum(error, -found)[:, lost] / highest).max()
            yield Doubt(
                "faint gates",
                f"From {self.edges[lost.argmax()]:g} ns on, gates are not resolved for any pair: "
                f"they hold less than the method's error, up to {level:.0e} of the highest gate. "
                "End the gates sooner, or leave those out.",
            )

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._fitted(self._line.fit)

    @cached_property
    def _rough_weights(self) -> np.ndarray:
        return self._fitted(self._line.rough_fit)

    def _fitted(
        self, fit: Callable[[np.ndarray], np.ndarray], by_delay: bool = False
    ) -> np.ndarray:
        """`(..., nodes, gates)`, for each response and delay."""
        response = self.response
        rates = self._line.rates
        own = np.arange(len(self._line.after)).reshape(response.shares.shape[:-1])
        own, delay = np.broadcast_arrays(own, response.delay)
        entered = np.cumsum(response.shares, axis=-1).reshape(len(self._line.after), -1)
        weights = []
        for part in batches(own.size, len(self.edges) * len(rates), 1 << 20):
            edges = self.edges - delay.ravel()[part, None]
            rows = own.ravel()[part, None]
            last = np.searchsorted(response.times, edges, side="left") - 1
            since = np.maximum(edges - response.times[last], 0)
            begun = last >= 0
            # What the curves exp(−λt) read at each edge, and their integrals up to it.
            curves = (
                self._line.after[rows, last] * np.exp(-since[..., None] * rates) * begun[..., None]
            )
            so_far = ((entered[rows, last] * begun)[..., None] - curves) / rates
            weights.append(fit(np.diff(-curves if by_delay else so_far, axis=1).mT))
        return np.concatenate(weights).reshape(*own.shape, -1, self.count)


def _weigh(transform: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (transform[..., None, :] @ weights)[..., 0, :].real


def _glow(response: Response, rates: np.ndarray) -> np.ndarray:
    """Each response convolved with each exp(−λt), just after each sample: `(responses, samples,
    rates)`."""
    shares = response.shares.reshape(-1, len(response.times))
    glow = shares[..., None] + 0 * rates
    for k, step in enumerate(np.diff(response.times)):
        glow[:, k + 1] += glow[:, k] * np.exp(-step * rates)
    return glow


class _Fit:
    """Weights w with Σ (w / (s + λ) + w* / (s* + λ)) / 2 nearest to given values at `rates`.

    If any gates are `early`, a mask, the last `_SHARP_NODES` serve those alone.
    """

    def __init__(
        self, laplace: np.ndarray, rates: np.ndarray, emphasis: np.ndarray, early: np.ndarray
    ) -> None:
        self._early = early
        self._late = None
        if early.any():
            self._late = _Fit(laplace[:-_SHARP_NODES], rates, emphasis, np.zeros_like(early))
        self.nodes = len(laplace)
        self._emphasis = emphasis[:, None]
        above, below = (1 / (s + rates[:, None]) for s in (laplace, laplace.conj()))
        design = self._emphasis * np.c_[above + below, 1j * (above - below)] / 2
        self._q, self._r = linalg.qr(np.r_[design.real, design.imag], mode="economic")

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From `(..., rates, gates)` to `(..., nodes, gates)`."""
        if self._late is None:
            return self._solve(values)
        weights = np.zeros((*values.shape[:-2], self.nodes, len(self._early)), complex)
        weights[..., :-_SHARP_NODES, :] = self._late(values)
        weights[..., self._early] = self._solve(values[..., self._early])
        return weights

    def _solve(self, values: np.ndarray) -> np.ndarray:
        values = values * self._emphasis
        # The design is ill-conditioned: its inverse, once formed, would lose the fit's digits.
        parts = np.linalg.solve(self._r, self._q.T @ np.concatenate([values.real, values.imag], -2))
        return parts[..., : self.nodes, :] + 1j * parts[..., self.nodes :, :]


def _share(sizes: np.ndarray, highest: np.ndarray) -> str:
    """The largest of `sizes` `(pairs, gates)` over its pair's highest gate, in words."""
    worst = (sizes / (abs(highest) + np.finfo(float).tiny)).max()
    return in_percent(worst)
