"""Which cells the solver makes for itself, within the user's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from forward.angles.degrees import Reach
from forward.light.paths import SAME_FIBRE, Field, Paths
from forward.mesh import Mesh
from forward.mesh.boxes import WHOLE, Boxes
from forward.mesh.split import box_distances, extents
from forward.probe import Probe
from forward.support.arrays import distinct
from forward.support.graphs import point_tree

# Light along a surface falls about as this power of the distance, until absorption takes over.
_SPREADING = 3.0
# The user's own cells are halved as if it were this power, unless that adds more than this share of
# cells. It gains about 2% along the grid's diagonals, and would double the cost of a dense probe.
_SPREADING_IF_CHEAP, _CHEAP = 4.5, 0.15
# A cell is halved within so many of its own sides of an optode that needs smaller ones.
_GRADING = 1.5
# An optode's own cell counts if light changes so many times as fast there as round it.
_STANDS_OUT = 1.5
# An optode averages over its own width, so it needs no more cells across it than this.
_ACROSS = 3
# In 2D an optode moves to the middle of its walls, which only smaller ones prevent.
_FINER_IN_2D = 6
# A side is long if it is so many times the cell's middle side.
_LONG = 1.5
# Cells that light reaches only by this detour, or by more, may stay long.
_ASIDE = 6.0
# Up to this detour a cell is in the light's path.
_IN_THE_PATH = 4.5
# Light that is not absorbed still spreads, at about this rate in 1/mm.
_SLOWEST = 0.08
# A side is halved again only for so many times the change that it is first halved for.
_FURTHER = 1.4
# No instrument reads light that has faded by more.
_FARTHEST = 30.0
# Long and dark cells may add as many cells as the mesh has, and at least so many.
_ADDED = 20_000
# The first light of a pulse needs so many cells between two optodes, but none under this many mm.
# It keeps within an ellipsoid whose long axis is the third number times their distance.
_ON_THE_WAY, _FINEST_MM, _FRONT = 11, 1.0, 1.2
# Where it runs along an axis, it needs so many along that one, of up to half that size.
_ALONG_AN_AXIS = 19
# No side gets shorter, in the units of `Boxes`, so that an estimate of the error can halve it.
_SHORTEST = 2


class Rates(NamedTuple):
    """In 1/mm, each `(cells,)`: at which light may `change`, and mua + musp for `transport`. For
    time gates, `front` is the most at which their first light can; for other readings it is 0."""

    change: np.ndarray
    transport: np.ndarray
    front: float


class Effort(NamedTuple):
    """How far the solver follows the light.

    Attributes:
        near: by how many factors e light may change across a cell under an optode.
        along: the same across any cell in its path.
        reach: of the higher degrees.
        directions: how many there are, if the user gave none.
        for_clear: which clear cells then get those that they need: "all", the "sharp" ones by an
            optode, or "none".
    """

    near: float
    along: float
    reach: Reach
    directions: int
    for_clear: str


_DARK = (0, 0, 2, 2)
_LEAN = Reach(optode=(4,), dark=_DARK, slight=1 / 16)
_NEAR = _LEAN._replace(optode=(7, 1.5))
# What `split` names, and then what is tried in turn where memory is short. Clear cells by an optode
# gain more from directions than from splitting, so they keep those longest.
EFFORTS = {
    "fine": Effort(0.3, 0.6, _NEAR._replace(dark=(0, 2, 4, 4)), 80, "all"),
    "auto": Effort(0.6, 0.9, _NEAR._replace(thin=0.6), 48, "all"),
    "lean": Effort(0.6, 0.9, _LEAN, 48, "sharp"),
    "coarse": Effort(1.2, 1.8, _LEAN, 48, "sharp"),
    "bare": Effort(1.2, 1.8, _LEAN, 48, "none"),
    "none": Effort(np.inf, np.inf, _LEAN, 48, "none"),
}


def split_voxels(paths: Paths, rates: Rates, effort: Effort) -> Boxes:
    """The solver's boxes, before they are balanced."""
    mesh = paths.mesh
    rate = rates.change
    boxes = Boxes.whole(len(rate))
    if effort.along < np.inf:
        halvings = _halvings_in_the_light(paths, rate, effort.along)
        if rates.front and paths.probe is not None:
            halvings = np.maximum(halvings, _halvings_for_fronts(paths, rates.front, effort.along))
        spans = np.maximum(WHOLE >> halvings, _SHORTEST)
        while (axes := boxes.spans > spans[boxes.parents]).any():
            boxes = boxes.halved(axes)
    if paths.probe is None:
        return boxes
    optodes = _Optodes.of(paths, paths.probe, rates, effort.near)
    while (axes := optodes.too_long(*extents(mesh, boxes)) & (boxes.spans > _SHORTEST)).any():
        boxes = boxes.halved(axes)

    optodes = _Optodes.of(paths, paths.probe, rates, effort.near, _SPREADING_IF_CHEAP)
    finer = boxes.halved(optodes.too_long(*extents(mesh, boxes)) & (boxes.spans == WHOLE))
    return finer if len(finer) - len(boxes) <= _CHEAP * len(rate) else boxes


def split_quadrilaterals(paths: Paths, rates: Rates, effort: Effort) -> Mesh:
    """In 2D cells split near optodes alone, and their neighbours are cut to fit."""
    mesh = paths.mesh
    if paths.probe is None:
        return mesh
    optodes = _Optodes.of(paths, paths.probe, rates, effort.near / _FINER_IN_2D)
    for _ in range(int(np.log2(WHOLE / _SHORTEST))):
        sides = mesh.faces.areas.max(axis=1, keepdims=True).repeat(2, axis=1)
        near = optodes.too_long(mesh.centers - sides / 2, sides).any(axis=1)
        if not near.any():
            break
        mesh = mesh.refine(near)
    return mesh


class _Optodes(NamedTuple):
    """Their `points` on the boundary, their `radii`, and the `sizes` of cells that they need."""

    points: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(
        cls, paths: Paths, probe: Probe, rates: Rates, change: float, spreading: float = _SPREADING
    ) -> _Optodes:
        """Light may `change` by so many factors e across a cell, as it fades or spreads from the
        nearest optode of the other kind."""
        points, cells = paths.optodes
        widths = probe.each_width
        sources, detectors = np.split(np.arange(len(points)), [len(probe.sources)])
        kinds = (sources, detectors), (detectors, sources)
        apart = np.concatenate([_nearest_other(points, widths, *each) for each in kinds])
        # One cell decides only if it stands out, so that a mottled medium splits as a plain one.
        rate = np.median(rates.change[paths.round_optodes], axis=1)
        rate = np.where(rates.change[cells] > _STANDS_OUT * rate, rates.change[cells], rate)
        sizes = change / (np.maximum(rate, spreading / apart) + 1e-12)
        # A source less than two cells wide excites a checkerboard, which only thick cells damp.
        undamped = sizes * rates.transport[cells] < 1
        sizes = np.where(undamped, np.clip(widths / 2, sizes / 2, sizes), sizes)
        return cls(points, widths / 2, np.maximum(sizes, widths / _ACROSS))

    def too_long(self, low: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """A mask of the `sides` `(C, dim)` of boxes, whose lowest corners are `low`."""
        axes = np.zeros(sides.shape, bool)
        longest = sides.max(axis=1)
        # One search for each size of box keeps the candidates few.
        octave = np.ceil(np.log2(longest))
        for some in (np.flatnonzero(octave == each) for each in np.unique(octave)):
            size = longest[some].max()
            (needy,) = np.nonzero(self.sizes < size)
            if not needy.size:
                continue
            tree = point_tree(low[some] + sides[some] / 2)
            within = self.radii[needy] + (_GRADING + 1) * size
            found = tree.query_ball_point(self.points[needy], within)
            optode = needy.repeat([len(each) for each in found])
            box = some[np.concatenate(found).astype(np.intp)]
            gaps = box_distances(low[box], sides[box], self.points[optode])
            # The grading counts from the optode's rim, less what a small optode has anyway.
            gaps -= np.maximum(self.radii[optode] - self.sizes[optode], 0)
            longer = sides[box] > self.sizes[optode, None] * (1 + 1e-9)
            row, axis = np.nonzero(longer & (gaps[:, None] < _GRADING * sides[box] * (1 - 1e-9)))
            axes[box[row], axis] = True
        return axes


def _nearest_other(
    points: np.ndarray, widths: np.ndarray, own: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """From each of its `own` optodes to the nearest other fibre among the `others`, in mm."""
    others = others[distinct(*points[others].round(9).T)[0]]
    distances, nearest = point_tree(points[others]).query(points[own], 2)
    same = distances[:, 0] <= SAME_FIBRE * np.minimum(widths[own], widths[others[nearest[:, 0]]])
    return np.where(same, distances[:, 1], distances[:, 0])


def _halvings_in_the_light(paths: Paths, rate: np.ndarray, change: float) -> np.ndarray:
    """How often `(cells, 3)` to halve each side that is long, or along which light changes by more
    than `change` factors e. Cells far from the light's paths are left out first."""
    sides = paths.mesh.sides
    long = _halvings(sides / (_LONG * np.median(sides, axis=1, keepdims=True)))
    if not long.any() and (rate[:, None] * sides <= change).all():
        return long
    fields = [
        (field.detour, _falls(paths.mesh, rate, field))
        for field in paths.fields(np.maximum(rate, _SLOWEST), _FARTHEST)
    ]
    spared = 0.0
    while True:
        halvings = np.zeros_like(long)
        for detour, falls in fields:
            aside = detour[:, None] + spared
            # The error grows as the square of the fall, and counts by the light that passes.
            weight = np.exp(-np.maximum(aside - _IN_THE_PATH, 0) / 2)
            ratios = weight * falls / change
            # Each further halving costs more, and most of all across the light's way.
            steepest = falls == falls.max(axis=1, keepdims=True)
            further = _halvings(ratios / np.where(steepest, _FURTHER, 2 * _FURTHER))
            needed = np.maximum(np.maximum(ratios > 1, further), long * (aside < _ASIDE))
            halvings = np.maximum(halvings, needed)
        if _affordable(halvings):
            return halvings
        spared += 0.5


def _halvings_for_fronts(paths: Paths, front: float, change: float) -> np.ndarray:
    """The same for the rising edge of a pulse, which fades far more steeply than steady light."""
    mesh = paths.mesh
    assert paths.probe is not None
    ends, apart = paths.ends(np.ones((len(paths.probe.sources), len(paths.probe.detectors)), bool))
    points = paths.optodes[0][ends]
    cosines = abs(points[1] - points[0]) / np.maximum(apart, 1e-300)[:, None]
    # An axis's share of the error is its side to the fourth power, times its cosine to the sixth.
    lengthwise = apart[:, None] / (_ALONG_AN_AXIS * cosines**1.5 + 1e-300)
    wanted = np.maximum(apart / _ON_THE_WAY, _FINEST_MM)[:, None]
    wanted = np.clip(lengthwise, wanted / 2, wanted) * change / EFFORTS["auto"].along
    wanted = np.maximum(wanted, change / front)
    slack = mesh.sides.max(axis=1)
    sizes = np.full(mesh.sides.shape, np.inf)
    tree = point_tree(mesh.centers)
    for pair in np.flatnonzero((wanted.min(axis=1) < slack.max()) & (apart > 0)):
        own = points[:, pair]
        longest = _FRONT * apart[pair] + slack
        cells = np.array(tree.query_ball_point(own.mean(axis=0), longest.max() / 2), np.intp)
        way = np.linalg.norm(mesh.centers[cells, None] - own, axis=2).sum(axis=1)
        cells = cells[way < longest[cells]]
        sizes[cells] = np.minimum(sizes[cells], wanted[pair])
    while not _affordable(halvings := _halvings(mesh.sides / sizes)):
        sizes *= 1.2
    return halvings


def _affordable(halvings: np.ndarray) -> bool:
    return (2.0 ** halvings.sum(axis=1) - 1).sum() <= max(_ADDED, len(halvings))


def _halvings(ratios: np.ndarray) -> np.ndarray:
    """How many bring each ratio down to 1."""
    return np.ceil(np.log2(np.maximum(ratios, 1)) - 1e-9).astype(np.intp)


def _falls(mesh: Mesh, rate: np.ndarray, field: Field) -> np.ndarray:
    """By how many factors e `(cells, 3)` light changes across each cell along each axis.

    In a dark layer that is the layer's own rate across it, and along it the rate of the tissue that
    carries the light.
    """
    lit = np.isfinite(field.detour)
    weights = (mesh.volumes * np.exp(field.detour[lit].min() - field.detour))[lit]
    carrying = np.quantile(rate[lit], 0.5, weights=weights, method="inverted_cdf")
    falls = np.minimum(rate, carrying)[:, None] * mesh.sides

    faces = mesh.faces
    joined = lit[faces.neighbours].all(axis=1)
    cells = faces.neighbours[joined]
    axes = faces.pairs[joined] % faces.areas.shape[1] // 2
    depths = rate[cells] * mesh.sides[cells, axes] + 1e-300
    steps = abs(np.diff(field.fades[:, cells], axis=2)).max(axis=0)
    np.maximum.at(falls, (cells, axes), 2 * steps * depths / depths.sum(axis=1, keepdims=True))
    return falls
