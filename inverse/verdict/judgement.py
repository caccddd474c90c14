"""From the doubts to a result's `converged`, its `message` and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from forward.mesh import PlaneLayers
from forward.support.doubts import Doubt, one_of_each
from inverse.assumptions import MATERIAL
from inverse.data.model import Doubting, Light
from inverse.problem.objective import Problem
from inverse.support import DataWarning, RegionWarning
from inverse.verdict import doubts
from inverse.verdict.findings import Findings, noise_text
from inverse.verdict.outside import change_outside, held_amiss
from inverse.verdict.scant import widening
from inverse.verdict.separation import inseparable


@dataclass(frozen=True)
class Verdict:
    """A result's `converged` and `message`, and the warning to give with that message, if any."""

    converged: bool
    message: str
    warning: type[Warning] | None = None


def judge(findings: Findings, failure: str | None) -> Verdict:
    """A minimum is not enough: it must explain the data. `failure` says why there is none."""
    problem = findings.problem
    plan = findings.plan
    summary = _summary(findings)
    residual = doubts.residual_doubt(problem, plan.estimate)
    outside = None
    if not failure:
        unexplained = doubts.unexplained(findings)
        if unexplained and not (problem.rule or residual):
            # The other doubts need light linearised near an image that fits.
            held = "Converged, but this beta holds the image far from the data."
            return Verdict(True, f"{held} {summary}")
        residual = held_amiss(findings) or residual or unexplained
        outside = change_outside(findings)
    # A change outside, a large residual and large errors are signs of one another.
    mismatch = outside or residual or doubts.errors_too_large(findings)
    alike = inseparable(plan.linear, plan.whiten, widening(plan))
    said = [text for text in (mismatch, alike) if text]
    if said:
        opening = failure or "A minimum was reached, but do not trust it."
        warning = RegionWarning if outside else DataWarning
        return Verdict(False, " ".join([opening, *said, summary]), warning)
    if failure:
        return Verdict(False, f"{failure} {summary}")
    if problem.unknowns.per_cell and not findings.shows_change:
        hidden = ", but errors may hide one: see sensitivity" * bool(findings.set_aside)
        summary = f"No change stands out from the noise{hidden}. {summary}"
    has_cells = not isinstance(problem.subject.mesh, PlaneLayers)
    if has_cells and not problem.is_relative and not problem.rows.stated.all():
        summary += " Without a reference, the noise includes the model's own error."
    if not (problem.unknowns.free.all() or problem.subject.sees_outside):
        summary += " This model gives no light outside the region, so that was not checked."
    return Verdict(True, f"Converged. {summary}{_hint(findings)}")


def doubts_of_the_model(problem: Problem, light: Sequence[Light]) -> list[Doubt]:
    """One of each kind about this light, but for those that a reference cancels."""
    pairs = problem.rows.channels.pairs
    found = (each.doubts(pairs[k]) for k, each in enumerate(light) if isinstance(each, Doubting))
    each_kind = one_of_each(chain.from_iterable(found))
    return [doubt for doubt in each_kind if not (doubt.cancels and problem.is_relative)]


def _hint(findings: Findings) -> str:
    """The remedy for the largest error, if that is a fair share of the signal."""
    problem = findings.problem
    error, cause = findings.set_aside or (0.0, "")
    remedy = problem.subject.remedies(problem.rows.reading, problem.options).get(cause)
    return f" Against those errors, try {remedy}." * bool(
        remedy and error > MATERIAL * findings.signal
    )


def _summary(findings: Findings) -> str:
    problem = findings.problem
    misfit = problem.mean_square(findings.point, findings.covariance)
    summary = f"Misfit {misfit:.3g} per reading; {noise_text(problem, findings.plan.estimate)}"
    if findings.set_aside is None:
        return summary
    error, cause = findings.set_aside
    return f"{summary} Errors of {100 * error:.3g}%, mostly in {cause}, were set aside."
