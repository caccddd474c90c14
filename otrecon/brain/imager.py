"""From a recording to haemoglobin on the cortex."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from forward.support.checks import choice, length
from forward.support.errors import InputError, warn
from forward.support.memory import require_memory
from inverse.support import DataWarning
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.registration import FARTHEST
from otrecon.brain import cleaning
from otrecon.brain.cap import Cap, Media, solve_cap
from otrecon.brain.frames import MOST_FRAMES, Span
from otrecon.brain.parcels import parcel_shares
from otrecon.brain.placement import place
from otrecon.brain.responses import Response
from otrecon.brain.series import ByCondition
from otrecon.brain.session import Session
from otrecon.brain.unmixing import unmixing
from otrecon.io.measurements import wavelength_index
from otrecon.io.recording import Recording, as_span
from otrecon.io.spectra import Extinction

# In mm. Beyond that separation, little but stray light reaches a detector on a head.
MAX_SEPARATION = 45.0
CELL = 3.0
WITHIN = 30.0


class BrainImager:
    """Places a cap on a head, and solves for its light once. Call it on each recording.

    Args:
        recording: any that was taken with the cap. Its landmarks place the optodes; without any,
            3D optodes must be in the anatomy's frame.
        anatomy: a head with tissue `names`; by default `atlas()`.
        anchors: for a flat layout, the optode or the point (x, y) that lies on each of two or more
            10-5 points, as in `{"C3": "S2", "C1": (35, 0)}`. Without them, and without landmarks
            in its plane, it is imaged on a block of the head's tissues.
        media: a `Medium` for each label, or a function from the wavelength in nm to those. By
            default they are `tissue`'s.
        max_separation: in mm. Longer pairs are left out.
        cell, within: in mm, as in `Anatomy.mesh`.
        max_distance: in mm, as in `Anatomy.register`.
        split: as in `Model`.

    Attributes:
        anatomy, mesh, probe: the head, its cells near the cap, and the optodes on it.
        cortex: the mask `(cells,)` of those that are mostly grey matter.
    """

    def __init__(
        self,
        recording: Recording,
        anatomy: Anatomy | None = None,
        *,
        anchors: Mapping[str, Any] | None = None,
        media: Media | None = None,
        max_separation: float = MAX_SEPARATION,
        cell: float = CELL,
        within: float = WITHIN,
        max_distance: float = FARTHEST,
        split: str | bool = False,
        progress: bool = True,
    ) -> None:
        if isinstance(recording, Cap):  # as `load` has it
            self._hold(recording)
            return
        _require_recording(recording)
        if not isinstance(anatomy, Anatomy | None):
            raise InputError(f"anatomy must come from read_anatomy or atlas, got {anatomy!r:.60}.")
        if len(recording.wavelengths) < 2:
            raise InputError("One wavelength cannot tell HbO from HbR. Call reconstruct_series.")
        pairs = np.argwhere(recording.separations <= length(max_separation, "max_separation"))
        if not len(pairs):
            raise InputError(
                f"No pair is within {max_separation:g} mm: the nearest is "
                f"{recording.separations.min():.3g} mm apart. Check the unit of length, or raise "
                "max_separation."
            )
        placed = place(recording, anatomy, anchors, pairs, max_distance)
        mesh = placed.anatomy.mesh(cell, placed.optodes, within)
        self._hold(solve_cap(recording, placed, pairs, mesh, media, split, progress))

    def _hold(self, cap: Cap) -> None:
        self.cap = cap
        self.anatomy = cap.anatomy
        self.mesh = cap.mesh
        self.probe = cap.probe
        self.cortex = cap.cortex

    def __call__(
        self,
        recording: Recording,
        stimulus: str | Literal[False] | None = None,
        *,
        minus: str | None = None,
        window: Span | None = None,
        baseline: Span | None = None,
        span: Span | None = None,
        prune: bool = True,
        band: ArrayLike | Literal["auto"] | None = "auto",
        scalp: bool = True,
        extinction: Extinction | None = None,
        max_frames: int = MOST_FRAMES,
    ) -> Any:
        """The mean response to a stimulus, as a `BrainSeries`.

        With several conditions and none named, it is a dictionary with one for each.

        Args:
            stimulus: its name. False images the recording as it runs, as does one without stimuli.
            minus: another condition, whose response is taken off.
            window, baseline: `(start, stop)` in s, as in `Recording.block_average`. Without a
                stimulus they are on the recording's clock, and by default all of it.
            span: the seconds to map and to test. By default several are tested as one family, and
                the strongest is shown.
            prune: leave out the pairs that are saturated, dark or noisy.
            band: `(low, high)` in Hz to keep, or None for no filter. "auto" is 0.01 to 0.5 Hz, but
                starts lower for a slow task.
            scalp: fit the scalp's changes apart, so that they stay out of the image.
            extinction: by default `Extinction.standard()`.
            max_frames: the most to image. More samples are averaged.
        """
        _require_recording(recording)
        recording = self.cap.in_order(recording)
        self.cap.check(recording)
        names = cleaning.conditions(recording, stimulus, minus)
        window, baseline, span = (
            None if value is None else as_span(value, name)
            for name, value in (("window", window), ("baseline", baseline), ("span", span))
        )
        if isinstance(band, str):
            choice(band, "band", ("auto",), ", (low, high) in Hz, or None")
            low, high = cleaning.usual_band(recording)
            # A lasting change from a baseline is no drift.
            band = (low if names or baseline is None else 0.0), high
        frames = min(max_frames, len(recording.times))
        require_memory(
            32 * frames * len(self.mesh.volumes) * max(len(names), 1),
            f"A series of up to {frames:,} frames on {len(self.mesh.volumes):,} cells",
            "Lower max_frames.",
        )
        mixing = unmixing(extinction or Extinction.standard(), recording)
        session = Session.of(self.cap, recording, mixing, prune, band, scalp)
        if session.depth_note:
            warn(session.depth_note, DataWarning)

        cleaned = session.recording
        spans = None if span is None else [span]
        if not names:
            return session.image("", Response.along(cleaned, window, baseline, spans, max_frames))
        if minus is not None:
            # Both conditions take the window and the spans of the longer one.
            lasting = {name: np.median(cleaned.durations[name]) for name in (*names, str(minus))}
            longest = {
                name: max(lasting.values()) + 0 * cleaned.durations[name] for name in lasting
            }
            cleaned = replace(cleaned, durations={**cleaned.durations, **longest})
        found = ByCondition()
        for name in names:
            response = Response.after(cleaned, name, window, baseline, spans, max_frames)
            if minus is not None:
                other = Response.after(cleaned, str(minus), window, baseline, spans, max_frames)
                response = response.minus(other)
                name = f"{name} - {minus}"
            found[name] = session.image(name, response)
        return found if len(found) > 1 else next(iter(found.values()))

    def paths(self, source: int, detector: int, wavelength: float | None = None) -> np.ndarray:
        """`(cells,)` in mm: how far the light of a pair, counted from 0, travels in each cell.

        That is its sensitivity, −∂ ln reading / ∂μa. By default it is the mean of the wavelengths.
        """
        (rows,) = np.nonzero((self.cap.pairs == (source, detector)).all(axis=1))
        if not rows.size:
            raise InputError(
                f"Source {source} and detector {detector}, counted from 0, are no pair of up to "
                f"{self.cap.separations.max():.0f} mm in {self.probe}."
            )
        paths = self.cap.paths
        if wavelength is not None:
            paths = [paths[wavelength_index(self.cap.wavelengths, wavelength)]]
        return np.mean([each[rows].toarray()[0] for each in paths], axis=0, dtype=float)

    def shares(self, volume: Anatomy) -> dict[int, np.ndarray]:
        """By label `(sources, detectors)`: the share of a pair's path in the cortex that lies in
        that parcel. NaN for a pair that is too long, or never gets there.

        `volume` is from `read_anatomy`, in the anatomy's frame.
        """
        paths = self.cap.mean_paths.astype(float)
        whole = paths @ self.cortex
        parts = parcel_shares(volume, self.mesh, self.cortex)
        shares = {}
        for label in volume.present:
            shares[label] = np.full((len(self.probe.sources), len(self.probe.detectors)), np.nan)
            own = paths @ parts[label] if label in parts else 0
            shares[label][tuple(self.cap.pairs.T)] = own / np.where(whole > 0, whole, np.nan)
        return shares

    def __repr__(self) -> str:
        colours = "/".join(f"{nm:g}" for nm in self.cap.wavelengths)
        cells = f"{len(self.cortex):,} cells, {self.cortex.sum():,} of them cortex"
        return f"BrainImager(up to {len(self.cap.pairs):,} pairs at {colours} nm; {cells})"


def _require_recording(recording: object) -> None:
    if not isinstance(recording, Recording):
        raise InputError(f"Expected a Recording, got {recording!r:.60}. Call read_recording.")
