"""Optical tomography on the radiative transport equation.

The names in `__all__`, with their documented members, are the supported interface. Lengths are in
mm and coefficients in 1/mm. Importing otrecon switches JAX to 64-bit floats.
"""

from otrecon import _shadowing  # noqa: F401

# isort: split
from forward.accuracy import discretisation_error
from forward.angles.directions import Directions
from forward.correlation import Correlation
from forward.emission import Bioluminescence, Fluorescence
from forward.engines import Layered
from forward.interface.linearization import Jacobian, Linearization
from forward.light.phase import amplitude, phase_lag
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.solution import Solution
from forward.stages.factorization import Factorization
from forward.support.errors import InputError, ResolutionWarning, UnitWarning
from inverse import (
    Chromophores,
    DataWarning,
    Fits,
    Parametric,
    PointSpread,
    Regions,
    RegionWarning,
    Result,
    Series,
    Smoothness,
    Tikhonov,
    TotalVariation,
    calibrate,
    fit_stack,
    fit_stripes,
    objective,
    point_spread,
    propose_region,
    reconstruct,
    reconstruct_series,
)
from otrecon import paper, phantoms
from otrecon._version import __version__
from otrecon.anatomy.anatomy import Anatomy
from otrecon.anatomy.atlas import atlas
from otrecon.anatomy.published import tissue
from otrecon.brain.imager import BrainImager
from otrecon.brain.series import BrainSeries
from otrecon.histograms import GatedCounts, gate_histograms
from otrecon.io import (
    Extinction,
    Measurements,
    NirfastSet,
    Recording,
    read_anatomy,
    read_correlation,
    read_extinction,
    read_landmarks,
    read_measurements,
    read_mesh,
    read_nirfast,
    read_optodes,
    read_recording,
    write_measurements,
    write_nifti,
    write_vtu,
)
from otrecon.io.archive import archive_versions
from otrecon.io.store import checkpoint, load, save
from otrecon.noise import add_noise
from otrecon.plots import plot
from otrecon.plots.brain import plot_surface
from otrecon.scores import Scores, score
from otrecon.sphere import sphere_readings
from otrecon.study import run_study

__all__ = [
    "Anatomy",
    "Bioluminescence",
    "BrainImager",
    "BrainSeries",
    "Chromophores",
    "Correlation",
    "DataWarning",
    "Directions",
    "Extinction",
    "Factorization",
    "Fits",
    "Fluorescence",
    "GatedCounts",
    "InputError",
    "Jacobian",
    "Layered",
    "Linearization",
    "Measurements",
    "Medium",
    "Mesh",
    "Model",
    "NirfastSet",
    "Parametric",
    "PointSpread",
    "Probe",
    "Recording",
    "RegionWarning",
    "Regions",
    "ResolutionWarning",
    "Result",
    "Scores",
    "Series",
    "Smoothness",
    "Solution",
    "Tikhonov",
    "TotalVariation",
    "UnitWarning",
    "__version__",
    "add_noise",
    "amplitude",
    "archive_versions",
    "atlas",
    "calibrate",
    "checkpoint",
    "discretisation_error",
    "fit_stack",
    "fit_stripes",
    "gate_histograms",
    "load",
    "objective",
    "paper",
    "phantoms",
    "phase_lag",
    "plot",
    "plot_surface",
    "point_spread",
    "propose_region",
    "read_anatomy",
    "read_correlation",
    "read_extinction",
    "read_landmarks",
    "read_measurements",
    "read_mesh",
    "read_nirfast",
    "read_optodes",
    "read_recording",
    "reconstruct",
    "reconstruct_series",
    "run_study",
    "save",
    "score",
    "sphere_readings",
    "tissue",
    "write_measurements",
    "write_nifti",
    "write_vtu",
]
