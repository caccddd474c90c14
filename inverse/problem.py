"""The objective α/2 ‖𝔐ψ - M‖² + β/2 ℜ, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.tree_util import Partial

from forward.medium import Medium, check_values
from forward.mesh import as_mask
from forward.support.checks import positive
from forward.support.errors import InputError
from forward.support.memory import require_memory
from inverse import binding, regularizers
from inverse.misfit import Fit, Misfit
from inverse.support import check_cells


@dataclass(eq=False)
class Point:
    """Parameters and the light that they give.

    Attributes:
        readings: `(wavelengths, sources, detectors)`.
        solved: the model's linearisations, which hold factorisations: emptied once used.
    """

    x: np.ndarray
    media: tuple[Medium, ...]
    readings: np.ndarray
    solved: list[Any]


class Problem:
    """Model, misfit, parameter map and regulariser. Construction only validates.

    Attributes:
        levels: `(blocks,)`, the noise in force as multiples of the misfit's nominal noise.
        signal: `(blocks,)`, the initial medium's rms residual in the same unit.
        solves: forward solves so far.
    """

    def __init__(
        self,
        model: Any,
        data: Any,
        initial: Medium | Sequence[Medium],
        *,
        unknowns: Any,
        roi: Any = None,
        parameters: Any = None,
        bounds: Any = None,
        regularizer: Any = None,
        alpha: float = 1.0,
        **misfit: Any,
    ) -> None:
        if getattr(model, "probe", None) is None:
            raise InputError(
                f"model must be a Model with a probe, got {model!r:.60}. Build it with "
                "Model(mesh, probe), and pass model, data and initial in that order."
            )
        self.model, self.mesh = model, model.mesh
        self.single = isinstance(initial, Medium)
        self.initial = _media(initial, model)
        self.roi = _region(model, roi)
        self.alpha, self.beta = positive(alpha, "alpha"), 0.0
        self.misfit = Misfit(model, data, None if self.single else len(self.initial), **misfit)
        self.levels = np.ones(len(self.misfit.stated))
        free = np.ones(len(self.mesh.volumes), bool) if self.roi is None else self.roi
        self.map = binding.bind(parameters, self.mesh, self.initial, free, unknowns, bounds)
        self.media = Partial(
            _media_at,
            self.map.coefficients,
            dict.fromkeys(self.map.changes),
            self.initial[0] if self.single else self.initial,
        )
        self.penalty = regularizers.bind(regularizer, model, self.map, self.media)
        self.solves = 0

    def check_memory(self) -> None:
        """Refuse a problem whose Jacobian and its working copies would not fit."""
        rows, size = len(self.misfit.sigma), self.map.size
        dense = 4 * size**2 * isinstance(self.penalty, regularizers._Custom)
        require_memory(
            8 * (6 * rows * size + dense),
            f"A reconstruction of {size:,} unknowns from {rows:,} numbers",
            "Use larger cells, a region of interest or fewer readings.",
        )

    def prepare(self) -> Point:
        """The long part of the set-up: restrict the model, and solve for the initial media."""
        self.models = [self.model] * len(self.initial)
        if self.model.roi is None and self.roi is not None and not self.roi.all():
            self.models = [self.model.restrict(medium, self.roi) for medium in self.initial]
        ones = np.ones(len(self.mesh.volumes))
        media = tuple(
            medium.replace(**{name: getattr(medium, name) * ones for name in self.map.changes})
            for medium in self.initial
        )
        point = self._solve(np.zeros(self.map.size), media)
        self.misfit.anchor(point.readings)
        self.signal = self.misfit.block_rms(self.fit(point).residual)
        return point

    def _solve(self, x: np.ndarray, media: tuple[Medium, ...]) -> Point:
        self.solves += len(media)
        solved = [model.linearize(m) for model, m in zip(self.models, media, strict=True)]
        return Point(x, media, np.stack([each.readings for each in solved]), solved)

    def point(self, x: np.ndarray) -> Point | None:
        """Solve at x. None if the map gives no physical medium there, or the model no light."""
        arrays = binding.apply(self.map.coefficients, x)
        changed = {name: np.asarray(arrays[name]) for name in self.map.changes}
        if not all(np.isfinite(a).all() and a.min() >= 0 for a in changed.values()):
            return None
        media = tuple(
            medium.replace(**{name: array[k] for name, array in changed.items()})
            for k, medium in enumerate(self.initial)
        )
        point = self._solve(x, media)
        return point if np.isfinite(point.readings).all() else None

    def fit(self, point: Point) -> Fit:
        """The point's readings set against the data."""
        return self.misfit.fit(point.readings, self.levels)

    def total(self, x: Any, readings: Any) -> Any:
        """The objective, for NumPy and JAX arrays."""
        misfit = self.misfit.value(self.misfit.fit(readings, self.levels).residual, self.levels)
        return (self.alpha * misfit + self.beta * self.penalty.value(x)) / 2

    def value(self, point: Point | None) -> float:
        """The objective at a point; infinite where there is none."""
        return np.inf if point is None else float(self.total(point.x, point.readings))

    def _linearizations(self, point: Point) -> list[Any]:
        if not point.solved:
            point.solved = self._solve(point.x, point.media).solved
        return point.solved

    def gradient(self, point: Point) -> np.ndarray:
        """The objective's gradient, from one adjoint solve per source."""
        gradient = self.beta * self.penalty.gradient(point.x)
        cotangents = self.misfit.cotangent(self.fit(point), self.levels)
        for k, solved in enumerate(self._linearizations(point)):
            pulled = solved.vjp(cotangents[k])
            rows = {name: getattr(pulled, name).real[None] for name in self.map.changes}
            gradient += (
                self.alpha * np.asarray(binding.pull(self.map.coefficients, point.x, k, rows))[0]
            )
        return gradient

    def jacobian(self, point: Point, fit: Fit) -> np.ndarray:
        """The derivative of `fit.residual` by x at fixed gains, `(rows, size)`."""
        misfit = self.misfit
        factors = misfit.scatter(fit.factor, 0)
        result = np.empty((len(misfit.sigma), self.map.size))
        for k, solved in enumerate(self._linearizations(point)):
            jacobian, rows = solved.jacobian(), {}
            for name in self.map.changes:
                scaled = factors[k, ..., None] * getattr(jacobian, name)
                parts = [scaled.real, scaled.imag] if misfit.phased else [scaled.real]
                rows[name] = np.concatenate(parts).reshape(-1, scaled.shape[-1])
            # Missing readings drop out afterwards, so that one compiled shape serves any data.
            pulled = np.asarray(binding.pull(self.map.coefficients, point.x, k, rows))
            here = misfit.block % len(self.initial) == k
            result[here] = pulled[np.tile(misfit.usable[k].ravel(), misfit.kinds)]
        if not np.isfinite(result).all():
            raise InputError(
                "The parameter map's derivative is not finite at these parameters. Round off its "
                "roots and norms, as in sqrt(x**2 + 1e-6)."
            )
        return result / misfit.sigma[:, None]


def _media(initial: Any, model: Any) -> tuple[Medium, ...]:
    media = tuple(initial) if isinstance(initial, list | tuple) else (initial,)
    if not media or not all(isinstance(medium, Medium) for medium in media):
        raise InputError(
            f"initial must be a Medium, or one per wavelength, got {initial!r:.60}. "
            "Build it with Medium(mua=..., mus=...)."
        )
    for medium in media:
        check_values(medium.mua, medium.mus, medium.g)
        for name in ("mua", "mus", "g"):
            check_cells(getattr(medium, name), model.mesh, f"initial.{name}")
    if len(media) > 1 and model.roi is not None:
        raise InputError(
            "A restricted model holds one background, but each wavelength has its own. Pass the "
            "full model, with roi."
        )
    # Rebuilding turns JAX leaves, as an optimiser leaves them, into read-only NumPy arrays.
    return tuple(medium.replace() for medium in media)


def _region(model: Any, roi: Any) -> np.ndarray | None:
    if roi is None:
        return model.roi
    mask = as_mask(model.mesh, roi)
    if model.roi is not None and (beyond := mask & ~model.roi).any():
        raise InputError(
            f"roi holds {beyond.sum()} cells outside the region that the model was restricted "
            "to. Pass the full model, or a roi within model.roi."
        )
    return mask


def _media_at(coefficients: Any, changes: Any, initial: Any, x: Any) -> Any:
    arrays = coefficients(x)
    media = [
        medium.replace(**{name: arrays[name][k] for name in changes})
        for k, medium in enumerate([initial] if isinstance(initial, Medium) else initial)
    ]
    return media[0] if isinstance(initial, Medium) else tuple(media)
