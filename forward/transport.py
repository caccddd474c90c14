"""One medium's transport problem: the cells that may change, joined to a fixed exterior."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.beam import Beam, Shine
from forward.border import Border
from forward.engines.base import Load
from forward.exterior import Exterior
from forward.field import Field
from forward.network import Network
from forward.rays import upstream


class Transport:
    """Case I has no `exterior`. In Case II, `inner` holds the region of interest alone."""

    def __init__(self, inner: Network, exterior: Exterior | None, coefficients: np.ndarray) -> None:
        self.inner, self.exterior, self.coefficients = inner, exterior, coefficients
        self.scheme = inner.scheme
        self.joined = exterior if inner.region.ports.size else None
        if self.joined:
            self._border = Border(self.joined.surroundings, inner.factors.port_response())

    def close(self, given: Load, shine: Shine | None = None, transpose: bool = False) -> Field:
        """The inner field, with all that the exterior sends back added to what is `given`."""
        field, region = Field(self.inner, given, shine, transpose), self.inner.region
        if self.joined is None:
            return field
        returning = self._border.returning(field.through(region.ports), transpose)
        field.give(region.on_ports(returning))
        return field

    @cached_property
    def sensors(self) -> Load:
        """The weights that turn the inner outflow into readings."""
        region = self.inner.region
        own = region.on_rim(self.scheme.detectors)
        return own + region.on_ports(self.joined.sensors) if self.joined else own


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
        given = region.on_rim(self.inflow)
        self._direct: np.ndarray | float = 0.0
        if exterior is not None:
            if inflow is None:
                mix = self._mix(exterior)
                arriving, self._direct = exterior.arriving @ mix, mix.T @ exterior.direct
            else:
                outside = Field(exterior.network, exterior.network.region.on_rim(inflow))
                arriving, self._direct = exterior.condense(outside)
            if transport.joined:
                given += region.on_ports(arriving)
        self.inner = transport.close(given, shine)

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
        return self.inner.read(self.transport.sensors) + self._direct

    @cached_property
    def outer(self) -> Field:
        exterior, region = self.transport.exterior, self.transport.inner.region
        assert exterior is not None
        outside = exterior.network.region
        given = outside.on_rim(self.inflow)
        if self.transport.joined:
            given += outside.on_ports(self.inner.through(region.ports))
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
