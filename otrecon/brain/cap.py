"""A cap on a head, with the light's paths for each pair: all that is costly, done once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.arrays import batches
from forward.support.errors import InputError, warn
from forward.support.progress import counter
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.published import tissue
from otrecon.anatomy.tissues import head_tissue
from otrecon.brain.placement import Placement, carried
from otrecon.brain.unmixing import at_actual
from otrecon.io.recording import Recording

# A medium for each label, or a function from a wavelength in nm to those.
Media = Mapping[int, Medium] | Callable[[float], Mapping[int, Medium]]

# Pairs under so many cells apart are misread, and may even read below zero.
_NEAR = 5
# In mm of path per mm³. What is left out below it adds up to under 0.1 mm.
_FAINTEST = 1e-6
_DEEPEST_SCALP = 7.0  # mm, in an anatomy whose scalp and skull share a label
# What a further recording's cap may differ by: a share of its separations, and mm of its place.
_OTHER_LAYOUT = 0.2
_OTHER_PLACE = 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Cap:
    """Plain data throughout.

    Attributes:
        how: the optodes came onto the anatomy, in words.
        on_block: whether that is a block of tissue, for want of anchors.
        pairs: `(pairs, 2)`, the source and the detector of each that is near enough.
        separations: `(pairs,)` in mm, as the recording has them.
        optodes: `(sources + detectors, 3)` as landmarks carried them, or None if they were flat.
        rows: for each wavelength, the three arrays of `paths`.
        media: for each wavelength.
        cortex, scalp, skull: masks `(cells,)`.
    """

    anatomy: Anatomy
    mesh: Mesh
    probe: Probe
    how: str
    on_block: bool
    wavelengths: np.ndarray
    frequency_mhz: float
    pairs: np.ndarray
    separations: np.ndarray
    optodes: np.ndarray | None
    rows: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...]
    media: tuple[Medium, ...]
    cortex: np.ndarray
    scalp: np.ndarray
    skull: np.ndarray

    @cached_property
    def paths(self) -> list[sparse.csr_array]:
        """For each wavelength `(pairs, cells)`: −∂ ln amplitude / ∂μa, the mean path in mm."""
        shape = len(self.pairs), len(self.mesh.volumes)
        return [sparse.csr_array(arrays, shape) for arrays in self.rows]

    @cached_property
    def mean_paths(self) -> sparse.csr_array:
        """`(pairs, cells)`, over the wavelengths."""
        return sum(self.paths[1:], self.paths[0]) / len(self.paths)

    def in_order(self, recording: Recording) -> Recording:
        """The recording, with its wavelengths in the cap's order if it has as many."""
        if len(recording.wavelengths) != len(self.wavelengths):
            return recording
        ranks = np.argsort(np.argsort(self.wavelengths))
        order = np.argsort(recording.wavelengths)[ranks]
        return replace(
            recording,
            channels=recording.channels.at_wavelengths(order),
            wavelengths=recording.wavelengths[order],
            noise=None if recording.noise is None else recording.noise[order],
        )

    def check(self, recording: Recording) -> None:
        """Refuse a recording that was taken with another cap."""
        remedy = "Make a BrainImager for it."
        counts = len(self.probe.sources), len(self.probe.detectors)
        if recording.channels.shape[1:] != counts:
            raise InputError(
                f"The recording has (sources, detectors) = {recording.channels.shape[1:]}, and the "
                f"imager {counts}. {remedy}"
            )
        theirs = recording.wavelengths
        # Diodes of one kind differ by a few nm, which the paths hardly feel.
        if len(theirs) != len(self.wavelengths) or np.abs(theirs - self.wavelengths).max() > 10:
            raise InputError(
                f"The recording has {theirs.tolist()} nm, and the imager "
                f"{self.wavelengths.tolist()}. {remedy}"
            )
        if not np.isclose(recording.frequency_mhz, self.frequency_mhz):
            raise InputError(
                f"The recording has {recording.frequency_mhz:g} MHz, and the imager "
                f"{self.frequency_mhz:g}. {remedy}"
            )
        differences = recording.separations[tuple(self.pairs.T)] - self.separations
        share = np.linalg.norm(differences) / np.linalg.norm(self.separations)
        if share > _OTHER_LAYOUT:
            raise InputError(
                f"The recording's separations differ by {share:.0%} from the imager's, so it has "
                f"another layout, or its optodes come in another order. {remedy}"
            )
        optodes = None if self.optodes is None else carried(recording, self.anatomy)
        if optodes is not None:
            shift = np.median(np.linalg.norm(optodes - self.optodes, axis=1))
            if shift > _OTHER_PLACE:
                warn(
                    f"This cap sat {shift:.0f} mm from the imager's, and its image is off by as "
                    f"much. {remedy}"
                )


def labels_of(anatomy: Anatomy, *tissues: str) -> list[int]:
    """Those that the anatomy has, and names as one of these."""
    return [k for k in anatomy.present if head_tissue(anatomy.names.get(k, "")) in tissues]


def mask_of(anatomy: Anatomy, mesh: Mesh, *tissues: str) -> np.ndarray:
    """`(cells,)`, those that are mostly of these tissues."""
    labels = labels_of(anatomy, *tissues)
    return anatomy.share(mesh, labels) >= 0.5 if labels else np.zeros(len(mesh.volumes), bool)


def scalp_of(anatomy: Anatomy, mesh: Mesh) -> np.ndarray:
    """`(cells,)`, without the skull even where that shares its label."""
    scalp = mask_of(anatomy, mesh, "scalp")
    if not labels_of(anatomy, "skull"):
        scalp &= anatomy.depth(mesh.centers) <= _DEEPEST_SCALP
    return scalp


def solve_cap(
    recording: Recording,
    placed: Placement,
    pairs: np.ndarray,
    mesh: Mesh,
    media: Media | None,
    split: str | bool,
    progress: bool,
) -> Cap:
    """Solve for each wavelength. `pairs` `(count, 2)` are in the order of `np.argwhere`."""
    anatomy = placed.anatomy
    cortex = mask_of(anatomy, mesh, "grey")
    if not cortex.any():
        raise InputError(
            f"No cell near the optodes is mostly grey matter in {anatomy}. Name its tissues, as in "
            'names={1: "scalp", 2: "skull", 3: "fluid", 4: "grey", 5: "white"}.'
        )
    by_wavelength = [
        anatomy.medium(mesh, at_actual(_media(anatomy, media), nm, recording.nominal))
        for nm in recording.wavelengths
    ]
    sources, detectors = np.split(placed.optodes, [len(recording.sources)])
    probe = Probe(sources, detectors)
    # Changes are ratios, in which the errors that a model warns of largely cancel.
    model = Model(mesh, probe, frequency_mhz=recording.frequency_mhz, split=split).silenced()
    rows = []
    layout = "Solving: {n} of {total} wavelengths |{bar}| [{elapsed}<{remaining}]"
    with counter(layout, progress, len(by_wavelength)) as bar:
        for medium in by_wavelength:
            paths = _paths(model, medium, pairs)
            rows.append((paths.data, paths.indices, paths.indptr))
            bar.update()
    scalp = scalp_of(anatomy, mesh) & ~cortex
    return Cap(
        anatomy=anatomy,
        mesh=mesh,
        probe=probe,
        how=placed.how,
        on_block=placed.on_block,
        wavelengths=recording.wavelengths,
        frequency_mhz=recording.frequency_mhz,
        pairs=pairs,
        separations=recording.separations[tuple(pairs.T)],
        optodes=carried(recording, anatomy),
        rows=tuple(rows),
        media=tuple(by_wavelength),
        cortex=cortex,
        scalp=scalp,
        skull=mask_of(anatomy, mesh, "scalp", "skull") & ~scalp & ~cortex,
    )


def _media(anatomy: Anatomy, given: Media | None) -> Callable[[float], Mapping[int, Medium]]:
    if callable(given):
        return given
    if given is not None:
        return lambda _: given
    names = {k: anatomy.names.get(k, "") for k in anatomy.present}
    if unnamed := [k for k, name in names.items() if not name]:
        raise InputError(f"The labels {unnamed} have no names. Name them, or give `media`.")
    # On a head, "skin" is the whole scalp.
    return lambda nm: {k: tissue(head_tissue(name) or name, nm) for k, name in names.items()}


def _paths(model: Model, medium: Medium, pairs: np.ndarray) -> sparse.csr_array:
    """`(pairs, cells)`. A pair that the model leaves without light has none."""
    light = model.linearize(medium)
    volumes = model.mesh.volumes
    separations = np.linalg.norm(model.probe.sources[:, None] - model.probe.detectors, axis=2)
    blocks = []
    for part in batches(len(pairs), len(volumes), 1 << 25):
        chosen = np.zeros(light.readings.shape, bool)
        chosen[tuple(pairs[part].T)] = True
        slopes = light.rows("mua", chosen, np.ones(len(volumes), bool))
        readings = light.readings[chosen]
        near = separations[chosen] < _NEAR * np.cbrt(volumes.max())
        if near.any():
            readings[near] = _implied(model, medium, slopes[near], separations[chosen][near])
        is_lit = readings != 0 if np.iscomplexobj(readings) else readings > 0
        paths = -np.real(slopes / np.where(is_lit, readings, np.inf)[:, None])
        paths[np.abs(paths) < _FAINTEST * volumes] = 0
        blocks.append(sparse.csr_array(paths.astype(np.float32)))
    return sparse.vstack(blocks, format="csr")


def _implied(
    model: Model, medium: Medium, slopes: np.ndarray, separations: np.ndarray
) -> np.ndarray:
    """The readings `(pairs,)` that give near pairs the whole path that they have in a half space.

    Their `slopes` `(pairs, cells)` have about the right shape even on coarse cells, and the half
    space is of the tissue that those show.
    """
    weights = np.abs(slopes).sum(axis=0)
    mua, mus, g = (np.average(x, weights=weights) for x in model.coefficients(medium))
    row = Probe([(0, 0, 0)], separations[:, None] * [1, 0, 0])
    plane = Model(Mesh.layers([np.inf]), row, frequency_mhz=model.frequency_mhz).silenced()
    exact = plane.jacobian(Medium(mua, mus, g, medium.n))
    return slopes.sum(axis=1) * exact.readings[0] / exact.mua[0, :, 0]
