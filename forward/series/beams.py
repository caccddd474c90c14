"""Loads that enter within a cell, and so depend on s: those of beams and of inflows.

Each is known exactly at s₀ and at s₀ / 2, and follows those two in between and beyond.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from forward.cells.elements import Elements
from forward.cells.stiffness import Stiffness
from forward.light.beam import DARK, Beam, optical_depths
from forward.light.rays import Segments, upstream
from forward.timing.expansion import Expansion, product


def at_half(stiffness: Stiffness) -> Elements:
    """The same cells at s₀ / 2."""
    rule = replace(stiffness.rule, modulation=stiffness.rule.modulation / 2)
    return Elements(rule, stiffness.numbering, stiffness.coefficients, stiffness.base)


def blend(expansion: Expansion, widths: np.ndarray) -> np.ndarray:
    """The series `(terms, 2, cells)` that weigh the loads at s₀ and at s₀ / 2.

    They are linear in s, up to the rate at which light crosses half of a cell so many mm wide.
    """
    half = expansion.origin / 2
    lag = np.minimum(widths / 2, 1 / expansion.origin)
    second = expansion.lagged(lag) * (lag - 1 / half)
    first = -second
    first[0] += 1
    return np.stack([first, second], axis=1)


class PulsedBeams:
    """The `rays` of so many `sources`, through each of the `parts` of a body. The time of flight to
    each cell is exact.

    Attributes:
        segments: those that matter, ray by ray.
        places: for each part, its own among those.
        weights: `(terms, 2, segments)`, the series of each one's power at the two rates.
    """

    def __init__(
        self, rays: Segments, sources: int, parts: Sequence[Stiffness], expansion: Expansion
    ) -> None:
        power = np.exp(-upstream(rays.ray, optical_depths(parts[0], rays).value))
        flight = upstream(rays.ray, rays.length)
        read = np.isin(rays.ray, rays.ray[power * abs(rays.detected).sum(axis=1) > 0])
        kept = read | (abs(power * rays.weight) > DARK)
        self.segments = rays[kept]
        self.places = [
            np.flatnonzero(np.isin(self.segments.cell, x.numbering.cells)) for x in parts
        ]
        widths = parts[0].rule.shapes.widths[self.segments.cell]
        arrival = expansion.delayed(flight[kept])[:, None]
        self.weights = power[kept] * product(arrival, blend(expansion, widths))

        self._rates = [(part, at_half(part)) for part in parts]
        self._beams = [
            [Beam.through(x, self.segments[own], power[kept][own], sources) for x in rates]
            for rates, own in zip(self._rates, self.places, strict=True)
        ]
        self._joined = [_joined(*beams) for beams in self._beams]

    def term(self, part: int, k: int) -> Beam:
        """That term of the light in that part. It has each segment twice, once for each rate."""
        return replace(self._joined[part], power=self.weights[k][:, self.places[part]].ravel())

    def read(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """What the unit loads `(2, segments, columns)` are worth, to one term of an adjoint in each
        part."""
        worth = np.empty((*self.weights.shape[1:], vectors[0].shape[1]))
        for beams, own, vector in zip(self._beams, self.places, vectors, strict=True):
            for rate, beam in enumerate(beams):
                worth[rate, own] = beam.loads.T @ vector[: beam.loads.shape[0]]
        return worth

    def slopes(
        self, name: str, vectors: Sequence[np.ndarray], worth: np.ndarray, detected: np.ndarray
    ) -> np.ndarray:
        """What each segment in the first part adds to a derivative, `(terms, segments, columns)`:
        its cell changes what it scatters, and shades all that lies behind.

        Args:
            vectors: the terms of an adjoint in that part.
            worth: `(terms, 2, segments, columns)`, what `read` gave for them.
            detected: `(terms, segments, columns)`, what they read of a ray that leaves.
        """
        own = self.places[0]
        weights = self.weights[: len(worth), ..., None]
        passed = np.empty(self.weights.shape[1:])
        for beams, places in zip(self._beams, self.places, strict=True):
            passed[:, places] = [np.exp(-beam.depth) for beam in beams]
        unscattered = product((weights * passed[..., None]).sum(axis=1), detected)
        links = unscattered + product(weights, worth).sum(axis=1)
        behind = upstream(self.segments.ray[::-1], links.swapaxes(0, 1)[::-1])[::-1].swapaxes(0, 1)

        (depth,) = optical_depths(self._rates[0][0], self.segments[own], [name]).slopes
        found = -depth[:, None] * (behind + unscattered)[:, own]
        for rate, (beam, stiffness) in enumerate(zip(self._beams[0], self._rates[0], strict=True)):
            loads = beam.scatter(stiffness, [name])[1].T
            changes = np.array([loads @ vector[: loads.shape[1]] for vector in vectors])
            found += product(weights[:, rate, own], changes)
        return found


def _joined(one: Beam, other: Beam) -> Beam:
    """Two beams along the same segments, as one."""
    twice = np.tile(np.arange(len(one.cells)), 2)
    return replace(
        one,
        segments=one.segments[twice],
        cells=one.cells[twice],
        depth=np.r_[one.depth, other.depth],
        column=one.column[twice],
        loads=sparse.hstack([one.loads, other.loads], format="csc"),
    )
