"""A pulse's Laplace transform as a power series, about one real value s₀ of its variable.

    F(s) = Σ aₖ wᵏ,    s − s₀ = (1 + β) s₀ w / (1 − β w).

With β = 1 the disc |w| < 1 is the whole right half plane, and the terms are the curve's in Laguerre
functions of 2 s₀ t, differenced (Weeks, J. ACM 13, 1966). With β = 0 it is Taylor's series.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# Rates of decay from this share of s₀ to this multiple are sampled, at so many points.
_SLOWEST, _FASTEST, _RATES = 1e-2, 1e3, 300
# Half the angle of their sector. Beyond the second number times s₀, they count ever less.
_SECTOR, _SHARP = 1.0, 3.0
# Below the first times s₀ they count as this power of the rate: a little more than in a half-space
# that absorbs nothing. So the light dies out beyond the series' reach.
_SLOW, _TAIL = 0.25, 2.0
# Patterns of terms that such curves show less than this are not to be trusted.
_RIDGE = 1e-5
# A series grows by so many terms at a time. What the last of them add is taken for its error.
STEP = 4


@dataclass(frozen=True)
class Expansion:
    """The first `count` terms about s₀, the `origin`, with β the `bend`.

    Times are in the inverse of the origin's unit. All series have their terms on the first axis.
    """

    origin: float
    bend: float
    count: int

    @property
    def step(self) -> float:
        """ds / dw at the origin."""
        return (1 + self.bend) * self.origin

    def scaled(self, factor: float) -> Expansion:
        """The same terms, for s in another unit."""
        return replace(self, origin=self.origin * factor)

    def first(self, count: int) -> Expansion:
        return replace(self, count=count)

    def ratio(self, lag: np.ndarray | float) -> np.ndarray | float:
        """Of each term of `lagged` to the one before."""
        return self.bend - self.step * lag

    def lagged(self, lag: np.ndarray) -> np.ndarray:
        """The series of (s − s₀) / (1 + lag (s − s₀))."""
        series = np.zeros((self.count, *lag.shape))
        series[1:] = self.step * np.moveaxis(np.power.outer(self.ratio(lag), self._powers), -1, 0)
        return series

    def delayed(self, time: np.ndarray) -> np.ndarray:
        """The series of exp(−time (s − s₀)), by the recurrence of Laguerre's polynomials."""
        bend = self.bend
        series = np.zeros((self.count, *time.shape))
        series[0] = 1
        for k in range(self.count - 1):
            rising = (2 * bend * k - self.step * time) * series[k]
            series[k + 1] = (rising - bend**2 * max(k - 1, 0) * series[k - 1]) / (k + 1)
        return series

    @property
    def rates(self) -> np.ndarray:
        """Rates of decay λ, on the upper edge of a sector round the real axis."""
        return self.origin * np.geomspace(_SLOWEST, _FASTEST, _RATES) * np.exp(1j * _SECTOR)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Of the terms `(..., count, any)`, for any real, linear measure of a curve. Its `values`
        `(..., rates, any)` are those of exp(−λt).

        Summed as it stands, Laguerre's series would ring. These are the least-squares weights for
        those decays. By Cauchy's formula they then serve every curve whose rates lie in the sector.
        """
        return (self._inverse @ values).real

    def to_nodes(self, laplace: np.ndarray) -> np.ndarray:
        """The matrix `(count, nodes)` from the terms to F at each s of `laplace`."""
        if not self.bend:
            return ((laplace - self.origin) / self.step) ** np.arange(self.count)[:, None]
        above, below = (1 / (s + self.rates[:, None]) for s in (laplace, laplace.conj()))
        return self.weights((above + below) / 2) + 1j * self.weights((above - below) / 2j)

    @cached_property
    def _inverse(self) -> np.ndarray:
        rates = self.rates
        # Even in log λ, up to the rates that no series resolves.
        emphasis = (self.origin + abs(rates)) / (1 + abs(rates) / (_SHARP * self.origin))
        emphasis *= np.minimum(abs(rates) / (_SLOW * self.origin), 1) ** _TAIL
        design = (emphasis * self._of_decays(rates)).T
        inverse = np.linalg.pinv(np.r_[design.real, design.imag], _RIDGE)
        return (inverse[:, :_RATES] - 1j * inverse[:, _RATES:]) * emphasis

    def _of_decays(self, rates: np.ndarray) -> np.ndarray:
        """The series of 1 / (s + λ), for each λ of `rates`."""
        lag = 1 / (self.origin + rates)
        later = -(lag**2) * self.step * np.power.outer(self.ratio(lag), self._powers).T
        return np.vstack([lag, later])

    @property
    def _powers(self) -> np.ndarray:
        return np.arange(self.count - 1)


def product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of two series `(terms, ...)` that broadcast, cut to as many terms."""
    result = one[0] * other
    for k in range(1, len(result)):
        result[k:] += one[k] * other[:-k]
    return result


def multiplier(series: np.ndarray) -> np.ndarray:
    """From `(terms, ...)` to the matrices `(..., terms, terms)` that multiply a series by it."""
    gaps = np.subtract.outer(*2 * [np.arange(len(series))])
    return np.moveaxis(series, 0, -1)[..., gaps] * (gaps >= 0)
