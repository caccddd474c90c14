"""The samples of the channels that were measured, which on a large cap are few of all pairs."""

from dataclasses import dataclass, replace

import numpy as np

from forward.support.memory import require_memory


@dataclass(frozen=True, eq=False)
class Channels:
    """A column of samples for each wavelength, source and detector that has any.

    Attributes:
        indices: `(channels, 3)`, the wavelength, source and detector of each, from 0.
        samples: `(times, channels)`, NaN where one is missing.
        shape: how many wavelengths, sources and detectors there are.
    """

    indices: np.ndarray
    samples: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, readings: np.ndarray) -> "Channels":
        """From `(times, wavelengths, sources, detectors)`."""
        measured = np.zeros(readings.shape[1:], bool)
        for frames in np.array_split(readings, readings.size // 2**22 + 1):
            measured |= ~np.isnan(frames).all(axis=0)
        kind = complex if np.iscomplexobj(readings) else float
        samples = readings[:, measured].astype(kind, copy=False)
        return cls(np.argwhere(measured), samples, measured.shape)

    def select(self, kept: np.ndarray) -> "Channels":
        """The channels where `kept` `(channels,)` is true."""
        if kept.all():
            return self
        return Channels(self.indices[kept], self.samples[:, kept], self.shape)

    def with_samples(self, samples: np.ndarray) -> "Channels":
        """The same channels, with other samples `(times, channels)`."""
        return replace(self, samples=samples)

    def at_wavelengths(self, kept: np.ndarray) -> "Channels":
        """The channels of some wavelengths, given as indices, and counted anew in that order."""
        chosen = self.select(np.isin(self.indices[:, 0], kept))
        indices = chosen.indices.copy()
        indices[:, 0] = (indices[:, :1] == kept).argmax(axis=1)
        return Channels(indices, chosen.samples, (len(kept), *self.shape[1:]))

    def pick(self, values: np.ndarray) -> np.ndarray:
        """The channels' own `(channels,)` of `values` that broadcast over all pairs."""
        return np.broadcast_to(values, self.shape)[tuple(self.indices.T)]

    def spread(self, values: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        """`values` `(..., channels)` over all pairs, `(..., wavelengths, sources, detectors)`."""
        shape = (*values.shape[:-1], *self.shape)
        require_memory(
            2 * values.itemsize * np.prod(shape, dtype=float),
            f"An array of {' × '.join(f'{size:,}' for size in shape)}, for all pairs of optodes,",
            "Take a block average or a mean over a window first, or use channels.samples.",
        )
        dense = np.full(shape, elsewhere, values.dtype)
        dense[(..., *self.indices.T)] = values
        return dense


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis of all but NaN, which it is where nothing is known."""
    known = ~np.isnan(values)
    return values.sum(axis=0, where=known) * (1 / nonzero(known.sum(axis=0)))


def nonzero(values: np.ndarray) -> np.ndarray:
    """`values` with NaN for 0, and for a negative real number: a dark channel has no scale."""
    return np.where(values != 0 if np.iscomplexobj(values) else values > 0, values, np.nan)


def log_ratios(samples: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """ln(samples / scale), and NaN where that ratio is not positive."""
    with np.errstate(invalid="ignore"):
        return np.log(nonzero(samples / scale))
