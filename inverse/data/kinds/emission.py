"""Light that starts inside the body. The tissue is known, and an amount in each cell is sought."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward import emission
from forward.probe import Probe
from forward.support.checks import real_array
from forward.support.doubts import Doubt
from forward.support.errors import InputError
from inverse.data.checks import usable_readings
from inverse.data.model import Light
from inverse.data.optodes import GAINS
from inverse.data.reading import Reading
from inverse.data.subject import Subject, alike
from inverse.options import Options
from inverse.result import Result
from inverse.support import Array, check_cells
from inverse.unknowns.fields import Amount
from inverse.unknowns.maps import Coefficients


class Emission(Subject):
    """Readings are linear in its one coefficient, which has this `name`."""

    field = Amount
    name: str
    hint = ""  # how else to be rid of the optodes' errors

    def __init__(self, model: emission.Emitter, initial: ArrayLike | None) -> None:
        self.instrument = model.model
        self.mesh = model.mesh
        self.probe = model.probe
        self.roi = model.roi
        self._emitter = model
        if initial is not None and np.asarray(initial).dtype.kind not in "iuf":
            raise InputError(
                f"initial is {initial!r:.60}, but the model holds the media already. Leave it "
                f"out, or pass the first {self.name} in each cell."
            )
        self._initial = real_array(0 if initial is None else initial, "initial")
        check_cells(self._initial, self.mesh, "initial")
        if (self._initial < 0).any():
            raise InputError(f"initial is a {self.name} and must not be negative.")

    def given(self, coefficients: Coefficients) -> Array:
        return coefficients[self.name][0]

    def coefficients(self, given: Array) -> Coefficients:
        return {self.name: given[None]}

    def check_mapped(self, given: object) -> None:
        if getattr(given, "shape", None) != self.mesh.volumes.shape:
            raise InputError(f"The map must return one {self.name} for each cell, as an array.")

    def linearize(self, coefficients: Coefficients) -> list[Light]:
        amount = self.given(coefficients)
        readings = np.asarray(self._emitter.quietly(amount))
        return [_Glow(self._emitter, self.name, amount, readings)]

    def readings(self, given: Array) -> Array:
        return self._emitter.quietly(given)[None]

    @property
    def sees_outside(self) -> bool:
        return self.roi is None

    def outside_rows(
        self, colour: int, light: Light, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        return light.rows(self.name, readings, cells) * self.start[self.name].max()

    def checked(self, options: Options) -> Options:
        for name in ("fit_gains", "fit_positions", "fit_delays"):
            if getattr(options, name):
                raise InputError(
                    f"{name} does not apply to emitted light, which cannot tell the optodes' "
                    f"errors from the {self.name}. Leave it out{self.hint}."
                )
        is_default = options.unknowns is Options.unknowns
        return replace(options, unknowns=(self.name,)) if is_default else options

    def begin(self, data: np.ndarray, free: np.ndarray, linear: bool) -> None:
        """By default, the even amount that suits the data under a linear misfit or a log one."""
        amount = self._initial if self._initial.ndim else self._initial * free
        if not amount[free].any():
            with np.errstate(divide="ignore", invalid="ignore"):
                levels = np.abs(data / np.asarray(self._emitter.quietly(1.0 * free)))
            levels = levels[np.isfinite(levels) & (levels > 0)]
            if not levels.size:
                raise InputError("No light from the region reaches a detector that has a reading.")
            level = np.sum(1 / levels) / np.sum(levels**-2.0) if linear else np.median(levels)
            amount = amount + level * free
        self.start = self.coefficients(np.array(amount))

    @property
    def settings(self) -> dict[str, object]:
        return {"emission": self.name, "initial": float(self.start[self.name].mean())}

    def describe(self, coefficients: Coefficients) -> dict[str, Any]:
        tissue = {"medium": self.media[0], "media": self.media, "initial": self.media[0]}
        amount = np.array(self.given(coefficients))
        return tissue | {"probe": self._emitter.probe, "emission": amount}

    def began_as(self, earlier: Result) -> bool:
        return alike(earlier.settings.get("initial", 0), self.start[self.name].mean())


class Fluorophore(Emission):
    name = "yield"
    hint = ", and pass the excitation's readings as reference"

    def __init__(self, model: emission.Fluorescence, initial: ArrayLike | None) -> None:
        super().__init__(model, initial)
        self.media = (model.excitation,)
        self._excitation = model.excitation_readings

    @classmethod
    def accepts(cls, model: object) -> bool:
        return isinstance(model, emission.Fluorescence)

    def referred(
        self, reading: Reading, data: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, None]:
        """The reference is the excitation, which shows each pair's gain."""
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = reading.gains_between(reference, self._excitation)
        usable = usable_readings(np.where(np.isinf(gains), 0, gains), "reference", False)
        return np.where(usable, data / np.where(usable, gains, 1), np.nan), None

    def errors(self, patterns: dict[str, np.ndarray], linear: bool) -> dict[str, np.ndarray]:
        # Emitted light follows no law of distance: such a trend is the image's own signal. So is a
        # gain that all share. Where readings are lost in a noise floor, any gains would take the
        # place of the emission.
        if linear or GAINS not in patterns:
            return {}
        return {GAINS: patterns[GAINS] - patterns[GAINS].mean(axis=0)}

    def remedies(self, reading: Reading, options: Options) -> Mapping[str, str]:
        found = {}
        if options.reference is None:
            found[GAINS] = "the excitation's readings as reference"
        if reading.has_time:
            found["the lifetime"] = "another lifetime_ns"
        return found


class Luminescence(Emission):
    """Its wavelengths stand in the place of sources, and so lie in the body's middle."""

    name = "power"

    def __init__(self, model: emission.Bioluminescence, initial: ArrayLike | None) -> None:
        super().__init__(model, initial)
        self.media = model.media[:1]
        middle = np.average(self.mesh.centers, axis=0, weights=self.mesh.volumes)
        widths = float(self.probe.each_width.max()), self.probe.widths[1]
        self.probe = Probe([middle] * len(model.media), self.probe.detectors, widths)

    @classmethod
    def accepts(cls, model: object) -> bool:
        return isinstance(model, emission.Bioluminescence)

    @property
    def axes(self) -> dict[str, int]:
        return {"wavelengths": len(self.probe.sources), "detectors": len(self.probe.detectors)}

    def checked(self, options: Options) -> Options:
        if options.reference is not None:
            raise InputError("Bioluminescence has no excitation to refer to. Leave reference out.")
        return super().checked(options)

    def errors(self, patterns: dict[str, np.ndarray], linear: bool) -> dict[str, np.ndarray]:
        return {}


@dataclass(frozen=True, eq=False)
class _Glow:
    """The light of one amount."""

    emitter: emission.Emitter
    name: str
    amount: np.ndarray
    readings: np.ndarray

    def rows(self, name: str, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.asarray(self.emitter.rows(pairs, cells))

    def vjp(self, cotangent: ArrayLike) -> SimpleNamespace:
        return SimpleNamespace(**{self.name: self.emitter.vjp(cotangent)})

    def doubts(self, pairs: np.ndarray | None = None) -> list[Doubt]:
        return self.emitter.doubts(self.amount, pairs)
