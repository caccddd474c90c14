"""Where an image can be believed, and how sure its values are."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from inverse.assumptions import NEGLIGIBLE
from inverse.evidence.terms import Covariance
from inverse.linear.least_squares import Squares
from inverse.linear.spectrum import Spectrum, Visible, safe_weight
from inverse.problem.linearized import Linearized
from inverse.problem.plan import Plan
from inverse.unknowns.maps import FieldMap
from inverse.verdict.findings import details


def sensitivity(
    linear: Linearized, squares: Squares, covariance: Covariance, x: np.ndarray
) -> np.ndarray | None:
    """`(cells,)`: how much of a uniform change a plain linear image would recover in each cell.

    That is V Aᵀ (A V Aᵀ + weight)⁻¹ A 1, with V the inverse volumes. The weight expects details as
    strong as those of x, and of the size that the probe resolves.
    """
    problem = linear.problem
    unknowns = problem.unknowns
    if not isinstance(unknowns, FieldMap):
        return None
    variances = 1 / unknowns.metric
    power, axes = linalg.eigh(squares.gram(variances, np.zeros((len(x), 0))), driver="evd")
    # A level is far easier to see than a detail, and so says nothing of how faint one could be.
    shown = details(problem, x) if unknowns.per_cell and unknowns.free.all() else x
    expected = np.abs(shown).max() ** 2 * (2 * problem.detail) ** problem.subject.mesh.dim
    # An empty image still tells where a change would have shown, were it clear of the noise.
    # Errors that were set aside may hide one, the more so the larger they are.
    noise = problem.errors.noise_alone(covariance)
    plain = linear.whitening(noise, linear.point.x)
    loudest = _loudest(linear.squares(plain), variances)
    hidden = 1 + covariance.shared.sum() / noise.scatter.sum()
    weight = min(1 / (expected + 1e-300), NEGLIGIBLE**2 * loudest * hidden)
    filters = 1 / (np.maximum(power, 0) + safe_weight(weight, power[-1]))
    seen = axes * filters @ (axes.T @ squares.times(unknowns.uniform))
    recovered = variances * np.sum(squares.transposed(seen) * unknowns.uniform, axis=1)
    return np.clip(unknowns.image(recovered).max(axis=0), 0, 1)


def deviations(plan: Plan, x: np.ndarray) -> dict[str, np.ndarray]:
    """The standard deviation of each fitted value, by Laplace's approximation."""
    linear = plan.linear
    visible = Visible.of(linear.jacobian, linear.problem.penalty.bound(linear.point.x))
    variance = Spectrum.of(visible, plan.whiten).variance(plan.system.weight)
    return linear.problem.unknowns.spreads(x, np.sqrt(variance))


def _loudest(squares: Squares, variances: np.ndarray) -> float:
    """The largest eigenvalue of A diag(variances) Aᵀ, roughly, by the power method."""
    pattern = squares.times(np.ones(len(variances)))
    for _ in range(6):
        pattern /= np.linalg.norm(pattern) + 1e-300
        pattern = squares.times(variances * squares.transposed(pattern))
    return float(np.linalg.norm(pattern))
