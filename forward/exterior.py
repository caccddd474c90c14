"""Case II, offline: all that lies outside a region of interest, condensed onto its border."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from forward.border import Surroundings
from forward.field import Field
from forward.light.beam import Beam, Shine
from forward.light.rays import Segments, upstream
from forward.network import Network
from forward.support.arrays import batches, sum_by


class Exterior:
    """Seen from the region, the rest of the body is a mirror, some sources and some detectors.

    With m values on the border, `surroundings` send back what leaves the region's `pieces`, and
    `sensors` `(m, detectors)` reads it. Each column of light from outside has its `arriving`
    `(m, columns)` and its `direct` `(columns, detectors)` reading. The first columns are the
    sources. The others are `stretches`, whose strength depends on the region.
    """

    def __init__(self, network: Network, pieces: list[slice]) -> None:
        self.network = network
        scheme, region = network.scheme, network.region
        self.surroundings = Surroundings(network.factors.port_response(), pieces)
        self.detectors = region.on_rim(scheme.detectors)
        self.stretches = Stretches(network, scheme.rays) if scheme.rays else None
        if scheme.probe is None:
            return
        self.sensors = Field(network, self.detectors, transpose=True).through(region.ports)
        if self.stretches is None:
            self.arriving, self.direct = self.condense(
                Field(network, region.on_rim(scheme.sources))
            )
            return
        parts = []
        for columns in batches(self.stretches.columns, 1, 64):
            shine = self.stretches.by_column(columns)
            dark = region.on_rim(np.zeros((*scheme.flux.shape, shine.columns)))
            parts.append(self.condense(Field(network, dark, shine)))
        self.arriving = np.concatenate([arriving for arriving, _ in parts], axis=1)
        self.direct = np.concatenate([direct for _, direct in parts])

    def condense(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """What reaches the region and the detectors, if nothing came back out of the region."""
        region = self.network.region
        field.inflow(np.union1d(region.ports // region.faces, self.detectors.cells))  # one solve
        return field.through(region.ports), field.read(self.detectors)


class Stretches:
    """Runs of a ray outside the region. Changes inside only scale the light of each.

    `chain` holds the segments `inside` the region, and between them the first segment of each
    stretch; `depth` is the optical depth of those stretches. The `shadowed` places in the chain
    are stretches behind the region, which have one column each after the sources'.
    """

    def __init__(self, network: Network, rays: Segments) -> None:
        outside = np.isin(rays.cell, network.region.cells)
        new_ray = np.r_[True, np.diff(rays.ray) > 0]
        begins = outside & (new_ray | np.r_[True, ~outside[:-1]])
        self.beam = Beam(network.responses, rays[outside])
        self._stretch = np.cumsum(begins)[outside] - 1
        self._power = self.beam.segments.weight * np.exp(-upstream(self._stretch, self.beam.depth))
        self.depth = sum_by(self._stretch, self.beam.depth, begins.sum())
        linked = begins | ~outside
        self.chain, self.inside = rays[linked], ~outside[linked]
        self.shadowed = np.flatnonzero((begins & ~new_ray)[linked])
        self.sources = network.scheme.sources.shape[2]
        self.columns = self.sources + len(self.shadowed)

    @cached_property
    def _column(self) -> np.ndarray:
        column = self.chain.source.copy()
        column[self.shadowed] = np.arange(self.sources, self.columns)
        return column[~self.inside][self._stretch]

    def by_column(self, columns: slice) -> Shine:
        """Some of the columns, each at the strength that it would have behind a void."""
        chosen = (self._column >= columns.start) & (self._column < columns.stop)
        column = np.where(chosen, self._column - columns.start, 0)
        return Shine(self.beam, self._power * chosen, column, columns.stop - columns.start)

    def by_source(self, reaching: np.ndarray) -> Shine:
        """The true light, given the transmission up to each link of the chain."""
        power = self._power * reaching[~self.inside][self._stretch]
        return Shine(self.beam, power, self.beam.segments.source, self.sources)
