"""From the options of `otrecon reconstruct` to a model, a medium and readings."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError
from otrecon.io import Measurements, NirfastSet, read_measurements, read_nirfast, read_optodes


@dataclass(frozen=True)
class Experiment:
    """All that a reconstruction starts from."""

    model: Model
    initial: Medium
    data: np.ndarray
    reference: np.ndarray | None


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("readings").add_argument
    add("data", type=Path, help="a .paa file, a .snirf file or a table")
    add("--reference", type=Path, metavar="FILE", help="readings without the change to be imaged")
    add("--wavelength", type=float, metavar="NM", help="needed if the file has several")
    add("--frequency-mhz", type=float, metavar="F", help="needed for phase, unless the file says")
    add("--amplitude-only", action="store_true", help="leave the phase out")
    add("--phase-unit", choices=("deg", "rad"), help="if the file does not say")
    add("--decimal", choices=(".", ","), metavar="MARK", help="for a table of numbers like 1,234")
    add("--first-index", type=int, choices=(0, 1), help="0 if a table counts optodes from 0")
    add("--link", type=Path, metavar="FILE", help="the .link file of an old .paa file")

    group = parser.add_argument_group("body and optodes")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--mesh", type=Path, metavar="STEM", help="a NIRFAST mesh set, with its optodes")
    add("--disc", type=float, metavar="RADIUS", help="centred on the origin")
    add("--rectangle", type=float, nargs=2, metavar=("W", "H"), help="a corner at the origin")
    add = group.add_argument
    add("--sources", type=Path, metavar="FILE", help="positions, in place of the mesh's or data's")
    add("--detectors", type=Path, metavar="FILE", help="likewise")
    add("--ring", type=int, metavar="N", help="N sources evenly spaced, N detectors between them")
    add("--width", type=float, default=2, metavar="MM", help="of an optode (%(default)s)")
    add("--light", choices=("diffuse", "collimated"), default="diffuse")
    add("--cell", type=float, default=2.5, metavar="MM", help="a cell's edge (%(default)s)")
    add("--directions", type=int, default=24, metavar="N", help="of the model (%(default)s)")

    add = parser.add_argument_group("background, by default the mesh set's").add_argument
    add("--mua", type=float, help="absorption, in 1/mm")
    add("--musp", type=float, help="reduced scattering, in 1/mm")
    add("--g", type=float, help="anisotropy (0)")
    add("--n", type=float, help="refractive index (1, or 1.33 for a spectral mesh set)")


def read_experiment(options: Namespace) -> Experiment:
    """Read and check every file. Nothing is solved."""
    files = None
    if options.mesh:
        files = read_nirfast(options.mesh, options.cell)
        mesh = files.mesh
    elif options.rectangle:
        mesh = Mesh.rectangle(options.rectangle, options.cell)
    else:
        mesh = Mesh.disc(options.disc, options.cell)
    probe = _probe(options, mesh, files)
    data = _read(options.data, options, probe)
    probe = probe or _stored_probe(data, options)
    reference = _read(options.reference, options, probe) if options.reference else None

    both = [data] if reference is None else [data, reference]
    for name in ("frequency_mhz", "wavelengths"):
        stated = [np.ravel(getattr(m, name)) for m in both if getattr(m, name) is not None]
        if len(stated) == 2 and all(s.size == 1 for s in stated) and np.ptp(stated) > 1e-3:
            raise InputError(
                f"The data and the reference differ in {name}: {stated[0][0]:g} and "
                f"{stated[1][0]:g}. Use a reference taken with the same settings."
            )
    frequency = next((m.frequency_mhz for m in both if m.frequency_mhz is not None), None)
    readings = [m.at(options.wavelength) for m in both]
    if options.amplitude_only:
        readings = [np.abs(r) if np.iscomplexobj(r) else r for r in readings]
    elif np.iscomplexobj(readings[0]) and not frequency:
        raise InputError(
            f"{options.data} holds phases, but no modulation frequency. Add --frequency-mhz, or "
            "--amplitude-only."
        )
    only = None if data.wavelengths is None else data.wavelengths[0]
    initial = _background(options, files, options.wavelength or only)
    model = Model(mesh, probe, options.directions, frequency or 0)
    return Experiment(model, initial, readings[0], None if reference is None else readings[1])


def _read(path: Path, options: Namespace, probe: Probe | None) -> Measurements:
    names = ("frequency_mhz", "phase_unit", "decimal", "first_index", "link")
    shape = (len(probe.sources), len(probe.detectors)) if probe else None
    return read_measurements(path, shape=shape, **{name: getattr(options, name) for name in names})


def _probe(options: Namespace, mesh: Mesh, files: NirfastSet | None) -> Probe | None:
    listed = [path for path in (options.sources, options.detectors) if path]
    if len(listed) == 1 or (listed and options.ring is not None):
        raise InputError("Give --sources and --detectors together, or else --ring.")
    if options.ring is not None:
        return Probe.ring(mesh, options.ring, options.width, options.light)
    if listed:
        sources = read_optodes(options.sources, mesh=mesh, kind="source")
        detectors = read_optodes(options.detectors, mesh=mesh, kind="detector")
    elif files and files.probe:
        sources, detectors = files.probe.sources, files.probe.detectors
    else:
        return None
    return Probe(sources, detectors, options.width, options.light)


def _stored_probe(data: Measurements, options: Namespace) -> Probe:
    if data.sources is None or data.detectors is None:
        raise InputError(
            f"{options.data} does not say where the optodes are. Add --sources and --detectors, "
            "or --ring, or a --mesh that has optodes."
        )
    return Probe(data.sources, data.detectors, options.width, options.light)


def _background(options: Namespace, files: NirfastSet | None, wavelength: float | None) -> Medium:
    names = ("mua", "musp", "g", "n")
    values = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    stored = files.medium if files else None
    if files and files.properties and stored is None and not {"mua", "musp", "n"} <= set(values):
        if wavelength is None:
            raise InputError(
                "The mesh set is spectral. Add --wavelength, or --mua, --musp and --n."
            )
        stored = files.medium_at(wavelength)
    if stored is not None:
        values = {name: getattr(stored, name) for name in names} | values
    if not {"mua", "musp"} <= set(values):
        raise InputError(
            "The background is unknown. Add --mua and --musp, in 1/mm: 0.01 and 1 are typical of "
            "tissue, and --calibrate refines them from a reference."
        )
    return Medium.from_reduced(**values)
