"""How sure the fitted values are."""

from __future__ import annotations

from typing import Any

import numpy as np

from inverse.assumptions import SPOT_SPREAD
from inverse.linear.spectrum import Spectrum, Visible
from inverse.priors.integral import Integral
from inverse.unknowns.maps import FieldMap
from inverse.verdict.findings import Findings
from inverse.verdict.scant import widening
from inverse.verdict.spots import Spots


def error_bars(findings: Findings) -> dict[str, Any]:
    """A Result's `std` and `deviations`, by Laplace's approximation under `_prior`."""
    plan = findings.plan
    x = findings.point.x
    unknowns = findings.problem.unknowns
    visible, weight = _prior(findings)
    spectrum = Spectrum.of(visible, plan.whiten)
    std = widening(plan) * np.sqrt(spectrum.variance(weight))
    root = spectrum.root(weight) if isinstance(unknowns, FieldMap) else None
    if root is None or not isinstance(unknowns, FieldMap):
        return {"std": unknowns.spreads(x, std)}
    # The draws give the correlations. Each entry's own size is known more closely.
    root *= std / (np.linalg.norm(root, axis=0) + 1e-300)
    rates = unknowns.rates(x)
    by_cell = np.stack([(rates * unknowns.image(row)).astype(np.float32) for row in root], axis=1)
    deviations = dict(zip(unknowns.names, by_cell, strict=True))
    return {"std": unknowns.spreads(x, std), "deviations": deviations}


def _prior(findings: Findings) -> tuple[Visible, float]:
    """A Gaussian prior, and its weight.

    One that is fitted to an image would vouch for its shape, and for every place where it is flat.
    So an image whose β is estimated gets the prior as it was before any data, and wide enough to
    expect a spot like the strongest that was found: or, if none was, a spot of order one.
    """
    linear = findings.plan.linear
    weight = findings.plan.system.weight
    problem = findings.problem
    penalty = problem.penalty
    unknowns = problem.unknowns
    if not (problem.rule and unknowns.per_cell and isinstance(penalty, Integral)):
        return Visible.of(linear.jacobian, penalty.bound(linear.point.x)), weight
    assert isinstance(unknowns, FieldMap)
    spots = Spots.of(problem.subject.mesh, unknowns.free, problem.detail)
    means = np.abs(spots.means(penalty.details(findings.point.x).ravel()[~unknowns.is_level]))
    field, spot = np.unravel_index(means.argmax(), means.shape)
    shares = np.zeros((len(means), unknowns.parts))
    shares[field, : len(spots.volumes)] = spots.shares(int(spot))
    at_unit_weight = linear.visible.prior.variance_about_levels(shares.ravel())
    wanted = (SPOT_SPREAD * (means.max() if findings.shows_change else 1)) ** 2
    return linear.visible, min(weight, at_unit_weight / (wanted + 1e-100))
