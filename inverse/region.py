"""Where a change lies: a region of interest from a linearised image of the whole body."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from forward.medium import Medium
from forward.support.checks import positive
from forward.support.errors import InputError
from inverse.linearized import Linearized
from inverse.problem import Problem
from inverse.spectrum import SIGNIFICANT
from inverse.support import extent


def propose_region(
    model: Any,
    data: Any,
    initial: Medium,
    *,
    unknowns: Sequence[str] = ("mua",),
    noise: Any = "auto",
    phase_noise: Any = "auto",
    reference: Any = None,
    fit_gains: bool = False,
    robust: bool = False,
    threshold: float = 0.3,
    margin: float | None = None,
) -> np.ndarray:
    """A mask `(cells,)` for `roi`, from one Jacobian of the whole body (Case I).

    Args:
        threshold: cells count where the linearised change reaches this share of the largest.
        margin: cells this near to those, in mm, are added. The default is a twelfth of the body's
            extent.

    The other arguments are those of `reconstruct`. Raises if the data show no change.
    """
    options = dict(locals())
    del options["threshold"], options["margin"]
    if not positive(threshold, "threshold") < 1:
        raise InputError(f"threshold is a share of the largest change: below 1, got {threshold}.")
    if getattr(model, "roi", None) is not None:
        options["model"] = model.replace()
    problem = Problem(**options)
    reach = extent(model.mesh) / 12 if margin is None else positive(margin, "margin", or_zero=True)
    problem.check_memory()
    plan = Linearized(problem, problem.prepare(), "auto")
    if plan.evidence < SIGNIFICANT:
        raise InputError(
            "The data do not differ from the initial medium's by more than their noise, so there "
            "is no region to propose. Check that data and reference are not the same measurement."
        )
    change = np.abs(plan.target).reshape(len(problem.map.names), -1).max(axis=0)
    centers = model.mesh.centers
    return KDTree(centers[change >= threshold * change.max()]).query(centers)[0] <= reach
