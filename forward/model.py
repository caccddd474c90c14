"""The forward model: from a medium to readings on the boundary."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from forward.angles.directions import Directions
from forward.derivatives import autodiff
from forward.derivatives.adjoint import Jacobian, Linearization
from forward.derivatives.pulsed import linearize
from forward.engines import Layered
from forward.medium import COEFFICIENTS, Medium, check_values
from forward.mesh import Mesh, as_mask
from forward.probe import Probe
from forward.solution import Solution, solution
from forward.stages.factorization import Factorization
from forward.stages.online import OnlineStage
from forward.stages.settings import Settings
from forward.stages.solver import Solver
from forward.stages.system import Saved
from forward.support.arrays import namespace
from forward.support.errors import InputError


class Model:
    """Light transport in a mesh, lit and read by a probe. It is immutable; see `replace`.

    Args:
        mesh: the body.
        probe: its sources and detectors. Without one, only `factorize` is of use.
        directions: an even count, or a `Directions` set; by default 24, and 48 in 3D. There the
            count rounds up to a set that exists: 24, 48, 80, 96, 120, 144, 168, 200, ...
        frequency_mhz: the modulation; 0 is steady light, and any other gives complex readings.
        engine: "nested", or the paper's "layered", or `Layered(first)`.
        basis: cells' modes that decay along each face's "normal", or the paper's "xy".
        matching: neighbours agree on a face's "average", or as in the paper at its "midpoint".
        angular: what each face keeps: "all" directions; polynomials in the
            direction up to an even degree; or "auto", to choose face by face from the medium. The
            default is "all", and "auto" in 3D.
        gates_ns: the edges of time gates. Readings are then `(sources, detectors, gates)`: the
            energy in each gate, from a pulse that enters at time 0.
        irf: the instrument's response, which replaces that pulse: counts in those gates, or a tuple
            `(times_ns, counts)`. Counts may be `(sources, detectors, times)`. Its scale is ignored.
        moments: read a pulse's total, mean time in ns and variance in ns², as `(sources,
            detectors, 3)`.
    """

    mesh: Mesh
    probe: Any
    directions: int | Directions
    frequency_mhz: float
    engine: str | Layered
    basis: str
    matching: str
    angular: str | int
    gates_ns: np.ndarray | None
    irf: Any
    moments: bool
    roi: Any = None
    background: Medium | None = None
    settings: Settings
    solver: Solver

    def __init__(
        self,
        mesh: Mesh,
        probe: Probe | None = None,
        directions: int | Directions | None = None,
        frequency_mhz: float = 0,
        engine: str | Layered = "nested",
        *,
        basis: str = "normal",
        matching: str = "average",
        angular: str | int | None = None,
        gates_ns: ArrayLike | None = None,
        irf: Any = None,
        moments: bool = False,
    ) -> None:
        given = dict(locals())
        del given["self"]
        settings = Settings(given)
        vars(self).update(settings.arguments(), settings=settings, solver=Solver(settings))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Model is immutable. Use model.replace({name}=...).")

    def replace(self, **settings: Any) -> Model:
        """A full model with some of the constructor's arguments changed.

        What was left to its default still is, so a 3D mesh brings the defaults of 3D.
        """
        return Model(**self.settings.given() | settings)

    def adapted(self, medium: Medium) -> Model:
        """A model whose faces keep the degrees that `angular="auto"` chooses for this medium.

        Otherwise that choice follows each medium, and readings jump a little where it changes. A
        restricted model is adapted to its background already, and a model is adapted only once.
        """
        return with_sizes(self, self.solver.face_sizes(self.coefficients(medium)))

    def __call__(self, medium: Medium) -> jax.Array:
        """Readings `(sources, detectors, ...)`. Works under `jit`, `vmap` and reverse mode.

        Under `jit` or `vmap`, coefficients that would raise an error give NaN instead.
        """
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "JAX is in 32-bit mode, and the solver needs 64 bits. Importing otrecon turns "
                "jax_enable_x64 on: leave it on."
            )
        self.solver.settings.require_probe()
        leaves = self._leaves(medium)
        self.prepare()
        return autodiff.readings(self.solver, medium.n, *leaves)

    def prepare(self) -> None:
        """Plan as far as is possible without a medium, and refuse what will not fit in memory."""
        self.solver.prepare()

    def solve(self, medium: Medium) -> Solution:
        """The probe's readings, with the fluence and the energy balance."""
        sources = len(self.solver.settings.require_probe().sources)
        coefficients = self.coefficients(medium)
        return solution(map(OnlineStage, self.solver.offline(medium.n, coefficients)), (sources,))

    def factorize(self, medium: Medium) -> Factorization:
        """Case I, offline. The result's `solve(inflow)` is the online stage."""
        return factorize(self, medium)

    def restrict(self, background: Medium, roi: ArrayLike) -> Model:
        """Case II, offline: a model for media that differ from `background` only in the mask `roi`.

        Its readings and derivatives touch the region's cells alone, and derivatives are zero
        outside it.
        """
        return restrict(self, background, roi)

    def restriction_pays(self, background: Medium, roi: ArrayLike) -> bool:
        """Whether `restrict` saves time: not for a long border, such as a folded tissue's."""
        return self.solver.restriction_pays(self.coefficients(background), as_mask(self.mesh, roi))

    def linearize(self, medium: Medium) -> Linearization:
        """Readings now, and on request the Jacobian or products with it, from one factorisation."""
        self.solver.settings.require_probe()
        coefficients = self.coefficients(medium)
        return linearize(self.solver, medium.n, coefficients)

    def jacobian(self, medium: Medium) -> Jacobian:
        """The readings' derivatives `.mua` and `.mus`, each `(sources, detectors, ..., cells)`."""
        return self.linearize(medium).jacobian()

    def coefficients(self, medium: Medium) -> np.ndarray:
        """A concrete medium's mua, mus and g in every cell, `(3, cells)`, checked."""
        leaves = self._leaves(medium)
        if not all(isinstance(leaf, np.ndarray) for leaf in leaves):
            raise InputError(
                "Got a traced medium. Only model(medium) works under jit, grad and vmap: call "
                "solve, factorize, restrict, linearize and jacobian outside them."
            )
        check_values(*leaves)
        return np.array(leaves)

    def __repr__(self) -> str:
        parts, count = [f"{len(self.mesh.cells):,} cells"], 2 * len(self.solver.harmonics)
        if self.roi is not None:
            parts[0] = f"{self.roi.sum():,} of {parts[0]}"
        if self.probe:
            parts.append(f"{len(self.probe.sources)}×{len(self.probe.detectors)} optodes")
        parts.append(f"{count} directions")
        parts += [f"angular={self.angular!r}"] * (self.angular != "all")
        if self.gates_ns is not None:
            parts.append(f"{len(self.gates_ns) - 1} gates")
        elif self.frequency_mhz:
            parts.append(f"{self.frequency_mhz:g} MHz")
        else:
            parts.append("moments" if self.moments else "steady")
        return f"{type(self).__name__}({', '.join(parts)}, {self.engine})"

    def _leaves(self, medium: Medium) -> list[Any]:
        """mua, mus and g, each `(cells,)` in 64 bits."""
        if not isinstance(medium, Medium):
            raise InputError(f"Got a {type(medium).__name__}. Pass a Medium(mua, mus).")
        if self.background and medium.n != self.background.n:
            raise InputError(
                f"The medium has n={medium.n:g}, and this model was restricted to a background "
                f"with n={self.background.n:g}. Restrict again with the new index."
            )
        shape, leaves = (len(self.mesh.cells),), []
        for name in COEFFICIENTS:
            leaf = getattr(medium, name)
            if np.shape(leaf) not in ((), shape):
                raise InputError(
                    f"{name} has shape {np.shape(leaf)}, expected one number or {shape}: one per "
                    "cell. Make the medium on this model's mesh, flattened in the order of its "
                    "cells; use vmap for a batch."
                )
            xp = namespace(leaf)
            leaves.append(xp.broadcast_to(xp.asarray(leaf, float), shape))
        return leaves


class RestrictedModel(Model):
    """What `Model.restrict` returns."""


def with_sizes(model: Model, sizes: np.ndarray) -> Model:
    """A copy of `model` whose faces keep `sizes` `(cells, F)` harmonics."""
    result = object.__new__(type(model))
    vars(result).update(vars(model), solver=model.solver.with_sizes(sizes))
    return result


def factorize(model: Model, medium: Medium, saved: Saved = None) -> Factorization:
    """`model.factorize`, perhaps from saved factors."""
    coefficients = model.coefficients(medium)
    stages = list(model.solver.offline(medium.n, coefficients, saved, True))
    return Factorization(model, medium, stages)


def restrict(model: Model, background: Medium, roi: ArrayLike, saved: Saved = None) -> Model:
    """`model.restrict`, perhaps from saved factors."""
    mask, result = as_mask(model.mesh, roi), object.__new__(RestrictedModel)
    vars(result).update(vars(model), roi=mask, background=None)
    coefficients = result.coefficients(background)
    solver = model.solver.restricted(background.n, coefficients, mask, saved)
    vars(result).update(background=background, solver=solver)
    return result
