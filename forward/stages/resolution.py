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
_CLOSEST = 2.5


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
                f"{min(error, 1):.0%}. Use cells of {enough:.2g} mm.",
                ResolutionWarning,
            )


def check_separations(settings: Settings) -> None:
    """In 3D an optode borrows from the walls round it, which fails next to another."""
    mesh, probe = settings.mesh, settings.probe
    if probe is None or mesh.dim < 3:
        return
    sides = mesh.sides[mesh.faces.boundary // mesh.faces.areas.shape[1]].max(axis=1)
    lit, seen = (sides[x.slot[np.unique(x.optode, return_index=True)[1]]] for x in settings.patches)
    apart = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2)
    # An optode that serves as both reads itself, and nobody uses that.
    close = (apart < _CLOSEST * np.maximum(lit[:, None], seen)) & (apart > 0)
    if close.any():
        warn(
            f"{close.sum()} of {close.size} pairs are under {_CLOSEST:g} cells apart, and their "
            f"readings are not to be trusted. Leave them out, or use cells of "
            f"{apart[close].min() / 3:.2g} mm near the optodes.",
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
