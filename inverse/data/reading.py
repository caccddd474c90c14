"""A kind of reading: its rows, its noise and its terms. The plain kind is an amplitude."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from forward.support.arrays import namespace
from forward.support.errors import InputError, ResolutionWarning, warn
from inverse.data.channels import Channels
from inverse.data.checks import noise_level, usable_readings
from inverse.data.model import ForwardModel, Light
from inverse.options import Options
from inverse.support import Array


class Reading:
    """One positive number for each pair: steady light, or the amplitude of modulated light.

    Another kind is a subclass with its own `accepts`, which overrides what differs. Arrays of
    values are `(wavelengths, sources, detectors, ...)`, unless they are said to be `(readings,)`.

    Attributes:
        model: the one that it accepted.
        parts: the real rows that a reading gives.
        baseline: the part of a measured value that is not the model's, and that no gain multiplies.
        shows_noise: whether `shot_variance` is measured from the values, size and all.
        has_time: whether readings show how long light took, which tells absorption from scattering.
        gain_scopes, delay_scopes: the values, but False, that `fit_gains` and `fit_delays` take.
        is_counted: whether the noise has the shape of `shot_variance` even without `photons`.
        follows_start: whether `within_model` drops readings that a better start would keep.
    """

    _kinds: ClassVar[list[type[Reading]]] = []
    parts = 1
    baseline = 0.0
    shows_noise = False
    has_time = False
    gain_scopes: tuple[bool | str, ...] = (True, "global")
    delay_scopes: tuple[bool | str, ...] = ()
    is_counted = False
    follows_start = False

    def __init_subclass__(cls) -> None:
        if "accepts" in vars(cls):
            Reading._kinds.append(cls)

    def __init__(self, model: ForwardModel) -> None:
        self.model = model

    @staticmethod
    def of(model: ForwardModel, is_complex: bool) -> Reading:
        """The kind that was defined last among those that accept."""
        kinds = (kind for kind in Reading._kinds[::-1] if kind.accepts(model, is_complex))
        return next(kinds, Reading)(model)

    @classmethod
    def accepts(cls, model: ForwardModel, is_complex: bool) -> bool:
        """Whether this is the kind for that model, and for data that are complex or not."""
        return True

    # Rows

    @property
    def axes(self) -> dict[str, int]:
        """The lengths of the axes after sources and detectors, by name."""
        return {}

    @property
    def settings(self) -> dict[str, object]:
        """JSON values for a result. Only a run with the same ones resumes it."""
        return {}

    def usable(self, values: np.ndarray, name: str, signed: bool) -> np.ndarray:
        """The mask of the measured values that can count. Negative ones can if `signed`."""
        return usable_readings(values, name, signed)

    def observed(self, modelled: Array) -> tuple[Array, Array]:
        """What is measured of the model's readings, and its slope by them."""
        xp = namespace(modelled)
        if xp.iscomplexobj(modelled):
            return xp.abs(modelled), xp.exp(-1j * xp.angle(modelled))
        return modelled, 1.0

    def within_model(
        self, channels: Channels, data: np.ndarray, start: np.ndarray, signed: bool
    ) -> np.ndarray:
        """`channels.usable`, less what the model cannot give for the initial medium."""
        dark = channels.usable & ~(self.brightness(start) > 0)
        if signed or not dark.any():
            return channels.usable
        warn(
            f"The model predicts {dark.sum()} non-positive readings for the initial medium; "
            "they are left out of the misfit. Use smaller cells or more directions.",
            ResolutionWarning,
        )
        return channels.usable & ~dark

    def check(
        self, channels: Channels, data: np.ndarray, start: np.ndarray, by_optode: bool
    ) -> None:
        """Warn of a mistake that shows against the initial medium's readings, though the data have
        an unknown gain `by_optode`, or one for all."""

    def brightness(self, observed: Array) -> Array:
        """A real measure, which is positive wherever there is a logarithm."""
        return observed

    def logarithm(
        self, channels: Channels, first: np.ndarray, gain_scope: bool | str
    ) -> Callable[[Array], Array]:
        """The logarithm of modelled over measured `(readings,)`, whose `first` value is given."""
        return lambda ratio: namespace(ratio).log(ratio)

    def split(self, values: Array) -> Array:
        """`(readings, ...)` as real `(rows, ...)`."""
        return values.real

    def join(self, rows: Array) -> Array:
        """The inverse of `split`."""
        return rows

    def referred(
        self, channels: Channels, data: np.ndarray, reference: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """What the model should read, if it reads `start` for the reference; and the factor by
        which that widens the relative noise. All are `(readings,)`."""
        return data * start / reference, 1.0

    def gains_between(self, measured: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """Each pair's factor from modelled to measured readings."""
        return np.asarray(measured / self.observed(modelled)[0])

    # Noise

    def stated_noise(self, options: Options, usable: np.ndarray) -> list[np.ndarray | None]:
        """For each part, the relative noise of every value, or None where it is not stated."""
        level = noise_level(options.noise, "noise", usable, options.photons is not None)
        if not (options.phase_noise is None or isinstance(options.phase_noise, str)):
            raise InputError(
                "phase_noise was given, but the data are real and have no phase. Leave it out, "
                "or pass complex readings: amplitude * exp(-1j * radians(lag))."
            )
        return [level]

    def shot_variance(self, values: np.ndarray) -> np.ndarray:
        """Each value's relative variance, were one photon counted per unit of the readings."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 / np.abs(values)

    def light(self, values: np.ndarray) -> np.ndarray:
        """How bright each value's pair is. It broadcasts to `values`."""
        return np.abs(values)

    def noise_classes(self, values: np.ndarray, by_light: bool) -> np.ndarray:
        """A whole number for each value. Those of one number share a noise level.

        An instrument may count longer on faint pairs, and in bright ones the model's error
        outweighs the counts'. So `by_light`, only pairs within half a decade are alike.
        """
        if not by_light:
            return np.zeros(values.shape, int)
        light = self.light(values)
        steps = np.floor(2 * np.log10(np.where(light > 0, light, 1))).astype(int)
        return np.broadcast_to(steps - steps.min(), values.shape)

    def count_bias(self, channels: Channels, counts: np.ndarray) -> np.ndarray | float:
        """`(readings,)`, what to take off the logarithm of each count.

        A count that came out high weighs more. Half a count less undoes that (Anscombe, 1948).
        """
        return -np.log1p(-0.5 / np.maximum(counts, 1))

    def typical_noise(self, channels: Channels, sigma: np.ndarray) -> tuple[float, float | None]:
        """A result's `noise` and `phase_noise`, from that of every row."""
        return float(np.sqrt(np.mean(sigma**2))), None

    # Terms

    def gained(self, channels: Channels) -> np.ndarray:
        """`(readings, count)`, what each part of a gain's logarithm adds to that of a reading."""
        return np.ones((len(channels.pair), 1))

    def blurred(self, channels: Channels) -> np.ndarray:
        """`(readings, count)`, the independent ways in which a misshapen optode shows in them."""
        return self.gained(channels)

    def own_errors(self, channels: Channels, light: Sequence[Light]) -> dict[str, np.ndarray]:
        """Further errors that an instrument of this kind can make: by the name that a message
        gives them, `(readings, count)` in the logarithm of the readings."""
        return {}
