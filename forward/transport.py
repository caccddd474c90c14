"""One medium's transport problem: the cells that may change, joined to a fixed exterior."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.border import Border
from forward.exterior import Exterior
from forward.field import Field
from forward.light.beam import Beam, Shine
from forward.light.rays import upstream
from forward.network import Network


class Transport:
    """Case I has no `exterior`. In Case II, `inner` holds the region of interest alone."""

    def __init__(self, inner: Network, exterior: Exterior | None, coefficients: np.ndarray) -> None:
        self.inner, self.exterior, self.coefficients = inner, exterior, coefficients
        self.scheme = inner.scheme
        self.detectors = inner.region.on_rim(self.scheme.detectors)
        if exterior:
            self._border = Border(exterior.surroundings, inner.factors.port_response())

    def close(self, field: Field, arriving: np.ndarray) -> np.ndarray:
        """Give an inner field all that enters its ports, if `arriving` does so from outside.

        Returns what leaves them. Both are `(ports N, columns)`. The ports' response serves in
        place of a solve, unless the region has light of its own.
        """
        region = self.inner.region
        own = field.through(region.ports) if field.given.cells.size or field.shine else 0.0
        entering, leaving = self._border.balance(arriving, own, field.transpose)
        field.give(region.on_ports(entering))
        return leaving

    def adjoint(self) -> Field:
        """The inner field of the detectors: the weight in each reading of what a cell emits."""
        field = Field(self.inner, self.detectors, transpose=True)
        if self.exterior:
            self.close(field, self.exterior.sensors)
        return field


class Light:
    """A transport problem lit by `inflow` `(B, N, columns)`, or else by the probe's sources.

    For collimated sources, `reaching` is the transmission up to each link of the rays' `chain`.
    """

    def __init__(self, transport: Transport, inflow: np.ndarray | None = None) -> None:
        self.transport = transport
        scheme, exterior, region = transport.scheme, transport.exterior, transport.inner.region
        self.inflow = scheme.sources if inflow is None else inflow
        self.collimated = inflow is None and scheme.rays is not None
        shine = self._shine() if self.collimated else None
        self.inner = Field(transport.inner, region.on_rim(self.inflow), shine)
        if exterior is None:
            return
        if inflow is None:
            mix = self._mix(exterior)
            arriving, self._direct = exterior.arriving @ mix, mix.T @ exterior.direct
        else:
            outside = Field(exterior.network, exterior.network.region.on_rim(inflow))
            arriving, self._direct = exterior.condense(outside)
        self._leaving = transport.close(self.inner, arriving)

    def _shine(self) -> Shine:
        transport = self.transport
        stretches = transport.exterior.stretches if transport.exterior else None
        chain = stretches.chain if stretches else transport.scheme.rays
        assert chain is not None
        self.chain = chain
        self.inside = stretches.inside if stretches else np.ones(len(chain.ray), dtype=bool)
        beam = Beam(transport.inner.responses, chain[self.inside])
        depth = np.empty(len(chain.ray), transport.inner.material.dtype)
        depth[self.inside] = beam.depth
        if stretches:
            depth[~self.inside] = stretches.depth
        self.reaching = np.exp(-upstream(chain.ray, depth))
        power = beam.segments.weight * self.reaching[self.inside]
        return Shine(beam, power, beam.segments.source, self.inflow.shape[2])

    def _mix(self, exterior: Exterior) -> np.ndarray:
        """The strength `(columns, sources)` of each of the exterior's columns in each source."""
        unit = np.eye(self.inflow.shape[2])
        if exterior.stretches is None:
            return unit
        shadowed = exterior.stretches.shadowed
        return np.r_[unit, unit[self.chain.source[shadowed]] * self.reaching[shadowed, None]]

    @cached_property
    def readings(self) -> np.ndarray:
        """`(columns, detectors)`, without touching the exterior."""
        readings, exterior = self.inner.read(self.transport.detectors), self.transport.exterior
        if exterior is None:
            return readings
        return readings + self._leaving.T @ exterior.sensors + self._direct

    @cached_property
    def outer(self) -> Field:
        exterior = self.transport.exterior
        assert exterior is not None
        outside = exterior.network.region
        given = outside.on_rim(self.inflow) + outside.on_ports(self._leaving)
        stretches = exterior.stretches if self.collimated else None
        shine = stretches.by_source(self.reaching) if stretches else None
        return Field(exterior.network, given, shine)

    def fields(self) -> list[Field]:
        return [self.inner] if self.transport.exterior is None else [self.inner, self.outer]

    def fluence(self, cells: np.ndarray) -> np.ndarray:
        """`(cells, columns)` in sorted cells of the mesh. The exterior is solved only if asked."""
        own = self.transport.inner.region.cells
        inside = np.isin(cells, own)
        inner = self.inner.fluence(np.searchsorted(own, cells[inside]))
        if inside.all():
            return inner
        fluence = np.empty((len(cells), inner.shape[1]), inner.dtype)
        others = np.searchsorted(self.outer.network.region.cells, cells[~inside])
        fluence[inside], fluence[~inside] = inner, self.outer.fluence(others)
        return fluence
