"""The usable readings as one real vector, in units of their nominal noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forward.support.checks import choice
from forward.support.errors import InputError
from forward.support.memory import require_memory
from inverse.data.channels import Channels
from inverse.data.reading import Reading
from inverse.result import Result
from inverse.support import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """The first part of every reading, then the second if there is one.

    Attributes:
        nominal: for each part the relative noise, shaped as `channels.usable`.
        known: for each part, whether the user stated that. If not, only its shape counts.
        classes: shaped likewise. Readings of one number share a noise level.
        pairing: the noise of a ratio to the reference, over that of one reading.
        gain_scope, delay_scope: the values of `fit_gains` and `fit_delays`.
    """

    reading: Reading
    channels: Channels
    nominal: tuple[np.ndarray, ...]
    known: tuple[bool, ...]
    classes: np.ndarray
    pairing: float
    gain_scope: bool | str
    delay_scope: bool | str

    def __post_init__(self) -> None:
        if self.freedom <= 0:
            raise InputError(
                f"Gains{' and delays' * bool(self.delay_scope)} alone would explain all "
                f"{len(self.channels.pair)} usable readings, and leave nothing to image. Add "
                'optodes, fit one gain for all by fit_gains="global", or turn fit_gains off and '
                "use a reference."
            )

    def __len__(self) -> int:
        return self.reading.parts * len(self.channels.pair)

    def of(self, values: Array) -> Array:
        """Changes `(readings, ...)` of the readings' logarithms, as `(rows, ...)`."""
        return (self.reading.split(values).T / self.sigma).T

    def logarithms(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `of`, for `(rows,)`."""
        return np.asarray(self.reading.join(rows * self.sigma))

    def of_readings(self, readings: np.ndarray) -> np.ndarray:
        """The indices of the rows of the readings with these indices."""
        count = len(self.channels.pair)
        return np.concatenate([readings + k * count for k in range(self.reading.parts)])

    def for_each_part(self, values: np.ndarray) -> np.ndarray:
        """Real `(readings, ...)`, repeated to `(rows, ...)`."""
        return np.concatenate([values] * self.reading.parts)

    @cached_property
    def sigma(self) -> np.ndarray:
        """`(rows,)`, the nominal noise."""
        usable = self.channels.usable
        return self.pairing * np.concatenate([level[usable] for level in self.nominal])

    @cached_property
    def block(self) -> np.ndarray:
        """`(rows,)`. Rows of one part, wavelength and class share a noise level."""
        own = self.channels.colour * (self.classes.max() + 1) + self.classes[self.channels.usable]
        own = np.unique(own, return_inverse=True)[1]
        return np.concatenate([own + k * (own.max() + 1) for k in range(self.reading.parts)])

    @property
    def stated(self) -> np.ndarray:
        """`(blocks,)`, whether the user gave that level."""
        return np.repeat(self.known, (self.block.max() + 1) // self.reading.parts)

    def block_mean(self, rows: np.ndarray) -> np.ndarray:
        """`(blocks,)`, the mean of `(rows,)` within each."""
        return np.bincount(self.block, rows) / np.bincount(self.block)

    def typical_noise(self, levels: np.ndarray) -> tuple[float, float | None]:
        """One reading's noise, relative and in degrees, given each block's over the nominal."""
        sigma = self.sigma * levels[self.block] / self.pairing
        return self.reading.typical_noise(self.channels, sigma)

    def gave(self, earlier: Result) -> bool:
        """Whether a result came from this kind of reading."""
        has_phase = self.typical_noise(np.ones(len(self.stated)))[1] is not None
        return (
            (earlier.phase_noise is not None) == has_phase
            and np.asarray(earlier.residual).ndim == len(self.channels.given_shape)
            and all(earlier.settings.get(k) == now for k, now in self.reading.settings.items())
        )

    @cached_property
    def gains(self) -> np.ndarray:
        """`(readings, count)`, what each free log gain adds to the logarithm of a reading."""
        return in_each_way(self._offsets(self.gain_scope), self.reading.gained(self.channels))

    @cached_property
    def delays(self) -> np.ndarray:
        """`(readings, count)`: 1 where a reading's pair takes a free delay."""
        return self._offsets(self.delay_scope)

    @cached_property
    def freedom(self) -> int:
        """Rows, less the gains and delays that they determine."""
        offsets = [x for x in (self.reading.split(self.gains), self.delays) if x.size]
        return len(self) - sum(int(np.linalg.matrix_rank(x.T @ x, hermitian=True)) for x in offsets)

    def _offsets(self, scope: bool | str) -> np.ndarray:
        members = self.channels.members(scope)
        count = len(self.channels.pair)
        require_memory(
            8 * 8 * count * members.shape[1],
            f"A fit of {members.shape[1]:,} gains or delays to {count:,} readings",
            "Join gates, or fit one for each optode and not for each pair.",
        )
        return members[self.channels.pair]


def in_each_way(columns: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """`(readings, count)` once for each column of `ways` `(readings, ways)`, side by side."""
    return np.hstack([columns * way[:, None] for way in ways.T])


def checked_scope(value: bool | str, name: str, allowed: tuple[bool | str, ...]) -> bool | str:
    """The value of `fit_gains` or `fit_delays`, if this kind of reading takes it."""
    scope = value if isinstance(value, str) else bool(value)
    if isinstance(scope, str):
        choice(scope, name, ("global", "pairs"), " (for a pulse), or True for one at each optode")
    if scope and scope not in allowed:
        raise InputError(
            f"{name}={value!r} is for a model with gates_ns or moments. For other light, "
            "fit_gains=True fits a factor and a phase offset at each optode, and "
            'fit_gains="global" one for all.'
        )
    return scope
