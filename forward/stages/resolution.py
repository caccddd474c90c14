"""Doubts about media that cells and degrees cannot resolve, or that look like a slip of units."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from forward.angles.degrees import DEGREES, EVERY_DIRECTION, cell_degrees
from forward.interface.optics import Optics
from forward.stages.cell_errors import ALONG_ORDER, NEAR_ORDER, CellErrors, cell_errors, found_fades
from forward.stages.choice import Choice, Layout
from forward.stages.chooser import degree_reach, light_rate
from forward.stages.clear_cells import SHARP, ClearCells, border_areas
from forward.support.doubts import Doubt, in_percent
from forward.support.errors import UnitWarning
from forward.support.graphs import point_tree

# We warn from this estimate of a reading's error, by the mesh's dimension: in 2D it is that of the
# worst place in a cell. We name the cells that would bring it down to the second.
_MOST_ERROR, _ENOUGH = {2: 0.2, 3: 0.12}, 0.07
# Between so many transport mean free paths, a pair reads light that has scattered only once or
# twice. That arrives along the directions' rays, unless there are at least so many.
_FEW_PATHS, _MANY_DIRECTIONS = (0.4, 1.4), 150
# So does light across a clear layer by the optodes. Only if the surface traps it, from this index
# on, and over so many of the layer's thicknesses, do those rays even out.
_TRAPPING, _EVENED_OUT = 1.3, 4.5


def medium_doubts(
    chosen: Choice, fixed: bool, optics: Optics, pairs: np.ndarray | None, whole: bool
) -> Iterator[Doubt]:
    """See `Solver.doubts`. A `fixed` choice may have been made for another medium."""
    if chosen.spared and whole:
        yield Doubt(
            "split less",
            "The cells and directions that this light needs do not fit in memory, so the solver "
            "split less: near pairs, and dark or clear tissue, may read far off. Use more memory, "
            "a smaller body or fewer optodes; or split=False, to keep your own cells.",
        )
    angular = chosen.layout.settings.angular
    if isinstance(angular, int):
        yield from _low_degree(chosen.layout, optics, angular)
    elif angular == "auto" and fixed:
        yield from _adapted_elsewhere(chosen, optics)
    if whole and pairs is not None and pairs.any():
        yield from _coarse_cells(chosen.layout, optics, pairs)
        yield from _single_scattering(chosen.layout, optics, pairs)
        yield from _own_light(chosen.layout, optics, pairs)
        yield from _rays_in_clear_cells(chosen, optics, pairs)
    if not isinstance(angular, int) and not chosen.clear.any():
        yield from _clear_by_an_optode(chosen.layout, optics)


def faded_doubts(
    layout: Layout, optics: Optics, readings: np.ndarray, pairs: np.ndarray
) -> Iterator[Doubt]:
    """Of steady or modulated `readings` in 3D that faded faster than `medium_doubts` could foresee,
    as light does in a thin layer between dark tissue and the air."""
    if layout.mesh.dim < 3 or not pairs.any() or _only_beams(layout, optics):
        return
    rate = light_rate(layout.settings, optics)
    errors = cell_errors(layout, rate, pairs, _MOST_ERROR[3], found_fades(layout, optics, readings))
    if _thick(errors, 3).any() and not any(_coarse_cells(layout, optics, pairs)):
        yield from _thick_cells(layout, errors)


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
    needed = np.searchsorted(
        steps, layout.needed_sizes(optics, degree_reach(layout.settings))[rich]
    )
    kept = np.searchsorted(steps, choice.sizes[rich])
    short = (needed - kept > 1).any(axis=1)
    if short.any():
        yield Doubt(
            "adapted elsewhere",
            f"This model was adapted to another medium, and {short.sum():,} cells now scatter too "
            "little, or absorb too much, for the degrees that it chose. Adapt or restrict to a "
            'medium like this one, or use angular="all".',
        )


def _clear_by_an_optode(layout: Layout, optics: Optics) -> Iterator[Doubt]:
    """For a choice in which no cell has the clear element."""
    sharp = ClearCells.of(layout, optics).sharp
    if sharp.any():
        remedy = 'Use split="auto"'
        if layout.settings.split:
            remedy = "Adapt or restrict to a medium like this one"
        yield Doubt(
            "clear by an optode",
            f"Clear cells lie near the optodes, {sharp.sum():,} of them, and this model lets light "
            f"oscillate in them: readings may be several times off, or negative. {remedy}.",
        )


def _coarse_cells(layout: Layout, optics: Optics, pairs: np.ndarray) -> Iterator[Doubt]:
    mesh = layout.settings.mesh
    rate = light_rate(layout.settings, optics)
    fade = rate.min() * np.ptp(mesh.points, axis=0).max()
    least_mua = optics.coefficients[0].min()
    if least_mua >= 1 and fade > 300:
        yield Doubt(
            "per metre",
            f"With mua of {least_mua:g}/mm and more, light fades by exp(-{fade:.0f}) "
            "across the body. Coefficients are in 1/mm: divide values per metre by 1000.",
            UnitWarning,
        )
        return
    if mesh.dim == 1:  # slab cells are exact
        return
    most = _MOST_ERROR[mesh.dim]
    errors = cell_errors(layout, rate, pairs, most)
    yield from _thick_cells(layout, errors)
    total = errors.near + errors.along
    near = (total > most) & (errors.near > most / 2)
    if near.any():
        sizes = errors.near_size[near]
        enough = (sizes * (_ENOUGH / total[near]) ** (1 / NEAR_ORDER[mesh.dim])).min()
        yield Doubt(
            "near pairs",
            f"Cells of {sizes.max():.2g} mm under the optodes are too coarse: "
            f"{_off_by(errors, near)}.{_on_split(layout)} Leave the pairs out, or use cells of "
            f"{enough:.2g} mm there.",
            # In 2D an optode only moves. In 3D its negative shares can swamp the reading.
            cancels=mesh.dim == 2,
        )


def _thick(errors: CellErrors, dim: int) -> np.ndarray:
    most = _MOST_ERROR[dim]
    return (errors.near + errors.along > most) & (errors.along > most / 2)


def _on_split(layout: Layout) -> str:
    """What goes before an advice on cells."""
    split = layout.settings.split
    own = "" if layout.cell_map.same else " The solver made those cells from yours."
    return own + {False: ' split="auto" may help.', "auto": ' split="fine" may help.'}.get(
        split, ""
    )


def _thick_cells(layout: Layout, errors: CellErrors) -> Iterator[Doubt]:
    thick = _thick(errors, layout.mesh.dim)
    if thick.any():
        total = errors.near + errors.along
        worst = np.argmax(total * thick)
        size = errors.along_size[worst]
        enough = size * (_ENOUGH / total[worst]) ** (1 / ALONG_ORDER)
        yield Doubt(
            "thick cells",
            f"Cells of {size:.2g} mm are too thick for the light that crosses them: "
            f"{_off_by(errors, thick)}.{_on_split(layout)} Use cells of {enough:.2g} mm.",
            cancels=True,
        )


def _rays_in_clear_cells(choice: Choice, optics: Optics, pairs: np.ndarray) -> Iterator[Doubt]:
    layout = choice.layout
    if not choice.clear.any() or 2 * len(layout.harmonics) >= _MANY_DIRECTIONS:
        return
    if _only_beams(layout, optics):
        return
    mesh = layout.mesh
    thickness = mesh.volumes[choice.clear].sum() / (border_areas(mesh, choice.clear).max() + 1e-300)
    points, cells = layout.paths.optodes
    mua, mus, g = optics.coefficients[:, cells]
    gaps = point_tree(mesh.centers[choice.clear]).query(points)[0] - thickness / 2
    beside = gaps * (mua + mus * (1 - g)) < SHARP
    ends, apart = layout.paths.ends(pairs)
    rough = beside[ends].any(axis=0) & ((apart < _EVENED_OUT * thickness) | (optics.n < _TRAPPING))
    rough &= apart > 0
    if rough.any():
        yield Doubt(
            "rays in clear cells",
            f"{some_pairs(apart, rough)} read light that crosses clear cells by the optodes. It "
            "follows the solver's few directions, and they may be off by 20% or more. Use "
            "Mesh.layers if the body is flat; or directions=200, in four times the memory.",
        )


def _single_scattering(layout: Layout, optics: Optics, pairs: np.ndarray) -> Iterator[Doubt]:
    if layout.mesh.dim < 3 or 2 * len(layout.harmonics) >= _MANY_DIRECTIONS:
        return
    mua, mus, g = optics.coefficients
    cells = layout.paths.optodes[1]
    ends, apart = layout.paths.ends(pairs)
    paths = apart * (mua + mus * (1 - g))[cells[ends]].mean(axis=0)
    few = (paths > _FEW_PATHS[0]) & (paths < _FEW_PATHS[1])
    few &= (mus[cells[ends]] > 0).any(axis=0)  # a beam that never scatters is followed exactly
    if few.any():
        yield Doubt(
            "single scattering",
            f"{some_pairs(apart, few)} lie within about one transport mean free path. Their light "
            "has hardly scattered, and they may be off by 20% or more. Leave them out, or use "
            'directions=200 and angular="all".',
        )


def _own_light(layout: Layout, optics: Optics, pairs: np.ndarray) -> Iterator[Doubt]:
    """No cell is split for a fibre that reads itself, and finer ones would not settle it."""
    if layout.mesh.dim < 3 or _only_beams(layout, optics):
        return
    ends, apart = layout.paths.ends(pairs)
    mua, mus, g = optics.coefficients[:, layout.paths.optodes[1][ends[0]]]
    radii = layout.settings.require_probe().each_width[ends].max(axis=0) / 2
    own = (apart == 0) & (radii * (mua + mus * (1 - g)) < _FEW_PATHS[1])
    if own.any():
        yield Doubt(
            "own light",
            f"In {own.sum()} of {own.size} pairs a thin fibre reads its own light, and may be "
            "several times off. Leave those out, or use Mesh.layers if the body is flat there.",
        )


def _only_beams(layout: Layout, optics: Optics) -> bool:
    """Beams that never scatter are followed exactly."""
    collimated = layout.settings.require_probe().light == "collimated"
    return collimated and not optics.coefficients[1].any()


def some_pairs(apart: np.ndarray, some: np.ndarray) -> str:
    """In words, a mask of the pairs that are so far `apart`."""
    low, high = (f"{x:.2g}" for x in (apart[some].min(), apart[some].max()))
    span = low if low == high else f"from {low} to {high}"
    return f"{some.sum()} of {some.size} pairs, {span} mm apart,"


def _off_by(errors: CellErrors, some: np.ndarray) -> str:
    worst = (errors.near + errors.along)[some].max()
    return f"{some_pairs(errors.apart, some)} may be off by {in_percent(worst)}"
