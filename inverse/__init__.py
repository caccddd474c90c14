"""Reconstruction: one objective and one loop, with maps, regularisers and optimisers as parts."""

from inverse.api import calibrate, reconstruct
from inverse.differentiable import objective
from inverse.parameters.maps import Chromophores, Parametric, Regions
from inverse.priors.regularizers import Smoothness, Tikhonov, TotalVariation
from inverse.region import propose_region
from inverse.result import Result, Series
from inverse.series import reconstruct_series
from inverse.support import DataWarning, RegionWarning

__all__ = [
    "Chromophores",
    "DataWarning",
    "Parametric",
    "RegionWarning",
    "Regions",
    "Result",
    "Series",
    "Smoothness",
    "Tikhonov",
    "TotalVariation",
    "calibrate",
    "objective",
    "propose_region",
    "reconstruct",
    "reconstruct_series",
]
