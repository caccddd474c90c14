"""From the options of `otrecon reconstruct` to a model, a medium and readings."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from forward.medium import Medium
from forward.model import Model
from forward.support.errors import InputError
from otrecon.cli.body import Body, add_body_options, read_body
from otrecon.cli.histograms import add_pulse_options, curves_of, refuse_pulse_options
from otrecon.io import Measurements, read_measurements
from otrecon.io.formats import RECORDINGS
from otrecon.io.labels import match_labels
from otrecon.io.measurements import nominal_wavelengths, wavelength_index
from otrecon.io.units import in_one_unit

# The options that go to `read_measurements`, for the data and the reference alike.
_READING = "frequency_mhz phase_unit decimal first_index link run time signal"

# Fitted as the sources' own light, a dye's would give a plausible and meaningless absorption.
_DYE = (
    "This command images absorption and scattering, from the sources' own light. Image a dye in "
    'Python: read_measurements(path, signal="fluorescence") reads its light, for a Fluorescence '
    "model, as in docs/fluorescence.md."
)


@dataclass(frozen=True)
class Experiment:
    """All that a reconstruction starts from. `fit` holds the options that the data imply."""

    body: Body
    model: Model
    initial: Medium
    data: np.ndarray
    reference: np.ndarray | None
    fit: dict[str, Any] = field(default_factory=dict)


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("readings").add_argument
    add("data", type=Path, help="a .paa, .snirf or .nirs file, or a table")
    add("--reference", type=Path, metavar="FILE", help="readings without the change to be imaged")
    add("--wavelength", type=float, metavar="NM", help="needed if the file has several")
    add("--frequency-mhz", type=float, metavar="F", help="needed for phase, unless the file says")
    add("--amplitude-only", action="store_true", help="leave the phase out")
    add("--phase-unit", choices=("deg", "rad"), help="if the file does not say")
    add("--decimal", choices=(".", ","), metavar="MARK", help="for a table of numbers like 1,234")
    add("--first-index", type=int, choices=(0, 1), help="0 if a table counts optodes from 0")
    add("--link", type=Path, metavar="FILE", help="the .link file of an old .paa file")
    add("--run", type=int, metavar="N", help="which recording of a SNIRF file that has several")
    add("--time", type=float, nargs=2, metavar=("START", "STOP"), help="the seconds to average")
    add(
        "--signal",
        choices=("excitation", "emission", "fluorescence"),
        help="of a fluorescence experiment: the sources' own light at the exciting (default) or "
        "the emitted wavelength. The dye's fluorescence is imaged in Python",
    )
    add_pulse_options(parser)
    add_body_options(parser)


def read_experiment(options: Namespace) -> Experiment:
    """Read and check every file. Nothing is solved."""
    is_recording = options.data.suffix.lower() in RECORDINGS
    body = read_body(
        options, lambda dim: _read(options.data, options, dim=dim if is_recording else None)
    )
    shape = len(body.probe.sources), len(body.probe.detectors)
    data = _read(options.data, options, shape=shape)
    reference = _read(options.reference, options, shape=shape) if options.reference else None
    if reference is not None:
        reference = matched(data, reference, options)

    both = [data] if reference is None else [data, reference]
    frequency = next((m.frequency_mhz for m in both if m.frequency_mhz is not None), None)
    readings = [m.at(options.wavelength) for m in both]
    if options.amplitude_only:
        readings = [np.abs(r) if np.iscomplexobj(r) else r for r in readings]
    elif np.iscomplexobj(readings[0]) and not frequency:
        raise InputError(
            f"{options.data} holds phases, but no modulation frequency. Add --frequency-mhz, or "
            "--amplitude-only."
        )
    wavelength = options.wavelength
    if data.wavelengths is not None:
        wanted = wavelength or data.wavelengths[0]
        wavelength = data.wavelengths[wavelength_index(data.wavelengths, wanted, data.nominal)]
    initial = body.background(wavelength, data.nominal)
    if data.gates_ns is not None:
        response = _read(options.irf, options) if options.irf else None
        curves = curves_of(options, data, reference, response)
        # An instrument's clock drifts. Without a reference, each channel's scale is unknown too.
        fit = curves.fit | {"fit_delays": "global"}
        if reference is None and not options.fit_gains:
            fit["fit_gains"] = "pairs"
        model = body.model(0, **curves.model)
        return Experiment(body, model, initial, curves.data, curves.reference, fit)
    refuse_pulse_options(options)
    if reference is not None and reference.gates_ns is not None:
        raise InputError(f"{options.reference} holds time gates, and {options.data} does not.")
    model = body.model(frequency or 0)
    return Experiment(body, model, initial, readings[0], None if reference is None else readings[1])


def _require_same_settings(*both: Measurements) -> None:
    settings = {
        "frequency_mhz": [np.ravel(m.frequency_mhz) for m in both if m.frequency_mhz is not None],
        "wavelengths": [
            nominal_wavelengths(m.wavelengths, m.nominal) for m in both if m.wavelengths is not None
        ],
    }
    for name, stated in settings.items():
        if len(stated) == 2 and all(s.size == 1 for s in stated) and np.ptp(stated) > 1e-3:
            raise InputError(
                f"The data and the reference differ in {name}: {stated[0][0]:g} and "
                f"{stated[1][0]:g}. Use a reference taken with the same settings."
            )


def matched(data: Measurements, reference: Measurements, options: Namespace) -> Measurements:
    """The reference with its optodes in the data's order, and its amplitudes in the data's unit."""
    _require_same_settings(data, reference)
    readings = reference.readings
    for axis, name in ((1, "source_labels"), (2, "detector_labels")):
        labels = getattr(data, name)
        own = getattr(reference, name)
        order = match_labels(labels, own, str(options.reference)) if labels and own else None
        if order is not None:
            readings = readings.take(order, axis)
    if data.unit and reference.unit:
        both = f"{options.data}, with {options.reference},"
        factors, _ = in_one_unit([data.unit, reference.unit], both)
        readings = readings * (factors[1] / factors[0])
    return replace(reference, readings=readings)


def _read(path: Path, options: Namespace, **more: Any) -> Measurements:
    given = {name: getattr(options, name) for name in _READING.split()}
    if options.irf and path.suffix.lower() == ".snirf":  # it may hold steady channels too
        given["pulse"] = "gates"
    if options.signal == "fluorescence":
        raise InputError(f"--signal fluorescence cannot be imaged here. {_DYE}")
    try:
        return read_measurements(path, **more, **given)
    except InputError:
        # "Emission" is what many call the dye's light.
        if options.signal != "emission" or not _has_dye_alone(path, given):
            raise
    raise InputError(
        f"{path} holds a dye's fluorescence, but --signal emission is the sources' own light at "
        f"the emitted wavelength, as in a .paa file's mm columns, which it lacks. {_DYE}"
    )


def _has_dye_alone(path: Path, arguments: dict[str, Any]) -> bool:
    """Whether a file can be read for its fluorescence, but not for its emission."""
    readable = []
    for signal in ("fluorescence", "emission"):
        with suppress(InputError):
            asked: dict[str, Any] = arguments | {"signal": signal}
            read_measurements(path, **asked)
            readable.append(signal)
    return readable == ["fluorescence"]
