"""`otrecon layers`: the values of plane layers, from readings, stripes or speckle."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import inverse
from forward.correlation import Correlation
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError, warn
from inverse.result import Fits, Result
from otrecon.cli.console import as_flag
from otrecon.cli.gains import RENAMED_GAINS, SCOPES, add_gains_option
from otrecon.cli.histograms import (
    PULSE_OPTIONS,
    Curves,
    add_pulse_options,
    curves_of,
    refuse_pulse_options,
)
from otrecon.cli.instrument import matched
from otrecon.cli.outputs import RESULT, Outputs, command_record
from otrecon.io import Measurements, read_measurements
from otrecon.io.archive import existing_file
from otrecon.io.correlations import read_curves
from otrecon.io.formats import RECORDINGS
from otrecon.io.store import save
from otrecon.plots import save_fit, save_plot

_READING = ("frequency_mhz", "phase_unit", "decimal", "first_index")
# The options that only some kinds of data take.
_ONLY = {
    "readings": (
        *_READING,
        "wavelength",
        "distances",
        "below",
        "unknowns",
        "fit_gains",
        "phase_noise",
        "reference",
        "robust",
        *PULSE_OPTIONS,
    ),
    "stripes": ("reference",),
    "g2": ("decimal", "wavelength", "distances", "below", "lag_unit", "flow", "robust"),
}
# The library's arguments that are not simply a flag of their name.
RENAMED = {
    "background=False": "--background none",
    **RENAMED_GAINS,
    'noise="auto"': "no --noise",
    "roi": "--fit-layers",
}
# What was fitted, and the readings that it was fitted to, if they are to be drawn.
_Found = tuple[Result | Fits, np.ndarray | None]


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("layers", help="fit plane layers to readings, stripes or g2")
    add = parser.add_argument_group("data").add_argument
    add("data", type=Path, help="readings as for reconstruct, or as the next two options say")
    kind = parser.add_mutually_exclusive_group().add_argument
    kind("--g2", action="store_true", help="DATA is a table of lags and curves: fit the flow")
    kind("--stripes", type=float, nargs="+", metavar="F", help="DATA is a .npy of images at F/mm")
    add(
        "--reference",
        type=Path,
        metavar="FILE",
        help="measured on a phantom of --mua, --musp",
    )
    add("--wavelength", type=float, metavar="NM", help="needed for g2, or if DATA has several")
    add("--frequency-mhz", type=float, metavar="F", help="needed for phase, unless the file says")
    add("--phase-unit", choices=("deg", "rad"), help="if the file does not say")
    add("--lag-unit", choices=("s", "ms", "us", "ns"), help="if the file does not say")
    add("--decimal", choices=(".", ","), metavar="MARK", help="for a table of numbers like 1,234")
    add("--first-index", type=int, choices=(0, 1), help="0 if a table counts optodes from 0")

    add_pulse_options(parser)

    add = parser.add_argument_group("layers from the top, and optodes").add_argument
    each: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "X"}
    add("--thickness", **each, default=[np.inf], help="in mm; the last may be inf (inf)")
    add("--mua", **each, required=True, help="in 1/mm, one or one per layer: known, or the start")
    add("--musp", **each, required=True, help="likewise")
    add("--g", **each, default=[0.0], help="anisotropy (0)")
    add("--n", **each, required=True, help="refractive index: about 1.4 in tissue")
    add("--flow", **each, help="the start in mm²/s; a layer with 0 stays still")
    add("--n-outside", type=float, default=1, metavar="N", help="(1)")
    add("--distances", **each, help="of the detectors from one source, unless DATA says")
    add("--below", action="store_true", help="those detectors are on the far side")
    add("--width", type=float, default=2, metavar="MM", help="of an optode (%(default)s)")
    add("--light", choices=("collimated", "diffuse"), default="collimated")
    add("--directions", type=int, metavar="N", help="(as many as the readings need)")

    add = parser.add_argument_group("fit").add_argument
    add("--unknowns", nargs="+", choices=("mua", "mus"), help="(both)")
    add("--fit-layers", type=int, nargs="+", metavar="K", help="only these, counted from 0")
    add_gains_option(add, "global")
    add("--noise", type=float, help="relative, so 0.01 is 1%% (estimated)")
    add("--phase-noise", type=float, metavar="DEGREES", help="(estimated)")
    add("--robust", action="store_true", help="let a few bad readings do no harm")
    add("-o", "--output", type=Path, metavar="FOLDER", help="(DATA-result)")
    parser.set_defaults(command=run)


def run(options: Namespace) -> None:
    kind = "g2" if options.g2 else "stripes" if options.stripes else "readings"
    for name in sorted(set().union(*_ONLY.values()) - set(_ONLY[kind])):
        if vars(options)[name] is not None and vars(options)[name] is not False:
            raise InputError(f"{as_flag(name)} does not apply to {kind}. Drop it.")
    mesh = Mesh.layers(options.thickness)
    medium = Medium.from_reduced(*(_per_layer(options, x) for x in ("mua", "musp", "g", "n")))
    shared = {
        "roi": _fitted_layers(options),
        "noise": "auto" if options.noise is None else options.noise,
    }
    outputs = Outputs(options)
    outputs.claim(RESULT[:2])
    fit = {"readings": _fit_readings, "stripes": _fit_stripes, "g2": _fit_flow}[kind]
    found, data = fit(options, mesh, medium, shared)
    if isinstance(found, Result) and found.interrupted:
        raise KeyboardInterrupt
    options.console.summarise(_summary(found))
    record = {"command": command_record(options)} | outputs.origin
    with outputs.writing():
        save(outputs.folder / RESULT[0], replace(found, settings=found.settings | record))
        if isinstance(found, Result) and data is not None:
            save_fit(outputs.folder / RESULT[1], found, data)
        else:
            save_plot(outputs.folder / RESULT[1], found)


def _fit_readings(options: Namespace, mesh: Mesh, medium: Medium, shared: dict) -> _Found:
    reading = {name: vars(options)[name] for name in _READING}
    shape = None if options.distances is None else (1, len(options.distances))
    # A source and a detector on opposite sides lie in one plane, which is not the surface.
    dim = 3 if options.data.suffix.lower() in RECORDINGS else None
    data = read_measurements(options.data, shape=shape, dim=dim, **reading)
    reference = None
    if options.reference:
        reference = read_measurements(options.reference, shape=shape, dim=dim, **reading)
        _require_alike(data, reference, options)
        reference = matched(data, reference, options)
    before = None if reference is None else reference.at(options.wavelength)
    curves = Curves(data.at(options.wavelength), before, {"moments": data.moments}, {})
    response = read_measurements(options.irf, **reading) if options.irf else None
    if data.gates_ns is not None or (data.moments and response):
        curves = curves_of(options, data, reference, response)
    else:
        refuse_pulse_options(options)
    model = Model(
        mesh,
        _probe(options, mesh, data),
        options.directions,
        frequency_mhz=data.frequency_mhz or 0,
        n_outside=options.n_outside,
        **curves.model,
    )
    readings = curves.data
    shared = shared | curves.fit if options.noise is None else curves.fit | shared
    result = inverse.reconstruct(
        model,
        readings,
        medium,
        unknowns=options.unknowns or ("mua", "mus"),
        reference=curves.reference,
        phase_noise="auto" if options.phase_noise is None else options.phase_noise,
        fit_gains=SCOPES[options.fit_gains or "global"],
        # An instrument's clock drifts, and without its response nothing marks time 0.
        fit_delays="global" if data.gates_ns is not None else False,
        robust=options.robust,
        uncertainty=True,
        **shared,
    )
    return result, readings


def _require_alike(data: Measurements, reference: Measurements, options: Namespace) -> None:
    """A reference cancels a pair's errors only if it is that same pair's."""
    shapes = [each.readings.shape[1:] for each in (data, reference)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{options.data} has readings of shape {shapes[0]}, and {options.reference} of "
            f"{shapes[1]}. Use a reference taken with the same optodes and settings."
        )
    own = _separations(data) if options.distances is None else np.array(options.distances)
    theirs = _separations(reference)
    # An instrument's files may both hold nominal places, which --distances corrects.
    if _differ(own, theirs) and not np.allclose(_separations(data), theirs):
        raise InputError(
            f"{options.reference} has its detectors at {_listed(theirs)} mm, and {options.data} at "
            f"{_listed(own)}. Use a reference with the same distances, in the same order."
        )


def _separations(data: Measurements) -> np.ndarray:
    """`(sources, detectors)` in mm along the surface, or NaN if the file does not say."""
    if data.sources is None or data.detectors is None:
        return np.full(data.readings.shape[1:3], np.nan)
    return np.linalg.norm(data.sources[:, None, :2] - data.detectors[:, :2], axis=2)


def _differ(distances: np.ndarray, stated: np.ndarray) -> bool:
    """NaN contradicts nothing."""
    return bool((abs(stated - distances) > 0.01 * distances).any())


def _listed(distances: np.ndarray) -> str:
    return " ".join(f"{x:.4g}" for x in distances.flat)


def _fit_flow(options: Namespace, mesh: Mesh, medium: Medium, shared: dict) -> _Found:
    if options.wavelength is None:
        raise InputError("--g2 needs the laser's --wavelength.")
    lags, g2, headed = read_curves(options.data, options.lag_unit, options.decimal)
    if options.distances is not None and g2.shape[1] != len(options.distances):
        raise InputError(
            f"{options.data} holds {g2.shape[1]} curves, and --distances has "
            f"{len(options.distances)}. Give one for each."
        )
    model = Model(
        mesh, _row(options, mesh, headed), options.directions, n_outside=options.n_outside
    )
    correlation = Correlation(model, medium, options.wavelength, lags)
    start = None if options.flow is None else _per_layer(options, "flow")
    if start is None and options.fit_layers:
        raise InputError("--fit-layers holds the other layers' flow. Give it with --flow.")
    shared = shared | {"robust": options.robust, "uncertainty": True}
    return inverse.reconstruct(correlation, g2, start, **shared), g2


def _fit_stripes(options: Namespace, mesh: Mesh, medium: Medium, shared: dict) -> _Found:
    probe = Probe.sinusoids(options.stripes, options.light)
    model = Model(mesh, probe, options.directions, n_outside=options.n_outside)
    reference = _images(options.reference) if options.reference else None
    images = _images(options.data)
    return inverse.fit_stripes(model, images, medium, reference=reference, **shared), None


def _images(path: Path) -> np.ndarray:
    try:
        images = np.load(existing_file(path), allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} cannot be read as a NumPy array ({error!s:.80}).") from None
    if not isinstance(images, np.ndarray) or images.ndim > 3:
        raise InputError(f"{path} must be one array (frequencies, rows, columns), by numpy.save.")
    return images


def _probe(options: Namespace, mesh: Mesh, data: Measurements) -> Probe:
    if data.sources is None or data.detectors is None:
        return _row(options, mesh, np.full(data.readings.shape[2], np.nan))
    ends = [np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (data.sources, data.detectors)]
    sources, detectors = (x - [0, 0, ends[0][0, 2]] for x in ends)
    if options.distances is None and not options.below:
        return Probe(sources, detectors, options.width, options.light)
    if len(sources) > 1:
        raise InputError(f"{options.data} places {len(sources)} sources itself. Drop --below.")
    return _row(options, mesh, np.linalg.norm((detectors - sources)[:, :2], axis=1))


def _row(options: Namespace, mesh: Mesh, stated: np.ndarray) -> Probe:
    """One source, and detectors at --distances or at those that the file has `stated`, or NaN."""
    distances = stated if options.distances is None else np.array(options.distances)
    if np.isnan(distances).any():
        raise InputError(f"Say where the optodes of {options.data} are, with --distances.")
    if _differ(distances, stated):
        theirs = _listed(stated)
        ours = _listed(distances)
        conflict = f"{options.data} has its detectors at {theirs} mm, and --distances at {ours}."
        # A table is easily corrected, whereas an instrument's file may hold nominal places.
        if options.data.suffix.lower() not in RECORDINGS:
            raise InputError(f"{conflict} Drop --distances, or correct the file.")
        warn(f"{conflict} The latter are used.")
    depth = mesh.volumes.sum() if options.below else 0
    if np.isinf(depth):
        raise InputError("--below needs a far side. Give a finite --thickness.")
    detectors = [(distance, 0, depth) for distance in distances]
    return Probe([(0, 0, 0)], detectors, options.width, options.light)


def _per_layer(options: Namespace, name: str) -> Any:
    values = vars(options)[name]
    if len(values) not in (1, len(options.thickness)):
        raise InputError(
            f"{as_flag(name)} has {len(values)} values, and --thickness {len(options.thickness)}. "
            "Give one, or one for each layer."
        )
    return values[0] if len(values) == 1 else values


def _fitted_layers(options: Namespace) -> np.ndarray | None:
    layers = np.arange(len(options.thickness))
    if options.fit_layers and not np.isin(options.fit_layers, layers).all():
        raise InputError(f"--fit-layers counts from 0 to {layers[-1]}, got {options.fit_layers}.")
    return np.isin(layers, options.fit_layers) if options.fit_layers else None


def _summary(found: Result | Fits) -> str:
    """The fitted values, with scattering reduced as the options have it."""
    if isinstance(found, Fits):
        medians = (f"{k} {np.nanmedian(v):.4g}" for k, v in found.parameters.items())
        return f"{found}\nMedians, in 1/mm: {', '.join(medians)}"
    assert found.std is not None
    lines = [found.message]
    for name, values in found.parameters.items():
        scale = 1 - found.medium.g if name == "mus" else 1
        label, unit = {"mus": ("musp", "/mm"), "flow": (name, " mm²/s")}.get(name, (name, "/mm"))
        for k, (value, std) in enumerate(zip(scale * values, scale * found.std[name], strict=True)):
            spread = f" ± {std:.2g}{unit}" if std else f"{unit}, as given"
            lines.append(f"Layer {k}: {label} {value:.4g}{spread}")
    if "flow" in found.parameters and found.gains is not None:
        lines.append(f"Siegert's beta: {', '.join(f'{x:.3f}' for x in found.gains.flat)}")
    return "\n".join(lines)
