"""Haemoglobin under any of its usual names."""

from collections.abc import Mapping

import numpy as np

from inverse.unknowns.blood import TOTAL, as_among
from otrecon.brain.unmixing import HAEMOGLOBIN


class ByHaemoglobin(dict[str, np.ndarray]):
    """Values of "HbO" and "HbR", which answer to their other names too.

    Args:
        adds_up: whether "HbT" is their sum, as it is for a change and not for its t.
    """

    def __init__(self, values: Mapping[str, np.ndarray], adds_up: bool = False) -> None:
        super().__init__(values)
        self._adds_up = adds_up

    def __missing__(self, name: str) -> np.ndarray:
        if (own := as_among(name, HAEMOGLOBIN)) in self:
            return self[own]
        if name == TOTAL and self._adds_up:
            oxy, deoxy = HAEMOGLOBIN
            return self[oxy] + self[deoxy]
        known = [*self, TOTAL] if self._adds_up else list(self)
        raise KeyError(f"{name} is not among these values. Expected one of {', '.join(known)}.")
