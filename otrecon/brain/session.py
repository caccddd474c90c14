"""One cleaned recording under a cap, and the image of each of its responses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from forward.support.errors import InputError, warn
from inverse.assumptions import MOST_LINEAR
from inverse.support import DataWarning
from otrecon.brain import cleaning
from otrecon.brain.baseline import moving_baseline
from otrecon.brain.cap import Cap
from otrecon.brain.estimator import Estimator, Noise, tells_scalp_apart
from otrecon.brain.responses import Response, fluctuations
from otrecon.brain.series import BrainSeries
from otrecon.brain.significance import FEWEST_TRIALS, LEVEL, Significance
from otrecon.brain.unmixing import HAEMOGLOBIN
from otrecon.io.channels import nonzero
from otrecon.io.recording import Recording, during


@dataclass(frozen=True, eq=False)
class Session:
    """Attributes:
    recording: with only the pairs that count, at every wavelength.
    used: the mask `(pairs,)` of those among the cap's.
    unmixing: `(2, wavelengths)`, from μa to HbO and HbR in µM.
    """

    cap: Cap
    recording: Recording
    used: np.ndarray
    dropped: dict[str, list[str]]
    unmixing: np.ndarray
    band: list[float] | None
    scalp: bool

    @classmethod
    def of(
        cls,
        cap: Cap,
        recording: Recording,
        unmixing: np.ndarray,
        prune: bool,
        band: ArrayLike | None,
        scalp: bool,
    ) -> "Session":
        lit = np.isfinite(nonzero(recording.mean()))
        near = np.zeros(lit.shape[1:], bool)
        near[tuple(cap.pairs.T)] = True
        modelled = near.copy()
        modelled[near] = np.all([each.sum(axis=1) > 0 for each in cap.paths], axis=0)
        causes = {
            "too long": ~near,
            "missing or dark at a wavelength": ~lit.all(axis=0),
            "too near or too far for the model's cells": ~modelled,
        }
        channels = recording.channels
        kept = channels.spread(np.ones(len(channels.indices), bool), elsewhere=False).any(axis=0)
        dropped = {}
        for reason, pairs in causes.items():
            if (kept & pairs).any():
                dropped[reason] = cleaning.pair_names(recording, kept & pairs)
            kept &= ~pairs
        if not kept.any():
            raise InputError(f"No pair can be imaged: {cleaning.counted(dropped)}.")
        recording = recording.keep(kept)
        if prune:
            recording, faulty = cleaning.pruned(recording)
            dropped |= faulty
        ends = None
        if band is not None:
            recording = cleaning.filtered(recording, band)
            ends = np.asarray(band, float).tolist()
        used = np.isfinite(recording.mean()).all(axis=0)[tuple(cap.pairs.T)]
        return cls(cap, recording, used, dropped, unmixing, ends, scalp)

    @property
    def depth_note(self) -> str:
        """What to say if the scalp was to be taken out, and cannot be told from the cortex."""
        separations = self.cap.separations[self.used]
        if not self.scalp or tells_scalp_apart(separations):
            return ""
        return (
            f"No pair is under half of the longest, {separations.max():.0f} mm, so only "
            "the scalp's broadest changes are taken out. A patch of it would pass for cortex."
        )

    def image(self, condition: str, response: Response) -> BrainSeries:
        """The variances come from the mean, and then one linear map images it and each trial."""
        y = self._by_pair(response.mean)
        by_span = self._by_pair(response.by_span)
        estimator = self._estimator(by_span if condition else y, response.count)
        seen, to_seen = _seen(estimator)

        test = None
        if len(response.trials) > 1:
            trials = [self._unmixed(to_seen @ self._by_pair(each)) for each in response.trials]
            test = Significance.of(np.array(trials))
        shown = _strongest(self._unmixed(to_seen @ by_span), test)
        span = response.spans[shown]

        def by_name(values: np.ndarray, cells: np.ndarray, elsewhere: float = 0) -> dict:
            """From `(2, cells, ...)` to `(..., all cells)` each."""
            whole = np.full((2, *values.shape[2:], len(self.cap.cortex)), float(elsewhere))
            whole[..., cells] = np.moveaxis(values, 1, -1)
            return dict(zip(HAEMOGLOBIN, whole, strict=True))

        absorption = estimator.to_cortex @ y
        change = by_name(self._unmixed(absorption), estimator.cells)
        doubts = [
            self._band_doubt if condition else None,
            response.doubt,
            *self._baseline_doubts(response, estimator),
            self._too_large(condition, absorption, estimator.cells),
        ]
        said = [doubt for doubt in doubts if doubt]
        for doubt in said:
            warn(doubt, DataWarning)
        message = " ".join([self._message(condition, response.counts, span, test, shown), *said])
        frames = during(response.times, span, "span")
        in_scalp = self._unmixed(np.einsum("wp,wpt->wt", estimator.to_scalp, y))
        pairs = np.zeros(self.recording.channels.shape[1:], bool)
        pairs[tuple(self.cap.pairs[self.used].T)] = True
        return BrainSeries(
            change=change,
            times=response.times,
            misfit=estimator.misfit(y),
            mesh=self.cap.mesh,
            probe=self.cap.probe,
            initial=self.cap.media[0],
            roi=self.cap.cortex,
            sensitivity=estimator.sensitivity,
            beta=1 / estimator.variance,
            noise=float(np.sqrt(np.median(estimator.scatter))),
            phase_noise=None,
            message=message,
            settings={
                "band": self.band,
                "superficial": self.scalp,
                "on_block": self.cap.on_block,
                "doubted": bool(said),
            },
            anatomy=self.cap.anatomy,
            condition=condition,
            trials=len(response.trials),
            span=span,
            maps={name: values[frames].mean(axis=0) for name, values in change.items()},
            t=None if test is None else by_name(test.t[..., shown], seen),
            p=None if test is None or test.p is None else by_name(test.p[..., shown], seen, 1),
            threshold=None if test is None else test.threshold,
            scalp=dict(zip(HAEMOGLOBIN, in_scalp, strict=True)),
            dropped=self.dropped,
            pairs=pairs,
        )

    def _estimator(self, y: np.ndarray, count: float) -> Estimator:
        """For densities `(wavelengths, pairs, any)` that are the mean of `count` trials."""
        noise = Noise.of(self._by_pair(fluctuations(self.recording)), count)
        return Estimator.of(self.cap, self.used, y, noise, self.scalp)

    def _baseline_doubts(self, response: Response, estimator: Estimator) -> list[str | None]:
        """A contrast has its conditions', or one's return would pass for the other's start.

        Each takes its own estimator: the contrast's knows nothing of the scalp that they share.
        """
        _, to_seen = _seen(estimator)

        def oxygenated(densities: np.ndarray) -> np.ndarray:
            return self._unmixed(to_seen @ self._by_pair(densities))[0]

        doubts = [moving_baseline(response, oxygenated)]
        for part in response.parts:
            own = self._estimator(self._by_pair(part.by_span), part.count)
            doubts += self._baseline_doubts(part, own)
        return doubts

    @property
    def _band_doubt(self) -> str | None:
        return None if self.band is None else cleaning.band_doubt(self.recording, self.band)

    def _too_large(self, condition: str, absorption: np.ndarray, cells: np.ndarray) -> str | None:
        """Of the changes `(wavelengths, cells, times)` in 1/mm."""
        resting = np.array([medium.mua[cells] for medium in self.cap.media])
        largest = np.max(np.abs(absorption).max(axis=2) / resting)
        if largest <= MOST_LINEAR:
            return None
        after = f" after {condition!r}" * bool(condition)
        return (
            f"The cortex's absorption changes by {largest:.0%}{after}, which no brain does. Much "
            "of it is probably scalp or motion: do not trust the size."
        )

    def _idle_optodes(self) -> list[str]:
        """The names of those that are near enough to another, but have no usable pair."""
        idle = []
        for names, ends in zip(cleaning.own_names(self.recording), self.cap.pairs.T, strict=True):
            idle += [names[k] for k in np.setdiff1d(ends, ends[self.used])]
        return idle

    def _by_pair(self, values: np.ndarray) -> np.ndarray:
        """From `(any, channels)` to `(wavelengths, pairs, any)`."""
        order = np.lexsort(self.recording.channels.indices.T[::-1])
        return values.T[order].reshape(len(self.cap.wavelengths), -1, len(values))

    def _unmixed(self, absorption: np.ndarray) -> np.ndarray:
        return np.tensordot(self.unmixing, absorption, 1)

    def _message(
        self,
        condition: str,
        counts: tuple[int, ...],
        span: tuple[float, float],
        test: Significance | None,
        shown: int,
    ) -> str:
        lines = [self.cap.how, f"Pairs used: {self.used.sum()}."]
        if self.dropped:
            lines[-1] += f" Dropped: {cleaning.counted(self.dropped)}."
        if idle := self._idle_optodes():
            lines[-1] += f" Without a usable pair: {', '.join(idle)}."
        if self.band is not None:
            lines[-1] += " Filter: {:.2g} to {:.2g} Hz.".format(*self.band)
        lines += [self.depth_note] * bool(self.depth_note)
        when = f"from {span[0]:.4g} to {span[1]:.4g} s"
        if not condition:
            return "\n".join([*lines, f"The mean {when} is untested, as it has no trials."])
        verdict = f"untested, as a test at {LEVEL:.0%} takes {FEWEST_TRIALS} trials"
        if test is not None and test.p is not None:
            has_any = (test.p[..., shown] <= LEVEL).any(axis=1)
            names = " and ".join(np.array(HAEMOGLOBIN)[has_any]) or "nothing"
            verb = "are" if has_any.all() else "is"
            verdict = (
                f"{names} {verb} significant (|t| > {test.threshold:.1f}; {LEVEL:.0%} family-wise)"
            )
        counted = f"{' and '.join(map(str, counts))} trial{'s' * (counts != (1,))}"
        return "\n".join([*lines, f"Response to {condition!r} {when}, {counted}: {verdict}."])


def _seen(estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """The cells that the cap sees, and the estimator's map to them."""
    (seen,) = np.nonzero(estimator.sensitivity >= 0.5)
    return seen, estimator.to_cortex[:, np.isin(estimator.cells, seen)]


def _strongest(maps: np.ndarray, test: Significance | None) -> int:
    """The span with the largest change `(2, cells, spans)`, among the significant if any is."""
    sizes = np.abs(maps)
    if test is not None and test.p is not None and (test.p <= LEVEL).any():
        sizes = sizes * (test.p <= LEVEL)
    return int(sizes.max(axis=1).sum(axis=0).argmax())
