"""An estimate, without a solve, of the error that the solver's cells cause in each reading.

It has two parts. Light that changes by x factors e across the cells under an optode is misread by
about 0.08 x³, or 0.11 x² in 2D. And on its way it misses about x² / 40 for each factor e that it
fades, where x is its change across the cells that it crosses.
`python -m tests.benchmarks.cells sweep` measures how true that is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from forward.interface.optics import Optics
from forward.light.optodes import Patches
from forward.stages.choice import Layout

# The factors and the powers of x. In 2D an optode does not borrow from the walls round it.
_NEAR = {2: 0.11, 3: 0.08}
NEAR_ORDER = {2: 2, 3: 3}
_ALONG = 1 / 40
ALONG_ORDER = 2
# Light along a surface falls about as this power of the distance, besides what is absorbed.
_SPREADING = {2: 2.0, 3: 2.5}
# Each source takes a search through all cells, so the others are judged by so many.
_SOURCES = 6
# A fade by more factors e is lost in rounding, or is no light at all.
_FAINTEST = 40.0
# In 1/mm. Paths through cells that absorb nothing are still the shortest.
_LEAST_RATE = 1e-3


class CellErrors(NamedTuple):
    """For each of some pairs: how far `apart` they are, the errors `near` their optodes and `along`
    the way as shares of the reading, and the size of the cells that cause each. Lengths are in mm.
    """

    apart: np.ndarray
    near: np.ndarray
    near_size: np.ndarray
    along: np.ndarray
    along_size: np.ndarray


def found_fades(layout: Layout, optics: Optics, readings: np.ndarray) -> np.ndarray:
    """By how many factors e `(sources, detectors)` light has faded, to judge by its readings.

    In a half-space, light that fades by Φ gives a detector of area A about (1 + Φ) exp(−Φ) A ℓ /
    (2π r³). ℓ is the transport mean free path under the optodes, taken as 1 mm at most.
    """
    ends, apart = layout.paths.ends(np.ones(readings.shape, bool))
    mua, mus, g = optics.coefficients[:, layout.paths.optodes[1]]
    radii = layout.settings.require_probe().each_width[ends[1]] / 2
    transport = np.maximum((mua + mus * (1 - g))[ends].max(axis=0), 1)
    unabsorbed = radii**2 / (2 * transport * np.hypot(apart, radii + 1 / transport) ** 3)
    dimmed = np.clip(np.log(unabsorbed / (abs(readings).ravel() + 1e-300)), 0, _FAINTEST)
    return (dimmed + np.log1p(dimmed + np.log1p(dimmed))).reshape(readings.shape)


def cell_errors(
    layout: Layout,
    rate: np.ndarray,
    pairs: np.ndarray,
    least: float,
    fades: np.ndarray | None = None,
) -> CellErrors:
    """For the mask `pairs`, and light that changes at `rate` in 1/mm in each of the user's cells;
    or faster, where that is needed for its `found_fades`.

    If no pair's error is likely to reach `least`, that along the way is left at zero.
    """
    assert layout.patches is not None
    dim = layout.mesh.dim
    source, detector = np.nonzero(pairs)
    cells = layout.paths.optodes[1]
    ends, apart = layout.paths.ends(pairs)
    sizes = np.concatenate([_sizes_under(layout, patches) for patches in layout.patches])[ends]
    widths = layout.settings.require_probe().each_width[ends]
    spreading = _SPREADING[dim] / np.where(apart > 0, apart, np.inf)
    changes = (rate[cells[ends]] + spreading) * sizes
    # A wide optode averages out what a few cells get wrong.
    averaged = np.minimum(1, 2 * sizes / widths)
    near = _NEAR[dim] * (averaged * changes ** NEAR_ORDER[dim]).mean(axis=0)

    sides = layout.cell_map.mean(_sides(layout))
    per_mm = _ALONG * rate * (rate * sides.max(axis=1)) ** ALONG_ORDER
    fade = np.zeros(len(apart)) if fades is None else fades[pairs]
    # Paths are traced only if a straight one through the worst of the cells would matter.
    straight = straight_error(fade, sides.max(), apart + widths[1])
    if fades is None:
        straight = apart * per_mm.max()
    along = np.zeros(len(apart))
    along_size = np.zeros(len(apart))
    if (near + straight > least).any():
        rate = np.maximum(rate, _LEAST_RATE)
        along, along_size, traced = _along_the_way(layout, rate, sides, source, detector, apart)
        along *= np.maximum(fade / (traced + 1e-300), 1) ** (1 + ALONG_ORDER)
    return CellErrors(apart, near, sizes.max(axis=0), along, along_size)


def straight_error(fades: np.ndarray, sizes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Of light that `fades` evenly by so many factors e, over `lengths` through cells of those
    `sizes`, both in mm."""
    return _ALONG * fades * (fades * sizes / lengths) ** ALONG_ORDER


def _sides(layout: Layout) -> np.ndarray:
    """`(cells, dim)` in mm. A quadrilateral that is turned has a larger box than it is."""
    mesh = layout.mesh
    if mesh.dim == 3:
        return mesh.sides
    return mesh.sides * np.sqrt(mesh.volumes / mesh.sides.prod(axis=1))[:, None]


def _sizes_under(layout: Layout, patches: Patches) -> np.ndarray:
    """The longest side in mm of the cells under each optode."""
    faces = layout.mesh.faces
    cells = faces.boundary[patches.slot] // faces.areas.shape[1]
    sides = layout.mesh.sides if layout.mesh.dim == 3 else faces.areas
    sizes = np.zeros(patches.optode.max() + 1)
    np.maximum.at(sizes, patches.optode, sides[cells].max(axis=1))
    return sizes


def _along_the_way(
    layout: Layout,
    rate: np.ndarray,
    sides: np.ndarray,
    source: np.ndarray,
    detector: np.ndarray,
    apart: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The error of each pair on the path of least fade, the size of the cells that cause it, and
    that fade."""
    sources = np.unique(source)
    spaced = np.linspace(0, len(sources) - 1, min(_SOURCES - 1, len(sources))).astype(int)
    traced = np.union1d(sources[spaced], source[apart.argmax()])
    errors = np.zeros(len(source))
    fades = np.zeros(len(source))
    weighted_sizes = np.zeros(len(source))
    for own in (np.flatnonzero(source == each) for each in traced):
        for step in layout.paths.steps(rate, source[own[0]], detector[own]):
            length = np.linalg.norm(step.offsets, axis=1)
            size = np.linalg.norm(step.offsets * sides[step.cells], axis=1) / (length + 1e-300)
            error = rate[step.cells] * length * (rate[step.cells] * size) ** ALONG_ORDER
            fades[own[step.paths]] += rate[step.cells] * length
            errors[own[step.paths]] += error
            weighted_sizes[own[step.paths]] += error * size
    sizes = weighted_sizes / (errors + 1e-300)

    # Any other pair is taken for like the traced one that is next in its distance.
    known = np.flatnonzero(np.isin(source, traced))
    known = known[np.argsort(apart[known])]
    like = known[np.minimum(np.searchsorted(apart[known], apart), len(known) - 1)]
    like[known] = known
    return _ALONG * errors[like], sizes[like], fades[like]
