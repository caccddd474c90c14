"""Derivatives of the readings, by the discrete adjoint on the forward factorisation.

One forward solve per source gives the inflow x of every cell, and one transposed solve per
detector gives the weight λ of whatever a cell emits. A reading then changes by λᵀ dR x.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from forward.cells.first_scatter import extinction_slope
from forward.field import Field
from forward.light.rays import upstream
from forward.support.arrays import sum_by
from forward.support.errors import InputError
from forward.support.memory import require_memory
from forward.transport import Light


class _Tangent(NamedTuple):
    """dR x `(cells, F N, sources)`, and the change `(segments, detectors)` that rays add."""

    cells: np.ndarray
    rays: np.ndarray


class Derivatives:
    """Derivatives in each coefficient, with cells on the last axis. Each is computed when read."""

    def __init__(self, compute: Callable[[str], np.ndarray]) -> None:
        self._compute = compute

    @cached_property
    def mua(self) -> np.ndarray:
        return self._compute("mua")

    @cached_property
    def mus(self) -> np.ndarray:
        return self._compute("mus")

    def __repr__(self) -> str:
        return "Derivatives(mua, mus)"


class Jacobian(Derivatives):
    """`.mua` and `.mus` `(sources, detectors, cells)`: a reading's change per 1/mm in one cell.

    They are zero outside a restricted model's region.
    """

    def __init__(self, linear: Linearization) -> None:
        super().__init__(linear._matrix)
        scheme = linear._light.transport.scheme
        self.readings, self.mesh, self.probe = linear.readings, scheme.mesh, scheme.probe

    def __repr__(self) -> str:
        sources, detectors = self.readings.shape
        return f"Jacobian({sources} sources, {detectors} detectors, {len(self.mesh.cells):,} cells)"


class Linearization:
    """A model's `readings` `(sources, detectors)` at one medium, and their derivatives on request.

    It holds its factorisation for as long as it lives. Its products never form the Jacobian.
    """

    def __init__(self, light: Light) -> None:
        self._light, self._network = light, light.transport.inner
        self._count = len(self._network.scheme.mesh.cells)
        self._tangents: dict[str, _Tangent] = {}
        self.readings = light.readings
        beam = light.inner.shine and light.inner.shine.beam
        self._ray_cell = beam.cell if beam else np.zeros(0, np.intp)
        self._ray_source = beam.segments.source if beam else self._ray_cell

    def jacobian(self) -> Jacobian:
        return Jacobian(self)

    def jvp(self, mua: ArrayLike | None = None, mus: ArrayLike | None = None) -> np.ndarray:
        """The change `(sources, detectors)` for changes in 1/mm, each one number or `(cells,)`."""
        changes = {
            name: _shaped(value, (self._count,), name, float)[self._network.region.cells]
            for name, value in (("mua", mua), ("mus", mus))
            if value is not None
        }
        total = np.zeros_like(self.readings)
        for change, tangent in zip(changes.values(), self._prepare(list(changes)), strict=True):
            total += np.tensordot(
                change[:, None, None] * tangent.cells, self._weights, ([0, 1],) * 2
            )
            total += sum_by(
                self._ray_source, change[self._ray_cell, None] * tangent.rays, len(total)
            )
        return total

    def vjp(self, cotangent: ArrayLike) -> Derivatives:
        """Σ cotangent × Jacobian over sources and detectors, unconjugated: `.mua`, `.mus`."""
        weights = _shaped(cotangent, self.readings.shape, "cotangent", complex)
        return Derivatives(lambda name: self._pull([name], weights)[0])

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The Jacobian in "mua" or "mus" for the mask `pairs` `(sources, detectors)` and the mask
        `cells`, as `(pairs, cells)`."""
        return self._matrix(name)[pairs][:, cells]

    def _pull(self, names: Sequence[str], cotangent: np.ndarray) -> list[np.ndarray]:
        mixed, cells = self._weights @ cotangent.T, self._network.region.cells
        pulled = []
        for tangent in self._prepare(names):
            own = np.einsum("cks,cks->c", mixed, tangent.cells)
            rays = (cotangent[self._ray_source] * tangent.rays).sum(axis=1)
            pulled.append(np.zeros(self._count, own.dtype))
            pulled[-1][cells] = own + sum_by(self._ray_cell, rays, len(cells))
        return pulled

    def _matrix(self, name: str) -> np.ndarray:
        require_memory(
            2 * self.readings.nbytes * self._count,
            f"A Jacobian of shape {(*self.readings.shape, self._count)}",
            "Use the products of model.linearize, or fewer cells or optodes.",
        )
        (tangent,) = self._prepare([name])
        own = tangent.cells.mT @ self._weights
        np.add.at(own, (self._ray_cell, self._ray_source), tangent.rays)
        matrix = np.zeros((*self.readings.shape, self._count), own.dtype)
        matrix[..., self._network.region.cells] = own.transpose(1, 2, 0)
        return matrix

    @cached_property
    def _adjoint(self) -> Field:
        return self._light.transport.adjoint()

    @property
    def _weights(self) -> np.ndarray:
        """λ, `(cells, F N, detectors)`."""
        weights = self._adjoint.inflow()
        return weights.reshape(len(weights), -1, weights.shape[-1])

    def _prepare(self, names: Sequence[str]) -> list[_Tangent]:
        """Tangents for several coefficients share most of their work."""
        if missing := [name for name in names if name not in self._tangents]:
            inflow = self._light.inner.inflow()
            flat = inflow.reshape(len(inflow), -1, inflow.shape[-1])
            for name, cells in zip(
                missing, self._network.responses.tangents(missing, flat), strict=True
            ):
                self._tangents[name] = _Tangent(cells, self._along_rays(name))
        return [self._tangents[name] for name in names]

    def _along_rays(self, name: str) -> np.ndarray:
        """A cell changes what a ray scatters in it, and shades all that lies behind."""
        shine = self._light.inner.shine
        if shine is None:
            return np.zeros((0, self.readings.shape[1]))
        slope = extinction_slope(self._network.material, self._ray_cell, name)
        change = -(slope * shine.beam.segments.length)[:, None] * self._behind
        change[shine.bright] += self._read(shine.bright, shine.emission(name))
        return change

    def _read(self, segments: np.ndarray, emission: np.ndarray) -> np.ndarray:
        return np.einsum("sk,skd->sd", emission, self._weights[self._ray_cell[segments]])

    @cached_property
    def _behind(self) -> np.ndarray:
        """What each detector owes to the light that passes each segment's end."""
        light = self._light
        shine, exterior = light.inner.shine, light.transport.exterior
        assert shine is not None
        unscattered = shine.detected()
        own = unscattered.copy()
        own[shine.bright] += self._read(shine.bright, light.inner.emission)
        links = np.zeros((len(light.inside), own.shape[1]), own.dtype)
        links[light.inside] = own
        if exterior and exterior.stretches:
            shadowed, sources = exterior.stretches.shadowed, exterior.stretches.sources
            # Light given on a port is worth what its cell makes of it.
            worth = self._adjoint.through(self._network.region.ports)
            read = exterior.arriving[:, sources:].T @ worth + exterior.direct[sources:]
            links[shadowed] = light.reaching[shadowed, None] * read
        return upstream(light.chain.ray[::-1], links[::-1])[::-1][light.inside] + unscattered

    def __repr__(self) -> str:
        return "Linearization({} sources, {} detectors)".format(*self.readings.shape)


def _shaped(value: ArrayLike, shape: tuple[int, ...], name: str, kind: type) -> np.ndarray:
    array = np.asarray(value)
    if array.shape not in ((), shape) or not np.can_cast(array.dtype, kind):
        raise InputError(
            f"{name} is {array.dtype} of shape {array.shape}. Pass {kind.__name__} numbers of "
            f"shape {shape}."
        )
    return np.broadcast_to(array, shape)
