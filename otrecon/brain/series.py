"""What a `BrainImager` returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from inverse.result import Series
from otrecon.anatomy.anatomy import Anatomy
from otrecon.brain.names import ByHaemoglobin
from otrecon.brain.parcels import parcel_shares
from otrecon.brain.significance import LEVEL

# A peak is the strongest cell within so many mm. Untested, it has this share of the strongest.
_APART = 10.0
_LEAST_PEAK = 0.3


class Peak(NamedTuple):
    """Where one `quantity` changes most.

    Attributes:
        position: `(3,)` in mm, in the anatomy's frame: on the atlas, MNI's.
        change: the map's value in µM.
        t, p: as in the series, or NaN.
        under: the anatomy's nearest landmark, such as "C3", or "".
    """

    quantity: str
    cell: int
    position: np.ndarray
    change: float
    t: float
    p: float
    under: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BrainSeries(Series):
    """A `Series` of "HbO" and "HbR" in µM, which is 0 outside the cortex. Print it for a summary.

    "Hb" and "HHb" stand for "HbR". In `change`, `maps` and `scalp`, "HbT" is the sum of both.

    Attributes:
        condition: such as "tap" or "left - right"; "" without a stimulus.
        trials: how many the test has.
        span: the seconds that the maps show.
        maps: by name `(cells,)`, the mean change over those.
        t: by name `(cells,)`, Student's t of that mean over the trials; 0 where the cap does not
            see. None with fewer than two trials.
        p: likewise, its family-wise p-value; 1 where the cap does not see. None if it is untested.
        threshold: the |t| above which p is at most 5%; None if it is untested.
        scalp: by name `(times,)` in µM, the mean change that was put down to the scalp.
        dropped: by reason, the names of the pairs that were left out.
        pairs: mask `(sources, detectors)` of those that were used.
        roi: the cortex. `sensitivity` is over a half where the cap sees it.
    """

    anatomy: Anatomy
    condition: str
    trials: int
    span: tuple[float, float]
    maps: dict[str, np.ndarray]
    t: dict[str, np.ndarray] | None
    p: dict[str, np.ndarray] | None
    threshold: float | None
    scalp: dict[str, np.ndarray]
    dropped: dict[str, list[str]]
    pairs: np.ndarray

    def __post_init__(self) -> None:
        for name in ("change", "maps", "scalp", "t", "p"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, ByHaemoglobin(values, name not in ("t", "p")))

    @property
    def seen(self) -> np.ndarray:
        """The mask `(cells,)` of the cortex that the cap sees."""
        return np.asarray(self.sensitivity) >= 0.5

    @property
    def significant(self) -> dict[str, np.ndarray] | None:
        """By name, the mask `(cells,)` of where p is at most 5%. None if it is untested."""
        if self.p is None:
            return None
        return ByHaemoglobin({name: p <= LEVEL for name, p in self.p.items()})

    @property
    def peaks(self) -> list[Peak]:
        """HbO's and then HbR's, from the strongest down.

        They are all the significant ones of either sign, or if none is, the strongest alone.
        Untested, they are those with 30% of the strongest.
        """
        found = []
        for name, values in self.maps.items():
            sizes = np.abs(values) * self.seen
            if self.significant is None:
                shown = self.seen & (sizes >= _LEAST_PEAK * sizes.max())
            else:
                shown = self.significant[name]
            cells = [
                cell
                for sign in (1, -1)
                for cell in self._summits(sizes, shown & (sign * values > 0))
            ]
            cells = sorted(cells, key=lambda cell: -sizes[cell]) or [int(sizes.argmax())]
            found += [self._peak(name, cell) for cell in cells]
        return found

    def parcels(self, volume: Anatomy) -> dict[int, dict[str, np.ndarray]]:
        """By label and name `(times,)` in µM: the mean over what the cap sees of each parcel.

        `volume` is from `read_anatomy`, in the anatomy's frame. An unseen parcel has NaN.
        """
        shares = parcel_shares(volume, self.mesh, self.seen)
        unseen = np.full(len(self.misfit), np.nan)
        courses = {label: dict.fromkeys(self.change, unseen) for label in volume.present}
        for label, share in shares.items():
            weights = share * self.mesh.volumes / (share @ self.mesh.volumes)
            courses[label] = {name: values @ weights for name, values in self.change.items()}
        return courses

    def _summits(self, sizes: np.ndarray, within: np.ndarray) -> list[int]:
        (cells,) = np.nonzero(within)
        cells = cells[np.argsort(-sizes[cells], kind="stable")]
        near = KDTree(self.mesh.centers[cells]).query_ball_point(self.mesh.centers[cells], _APART)
        return [int(cell) for k, cell in enumerate(cells) if min(near[k]) == k]

    def _peak(self, name: str, cell: int) -> Peak:
        position = self.mesh.centers[cell]
        marks = self.anatomy.landmarks
        under = min(
            marks, key=lambda mark: float(np.linalg.norm(marks[mark] - position)), default=""
        )
        t, p = (np.nan if each is None else float(each[name][cell]) for each in (self.t, self.p))
        return Peak(name, cell, position, float(self.maps[name][cell]), t, p, under)

    def __str__(self) -> str:
        frame = "MNI" if self.anatomy.space == "mni" else "mm"
        lines = [
            self.message,
            f"Peak {f'x, y, z ({frame})':>18} {'µM':>8} {'t':>6} {'p':>7}  under",
        ]
        for peak in self.peaks:
            position = "".join(f"{x:6.0f}" for x in peak.position)
            numbers = f"{peak.change:+8.3g} {peak.t:6.1f} {peak.p:7.4f}".replace("nan", "  -")
            lines.append(f"{peak.quantity:4} {position} {numbers}  {peak.under}".rstrip())
        return "\n".join(lines)

    def __repr__(self) -> str:
        of = f"{self.condition!r}, {self.trials} trials, " * bool(self.condition)
        return f"BrainSeries({of}{len(self.misfit):,} frames, {self.pairs.sum()} pairs)"


class ByCondition(dict[str, BrainSeries]):
    """A series for each condition. Print it for all their summaries."""

    def __str__(self) -> str:
        first, *others = self.values()
        shared = first.message.rpartition("\n")[0] + "\n"
        parts = [str(first), *(str(series).removeprefix(shared) for series in others)]
        if differ_in_span(self.values()):
            parts.append(
                "Each condition is mapped over its own strongest seconds. To compare their sizes, "
                "give one `span`."
            )
        return "\n".join(parts)


def differ_in_span(every: Iterable[BrainSeries]) -> bool:
    """Whether these maps are of different seconds."""
    return len({tuple(series.span) for series in every}) > 1


def is_by_condition(found: object) -> bool:
    """Whether this is what an imager returns for several conditions."""
    values = list(found.values()) if isinstance(found, dict) else []
    return bool(values) and all(isinstance(each, BrainSeries) for each in values)
