"""A function for each doubt. It returns what to tell the user, with the remedy, or None."""

from __future__ import annotations

import numpy as np

from forward.mesh import PlaneLayers
from inverse import assumptions
from inverse.evidence.variances import Estimate
from inverse.problem.objective import Problem
from inverse.verdict.findings import Findings, noise_of


def noise_above_stated(problem: Problem, estimate: Estimate) -> str | None:
    """The data scatter more than the user said, beyond the scatter of that estimate itself."""
    levels = problem.errors.levels(estimate.variances)
    spare = estimate.freedom[: len(levels)]
    excess = problem.rows.stated & (levels > assumptions.ROUGHLY_STATED + 2 / np.sqrt(spare + 1))
    if not excess.any():
        return None
    return f"The residual is {levels[excess].max():.2g} times the stated noise. {advice(problem)}"


def noise_too_large(problem: Problem, estimate: Estimate) -> str | None:
    """What had to be called noise is more than any instrument has."""
    level, phase = noise_of(problem, estimate)
    most = assumptions.MOST_NOISE * (1 if problem.unknowns.per_cell else 2)
    if problem.rows.reading.shows_noise:
        shown = level / problem.errors.levels(estimate.variances).max()
        most = max(assumptions.MOST_OVER_ROUGHNESS * shown, assumptions.NOMINAL_NOISE)
    if problem.rows.stated.all() or (
        level <= most and (phase or 0) <= assumptions.MOST_PHASE_NOISE
    ):
        return None
    return f"The residual is too large to be noise. {advice(problem)}"


def residual_doubt(problem: Problem, estimate: Estimate) -> str | None:
    """Both of the above have one cause, which is given once."""
    return noise_above_stated(problem, estimate) or noise_too_large(problem, estimate)


def unexplained(findings: Findings) -> str | None:
    """Linearised light could explain the data, but only with contrasts that real light refutes."""
    problem = findings.problem
    if problem.misfit.robust or findings.misfit <= assumptions.MOST_MISFIT:
        return None
    return f"No plausible image explains the data. {advice(problem)}"


def errors_too_large(findings: Findings) -> str | None:
    """What the errors' patterns miss could pass for the image, or a reference left too much.

    An image without a change claims none, and `sensitivity` then shows what the errors hide.
    """
    problem = findings.problem
    if findings.set_aside is None:
        return None
    error, cause = findings.set_aside
    claims_change = findings.shows_change or not problem.is_relative
    if claims_change and assumptions.PATTERN_ERROR * error > findings.signal:
        doubt = f"The model's errors outweigh the image's signal of {findings.signal:.2%}"
    elif problem.is_relative and error > assumptions.MOST_NOISE:
        doubt = "A reference should cancel errors this large, so the model does not fit"
    else:
        return None
    return f"{doubt}: they lie mostly in {cause}. {advice(problem, cause)}"


def advice(problem: Problem, cause: str | None = None) -> str:
    """What a user could still try: first the remedy for `cause`, if there is one."""
    own = problem.subject.remedies(problem.rows.reading, problem.options)
    unknowns = problem.unknowns
    is_short = not unknowns.per_cell or len(unknowns.start) < len(problem.subject.start)
    remedies = [own[name] for name in sorted(own, key=lambda name: name != cause)]
    remedies += ["robust=True for bad channels"] * (problem.options.robust is False)
    remedies += ['noise="auto"'] * bool(cause is None and problem.rows.stated.any())
    remedies += ["wider bounds"] * bool(problem.options.bounds)
    remedies += ["more unknowns"] * is_short
    remedies += [
        "other layers" if isinstance(problem.subject.mesh, PlaneLayers) else "smaller cells"
    ]
    return f"Check units and background, or try {', '.join(remedies)}."
