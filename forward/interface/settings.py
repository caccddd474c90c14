"""What a model is built from, checked once."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from forward.angles.directions import Directions, choose
from forward.cells.collocation import check_cartesian
from forward.engines import Layered
from forward.mesh import Mesh, PlaneLayers, as_mask
from forward.probe import Probe, Sinusoids, unit_doubts
from forward.support.checks import choice, number
from forward.support.doubts import Doubt, Report
from forward.support.errors import InputError, UnitWarning
from forward.timing.base import Response, Timing, response_arrays
from forward.timing.gates import Gates, gate_edges, late_response_doubts
from forward.timing.moments import Moments


class Settings:
    """The arguments of `Model`, each checked, and with its default filled in.

    Only the signature of `Model` lists them. Whatever stores, hashes or copies a model asks
    `arguments` or `given`.
    """

    def __init__(self, given: Mapping[str, Any], report: Report) -> None:
        self.mesh: Mesh = given["mesh"]
        self.probe: Probe | None = given["probe"]
        mesh = self.mesh
        if not isinstance(mesh, Mesh) or not isinstance(self.probe, Probe | None):
            raise InputError(
                f"Got a {type(mesh).__name__} and a {type(self.probe).__name__}. Call Model "
                "with a Mesh and a Probe."
            )
        if self.probe is not None:
            report(unit_doubts(mesh, self.probe))
        self.n_outside = number(given["n_outside"], "n_outside")
        self._check_layers()
        self.directions = _directions(given["directions"], mesh)
        self.engine = _engine(given["engine"], mesh)
        self.matching = choice(given["matching"], "matching", ("average", "midpoint"))
        self.basis = choice(given["basis"], "basis", ("normal", "xy"))
        if mesh.dim == 3 and not self.symmetric:
            raise InputError("The paper's basis and matching are for 2D. In 3D, leave both out.")
        if self.basis == "xy" and mesh.dim == 2:
            check_cartesian(mesh, self.probe is not None and self.probe.light == "collimated")
        self.angular = _angular(given["angular"], mesh.dim)
        self.split = _split(given["split"], mesh)
        self.frequency_mhz = _frequency(given["frequency_mhz"], report)
        edges = given["gates_ns"]
        self.gates_ns = None if edges is None else gate_edges(edges, report)
        self.irf = None if given["irf"] is None else response_arrays(given["irf"])
        self.moments: bool = given["moments"]
        self.timing = self._timing(report)
        self._left_open = {name: value is None for name, value in given.items()}

    def arguments(self) -> dict[str, Any]:
        """Every argument by name, with the value that is in use."""
        return {name: getattr(self, name) for name in self._left_open}

    def given(self) -> dict[str, Any]:
        """The same, but with None where the default was taken: on another mesh it may differ."""
        return {
            name: None if self._left_open[name] else value
            for name, value in self.arguments().items()
        }

    def _check_layers(self) -> None:
        """What only plane layers take, and what they do not."""
        if self.n_outside < 1:
            raise InputError(f"n_outside is a refractive index, 1 or more, got {self.n_outside:g}.")
        if isinstance(self.mesh, PlaneLayers):
            if self.probe is None:
                raise InputError("Plane layers need a probe: pass a Probe, or Probe.sinusoids.")
        elif isinstance(self.probe, Sinusoids):
            raise InputError("Probe.sinusoids needs a body without sides. Use Mesh.layers.")
        elif self.n_outside != 1:
            raise InputError(
                "n_outside is for Mesh.layers. On other meshes, leave it out, and give the "
                "medium's n relative to the outside."
            )

    def _timing(self, report: Report) -> Timing | None:
        """What is read of a pulse; None for steady or modulated light."""
        if not isinstance(self.moments, bool | np.bool_):
            raise InputError(f"moments is {self.moments!r:.60}. Pass True or False.")
        edges = self.gates_ns
        probe = self.probe
        if sum([edges is not None, self.moments, self.frequency_mhz > 0]) > 1:
            raise InputError(
                "Give only one of frequency_mhz, gates_ns and moments, and a model for each."
            )
        if edges is None and not self.moments:
            if self.irf is not None:
                raise InputError("irf is for pulsed light. Give gates_ns too, or moments=True.")
            return None
        pairs = (len(probe.sources), len(probe.detectors)) if probe else (1, 1)
        response = Response.of(self.irf, edges, pairs, report)
        if edges is None:
            return Moments(float(np.ptp(self.mesh.points, axis=0).max()), response)
        gates = Gates(edges, response, sharp=isinstance(self.mesh, PlaneLayers))
        report(late_response_doubts(edges, response))
        return gates

    @property
    def steady(self) -> bool:
        return self.timing is None and not self.frequency_mhz

    @property
    def in_series(self) -> bool:
        """Whether a pulse comes from one real factorisation, as it does in a volume. Slabs and
        plane layers are exact in cells of any thickness, and in 2D a solve for each node is cheap.
        """
        return self.timing is not None and self.mesh.lattice is not None

    @property
    def terms(self) -> int:
        """How many fields make up each optode's light: one for each node of a pulse, else one."""
        return len(self.timing.laplace) if self.timing else 1

    @property
    def solves(self) -> int:
        """How many factorisations give those."""
        return 1 if self.in_series else self.terms

    @property
    def itemsize(self) -> int:
        """The bytes of a number in a solve, which is real or complex."""
        return 8 if self.steady or self.in_series else 16

    @cached_property
    def direction_count(self) -> int:
        """How many directions there are, once a count has been rounded up to a set.

        On plane layers it is the least that was asked for, or 0.
        """
        if isinstance(self.mesh, PlaneLayers):
            return self.directions or 0
        return len(choose(self.directions, self.mesh.dim))

    @property
    def reading_shape(self) -> tuple[int, ...]:
        probe = self.require_probe()
        pairs = len(probe.sources), len(probe.detectors)
        return (*pairs, self.timing.count) if self.timing else pairs

    @property
    def symmetric(self) -> bool:
        """Whether cells are symmetric elements. In 1D, the paper's collocation is the same."""
        return self.mesh.dim == 1 or (self.basis, self.matching) == ("normal", "average")

    def require_layers(self) -> PlaneLayers:
        if not isinstance(self.mesh, PlaneLayers):
            raise InputError(f"This needs a model on Mesh.layers, and got one on {self.mesh}.")
        return self.mesh

    @property
    def follows_optodes(self) -> bool:
        """Whether the solver works from the optodes outwards, in 3D. If not, it treats all walls
        alike and as releases without `split` did, whose files so give the readings that they gave.
        """
        return bool(self.split) and self.probe is not None and self.mesh.dim == 3

    def require_probe(self) -> Probe:
        if self.probe is None:
            raise InputError(
                "This model has no probe. Pass one to Model, or give an inflow: "
                "model.factorize(medium).solve(inflow)."
            )
        return self.probe


def _directions(value: int | Directions | None, mesh: Mesh) -> Any:
    if isinstance(mesh, PlaneLayers):
        if not (value is None or (isinstance(value, Integral) and int(value) > 0)):
            raise InputError(
                f"Got directions={value!r:.60}. Plane layers have sets of their own: pass the "
                "least count, or nothing."
            )
        return value
    if value is None:
        return 48 if mesh.dim == 3 else 24
    choose(value, mesh.dim)
    return value


def _engine(value: str | Layered, mesh: Mesh) -> str | Layered:
    if isinstance(value, Layered):
        return Layered(as_mask(mesh, value.first, "first"))
    return choice(value, "engine", ("nested", "layered"))


def _angular(value: object, dim: int) -> str | int:
    if value is None:
        return "auto" if dim == 3 else "all"
    if isinstance(value, Integral) and value is not False:
        degree = int(value)
        if degree >= 0 and degree % 2 == 0:
            return degree
    return choice(value, "angular", ("all", "auto"), ", or an even degree such as 2")


def _split(value: object, mesh: Mesh) -> str | bool:
    if value is None:
        return "auto" if mesh.lattice else False
    if value is False or value is np.False_:
        return False
    return choice(value, "split", ("auto", "fine"), ", or False")


def _frequency(value: float, report: Report) -> float:
    frequency = number(value, "frequency_mhz")
    if frequency < 0:
        raise InputError(f"Got frequency_mhz={frequency:g}. Pass 0 for steady light, or more.")
    if frequency > 2e4:
        slip = f"is far above any instrument's. If that is in Hz, pass {frequency / 1e6:g}"
    elif 0 < frequency < 1:
        slip = f"gives next to no phase lag. If that is in GHz, pass {frequency * 1e3:g}"
    else:
        return frequency
    report([Doubt("unit of frequency", f"frequency_mhz={frequency:g} {slip}.", UnitWarning)])
    return frequency
