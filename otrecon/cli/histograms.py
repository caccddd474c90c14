"""The options that take a counter's histograms to gates, for the commands that fit them."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from forward.support.errors import InputError
from otrecon.cli.console import as_flag
from otrecon.histograms import gate_histograms
from otrecon.io import Measurements

# They apply only together with --irf.
_BINNING = ("gates", "peak_shares", "background")
PULSE_OPTIONS = ("irf", *_BINNING)


class Curves(NamedTuple):
    """Readings, with the arguments of `Model` and of a fit that follow from their kind."""

    data: np.ndarray
    reference: np.ndarray | None
    model: dict[str, Any]
    fit: dict[str, Any]


def add_pulse_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("time gates, and a counter's histograms").add_argument
    add("--irf", type=Path, metavar="FILE", help="the instrument's response, in DATA's bins")
    add("--gates", type=int, metavar="N", help="bin raw histograms into at most so many gates")
    shares = "the shares of the peak between which a curve is used (0.5 0.01)"
    add("--peak-shares", type=float, nargs=2, metavar=("RISE", "TAIL"), help=shares)
    dark = "START STOP in ns, where no light comes, or none (before the response)"
    add("--background", nargs="+", metavar="NS", help=dark)


def refuse_pulse_options(options: Namespace) -> None:
    """For data that hold no time gates."""
    for name in PULSE_OPTIONS:
        if vars(options)[name] is not None:
            raise InputError(f"{as_flag(name)} is for time gates, and {options.data} has none.")


def curves_of(
    options: Namespace,
    data: Measurements,
    reference: Measurements | None,
    response: Measurements | None,
) -> Curves:
    """From files of time gates or moments. They are binned if any option asks for that."""
    edges = data.gates_ns
    counts = data.at(options.wavelength)
    before, irf = (x.at(options.wavelength) if x else None for x in (reference, response))
    if response is not None and response.gates_ns is None:
        raise InputError(f"{options.irf} holds no time gates, so it is no irf.")
    binning = {x: vars(options)[x] for x in _BINNING if vars(options)[x] is not None}
    if binning and edges is None:
        raise InputError(f"{options.data} holds moments, which cannot be binned into gates.")
    for other, name in ((reference, "reference"), (response if binning else None, "irf")):
        if other is not None and not _same_bins(edges, other.gates_ns):
            raise InputError(f"{vars(options)[name]} has other time bins than {options.data}.")
    if not binning:
        model: dict[str, Any] = {"gates_ns": edges, "moments": data.moments}
        if response is not None and response.gates_ns is not None:
            model["irf"] = (response.gates_ns[:-1] + response.gates_ns[1:]) / 2, irf
        return Curves(counts, before, model, {})

    if irf is None or edges is None:
        raise InputError(f"{as_flag(next(iter(binning)))} aligns curves with --irf. Add that.")
    if "background" in binning:
        binning["background"] = _background(binning["background"])
    gated = gate_histograms(counts, irf, edges, reference=before, **binning)
    print(gated, flush=True)
    model = {"gates_ns": gated.gates_ns, "irf": gated.irf}
    # Counts alone let the fit find a larger noise, but know nothing of a background's.
    is_dim = np.nanmax(gated.noise**2 * gated.counts) > 2
    fit: dict[str, Any] = {"noise": gated.noise} if is_dim else {"photons": 1}
    return Curves(gated.counts, gated.reference, model, fit)


def _same_bins(edges: np.ndarray | None, others: np.ndarray | None) -> bool:
    if edges is None or others is None or others.shape != edges.shape:
        return False
    return bool(abs(others - edges).max() < 0.01 * np.diff(edges).min())


def _background(words: list[str]) -> tuple[float, float] | bool:
    if words == ["none"]:
        return False
    try:
        start, stop = map(float, words)
    except ValueError:
        raise InputError(f"--background takes START STOP or none, got {' '.join(words)}.") from None
    return start, stop
