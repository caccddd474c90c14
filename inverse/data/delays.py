"""Light on the instrument's clock, where its delays are fitted. Moving it costs no solve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from inverse.data.misfit import Misfit, Prediction
from inverse.data.model import Light
from inverse.data.observations import Observations
from inverse.data.pulse import Pulse, as_pulsed
from inverse.data.rows import Rows
from inverse.evidence.terms import Covariance

_STEPS = 20
_SETTLED_NS = 1e-4


def first_readings(observations: Observations, light: Sequence[Light]) -> np.ndarray:
    """The readings that a misfit is anchored on."""
    if observations.rows.delay_scope:
        # The model meets the reference gate by gate, and so must keep its clock.
        reference = observations.reference
        clock = observations.data if reference is None else reference
        light = _delayed(light, _rough(observations.rows, clock, light))
    return _stacked(light)


def predict(
    misfit: Misfit, data: np.ndarray, noise: Covariance, light: Sequence[Light]
) -> tuple[Sequence[Light], Prediction]:
    """The light and its readings, at the delays that suit the data best if those are fitted.

    They are found by Gauss-Newton steps. Under another noise the best delays differ a little,
    which `Misfit.fit` follows linearly.
    """
    rows = misfit.rows
    best = light, Prediction(_stacked(light))
    if not (rows.delay_scope and isinstance(rows.reading, Pulse)):
        return best
    delays = _rough(rows, data, light)
    step = np.zeros_like(delays)
    least = None
    for _ in range(_STEPS):
        later = _delayed(light, delays + step)
        rates = rows.reading.rates(rows.channels, later)
        prediction = Prediction(_stacked(later), delays + step, rates)
        fit = misfit.fit(prediction, noise)
        value = misfit.value(fit, noise)
        if least is None or value < least:
            least = value
            best = later, prediction
            delays = delays + step
            step = rows.channels.by_pair(misfit.delays(prediction, fit), 0) - delays
        else:
            step = step / 3
        if not np.abs(step).max() > _SETTLED_NS:
            break
    return best


def at_delays(light: Sequence[Light], prediction: Prediction) -> Sequence[Light]:
    """The light that gave a prediction, from a fresh solve."""
    return light if prediction.delays is None else _delayed(light, prediction.delays)


def _stacked(light: Sequence[Light]) -> np.ndarray:
    return np.stack([each.readings for each in light])


def _delayed(light: Sequence[Light], delays: np.ndarray) -> Sequence[Light]:
    return [each.delayed(delays[k]) for k, each in enumerate(as_pulsed(light))]


def _rough(rows: Rows, data: np.ndarray, light: Sequence[Light]) -> np.ndarray:
    """`(wavelengths, sources, detectors)`, the delays that bring the curves' middles together."""
    assert isinstance(rows.reading, Pulse)
    channels = rows.channels
    gaps = (rows.reading.middle(data) - rows.reading.middle(_stacked(light)))[channels.pairs]
    members = channels.members(rows.delay_scope)
    known = np.isfinite(gaps)
    return channels.by_pair(members @ np.linalg.lstsq(members[known], gaps[known])[0], 0)
