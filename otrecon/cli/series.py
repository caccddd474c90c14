"""`otrecon reconstruct` on a recording: from a response in time to maps and time courses."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import inverse
from forward.medium import Medium
from forward.support.checks import positive
from forward.support.errors import InputError
from inverse.result import Series
from otrecon.cli.body import Body, at_actual, read_body
from otrecon.cli.console import as_flag
from otrecon.cli.outputs import Outputs
from otrecon.cli.response import response_files, write_response
from otrecon.io import Recording, read_extinction, read_recording
from otrecon.io.channels import mean_of_known
from otrecon.io.formats import RECORDINGS
from otrecon.io.layout import fewest_dimensions
from otrecon.io.measurements import nominal_wavelengths, wavelength_index
from otrecon.io.recording import during

_OWN = (
    "stimulus",
    "window",
    "baseline",
    "extinction",
    "block",
    "max_separation",
    "condition",
    "density_base",
    "extinction_base",
)
_FOREIGN = (
    "reference calibrate resume robust optimizer max_iterations decimal first_index link time "
    "signal"
)
_PASSED_ON = ("noise", "phase_noise", "fit_gains", "regularizer", "beta")
_READING = ("block", "run", "frequency_mhz", "phase_unit", "density_base", "condition")
_HAEMOGLOBIN = ("HbO", "HbR")
_MAX_FRAMES = 200
_MAX_SEPARATION = 45.0  # mm; beyond it, little but stray light reaches a detector on a head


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
    add("--max-separation", type=float, metavar="MM", help=f"({_MAX_SEPARATION:g} on an anatomy)")


def is_series(options: Namespace) -> bool:
    """Whether the options ask for changes over time. On an anatomy, a lone recording does."""
    alone = options.anatomy and not options.reference and options.data.suffix.lower() in RECORDINGS
    return bool(alone) or any(vars(options)[name] is not None for name in _OWN)


def run_series(options: Namespace, outputs: Outputs, record: dict[str, Any]) -> None:
    """Read and check every file, image each wavelength, and write the results."""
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

    recording = read_recording(
        options.data, dim=3, **{name: vars(options)[name] for name in _READING}
    )
    print(recording, flush=True)
    response, rest = _response(_chosen(recording, options), options)
    unmixing = _unmixing(options, response) if options.extinction else None
    body = read_body(options, lambda dim: recording if dim else _flattened(recording))
    shape = len(body.probe.sources), len(body.probe.detectors)
    if shape != rest.shape[1:]:
        raise InputError(
            f"{options.data} has (sources, detectors) = {rest.shape[1:]}, and the probe {shape}. "
            "Check that they belong together."
        )
    response = _near(response, body, options)
    rest = np.where(np.isnan(response.mean()), np.nan, rest)
    names = [f"mua_{nm:g}" for nm in nominal_wavelengths(response.wavelengths, response.nominal)]
    if unmixing is not None:
        names = list(_HAEMOGLOBIN)
    outputs.claim(response_files(names, body.head))
    parts, changes = _absorption(body, response, rest, options)
    if unmixing is not None:
        changes = np.tensordot(unmixing, changes, 1)
    series = replace(
        parts[0],
        change=dict(zip(names, changes, strict=True)),
        times=response.times,
        misfit=np.concatenate([part.misfit for part in parts]).reshape(len(rest), -1).mean(axis=0),
        message="\n".join(part.message for part in parts),
        settings=parts[0].settings | record,
    )
    # A doubt has been printed already, as a warning.
    print(f"Misfit {np.nanmean(series.misfit):.3g} per reading, at {series.noise:.2%} noise.")
    unit = "1/mm" if unmixing is None else "µM"
    with outputs.writing():
        write_response(
            outputs.folder, series, unit, body.head, after_stimulus=bool(response.stimuli)
        )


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


def _near(recording: Recording, body: Body, options: Namespace) -> Recording:
    """The channels that are short enough."""
    if options.max_separation is None and not options.anatomy:
        return recording
    if not body.optodes_from_data:
        # The file's own positions may be a flat drawing.
        recording = replace(recording, sources=body.probe.sources, detectors=body.probe.detectors)
    limit = _MAX_SEPARATION if options.max_separation is None else options.max_separation
    near = recording.separations <= positive(limit, "--max-separation")
    if not (count := (~np.isnan(recording.mean()) & near).sum()):
        raise InputError(f"No channel is within {limit:g} mm. Raise --max-separation.")
    print(f"Using the {count} channels of up to {limit:g} mm.", flush=True)
    return recording.keep(near)


def _response(recording: Recording, options: Namespace) -> tuple[Recording, np.ndarray]:
    """The frames to image, and their reference."""
    window = options.window
    baseline = options.baseline
    if options.stimulus is not None or (recording.stimuli and not window and not baseline):
        response = recording.block_average(options.stimulus or None, window, baseline)
        rest = response.mean(baseline or (response.times[0], 0))
    elif baseline:
        response = replace(recording, stimuli={})
        during(recording.times, baseline, "--baseline")  # So that an error names the flag.
        rest = recording.mean(baseline)
    else:
        raise InputError(
            "A change needs something to differ from. Add --baseline START STOP, in seconds, or "
            "--stimulus if the recording has one, or a --reference file."
        )
    kept = during(response.times, window, "--window") if window else slice(None)
    samples = response.channels.samples[kept]
    times = response.times[kept]
    # Blood flow is slow, and each frame costs an image.
    if (each := -(-len(times) // _MAX_FRAMES)) > 1:
        print(f"Averaging every {each} samples.")
        cuts = np.arange(each, len(times), each)
        samples = np.array([mean_of_known(part) for part in np.split(samples, cuts)])
        times = np.array([part.mean() for part in np.split(times, cuts)])
    return replace(response, channels=response.channels.with_samples(samples), times=times), rest


def _unmixing(options: Namespace, recording: Recording) -> np.ndarray:
    """What takes absorption at each wavelength to HbO and HbR in µM, `(2, wavelengths)`."""
    table = read_extinction(options.extinction, extinction_base=options.extinction_base)
    per_micromolar = partial(table.of, _HAEMOGLOBIN, per="µM")
    wavelengths = recording.wavelengths
    spectra = np.array([at_actual(per_micromolar, nm, recording.nominal) for nm in wavelengths])
    if len(spectra) < 2 or np.linalg.cond(spectra) > 100:
        raise InputError(
            f"The wavelengths {wavelengths.tolist()} nm cannot tell HbO from HbR. Expected two or "
            "more, best on either side of 800 nm. Drop --extinction to image absorption."
        )
    return np.linalg.pinv(spectra)


def _absorption(
    body: Body, response: Recording, rest: np.ndarray, options: Namespace
) -> tuple[list[Series], np.ndarray]:
    """The reconstructions, and the change in absorption `(wavelengths, times, cells)`.

    Wavelengths with one background are imaged as one series, by one linear map: images that were
    blurred unequally would leak from one chromophore into the other.
    """
    media = [body.background(nm, response.nominal) for nm in response.wavelengths]
    model = body.model(response.frequency_mhz)
    roi = body.roi()
    print(model, f"Background: {media[0]}", sep="\n", flush=True)
    every = list(range(len(media)))
    groups = [every] if all(_same(media[0], other) for other in media) else [[k] for k in every]
    given = {name: vars(options)[name] for name in _PASSED_ON if vars(options)[name] is not None}
    parts = []
    rest = np.where(np.abs(rest) > 0, rest, np.nan)
    for group in groups:
        reference = mean_of_known(rest[group])
        frames = np.concatenate([response.readings[:, k] * (reference / rest[k]) for k in group])
        parts.append(
            inverse.reconstruct_series(
                model, frames, media[group[0]], reference=reference, roi=roi, **given
            )
        )
    changes = np.concatenate([part.change["mua"] for part in parts])
    return parts, changes.reshape(len(media), len(response.times), -1)


def _same(one: Medium, other: Medium) -> bool:
    return all(np.array_equal(value, vars(other)[name]) for name, value in vars(one).items())
