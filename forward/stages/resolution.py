"""Doubts about media that cells and degrees cannot resolve, or that look like a slip of units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forward.angles.degrees import DEGREES, EVERY_DIRECTION, cell_degrees, diffusive_rate, typical
from forward.interface.optics import Optics
from forward.light.optodes import Patches
from forward.mesh import Mesh
from forward.stages.choice import Choice, Chooser, Layout
from forward.support.doubts import Doubt
from forward.support.errors import UnitWarning
from forward.timing.base import LIGHT_MM_PER_NS

# Cells of size h miss about this times (κ h)² of the light for each factor e that it fades.
_ERROR_PER_FADE = 1 / 20
# Instruments read over so many factors e, and we warn from this error.
_RANGE, _MOST_ERROR = 16.0, 0.2
# Light along a surface falls about as this power of the distance, besides what is absorbed. An
# optode's wall may span so many factors e of both together.
_SPREADING, _STEEPEST = 2.5, 1.25


def medium_doubts(
    chosen: Choice | Chooser, optics: Optics, pairs: np.ndarray | None, whole: bool
) -> Iterator[Doubt]:
    """See `Solver.doubts`."""
    angular = chosen.layout.settings.angular
    if isinstance(angular, int):
        yield from _low_degree(chosen.layout, optics, angular)
    elif angular == "auto" and isinstance(chosen, Choice):
        yield from _adapted_elsewhere(chosen, optics)
    if whole and pairs is not None and pairs.any():
        yield from _coarse_cells(chosen.layout, optics, pairs)


def _low_degree(layout: Layout, optics: Optics, degree: int) -> Iterator[Doubt]:
    if layout.harmonics.count(np.array(degree)) == len(layout.harmonics):
        return
    needed = cell_degrees(layout.mesh, layout.coefficients(optics))
    if (needed > degree).any():
        most = "every direction" if needed.max() == EVERY_DIRECTION else f"degree {needed.max()}"
        yield Doubt(
            "low degree",
            f"angular={degree} is too low for this medium: {(needed > degree).sum():,} cells "
            f'scatter so little, or absorb so much, that they need {most}. Use angular="auto".',
        )


def _adapted_elsewhere(choice: Choice, optics: Optics) -> Iterator[Doubt]:
    """Faces may be one step short of the degree that they would be given now."""
    layout = choice.layout
    # Only cells far from diffuse can be short by more than a step.
    rich = cell_degrees(layout.mesh, layout.coefficients(optics)) > 2
    if not rich.any():
        return
    steps = np.unique(layout.harmonics.count(DEGREES))
    needed = np.searchsorted(steps, layout.needed_sizes(optics)[rich])
    kept = np.searchsorted(steps, choice.sizes[rich])
    short = (needed - kept > 1).any(axis=1)
    if short.any():
        yield Doubt(
            "adapted elsewhere",
            f"This model was adapted to another medium, and {short.sum():,} cells now scatter too "
            "little, or absorb too much, for the degrees that it chose. Adapt or restrict to a "
            'medium like this one, or use angular="all".',
        )


def _coarse_cells(layout: Layout, optics: Optics, pairs: np.ndarray) -> Iterator[Doubt]:
    """A pulse is judged as steady light is."""
    mesh = layout.mesh
    coefficients = layout.coefficients(optics)
    omega = 2e-3 * np.pi * layout.settings.frequency_mhz
    rate = diffusive_rate(coefficients, 1j * omega * optics.n / LIGHT_MM_PER_NS)
    fade = rate.min() * np.ptp(mesh.points, axis=0).max()
    least_mua = coefficients[0].min()
    if least_mua >= 1 and fade > 300:
        yield Doubt(
            "per metre",
            f"With mua of {least_mua:g}/mm and more, light fades by exp(-{fade:.0f}) "
            "across the body. Coefficients are in 1/mm: divide values per metre by 1000.",
            UnitWarning,
        )
        return
    probe = layout.settings.require_probe()
    apart = np.linalg.norm(probe.sources[:, None] - probe.detectors, axis=2)[pairs]
    if mesh.dim > 1:  # slab cells are exact
        yield from _thick_cells(mesh, rate, apart.max())
    if mesh.dim == 3 and layout.patches is not None:
        lit, seen = (_wall_sizes(mesh, patches) for patches in layout.patches)
        sizes = np.maximum(lit[:, None], seen)[pairs]
        yield from _near_pairs(apart, sizes, typical(mesh, rate))


def _thick_cells(mesh: Mesh, rate: np.ndarray, farthest: float) -> Iterator[Doubt]:
    """For light that changes at `rate` `(cells,)` in 1/mm, and is read up to `farthest` mm away."""
    size = mesh.volumes ** (1 / mesh.dim)
    usual_rate = typical(mesh, rate)
    fades = min(usual_rate * farthest, _RANGE)
    error = _ERROR_PER_FADE * typical(mesh, rate * size) ** 2 * max(fades, 1)
    if error > _MOST_ERROR:
        now = typical(mesh, size)
        enough = 0.8 * now * (_MOST_ERROR / error) ** 0.5
        yield Doubt(
            "thick cells",
            f"Cells of {now:.2g} mm are too thick for this medium, in which light changes over "
            f"{1 / usual_rate:.2g} mm: far readings may be off by "
            f"{min(error, 1):.0%} or more. Use cells of {enough:.2g} mm.",
            cancels=True,
        )


def _wall_sizes(mesh: Mesh, patches: Patches) -> np.ndarray:
    """The longest side in mm of the walls under each optode, in 3D."""
    walls = mesh.faces.boundary[patches.slot]
    sides = mesh.sides[walls // mesh.faces.areas.shape[1]]
    along = np.sqrt(1 - np.minimum(mesh.faces.normals.reshape(-1, 3)[walls] ** 2, 1))
    sizes = np.zeros(patches.optode.max() + 1)
    np.maximum.at(sizes, patches.optode, (sides * along).max(axis=1))
    return sizes


def _near_pairs(apart: np.ndarray, sizes: np.ndarray, rate: float) -> Iterator[Doubt]:
    """For pairs so many mm `apart`, on walls of those `sizes`.

    In 3D an optode borrows from the walls round it, which fails where light changes fast there: by
    the medium's own `rate` in 1/mm, and by spreading from the other optode.
    """
    # An optode that serves as both reads itself, and nobody uses that.
    rates = rate + _SPREADING / np.where(apart > 0, apart, np.inf)
    coarse = rates * sizes > _STEEPEST
    if coarse.any():
        yield Doubt(
            "near pairs",
            f"Cells of {sizes[coarse].max():.2g} mm under the optodes are too coarse for "
            f"{coarse.sum()} of {coarse.size} pairs, from {apart[coarse].min():.2g} to "
            f"{apart[coarse].max():.2g} mm apart: they may read 30% off, or far more. Leave them "
            f"out, or use cells of {0.8 * _STEEPEST / rates[coarse].max():.2g} mm there.",
        )
