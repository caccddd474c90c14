"""`otrecon reconstruct` on a recording and a body: changes over time in all of its tissue."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from forward.support.checks import positive
from forward.support.errors import InputError, warn
from otrecon.brain import cleaning
from otrecon.brain.cap import scalp_of
from otrecon.brain.frames import Changes
from otrecon.brain.imager import MAX_SEPARATION
from otrecon.brain.throughout import image_throughout, quantities
from otrecon.brain.unmixing import unmixing
from otrecon.cli.body import Body, read_body
from otrecon.cli.console import as_flag
from otrecon.cli.gains import SCOPES
from otrecon.cli.outputs import Outputs
from otrecon.cli.response import response_files, write_response
from otrecon.io import Extinction, Recording, read_extinction, read_recording
from otrecon.io.formats import RECORDINGS
from otrecon.io.layout import fewest_dimensions
from otrecon.io.measurements import wavelength_index
from otrecon.io.recording import during

_OWN = (
    "stimulus window baseline extinction block max_separation condition density_base "
    "extinction_base prune filter band scalp"
)
_FOREIGN = (
    "reference calibrate resume robust optimizer max_iterations decimal first_index link time "
    "signal"
)
_PASSED_ON = ("noise", "phase_noise", "regularizer", "beta")
_READING = ("block", "run", "frequency_mhz", "phase_unit", "density_base", "condition")


def add_series_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "changes over time, from a .snirf or .nirs recording"
    ).add_argument
    span: dict[str, Any] = dict(type=float, nargs=2, metavar=("START", "STOP"))
    add("--stimulus", nargs="?", const="", metavar="NAME", help="average over its trials")
    add("--window", **span, help="the seconds to image; with a stimulus, from its onset")
    add("--baseline", **span, help="the seconds of rest, likewise")
    add("--extinction", type=Path, metavar="FILE", help="spectra, for HbO and HbR")
    add("--extinction-base", choices=("e", "10"), help="of the spectra, if they do not say (e)")
    add("--density-base", choices=("e", "10"), help="of a SNIRF file's optical density (e)")
    add("--condition", metavar="NAME", help="which of a SNIRF file's mean responses (HRF dOD)")
    add("--block", type=int, metavar="N", help="which data block of a SNIRF file; -1 is the last")
    add("--max-separation", type=float, metavar="MM", help=f"({MAX_SEPARATION:g} on an anatomy)")
    add = parser.add_argument_group("steps that are on for the cortex, and else off").add_argument
    add("--prune", action=BooleanOptionalAction, help="leave out dark and noisy pairs")
    add("--filter", action=BooleanOptionalAction, help="take out drift and the pulse")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the Hz to keep (0.01 0.5)")
    add("--scalp", action=BooleanOptionalAction, help="fit the scalp's changes apart")


def is_series(options: Namespace) -> bool:
    """Whether the options ask for changes over time. On an anatomy, a lone recording does."""
    alone = options.anatomy and not options.reference and options.data.suffix.lower() in RECORDINGS
    return bool(alone) or any(vars(options)[name] is not None for name in _OWN.split())


def recording_of(options: Namespace) -> Recording:
    """Check the options that any series refuses, and read the data."""
    for name in _FOREIGN.split():
        if vars(options)[name] is not None and vars(options)[name] is not False:
            raise InputError(
                f"{as_flag(name)} does not apply to changes over time, which are one "
                "linear step from the recording's own baseline. Drop it."
            )
    if options.unknowns not in (None, ["mua"]):
        raise InputError("Changes over time are imaged in absorption alone. Drop --unknowns.")
    if options.extinction_base and not options.extinction:
        raise InputError("--extinction-base applies only with --extinction. Drop it.")
    if options.band and options.filter is False:
        raise InputError("--band and --no-filter contradict each other. Drop one.")
    given = {name: vars(options)[name] for name in _READING}
    recording = read_recording(options.data, dim=3, **given)
    print(recording, flush=True)
    return recording


def extinction_of(options: Namespace) -> Extinction | None:
    """That of --extinction."""
    if not options.extinction:
        return None
    return read_extinction(options.extinction, extinction_base=options.extinction_base)


def run_series(options: Namespace, outputs: Outputs, record: dict[str, Any]) -> None:
    """Read and check every file, image each wavelength, and write the results."""
    recording = recording_of(options)
    changes = _changes(_cleaned(_chosen(recording, options), options), options)
    frames = changes.frames
    table = extinction_of(options)
    remedy = "Drop --extinction to image absorption."
    mixing = None if table is None else unmixing(table, frames, remedy)
    body = read_body(options, lambda dim: recording if dim else _flattened(recording))
    shape = len(body.probe.sources), len(body.probe.detectors)
    if shape != changes.rest.shape[1:]:
        raise InputError(
            f"{options.data} has (sources, detectors) = {changes.rest.shape[1:]}, and the probe "
            f"{shape}. Check that they belong together."
        )
    changes = changes.keep(_near(frames, body, options))
    outputs.claim(response_files(quantities(changes, mixing), body.head))

    media = [body.background(nm, frames.nominal) for nm in frames.wavelengths]
    model = body.model(frames.frequency_mhz)
    given = {name: vars(options)[name] for name in _PASSED_ON if vars(options)[name] is not None}
    given["fit_gains"] = SCOPES[options.fit_gains or "none"]
    given |= {"roi": body.roi(), "superficial": _scalp(body) if options.scalp else None}
    print(model, f"Background: {media[0]}", sep="\n", flush=True)
    series = image_throughout(model, media, changes, mixing, **given)
    series = replace(series, settings=series.settings | record)
    # A doubt has been printed already, as a warning.
    print(f"Misfit {np.nanmean(series.misfit):.3g} per reading, at {series.noise:.2%} noise.")
    unit = "1/mm" if mixing is None else "µM"
    with outputs.writing():
        write_response(outputs.folder, series, unit, body.head, bool(frames.stimuli))


def _flattened(recording: Recording) -> Recording:
    """As `read_recording` gives it without `dim`: in 2D, if the optodes lie in one plane."""
    if recording.landmarks:
        return recording
    sources, detectors = fewest_dimensions(recording.sources, recording.detectors, None)
    return replace(recording, sources=sources, detectors=detectors)


def _chosen(recording: Recording, options: Namespace) -> Recording:
    """The wavelengths and channels to image."""
    wavelengths = recording.wavelengths
    kept = np.unique(recording.channels.indices[:, 0])
    if options.wavelength is not None:
        kept = kept[[wavelength_index(wavelengths[kept], options.wavelength, recording.nominal)]]
    channels = recording.channels.at_wavelengths(kept)
    if options.amplitude_only and np.iscomplexobj(channels.samples):
        channels = channels.with_samples(np.abs(channels.samples))
    recording = replace(recording, channels=channels, wavelengths=wavelengths[kept])
    if (saturated := recording.saturated).any():
        print(f"Leaving out {saturated.sum()} saturated channels.")
        recording = recording.keep(~saturated)
    return recording


def _cleaned(recording: Recording, options: Namespace) -> Recording:
    if options.prune:
        recording, dropped = cleaning.pruned(recording)
        print(f"Pairs dropped: {cleaning.counted(dropped) or 'none'}.")
    if options.filter or options.band:
        band = options.band or cleaning.usual_band(recording)
        recording = cleaning.filtered(recording, band)
        if doubt := cleaning.band_doubt(recording, band):
            warn(doubt)
    return recording


def _near(recording: Recording, body: Body, options: Namespace) -> np.ndarray:
    """The mask `(sources, detectors)` of the pairs that are short enough."""
    if options.max_separation is None and not options.anatomy:
        return np.ones(recording.separations.shape, bool)
    if not body.optodes_from_data:
        # The file's own positions may be a flat drawing.
        recording = replace(recording, sources=body.probe.sources, detectors=body.probe.detectors)
    limit = MAX_SEPARATION if options.max_separation is None else options.max_separation
    near = recording.separations <= positive(limit, "--max-separation")
    if not (count := (~np.isnan(recording.mean()) & near).sum()):
        raise InputError(f"No channel is within {limit:g} mm. Raise --max-separation.")
    print(f"Using the {count} channels of up to {limit:g} mm.", flush=True)
    return near


def _changes(recording: Recording, options: Namespace) -> Changes:
    window = options.window
    baseline = options.baseline
    if options.stimulus is not None or (recording.stimuli and not window and not baseline):
        response = recording.block_average(options.stimulus or None, window, baseline)
        changes = Changes.after(response, window, baseline)
    elif baseline:
        for name in filter(vars(options).get, ("baseline", "window")):
            during(recording.times, vars(options)[name], as_flag(name))  # so errors name the flag
        changes = Changes.along(recording, window, baseline)
    else:
        raise InputError(
            "A change needs something to differ from. Add --baseline START STOP, in seconds, or "
            "--stimulus if the recording has one, or a --reference file."
        )
    if changes.averaged > 1:
        print(f"Averaging every {changes.averaged} samples.")
    return changes


def _scalp(body: Body) -> np.ndarray:
    if not (body.head and body.head.labels("scalp")):
        raise InputError("--scalp needs an --anatomy with a tissue of that name: see --tissues.")
    return scalp_of(body.head.anatomy, body.mesh)
