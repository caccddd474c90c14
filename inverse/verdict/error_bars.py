"""How sure the fitted values are."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from inverse.assumptions import MATERIAL, NEGLIGIBLE, SPOT_SPREAD
from inverse.linear.least_squares import Squares
from inverse.linear.spectrum import DRAWS, Spectrum, Visible
from inverse.linear.whitening import Whitening
from inverse.priors.integral import Integral
from inverse.problem.plan import Plan
from inverse.support import typical_cell
from inverse.unknowns.maps import FieldMap
from inverse.verdict.findings import Findings
from inverse.verdict.scant import widening
from inverse.verdict.spots import Spots


def error_bars(findings: Findings) -> dict[str, Any]:
    """A Result's `std` and `deviations`: the image's rms errors under a Gaussian posterior, with
    light linearised."""
    x = findings.point.x
    unknowns = findings.problem.unknowns
    prior = _spots_anywhere(findings)
    if prior is None:
        mean = x
        std, root = _laplace(findings.plan)
    else:
        mean, std, root = posterior(findings.plan.system.squares, prior)
    if root is None or not isinstance(unknowns, FieldMap):
        return {"std": unknowns.spreads(x, std)}
    # The draws give the correlations. Each entry's own size is known more closely.
    root *= std / (np.linalg.norm(root, axis=0) + 1e-300)
    if prior is not None:
        # The image is not this posterior's mean. What the regulariser held back is an error too.
        std = np.hypot(std, mean - x)
        root = np.vstack([root, mean - x])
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
    mesh = problem.subject.mesh
    # A target may be as small as the probe's blur, however large the cells.
    spots = Spots.of(mesh, unknowns.free, problem.blur, rim=typical_cell(mesh))
    field = spots.random_field()
    field.resize(unknowns.parts, field.shape[1])
    levels = sparse.eye_array(unknowns.size, format="csc")[:, unknowns.is_level]
    levels = sparse.hstack([levels, findings.plan.linear.visible.prior.cheap])
    mixtures = np.eye(len(unknowns.names))
    if findings.shows_change:
        means = spots.means(penalty.details(findings.point.x).ravel()[~unknowns.is_level])
        place = int(np.abs(means).max(axis=0).argmax())
        strongest = means[:, place]
        mixtures = np.c_[strongest, MATERIAL * np.abs(strongest).max() * mixtures]
        mean = np.zeros(unknowns.size)
        mean[~unknowns.is_level] = np.kron(strongest, spots.weights(place))
        squares = findings.plan.system.squares
        mixtures *= dimming(squares, sparse.kron(mixtures, field), levels, mean)
    anywhere = sparse.kron(SPOT_SPREAD * mixtures, field)
    return sparse.csr_array(sparse.hstack([anywhere, levels]))


def dimming(
    squares: Squares, factor: sparse.sparray, levels: sparse.sparray, mean: np.ndarray
) -> float:
    """How many times as strong a spot is as its image, whose value the weights `mean` take.

    Under the prior s × `factor`, an image keeps the share ρ(s) of that value: one less its
    posterior over its prior variance. This is the s for which s ρ(s) = 1, and at most ten.
    """
    whiten = Whitening.of(np.ones(len(squares.root)), _effects(squares, levels))
    effects = whiten(_effects(squares, factor))
    power, axes = linalg.eigh(effects @ effects.T, driver="evd")
    amounts = mean @ factor
    shown = (effects @ amounts @ axes) ** 2 / (amounts @ amounts + 1e-300)

    def excess(s: float) -> float:
        kept = np.sum(shown / (s**-2 + np.maximum(power, 0)))
        return s * float(np.clip(kept, NEGLIGIBLE, 1)) - 1

    return float(optimize.brentq(excess, 0.5, 2 / NEGLIGIBLE))


def posterior(
    squares: Squares, factor: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean and standard deviations `(size,)`, and draws `(count, size)` about that mean.

    With the prior covariance L Lᵀ and A L = U S Vᵀ, the posterior's is
    L (I - V S² (I + S²)⁻¹ Vᵀ) Lᵀ, and its mean L V S (I + S²)⁻¹ Uᵀ y.
    """
    patterns, sizes, axes = linalg.svd(_effects(squares, factor), full_matrices=False)
    left = 1 / (1 + sizes**2)
    images = factor @ axes.T
    mean = images @ (sizes * left * (squares.seen @ patterns))
    unseen = (factor**2).sum(axis=1) - np.einsum("cm,cm->c", images, images)
    variance = np.maximum(unseen, 0) + np.einsum("cm,cm,m->c", images, images, left)
    amounts = np.random.default_rng(0).normal(size=(factor.shape[1], DRAWS))
    draws = factor @ amounts - images * (1 - np.sqrt(left)) @ (axes @ amounts)
    return mean, np.sqrt(variance), draws.T / np.sqrt(DRAWS)


def _effects(squares: Squares, factor: sparse.sparray) -> np.ndarray:
    """A L."""
    return np.asarray(squares.root @ (factor.T @ squares.images.T).T)
