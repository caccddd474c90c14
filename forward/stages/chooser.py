"""From a medium to the solver's cells, directions and degrees."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forward.angles.degrees import (
    EVERY_DIRECTION,
    IN_THE_PLANE,
    ON_EVERY_WALL,
    Reach,
    diffusive_rate,
    typical,
)
from forward.angles.directions import Directions
from forward.interface.optics import Optics
from forward.interface.settings import Settings
from forward.mesh import Mesh
from forward.mesh.boxes import WHOLE, Boxes
from forward.mesh.limits import check_count
from forward.mesh.split import SplitMesh
from forward.stages.choice import Choice, Layout
from forward.stages.clear_cells import ClearCells
from forward.stages.splitting import EFFORTS, Effort, Rates, split_quadrilaterals, split_voxels
from forward.timing.base import LIGHT_MM_PER_NS


class _Latest(NamedTuple):
    """The `choice` for some `optics`, and whether it is the `least` that there is."""

    optics: Optics
    choice: Choice
    least: bool


class Chooser:
    """Makes a `Choice` for each medium, starting from the `layout` on the user's cells. The latest
    serves again while it would be the same, since planning its elimination takes long."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._latest: _Latest | None = None
        self._latest_cells: tuple[Boxes | Mesh, Layout] | None = None

    @cached_property
    def unsplit(self) -> Choice | None:
        """The choice on the user's cells, if no medium has a say in its degrees."""
        if self.layout.settings.angular == "auto":
            return None
        return Choice.plain(self.layout, _fixed_sizes(self.layout))

    @cached_property
    def least_bytes(self) -> float:
        """A lower bound on the memory of any choice, which takes no planning.

        The elimination ends with a cut through the middle third of the body. If that crosses n
        faces, it holds over 20 n² numbers by then.
        """
        mesh = self.layout.mesh
        if mesh.dim < 3:
            return 0.0
        faces = mesh.faces
        axes = faces.pairs[:, 0] % faces.areas.shape[1] // 2
        cuts = []
        for axis, places in enumerate(mesh.voxels.T):
            below = places[faces.neighbours[axes == axis, 0]]
            crossed = np.bincount(below, minlength=places.max() + 1)
            first, last = np.quantile(places, (1 / 3, 2 / 3)).astype(int)
            cuts.append(crossed[max(first - 1, 0) : last + 1].min())
        return self.layout.settings.itemsize * 20.0 * float(min(cuts)) ** 2

    def choose(self, optics: Optics, fits: Callable[[Choice], bool]) -> Choice:
        """The best choice that `fits` in memory, or else the least."""
        settings = self.layout.settings
        if not splits(settings) and self.unsplit:
            return self.unsplit
        latest = self._latest  # read once, as another thread may replace it
        if latest and latest.optics.equals(optics) and (latest.least or fits(latest.choice)):
            return latest.choice
        for choice in self.candidates(optics):
            if latest and latest.choice.equals(choice):
                choice = latest.choice
            least = not (splits(settings) and fits(choice))
            if not least:
                break
        self.remember(optics, choice, least)
        return choice

    def remember(self, optics: Optics, choice: Choice, least: bool = False) -> None:
        copy = optics._replace(coefficients=optics.coefficients.copy())
        self._latest = _Latest(copy, choice, least)

    def candidates(self, optics: Optics) -> Iterator[Choice]:
        """What the settings ask for, and then ever less."""
        settings = self.layout.settings
        if not splits(settings):
            yield _choice_on(self.layout, optics, degree_reach(settings))
            return
        clear = ClearCells.of(self.layout, optics)
        left_open = settings.follows_optodes and settings.given()["directions"] is None
        names = list(EFFORTS)
        wanted = None
        for effort in (EFFORTS[name] for name in names[names.index(str(settings.split)) :]):
            directions = settings.directions
            if left_open:
                served = {"all": True, "sharp": clear.sharp.any(), "none": False}[effort.for_clear]
                directions = (served and clear.directions) or effort.directions
            layout = self._layout_for(optics, effort, directions)
            choice = _choice_on(layout, optics, degree_reach(settings, effort), clear.sharp)
            wanted = wanted or choice
            yield choice if choice.equals(wanted) else replace(choice, spared=True)

    def _layout_for(self, optics: Optics, effort: Effort, directions: int | Directions) -> Layout:
        base = self.layout
        mua, mus, g = optics.coefficients
        rates = Rates(
            light_rate(base.settings, optics),
            mua + mus * (1 - g),
            front_rate(base.settings, optics),
        )
        split = split_voxels if base.mesh.dim == 3 else split_quadrilaterals
        cells = split(base.paths, rates, effort)
        latest = self._latest_cells
        if latest and _same_cells(latest[0], cells):
            layout = latest[1].on(latest[1].mesh, directions)
        elif isinstance(cells, Mesh):
            layout = base.on(cells, directions)
        elif (cells.spans == WHOLE).all():
            layout = base.on(base.mesh, directions)
        else:
            layout = base.on(SplitMesh(base.mesh, cells.balanced(base.mesh.voxels)), directions)
        self._latest_cells = cells, layout
        return layout


def splits(settings: Settings) -> bool:
    """A slab's cells are exact as they are."""
    return bool(settings.split) and settings.mesh.dim > 1


def light_rate(settings: Settings, optics: Optics) -> np.ndarray:
    """The rate `(cells,)` in 1/mm at which light changes. A pulse is judged as steady light is."""
    modulation = 2e-3j * np.pi * settings.frequency_mhz * optics.n / LIGHT_MM_PER_NS
    mua, mus, g = optics.coefficients
    # Diffusion overrates it where absorption is strong: no light fades faster than a beam.
    fastest = abs(mua + mus * (1 - g) + modulation)
    return np.minimum(diffusive_rate(optics.coefficients, modulation), fastest)


def front_rate(settings: Settings, optics: Optics) -> float:
    """See `Rates`. An instrument's response hides what changes faster than over its own width."""
    if settings.gates_ns is None or settings.timing is None:
        return 0.0
    width = settings.timing.response.width
    if not width:
        return np.inf
    mua, mus, g = optics.coefficients
    transport = typical(settings.mesh, mua + mus * (1 - g))
    return float(np.sqrt(3 * transport * optics.n / (LIGHT_MM_PER_NS * width)))


def degree_reach(settings: Settings, effort: Effort | None = None) -> Reach:
    """How far the higher degrees reach, by default at the effort that the settings ask for."""
    if settings.mesh.dim < 3:
        return IN_THE_PLANE
    if not settings.follows_optodes:
        return ON_EVERY_WALL
    return (effort or EFFORTS[str(settings.split)]).reach


def refined(choice: Choice, optics: Optics) -> Choice:
    """With every cell halved along each axis."""
    layout = choice.layout
    mesh = layout.mesh
    user = layout.settings.mesh
    if mesh.dim == 3:
        check_count(8 * len(mesh.volumes), 3)
        boxes = mesh.boxes if isinstance(mesh, SplitMesh) else Boxes.whole(len(mesh.volumes))
        mesh = SplitMesh(user, boxes.halved(np.ones((len(boxes), 3), bool)))
    else:
        mesh = mesh.refine()
    sharp = layout.cell_map.total(1.0 * choice.clear) > 0
    finer = layout.on(mesh, layout.directions)
    return _choice_on(finer, optics, degree_reach(layout.settings), sharp)


def _choice_on(
    layout: Layout, optics: Optics, reach: Reach, sharp: np.ndarray | None = None
) -> Choice:
    """The degrees on a layout. `sharp` is a mask of the user's cells, as in `ClearCells`."""
    auto = layout.settings.angular == "auto"
    sizes = layout.needed_sizes(optics, reach) if auto else _fixed_sizes(layout)
    if sharp is None:
        return Choice.plain(layout, sizes)
    every_direction = np.isin(sizes, (0, len(layout.harmonics))).all(axis=1)
    return Choice(layout, sizes, layout.cell_map.spread(sharp) & every_direction)


def _fixed_sizes(layout: Layout) -> np.ndarray:
    angular = layout.settings.angular
    return layout.sizes(angular if isinstance(angular, int) else EVERY_DIRECTION)


def _same_cells(one: Boxes | Mesh, other: Boxes | Mesh) -> bool:
    names = ("points", "cells") if isinstance(one, Mesh) else ("parents", "starts", "spans")
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)
