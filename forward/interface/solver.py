"""The protocol behind `Model`: all that a kind of body, or a way to time, must supply."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from forward.angles.directions import Directions
from forward.interface.coupling import Fluences
from forward.interface.linearization import Linearization
from forward.interface.optics import Optics, Region
from forward.interface.readings import pair_mask
from forward.interface.settings import Settings
from forward.mesh import Faces
from forward.solution import Solution
from forward.support.doubts import Doubt, Report
from forward.support.memory import require_memory

# Factors as a file holds them.
Saved = Mapping[str, np.ndarray] | None


class Memory(NamedTuple):
    """Bytes that a result has `kept`, and those that it needs only in `passing`."""

    kept: float
    passing: float

    @property
    def peak(self) -> float:
        return self.kept + self.passing


class Light(NamedTuple):
    """What lights a body: an inflow, or an emission, or with neither the probe's sources.

    Attributes:
        batch: the leading axes of the solution's arrays. Flattened, they are the columns.
        inflow: `(walls, pairs of directions, columns)`, the radiance that enters.
        emission: `(cells, columns)`, the power that each cell emits.
        cells: a mask of the only cells whose fluence is wanted.
    """

    batch: tuple[int, ...]
    inflow: np.ndarray | None = None
    emission: np.ndarray | None = None
    cells: np.ndarray | None = None


class Boundary(NamedTuple):
    """What an inflow is given on: the walls of `faces`, and on each the `directions` that are
    `entering`, as indices `(walls, pairs of directions)`."""

    faces: Faces
    directions: Directions
    entering: np.ndarray


class Factored(Protocol):
    """One medium, ready for any light."""

    @property
    def boundary(self) -> Boundary: ...

    def solve(self, light: Light, report: Report) -> Solution: ...

    def update(self, optics: Optics) -> Factored:
        """The same for another medium, with the help of this one's factors."""

    def export(self) -> Saved:
        """What `Solver.factorize` takes back, if that is worth a file."""


class Solver(Protocol):
    """It is immutable, and never warns. Its media have passed `admit`."""

    @property
    def settings(self) -> Settings:
        """Among them, the readings' shape."""

    @property
    def region(self) -> Region | None: ...

    def memory(self, optics: Optics | None, inflows: bool = False) -> Memory:
        """What readings and their gradient need, or with `inflows` what `factorize` does.

        Without a medium it is a lower bound.
        """

    def doubts(self, optics: Optics, pairs: np.ndarray | None, whole: bool) -> Iterator[Doubt]:
        """What can be said before solving, about the mask `pairs` if there is a probe.

        Unless `whole`, it leaves out what is about the body as a whole.
        """

    def solve(self, optics: Optics, report: Report) -> Solution:
        """The light of the probe's sources. It reports its doubts as its parts are read."""

    def linearize(self, optics: Optics, derivatives: bool = True) -> Linearization:
        """Without `derivatives`, only the readings and the doubts may be used."""

    def fluences(
        self, optics: Optics, cells: np.ndarray, sources: bool, detectors: bool
    ) -> Fluences:
        """The light of the sources, the detectors or both, in the mask `cells`."""

    def factorize(self, optics: Optics, saved: Saved = None) -> Factored: ...

    def adapted(self, optics: Optics) -> Solver:
        """A solver that keeps what it chooses for this medium."""

    def refined(self, optics: Optics) -> Solver:
        """A solver for the whole body, with the cells that it has for this medium all halved."""

    def restrict(self, region: Region) -> Solver:
        """A solver that is adapted to the background, and for media that the region admits."""

    def restriction_pays(self, region: Region) -> bool: ...

    def state(self) -> dict[str, Any]:
        """What a file holds besides the settings and the region."""

    def restored(self, state: Mapping[str, Any], region: Region | None) -> Solver:
        """The solver that gave that `state`, from a new one with its settings."""


class NodeSolver(Solver, Protocol):
    """A solver for light that varies in time as exp(s t). Pulses need no more than this."""

    def at(self, laplace: complex) -> NodeSolver:
        """The same for s = `laplace` in 1/ns. As one of many, it frees its factors after use."""

    def adapted(self, optics: Optics) -> NodeSolver: ...

    def refined(self, optics: Optics) -> NodeSolver: ...

    def restrict(self, region: Region) -> NodeSolver: ...

    def restored(self, state: Mapping[str, Any], region: Region | None) -> NodeSolver: ...


def admit(solver: Solver, optics: Optics, report: Report, inflows: bool = False) -> Optics:
    """What precedes every solve: refuse what cannot be done, and report what is doubtful."""
    region = solver.region
    if region is not None:
        optics = region.within(optics)
    require_room(solver.settings, solver.memory(optics, inflows).peak)
    # A region's body was judged as a whole when it was restricted: too slow for every medium.
    whole = region is None or bool(region.roi.all()) or region.is_far_darker(optics)
    report(solver.doubts(optics, every_pair(solver.settings), whole))
    return optics


def linearized(
    solver: Solver, optics: Optics, report: Report, derivatives: bool = True
) -> Linearization:
    """`solver.linearize`, with its doubts before the solve and after it."""
    linear = solver.linearize(admit(solver, optics, report), derivatives)
    report(linear.found_doubts(pair_mask(None, linear.readings.shape)))
    return linear


def every_pair(settings: Settings) -> np.ndarray | None:
    return None if settings.probe is None else pair_mask(None, settings.reading_shape)


def require_room(settings: Settings, needed: float) -> None:
    """Refuse a model that needs more bytes than there are."""
    remedy = "Use fewer directions (memory grows as their square) or larger cells"
    if settings.angular != "auto":
        remedy += ', or angular="auto"'
    if settings.engine != "nested":
        remedy += ', or engine="nested"'
    cells = len(settings.mesh.volumes)
    what = f"A model of {cells:,} cells and {settings.direction_count} directions"
    if settings.probe is not None:
        sources, detectors = settings.reading_shape[:2]
        what += f", with {sources:,} sources and {detectors:,} detectors,"
        if sources + detectors > cells:
            remedy = "Use fewer optodes: they outnumber the cells"
    require_memory(needed, what, remedy + ".")
