"""The user's arguments, checked before the first solve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from forward.mesh import as_mask
from forward.support.checks import choice, positive
from forward.support.errors import InputError
from inverse.assumptions import DETAIL_BY_CELL, DETAIL_BY_SPAN
from inverse.data.files import Measured
from inverse.data.observations import Observations, observe
from inverse.data.subject import Subject
from inverse.options import RULES, Options
from inverse.priors.choice import penalty_for
from inverse.priors.penalty import Penalty
from inverse.support import bounded, typical_cell
from inverse.unknowns.binding import bind, with_backdrop
from inverse.unknowns.maps import Map


@dataclass(frozen=True, eq=False)
class Setup:
    """Making one costs no solve.

    Attributes:
        blur: about the radius of the smallest detail that the probe shows, in mm.
        detail: the same, but at least what the cells can draw.
        rule: how to choose β, or None if it is given.
    """

    subject: Subject
    options: Options
    roi: np.ndarray | None
    observations: Observations
    unknowns: Map
    penalty: Penalty
    blur: float
    detail: float
    alpha: float
    rule: str | None


def subject_of(model: object, initial: object) -> Subject:
    return model if isinstance(model, Subject) else Subject.kind_of(model)(model, initial)


def pose(subject: Subject, data: ArrayLike | Measured, options: Options) -> Setup:
    """Check everything that can be checked before the first solve."""
    options = subject.checked(options)
    mesh = subject.mesh
    roi = region_of(subject, options.roi)
    alpha = positive(options.alpha, "alpha")
    rule = None
    if isinstance(options.beta, str):
        rule = choice(options.beta, "beta", RULES, " or a number")
    else:
        positive(options.beta, "beta", or_zero=True)
    choice(options.misfit, "misfit", ("log", "linear"))
    if options.fit_positions and mesh.dim == 1:
        raise InputError("A slab's optodes cannot move along its faces. Leave fit_positions out.")

    observations = observe(subject, data, options)
    channels = observations.rows.channels
    free = np.ones(len(mesh.volumes), bool) if roi is None else roi
    counted = np.where(channels.usable, observations.data, np.nan)
    subject.begin(counted, free, options.misfit == "linear")
    unknowns = bind(options.parameters, subject, free, options.unknowns, options.bounds)
    if options.outside is not None:
        unknowns = with_backdrop(unknowns, mesh, options.outside)

    cell = typical_cell(mesh)
    span = max(float(np.sqrt(np.mean(channels.distances**2))), cell)
    penalty = penalty_for(
        options.regularizer,
        bounded(mesh),
        unknowns,
        lambda x: subject.given(unknowns.coefficients(x)),
        span,
    )
    blur = DETAIL_BY_SPAN * span
    detail = max(blur, DETAIL_BY_CELL * cell)
    return Setup(subject, options, roi, observations, unknowns, penalty, blur, detail, alpha, rule)


def region_of(subject: Subject, roi: ArrayLike | None) -> np.ndarray | None:
    """The mask of the cells that may change: `roi`, or else the model's. None for all."""
    if roi is None:
        return subject.roi
    mask = as_mask(subject.mesh, roi)
    if subject.roi is not None and (mask & ~subject.roi).any():
        raise InputError(
            f"roi holds {np.sum(mask & ~subject.roi)} cells outside the region that the model was "
            "restricted to. Pass the full model, or a roi within model.roi."
        )
    return mask
