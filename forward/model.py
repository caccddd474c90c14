"""The forward model: from a medium to readings on the boundary."""

from __future__ import annotations

import inspect
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from forward.angles.directions import Directions
from forward.derivatives import autodiff
from forward.engines import Layered
from forward.interface.coupling import Coupling, Fluences, require_fluences
from forward.interface.linearization import Jacobian, Linearization
from forward.interface.optics import Optics, Region, cell_leaves
from forward.interface.readings import checked_mask
from forward.interface.settings import Settings
from forward.interface.solver import Saved, Solver, admit, every_pair, linearized, require_room
from forward.medium import Medium, show_index
from forward.mesh import Mesh, PlaneLayers
from forward.probe import Probe
from forward.solution import Solution
from forward.solvers import solver_for
from forward.stages.factorization import Factorization
from forward.support.doubts import Report, give, ignore
from forward.support.errors import InputError


class Model:
    """Light transport in a mesh, lit and read by a probe. It is immutable; see `replace`.

    Args:
        mesh: the body.
        probe: its sources and detectors. Without one, only `factorize` is of use.
        directions: an even count, or a `Directions` set; by default 24, and 48 in 3D. There the
            count rounds up to a set that exists: 24, 48, 80, 96, 120, 144, 168, 200, ...
            Plane layers choose their own, unless they are given a count.
        n_outside: on plane layers, the refractive index above and below them.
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
        split: the cells that the solver makes for itself within the mesh's, where the light needs
            them: "auto", "fine" for smaller errors at several times the cost, or False. The default
            is False, and "auto" in 3D. Media, fluence and Jacobians stay per cell of the mesh.
    """

    mesh: Mesh
    probe: Any
    directions: int | Directions | None
    n_outside: float
    frequency_mhz: float
    engine: str | Layered
    basis: str
    matching: str
    angular: str | int
    gates_ns: np.ndarray | None
    irf: Any
    moments: bool
    split: str | bool
    roi: Any = None
    background: Medium | None = None
    settings: Settings
    solver: Solver
    report: Report

    def __init__(
        self,
        mesh: Mesh,
        probe: Probe | None = None,
        directions: int | Directions | None = None,
        frequency_mhz: float = 0,
        engine: str | Layered = "nested",
        *,
        n_outside: float = 1,
        basis: str = "normal",
        matching: str = "average",
        angular: str | int | None = None,
        gates_ns: ArrayLike | None = None,
        irf: Any = None,
        moments: bool = False,
        split: str | bool | None = None,
    ) -> None:
        given = dict(locals())
        del given["self"]
        self._hold(solver_for(Settings(given, give)), give)

    def _hold(self, solver: Solver, report: Report, born: _Born | None = None) -> None:
        self._born = born or _Born(solver)
        region = solver.region
        vars(self).update(
            solver.settings.arguments(),
            settings=solver.settings,
            solver=solver,
            report=report,
            roi=region and region.roi,
            background=region and region.background,
        )

    def __setattr__(self, name: str, value: object) -> None:
        if "solver" in vars(self):  # which is set last
            raise AttributeError(f"A Model is immutable. Use model.replace({name}=...).")
        super().__setattr__(name, value)

    def replace(self, **settings: Any) -> Model:
        """A full model with some of the constructor's arguments changed.

        What was left to its default still is, so a 3D mesh brings the defaults of 3D.
        """
        given = inspect.signature(Model).bind(**self.settings.given() | settings).arguments
        if self.report is give:
            return Model(**given)
        return DerivedModel(solver_for(Settings(given, self.report)), self.report)

    def silenced(self) -> Model:
        """The same model, sharing all that it has worked out, which warns of no doubt.

        Nor do the models that are made from it. `Linearization.doubts` has the doubts as values.
        """
        return self if self.report is ignore else DerivedModel(self.solver, ignore, self._born)

    def adapted(self, medium: Medium) -> Model:
        """A model that keeps the cells, directions and degrees that it chooses for this medium.

        Otherwise that choice follows each medium, and readings jump a little where it changes. A
        restricted model is adapted to its background already, and a model is adapted only once.
        """
        solver = self.solver.adapted(self.optics(medium))
        return self if solver is self.solver else DerivedModel(solver, self.report)

    def __call__(self, medium: Medium) -> jax.Array:
        """Readings `(sources, detectors, ...)`. Works under `jit`, `vmap` and reverse mode.

        Under `jit` or `vmap`, what would raise an error gives NaN, and a warning that says why.
        """
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "JAX is in 32-bit mode, and the solver needs 64 bits. Importing otrecon turns "
                "jax_enable_x64 on: leave it on."
            )
        self.settings.require_probe()
        leaves = cell_leaves(self.mesh, medium)
        self._check_index(medium)
        self.prepare()
        return autodiff.readings(self.solver, self.report, medium.n, leaves)

    def prepare(self, medium: Medium | None = None) -> None:
        """Refuse now what will not fit in memory. Without a medium, that may not be known yet."""
        optics = None if medium is None else self.optics(medium)
        require_room(self.settings, self.solver.memory(optics).peak)

    def solve(self, medium: Medium) -> Solution:
        """The probe's readings, with the fluence and the energy balance."""
        self.settings.require_probe()
        optics = admit(self.solver, self.optics(medium), self.report)
        return self.solver.solve(optics, self.report)

    def factorize(self, medium: Medium) -> Factorization:
        """Case I, offline. The result's `solve(inflow)` is the online stage."""
        return factorize(self, medium)

    def restrict(self, background: Medium, roi: ArrayLike) -> Model:
        """Case II, offline: a model for media that differ from `background` only in the mask `roi`.

        Its readings and derivatives touch the region's cells alone, and derivatives are zero
        outside it.
        """
        region = Region.of(self.mesh, background, roi)
        solver = self.solver.restrict(region)
        self.report(solver.doubts(region.optics, every_pair(self.settings), whole=True))
        return DerivedModel(solver, self.report)

    def restriction_pays(self, background: Medium, roi: ArrayLike) -> bool:
        """Whether `restrict` saves time: not for a long border, such as a folded tissue's."""
        return self.solver.restriction_pays(Region.of(self.mesh, background, roi))

    def outside_rows(self, pairs: ArrayLike, cells: ArrayLike) -> np.ndarray:
        """Of a restricted model: roughly the readings' derivative by mua at its background, in any
        cells of the body. It is `(readings, cells)`, for a mask of readings and a mask of cells.

        That is −(source's fluence) × (detector's fluence) × volume, from the cells' means. The
        fluences take no new factorisation of the exterior, unless of a pulse, and are kept.
        """
        pairs = checked_mask(pairs, self.settings.reading_shape, "pairs")
        cells = checked_mask(cells, self.mesh.volumes.shape, "cells")
        return self._born.coupling.rows(pairs, cells)

    def linearize(self, medium: Medium) -> Linearization:
        """Readings now, and on request the Jacobian or products with it, from one factorisation."""
        self.settings.require_probe()
        return linearized(self.solver, self.optics(medium), self.report)

    def jacobian(self, medium: Medium) -> Jacobian:
        """The readings' derivatives `.mua` and `.mus`, each `(sources, detectors, ..., cells)`."""
        return self.linearize(medium).jacobian()

    def fluences(self, medium: Medium, *, sources: bool, detectors: bool) -> Fluences:
        """The light of the sources, the detectors or both, in the region's cells or else in all.

        Any medium will do: Case II serves those that are the background outside the region.
        """
        optics = Optics.of(self.mesh, medium)
        region = self.solver.region
        solver = self.solver if region is None or region.admits(optics) else self.replace().solver
        cells = np.ones(len(self.mesh.volumes), bool) if region is None else region.roi
        return solver.fluences(admit(solver, optics, self.report), cells, sources, detectors)

    def coefficients(self, medium: Medium) -> np.ndarray:
        """A concrete medium's mua, mus and g in every cell, `(3, cells)`, checked."""
        return self.optics(medium).coefficients

    def optics(self, medium: Medium) -> Optics:
        """The medium as a solver takes it."""
        optics = Optics.of(self.mesh, medium)
        self._check_index(medium)
        return optics

    def __repr__(self) -> str:
        parts = [f"{len(self.mesh.cells):,} cells"]
        if self.roi is not None:
            parts[0] = f"{self.roi.sum():,} of {parts[0]}"
        if self.probe:
            parts.append(f"{len(self.probe.sources)}×{len(self.probe.detectors)} optodes")
        layered = isinstance(self.mesh, PlaneLayers)
        if self.directions is not None:
            parts.append(f"{self.settings.direction_count} directions")
        parts += [f"angular={self.angular!r}"] * (self.angular != "all" and not layered)
        parts += [f"split={self.split!r}"] * (self.settings.given()["split"] is not None)
        parts += [f"n_outside={self.n_outside:g}"] * (self.n_outside != 1)
        if self.gates_ns is not None:
            parts.append(f"{len(self.gates_ns) - 1} gates")
        elif self.frequency_mhz:
            parts.append(f"{self.frequency_mhz:g} MHz")
        else:
            parts.append("moments" if self.moments else "steady")
        name = "Model" if self.roi is None else "RestrictedModel"
        return f"{name}({', '.join(parts)}, {'plane layers' if layered else self.engine})"

    def _check_index(self, medium: Medium) -> None:
        if self.background and medium.n != self.background.n:
            raise InputError(
                f"The medium has n={show_index(medium.n)}, and this model was restricted to a "
                f"background with n={show_index(self.background.n)}. Restrict again with the new "
                "index."
            )


class DerivedModel(Model):
    """A model round a `solver` that exists already, with its doubts going to `report`."""

    def __init__(self, solver: Solver, report: Report, born: _Born | None = None) -> None:
        self._hold(solver, report, born)


class _Born:
    """The first Born approximation at a restricted solver's background, worked out on first use."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    @cached_property
    def coupling(self) -> Coupling:
        region = self._solver.region
        if region is None:
            raise InputError("This model has no region. Use the rows of model.linearize(medium).")
        settings = self._solver.settings
        volumes = settings.mesh.volumes
        require_fluences(settings, len(volumes))
        everywhere = np.ones(len(volumes), bool)
        light = self._solver.fluences(region.optics, everywhere, sources=True, detectors=True)
        return Coupling.of(-volumes * light.lit, light.seen, settings.timing, light.readings)


def factorize(model: Model, medium: Medium, saved: Saved = None) -> Factorization:
    """`model.factorize`, perhaps from saved factors."""
    optics = admit(model.solver, model.optics(medium), model.report, inflows=True)
    return Factorization(model, medium, model.solver.factorize(optics, saved))
