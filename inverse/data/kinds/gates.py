"""A pulse's energy in time gates."""

import numpy as np

from forward.support.errors import warn
from inverse.assumptions import FAINTEST_GATE
from inverse.data.channels import Channels
from inverse.data.checks import usable_readings
from inverse.data.model import ForwardModel
from inverse.data.pulse import Pulse
from inverse.support import DataWarning


class Gates(Pulse):
    is_counted = True
    follows_start = True

    @classmethod
    def accepts(cls, model: ForwardModel, is_complex: bool) -> bool:
        return model.gates_ns is not None

    @property
    def _edges(self) -> np.ndarray:
        return np.asarray(self.model.gates_ns)

    @property
    def axes(self) -> dict[str, int]:
        return {"gates": len(self._edges) - 1}

    @property
    def settings(self) -> dict[str, object]:
        return {"gates_ns": self._edges.tolist()}

    def usable(self, values: np.ndarray, name: str, signed: bool) -> np.ndarray:
        """Empty gates are a part of any curve, so only a pair without light draws a warning."""
        top = highest(values)
        return usable_readings(top, name, signed=False) & (values > FAINTEST_GATE * top)

    def within_model(
        self, channels: Channels, data: np.ndarray, start: np.ndarray, signed: bool
    ) -> np.ndarray:
        usable = channels.usable & (start > FAINTEST_GATE * highest(start).clip(0))
        lost = channels.usable & ~usable & (data > highest(data) / 2)
        if lost.any():
            warn(
                f"For {lost.any(axis=-1).sum()} pairs, the data peak in gates where the initial "
                "medium gives next to no light, and those are left out. Start nearer, pass the "
                "instrument's irf, or set fit_delays.",
                DataWarning,
            )
        return usable

    def light(self, values: np.ndarray) -> np.ndarray:
        return highest(values)

    def middle(self, values: np.ndarray) -> np.ndarray:
        """Squares of the gates count, so that a background or a cut tail hardly does."""
        weights = np.fmax(values, 0) ** 2 / np.diff(self._edges)
        times = (self._edges[:-1] + self._edges[1:]) / 2
        with np.errstate(invalid="ignore"):
            return weights @ times / weights.sum(axis=-1)

    def typical_noise(self, channels: Channels, sigma: np.ndarray) -> tuple[float, float | None]:
        """Each curve's tail is noisy, however well it is measured. So its best gate speaks."""
        best = channels.scatter(sigma, np.inf).min(axis=-1)[channels.pairs]
        return float(np.median(best)), None


def highest(gates: np.ndarray) -> np.ndarray:
    """Each pair's highest gate, `(..., 1)`."""
    return np.fmax.reduce(gates, axis=-1, keepdims=True)
