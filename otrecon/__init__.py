"""Optical tomography on the radiative transport equation.

The names in `__all__`, with their documented members, are the supported interface. Lengths are in
mm and coefficients in 1/mm. Importing otrecon switches JAX to 64-bit floats.
"""

from otrecon import _shadowing  # noqa: F401

# isort: split
from forward.directions import Directions
from forward.errors import InputError, ResolutionWarning, UnitWarning
from forward.medium import Medium
from forward.mesh import Mesh
from forward.probe import Probe
from inverse.result import Result
from otrecon import phantoms
from otrecon.io import (
    Extinction,
    Measurements,
    NirfastSet,
    read_extinction,
    read_measurements,
    read_nirfast,
    read_optodes,
    write_measurements,
    write_vtu,
)
from otrecon.io.archive import archive_versions
from otrecon.io.store import checkpoint, load, save
from otrecon.noise import add_noise
from otrecon.plots import plot
from otrecon.scores import Scores, score

__version__ = "0.1.0"

__all__ = [
    "Directions",
    "Extinction",
    "InputError",
    "Measurements",
    "Medium",
    "Mesh",
    "NirfastSet",
    "Probe",
    "ResolutionWarning",
    "Result",
    "Scores",
    "UnitWarning",
    "add_noise",
    "archive_versions",
    "checkpoint",
    "load",
    "phantoms",
    "plot",
    "read_extinction",
    "read_measurements",
    "read_nirfast",
    "read_optodes",
    "save",
    "score",
    "write_measurements",
    "write_vtu",
]
