"""Reconstruction: one objective and one loop, with maps, regularisers and optimisers as parts."""

from inverse.differentiable import objective
from inverse.fitting import calibrate, reconstruct
from inverse.maps import Chromophores, Parametric, Regions
from inverse.region import propose_region
from inverse.regularizers import Smoothness, Tikhonov, TotalVariation
from inverse.result import Result
from inverse.support import DataWarning, RegionWarning

__all__ = [
    "Chromophores",
    "DataWarning",
    "Parametric",
    "RegionWarning",
    "Regions",
    "Result",
    "Smoothness",
    "Tikhonov",
    "TotalVariation",
    "calibrate",
    "objective",
    "propose_region",
    "reconstruct",
]
