"""The frames to image: the mean response to a stimulus, or a stretch of the recording."""

from dataclasses import dataclass, replace

import numpy as np

from forward.support.errors import InputError
from otrecon.io.channels import mean_of_known
from otrecon.io.recording import Recording, during

Span = tuple[float, float]
# Blood flow is slow, and each frame costs an image.
MOST_FRAMES = 200


@dataclass(frozen=True, eq=False)
class Changes:
    """Attributes:
    frames: the readings to image. Their `stimuli` are empty unless they are a mean over trials.
    rest: `(wavelengths, sources, detectors)`, what they differ from.
    averaged: how many samples each frame is the mean of.
    """

    frames: Recording
    rest: np.ndarray
    averaged: int

    @classmethod
    def after(
        cls,
        response: Recording,
        window: Span | None,
        baseline: Span | None,
        most: int = MOST_FRAMES,
    ) -> "Changes":
        """Of a block average, with the `window` and the `baseline` that it was made with."""
        rest = response.mean(baseline or (response.times[0], 0))
        return cls._within(response, rest, window, most)

    @classmethod
    def along(
        cls,
        recording: Recording,
        window: Span | None,
        baseline: Span | None,
        most: int = MOST_FRAMES,
    ) -> "Changes":
        """From a `baseline` on the recording's clock, or else from the mean of all."""
        if baseline is not None:
            during(recording.times, baseline, "baseline")  # so that an error names it
        return cls._within(replace(recording, stimuli={}), recording.mean(baseline), window, most)

    @classmethod
    def _within(
        cls, whole: Recording, rest: np.ndarray, window: Span | None, most: int
    ) -> "Changes":
        if not isinstance(most, int | np.integer) or most < 1:
            raise InputError(f"frames must be a whole number from 1, got {most!r}.")
        kept = slice(None) if window is None else during(whole.times, window, "window")
        times = whole.times[kept]
        each = -(-len(times) // most)
        channels = whole.channels.with_samples(binned(whole.channels.samples[kept], each))
        return cls(replace(whole, channels=channels, times=binned(times, each)), rest, each)

    def keep(self, channels: np.ndarray) -> "Changes":
        """Only some channels, as in `Recording.keep`."""
        frames = self.frames.keep(channels)
        return replace(
            self, frames=frames, rest=np.where(np.isnan(frames.mean()), np.nan, self.rest)
        )


def binned(values: np.ndarray, each: int) -> np.ndarray:
    """The means of `each` neighbours along the first axis, without NaN."""
    if each == 1:
        return values
    cuts = np.arange(each, len(values), each)
    return np.array([mean_of_known(part) for part in np.split(values, cuts)])
