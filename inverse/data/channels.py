"""Which readings count, and how they are laid out as real rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from forward.probe import Probe
from forward.support.checks import positive
from forward.support.errors import InputError
from inverse.data.readings import as_readings, noise_level, usable_readings
from inverse.model import ForwardModel, reading_axes
from inverse.options import Options
from inverse.support import Array, namespace

NOMINAL_NOISE = 0.01  # the unit of a noise that is not stated, and where its estimate starts


@dataclass(frozen=True, eq=False)
class Channels:
    """The usable readings. Their amplitudes are the first rows, and their phases, if any, the rest.

    Attributes:
        usable: mask `(wavelengths, sources, detectors, ...)`.
        given_shape: that of the user's data, which may lack the first axis.
        stated_noise: for amplitudes and then phases: shaped as `usable`, or None to estimate it.
        relative: whether there is a reference.
        pairing: the noise of a ratio to the reference, over that of one reading.
    """

    probe: Probe
    usable: np.ndarray
    given_shape: tuple[int, ...]
    stated_noise: tuple[np.ndarray | None, ...]
    relative: bool
    pairing: float
    fit_gains: bool

    def __post_init__(self) -> None:
        if not self.usable.reshape(len(self.usable), -1).any(axis=1).all():
            raise InputError(
                "No usable reading is left (at one wavelength at least): all are NaN, zero or "
                "negative in data or reference. Pass linear amplitudes, not their logarithms."
            )
        if not self.freedom:
            raise InputError(
                f"Gains alone would explain all {self.usable.sum()} usable readings, and leave "
                "nothing to image. Add optodes, or turn fit_gains off and use a reference."
            )

    @property
    def kinds(self) -> int:
        """1 for amplitudes, and 2 with phases."""
        return len(self.stated_noise)

    @property
    def phased(self) -> bool:
        return self.kinds == 2

    @cached_property
    def indices(self) -> tuple[np.ndarray, ...]:
        """Each reading's wavelength, source and detector."""
        return np.nonzero(self.usable)[:3]

    @cached_property
    def separations(self) -> np.ndarray:
        """`(readings, dim)`, from the source to the detector, in mm."""
        return self.probe.detectors[self.indices[2]] - self.probe.sources[self.indices[1]]

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.separations, axis=1)

    @cached_property
    def sigma(self) -> np.ndarray:
        """`(rows,)`, the nominal noise."""
        nominal = np.full(self.usable.shape, NOMINAL_NOISE)
        levels = [nominal if level is None else level for level in self.stated_noise]
        return self.pairing * np.concatenate([level[self.usable] for level in levels])

    @cached_property
    def block(self) -> np.ndarray:
        """`(rows,)`. Rows of one wavelength and kind (amplitude, phase) share a noise level."""
        return np.concatenate([self.indices[0] + k * len(self.usable) for k in range(self.kinds)])

    @property
    def stated(self) -> np.ndarray:
        """`(blocks,)`, whether the user gave that level."""
        return np.repeat([level is not None for level in self.stated_noise], len(self.usable))

    @cached_property
    def optodes(self) -> np.ndarray:
        """`(readings, wavelengths × optodes)`: 1 at each reading's source and at its detector."""
        colours, sources, detectors = self.usable.shape[:3]
        colour, source, detector = self.indices
        members = np.zeros((len(colour), colours, sources + detectors))
        for optode in (source, sources + detector):
            members[np.arange(len(colour)), colour, optode] = 1
        return members.reshape(len(colour), -1)

    @property
    def gains(self) -> np.ndarray:
        """The columns of `optodes` whose gains are free: all or none."""
        return self.optodes if self.fit_gains else np.zeros((len(self.indices[0]), 0))

    @cached_property
    def freedom(self) -> int:
        """Rows, less the gains that they determine."""
        rank = np.linalg.matrix_rank(self.gains.T @ self.gains) if self.fit_gains else 0
        return self.kinds * int(self.usable.sum() - rank)

    def rows(self, values: Array) -> Array:
        """Complex `(readings, ...)` as real `(rows, ...)` in units of the nominal noise."""
        xp = namespace(values)
        stacked = xp.concatenate([values.real, values.imag]) if self.phased else values.real
        return (stacked.T / self.sigma).T

    def join(self, parts: Array) -> Array:
        """Real parts, followed by imaginary ones if there is phase, as one array."""
        half = len(parts) // 2
        return parts[:half] + 1j * parts[half:] if self.phased else parts

    def scatter(self, values: np.ndarray, missing: float) -> np.ndarray:
        """Values of the usable readings, put back into an array shaped as `usable`."""
        array = np.full(self.usable.shape, missing, values.dtype)
        array[self.usable] = values
        return array

    def block_mean(self, rows: np.ndarray) -> np.ndarray:
        """`(blocks,)`, the mean of `(rows,)` within each."""
        return np.bincount(self.block, rows) / np.bincount(self.block)


def data_axes(model: ForwardModel, wavelengths: int | None) -> dict[str, int | None]:
    """The axes of the user's data, given the number of initial media if there is a list."""
    return {**({"wavelengths": wavelengths} if wavelengths else {}), **reading_axes(model)}


def read(
    model: ForwardModel, data: ArrayLike, wavelengths: int | None, options: Options
) -> tuple[Channels, np.ndarray, np.ndarray | None]:
    """Check the user's readings. Returns data and reference too, with a wavelength axis."""
    axes, modulated = data_axes(model, wavelengths), bool(model.frequency_mhz)
    given = as_readings(data, "data", axes, modulated)
    values, reference = given if wavelengths else given[None], None
    usable = usable_readings(values, "data", signed=options.misfit == "linear")
    if options.reference is not None:
        reference = as_readings(options.reference, "reference", axes, modulated)
        reference = reference.reshape(values.shape)
        if np.iscomplexobj(reference) != np.iscomplexobj(values):
            raise InputError(
                "One of data and reference is complex and the other real. Give both with "
                "phase, or both as amplitudes: abs(readings)."
            )
        usable &= usable_readings(reference, "reference", signed=False)
    ratio = positive(options.reference_noise_ratio, "reference_noise_ratio", or_zero=True)

    levels = [noise_level(options.noise, "noise", 1.0, usable)]
    if np.iscomplexobj(values):
        levels.append(noise_level(options.phase_noise, "phase_noise", np.pi / 180, usable))
    elif not (options.phase_noise is None or isinstance(options.phase_noise, str)):
        raise InputError(
            "phase_noise was given, but the data are real and have no phase. Leave it out, "
            "or pass complex readings: amplitude * exp(-1j * radians(lag))."
        )
    relative = reference is not None
    pairing = float(np.hypot(1, ratio * relative))
    channels = Channels(
        model.probe, usable, given.shape, tuple(levels), relative, pairing, bool(options.fit_gains)
    )
    return channels, values, reference
