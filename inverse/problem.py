"""The objective α/2 ‖𝔐ψ - M‖² + β/2 ℜ, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from forward.errors import InputError
from forward.medium import Medium, check_values
from forward.mesh import as_mask
from forward.resources import require_memory
from inverse import maps, regularizers
from inverse._checks import check_cells, positive
from inverse.misfit import Fit, Misfit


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
        self.map = maps.bind(parameters, self.mesh, self.initial, free, unknowns, bounds)
        self.media = Partial(
            _media_at,
            self.map.coefficients,
            dict.fromkeys(self.map.changes),
            self.initial[0] if self.single else self.initial,
        )
        self.penalty = regularizers.bind(regularizer, self.mesh, self.map, self.media)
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
        point = self._solve(np.zeros(self.map.size), self.initial)
        self.misfit.anchor(point.readings)
        self.signal = self.misfit.block_rms(self.fit(point).residual)
        return point

    def _solve(self, x: np.ndarray, media: tuple[Medium, ...]) -> Point:
        self.solves += len(media)
        solved = [model.linearize(m) for model, m in zip(self.models, media, strict=True)]
        return Point(x, media, np.stack([each.readings for each in solved]), solved)

    def point(self, x: np.ndarray) -> Point | None:
        """Solve at x. None if the map gives no physical medium there, or the model no light."""
        arrays = maps.apply(self.map.coefficients, x)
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
                self.alpha * np.asarray(maps.pull(self.map.coefficients, point.x, k, rows))[0]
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
            pulled = np.asarray(maps.pull(self.map.coefficients, point.x, k, rows))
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


class Objective:
    """A JAX function, made by `objective`, that `jit`, `grad` and `vmap` accept.

    Call it with a flat vector of parameters. Any real vector is allowed, and `start` gives the
    initial medium. With unknowns per cell and no bounds, it also takes a Medium.
    """

    def __init__(self, problem: Problem, takes_media: bool) -> None:
        self._problem, self._takes_media = problem, takes_media

    @property
    def start(self) -> jax.Array:
        """The parameters to start from: zeros."""
        return jnp.zeros(self._problem.map.size)

    def medium(self, x: Any) -> Any:
        """The Medium that parameters give, or one per wavelength."""
        if np.shape(x) != (self._problem.map.size,):
            raise InputError(
                f"The parameters have shape {np.shape(x)}, expected ({self._problem.map.size},). "
                "Begin with the objective's start."
            )
        return maps.apply(self._problem.media, jnp.asarray(x, float))

    def _parameters(self, medium: Medium) -> jax.Array:
        problem = self._problem
        if not self._takes_media or problem.map.index is None:
            raise InputError(
                "With a parameter map or bounds, the objective takes a vector and not a Medium. "
                "Begin with the objective's start."
            )
        free, parts = problem.map.index >= 0, []
        for name in problem.map.names:
            check_cells(getattr(medium, name), problem.mesh, f"medium.{name}")
            now, first = (
                maps.stack([m], name, len(free))[0, free] for m in (medium, *problem.initial)
            )
            ratio = jnp.where(first > 0, now, 1) / np.where(first > 0, first, 1)
            parts.append((ratio - 1 / ratio) / 2)
        return jnp.concatenate(parts)

    def __call__(self, x: Any) -> jax.Array:
        problem = self._problem
        if isinstance(x, Medium):
            media, x = x, self._parameters(x)
        else:
            media = self.medium(x)
        pairs = zip(problem.models, [media] if problem.single else media, strict=True)
        return problem.total(jnp.asarray(x, float), jnp.stack([model(m) for model, m in pairs]))

    def __repr__(self) -> str:
        problem = self._problem
        return f"Objective({', '.join(problem.map.names)}: {problem.map.size} parameters)"


def objective(
    model: Any,
    data: Any,
    initial: Medium | Sequence[Medium],
    *,
    roi: Any = None,
    unknowns: Sequence[str] = ("mua",),
    noise: Any = 0.01,
    phase_noise: Any = None,
    reference: Any = None,
    reference_noise_ratio: float = 1.0,
    fit_gains: bool = False,
    misfit: str = "log",
    robust: bool = False,
    parameters: Any = None,
    bounds: Any = None,
    regularizer: Any = None,
    alpha: float = 1.0,
    beta: float = 0.0,
) -> Objective:
    """The function that `reconstruct` minimises, α/2 ‖𝔐ψ - M‖² + β/2 ℜ, for your own use.

    The arguments are those of `reconstruct`, but nothing is estimated: `noise` and `beta` are
    numbers, and `phase_noise` (degrees) is by default as many radians as `noise`. Gains are no
    parameters: each evaluation takes the best ones.

        f = objective(model, data, initial, beta=5)
        value, gradient = jax.value_and_grad(f)(f.start)
        image = f.medium(f.start - 1e-4 * gradient)
    """
    options = dict(locals())
    for name in ("noise", "phase_noise", "beta"):
        if isinstance(options[name], str) or (options[name] is None and name != "phase_noise"):
            raise InputError(
                f"objective estimates nothing, so {name} must be a number, got {options[name]!r}. "
                f"A reconstruction's result.{name} is one."
            )
    if phase_noise is None and np.iscomplexobj(data) and getattr(model, "frequency_mhz", 0):
        options["phase_noise"] = np.degrees(noise)
    weight = positive(options.pop("beta"), "beta", or_zero=True)
    problem = Problem(**options)
    problem.beta = weight
    problem.prepare()
    return Objective(problem, parameters is None and bounds is None)
