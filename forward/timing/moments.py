"""A pulse's total, mean time and variance, from its steady reading and two slow modulations.

ln F(iω) = ln(total) − iω mean − ω² variance / 2 + …, and the second frequency cancels the next
term of each.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forward.support.doubts import Doubt
from forward.timing.base import LIGHT_MM_PER_NS, Response
from forward.timing.expansion import Expansion

# ω times the time that light takes across the body. Less would lose near pairs' variance in
# rounding, and more would bend that of far pairs.
_SLOWNESS = 0.004
# The two frequencies' moments may differ by this share; what is left is about its square.
_MOST_GAP = 0.05


class Moments:
    """A `Timing` for a body that is `extent` mm across. Its outputs are 1, ns and ns².

    `to_nodes` `(any, 3)` takes a transform to its values at the nodes, if it is given otherwise.
    """

    count = 3

    def __init__(
        self, extent: float, response: Response, to_nodes: np.ndarray | None = None
    ) -> None:
        self._to_nodes = np.eye(3) if to_nodes is None else to_nodes
        self.extent = extent
        self.response = response
        omega = _SLOWNESS * LIGHT_MM_PER_NS / extent
        self.laplace = 1j * omega * np.arange(3)
        # From ln(F / total) at either frequency to the mean and the variance.
        self._each = np.array([[1j / w, -2 / w**2] for w in (omega, 2 * omega)])
        self._both = self._each * [[4 / 3], [-1 / 3]]

    def read(self, transform: np.ndarray) -> np.ndarray:
        transform = transform @ self._to_nodes
        times = self.response.times
        shares = self.response.shares
        late = shares @ times
        spread = (shares * (times - late[..., None]) ** 2).sum(axis=-1)
        mean, variance = np.moveaxis((_logs(transform) @ self._both).real, -1, 0)
        parts = transform[..., 0].real, mean + late + self.response.delay, variance + spread
        return np.stack(parts, axis=-1)

    def slopes(self, transform: np.ndarray) -> np.ndarray:
        transform = transform @ self._to_nodes
        slopes = np.zeros((*transform.shape, 3), complex)
        by_log = np.r_[-self._both.sum(axis=0, keepdims=True), self._both]
        slopes[..., 0, 0] = 1
        slopes[..., 1:] = by_log / np.where(transform == 0, np.inf, transform)[..., None]
        return self._to_nodes @ slopes

    def delayed(self, delay_ns: np.ndarray) -> Moments:
        return Moments(self.extent, self.response.delayed(delay_ns), self._to_nodes)

    def of_series(self, expansion: Expansion) -> Moments:
        return Moments(self.extent, self.response, expansion.to_nodes(self.laplace))

    def by_delay(self, transform: np.ndarray) -> np.ndarray:
        return np.broadcast_to([0.0, 1.0, 0.0], (*transform.shape[:-1], 3))

    def doubts(self, transform: np.ndarray, pairs: np.ndarray | None = None) -> Iterator[Doubt]:
        transform = transform @ self._to_nodes
        if pairs is not None:
            transform = transform[pairs]
        slow, fast = np.moveaxis((_logs(transform)[..., None] * self._each).real, -2, 0)
        # Unscattered light has no variance, so its gap is set against the mean time too.
        scale = abs(slow) + [0, 1e-3] * slow[..., :1] ** 2
        rough = ~(abs(slow - fast) <= _MOST_GAP * scale).all(axis=-1)
        if rough.any():
            yield Doubt(
                "unresolved moments",
                f"The mean time or the variance is not resolved for {rough.sum()} of {rough.size} "
                "pairs: their light takes a hundred times longer than it would straight across "
                "the body, or is lost in rounding. Use gates_ns, and take the gates' moments.",
            )


def _logs(transform: np.ndarray) -> np.ndarray:
    """ln(F / total) at both frequencies. Where no light comes there is no mean time: NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(transform[..., 1:] / transform[..., :1])
