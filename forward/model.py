"""The forward model: from a medium to readings on the boundary."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from forward.angles.directions import Directions, choose
from forward.cells.geometry import cartesian_axes
from forward.derivatives import autodiff
from forward.derivatives.adjoint import Jacobian, Linearization
from forward.engines import Layered
from forward.exterior import Exterior
from forward.medium import Medium, check_values
from forward.mesh import Mesh, as_mask
from forward.network import Network, footprint, table_footprint
from forward.probe import Probe, patches, warn_if_in_metres
from forward.region import Region, divide
from forward.scheme import Scheme
from forward.solution import Solution
from forward.stages.factorization import Factorization
from forward.support.checks import choice, number
from forward.support.errors import InputError, UnitWarning
from forward.support.memory import require_memory
from forward.transport import Light, Transport

Saved = Mapping[str, np.ndarray] | None
_SETTINGS = ("mesh", "probe", "directions", "frequency_mhz", "engine", "basis", "matching")
# A slab has so few inflows that tabulating them all is the fastest online stage.
_FEW_INFLOWS = 64


class Model:
    """Light transport in a mesh, lit and read by a probe. It is immutable; see `replace`.

    Args:
        mesh: the body.
        probe: its sources and detectors. Without one, only `factorize` is of use.
        directions: an even count, or a `Directions` set.
        frequency_mhz: the modulation; 0 is steady light, and any other gives complex readings.
        engine: "nested", or the paper's "layered", or `Layered(first)`.
        basis: cell solutions that decay along each face's "normal", or the paper's "xy".
        matching: neighbours agree on a face's "average", or as in the paper at its "midpoint".
    """

    mesh: Mesh
    probe: Any
    directions: int | Directions
    frequency_mhz: float
    engine: str | Layered
    basis: str
    matching: str
    roi: Any = None
    _schemes: dict[float, Scheme]

    def __init__(
        self,
        mesh: Mesh,
        probe: Probe | None = None,
        directions: int | Directions = 24,
        frequency_mhz: float = 0,
        engine: str | Layered = "nested",
        *,
        basis: str = "normal",
        matching: str = "average",
    ) -> None:
        if not isinstance(mesh, Mesh) or not isinstance(probe, Probe | None):
            raise InputError(
                f"Got a {type(mesh).__name__} and a {type(probe).__name__}. Call Model "
                "with a Mesh and a Probe."
            )
        if probe is not None:
            for name in ("sources", "detectors"):
                patches(mesh, getattr(probe, name), probe.width, name)
            warn_if_in_metres(mesh, probe)
        choose(directions, mesh.dim)
        if isinstance(engine, Layered):
            engine = Layered(as_mask(mesh, engine.first, "first").copy())
        else:
            choice(engine, "engine", ("nested", "layered"))
        choice(matching, "matching", ("average", "midpoint"))
        choice(basis, "basis", ("normal", "xy"))
        if basis == "xy" and mesh.dim > 1:
            cartesian_axes(mesh, probe is not None and probe.light == "collimated")
        values = mesh, probe, directions, _frequency(frequency_mhz), engine, basis, matching
        vars(self).update(zip(_SETTINGS, values, strict=True), _schemes={})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Model is immutable. Use model.replace({name}=...).")

    def replace(self, **settings: Any) -> Model:
        """A full model with some of the constructor's arguments changed."""
        return Model(**{name: getattr(self, name) for name in _SETTINGS} | settings)

    def __call__(self, medium: Medium) -> jax.Array:
        """Readings `(sources, detectors)`. Works under `jit`, `vmap` and reverse-mode derivatives.

        Under `jit` or `vmap`, coefficients that would raise an error give NaN instead.
        """
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "JAX is in 32-bit mode, and the solver needs 64 bits. Importing otrecon turns "
                "jax_enable_x64 on: leave it on."
            )
        self._require_probe()
        leaves = self._leaves(medium)
        self._scheme(medium.n)
        return autodiff.readings(self, medium.n, *leaves)

    def solve(self, medium: Medium) -> Solution:
        """The probe's readings, with the fluence and the energy balance."""
        sources = len(self._require_probe().sources)
        return Solution(Light(self._transport(*self._concrete(medium))), (sources,))

    def factorize(self, medium: Medium) -> Factorization:
        """Case I, offline. The result's `solve(inflow)` is the online stage."""
        return self._factorize(medium, None)

    def restrict(self, background: Medium, roi: ArrayLike) -> RestrictedModel:
        """Case II, offline: a model for media that differ from `background` only in `roi`."""
        return RestrictedModel(self, background, roi)

    def linearize(self, medium: Medium) -> Linearization:
        """Readings now, and on request the Jacobian or products with it, from one factorisation."""
        self._require_probe()
        return self._linearize(*self._concrete(medium), True)

    def jacobian(self, medium: Medium) -> Jacobian:
        """The derivatives `.mua` and `.mus` of the readings, each `(sources, detectors, cells)`."""
        return self.linearize(medium).jacobian()

    def __repr__(self) -> str:
        parts = [f"{len(self.mesh.cells):,} cells"]
        if self.roi is not None:
            parts[0] = f"{self.roi.sum():,} of {parts[0]}"
        if self.probe:
            parts.append(f"{len(self.probe.sources)}×{len(self.probe.detectors)} optodes")
        parts.append(f"{2 * self._pairs} directions")
        parts.append(f"{self.frequency_mhz:g} MHz" if self.frequency_mhz else "steady")
        return f"{type(self).__name__}({', '.join(parts)}, {self.engine})"

    @property
    def _pairs(self) -> int:
        given = self.directions
        return (len(given) if isinstance(given, Directions) else given) // 2

    @cached_property
    def _regions(self) -> tuple[Region, Region | None]:
        roi = np.ones(len(self.mesh.cells), dtype=bool) if self.roi is None else self.roi
        return divide(self.mesh, roi, self.engine)

    def _footprint(self) -> float:
        """Bytes, at the peak of a solve with derivatives."""
        optodes = len(self.probe.sources) + len(self.probe.detectors) if self.probe else 0
        regions = filter(None, self._regions)
        return sum(
            footprint(part, self._pairs, bool(self.frequency_mhz), optodes) for part in regions
        )

    def _require_memory(self, extra: float = 0) -> None:
        remedy = "Use fewer directions (memory grows as their square) or larger cells"
        remedy += "." if self.engine == "nested" else ', or engine="nested".'
        require_memory(self._footprint() + extra, repr(self), remedy)

    def _scheme(self, n: float) -> Scheme:
        if n not in self._schemes:
            self._require_memory()
            directions = choose(self.directions, self.mesh.dim, n)
            self._schemes[n] = Scheme(
                self.mesh, self.probe, directions, self.frequency_mhz, n, self.basis, self.matching
            )
        return self._schemes[n]

    def _require_probe(self) -> Probe:
        if self.probe is None:
            raise InputError(
                "This model has no probe. Pass one to Model, or give an inflow: "
                "model.factorize(medium).solve(inflow)."
            )
        return self.probe

    def _leaves(self, medium: Medium) -> list[Any]:
        """mua, mus and g, each `(cells,)`. Those that are not traced are checked."""
        if not isinstance(medium, Medium):
            raise InputError(f"Got a {type(medium).__name__}. Pass a Medium(mua, mus).")
        check_values(medium.mua, medium.mus, medium.g)
        shape, leaves = (len(self.mesh.cells),), []
        for name in ("mua", "mus", "g"):
            leaf = getattr(medium, name)
            if np.shape(leaf) not in ((), shape):
                raise InputError(
                    f"{name} has shape {np.shape(leaf)}, expected one number or {shape}: one per "
                    "cell. Make the medium on this model's mesh; use vmap for a batch."
                )
            module: Any = jnp if isinstance(leaf, jax.core.Tracer) else np
            leaves.append(module.broadcast_to(module.asarray(leaf, float), shape))
        if self.probe and all(isinstance(leaf, np.ndarray) for leaf in leaves):
            _warn_if_opaque(self.mesh, *leaves)
        return leaves

    def _concrete(self, medium: Medium) -> tuple[float, np.ndarray]:
        leaves = self._leaves(medium)
        if not all(isinstance(leaf, np.ndarray) for leaf in leaves):
            raise InputError(
                "Got a traced medium. Only model(medium) works under jit, grad and vmap: call "
                "solve, factorize, restrict, linearize and jacobian outside them."
            )
        return medium.n, np.array(leaves)

    def _exterior(self, coefficients: np.ndarray) -> Exterior | None:
        return None

    def _transport(
        self, n: float, coefficients: np.ndarray, keep_modes: bool = False, saved: Saved = None
    ) -> Transport:
        check_values(*coefficients)
        exterior = self._exterior(coefficients)
        inner = Network(self._scheme(n), self._regions[0], coefficients, keep_modes, saved)
        return Transport(inner, exterior, coefficients)

    def _linearize(self, n: float, coefficients: np.ndarray, keep_modes: bool) -> Linearization:
        light = Light(self._transport(n, coefficients, keep_modes))
        if keep_modes:
            # Derivatives need the light everywhere, and the readings then come with it.
            light.inner.inflow()
        return Linearization(light)

    def _factorize(self, medium: Medium, saved: Saved) -> Factorization:
        n, coefficients = self._concrete(medium)
        inflows = len(self.mesh.faces.boundary) * self._pairs
        tabulate = self.roi is None and (self.engine != "nested" or inflows <= _FEW_INFLOWS)
        if tabulate:
            entries = self.mesh.cells.size * self._pairs * inflows
            self._require_memory(table_footprint(entries, bool(self.frequency_mhz)))
        transport = self._transport(n, coefficients, saved=saved)
        if tabulate:
            transport.inner.tabulate()
        return Factorization(self, medium, transport)


class RestrictedModel(Model):
    """A model whose medium may differ from `background` only in the mask `roi`.

    Readings and derivatives touch the region's cells alone, and derivatives are zero outside it.
    """

    background: Medium
    _fixed: np.ndarray
    _outside: Exterior | None

    def __init__(
        self, model: Model, background: Medium, roi: ArrayLike, _saved: Saved = None
    ) -> None:
        mask = as_mask(model.mesh, roi).copy()
        mask.flags.writeable = False
        vars(self).update({name: getattr(model, name) for name in _SETTINGS})
        vars(self).update(roi=mask, background=background, _schemes=model._schemes)
        n, fixed = self._concrete(background)
        self._require_memory()
        inner, outer = self._regions
        outside = None
        if outer is not None:
            network = Network(self._scheme(n), outer, fixed, saved=_saved)
            outside = Exterior(network, inner.pieces(self._pairs))
        vars(self).update(_fixed=fixed, _outside=outside)

    def _leaves(self, medium: Medium) -> list[Any]:
        leaves = super()._leaves(medium)
        if medium.n != self.background.n:
            raise InputError(
                f"The medium has n={medium.n:g}, and this model was restricted to a background "
                f"with n={self.background.n:g}. Restrict again with the new index."
            )
        return leaves

    def _exterior(self, coefficients: np.ndarray) -> Exterior | None:
        # Not equality: a round trip through a logarithm changes the last bit.
        changed = (abs(coefficients - self._fixed) > 1e-12 * abs(self._fixed)) & ~self.roi
        if changed.any():
            row, cell = np.argwhere(changed)[0]
            raise InputError(
                f"{('mua', 'mus', 'g')[row]} differs from the background in {changed[row].sum()} "
                f"cells outside the region: cell {cell} has {coefficients[row, cell]:.12g}, "
                f"expected {self._fixed[row, cell]:.12g}. Restrict to a larger roi, or use the "
                "full model."
            )
        return self._outside


def _frequency(value: float) -> float:
    frequency = number(value, "frequency_mhz")
    if frequency < 0:
        raise InputError(f"Got frequency_mhz={frequency:g}. Pass 0 for steady light, or more.")
    if frequency > 2e4:
        warnings.warn(
            f"frequency_mhz={frequency:g} is far above any instrument's. If that is in Hz, pass "
            f"{frequency / 1e6:g}.",
            UnitWarning,
            stacklevel=3,
        )
    if 0 < frequency < 1:
        warnings.warn(
            f"frequency_mhz={frequency:g} gives next to no phase lag. If that is in GHz, pass "
            f"{frequency * 1e3:g}.",
            UnitWarning,
            stacklevel=3,
        )
    return frequency


def _warn_if_opaque(mesh: Mesh, mua: np.ndarray, mus: np.ndarray, g: np.ndarray) -> None:
    if mua.min() < 1:
        return
    decay = np.sqrt(3 * mua * (mua + mus * (1 - g))).min() * np.ptp(mesh.points, axis=0).max()
    if decay > 300:
        warnings.warn(
            f"With mua of {mua.min():g}/mm and more, light fades by exp(-{decay:.0f}) across the "
            "body. Coefficients are in 1/mm: divide values per metre by 1000.",
            UnitWarning,
            stacklevel=4,
        )
