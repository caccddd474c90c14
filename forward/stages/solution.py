"""The light in a mesh, from an offline stage."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from forward.cells.walls import Walls
from forward.interface.readings import reading_doubts
from forward.interface.solver import Light
from forward.solution import Solution
from forward.stages.choice import Layout
from forward.stages.interior import Interior, by_direction, evaluate, locate
from forward.stages.offline import OfflineStage
from forward.stages.online import OnlineStage
from forward.support.doubts import Doubt, Report, Review
from forward.support.errors import InputError

_BALANCE = 1e-3


class MeshSolution(Solution):
    def __init__(
        self, offline: OfflineStage, layout: Layout, light: Light, report: Report, review: Review
    ) -> None:
        cell_map = layout.cell_map
        emission = None if light.emission is None else cell_map.divide(light.emission)
        inflow = None if light.inflow is None else layout.on_walls(light.inflow)
        online = OnlineStage(offline, inflow, emission)
        self._online: OnlineStage | None = online
        self._layout = layout
        self._batch = light.batch
        self._report = report
        self._review = review if light.inflow is None and emission is None else None
        self._rule = offline.discretisation.rule
        self.directions = offline.discretisation.directions
        self.mesh = layout.settings.mesh
        self.probe = layout.settings.probe
        given = emission if light.inflow is None else light.inflow
        self._signed = given is not None and (np.iscomplexobj(given) or bool((given < 0).any()))
        report(offline.doubts)

        self._chosen: np.ndarray | None = None
        if light.cells is not None:
            fluence = online.fluence(np.flatnonzero(cell_map.spread(light.cells)))
            self._chosen = self._shape(cell_map.mean(fluence, light.cells))
        elif offline.exterior is None:
            self._finish()
        elif self.probe:
            _ = self.readings

    def _shape(self, columns_last: np.ndarray) -> np.ndarray:
        return np.moveaxis(columns_last, -1, 0).reshape((*self._batch, *columns_last.shape[:-1]))

    def _finish(self) -> None:
        """Solve everywhere, check the energy balance, and let the factorisation go."""
        if (online := self._online) is None:
            return
        walls = self._rule.walls
        volumes = self._layout.mesh.volumes
        fluence = online.fluence(np.arange(len(volumes)))
        self._fluence = self._layout.cell_map.mean(fluence)
        self._interiors = [Interior(part) for part in online.parts()]
        self._escaped = np.sum([part.escaped() for part in online.parts()], axis=0)
        self._absorbed = (online.offline.coefficients[0] * volumes) @ fluence
        entering, scale = given_power(walls, online.inflow, online.emission)
        stored = self._rule.modulation * (volumes @ fluence)
        lost = abs(entering - self._escaped - self._absorbed - stored)
        self._balance = lost / np.where(scale > 0, scale, 1)
        if self.probe:
            _ = self.readings
        self._online = None
        self._report(_balance_doubts(self._balance.max()))

    @cached_property
    def readings(self) -> np.ndarray:
        if self.probe is None or self._online is None:
            raise InputError("This model has no probe, so no readings. Pass one to Model.")
        readings = self._online.readings
        self._report(reading_doubts(readings, self._signed))
        if self._review:
            self._report(self._review(readings, np.ones(readings.shape, bool)))
        return self._shape(readings.T)

    @property
    def fluence(self) -> np.ndarray:
        if self._chosen is not None:
            return self._chosen
        self._finish()
        return self._shape(self._fluence)

    @property
    def absorbed(self) -> np.ndarray:
        self._finish()
        return self._shape(self._absorbed)

    @property
    def escaped(self) -> np.ndarray:
        self._finish()
        return self._shape(self._escaped)

    @property
    def balance(self) -> np.ndarray:
        self._finish()
        return self._shape(self._balance)

    def radiance_at(self, points: ArrayLike) -> np.ndarray:
        harmonics = self._evaluate(points)[0]
        return self._shape(by_direction(self.directions, self._rule.harmonics, harmonics))

    def fluence_at(self, points: ArrayLike) -> np.ndarray:
        radiance, beam = self._evaluate(points)
        return self._shape(radiance[:, 0, 0] + beam)

    def _evaluate(self, points: ArrayLike) -> list[np.ndarray]:
        """Even and odd harmonics `(points, 2, N, columns)`, and the unscattered fluence."""
        cells, offsets = locate(self._layout.mesh, points)
        self._finish()
        return evaluate(self._interiors, cells, offsets)

    def __repr__(self) -> str:
        balance = "" if self._online else f", energy balance {self._balance.max():.1e}"
        count = int(np.prod(self._batch))
        return f"Solution({count} inflows, {len(self.mesh.cells):,} cells{balance})"


def given_power(
    walls: Walls, inflow: np.ndarray | None, emission: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """What enters in each column, and the same without its signs. A probe's sources give 1."""
    if inflow is not None:
        flux = walls.areas[:, None] * walls.flux[walls.kind]
        return np.tensordot(flux, inflow, 2), np.tensordot(flux, abs(inflow), 2)
    if emission is not None:
        return emission.sum(axis=0), abs(emission).sum(axis=0)
    return np.ones(1), np.ones(1)


def _balance_doubts(worst: float) -> Iterator[Doubt]:
    if not worst <= _BALANCE:
        yield Doubt(
            "energy balance",
            f"Energy balances only within {worst:.2g} of what enters, against "
            f"{_BALANCE:g} expected. Use the default basis and matching, or smaller and less "
            "distorted cells; in a void, fewer cells.",
        )
