"""The plain subject of a fit: light from the probe's sources, through a medium to be found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import jax.numpy as jnp
import numpy as np

from forward.medium import Medium, check_values
from forward.mesh import Mesh, PlaneLayers
from forward.support.arrays import namespace
from forward.support.errors import InputError, UnitWarning, warn
from inverse.data.model import ForwardModel, Light, Silenceable, Surrounded
from inverse.data.optodes import DISTANCE, GAINS, POSITIONS
from inverse.data.pulse import DELAYS
from inverse.data.reading import Reading
from inverse.data.subject import Subject, alike
from inverse.options import Options
from inverse.result import Result
from inverse.support import Array, check_cells
from inverse.unknowns.choices import Chromophores
from inverse.unknowns.maps import Coefficients

Media = Medium | Sequence[Medium]


class Tissue(Subject):
    """Its coefficients are mua and mus.

    Attributes:
        may_restrict: whether a region is to be solved by Case II, where that saves time.
        models: the one that solves at each wavelength.
    """

    may_restrict = True

    def __init__(
        self, model: ForwardModel, initial: Media, expected: Sequence[Medium] = ()
    ) -> None:
        """The model adapts to the `expected` media, if one is known for each initial one."""
        self.media = _checked_media(model, initial)
        self._expected = expected if len(expected) == len(self.media) else self.media
        self.instrument = model
        self.mesh = model.mesh
        self.probe = model.probe
        self.roi = model.roi
        self.is_single = isinstance(initial, Medium)
        self.start = self.coefficients(self.media)
        self.models = [model] * len(self.media)
        self._first: list[np.ndarray] = []

    @classmethod
    def accepts(cls, model: object) -> bool:
        return True

    def given(self, coefficients: Coefficients) -> Media:
        media = self._media(coefficients)
        return media[0] if self.is_single else media

    def coefficients(self, given: Media) -> Coefficients:
        found = {}
        for name in ("mua", "mus"):
            leaves = [getattr(medium, name) for medium in _listed(given)]
            for leaf in leaves:
                check_cells(leaf, self.mesh, f"medium.{name}")
            xp = namespace(*leaves)
            found[name] = xp.stack([xp.broadcast_to(x, self.mesh.volumes.shape) for x in leaves])
        return found

    def check_mapped(self, given: object) -> None:
        media = _listed(given)
        if [type(medium) for medium in media] != [Medium] * len(self.media):
            got = ", ".join(type(medium).__name__ for medium in media)
            raise InputError(f"The map must return {len(self.media)} Medium, got {got}.")
        for medium, expected in zip(media, self.media, strict=True):
            for name in ("mua", "mus", "g"):
                check_cells(getattr(medium, name), self.mesh, f"The map's {name}")
            if medium.n != expected.n or np.any(medium.g != expected.g):
                raise InputError(
                    "The map changes g or n, but only mua and mus are fitted. Build its medium "
                    "with initial.replace(mua=..., mus=...)."
                )

    def prepare(self, roi: np.ndarray | None) -> None:
        """Case II's offline stage, if there is a region and that saves time."""
        model = self.instrument
        if isinstance(model, Silenceable):
            model = model.silenced()
        if model.roi is not None:
            self.models = [model]
            return
        is_part = self.may_restrict and roi is not None and not roi.all()
        if is_part and roi is not None and model.restriction_pays(self.media[0], roi):
            self.models = [model.restrict(medium, roi) for medium in self.media]
        else:
            self.models = [model.adapted(medium) for medium in self._expected]

    def held(self, coefficients: Coefficients, roi: np.ndarray) -> Tissue | None:
        media = self._media(coefficients)
        if not self.models[0].restriction_pays(media[0], roi):
            return None
        held = copy(self)
        held.models = [model.restrict(media[k], roi) for k, model in enumerate(self.models)]
        return held

    def blank_readings(self, given: object) -> np.ndarray:
        """By the cells and directions of the fit, so that their errors cancel too."""
        model = self.instrument if self.roi is None else self.instrument.replace()
        model = model.silenced() if isinstance(model, Silenceable) else model
        pairs = zip(self._expected, _listed(given), strict=True)
        return np.stack([model.adapted(expected)(blank) for expected, blank in pairs])

    def checked(self, options: Options) -> Options:
        spectra = options.parameters
        if isinstance(spectra, Chromophores) and self.is_single and len(spectra.wavelengths) > 1:
            raise InputError(
                "initial must hold a medium for each of the chromophores' wavelengths. Pass "
                "chromophores.media(g=..., n=...)."
            )
        if options.outside is not None and self.roi is not None:
            raise InputError("A restricted model's outside is fixed. Pass the full model, and roi.")
        if options.reference_medium is not None and options.fit_delays:
            raise InputError(
                "With reference_medium, the reference must keep the model's clock. Find its delays "
                "with calibrate, move the curves by them, and leave fit_delays out."
            )
        if options.reference_medium is not None:
            media = _listed(options.reference_medium)
            if [type(medium) for medium in media] != [Medium] * len(self.media):
                raise InputError(
                    f"reference_medium must be {len(self.media)} Medium, one for each wavelength, "
                    f"got {options.reference_medium!r:.60}."
                )
            _check_media(media, self.mesh, "reference_medium")
            _warn_of_one_index(self.media[0], media[0])
        return options

    def linearize(self, coefficients: Coefficients) -> list[Light]:
        media = self._media(coefficients)
        light = [model.linearize(media[k]) for k, model in enumerate(self.models)]
        self._first = self._first or [each.readings for each in light]
        return light

    def readings(self, given: Media) -> Array:
        media = _listed(given)
        return jnp.stack([jnp.asarray(model(media[k])) for k, model in enumerate(self.models)])

    @property
    def sees_outside(self) -> bool:
        return self.models[0].roi is None or isinstance(self.models[0], Surrounded)

    def outside_rows(
        self, colour: int, light: Light, readings: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        model = self.models[colour]
        mua = self.start["mua"][colour, cells]
        if model.roi is None:
            return light.rows("mua", readings, cells) * mua
        assert isinstance(model, Surrounded)
        # The model knows the background's light, whose relative change serves for this one's.
        first = self._first[colour][readings]
        since = light.readings[readings] / np.where(first == 0, np.inf, first)
        return model.outside_rows(readings, cells) * since[:, None] * mua

    def describe(self, coefficients: Coefficients) -> dict[str, Any]:
        media = self._media(coefficients)
        return {"medium": media[0], "media": media, "initial": self.media[0], "probe": self.probe}

    def began_as(self, earlier: Result) -> bool:
        return all(
            alike(getattr(earlier.initial, name), getattr(self.media[0], name))
            for name in ("mua", "mus", "g")
        )

    def remedies(self, reading: Reading, options: Options) -> Mapping[str, str]:
        found = {}
        if options.reference is None:
            kinds = " (measured, or simulated on a finer mesh)"
            found[DISTANCE] = "a reference" + kinds * (not isinstance(self.mesh, PlaneLayers))
        if self.mesh.dim > 1 and options.fit_gains in (False, "global"):
            found[GAINS] = "fit_gains=True"
        if self.mesh.dim > 1 and not (options.fit_positions or isinstance(self.mesh, PlaneLayers)):
            found[POSITIONS] = "fit_positions=True"
        if reading.delay_scopes and options.fit_delays in (False, "global"):
            found[DELAYS] = "fit_delays=True"
        return found

    def _media(self, coefficients: Coefficients) -> tuple[Medium, ...]:
        return tuple(
            medium.replace(**{name: array[k] for name, array in coefficients.items()})
            for k, medium in enumerate(self.media)
        )


def require_tissue(model: object, call: str) -> None:
    """For the calls that are about a medium."""
    if not issubclass(Subject.kind_of(model), Tissue):
        raise InputError(
            f"{call} takes a Model, got a {type(model).__name__}. Call reconstruct, or pass its "
            "model for the medium."
        )


def _listed(given: Any) -> tuple[Medium, ...]:
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def _warn_of_one_index(initial: Medium, blank: Medium) -> None:
    """The wall's reflection would pass for absorption throughout."""
    if np.all(initial.n == 1) != np.all(blank.n == 1):
        warn(
            f"initial has n = {initial.n}, and reference_medium n = {blank.n}. Unless one of them "
            "really has the index of air, give both theirs: n is 1 if it is left out.",
            UnitWarning,
        )


def _check_media(media: Sequence[Medium], mesh: Mesh, argument: str) -> None:
    for medium in media:
        check_values(medium.mua, medium.mus, medium.g)
        for name in ("mua", "mus", "g"):
            check_cells(getattr(medium, name), mesh, f"{argument}.{name}")


def _checked_media(model: ForwardModel, initial: Media) -> tuple[Medium, ...]:
    """The initial media, if they and the model suit each other."""
    if getattr(model, "probe", None) is None:
        raise InputError(
            f"model must be a Model with a probe, got {model!r:.60}. Build it with "
            "Model(mesh, probe), and pass model, data and initial in that order."
        )
    media = _listed(initial)
    if not media or not all(isinstance(medium, Medium) for medium in media):
        raise InputError(
            f"initial must be a Medium, or one per wavelength, got {initial!r:.60}. "
            "Build it with Medium(mua=..., mus=...)."
        )
    _check_media(media, model.mesh, "initial")
    if len(media) > 1 and model.roi is not None:
        raise InputError(
            "A restricted model holds one background, but each wavelength has its own. Pass the "
            "full model, with roi."
        )
    # Rebuilding turns JAX leaves, as an optimiser leaves them, into read-only NumPy arrays.
    return tuple(medium.replace() for medium in media)
