"""From the options of `otrecon reconstruct` to a mesh, its optodes and its background."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh, as_mask
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError
from otrecon.brain.unmixing import at_actual
from otrecon.cli.console import as_flag
from otrecon.cli.head import Head, add_head_options, read_head
from otrecon.io import Measurements, NirfastSet, Recording, read_mesh, read_optodes
from otrecon.io.formats import RECORDINGS
from otrecon.io.labels import warn_if_out_of_order
from otrecon.io.media import read_media
from otrecon.io.mesh_set import SPECTRAL_INDEX
from otrecon.io.optodes import onto_boundary

# Gives what the data file says of its optodes, with `dim` as in `read_measurements`.
Stored = Callable[[int | None], Measurements | Recording]
CELL = 2.5
BODIES = ("mesh", "anatomy", "disc", "rectangle")


@dataclass(frozen=True)
class Body:
    """What is imaged, and from where. `files` and `head` are its origin, if it has one."""

    options: Namespace
    mesh: Mesh
    probe: Probe
    files: NirfastSet | None = None
    head: Head | None = None

    @property
    def optodes_from_data(self) -> bool:
        """Whether the data file placed the optodes, and not the options or the mesh set."""
        options = self.options
        return not (options.sources or options.ring or (self.files and self.files.probe))

    def model(self, frequency_mhz: float, **pulse: Any) -> Model:
        """The forward model, perhaps with the arguments for a `pulse`."""
        options = self.options
        split = False if options.split == "none" else options.split
        cells = {"angular": options.angular, "split": split}
        return Model(self.mesh, self.probe, options.directions, frequency_mhz, **cells, **pulse)

    def background(self, wavelength: float | None, nominal: Mapping[float, float]) -> Medium:
        """The medium at an actual wavelength in nm. Options replace what the files give."""
        if wavelength is None:
            return self._background(None)
        return at_actual(self._background, wavelength, nominal)

    def _background(self, wavelength: float | None) -> Medium:
        options = self.options
        names = ("mua", "musp", "g", "n")
        values = {name: vars(options)[name] for name in names if vars(options)[name] is not None}
        stored = None
        files = self.files
        spectral = files is not None and "S-Power" in files.properties
        if self.head and (options.media or not {"mua", "musp"} <= set(values)):
            stored = self.head.anatomy.medium(self.mesh, self.head.media(options.media, wavelength))
        elif options.media:
            if files is None:
                raise InputError("--media goes by labels, so it needs a --mesh or an --anatomy.")
            n = np.median(files.properties.get("n", SPECTRAL_INDEX if spectral else 1))
            stored = files.medium_from(read_media(options.media, wavelength, float(n)))
        elif files and not spectral:
            stored = files.medium
        elif files and not {"mua", "musp", "n"} <= set(values):
            if wavelength is None:
                raise InputError(
                    "The mesh set is spectral. Add --wavelength, or --mua, --musp and --n."
                )
            stored = files.medium_at(wavelength)
        if stored is not None:
            values = {name: getattr(stored, name) for name in names} | values
        if not {"mua", "musp"} <= set(values):
            raise InputError(
                "The background is unknown. Add --mua and --musp, in 1/mm: 0.01 and 1 are typical "
                "of tissue, and --calibrate refines them from a reference."
            )
        return Medium.from_reduced(**values)

    def roi(self) -> np.ndarray | None:
        """The cells to image, or None for all."""
        options = self.options
        mesh = self.mesh
        if options.roi and mesh.dim == 3:
            raise InputError("--roi is a circle, and the body is 3D. Use --roi-sphere X Y Z R.")
        if options.roi:
            return as_mask(mesh, mesh.circle(options.roi[:2], options.roi[2]), "--roi")
        if ball := options.roi_sphere:
            return as_mask(mesh, mesh.sphere(ball[:3], ball[3]), "--roi-sphere")
        if not options.roi_labels:
            return None
        if self.head:
            inside = self.head.anatomy.share(mesh, options.roi_labels) >= 0.5
        elif self.files and self.files.regions is not None:
            inside = np.isin(self.files.regions, options.roi_labels)
        else:
            raise InputError("--roi-labels needs an --anatomy, or a --mesh that has regions.")
        return as_mask(mesh, inside, "--roi-labels")


def add_body_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("body and optodes; by default the atlas, for a recording")
    add = group.add_mutually_exclusive_group().add_argument
    add("--mesh", type=Path, metavar="PATH", help="a NIRFAST set, or a mesh of Toast++ or meshio")
    add("--anatomy", type=Path, metavar="PATH", help="a label volume, such as a head")
    add("--disc", type=float, metavar="RADIUS", help="centred on the origin")
    add("--rectangle", type=float, nargs=2, metavar=("W", "H"), help="a corner at the origin")
    add = group.add_argument
    add("--qm", type=Path, metavar="FILE", help="the optodes of a Toast++ mesh")
    add("--sources", type=Path, metavar="FILE", help="positions, in place of the mesh's or data's")
    add("--detectors", type=Path, metavar="FILE", help="likewise")
    add("--ring", type=int, metavar="N", help="N sources evenly spaced, N detectors between them")
    add("--width", type=float, default=2, metavar="MM", help="of an optode (%(default)s)")
    add("--light", choices=("diffuse", "collimated"), default="diffuse")
    add("--cell", type=float, metavar="MM", help=f"a cell's edge ({CELL}; 3 for the cortex)")
    add("--directions", type=int, metavar="N", help="of the model (24, and 48 in 3D)")
    add("--angular", type=_degree_or_word, help="all, auto or an even degree (all, and auto in 3D)")
    add("--split", choices=("none", "auto", "fine"), help="the solver's cells (none; auto in 3D)")
    add_head_options(parser)

    add = parser.add_argument_group("background, by default the mesh's or anatomy's").add_argument
    add(
        "--media", type=Path, metavar="FILE", help="a table of label, mua, musp, perhaps wavelength"
    )
    add("--mua", type=float, help="absorption, in 1/mm")
    add("--musp", type=float, help="reduced scattering, in 1/mm")
    add("--g", type=float, help="anisotropy (0)")
    add("--n", type=float, help="refractive index (1; 1.33 if spectral; 1.4 for a head's tissues)")

    add = parser.add_argument_group("region to image").add_mutually_exclusive_group().add_argument
    add("--roi", type=float, nargs=3, metavar=("X", "Y", "R"), help="a circle")
    add("--roi-sphere", type=float, nargs=4, metavar=("X", "Y", "Z", "R"))
    add("--roi-labels", type=int, nargs="+", metavar="L", help="some tissues or regions")


def _degree_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def read_body(options: Namespace, stored: Stored) -> Body:
    """Read and mesh the body. Its optodes are the options', or its own, or else the data's."""
    listed = [path for path in (options.sources, options.detectors) if path]
    if len(listed) == 1 or (listed and options.ring is not None):
        raise InputError("Give --sources and --detectors together, or else --ring.")
    for name, needs in (("qm", "mesh"), *((name, "anatomy") for name in Head.OPTIONS)):
        if vars(options)[name] is not None and not vars(options)[needs]:
            raise InputError(f"{as_flag(name)} applies only with --{needs}. Drop it.")
    labels = _labels(options, stored)
    if options.anatomy:
        head = read_head(options, None if listed else _positions(options, stored(3)), labels)
        probe = Probe(head.placed.sources, head.placed.detectors, options.width, options.light)
        return Body(options, head.mesh(options.cell), probe, head=head)

    files = read_mesh(options.mesh, options.cell, qm=options.qm) if options.mesh else None
    if files:
        mesh = files.mesh
    elif options.rectangle:
        mesh = Mesh.rectangle(options.rectangle, options.cell)
    else:
        mesh = Mesh.disc(options.disc, options.cell)
    if options.ring is not None or (files and files.probe and not listed):
        for names in filter(None, labels.values()):
            warn_if_out_of_order(names, "--ring" if options.ring is not None else str(options.mesh))
    if options.ring is not None:
        return Body(
            options, mesh, Probe.ring(mesh, options.ring, options.width, options.light), files
        )
    if listed:
        sources = read_optodes(options.sources, mesh=mesh, kind="source", labels=labels["source"])
        detectors = read_optodes(
            options.detectors, mesh=mesh, kind="detector", labels=labels["detector"]
        )
    elif files and files.probe:
        sources = files.probe.sources
        detectors = files.probe.detectors
    else:
        sources, detectors = _positions(options, stored(3 if mesh.dim == 3 else None))
        if sources.shape[1] != mesh.dim:
            raise InputError(
                f"{options.data} has {sources.shape[1]}D positions, and the body is {mesh.dim}D. "
                "A curved cap needs an --anatomy or a 3D --mesh; or add --sources and --detectors."
            )
        if mesh.dim == 3:
            sources, detectors = (
                onto_boundary(mesh, p, options.data) for p in (sources, detectors)
            )
    return Body(options, mesh, Probe(sources, detectors, options.width, options.light), files)


def _labels(options: Namespace, stored: Stored) -> dict[str, Sequence[str] | None]:
    """What the data file calls its sources and its detectors, if it does."""
    if options.data.suffix.lower() not in RECORDINGS:
        return {"source": None, "detector": None}
    data = stored(3)
    return {"source": data.source_labels, "detector": data.detector_labels}


def _positions(options: Namespace, data: Measurements | Recording) -> tuple[np.ndarray, np.ndarray]:
    if data.sources is None or data.detectors is None:
        raise InputError(
            f"{options.data} does not say where the optodes are. Add --sources and --detectors, "
            "or --ring, or a --mesh that has optodes."
        )
    return data.sources, data.detectors
