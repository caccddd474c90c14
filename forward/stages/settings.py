"""What a model is built from, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

from forward.angles.directions import Directions, choose
from forward.cells.collocation import check_cartesian
from forward.engines import Layered
from forward.light.optodes import cover
from forward.mesh import Mesh, as_mask
from forward.probe import Probe, warn_if_in_metres
from forward.support.checks import choice, number
from forward.support.errors import InputError, UnitWarning, warn


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `Model`."""

    mesh: Mesh
    probe: Probe | None
    directions: int | Directions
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
            cover(mesh, probe)
        choose(self.directions, mesh.dim)
        if isinstance(engine, Layered):
            engine = Layered(as_mask(mesh, engine.first, "first"))
        else:
            choice(engine, "engine", ("nested", "layered"))
        choice(self.matching, "matching", ("average", "midpoint"))
        if choice(self.basis, "basis", ("normal", "xy")) == "xy" and mesh.dim > 1:
            check_cartesian(mesh, probe is not None and probe.light == "collimated")
        if isinstance(angular, Integral) and angular is not False and angular % 2 == 0 <= angular:
            angular = int(angular)
        else:
            otherwise = ", or an even degree such as 2"
            angular = choice(
                "all" if angular is None else angular, "angular", ("all", "auto"), otherwise
            )
        frequency = _frequency(self.frequency_mhz)
        vars(self).update(engine=engine, angular=angular, frequency_mhz=frequency)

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
