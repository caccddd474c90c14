"""How many directions and wave numbers plane layers take: more, until the readings stop moving."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from forward.interface.optics import Optics
from forward.interface.settings import Settings
from forward.layers.ordinates import Resolution
from forward.layers.readout import LayeredBody, Readout
from forward.layers.sampling import Placement
from forward.probe import Sinusoids
from forward.support.doubts import Doubt
from forward.timing.base import LIGHT_MM_PER_NS

# Each set of directions is judged by the one before it, so the first is never chosen.
LADDER = tuple(
    Resolution(*x) for x in ((4, 4), (6, 4), (9, 6), (13, 6), (18, 8), (24, 12), (34, 14))
)
# Where optodes overlap, light is read within a mean free path, and varies fast with the azimuth.
_OVERLAP_TERMS = (4, 6, 10, 16, 20, 22, 24)
# A set will do if no reading is further than this from the one before. Only clear layers need the
# later sets, which are costly.
_SETTLED = (0, 0.01, 0.01, 0.025, 0.025, 0.03, 0.03)
# Shares of a reading: an error of the sum over wave numbers that is refined, and that is warned of.
_FINE_SUM, _LOST_SUM = 0.003, 0.02
# In mm: light is followed at least so far sideways.
_LEAST_REACH = 20.0


class Level(NamedTuple):
    """A place in the `LADDER` of directions, and one among a placement's samplings."""

    directions: int
    sampling: int


@dataclass(frozen=True, eq=False)
class Trial:
    """The response at a `level`, and that with the set of directions before."""

    level: Level
    fine: Readout
    coarse: Readout

    @property
    def moved(self) -> np.ndarray:
        """The share of each reading by which it moved with the directions."""
        fine = self.fine
        coarse = self.coarse
        noise = 3 * (fine.errors + coarse.errors + 100 * fine.rounding)
        here = _share(abs(fine.readings - coarse.readings) - noise, fine.readings)
        nearby = _share(abs(fine.nearby - coarse.nearby) - noise, fine.readings)
        return np.maximum(here, nearby)

    @property
    def wants_wave_numbers(self) -> bool:
        fine = self.fine
        wanted = np.maximum(_FINE_SUM * abs(fine.readings), 30 * fine.rounding)
        return bool((fine.errors > wanted).any())

    def doubts(self, pairs: np.ndarray) -> Iterator[Doubt]:
        fine = self.fine
        lost = pairs & (fine.errors + fine.rounding > _LOST_SUM * abs(fine.readings))
        if lost.any():
            yield Doubt(
                "faint readings",
                f"{lost.sum()} of {pairs.sum()} readings are not resolved: the error of the sum "
                f"over lateral waves, up to {(fine.errors + fine.rounding)[lost].max():.0e} of "
                f"the source's power, is over {_LOST_SUM:.0%} of them. Leave out the most distant "
                "pairs, and check that coefficients are in 1/mm.",
            )
        moved = self.moved * (pairs & ~lost)
        unsettled = moved > _SETTLED[-1]
        if unsettled.any():
            yield Doubt(
                "unsettled directions",
                f"The directions have not converged for {unsettled.sum()} of {pairs.sum()} "
                f"readings: with the last that were added, they moved by up to {moved.max():.0%}. "
                "Light along a clear layer, or within a mean free path of the beam, "
                "needs very many: pass directions=1200. A deep bath is better given as n_outside.",
            )


class Refiner:
    """Chooses a level for each medium, by the light that varies as exp(`laplace` t)."""

    def __init__(self, settings: Settings, laplace: complex) -> None:
        self.settings = settings
        self.laplace = laplace
        mesh = settings.require_layers()
        reach = max(_LEAST_REACH, mesh.edges[np.isfinite(mesh.edges)].max())
        if settings.gates_ns is not None:
            # How far light diffuses in that time, with a transport length of about 1 mm.
            span = settings.gates_ns[-1] - min(settings.gates_ns[0], 0)
            reach = max(reach, np.sqrt(LIGHT_MM_PER_NS * span))
        self.placement = Placement(mesh, settings.require_probe(), reach)
        # All the nodes of a pulse ask about the same medium.
        self._last: tuple[Optics, Level | None, Trial] | None = None

    def body(self, optics: Optics, laplace: complex) -> LayeredBody:
        return LayeredBody(self.settings.mesh.volumes, optics, self.settings.n_outside, laplace)

    def resolution(self, place: int) -> Resolution:
        usual = LADDER[place]
        return usual._replace(terms=_OVERLAP_TERMS[place]) if self.placement.overlaps else usual

    def respond(
        self, optics: Optics, level: Level, laplace: complex, derivatives: bool = False
    ) -> Readout:
        body = self.body(optics, laplace)
        sampling = self.placement.sampling(level.sampling)
        return Readout(
            body, self.placement, self.resolution(level.directions), sampling, derivatives
        )

    def trial(self, optics: Optics, level: Level | None) -> Trial:
        """At that level, or else at the first that will do."""
        last = self._last
        if last is None or last[1] != level or not last[0].equals(optics):
            last = self._last = optics, level, self._climb(optics, level)
        return last[2]

    def _climb(self, optics: Optics, fixed: Level | None) -> Trial:
        respond = cache(lambda level: self.respond(optics, level, self.laplace))
        level, top = (fixed, fixed) if fixed else self._range(optics)
        while True:
            directions, sampling = level
            trial = Trial(level, respond(level), respond(Level(directions - 1, sampling)))
            if sampling < top.sampling and trial.wants_wave_numbers:
                level = Level(directions, sampling + 1)
            elif directions < top.directions and trial.moved.max() > self._settled(directions):
                level = Level(directions + 1, sampling)
            else:
                return trial

    def _range(self, optics: Optics) -> tuple[Level, Level]:
        """The first level to try, and the last."""
        settings = self.settings
        samplings = self.placement.samplings
        # A pulse's front is sharper than its steady light shows.
        first = min(int(settings.gates_ns is not None), samplings - 1)
        if settings.directions is not None:
            enough = self._first_with(optics, settings.directions)
            return Level(enough, first), Level(enough, samplings - 1)
        if isinstance(settings.probe, Sinusoids):  # they take few solves
            return Level(2, 0), Level(len(LADDER) - 1, 0)
        # Pulses and overlapping optodes make each set costlier, so they stop sooner, and warn.
        last = len(LADDER) - 2 - (settings.terms > 1) - 2 * self.placement.overlaps
        return Level(1, first), Level(last, samplings - 1)

    def _first_with(self, optics: Optics, count: float) -> int:
        body = self.body(optics, 0)
        places = range(1, len(LADDER))
        enough = (k for k in places if len(body.ordinates(self.resolution(k)).vectors) >= count)
        return next(enough, places[-1])

    def _settled(self, place: int) -> float:
        return _SETTLED[1 if isinstance(self.settings.probe, Sinusoids) else place]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.maximum(part, 0) / np.maximum(abs(whole), np.finfo(float).tiny)
