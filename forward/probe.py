"""Sources and detectors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import Mesh, PlaneLayers, plane
from forward.support.checks import length, number, real_array
from forward.support.doubts import Doubt, give
from forward.support.errors import InputError, UnitWarning

# Of the sources that a count may ask for, as in a ring.
MOST_OPTODES = 100_000


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Probe:
    """Sources and detectors on the boundary.

    Args:
        sources: `(sources, dim)` positions in mm.
        detectors: `(detectors, dim)` positions in mm.
        width: of every optode in mm, or a pair: the sources' and the detectors', each one number
            or `(count,)`. In 2D it is a length along the boundary. In 3D an optode covers the
            boundary within half of it.
        light: "diffuse", or "collimated" along the inward normal.
    """

    sources: np.ndarray
    detectors: np.ndarray
    width: Any
    light: str

    def __init__(
        self, sources: ArrayLike, detectors: ArrayLike, width: Any = 2, light: str = "diffuse"
    ) -> None:
        sources = _positions(sources, "sources")
        detectors = _positions(detectors, "detectors")
        if sources.shape[1] != detectors.shape[1]:
            raise InputError(
                f"sources have shape {sources.shape} and detectors {detectors.shape}. Both must "
                "be (count, dim) with the same dim; write one 2D optode as [(x, y)]."
            )
        if light not in ("diffuse", "collimated"):
            raise InputError(f'light must be "diffuse" or "collimated", got {light!r}.')
        width = _width(width, len(sources), len(detectors))
        vars(self).update(sources=sources, detectors=detectors, width=width, light=light)

    @property
    def widths(self) -> tuple[Any, Any]:
        """Of the sources and of the detectors, in mm: each one number, or `(count,)`."""
        return self.width if isinstance(self.width, tuple) else (self.width, self.width)

    @property
    def each_width(self) -> np.ndarray:
        """`(sources + detectors,)`: of every source and then every detector, in mm."""
        lit, seen = self.widths
        return np.r_[np.full(len(self.sources), lit), np.full(len(self.detectors), seen)]

    @classmethod
    def ring(
        cls,
        mesh: Mesh,
        count: int,
        width: Any = 2,
        light: str = "diffuse",
        *,
        z: ArrayLike | None = None,
    ) -> "Probe":
        """`count` sources evenly round a mesh, with a detector half a step after each.

        The ring runs counter-clockwise, from the boundary point in +x of the body's centroid.
        In 3D there is one ring at each height `z`, by default the centroid's, at even angles.
        """
        if isinstance(mesh, PlaneLayers):
            raise InputError(
                "Plane layers have no sides to put a ring round. List the positions: "
                "Probe([(0, 0, 0)], [(10, 0, 0), (20, 0, 0)])."
            )
        if not isinstance(mesh, Mesh) or mesh.dim == 1 or (mesh.dim == 2 and z is not None):
            raise InputError(
                f"A ring needs a 2D Mesh, or with z a 3D one, got {mesh!r:.60}. On a slab, list "
                "the positions: Probe([0], [0, thickness])."
            )
        if number(count, "count") < 1 or count != int(count):
            raise InputError(f"count must be a whole number of sources, 1 or more, got {count}.")
        require_few_optodes(int(count) * np.size(0 if z is None else z))
        if mesh.dim == 3:
            positions = _rings(mesh, 2 * int(count), z)
            return cls(positions[::2], positions[1::2], width, light)
        loop = mesh.faces.boundary_ends[: mesh.faces.loops[1], 0]
        arc = plane.arc_lengths(loop)
        (side, first) = plane.east_point(loop)
        steps = arc[-1] * np.arange(2 * count) / (2 * count)
        positions = plane.along_loop(loop, arc[side] + plane.norm(first - loop[side]) + steps)
        probe = cls(positions[::2], positions[1::2], width, light)
        give(_width_doubts(mesh, probe.each_width.max()))
        return probe

    @classmethod
    def sinusoids(cls, frequencies: ArrayLike, light: str = "collimated") -> "Probe":
        """For plane layers: patterns cos(2π f x) of unit amplitude on the top, f in 1/mm.

        Readings are `(frequencies, 1)`: the amplitude of each pattern that comes back.
        """
        return Sinusoids(frequencies, light)

    def __reduce__(self) -> tuple[Any, ...]:
        return Probe, (self.sources, self.detectors, self.width, self.light)

    def __repr__(self) -> str:
        given = self.width if isinstance(self.width, tuple) else [self.width]
        widths = " and ".join(
            f"{np.min(x):g} to {np.max(x):g}" if np.ptp(x) else f"{np.max(x):g}" for x in given
        )
        width = f", {widths} mm wide" if self.sources.shape[1] > 1 else ""
        return (
            f"Probe({len(self.sources)} {self.light} sources, "
            f"{len(self.detectors)} detectors{width})"
        )


class Sinusoids(Probe):
    """A source for each of the `frequencies`, and one detector. All count as at the origin."""

    frequencies: np.ndarray

    def __init__(self, frequencies: ArrayLike, light: str = "collimated") -> None:
        values = np.atleast_1d(real_array(frequencies, "frequencies"))
        if values.ndim != 1 or not len(values) or (values < 0).any():
            raise InputError(
                f"frequencies is {frequencies!r:.60}. List one or more, in 1/mm and none "
                "negative: Probe.sinusoids([0, 0.1])."
            )
        super().__init__(np.zeros((len(values), 3)), np.zeros((1, 3)), light=light)
        vars(self).update(frequencies=values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sinusoids, (self.frequencies, self.light)

    def __repr__(self) -> str:
        frequencies = ", ".join(f"{x:g}" for x in self.frequencies)
        return f"Probe.sinusoids([{frequencies}], {self.light!r})"


def require_few_optodes(count: int) -> None:
    """Refuse a count of sources before their positions are made."""
    if count > MOST_OPTODES:
        raise InputError(
            f"Asked for {count:,} sources and as many detectors, expected at most "
            f"{MOST_OPTODES:,}. Use fewer optodes."
        )


def _positions(value: ArrayLike, name: str) -> np.ndarray:
    array = real_array(value, name)
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.ndim != 2 or array.shape[1] not in (1, 2, 3) or not len(array):
        raise InputError(
            f"{name} must have shape (count, 1), (count, 2) or (count, 3) with at least one "
            f"optode, got {array.shape}."
        )
    return array


def _width(value: Any, sources: int, detectors: int) -> Any:
    if not _is_sequence(value):
        return length(value, "width")
    if len(value) != 2:
        raise InputError(
            f"width must be one number or a pair, got {value!r:.60}. For a width of each optode's "
            "own, pass (the sources' widths, the detectors' widths)."
        )
    return _widths(value[0], sources, "sources"), _widths(value[1], detectors, "detectors")


def _widths(value: Any, count: int, kind: str) -> float | np.ndarray:
    name = f"The {kind}' width"
    if not _is_sequence(value):
        return length(value, name)
    widths = real_array(value, name)
    if widths.shape != (count,):
        raise InputError(
            f"{name} has shape {widths.shape}. Expected one number, or one for each of the "
            f"{count} {kind}."
        )
    length(widths.min(), name)
    return widths


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _rings(mesh: Mesh, count: int, z: ArrayLike | None) -> np.ndarray:
    """Where so many spokes from the body's vertical axis leave it, at each height."""
    centroid = np.average(mesh.centers, axis=0, weights=mesh.volumes)
    heights = real_array(centroid[2] if z is None else z, "z").ravel()
    angles = np.tile(2 * np.pi * np.arange(count) / count, len(heights))
    inner = np.c_[np.tile(centroid[:2], (len(angles), 1)), heights.repeat(count)]
    if (outside := mesh.locate(inner) < 0).any():
        raise InputError(
            f"The centre of the ring at {plane.show(inner[outside.argmax()])} is outside the body. "
            "Give heights within it, or list the positions."
        )
    step = np.c_[np.cos(angles), np.sin(angles), 0 * angles] * np.ptp(mesh.points, axis=0).max()
    for _ in range(40):
        inner = inner + step * (mesh.locate(inner + step) >= 0)[:, None]
        step = step / 2
    return inner


def _width_doubts(mesh: Mesh, width: float) -> Iterator[Doubt]:
    extent = np.ptp(mesh.points, axis=0).max()
    if width > extent * (1 + 1e-9):
        yield Doubt(
            "wide optodes",
            f"The optodes are {width:g} mm wide, and the whole body only {extent:g} mm. Lengths "
            "are in mm: if the mesh is in metres, multiply by 1000; if not, set width.",
            UnitWarning,
        )


def _layers_doubts(probe: Probe) -> Iterator[Doubt]:
    """Layers have no width to judge a probe by."""
    span = np.ptp(np.r_[probe.sources, probe.detectors][:, :2], axis=0).max()
    if isinstance(probe, Sinusoids) and probe.frequencies.max() > 5:
        yield Doubt(
            "unit of sinusoids",
            f"The stripes are only {1 / probe.frequencies.max():.2g} mm apart. Frequencies are in "
            "1/mm: if these are per metre, divide by 1000.",
            UnitWarning,
        )
    elif 0 < span < min(0.1, probe.each_width.min() / 4):
        yield Doubt(
            "metres",
            f"All the optodes lie within {span:.2g} mm. Lengths are in mm: if these are metres, "
            "multiply by 1000.",
            UnitWarning,
        )


def unit_doubts(mesh: Mesh, probe: Probe) -> Iterator[Doubt]:
    """Catch the slips that still leave every optode on the boundary."""
    if isinstance(mesh, PlaneLayers):
        yield from _layers_doubts(probe)
        return
    if mesh.dim > 1:
        yield from _width_doubts(mesh, probe.each_width.max())
    extent = np.ptp(mesh.points, axis=0).max()
    span = np.ptp(np.r_[probe.sources, probe.detectors], axis=0).max()
    if mesh.dim == 1 and extent < 0.2:
        found = f"The slab is only {extent:g} mm thick"
    elif mesh.dim > 1 and 0 < span < min(0.002 * extent, probe.each_width.min()):
        found = f"All the optodes lie within {span:.2g} mm, on a body {extent:g} mm across"
    else:
        return
    message = f"{found}. Lengths are in mm: if these are metres, multiply by 1000."
    yield Doubt("metres", message, UnitWarning)
