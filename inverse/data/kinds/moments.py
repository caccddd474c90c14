"""A pulse's total, mean time and variance."""

import numpy as np

from forward.support.errors import InputError
from inverse.assumptions import KURTOSIS
from inverse.data.channels import Channels
from inverse.data.model import ForwardModel
from inverse.data.pulse import Pulse

_TOTAL, _MEAN = 0, 1


class Moments(Pulse):
    @classmethod
    def accepts(cls, model: ForwardModel, is_complex: bool) -> bool:
        return bool(model.moments)

    @property
    def axes(self) -> dict[str, int]:
        return {"moments": 3}

    @property
    def settings(self) -> dict[str, object]:
        return {"moments": True}

    def referred(
        self, channels: Channels, data: np.ndarray, reference: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An instrument multiplies the total, but adds to the mean time and the variance."""
        timed = channels.output != _TOTAL
        target = np.where(timed, data + start - reference, data * start / reference)
        if (target <= 0).any():
            raise InputError(
                "Some mean times or variances fall from reference to data by more than the "
                "model's whole value. Give them in ns and ns², and mark bad pairs with NaN."
            )
        return target, np.where(timed, data / target, 1)

    def shot_variance(self, values: np.ndarray) -> np.ndarray:
        return shot_variance(values)

    def light(self, values: np.ndarray) -> np.ndarray:
        return values[..., :1]

    def noise_classes(self, values: np.ndarray, by_light: bool) -> np.ndarray:
        return 3 * super().noise_classes(values, True) + np.arange(3)

    def count_bias(self, channels: Channels, counts: np.ndarray) -> float:
        return 0.0

    def middle(self, values: np.ndarray) -> np.ndarray:
        return values[..., _MEAN]

    def delayed(self, channels: Channels) -> np.ndarray:
        return channels.output == _MEAN

    def gained(self, channels: Channels) -> np.ndarray:
        return np.eye(3)[channels.output, :1]

    def blurred(self, channels: Channels) -> np.ndarray:
        return np.eye(3)[channels.output]


def shot_variance(moments: np.ndarray) -> np.ndarray:
    """The relative variances of `(..., 3)`, for a total of N photons.

    They are 1 / N, variance / (N mean²) and (kurtosis - 1) / N, as for any sample's moments.
    """
    total, mean, variance = np.moveaxis(moments, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = np.broadcast_arrays(1.0, variance / mean**2, KURTOSIS - 1)
        return np.stack(parts, axis=-1) / total[..., None]
