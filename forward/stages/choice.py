"""What the solver chose, as immutable values. Each owns whatever is worked out from it, so nothing
that is kept can outlive the choice that it came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from forward.angles.degrees import EVERY_DIRECTION, face_degrees
from forward.angles.directions import Directions, choose
from forward.angles.harmonics import Harmonics
from forward.cells.shapes import Shapes
from forward.engines import Layered
from forward.interface.optics import Optics
from forward.interface.settings import Settings
from forward.interface.solver import require_room
from forward.light.optodes import Patches, cover
from forward.mesh import Mesh
from forward.mesh.cell_map import CellMap
from forward.stages.discretisation import Discretisation
from forward.stages.subdomain import Subdomain, divide
from forward.support.checks import frozen


@dataclass(frozen=True, eq=False)
class Layout:
    """The part of a choice that outlasts a change of degrees.

    Attributes:
        settings: what the user asked for.
        mesh: the solver's cells.
        cell_map: from the user's cells to those.
        directions: a set, or how many there are in the default one.
        patches: of the sources and of the detectors on `mesh`, if there is a probe.
    """

    settings: Settings
    mesh: Mesh
    cell_map: CellMap
    directions: int | Directions
    patches: tuple[Patches, Patches] | None
    _by_index: dict[float, Discretisation] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def on(cls, mesh: Mesh, settings: Settings) -> Layout:
        """For the user's own mesh, or one whose cells each lie within one of the user's."""
        cell_map = CellMap.between(settings.mesh, mesh)
        if not np.bincount(cell_map.parents, minlength=cell_map.count).all():
            raise ValueError("The solver's mesh leaves some of the user's cells empty.")
        patches = None if settings.probe is None else cover(mesh, settings.probe)
        return cls(settings, mesh, cell_map, settings.directions, patches)

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes.of(self.mesh)

    @cached_property
    def harmonics(self) -> Harmonics:
        """For counting: the refractive index moves directions in 1D, but not their degrees."""
        return Harmonics(choose(self.directions, self.mesh.dim))

    def discretisation(self, n: float) -> Discretisation:
        """For steady light in a body of refractive index `n`."""
        if n not in self._by_index:
            directions = choose(self.directions, self.mesh.dim, n)
            self._by_index[n] = Discretisation.of(
                self.settings, self.mesh, self.shapes, self.patches, directions, n
            )
        return self._by_index[n]

    def coefficients(self, optics: Optics) -> np.ndarray:
        """mua, mus and g in the solver's cells, `(3, cells)`."""
        return self.cell_map.spread(optics.coefficients.T).T

    def sizes(self, degrees: np.ndarray | int) -> np.ndarray:
        """How many harmonics `(cells, F)` the faces keep, from the `degrees` of their pairs: one,
        or `(P,)`. Walls have 0."""
        faces = self.mesh.faces
        sizes = np.zeros(faces.areas.size, np.intp)
        counts = np.broadcast_to(self.harmonics.count(np.asarray(degrees)), len(faces.pairs))
        np.maximum.at(sizes, faces.pairs.ravel(), counts.repeat(2))
        return sizes.reshape(faces.areas.shape)

    def needed_sizes(self, optics: Optics) -> np.ndarray:
        """The `sizes` that `angular="auto"` gives a medium."""
        optodes = self.mesh.faces.boundary
        if self.patches is not None:
            optodes = optodes[np.concatenate([patches.slot for patches in self.patches])]
        return self.sizes(face_degrees(self.mesh, self.coefficients(optics), optodes))


@dataclass(frozen=True, eq=False)
class Choice:
    """All that the solver chose: a `layout`, and how many harmonics each face keeps, `sizes`
    `(cells, F)`."""

    layout: Layout
    sizes: np.ndarray

    def __post_init__(self) -> None:
        frozen(self.sizes)

    @cached_property
    def whole(self) -> Subdomain:
        """All cells, with their order of elimination."""
        return self.divide(np.ones(len(self.sizes), bool))[0]

    def divide(self, roi: np.ndarray) -> tuple[Subdomain, ...]:
        """The solver's cells in the mask `roi`, and then the others if there are any."""
        layout = self.layout
        settings = layout.settings
        # The cells' own matrices are a lower bound, and planning needs memory too.
        entries = float((self.sizes.sum(axis=1) ** 2).sum()) / 4
        require_room(settings, settings.itemsize * entries)
        engine = settings.engine
        if isinstance(engine, Layered):
            engine = Layered(layout.cell_map.spread(np.asarray(engine.first)))
        return divide(layout.mesh, layout.shapes, roi, self.sizes, len(layout.harmonics), engine)


class Chooser:
    """Makes a `Choice` for each medium. The latest serves again while it would be the same, since
    planning its elimination takes long."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._latest: tuple[np.ndarray, Choice] | None = None
        self._foregone: Choice | None = None

    def foregone(self) -> Choice | None:
        """The choice, if no medium has a say in it."""
        angular = self.layout.settings.angular
        if self._foregone is None and angular != "auto":
            degree = angular if isinstance(angular, int) else EVERY_DIRECTION
            self._foregone = Choice(self.layout, self.layout.sizes(degree))
        return self._foregone

    def choose(self, optics: Optics) -> Choice:
        foregone = self.foregone()
        if foregone is not None:
            return foregone
        latest = self._latest  # read once, as another thread may replace it
        if latest and np.array_equal(latest[0], optics.coefficients):
            return latest[1]
        choice = Choice(self.layout, self.layout.needed_sizes(optics))
        if latest and np.array_equal(latest[1].sizes, choice.sizes):
            choice = latest[1]
        self._latest = optics.coefficients.copy(), choice
        return choice
