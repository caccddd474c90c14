"""The origin of a pulse's series, and how many terms it has. Neither depends on the gates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from forward.angles.degrees import diffusive_rate, typical
from forward.interface.optics import Optics
from forward.interface.settings import Settings
from forward.stages.subdomain import Subdomain
from forward.timing.base import LIGHT_MM_PER_NS, Response
from forward.timing.expansion import STEP, Expansion
from forward.timing.gates import Gates

# s₀, times the geometric mean of the mean times of the nearest pair and of the farthest.
_ORIGIN = 4.0
# A late curve rises much faster than it lasts. So s₀ is at least this over the farthest pair's mean
# time; unless that is over so many times the rate at which the tail decays, which it would cut off.
_LATE, _TAIL = 11.0, 4.0
# Pairs that are so many times nearer than the farthest do not set the scale.
_RANGE = 6.0
# No instrument reads light that has faded by more factors e.
_FARTHEST = 15.0
# Origins are powers of this, so that like media have the same one.
_LADDER = 2**0.5
# A series has between the first and the last of these terms; without a probe, the second.
_FEWEST, _USUAL, _MOST = 16, 32, 48
# It has settled once a step moves no curve by this share of its peak, in gates this wide times s₀.
_SETTLED, _GATE = 0.003, 0.4
# Moments need only the start of Taylor's series.
_FOR_MOMENTS = 8


def planned(settings: Settings, optics: Optics) -> tuple[Expansion, np.ndarray | None]:
    """The expansion in 1/ns for a medium, and the mask of the pairs that may cut it short."""
    assert settings.timing is not None
    if settings.moments:
        return Expansion(float(abs(settings.timing.laplace[1])), 0, _FOR_MOMENTS), None
    mesh = settings.mesh
    probe = settings.probe
    extent = np.ptp(mesh.points, axis=0).max()
    apart = extent * np.array([1 / _RANGE, 1 / 2])
    if probe is not None:
        apart = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2)
        apart = np.maximum(apart, probe.each_width.min())

    mua, mus, g = optics.coefficients
    # Not the median: light lingers in tissue, even if most of the body is clear.
    transport = np.average(mua + mus * (1 - g), weights=mesh.volumes)
    # Light that nothing absorbs still leaves the body.
    chord = 4 * mesh.volumes.sum() / mesh.faces.areas.flat[mesh.faces.boundary].sum()
    rate = np.hypot(typical(mesh, diffusive_rate(optics.coefficients)), 1 / chord)
    far = max(min(apart.max(), _FARTHEST / rate), apart.min())
    ends = np.array([max(apart.min(), far / _RANGE), far])
    # Diffusion's mean path in a half-space, and no shorter than a straight line.
    paths = ends + 1.5 * transport * ends**2 / (1 + rate * ends)
    decay = rate**2 / (3 * transport + rate)
    per_mm = max(_ORIGIN / np.sqrt(paths.prod()), min(_LATE / paths[1], _TAIL * decay))
    origin = per_mm * LIGHT_MM_PER_NS / optics.n
    origin = float(_LADDER ** np.round(np.log(origin) / np.log(_LADDER)))
    if probe is None:
        return Expansion(origin, 1, _USUAL), None
    return Expansion(origin, 1, _MOST), (apart >= ends[0]) & (apart <= ends[1])


def has_settled(terms: np.ndarray) -> bool:
    """Whether the series `(terms, pairs)` of some readings is long enough."""
    count = len(terms)
    if count < _FEWEST or count % STEP:
        return False
    curves = terms.T @ _to_curves(count)
    change = abs(curves - terms[:-STEP].T @ _to_curves(count - STEP)).max(axis=1)
    return bool((change <= _SETTLED * abs(curves).max(axis=1)).all())


@cache
def _to_curves(count: int) -> np.ndarray:
    """The matrix from so many terms to equal gates, as far as any series reaches."""
    edges = np.arange(0, 2 * _MOST, _GATE)
    gates = Gates(edges, Response.of(None, edges, (1, 1)))
    return gates.of_series(Expansion(1.0, 1, count)).read(np.eye(count))


def series_entries(parts: Sequence[Subdomain], columns: int) -> float:
    """About how many numbers a series holds beyond those of steady light, on its way to a gradient
    for so many columns: the cells' tables and running sums, and the terms of two fields."""
    tables = sum(
        3.0 * (x.graph.widths**2).sum() + 4 * x.graph.widths.sum() * columns for x in parts
    )
    inner = parts[0]
    slopes = 4.0 * (inner.graph.widths**2).sum()
    rows = inner.numbering.size + len(inner.numbering.cells) + len(inner.numbering.walls)
    return tables + slopes + 2.0 * _USUAL * rows * columns
