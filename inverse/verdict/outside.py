"""Whether the change lies outside the region: one more term, on light that the fit holds."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from forward.support.arrays import batches
from inverse.assumptions import MATERIAL, SIGNIFICANT
from inverse.evidence.terms import Belief, Term
from inverse.linear import low_rank
from inverse.problem.plan import Plan
from inverse.problem.slopes import as_rows, reading_mask
from inverse.support import boxes, membership
from inverse.verdict.findings import Findings


def change_outside(findings: Findings) -> str | None:
    """A change outside the region makes the data clearly likelier, and is a fair share of them.

    It may lie anywhere, or in the one box that on its own explains the data best.
    """
    found = _effects(findings)
    if found is None:
        return None
    effects, places = found
    plan = findings.plan
    effects = effects / (np.linalg.norm(effects, axis=0) + 1e-300)
    white = plan.whiten(effects)
    white /= np.linalg.norm(white, axis=0) + 1e-300
    rival = np.abs(plan.whiten(plan.linear.unexplained).T @ white).argmax()
    # The best of many boxes fits some noise. It is no chance, though, if it takes an image's place.
    choice = 0.0 if findings.shows_change else 2 * np.log(len(places))
    for columns, price in ((_compressed(effects), 0.0), (effects[:, [rival]], choice)):
        gain, inside, beyond = _with_term(plan, columns)
        share = np.linalg.norm(beyond) / (np.linalg.norm(inside + beyond) + 1e-300)
        # Any image blurs over a tight region's edge. That is little of its signal.
        if gain - price > SIGNIFICANT / 2 and share > MATERIAL:
            nearest = np.round(places[np.abs(beyond @ white).argmax()], 3) + 0.0
            place = ", ".join(f"{axis:.3g}" for axis in nearest)
            return f"The data point to a change outside the region, near ({place}) mm: widen roi."
    return None


def _with_term(plan: Plan, columns: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The fall of the surprise with one more term, and the image's and that term's white parts."""
    linear = plan.linear
    wider = linear.estimate(linear.unexplained, Term.shared("outside", columns, Belief()))
    inside, beyond = plan.whiten(wider.parts[:, -2:]).T
    return plan.estimate.surprise - wider.surprise, inside, beyond


def _effects(findings: Findings) -> tuple[np.ndarray, np.ndarray] | None:
    """`(rows, boxes)`, what a change in each small box outside does, and the boxes' centres."""
    problem = findings.problem
    linear = findings.plan.linear
    rows = problem.rows
    cells = np.flatnonzero(~problem.unknowns.free)
    if not (len(cells) and problem.subject.sees_outside):
        return None
    centers = problem.subject.mesh.centers[cells]
    members = membership(boxes(centers, problem.detail))
    by_reading = problem.fit(linear.point, findings.covariance).by_reading
    effects = np.zeros((len(rows), members.shape[1]))
    for colour, light in enumerate(linear.light):
        readings = np.flatnonzero(rows.channels.colour == colour)
        pairs = reading_mask(rows, readings)
        for some in batches(len(cells), len(readings), low_rank.ENTRIES // 4):
            mask = np.zeros(len(problem.unknowns.free), bool)
            mask[cells[some]] = True
            slopes = problem.subject.outside_rows(colour, light, pairs, mask)
            by_box = as_rows(rows, readings, by_reading, slopes @ members[some])
            effects[rows.of_readings(readings)] += by_box
    return effects, members.T @ centers / members.sum(axis=0)[:, None]


def _compressed(columns: np.ndarray) -> np.ndarray:
    """Orthogonal columns, no more than rows, with the same outer product."""
    if columns.shape[1] <= len(columns):
        return columns @ linalg.eigh(columns.T @ columns, driver="evd")[1]
    power, axes = linalg.eigh(columns @ columns.T, driver="evd")
    return axes * np.sqrt(np.maximum(power, 0))
