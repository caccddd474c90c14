"""A probe on plane layers: which wave numbers it needs, and how its readings follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from forward.layers.hankel import STEPS, DiscPairs, HankelFilter
from forward.layers.stack import BOTTOM, TOP
from forward.mesh import PlaneLayers
from forward.mesh.plane import show
from forward.probe import Probe, Sinusoids
from forward.support.errors import InputError

# Too few directions make rings of light and shade round a source, and two sets may agree at one
# distance by chance. So each pair is also read so much farther apart.
_FARTHER = 1.15


@dataclass(frozen=True, eq=False)
class Sampling:
    """From the plane's response at `wave_numbers` `(Q,)` to readings.

    Attributes:
        weights: `(sources, detectors, Q)`.
        errors: the same, to an estimate of each reading's error.
        nearby: the same, to the readings of pairs that are a little farther apart.
    """

    wave_numbers: np.ndarray
    weights: np.ndarray
    errors: np.ndarray
    nearby: np.ndarray


class Placement:
    """A `probe` on a `mesh`, whose light matters up to at least `reach` mm from a source.

    Attributes:
        source_sides, detector_sides: `TOP` or `BOTTOM` for each.
        overlaps: whether any detector meets a source's axis, on either side.
        samplings: how many there are to choose from, each finer than the last.
    """

    def __init__(self, mesh: PlaneLayers, probe: Probe, reach: float) -> None:
        self.probe = probe
        self.reach = reach
        self.source_sides = _sides(mesh, probe.sources, "Source")
        self.detector_sides = _sides(mesh, probe.detectors, "Detector")
        self.samplings = 1 if isinstance(probe, Sinusoids) else len(STEPS)
        pairs = self.discs(probe.detectors, probe.each_width[len(probe.sources) :] / 2)
        meet = pairs.distance < pairs.first + pairs.second
        self.overlaps = bool(meet.any()) and not isinstance(probe, Sinusoids)
        self._made: dict[int, Sampling] = {}

    def sampling(self, level: int) -> Sampling:
        if level not in self._made:
            self._made[level] = self._make(level)
        return self._made[level]

    def discs(self, points: np.ndarray, radii: np.ndarray | float) -> DiscPairs:
        """Every source with every disc round `points` `(count, 3)`, flattened."""
        sources = self.probe.sources
        distances = np.linalg.norm(sources[:, None, :2] - points[:, :2], axis=2)
        own = self.probe.each_width[: len(sources), None] / 2
        return DiscPairs(*(x.ravel() for x in np.broadcast_arrays(distances, own, radii)))

    def _make(self, level: int) -> Sampling:
        probe = self.probe
        if isinstance(probe, Sinusoids):
            frequencies, kind = np.unique(probe.frequencies, return_inverse=True)
            own = np.eye(len(frequencies))[kind, None]
            return Sampling(2 * np.pi * frequencies, own, 0 * own, own)
        radii = probe.each_width[len(probe.sources) :] / 2
        discs = self.discs(probe.detectors, radii)
        farther = discs._replace(distance=_FARTHER * discs.distance)
        found = HankelFilter(DiscPairs(*np.hstack([discs, farther])), self.reach, STEPS[level])
        shape = 2, len(probe.sources), len(radii), -1
        areas = np.pi * radii[:, None] ** 2
        weights, nearby = found.weights.reshape(shape) * areas
        errors = found.errors.reshape(shape)[0] * areas
        return Sampling(found.wave_numbers, weights, errors, nearby)


def _sides(mesh: PlaneLayers, positions: np.ndarray, name: str) -> np.ndarray:
    if positions.shape[1] != 3:
        raise InputError(
            f"The probe's positions are in {positions.shape[1]}D, and plane layers in 3D. Give "
            "each as (x, y, z), with z = 0 on top: (10, 0, 0) is 10 mm from the origin."
        )
    bottom = mesh.edges[-1]
    slack = 1e-4 * mesh.points.max()
    below = abs(positions[:, 2] - bottom) <= slack
    astray = ~below & (abs(positions[:, 2]) > slack)
    if astray.any():
        k = astray.argmax()
        other = f", or z = {bottom:g} below" if np.isfinite(bottom) else ""
        raise InputError(
            f"{name} {k} at {show(positions[k])} is not on the layers' surface. Give it z = 0 on "
            f"top{other}. For the light inside, use model.solve(medium).fluence_at(points)."
        )
    return np.where(below, BOTTOM, TOP)
