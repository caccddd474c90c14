"""Where an image can be believed."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from inverse.assumptions import DETAIL_BY_CELL, MATERIAL, NEGLIGIBLE, SIGNIFICANT
from inverse.evidence.terms import Covariance
from inverse.linear.least_squares import Squares
from inverse.linear.spectrum import safe_weight
from inverse.problem.linearized import Linearized
from inverse.problem.setup import Setup
from inverse.support import typical_cell
from inverse.unknowns.maps import FieldMap
from inverse.verdict.findings import Findings, details
from inverse.verdict.spots import Spots


def sensitivity(findings: Findings) -> np.ndarray | None:
    """`(cells,)`, from 0 to 1: the least of `recovered`, `_clear` and `breadth`."""
    plan = findings.plan
    problem = findings.problem
    unknowns = problem.unknowns
    x = findings.point.x
    if not isinstance(unknowns, FieldMap):
        return None
    squares = plan.system.squares
    if unknowns.backdrop is not None:
        squares = squares.apart_from(unknowns.is_level)
        x = x[~unknowns.is_level]
        unknowns = unknowns.region_alone
    seen = recovered(plan.linear, squares, findings.covariance, x)
    if unknowns.per_cell and findings.shows_change:
        spots = Spots.of(problem.subject.mesh, unknowns.free, problem.detail)
        clear = _clear(squares, unknowns, spots, np.abs(spots.means(x)).max() / 2)
        broad = breadth(problem, spots, findings.point.x)
        seen[unknowns.free] = np.min([seen[unknowns.free], clear, broad], axis=0)
    return seen


def recovered(
    linear: Linearized, squares: Squares, covariance: Covariance, x: np.ndarray
) -> np.ndarray:
    """`(cells,)`, how much of a uniform change a plain linear image would recover in each.

    That is V Aᵀ (A V Aᵀ + 1 / variance)⁻¹ A 1, with V the inverse volumes. The variance expects
    details as strong as those of x, and of the size that the probe resolves.
    """
    problem = linear.problem
    assert isinstance(problem.unknowns, FieldMap)
    unknowns = problem.unknowns.region_alone
    # A level is far easier to see than a detail, and so says nothing of how faint one could be.
    shown = details(problem, x) if unknowns.per_cell and unknowns.free.all() else x
    expected = np.abs(shown).max() ** 2 * (2 * problem.detail) ** problem.subject.mesh.dim
    variance = max(expected, _least_variance(linear, covariance))
    spread = 1 / unknowns.metric
    power, axes = linalg.eigh(squares.gram(spread), driver="evd")
    filters = 1 / (np.maximum(power, 0) + safe_weight(1 / variance, power[-1]))
    seen = axes * filters @ (axes.T @ squares.times(unknowns.uniform))
    shares = spread * np.sum(squares.transposed(seen) * unknowns.uniform, axis=1)
    return np.asarray(np.clip(unknowns.image(shares).max(axis=0), 0, 1))


def _least_variance(linear: Linearized, covariance: Covariance) -> float:
    """Of a prior, per volume, under which a change would be clear of the noise.

    So an empty image still tells where one would have shown. Errors that were set aside may hide
    it, the more so the larger they are.
    """
    noise = linear.problem.errors.noise_alone(covariance)
    plain = linear.whitening(noise, linear.point.x)
    loudest = _loudest(linear.squares(plain), 1 / linear.problem.unknowns.metric)
    hidden = 1 + covariance.shared.sum() / noise.scatter.sum()
    return 1 / (NEGLIGIBLE**2 * loudest * hidden + 1e-100)


def _clear(squares: Squares, unknowns: FieldMap, spots: Spots, strength: float) -> np.ndarray:
    """`(free cells,)`, χ² / (χ² + SIGNIFICANT) of a spot of this strength about each.

    The spot is in whichever coefficient shows least, while the others may change there as much.
    With G the Gram matrix of their whitened effects, that χ² is 1 / (G + I)⁻¹[k, k] - 1.
    """
    by_field = np.split(squares.images, len(unknowns.names), axis=1)
    drives = unknowns.drives
    effects = []
    for coefficient in dict.fromkeys(drives):
        images = sum(part for part, own in zip(by_field, drives, strict=True) if own == coefficient)
        effects.append(strength * squares.root @ spots.sums(np.asarray(images)))
    gram = np.einsum("krs,lrs->skl", effects, effects)
    ridge = (1 + 1e-12 * gram.max(axis=(1, 2), keepdims=True)) * np.eye(len(effects))
    left = np.diagonal(np.linalg.inv(gram + ridge), axis1=1, axis2=2)
    squared = np.maximum(1 / left.max(axis=1) - 1, 0)
    return np.asarray(squared / (squared + SIGNIFICANT))[spots.of_cell]


def breadth(problem: Setup, spots: Spots, x: np.ndarray) -> np.ndarray:
    """`(free cells,)`: in a spike by an optode, the mean round it over its height; elsewhere 1.

    The optodes' errors end in such spikes, and the data cannot tell those from real ones.
    """
    unknowns = problem.unknowns
    assert isinstance(unknowns, FieldMap)
    if np.isfinite(unknowns.lowest):
        return np.ones(len(spots.of_cell))  # an amount, such as a yield, may well be a spike
    shown = details(problem, x)[~unknowns.is_level]
    fields = shown.reshape(len(unknowns.names), -1)
    heights = np.linalg.norm(fields, axis=0)
    shares = np.linalg.norm(spots.means(shown), axis=0)[spots.of_cell] / (heights + 1e-300)
    is_spike = (heights > MATERIAL * heights.max()) & (shares < MATERIAL)
    probe = problem.subject.probe
    optodes = KDTree(np.vstack([probe.sources, probe.detectors]))
    gaps = optodes.query(problem.subject.mesh.centers[unknowns.free][is_spike])[0]
    is_spike[is_spike] = gaps < DETAIL_BY_CELL * typical_cell(problem.subject.mesh)
    return np.where(is_spike, shares, 1.0)


def _loudest(squares: Squares, variances: np.ndarray) -> float:
    """The largest eigenvalue of A diag(variances) Aᵀ, roughly, by the power method."""
    pattern = squares.times(np.ones(len(variances)))
    for _ in range(6):
        pattern /= np.linalg.norm(pattern) + 1e-300
        pattern = squares.times(variances * squares.transposed(pattern))
    return float(np.linalg.norm(pattern))
