"""From a photon counter's histograms to the gates that a fit takes."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from forward.support.checks import frozen, real_array
from forward.support.errors import InputError, warn
from forward.timing.gates import gate_edges
from inverse.support import DataWarning

# A response's light begins at most so many of its own widths before its peak.
_LEAD = 2.5
# A background needs so many bins.
_FEWEST_BINS = 5
# Light counts from so many standard deviations above the background.
_SIGNIFICANT = 3.0
# A response is given in about so many samples across its width.
_SAMPLES = 12


@dataclass(frozen=True, eq=False, repr=False)
class GatedCounts:
    """What `gate_histograms` returns. Time 0 is the peak of each pair's response.

    Attributes:
        counts: `(sources, detectors, gates)`, less the background; NaN outside a pair's window.
        noise: their shot noise, the background's included, as a relative standard deviation.
        gates_ns, irf: for `Model`.
        reference: as `counts`, if one was given.
        background: `(sources, detectors)`, the counts that were taken from each bin.
    """

    counts: np.ndarray
    noise: np.ndarray
    gates_ns: np.ndarray
    irf: tuple[np.ndarray, np.ndarray]
    reference: np.ndarray | None
    background: np.ndarray

    def __repr__(self) -> str:
        used = np.isfinite(self.counts)
        return (
            f"GatedCounts({used.any(axis=2).sum()} pairs, {used.sum()} readings in "
            f"{used.shape[2]} gates from {self.gates_ns[0]:.3g} to {self.gates_ns[-1]:.3g} ns)"
        )


def gate_histograms(
    counts: ArrayLike,
    irf: ArrayLike,
    edges_ns: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    gates: int = 16,
    peak_shares: tuple[float, float] = (0.5, 0.01),
    background: tuple[float, float] | bool = True,
) -> GatedCounts:
    """Subtract the background, align each curve with its response, and bin its window into gates.

    Args:
        counts: `(sources, detectors, bins)`, as counted. A pair that was not measured is NaN. A
            window ends at any bin that is NaN.
        irf: the instrument's response in the same bins: `(bins,)`; `(sources, 1, bins)` or `(1,
            detectors, bins)` with one for each of those; or one for each pair.
        edges_ns: `(bins + 1,)`, evenly spaced.
        reference: histograms of a medium without the change, which get the same gates.
        gates: at most so many, of equal width, span the windows of all pairs.
        peak_shares: a pair's window runs from this first share of its peak on the rising edge, to
            the second in the tail, or until its light is lost in the background.
        background: the times in ns between which no light comes. By default those are the bins
            before the response. False is for histograms that have none.
    """
    edges = gate_edges(edges_ns)
    step = _bin_width(edges)
    rise, tail = _peak_shares(peak_shares)
    if not isinstance(gates, Integral) or isinstance(gates, bool) or gates < 1:
        raise InputError(f"gates is how many there are at most, such as 16; got {gates!r:.60}.")
    curves = _histograms(counts, "counts", len(edges) - 1)
    pairs = curves.shape[:2]
    response = _histograms(irf, "irf", len(edges) - 1, pairs)
    measured = [curves]
    if reference is not None:
        measured.append(_histograms(reference, "reference", len(edges) - 1, pairs))

    response = _with_a_pulse(response)
    peaks, width = _peaks(response)
    dark = _dark_bins(background, edges, peaks, width)
    _check_darkness(dark, curves, response)
    # From here on, bin k lies k − zero bins after the peak of its pair's response.
    zero = int(peaks.max())
    shifts = np.broadcast_to(zero - peaks, pairs)
    response = _shifted(response - _level(response, dark)[0], zero - peaks)
    levels, spreads = zip(*(_level(each, dark) for each in measured), strict=True)
    nets = [_shifted(each - x, shifts) for each, x in zip(measured, levels, strict=True)]

    known = np.isfinite(np.broadcast_to(response, nets[0].shape)).any(axis=2, keepdims=True)
    inside = _within_window(nets[-1], levels[-1], width, rise, tail) & known
    if not inside.any():
        raise InputError(
            "No histogram rises above its background. Check that they hold counts, and that "
            "background names times without light."
        )
    _doubt_early_light(nets[-1], inside, zero - width)
    (bins,) = inside.any(axis=(0, 1)).nonzero()
    each = -(-(bins[-1] + 1 - bins[0]) // gates)
    cuts = np.arange(bins[0], min(bins[-1] + each, inside.shape[2]) + 1, each)
    sums = [_binned(net, cuts) for net in nets]
    variance = sums[0] + each * levels[0] + each**2 * spreads[0]
    used = (_binned(inside, cuts) >= each / 2) & (np.min(sums, axis=0) > 0)
    _doubt_lost_pairs(np.isfinite(curves).any(axis=2) & ~used.any(axis=2))
    gated = [frozen(np.where(used, x, np.nan)) for x in sums]
    return GatedCounts(
        counts=gated[0],
        noise=frozen(np.sqrt(abs(variance)) / gated[0]),
        gates_ns=frozen(step * (cuts - zero - 0.5)),
        irf=_sampled(response, zero, width, step),
        reference=gated[1] if len(gated) > 1 else None,
        background=frozen(np.broadcast_to(levels[0][..., 0], pairs).copy()),
    )


def _bin_width(edges: np.ndarray) -> float:
    steps = np.diff(edges)
    if np.ptp(steps) > 0.01 * steps.mean():
        raise InputError(
            f"The bins are {steps.min():g} to {steps.max():g} ns wide, expected equal ones. Gates "
            "that are binned already go to Model as gates_ns."
        )
    return float(steps.mean())


def _peak_shares(value: tuple[float, float]) -> np.ndarray:
    shares = real_array(value, "peak_shares")
    if shares.shape != (2,) or not ((shares > 0) & (shares < 1)).all():
        raise InputError(
            f"peak_shares is {value!r:.60}, expected two numbers between 0 and 1: on the "
            "rising edge and in the tail, as in (0.5, 0.01)."
        )
    return shares


def _histograms(
    value: ArrayLike, name: str, bins: int, pairs: tuple[int, ...] | None = None
) -> np.ndarray:
    """`(sources or 1, detectors or 1, bins)`."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or np.isinf(array).any() or not np.isfinite(array).any():
        raise InputError(f"{name} must be counts, with NaN for a pair that was not measured.")
    found = np.array(array, float, ndmin=3)
    allowed = [(1, x) if name == "irf" else (x,) for x in pairs or found.shape[:2]]
    fits = found.ndim == 3 and all(x in y for x, y in zip(found.shape, allowed, strict=False))
    if not fits or found.shape[2] != bins:
        expected = (*(pairs or ("sources", "detectors")), bins)
        raise InputError(
            f"{name} has shape {array.shape}, expected ({', '.join(map(str, expected))}): a count "
            "for each bin between the edges, at one wavelength."
        )
    if pairs and array.ndim == 2 and len(array) == pairs[0] > 1:
        raise InputError(
            f"{name} has {len(array)} rows, which could be the sources' or the detectors'. Pass "
            f"{name}[:, None] for sources, or {name}[None] for detectors."
        )
    return found


def _has_peak(curves: np.ndarray) -> np.ndarray:
    """A mask `(...)` of the `curves` `(..., bins)` that rise clearly above their own noise."""
    height = curves.max(axis=-1) - np.median(curves, axis=-1)
    noise = np.median(abs(np.diff(curves)), axis=-1)
    return height > 2 * _SIGNIFICANT * noise


def _with_a_pulse(response: np.ndarray) -> np.ndarray:
    """NaN for each response that has none."""
    has_pulse = _has_peak(np.nan_to_num(response))
    if not has_pulse.any():
        raise InputError("irf has no pulse above its noise. Check that it is the response.")
    return np.where(has_pulse[..., None], response, np.nan)


def _peaks(response: np.ndarray) -> tuple[np.ndarray, int]:
    """The bin at which each response peaks, and their typical width at half height in bins."""
    measured = np.isfinite(response).any(axis=2)
    light = np.nan_to_num(response)
    light -= np.quantile(light, 0.25, axis=2, keepdims=True)
    high = light > light.max(axis=2, keepdims=True) / 2
    width = max(1, int(np.median(high.sum(axis=2)[measured])))
    peaks = uniform_filter1d(light, width | 1, mode="constant").argmax(axis=2)
    return np.where(measured, peaks, peaks[measured].max()), width


def _dark_bins(
    background: tuple[float, float] | bool, edges: np.ndarray, peaks: np.ndarray, width: int
) -> np.ndarray:
    """A mask `(..., bins)` of those that show the background."""
    if background is False:
        return np.zeros(len(edges) - 1, bool)
    if background is True:
        dark = np.arange(len(edges) - 1) < peaks[..., None] - _LEAD * width
    else:
        span = real_array(background, "background")
        if span.shape != (2,):
            raise InputError(
                f"background is {background!r:.60}. Pass (start_ns, stop_ns) or False."
            )
        dark = (edges[:-1] >= span[0]) & (edges[1:] <= span[1])
    if dark.sum(axis=-1).min() < _FEWEST_BINS:
        raise InputError(
            f"Under {_FEWEST_BINS} bins show the background. Give the times at which no light "
            "comes as background=(start_ns, stop_ns), or background=False if there is none."
        )
    return dark


def _check_darkness(dark: np.ndarray, curves: np.ndarray, response: np.ndarray) -> None:
    """The bins that are `dark` for all pairs must not hold the peak of all their light."""
    always = np.asarray(dark.reshape(-1, dark.shape[-1]).all(axis=0))
    for name, each in (("counts", curves), ("irf", response)):
        total = np.nansum(each, axis=(0, 1))
        if always[total.argmax()] and _has_peak(total):
            raise InputError(
                f"The peak of {name} lies among the bins that should show the background alone. "
                "Check that counts and irf are not swapped, and that `background` names times "
                "without light, in ns."
            )


def _level(curves: np.ndarray, dark: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean count `(..., 1)` in the `dark` bins, and the variance of that mean.

    A counter is dead at the ends of its range. Where a background is high enough to show that, the
    empty bins are left out.
    """
    dark = dark & np.isfinite(curves)
    lit = dark & (curves != 0)
    total = np.where(lit, curves, 0).sum(axis=2, keepdims=True)
    typical = total / np.maximum(lit.sum(axis=2, keepdims=True), 1)
    dark = np.where(typical > _SIGNIFICANT**2, lit, dark)
    count = np.maximum(dark.sum(axis=2, keepdims=True), 1)
    level = np.where(dark, curves, 0).sum(axis=2, keepdims=True) / count
    return level, abs(level) / count


def _shifted(curves: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each so many bins later. What was not counted is NaN."""
    bins = curves.shape[2]
    origin = np.arange(bins + shifts.max()) - shifts[..., None]
    moved = np.take_along_axis(curves, origin.clip(0, bins - 1), axis=2)
    return np.where((origin >= 0) & (origin < bins), moved, np.nan)


def _within_window(
    net: np.ndarray, level: np.ndarray, width: int, rise: float, tail: float
) -> np.ndarray:
    """A mask of the bins round each curve's peak, as far as its light stays high enough."""
    smooth = uniform_filter1d(np.nan_to_num(net), width | 1, mode="constant")
    peak = smooth.argmax(axis=2)[..., None]
    early = np.arange(net.shape[2]) < peak
    floor = _SIGNIFICANT * np.sqrt(abs(level) / width)
    least = np.maximum(np.where(early, rise, tail) * smooth.max(axis=2, keepdims=True), floor)
    low = ~(smooth > least) | np.isnan(net)
    before = np.logical_or.accumulate((low & early)[..., ::-1], axis=2)[..., ::-1]
    after = np.logical_or.accumulate(low & ~early, axis=2)
    # Among so many bins, noise alone makes a peak of three deviations.
    return ~(before | after) & (smooth.max(axis=2, keepdims=True) > 2 * floor)


def _binned(curves: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The sums between evenly spaced bins."""
    return curves[..., cuts[0] : cuts[-1]].reshape(*curves.shape[:2], len(cuts) - 1, -1).sum(axis=3)


def _sampled(
    response: np.ndarray, zero: int, width: int, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `irf` of a `Model`: cut to where its light is, in a few samples to its width."""
    measured = np.isfinite(response).any(axis=2, keepdims=True)
    light = np.nan_to_num(response)
    total = light.sum(axis=(0, 1))
    light = np.where(measured, light, total)
    smooth = uniform_filter1d(total, width | 1, mode="constant")
    first = max(zero - int(_LEAD * width), 0)
    noise = total[:first].std() / np.sqrt(width) if first >= _FEWEST_BINS else 0
    # An afterpulse may follow a stretch of darkness, so the last light counts.
    last = np.flatnonzero(smooth > max(2 * _SIGNIFICANT * noise, 1e-5 * smooth.max()))[-1] + width
    each = max(1, width // _SAMPLES)
    cuts = np.arange(first, min(last + each, len(total)) + 1, each)
    return frozen(step * (cuts[:-1] + (each - 1) / 2 - zero)), frozen(_binned(light, cuts))


def _doubt_early_light(net: np.ndarray, inside: np.ndarray, earliest: int) -> None:
    peaks = np.where(inside, net, 0).argmax(axis=2)[inside.any(axis=2)]
    if np.median(peaks) < earliest:
        warn(
            "Most curves peak before their response, which light cannot. Check that counts and "
            "irf are not swapped, and that time does not run backwards in them.",
            DataWarning,
        )


def _doubt_lost_pairs(lost: np.ndarray) -> None:
    if lost.any():
        source, detector = np.argwhere(lost)[0]
        warn(
            f"{lost.sum()} pairs have no response, or no gate with light above the background, and "
            f"are left out: the first is source {source} with detector {detector}.",
            DataWarning,
        )
