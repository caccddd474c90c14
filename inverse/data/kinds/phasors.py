"""Modulated light with its phase: complex readings, whose rows are log amplitudes, then phases."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from forward.support.arrays import namespace
from forward.support.errors import warn
from inverse.assumptions import NEGLIGIBLE
from inverse.data.channels import Channels
from inverse.data.checks import noise_level
from inverse.data.model import ForwardModel
from inverse.data.reading import Reading
from inverse.options import Options
from inverse.support import Array, DataWarning, constant

_TURNS = np.linspace(-2, 2, 33)  # trial trends of the phase error, over the longest distance


class Phasors(Reading):
    parts = 2
    has_time = True

    @classmethod
    def accepts(cls, model: ForwardModel, is_complex: bool) -> bool:
        return is_complex

    def observed(self, modelled: Array) -> tuple[Array, Array]:
        return modelled, 1.0

    def brightness(self, observed: Array) -> Array:
        return abs(observed)

    def check(
        self, channels: Channels, data: np.ndarray, start: np.ndarray, by_optode: bool
    ) -> None:
        as_given, turned = (
            _incoherence(np.angle(each) - np.angle(start), channels.usable, by_optode)
            for each in (data, data.conj())
        )
        if turned < NEGLIGIBLE * as_given:
            warn(
                "The data's phase runs against the model's: light must lag more the further it "
                "goes. Change its sign: readings are amplitude * exp(-1j * lag), in radians.",
                DataWarning,
            )

    def logarithm(
        self, channels: Channels, first: np.ndarray, gain_scope: bool | str
    ) -> Callable[[Array], Array]:
        """On the branch where the phase error grows steadily with distance, from zero at none."""
        lengths = channels.distances
        trends = 2 * np.pi * np.outer(_TURNS, lengths / (lengths.max() or 1))
        shift = _instruments_share(channels, np.angle(first) - trends, gain_scope)

        def logarithm(ratio: Array) -> Array:
            xp = namespace(ratio)
            error = xp.angle(ratio)
            own = constant(error) - shift
            best = _gentlest(xp.cos(own - trends).sum(axis=1))
            turns = xp.round((own - xp.asarray(trends)[best]) / (2 * np.pi))
            return xp.log(xp.abs(ratio)) + 1j * (error - 2 * np.pi * turns)

        return logarithm

    def split(self, values: Array) -> Array:
        return namespace(values).concatenate([values.real, values.imag])

    def join(self, rows: Array) -> Array:
        half = len(rows) // 2
        return rows[:half] + 1j * rows[half:]

    def stated_noise(self, options: Options, usable: np.ndarray) -> list[np.ndarray | None]:
        amplitude = super().stated_noise(replace(options, phase_noise=None), usable)
        counted = options.photons is not None
        degrees = noise_level(options.phase_noise, "phase_noise", usable, counted)
        return [*amplitude, None if degrees is None else np.radians(degrees)]

    def count_bias(self, channels: Channels, counts: np.ndarray) -> float:
        return 0.0

    def typical_noise(self, channels: Channels, sigma: np.ndarray) -> tuple[float, float | None]:
        amplitude, phase = np.sqrt(np.mean(sigma.reshape(2, -1) ** 2, axis=1))
        return float(amplitude), float(np.degrees(phase))

    def gained(self, channels: Channels) -> np.ndarray:
        return np.tile([1, 1j], (len(channels.pair), 1))


def _incoherence(errors: np.ndarray, usable: np.ndarray, by_optode: bool) -> float:
    """How far phase errors `(wavelengths, sources, detectors)` are from one offset at each optode,
    or from one for all."""
    phasors = np.exp(1j * np.where(usable, errors, 0)) * usable
    if not by_optode:
        phasors = phasors.reshape(len(usable), -1).sum(axis=1)
        return float(usable.sum() * (1 + 1e-9) - np.abs(phasors).sum())
    best, found = (np.linalg.svd(x, compute_uv=False)[:, 0].sum() for x in (1.0 * usable, phasors))
    # Where offsets can explain any phase, rounding must not decide.
    return float(best - found + 1e-9 * best)


def _instruments_share(channels: Channels, errors: np.ndarray, scope: bool | str) -> np.ndarray:
    """`(readings,)`, the phase that free gains explain, given the `errors` `(turns, readings)` that
    each trend leaves."""
    colour, source, detector = channels.indices
    if not scope:
        return np.zeros(len(colour))
    phasors = np.zeros((len(_TURNS), *channels.usable.shape), complex)
    phasors[:, colour, source, detector] = np.exp(1j * errors)
    if scope == "global":
        totals = phasors.sum(axis=(2, 3))
        return np.angle(totals[_gentlest(abs(totals).sum(axis=1)), colour])
    # A phase at each optode is the best fit of rank one.
    left, strength, right = np.linalg.svd(phasors, full_matrices=False)
    best = _gentlest(strength[..., 0].sum(axis=1))
    return np.angle(left[best, colour, source, 0]) + np.angle(right[best, colour, 0, detector])


def _gentlest(coherence: Array) -> Array:
    """The index of the best trend. Few distances alias trends, so a steep one must earn it."""
    return namespace(coherence).argmax(coherence * (1 - 0.1 * np.abs(_TURNS)))
