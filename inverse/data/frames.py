"""The frames of a series, checked, as changes from their reference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import real_array
from forward.support.errors import InputError
from forward.support.memory import require_memory
from inverse.data.checks import as_readings, usable_readings
from inverse.data.files import Recorded, check_instrument, order_of_reference, wavelength_indices
from inverse.data.observations import checked_readings
from inverse.data.reading import Reading
from inverse.data.rows import Rows
from inverse.data.subject import Subject
from inverse.options import Options


@dataclass(frozen=True, eq=False)
class Frames:
    """Attributes:
    values: `(times, ...)`, NaN where a reading does not count.
    reference: shaped as one frame.
    times: `(times,)` in s, if they are known.
    """

    values: np.ndarray
    reference: np.ndarray
    times: np.ndarray | None

    @classmethod
    def of(
        cls,
        frames: ArrayLike | Recorded,
        reference: ArrayLike | None,
        times: ArrayLike | None,
        subject: Subject,
        options: Options,
    ) -> Frames:
        if Reading.of(subject.instrument, False).axes:
            raise InputError(
                "A series takes steady or modulated light, with one reading for each pair. Pass a "
                "pulse's total with a steady model, or call reconstruct on single frames."
            )
        order = order_of_reference(frames, reference, options.parameters)
        if isinstance(frames, Recorded):
            _require_room(len(frames.times), subject)
            times = frames.times if times is None else times
            frames, reference = _from_recording(frames, reference, subject, options)
        elif reference is None:
            raise InputError("Bare frames need a reference: the mean of those at rest, say.")
        elif isinstance(frames, np.ndarray | list | tuple) and np.iterable(frames):
            _require_room(len(frames), subject)
        modulated = bool(subject.instrument.frequency_mhz)
        values = as_readings(frames, "frames", {"times": None, **subject.axes}, modulated)
        values[~usable_readings(values, "frames", signed=False)] = np.nan
        clock = None if times is None else real_array(times, "times")
        if clock is not None and clock.shape != (len(values),):
            raise InputError(
                f"times has shape {clock.shape}, expected one per frame, {len(values)}."
            )
        at_rest = checked_readings(reference, "reference", subject, options)
        return cls(values, at_rest if order is None else at_rest[order], clock)

    @property
    def still(self) -> np.ndarray:
        """A frame without change, in the channels that any frame has."""
        like = np.abs(self.reference) if np.isrealobj(self.values) else self.reference + 0j
        counts = ~np.isnan(self.values).all(axis=0) & (like != 0)
        return np.where(counts, like, np.nan)

    def as_rows(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The changes `(rows, times)`, with zeros in their gaps, and the mask of those."""
        usable = rows.channels.usable.reshape(self.reference.shape)
        with np.errstate(invalid="ignore"):
            ratios = (self.values[:, usable] / self.reference[usable]).T
        missing = np.isnan(ratios)
        return rows.of(np.log(np.where(missing, 1, ratios))), rows.for_each_part(missing)


def _require_room(count: int, subject: Subject) -> None:
    cells = len(subject.mesh.volumes)
    readings = np.prod(list(subject.axes.values()), dtype=float)
    require_memory(
        8 * count * (2 * len(subject.media) * cells + 3 * readings),
        f"A series of {count:,} frames on {cells:,} cells",
        "Average frames, or pass a window of them.",
    )


def _from_recording(
    recording: Recorded, reference: ArrayLike | None, subject: Subject, options: Options
) -> tuple[np.ndarray, ArrayLike]:
    """Its frames and the reference, at the wavelengths of the fit."""
    check_instrument(recording, "frames", subject)
    colours = wavelength_indices(recording, "frames", subject, options.parameters)
    chosen = colours[0] if subject.is_single else colours
    before = recording.times[recording.times < 0]
    mean = recording.mean((before[0], 0.0) if len(before) else None)
    if reference is None or np.shape(reference) == mean.shape:
        reference = np.asarray(mean if reference is None else reference)[chosen]
    return recording.readings[:, chosen], reference
