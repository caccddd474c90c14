"""The light in a volume after a pulse, from the terms of its series."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from forward.cells.frozen import lags
from forward.interface.readings import reading_doubts
from forward.interface.solver import Light
from forward.pulses.solution import read_inside
from forward.series.recursion import Recursion
from forward.solution import PulsedSolution
from forward.stages.interior import Interior, by_direction, evaluate, locate
from forward.stages.solution import given_power
from forward.support.doubts import Report, Review
from forward.support.errors import InputError
from forward.timing.base import Timing
from forward.timing.expansion import product


class SeriesSolution(PulsedSolution):
    """It keeps the factors, as the light at points takes the solves again."""

    def __init__(
        self, recursion: Recursion, light: Light, timing: Timing, report: Report, review: Review
    ) -> None:
        layout = recursion.layout
        self.mesh = layout.settings.mesh
        self.probe = layout.settings.probe
        self.directions = recursion.offline.discretisation.directions
        self._recursion = recursion
        self._light = light
        self._report = report
        self._review = review

        volumes = layout.mesh.volumes
        absorbing = recursion.offline.coefficients[0] * volumes
        chosen = slice(None) if light.cells is None else light.cells
        each = []
        for term in recursion.terms(recursion.drive(light)):
            fluence = term.fluence(np.arange(len(volumes)))
            escaped = np.sum([part.escaped() for part in term.values], axis=0)
            means = layout.cell_map.mean(fluence)[chosen].T
            each.append((term.readings, means, absorbing @ fluence, escaped, volumes @ fluence))
        terms = map(np.array, zip(*each, strict=True))
        self._readings, self._fluence, self._absorbed, self._escaped, self._held = terms
        self._timing = timing.of_series(recursion.expansion)

    def _batched(self, terms: np.ndarray) -> np.ndarray:
        """From `(terms, columns, ...)` to `(*batch, ..., terms)`."""
        return np.moveaxis(terms, 0, -1).reshape((*self._light.batch, *terms.shape[2:], len(terms)))

    def _read(self, terms: np.ndarray) -> np.ndarray:
        return read_inside(self._timing, self._batched(terms))

    @cached_property
    def readings(self) -> np.ndarray:
        if self.probe is None:
            raise InputError("This model has no probe, so no readings. Pass one to Model.")
        terms = self._batched(self._readings)
        given = self._light.inflow is not None or self._light.emission is not None
        self._report(reading_doubts(self._readings[0], signed=given))
        self._report(self._timing.doubts(terms))
        readings = self._timing.read(terms)
        if not given:
            self._report(self._review(readings, np.ones(readings.shape[:2], bool)))
        return readings

    @property
    def fluence(self) -> np.ndarray:
        return self._read(self._fluence)

    @property
    def absorbed(self) -> np.ndarray:
        return self._read(self._absorbed)

    @property
    def escaped(self) -> np.ndarray:
        return self._read(self._escaped)

    @property
    def balance(self) -> np.ndarray:
        """Of the pulse as a whole, with no further axis. What enters is all in the first term."""
        expansion = self._recursion.per_mm.first(len(self._held))
        rate = expansion.lagged(np.zeros(1))
        rate[0] = expansion.origin
        spent = self._escaped + self._absorbed + product(rate, self._held)
        inflow = self._light.inflow
        inflow = None if inflow is None else self._recursion.layout.on_walls(inflow)
        walls = self._recursion.offline.discretisation.rule.walls
        entering, scale = given_power(walls, inflow, self._light.emission)
        spent[0] -= entering
        # Light that is kept for long is weighed down a little, as no series reaches it.
        weights = expansion.to_nodes(np.array([expansion.origin / 10]))[:, 0].real
        lost = abs(weights @ spent) / np.where(scale > 0, scale, 1)
        return lost.reshape(self._light.batch)

    def radiance_at(self, points: ArrayLike) -> np.ndarray:
        rule = self._recursion.offline.discretisation.rule
        cells, offsets = locate(self._recursion.layout.mesh, points)
        harmonics = self._evaluate(cells, offsets)[0]
        # The odd part follows the even one's gradient with a lag.
        expansion = self._recursion.per_mm.first(len(harmonics))
        lag = lags(rule, self._recursion.offline.coefficients[:, cells])
        behind = (lag * expansion.lagged(lag))[..., None, None]
        harmonics[:, :, 1] -= product(behind, harmonics[:, :, 1])
        radiance = np.array([by_direction(self.directions, rule.harmonics, x) for x in harmonics])
        return self._read(np.moveaxis(radiance, -1, 1))

    def fluence_at(self, points: ArrayLike) -> np.ndarray:
        harmonics, beam = self._evaluate(*locate(self._recursion.layout.mesh, points))
        return self._read((harmonics[:, :, 0, 0] + beam).mT)

    def _evaluate(self, cells: np.ndarray, offsets: np.ndarray) -> list[np.ndarray]:
        """The series of what `Interior.at` gives."""
        recursion = self._recursion
        each = []
        for term in recursion.terms(recursion.drive(self._light)):
            parts = zip(term.values, recursion.inertias, term.vectors, strict=True)
            interiors = [Interior(x, partial(y.bubble_loads, vector=z)) for x, y, z in parts]
            each.append(evaluate(interiors, cells, offsets))
        return [np.array(series) for series in zip(*each, strict=True)]

    def __repr__(self) -> str:
        count = int(np.prod(self._light.batch))
        return f"PulsedSolution({count} inflows, {len(self.mesh.cells):,} cells)"
