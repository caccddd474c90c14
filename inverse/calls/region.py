"""A region of interest, from one linearised image of the whole body."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.support.checks import positive
from forward.support.doubts import give
from forward.support.errors import InputError
from inverse.assumptions import MATERIAL, SIGNIFICANT
from inverse.data.files import Measured
from inverse.data.model import ForwardModel
from inverse.data.tissue import Media, Tissue, require_tissue
from inverse.options import Options, takes_options
from inverse.problem.evaluator import Evaluator
from inverse.problem.linearized import survey
from inverse.problem.plan import plan
from inverse.problem.setup import pose
from inverse.unknowns.maps import FieldMap
from inverse.verdict.judgement import doubts_of_the_model


@takes_options(without=("roi", "outside"))
def propose_region(
    model: ForwardModel,
    data: ArrayLike | Measured,
    initial: Media,
    *,
    threshold: float = MATERIAL,
    margin: float | None = None,
    **options: Any,
) -> np.ndarray:
    """A mask `(cells,)` for `roi`, from one Jacobian of the whole body (Case I).

    Args:
        threshold: cells count where the linearised change reaches this share of the largest.
        margin: cells this near to those, in mm, are added. The default is an eighth of the rms
            distance from source to detector, and at least a cell and a half.

    The other arguments are those of `reconstruct`. Raises if the data show no change.
    """
    if not positive(threshold, "threshold") < 1:
        raise InputError(f"threshold is a share of the largest change: below 1, got {threshold}.")
    require_tissue(model, "propose_region")
    whole = model if getattr(model, "roi", None) is None else model.replace()
    setup = pose(Tissue(whole, initial), data, Options(**options))
    if not isinstance(setup.unknowns, FieldMap):
        raise InputError("A Parametric map has no image to take a region from. Leave it out.")
    reach = setup.detail if margin is None else positive(margin, "margin", or_zero=True)
    evaluator = Evaluator(setup)
    problem = evaluator.problem
    give(doubts_of_the_model(problem, evaluator.light(problem.start)))
    found = plan(*survey(evaluator, problem.start, problem.as_given()))
    if found.evidence < SIGNIFICANT:
        raise InputError(
            "The data do not differ from the initial medium's by more than their noise, so there "
            "is no region to propose. Check that data and reference are not the same measurement."
        )
    change = np.abs(setup.unknowns.image(found.target)).max(axis=0)
    centers = model.mesh.centers
    return KDTree(centers[change >= threshold * change.max()]).query(centers)[0] <= reach
