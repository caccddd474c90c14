"""Warnings for media that a model cannot resolve, or that look like a slip of units."""

from __future__ import annotations

import numpy as np

from forward.angles.degrees import DEGREES, EVERY_DIRECTION, cell_degrees, diffusive_rate, typical
from forward.angles.harmonics import Harmonics
from forward.stages.discretisation import Discretisation
from forward.stages.settings import Settings
from forward.support.errors import ResolutionWarning, UnitWarning, warn

# Cells of size h miss about this times (κ h)² of the light for each factor e that it fades.
_ERROR_PER_FADE = 1 / 20
# Instruments read over so many factors e, and we warn from this error.
_RANGE, _MOST_ERROR = 16.0, 0.2
# Light along a surface falls about as this power of the distance, besides what is absorbed. An
# optode's wall may span so many factors e of both together.
_SPREADING, _STEEPEST = 2.5, 1.25


def check_degree(settings: Settings, harmonics: Harmonics, coefficients: np.ndarray) -> None:
    """Warn if a fixed degree is too low for `coefficients` `(3, cells)`."""
    degree = settings.angular
    if not isinstance(degree, int) or harmonics.count(np.array(degree)) == len(harmonics):
        return
    needed = cell_degrees(settings.mesh, coefficients)
    if (needed > degree).any():
        most = "every direction" if needed.max() == EVERY_DIRECTION else f"degree {needed.max()}"
        warn(
            f"angular={degree} is too low for this medium: {(needed > degree).sum():,} cells "
            f'scatter so little, or absorb so much, that they need {most}. Use angular="auto".',
            ResolutionWarning,
        )


def check_adapted(harmonics: Harmonics, kept: np.ndarray, needed: np.ndarray) -> None:
    """Warn if faces that `kept` so many harmonics are more than one step short of what is
    `needed`."""
    steps = np.unique(harmonics.count(DEGREES))
    short = (np.searchsorted(steps, needed) - np.searchsorted(steps, kept) > 1).any(axis=1)
    if short.any():
        warn(
            f"This model was adapted to another medium, and {short.sum():,} cells now scatter too "
            "little, or absorb too much, for the degrees that it chose. Adapt or restrict to a "
            'medium like this one, or use angular="all".',
            ResolutionWarning,
        )


def check_cells(discretisation: Discretisation, coefficients: np.ndarray) -> None:
    """Warn if the cells are too thick for `coefficients` `(3, cells)`."""
    mesh, probe = discretisation.settings.mesh, discretisation.settings.probe
    if probe is None:
        return
    rate = diffusive_rate(coefficients, discretisation.rule.modulation)
    fade = rate.min() * np.ptp(mesh.points, axis=0).max()
    if coefficients[0].min() >= 1 and fade > 300:
        warn(
            f"With mua of {coefficients[0].min():g}/mm and more, light fades by exp(-{fade:.0f}) "
            "across the body. Coefficients are in 1/mm: divide values per metre by 1000.",
            UnitWarning,
        )
    elif mesh.dim > 1:  # slab cells are exact
        size = mesh.volumes ** (1 / mesh.dim)
        farthest = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2).max()
        fades = min(typical(mesh, rate) * farthest, _RANGE)
        error = _ERROR_PER_FADE * typical(mesh, rate * size) ** 2 * max(fades, 1)
        if error > _MOST_ERROR:
            now = typical(mesh, size)
            enough = 0.8 * now * (_MOST_ERROR / error) ** 0.5
            warn(
                f"Cells of {now:.2g} mm are too thick for this medium, in which light changes over "
                f"{1 / typical(mesh, rate):.2g} mm: far readings may be off by "
                f"{min(error, 1):.0%} or more. Use cells of {enough:.2g} mm.",
                ResolutionWarning,
            )
        elif mesh.dim == 3:
            _check_pairs(discretisation.settings, typical(mesh, rate))


def _check_pairs(settings: Settings, rate: float) -> None:
    """In 3D an optode borrows from the walls round it, which fails where light changes fast there:
    by the medium's own `rate` in 1/mm, and by spreading from the other optode."""
    mesh, probe = settings.mesh, settings.require_probe()
    halves = [mesh.faces.boundary[x.slot] for x in settings.patches]
    lit, seen = np.zeros(len(probe.sources)), np.zeros(len(probe.detectors))
    for sizes, patches, walls in zip((lit, seen), settings.patches, halves, strict=True):
        corners = mesh.points[mesh.cells[walls // mesh.faces.areas.shape[1]]]
        along = np.sqrt(1 - np.minimum(mesh.faces.normals.reshape(-1, 3)[walls] ** 2, 1))
        np.maximum.at(sizes, patches.optode, (np.ptp(corners, axis=1) * along).max(axis=1))
    apart = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2)
    # An optode that serves as both reads itself, and nobody uses that.
    rates = rate + _SPREADING / np.where(apart > 0, apart, np.inf)
    sizes = np.maximum(lit[:, None], seen)
    if (coarse := rates * sizes > _STEEPEST).any():
        warn(
            f"Cells of {sizes[coarse].max():.2g} mm under the optodes are too coarse for "
            f"{coarse.sum()} of {coarse.size} pairs, from {apart[coarse].min():.2g} to "
            f"{apart[coarse].max():.2g} mm apart: they may read 30% off, or far more. Leave them "
            f"out, or use cells of {0.8 * _STEEPEST / rates[coarse].max():.2g} mm there.",
            ResolutionWarning,
        )


def check_readings(readings: np.ndarray) -> None:
    """Readings are shares of a unit power, so anything below rounding is the scheme's error."""
    if (
        not np.iscomplexobj(readings)
        and (negative := readings < -1e-12 * abs(readings).max()).any()
    ):
        warn(
            f"{negative.sum()} of {readings.size} readings are negative, down to "
            f"{readings.min():.2g}: the resolution is too low. Use smaller cells, more directions "
            "or wider optodes; discretisation_error tells which.",
            ResolutionWarning,
        )
