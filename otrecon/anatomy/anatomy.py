"""A body given as a label for each voxel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.checks import choice, coordinates, frozen, length, real_array
from forward.support.errors import InputError, UnitWarning, warn
from otrecon.anatomy.grid import cut_grid
from otrecon.anatomy.mixing import mixture
from otrecon.anatomy.registration import (
    FARTHEST,
    Registration,
    as_landmarks,
    fit_landmarks,
    onto_surface,
    optode_names,
)
from otrecon.anatomy.surface import Surface, to_world
from otrecon.anatomy.tissues import typical_medium
from otrecon.anatomy.voxels import cells_of_voxels, label_shares

MAX_VOXELS = 512**3
WITHIN = 35.0
# NIfTI's kinds of frame, in the order of their codes from 1.
SPACES = ("scanner", "aligned", "talairach", "mni", "template")
_UNREMARKABLE = 5.0  # mm that an optode may move without a word


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Anatomy:
    """A segmented body, such as a head.

    Args:
        labels: `(i, j, k)` whole numbers, 0 outside. Zeros that tissue encloses are air.
        affine: `(4, 4)`, from indices to voxel centres in mm. By default the identity.
        landmarks: points in mm by name, such as Nz, Iz, LPA, RPA and Cz, for `register`.
        names: the tissue of each label, as in `{3: "grey"}`.
        space: what the frame is, in NIfTI's terms: "scanner", "aligned", "talairach", "mni" or
            "template". `write_nifti` passes it on.
    """

    labels: np.ndarray
    affine: np.ndarray
    landmarks: dict[str, np.ndarray]
    names: dict[int, str]
    space: str

    def __init__(
        self,
        labels: ArrayLike,
        affine: ArrayLike | None = None,
        *,
        landmarks: Mapping[str, Any] | None = None,
        names: Mapping[int, str] | None = None,
        space: str = "aligned",
    ) -> None:
        vars(self).update(
            labels=_labels(labels),
            affine=_affine(np.eye(4) if affine is None else affine),
            landmarks=as_landmarks({} if landmarks is None else landmarks, "landmarks"),
            names=dict(names or {}),
            space=choice(space, "space", SPACES),
        )
        if (extent := (self.voxel * self.labels.shape).max()) < 1:
            warn(f"The anatomy is only {extent:.2g} mm across. Is its affine in mm?", UnitWarning)

    @property
    def voxel(self) -> np.ndarray:
        """A voxel's edges `(3,)` in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def mesh(self, cell: float, near: ArrayLike | None = None, within: float = WITHIN) -> Mesh:
        """A grid of `cell` mm, cut by the smooth surface.

        Args:
            near: points `(count, 3)`, such as the optodes. Only tissue `within` so many mm of one
                is kept, and light that reaches that cut is lost.
        """
        points = self.surface.points
        cell = length(cell, "cell")
        # Cells that share the voxels' faces mix as few tissues as can be.
        anchor = to_world(self.affine, np.full(3, -0.5))
        box = np.array([points.min(axis=0), points.max(axis=0)])
        if near is None:
            return cut_grid(self.surface.level, box, anchor, cell, None, np.inf)
        near = coordinates(near, 3, "near")
        within = length(within, "within")
        if not len(near):
            raise InputError("near is empty. Give the optodes, or leave it out for the whole body.")
        gaps = -self.depth(near)
        if gaps.max() > within:
            raise InputError(
                f"near[{gaps.argmax()}] is {gaps.max():.1f} mm outside the body, so no tissue lies "
                f"within {within:g} mm of it. Register or project the points first."
            )
        return cut_grid(self.surface.level, box, anchor, cell, near, within)

    def medium(self, mesh: Mesh, media: Mapping[int, Medium]) -> Medium:
        """The medium on a mesh, from one for each label.

        A cell with several tissues takes their mean absorption, and the geometric mean of their
        scattering, so that a clear layer thinner than a cell still carries light. Enclosed air is
        clear, unless `media` has 0.
        """
        shares = self._shares(mesh)
        if isinstance(media, Mapping) and 0 in shares and 0 not in media:
            n = next((getattr(media[label], "n", 1) for label in shares if label in media), 1)
            media = {**media, 0: typical_medium("air", n)}
        return mixture(shares, media, np.cbrt(mesh.sides.prod(axis=1)))

    def share(self, mesh: Mesh, labels: ArrayLike) -> np.ndarray:
        """The part `(cells,)` of each cell, from 0 to 1, that has one label or any of several."""
        wanted = real_array(list(labels) if isinstance(labels, set) else labels, "labels").ravel()
        if not wanted.size or not np.isin(wanted, [0, *self.present]).all():
            raise InputError(f"labels must be among {self.present}, got {wanted.tolist()}.")
        parts = [part for label, part in self._shares(mesh).items() if label in wanted]
        return np.minimum(sum(parts, np.zeros(len(mesh.volumes))), 1)

    def project(self, points: ArrayLike, *, max_distance: float = FARTHEST) -> np.ndarray:
        """The nearest points `(count, 3)` on the smooth surface.

        A point that is over 5 mm from it draws a warning, and over `max_distance` mm an error.
        """
        points = coordinates(points, 3, "points")
        names = [f"points[{k}]" for k in range(len(points))]
        feet, distances = onto_surface(self.surface.project, points, names, max_distance)
        if distances.max(initial=0) > _UNREMARKABLE:
            warn(
                f"The points moved {np.median(distances):.1f} mm to the surface in the median, and "
                f"{names[distances.argmax()]} most, {distances.max():.1f} mm."
            )
        return feet

    def depth(self, points: ArrayLike) -> np.ndarray:
        """How far `(count,)` points lie below the surface, in mm; negative outside."""
        points = coordinates(points, 3, "points")
        return -np.sign(self.surface.at(points)) * self.surface.distances(points)

    def register(
        self,
        sources: ArrayLike,
        detectors: ArrayLike,
        landmarks: Mapping[str, Any] | None,
        *,
        max_distance: float = FARTHEST,
    ) -> Registration:
        """Carry optodes into this anatomy's frame, and onto its surface.

        Four or more landmarks that are not near one plane give an affine map. Otherwise the optodes
        are turned, shifted and scaled evenly.

        Args:
            sources, detectors: `(count, 3)` in mm.
            landmarks: points in the optodes' frame, named as in `self.landmarks`; "Nasion" finds
                "Nz", and so on. None if the optodes are already in this frame.
            max_distance: in mm. An optode that lands farther from the surface is an error.
        """
        sources = coordinates(sources, 3, "sources")
        detectors = coordinates(detectors, 3, "detectors")
        affine = np.eye(4)
        misses = dict[str, float]()
        if landmarks is not None:
            affine, misses = fit_landmarks(as_landmarks(landmarks, "landmarks"), self.landmarks)
        points = to_world(affine, np.vstack([sources, detectors]))
        count = len(sources)
        names = optode_names(count, len(detectors))
        feet, gaps = onto_surface(self.surface.project, points, names, max_distance)
        return Registration(feet[:count], feet[count:], gaps[:count], gaps[count:], misses, affine)

    @cached_property
    def present(self) -> list[int]:
        """The labels of tissue that occur."""
        return [label for label in np.unique(self.labels).tolist() if label]

    @cached_property
    def inside(self) -> np.ndarray:
        """Which voxels `(i, j, k)` are the body: its largest piece, with the air inside it."""
        pieces = ndimage.label(self.labels)[0]
        sizes = np.bincount(pieces.ravel())[1:]
        if (lost := 1 - sizes.max() / sizes.sum()) > 0.01:
            warn(
                f"The anatomy has {len(sizes)} separate pieces. Only the largest is used, which "
                f"leaves out {lost:.0%} of the tissue."
            )
        spaces = ndimage.label(np.pad(pieces != sizes.argmax() + 1, 1, constant_values=True))[0]
        return frozen((spaces != spaces[0, 0, 0])[1:-1, 1:-1, 1:-1])

    @cached_property
    def surface(self) -> Surface:
        """The body's smooth surface."""
        surface = Surface(self.inside, self.affine)
        if not len(surface.points):
            raise InputError(
                f"The body is too thin for a smooth surface: it has {self.inside.sum()} voxels. "
                "Expected one that is several voxels across."
            )
        return surface

    def voxels_in(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """The voxels `(count, 3)` whose centres lie in a mesh, and their cells `(count,)`."""
        return self._kept("_voxels", mesh, partial(cells_of_voxels, self.inside, self.affine))

    def _shares(self, mesh: Mesh) -> dict[int, np.ndarray]:
        return self._kept(
            "_known", mesh, partial(label_shares, self.labels, self.inside, self.affine)
        )

    def _kept(self, name: str, mesh: Mesh, find: Callable[[Mesh], Any]) -> Any:
        """What `find` gives, worked out once for as long as the mesh lives."""
        known = vars(self).setdefault(name, WeakKeyDictionary())
        if not isinstance(mesh, Mesh) or mesh not in known:
            known[mesh] = find(mesh)
        return known[mesh]

    def __reduce__(self) -> tuple[Any, ...]:
        make = partial(Anatomy, landmarks=self.landmarks, names=self.names, space=self.space)
        return make, (self.labels, self.affine)

    def __repr__(self) -> str:
        shape, voxel = (" × ".join(f"{x:.3g}" for x in v) for v in (self.labels.shape, self.voxel))
        labels = [f"{k} {self.names.get(k, '')}".strip() for k in self.present]
        listed = ", ".join(labels) if len(labels) < 12 else f"{labels[0]} to {labels[-1]}"
        return f"Anatomy({shape} voxels of {voxel} mm; labels {listed})"


def check_shape(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """The three axes of a label volume, if it is one and is not too large."""
    sizes = " × ".join(map(str, shape))
    if len(shape) < 3 or any(size != 1 for size in shape[3:]) or min(shape) < 1:
        raise InputError(
            f"{name} has the shape {sizes or '()'}, expected three axes, with one label a voxel. "
            "From a probability for each tissue, take the likeliest: argmax over the fourth axis."
        )
    if np.prod(shape, dtype=float) > MAX_VOXELS:
        raise InputError(
            f"{name} has {sizes} voxels, expected at most {MAX_VOXELS:,} (512³). Crop it, or "
            "resample it to about 1 mm."
        )
    return shape[:3]


def _labels(value: ArrayLike) -> np.ndarray:
    try:
        labels = np.asarray(value)
    except ValueError as error:
        raise InputError(f"labels must be a regular array: {error}") from None
    if labels.dtype.kind not in "fiub":
        raise InputError(
            f"labels must be whole numbers, got {labels.dtype}. Use read_anatomy for a file."
        )
    labels = labels.reshape(check_shape(labels.shape, "labels"))
    if labels.dtype.kind == "f":
        # Some programs write NaN outside the body, and scaled integers come back a shade off.
        labels = np.where(np.isnan(labels), 0, labels)
        whole = np.rint(np.clip(labels, -1, 2.0**32))
        if (bad := np.abs(labels - whole) > 0.05).any() and labels.min() > -1:
            raise InputError(
                f"labels must be whole numbers, got {labels[bad][0]:g} in {bad.sum():,} voxels. "
                "Segment an image first, and resample labels by nearest neighbour."
            )
        labels = whole
    if labels.min() < 0 or not 0 < labels.max() < 2**31:
        raise InputError(
            f"labels run from {labels.min():g} to {labels.max():g}, expected 0 outside and "
            "positive numbers for the tissues."
        )
    return frozen(labels.astype(np.min_scalar_type(int(labels.max())), order="C"))


def _affine(value: ArrayLike) -> np.ndarray:
    affine = real_array(value, "affine")
    if affine.shape != (4, 4) or not np.allclose(affine[3], [0, 0, 0, 1]):
        raise InputError(
            f"affine must have shape (4, 4) and the last row 0 0 0 1, got "
            f"{affine.tolist()!r:.120}. For voxels of 2 mm, pass np.diag([2, 2, 2, 1])."
        )
    stretches = np.linalg.svd(affine[:3, :3], compute_uv=False)
    if stretches[2] <= 0.01 * stretches[0]:
        raise InputError(
            f"affine makes voxels flat: it stretches by {stretches.round(4).tolist()}. Correct it."
        )
    return affine
