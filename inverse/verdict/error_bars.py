"""How sure the fitted values are."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from inverse.assumptions import MATERIAL, SPOT_SPREAD
from inverse.linear.least_squares import Squares
from inverse.linear.spectrum import DRAWS, Spectrum, Visible
from inverse.priors.integral import Integral
from inverse.problem.plan import Plan
from inverse.unknowns.maps import FieldMap
from inverse.verdict.findings import Findings
from inverse.verdict.scant import widening
from inverse.verdict.spots import Spots


def error_bars(findings: Findings) -> dict[str, Any]:
    """A Result's `std` and `deviations`: those of a Gaussian posterior, with light linearised."""
    x = findings.point.x
    unknowns = findings.problem.unknowns
    prior = _spots_anywhere(findings)
    if prior is None:
        std, root = _laplace(findings.plan)
    else:
        std, root = posterior(findings.plan.system.squares, prior)
    if root is None or not isinstance(unknowns, FieldMap):
        return {"std": unknowns.spreads(x, std)}
    # The draws give the correlations. Each entry's own size is known more closely.
    root *= std / (np.linalg.norm(root, axis=0) + 1e-300)
    rates = unknowns.rates(x)
    by_cell = np.stack([(rates * unknowns.image(row)).astype(np.float32) for row in root], axis=1)
    deviations = dict(zip(unknowns.names, by_cell, strict=True))
    return {"std": unknowns.spreads(x, std), "deviations": deviations}


def _laplace(plan: Plan) -> tuple[np.ndarray, np.ndarray | None]:
    """Under the regulariser itself: standard deviations `(size,)`, and draws `(count, size)`."""
    linear = plan.linear
    visible = Visible.of(linear.jacobian, linear.problem.penalty.bound(linear.point.x))
    spectrum = Spectrum.of(visible, plan.whiten)
    std = widening(plan) * np.sqrt(spectrum.variance(plan.system.weight))
    is_field = isinstance(linear.problem.unknowns, FieldMap)
    return std, spectrum.root(plan.system.weight) if is_field else None


def _spots_anywhere(findings: Findings) -> sparse.csr_array | None:
    """A factor `(size, count)` of a prior's covariance; None if the regulariser should serve.

    Total variation, and any prior of an empty image, is fitted to that image. It would vouch for
    its shape, and for every place where it is flat. This prior expects a spot like the strongest
    anywhere, or else one of order one; a fainter one in any mixture of unknowns; and any level.
    """
    problem = findings.problem
    penalty = problem.penalty
    unknowns = problem.unknowns
    if not (problem.rule and isinstance(penalty, Integral) and isinstance(unknowns, FieldMap)):
        return None
    if not unknowns.per_cell or (penalty.quadratic and findings.shows_change):
        return None
    spots = Spots.of(problem.subject.mesh, unknowns.free, problem.detail)
    mixtures = np.eye(len(unknowns.names))
    if findings.shows_change:
        means = spots.means(penalty.details(findings.point.x).ravel()[~unknowns.is_level])
        strongest = means[:, np.abs(means).max(axis=0).argmax()]
        mixtures = np.c_[strongest, MATERIAL * np.abs(strongest).max() * mixtures]
    field = spots.random_field()
    field.resize(unknowns.parts, field.shape[1])
    levels = sparse.eye_array(unknowns.size, format="csc")[:, unknowns.is_level]
    tissues = findings.plan.linear.visible.prior.cheap
    anywhere = sparse.kron(SPOT_SPREAD * mixtures, field)
    return sparse.csr_array(sparse.hstack([anywhere, levels, tissues]))


def posterior(squares: Squares, factor: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations `(size,)` and draws `(count, size)`, for the prior covariance L Lᵀ.

    With A L = U S Vᵀ, the posterior's is L (I - V S² (I + S²)⁻¹ Vᵀ) Lᵀ.
    """
    effects = squares.root @ (factor.T @ squares.images.T).T
    _, sizes, axes = linalg.svd(effects, full_matrices=False)
    left = 1 / (1 + sizes**2)
    images = factor @ axes.T
    unseen = (factor**2).sum(axis=1) - np.einsum("cm,cm->c", images, images)
    variance = np.maximum(unseen, 0) + np.einsum("cm,cm,m->c", images, images, left)
    amounts = np.random.default_rng(0).normal(size=(factor.shape[1], DRAWS))
    draws = factor @ amounts - images * (1 - np.sqrt(left)) @ (axes @ amounts)
    return np.sqrt(variance), draws.T / np.sqrt(DRAWS)
