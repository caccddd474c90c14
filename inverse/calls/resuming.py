"""What a Result keeps so that a run can go on from it, and the checks that it may."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from forward.support.errors import InputError
from inverse.data.subject import alike
from inverse.evidence.terms import Covariance
from inverse.problem.objective import Problem, Tuning
from inverse.problem.setup import Setup
from inverse.result import Result

# The options that give a tuning its meaning.
_TUNED = (
    "noise", "phase_noise", "photons", "reference", "reference_noise_ratio", "misfit", "robust",
    "fit_gains", "fit_delays", "fit_positions", "regularizer", "alpha", "beta", "reference_medium",
)  # fmt: skip


def tuning_state(tuning: Tuning) -> dict[str, np.ndarray]:
    """What `saved_tuning` reads from a Result's state."""
    covariance = tuning.covariance
    return {
        "variances": covariance.variances,
        "wary": np.array(covariance.wary),
        "occam": np.array(tuning.occam),
    }


def without_tuning(earlier: Result) -> Result:
    """A result from which a run will choose its variances afresh."""
    return replace(earlier, state={k: v for k, v in earlier.state.items() if k != "variances"})


def saved_tuning(earlier: Result, problem: Problem, now: Mapping[str, object]) -> Tuning | None:
    """The variances that an earlier run had reached, if they mean the same now."""
    state = earlier.state
    terms = problem.errors.terms
    if len(state.get("variances", ())) != len(terms):
        return None
    if any(earlier.settings.get(name) != now[name] for name in _TUNED):
        return None
    covariance = Covariance(terms, state["variances"], bool(state["wary"]))
    return Tuning(covariance, earlier.beta, float(state["occam"]))


def check_resumable(earlier: Result, setup: Setup, now: Mapping[str, object]) -> None:
    """Raise unless `earlier` solved for the same unknowns."""
    if not isinstance(earlier, Result) or "x" not in earlier.state:
        raise InputError(f"resume must be a Result of reconstruct, got {earlier!r:.60}.")
    points = setup.subject.mesh.points
    rows = setup.observations.rows
    has_mesh = earlier.mesh.points.shape == points.shape and alike(earlier.mesh.points, points)
    same = {
        "unknowns": tuple(earlier.unknowns) == setup.unknowns.names,
        "mesh": has_mesh,
        "roi": np.array_equal(np.asarray(earlier.roi), np.asarray(setup.roi)),
        "parameters": earlier.state["x"].shape == (setup.unknowns.size,),
        "kind of data": len(earlier.media) == len(setup.subject.media) and rows.gave(earlier),
        "bounds": earlier.settings.get("bounds") == now["bounds"],
        "initial": has_mesh and setup.subject.began_as(earlier),
    }
    different = [name for name, is_equal in same.items() if not is_equal]
    if different:
        raise InputError(
            f"resume comes from a run with other {', '.join(different)}. Repeat that run's "
            "arguments, or leave resume out."
        )
