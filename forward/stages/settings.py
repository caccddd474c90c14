"""What a model is built from, checked once."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral
from typing import Any

from forward.angles.directions import choose
from forward.cells.collocation import check_cartesian
from forward.engines import Layered
from forward.light.optodes import Patches, cover
from forward.mesh import Mesh, as_mask
from forward.probe import Probe, warn_if_in_metres
from forward.support.checks import choice, number
from forward.support.errors import InputError, UnitWarning, warn


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `Model`."""

    mesh: Mesh
    probe: Probe | None
    directions: Any
    frequency_mhz: float
    engine: str | Layered
    basis: str
    matching: str
    angular: str | int | None

    def __post_init__(self) -> None:
        mesh, probe, engine, angular = self.mesh, self.probe, self.engine, self.angular
        if not isinstance(mesh, Mesh) or not isinstance(probe, Probe | None):
            raise InputError(
                f"Got a {type(mesh).__name__} and a {type(probe).__name__}. Call Model "
                "with a Mesh and a Probe."
            )
        if probe is not None:
            warn_if_in_metres(mesh, probe)
            _ = self.patches
        if self.directions is None:
            vars(self)["directions"] = 48 if mesh.dim == 3 else 24
        choose(self.directions, mesh.dim)
        if isinstance(engine, Layered):
            engine = Layered(as_mask(mesh, engine.first, "first"))
        else:
            choice(engine, "engine", ("nested", "layered"))
        choice(self.matching, "matching", ("average", "midpoint"))
        choice(self.basis, "basis", ("normal", "xy"))
        if mesh.dim == 3 and not self.symmetric:
            raise InputError("The paper's basis and matching are for 2D. In 3D, leave both out.")
        if angular is None:
            angular = "auto" if mesh.dim == 3 else "all"
        if self.basis == "xy" and mesh.dim == 2:
            check_cartesian(mesh, probe is not None and probe.light == "collimated")
        if isinstance(angular, Integral) and angular is not False and angular % 2 == 0 <= angular:
            angular = int(angular)
        else:
            otherwise = ", or an even degree such as 2"
            angular = choice(angular, "angular", ("all", "auto"), otherwise)
        frequency = _frequency(self.frequency_mhz)
        vars(self).update(engine=engine, angular=angular, frequency_mhz=frequency)

    @cached_property
    def patches(self) -> tuple[Patches, Patches]:
        return cover(self.mesh, self.require_probe())

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def symmetric(self) -> bool:
        """Whether cells are symmetric elements. In 1D, the paper's collocation is the same."""
        return self.mesh.dim == 1 or (self.basis, self.matching) == ("normal", "average")

    def require_probe(self) -> Probe:
        if self.probe is None:
            raise InputError(
                "This model has no probe. Pass one to Model, or give an inflow: "
                "model.factorize(medium).solve(inflow)."
            )
        return self.probe


def _frequency(value: float) -> float:
    frequency = number(value, "frequency_mhz")
    if frequency < 0:
        raise InputError(f"Got frequency_mhz={frequency:g}. Pass 0 for steady light, or more.")
    if frequency > 2e4:
        slip = f"is far above any instrument's. If that is in Hz, pass {frequency / 1e6:g}"
    elif 0 < frequency < 1:
        slip = f"gives next to no phase lag. If that is in GHz, pass {frequency * 1e3:g}"
    else:
        return frequency
    warn(f"frequency_mhz={frequency:g} {slip}.", UnitWarning)
    return frequency
