"""Whether the change lies in what was held fixed: one more term, on light that the fit holds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from forward.mesh import PlaneLayers
from forward.support.arrays import batches
from inverse.assumptions import MATERIAL, SIGNIFICANT
from inverse.data.model import Light
from inverse.evidence.terms import Belief, Term
from inverse.linear import low_rank
from inverse.problem.plan import Plan
from inverse.problem.slopes import as_rows, reading_mask
from inverse.support import boxes, membership
from inverse.verdict.findings import Findings

# From a wavelength's index, its light, and masks of readings and cells to `(readings, cells)`.
Slopes = Callable[[int, Light, np.ndarray, np.ndarray], np.ndarray]


def change_outside(findings: Findings) -> str | None:
    """A change outside the region makes the data clearly likelier, and is a fair share of them.

    It may lie anywhere, or in the one box that on its own explains the data best.
    """
    problem = findings.problem
    plan = findings.plan
    cells = np.flatnonzero(~problem.unknowns.free)
    if not (len(cells) and problem.subject.sees_outside):
        return None
    centers = problem.subject.mesh.centers[cells]
    members = membership(boxes(centers, problem.detail))
    places = members.T @ centers / members.sum(axis=0)[:, None]
    effects = _effects(findings, cells, members, problem.subject.outside_rows)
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


def held_amiss(findings: Findings) -> str | None:
    """On plane layers, a coefficient that is not among the unknowns makes the data clearly likelier
    if it may change too. An image would mimic all of that change, but a few layers cannot.
    """
    subject = findings.problem.subject
    held = [name for name in subject.start if name not in findings.problem.unknowns.start]
    if not (held and isinstance(subject.mesh, PlaneLayers)):
        return None
    (name,) = held

    def slopes(colour: int, light: Light, pairs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return light.rows(name, pairs, cells) * subject.start[name][colour, cells]

    layers = np.arange(len(subject.mesh.volumes))
    effects = _effects(findings, layers, membership(layers), slopes)
    if _with_term(findings.plan, _compressed(effects))[0] <= SIGNIFICANT / 2:
        return None
    return f"The data point to another {name} than the one that was held: add it to `unknowns`."


def _with_term(plan: Plan, columns: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The fall of the surprise with one more term, and the image's and that term's white parts."""
    linear = plan.linear
    wider = linear.estimate(linear.unexplained, Term.shared("held", columns, Belief()))
    inside, beyond = plan.whiten(wider.parts[:, -2:]).T
    return plan.estimate.surprise - wider.surprise, inside, beyond


def _effects(
    findings: Findings, cells: np.ndarray, members: sparse.sparray, slopes: Slopes
) -> np.ndarray:
    """`(rows, groups)`, each of length one: what a change does in each group of those `cells`,
    whose `members` are `(cells, groups)`."""
    problem = findings.problem
    linear = findings.plan.linear
    rows = problem.rows
    by_reading = problem.fit(linear.point, findings.covariance).by_reading
    effects = np.zeros((len(rows), members.shape[1]))
    for colour, light in enumerate(linear.light):
        readings = np.flatnonzero(rows.channels.colour == colour)
        pairs = reading_mask(rows, readings)
        for some in batches(len(cells), len(readings), low_rank.ENTRIES // 4):
            mask = np.zeros(len(problem.unknowns.free), bool)
            mask[cells[some]] = True
            by_group = slopes(colour, light, pairs, mask) @ members[some]
            effects[rows.of_readings(readings)] += as_rows(rows, readings, by_reading, by_group)
    return effects / (np.linalg.norm(effects, axis=0) + 1e-300)


def _compressed(columns: np.ndarray) -> np.ndarray:
    """Orthogonal columns, no more than rows, with the same outer product."""
    if columns.shape[1] <= len(columns):
        return columns @ linalg.eigh(columns.T @ columns, driver="evd")[1]
    power, axes = linalg.eigh(columns @ columns.T, driver="evd")
    return axes * np.sqrt(np.maximum(power, 0))
