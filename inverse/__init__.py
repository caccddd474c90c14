"""Reconstruction: one objective and one loop, with maps, regularisers and optimisers as parts."""

from inverse.calls.calibrate import calibrate
from inverse.calls.differentiable import objective
from inverse.calls.reconstruct import reconstruct
from inverse.calls.region import propose_region
from inverse.calls.series import reconstruct_series
from inverse.calls.spread import point_spread
from inverse.calls.stack import fit_stack
from inverse.calls.stripes import fit_stripes
from inverse.priors.regularizers import Smoothness, Tikhonov, TotalVariation
from inverse.result import Fits, PointSpread, Result, Series
from inverse.support import DataWarning, RegionWarning
from inverse.unknowns.choices import Chromophores, Parametric, Regions

__all__ = [
    "Chromophores",
    "DataWarning",
    "Fits",
    "Parametric",
    "PointSpread",
    "RegionWarning",
    "Regions",
    "Result",
    "Series",
    "Smoothness",
    "Tikhonov",
    "TotalVariation",
    "calibrate",
    "fit_stack",
    "fit_stripes",
    "objective",
    "point_spread",
    "propose_region",
    "reconstruct",
    "reconstruct_series",
]
