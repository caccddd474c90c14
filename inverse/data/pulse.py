"""What the readings of a pulse share: a clock, which may be off."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from inverse.data.channels import Channels
from inverse.data.model import Light
from inverse.data.reading import Reading

DELAYS = "the optodes' delays"


@runtime_checkable
class PulsedLight(Light, Protocol):
    """Light that can be moved in time without a solve."""

    @property
    def by_delay(self) -> np.ndarray:
        """The readings' change per ns of delay."""

    def delayed(self, delay_ns: np.ndarray) -> PulsedLight:
        """The same, later by `(sources, detectors)`."""


class Pulse(Reading, ABC):
    has_time = True
    gain_scopes = (True, "global", "pairs")
    delay_scopes = (True, "global", "pairs")

    @abstractmethod
    def middle(self, values: np.ndarray) -> np.ndarray:
        """`(wavelengths, sources, detectors)`, about when the light comes, in ns."""

    def delayed(self, channels: Channels) -> np.ndarray:
        """Mask `(readings,)` of those that a delay moves."""
        return np.ones(len(channels.pair), bool)

    def gains_between(self, measured: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """That of the totals."""
        known = ~np.isnan(measured)
        total = np.sum(measured, axis=-1, keepdims=True, where=known)
        return total / np.sum(modelled * known, axis=-1, keepdims=True)

    def rates(self, channels: Channels, light: Sequence[Light]) -> np.ndarray:
        """`(readings,)`, the change of their logarithms per ns of delay."""
        pulsed = as_pulsed(light)
        readings = np.stack([each.readings for each in pulsed])[channels.usable]
        slopes = np.stack([each.by_delay for each in pulsed])[channels.usable]
        return self.delayed(channels) * slopes / np.where(readings > 0, readings, np.inf)

    def own_errors(self, channels: Channels, light: Sequence[Light]) -> dict[str, np.ndarray]:
        optodes = channels.members(True)[channels.pair]
        return {DELAYS: self.rates(channels, light)[:, None] * optodes}


def as_pulsed(light: Sequence[Light]) -> list[PulsedLight]:
    pulsed = [each for each in light if isinstance(each, PulsedLight)]
    assert len(pulsed) == len(light), "a model of a pulse gives light that can be delayed"
    return pulsed
