"""Changes over time: one linear map from every frame to its image."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import as_mask
from forward.support.doubts import give
from forward.support.errors import InputError, warn
from inverse.calls import report
from inverse.data.files import Recorded
from inverse.data.frames import Frames
from inverse.data.model import ForwardModel
from inverse.data.tissue import Media, Tissue, require_tissue
from inverse.evidence.beta import Curves
from inverse.evidence.frames import condensed, filled
from inverse.evidence.terms import Covariance
from inverse.evidence.variances import Estimate
from inverse.linear.spectrum import Spectrum
from inverse.linear.whitening import Whitening
from inverse.options import Options, takes_options
from inverse.priors.integral import Integral
from inverse.priors.penalty import Ridge
from inverse.problem.evaluator import Evaluator
from inverse.problem.linearized import Linearized, survey
from inverse.problem.plan import choose_beta
from inverse.problem.setup import Setup, pose, region_of
from inverse.problem.superficial import Superficial
from inverse.result import Series
from inverse.support import DataWarning
from inverse.unknowns.maps import FieldMap
from inverse.verdict import series as series_doubts
from inverse.verdict.certainty import recovered
from inverse.verdict.doubts import residual_doubt
from inverse.verdict.findings import noise_of, noise_text
from inverse.verdict.judgement import doubts_of_the_model
from inverse.verdict.separation import inseparable

_GAP_TURNS = 6


@takes_options(
    without=("misfit", "robust", "bounds", "photons", "fit_delays", "outside", "reference_medium"),
    regularizer="smoothness",
)
def reconstruct_series(
    model: ForwardModel,
    frames: ArrayLike | Recorded,
    initial: Media,
    *,
    reference: ArrayLike | None = None,
    times: ArrayLike | None = None,
    superficial: ArrayLike | None = None,
    **options: Any,
) -> Series:
    """Image small changes over time, with one Jacobian, one noise level and one β for all frames.

    Each image is then the same linear function of its frame, so a waveform keeps its shape.

    Args:
        frames: readings `(times, sources, detectors)`, or `(times, wavelengths, sources,
            detectors)` with one initial medium per wavelength; or a `Recording`. NaN marks a
            missing one, in any frame.
        reference: readings of the `initial` medium, shaped as one frame: a mean over rest, say.
            For a `Recording` it is by default the mean of the frames before time 0, as in a block
            average, or else of all.
        times: `(times,)`, in s, for plots. A `Recording` has its own.
        superficial: mask `(cells,)`, such as the scalp. Only broad changes are fitted there, and
            apart, so they stay out of the image elsewhere. They show in its cells within `roi`.
        regularizer: `Smoothness` or `Tikhonov`, or their names.

    The other arguments are those of `reconstruct`. Gains and positions may differ in each frame.
    """
    require_tissue(model, "reconstruct_series")
    tissue = Tissue(model, initial)
    roi = region_of(tissue, options.get("roi"))
    mask = None if superficial is None else as_mask(tissue.mesh, superficial)
    if mask is not None:
        # The scalp's light is needed, inside the region or not.
        tissue = Tissue(model if model.roi is None else model.replace(), initial)
        options["roi"] = _beneath(mask, roi)
    setup, recorded = _pose(tissue, frames, reference, times, options)
    evaluator = Evaluator(setup)
    y, missing = recorded.as_rows(evaluator.problem.rows)
    present = np.asarray(~missing.all(axis=0))
    scalp = None if mask is None else Superficial.of(evaluator, mask)
    errors = evaluator.problem.errors.for_frames(y[:, present], scalp.terms if scalp else ())
    problem = evaluator.problem = replace(evaluator.problem, errors=errors)
    imager, y[:, present] = _imager(evaluator, y[:, present], missing[:, present])
    evaluator.release()

    white = imager.whiten(y)
    x = imager.spectrum.solve(white.T, imager.weight)
    left = imager.spectrum.unfitted(white, imager.weight)
    misfit = np.sum(left**2, axis=0) / np.where(present, (~missing).sum(axis=0), np.nan)
    largest = np.maximum(x.max(axis=0), -x.min(axis=0))
    linear = imager.linear
    explained = linear.jacobian.times(x[np.einsum("ts,ts->t", x, x).argmax()])
    doubts = [
        residual_doubt(problem, imager.estimate),
        series_doubts.too_large(largest),
        series_doubts.set_aside(linear, imager.covariance, y[:, present], explained),
        inseparable(linear, imager.whiten),
    ]
    summary = f"Misfit {np.nanmean(misfit):.3g} per reading; {noise_text(problem, imager.estimate)}"
    message = " ".join([*filter(None, doubts), summary])
    give(doubts_of_the_model(problem, linear.light))
    if any(doubts):
        warn(message, DataWarning)

    assert isinstance(problem.unknowns, FieldMap)
    change = _by_name(problem.unknowns, x)
    if scalp:
        broad = scalp.changes(imager.covariance, imager.whiten.transposed(left))
        for name, values in _by_name(scalp.unknowns, broad).items():
            change[name] += values if roi is None else values * roi
    for values in change.values():
        values[~present] = np.nan
    noise, phase_noise = noise_of(problem, imager.estimate)
    return Series(
        change=change,
        times=recorded.times,
        mesh=model.mesh,
        probe=model.probe,
        initial=problem.subject.media[0],
        roi=roi,
        sensitivity=recovered(linear, linear.squares(imager.whiten), imager.covariance, largest),
        misfit=misfit,
        beta=imager.weight * problem.alpha,
        noise=noise,
        phase_noise=phase_noise,
        message=message,
        settings=report.settings(problem) | {"superficial": mask is not None},
    )


@dataclass(frozen=True, eq=False)
class _Imager:
    """The linear map from a frame to its image, and the variances behind it."""

    linear: Linearized
    estimate: Estimate
    covariance: Covariance
    whiten: Whitening
    spectrum: Spectrum
    weight: float


def _imager(evaluator: Evaluator, y: np.ndarray, missing: np.ndarray) -> tuple[_Imager, np.ndarray]:
    """The map for the frames y `(rows, times)`, and y with its gaps filled.

    Gaps and variances are estimated in turn: each gap by what the rest of its frame implies.
    """
    problem = evaluator.problem
    drawn = y
    linear, estimate = survey(evaluator, problem.start, problem.as_given(), frames=condensed(y))
    for turn in range(_GAP_TURNS if missing.any() else 1):
        if turn:
            estimate = linear.estimate(condensed(drawn))
        covariance = problem.errors.in_force(estimate.variances, problem.rule)
        whiten = linear.whitening(covariance, problem.start.x)
        spectrum = Spectrum.of(linear.visible, whiten)
        curves = Curves.of(spectrum, whiten(condensed(drawn)), problem.penalty.limits)
        weight = choose_beta(problem, curves) / problem.alpha
        y = filled(y, missing, whiten, spectrum, weight)
        # The likeliest values are smoother than real ones, and would hide the noise.
        scatter = np.sqrt(problem.errors.noise_alone(covariance).scatter)
        drawn = y.copy()
        noise = np.random.default_rng(0).normal(size=missing.sum())
        drawn[missing] += scatter[np.nonzero(missing)[0]] * noise
    return _Imager(linear, estimate, covariance, whiten, spectrum, weight), y


def _beneath(superficial: np.ndarray, roi: np.ndarray | None) -> np.ndarray:
    """The cells to image. An image of the scalp too would mimic its broad changes, and with the
    freedom that this takes, grow false spots below."""
    cells = ~superficial if roi is None else roi & ~superficial
    if not cells.any():
        raise InputError("superficial holds every cell that may change, and leaves none to image.")
    return cells


def _pose(
    tissue: Tissue,
    frames: ArrayLike | Recorded,
    reference: ArrayLike | None,
    times: ArrayLike | None,
    given: dict[str, Any],
) -> tuple[Setup, Frames]:
    """The problem of a frame without change, and the frames."""
    tissue.may_restrict = False  # for one solve, that never pays
    if reference is None:
        given = {"reference_noise_ratio": 0.0} | given
    options = Options(**given, robust=None)
    options = replace(options, regularizer=options.regularizer or "smoothness")
    recorded = Frames.of(frames, reference, times, tissue, options)
    setup = pose(tissue, recorded.still, replace(options, reference=recorded.reference))
    is_linear = isinstance(setup.penalty, Integral | Ridge) and setup.penalty.quadratic
    if not (isinstance(setup.unknowns, FieldMap) and is_linear):
        raise InputError(
            "A series is linear in its data, so it takes no Parametric map, and only 'smoothness' "
            "or 'tikhonov' as its regularizer. For others, call reconstruct on single frames."
        )
    return setup, recorded


def _by_name(unknowns: FieldMap, x: np.ndarray) -> dict[str, np.ndarray]:
    """From x `(times, size)` to each field's change `(times, cells)`. It may use up x."""
    change = {}
    for field, part in zip(unknowns.fitted, np.hsplit(x, len(unknowns.names)), strict=True):
        is_whole = unknowns.per_cell and unknowns.free.all()
        change[field.name] = part if is_whole else part[:, unknowns.index]
        change[field.name] *= field.start * unknowns.free
    return change
