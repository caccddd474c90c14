"""The light in plane layers."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from forward.layers.hankel import STEPS, HankelFilter
from forward.layers.ordinates import Resolution
from forward.layers.readout import LayeredBody
from forward.layers.sampling import Placement
from forward.layers.stack import BOTTOM, TOP
from forward.mesh import PlaneLayers
from forward.probe import Sinusoids
from forward.solution import Solution
from forward.support.checks import coordinates
from forward.support.errors import InputError

# Light that is summed over the plane has no azimuth, so many rings cost little.
_BROAD = Resolution(rings=48, terms=1)
# Close to a source, the fluence at a point needs more directions than most readings do.
_LEAST_AT_POINTS = Resolution(rings=9, terms=8)


class _Totals(NamedTuple):
    """Of each source: the fluence integrated over each layer, and the power that leaves."""

    paths: np.ndarray
    escaped: np.ndarray


class LayersSolution(Solution):
    """`fluence` is summed over the plane, and so is 0 as the mean over an endless layer.

    Under sinusoids, each value is the amplitude of its own pattern, and `balance` is that of even
    light. `directions` are bare unit vectors `(count, 3)`.
    """

    mesh: PlaneLayers

    def __init__(
        self,
        mesh: PlaneLayers,
        body: LayeredBody,
        placement: Placement,
        resolution: Resolution,
        readings: np.ndarray,
    ) -> None:
        self.mesh = mesh
        self.probe = placement.probe
        self.directions = body.ordinates(resolution).vectors
        self._body = body
        self._placement = placement
        self._resolution = resolution
        self._readings = readings

    @property
    def readings(self) -> np.ndarray:
        return self._readings

    @property
    def fluence(self) -> np.ndarray:
        return self._totals.paths * (1 / self.mesh.volumes)

    @property
    def absorbed(self) -> np.ndarray:
        return self._totals.paths @ self._body.optics.coefficients[0]

    @property
    def escaped(self) -> np.ndarray:
        return self._totals.escaped

    @property
    def balance(self) -> np.ndarray:
        return abs(1 - self._broad.escaped - self._broad.paths @ self._body.absorption)

    @cached_property
    def _broad(self) -> _Totals:
        found = self._integrate(_BROAD, np.zeros(1))
        return _Totals(*(x[self._placement.source_sides, 0] for x in found))

    @cached_property
    def _totals(self) -> _Totals:
        if not isinstance(self.probe, Sinusoids):
            return self._broad
        found = self._integrate(self._resolution, 2 * np.pi * self.probe.frequencies)
        return _Totals(*(x[TOP] for x in found))

    def _integrate(self, resolution: Resolution, wave_numbers: np.ndarray) -> _Totals:
        """With the leading axes `(lit sides, Q)`."""
        body = self._body
        paths = []
        escaped = []
        for stack in body.stacks(body.ordinates(resolution), wave_numbers):
            lit = [stack.lit(side, self.probe.light) for side in self._sides]
            paths.append([stack.paths(x) for x in lit])
            escaped.append([stack.escaped(x, TOP) + stack.escaped(x, BOTTOM) for x in lit])
        return _Totals(*(body.typed(np.concatenate(x, axis=1)) for x in (paths, escaped)))

    @property
    def _sides(self) -> range:
        return range(self._placement.source_sides.max() + 1)

    def radiance_at(self, points: ArrayLike) -> np.ndarray:
        raise InputError(
            "Plane layers give the fluence at points, and no radiance. For that, use Mesh.grid, "
            "or for light that is the same all over the plane, Mesh.slab."
        )

    def fluence_at(self, points: ArrayLike) -> np.ndarray:
        """`(sources, points)` per mm², with the beam. On an interface it is that just below."""
        points = coordinates(points, 3, "points")
        outside = self.mesh.locate(points) < 0
        if outside.any():
            raise InputError(
                f"{outside.sum()} of the points lie outside the layers, the first at "
                f"{points[outside.argmax()].tolist()}. Keep those with mesh.locate(points) >= 0."
            )
        probe = self.probe
        if not len(points):
            return np.zeros((len(probe.sources), 0))
        depths, level = np.unique(points[:, 2], return_inverse=True)
        if isinstance(probe, Sinusoids):
            wave_numbers = 2 * np.pi * probe.frequencies
            amplitudes = self._by_depth(wave_numbers, depths)[TOP][:, level]
            return amplitudes * np.cos(wave_numbers[:, None] * points[:, 0])
        placement = self._placement
        found = HankelFilter(placement.discs(points, 0.0), placement.reach, STEPS[1])
        weights = found.weights.reshape(len(probe.sources), len(points), -1)
        transform = self._by_depth(found.wave_numbers, depths)
        pairs = zip(weights, placement.source_sides, strict=True)
        return np.array([np.einsum("pq,qp->p", w, transform[side][:, level]) for w, side in pairs])

    def _by_depth(self, wave_numbers: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The fluence `(lit sides, Q, depths)`, at rising `depths`."""
        body = self._body
        edges = self.mesh.edges
        layers = self.mesh.locate(depths[:, None] * [0, 0, 1])
        below = np.clip(depths - edges[layers], 0, body.thicknesses[layers])
        resolution = Resolution(*map(max, self._resolution, _LEAST_AT_POINTS))
        found = []
        for stack in body.stacks(body.ordinates(resolution), wave_numbers):
            lit = [stack.lit(side, self.probe.light) for side in self._sides]
            each = [
                [stack.fluence(x, k, below[layers == k]) for k in np.unique(layers)] for x in lit
            ]
            found.append([np.hstack(parts) for parts in each])
        return body.typed(np.concatenate(found, axis=1))

    def __repr__(self) -> str:
        return f"Solution({len(self.probe.sources)} sources, {len(self.mesh.cells)} layers)"
