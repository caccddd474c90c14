"""The one iteration loop: progress, stopping, history, callbacks, resuming and Ctrl-C."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from forward.support.checks import positive
from forward.support.doubts import give
from forward.support.errors import InputError, warn
from forward.support.progress import Bar, counter
from inverse.calls import report, resuming
from inverse.linear.least_squares import LAST_FALL
from inverse.optimizers import optimizer_for
from inverse.optimizers.gradient import Transformation
from inverse.options import plain
from inverse.problem.descent import Descent
from inverse.problem.evaluator import Evaluator
from inverse.problem.linearized import survey
from inverse.problem.objective import Point
from inverse.problem.plan import Plan, plan, replan
from inverse.problem.setup import Setup
from inverse.result import Result
from inverse.unknowns.maps import UserMap
from inverse.verdict.certainty import sensitivity
from inverse.verdict.error_bars import error_bars
from inverse.verdict.findings import Findings
from inverse.verdict.judgement import doubts_of_the_model, judge

_COLUMNS = ("objective", "misfit", "penalty", "beta", "surprise", "solves", "seconds")
_STALLED = (
    "Stalled: the optimiser found no better image, though the gradient promises one. Raise beta, "
    "or lower an optax learning rate."
)


@dataclass(frozen=True)
class Controls:
    """How a run proceeds. `reconstruct` documents each."""

    optimizer: str | Transformation
    max_iterations: int | None
    tolerance: float
    uncertainty: bool
    progress: bool
    callback: Callable[[Result], object] | None

    def __post_init__(self) -> None:
        limit = self.max_iterations
        if limit is not None and (not isinstance(limit, int | np.integer) or limit < 0):
            raise InputError(f"max_iterations must be a whole number, got {limit!r}.")
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"callback must be a function of a Result, got {self.callback!r:.60}.")
        positive(self.tolerance, "tolerance")


class Loop:
    """One run of an optimiser on a problem. It holds all that changes on the way."""

    def __init__(self, setup: Setup, controls: Controls, resume: Result | None) -> None:
        self._controls = controls
        self._optimizer = optimizer_for(controls.optimizer, setup.unknowns.size)
        self._limit = controls.max_iterations
        if self._limit is None:
            self._limit = self._optimizer.limit
        self._settings = report.settings(setup) | {
            "optimizer": self._optimizer.name,
            "max_iterations": int(self._limit),
            "tolerance": float(controls.tolerance),
            "uncertainty": plain(controls.uncertainty),
        }
        if resume is not None:
            resuming.check_resumable(resume, setup, self._settings)
        self._began = time.perf_counter()
        self._evaluator = Evaluator(setup)
        self._problem = problem = self._evaluator.problem
        self._plan: Plan | None = None
        self._history: dict[str, np.ndarray] = {name: np.zeros(0) for name in _COLUMNS}
        self._variances = problem.errors.as_given.variances
        self._rank = 0
        # The optimiser need not always descend, so it may hold other parameters than the best.
        self._first = self._latest = problem.start.x
        tuning = None
        if resume is not None:
            self._restore(resume)
            tuning = resuming.saved_tuning(resume, problem, self._settings)
        point: Point | None = problem.start
        if self._first.any() or isinstance(problem.unknowns, UserMap):
            point = self._evaluator.point(self._first)
        if point is None:
            raise InputError("The first parameters give no physical medium. Choose others.")
        self._is_tuned = tuning is not None
        self._best = Descent(problem, point, tuning or problem.as_given())

    def run(self) -> Result:
        """Iterate, and judge the outcome."""
        layout = "Reconstructing: {n} iterations [{elapsed}{postfix}]"
        try:
            with counter(layout, self._controls.progress) as bar:
                failure = self._iterate(bar)
            best = self._best.point
            findings = Findings(best, self._held_plan())
            # The last plan's light is at most a short step away, and needs no solve.
            is_held = self._evaluator.holds(best)
            light = self._evaluator.light(best) if is_held else findings.plan.linear.light
            doubts = doubts_of_the_model(self._problem, light)
            del light
            self._evaluator.release()
            verdict = judge(findings, failure)
            bars = error_bars(findings) if self._controls.uncertainty else {}
            seen = sensitivity(findings)
        except KeyboardInterrupt:
            if self._iterations < 0:
                self._record(self._best.point)
            message = "Interrupted. This is the best image so far; go on with `resume`."
            return replace(self._result(False, message), interrupted=True)
        give(doubts)
        if verdict.warning:
            warn(verdict.message, verdict.warning)
        return replace(self._result(verdict.converged, verdict.message), sensitivity=seen, **bars)

    def _iterate(self, bar: Bar) -> str | None:
        """Step until the minimum is near. Returns None then, or else what went wrong."""
        period = self._optimizer.period
        point = self._best.point
        if not np.array_equal(self._latest, point.x):
            point = self._evaluator.point(self._latest) or point
        self._linearize(point)
        if self._iterations < 0:
            self._record(point)
        age = 0
        for _ in range(self._limit or 0):
            if not age and (self._has_arrived() if period > 1 else self._needs_no_step()):
                return None
            before = self._problem.value(point, self._current_plan().tuning)
            stepped = self._step(point)
            if stepped is None:
                return None if self._ends_well() else _STALLED
            point = stepped
            self._report(point, bar)
            # Gauss-Newton's last step was already planned, and cost a single solve.
            if period == 1 and self._has_arrived():
                return None
            age += 1
            fall = before - self._problem.value(point, self._current_plan().tuning)
            is_idle = age >= 5 and abs(fall) <= 0.03 * self._controls.tolerance * before
            if is_idle or self._iterations % period == 0:
                self._linearize(point)
                age = 0
        return None if self._ends_well() else self._unfinished()

    def _step(self, point: Point) -> Point | None:
        """One step of the optimiser, which is offered to the best so far."""
        current = self._current_plan()
        stepped = self._optimizer.step(self._evaluator, point, current)
        has_gained = stepped is not None and self._best.offer(stepped, current.tuning)
        is_refuted = not has_gained and current.tuning is not self._best.tuning
        if is_refuted and self._optimizer.period == 1:
            self._held_plan()
            return self._step(point)
        return stepped

    def _linearize(self, point: Point) -> None:
        """Plan from `point`, under new variances if they promise a lower surprise."""
        before = self._plan.tuning if self._plan else self._best.tuning
        earlier = self._variances if self._plan else None
        self._plan = None  # the last Jacobian is among the largest things alive
        tuning = self._best.tuning
        linear, estimate = survey(self._evaluator, point, tuning, self._rank, earlier=earlier)
        self._rank = linear.jacobian.rank
        self._variances = estimate.variances
        held = self._best.tuning if self._is_tuned else None
        self._plan = plan(linear, estimate, held, self._controls.tolerance)
        if not self._is_tuned:
            self._best = Descent(self._problem, self._best.point, self._plan.tuning)
            self._is_tuned = True
            # The surprise of a resumed run with other variances is the same up to a constant.
            surprises = self._history["surprise"]
            surprises += self._best.surprise - surprises[-1:]
        self._best.offer(point, self._plan.tuning)
        if not self._best.could_gain(self._plan):
            self._held_plan()
        if self._plan.tuning is not before:
            self._optimizer.retune()

    @property
    def _iterations(self) -> int:
        return len(self._history["objective"]) - 1

    def _current_plan(self) -> Plan:
        assert self._plan is not None
        return self._plan

    def _held_plan(self) -> Plan:
        """The plan, after giving up a tuning that has not proved itself."""
        if self._current_plan().tuning is not self._best.tuning:
            self._plan = replan(self._current_plan(), self._best.tuning)
        return self._current_plan()

    def _needs_no_step(self) -> bool:
        """Total variation's minimum is found only to a tolerance. A step within that gains nothing
        for its solve."""
        is_rough = not self._problem.penalty.quadratic
        return is_rough and self._iterations > 0 and self._has_arrived(share=LAST_FALL)

    def _has_arrived(self, negligible: float = 1e-10, share: float = 1.0) -> bool:
        """Whether the plan is under the best tuning, and promises less than this `share` of the
        tolerance, or a `negligible` χ²."""
        current = self._current_plan()
        value = self._problem.value(current.linear.point, current.tuning)
        allowed = share * self._controls.tolerance * value + negligible * self._problem.alpha
        return current.tuning is self._best.tuning and current.promise(current.target) <= allowed

    def _ends_well(self) -> bool:
        if self._current_plan().linear.point is not self._best.point:
            self._linearize(self._best.point)
        self._held_plan()
        # Exact data end in the model's rounding, where no step finds what the gradient promises.
        return self._has_arrived(negligible=1e-6)

    def _unfinished(self) -> str:
        if self._iterations and np.array_equal(self._best.point.x, self._first):
            return (
                f"Stopped at max_iterations={self._limit}, and no step improved on the start. "
                "Lower the optimiser's learning rate."
            )
        last = self._current_plan()
        value = self._problem.value(self._best.point, last.tuning)
        return (
            f"Stopped at max_iterations={self._limit}, while the objective could still fall by "
            f"about {min(last.promise(last.target) / value, 1):.2%}. Raise it, or go on with "
            "`resume`."
        )

    def _report(self, point: Point, bar: Bar) -> None:
        self._latest = point.x
        self._record(point)
        bar.set_postfix_str(f"misfit {self._history['misfit'][-1]:.3g}", refresh=False)
        bar.update()
        if self._controls.callback:
            self._controls.callback(self._result(False, "Still running."))

    def _record(self, point: Point) -> None:
        problem = self._problem
        tuning = self._best.tuning
        entries = {
            "objective": problem.value(point, tuning),
            "misfit": problem.mean_square(point, tuning.covariance),
            "penalty": float(problem.penalty.value(point.x)),
            "beta": tuning.beta,
            "surprise": self._best.surprise,
            "solves": self._evaluator.solves,
            "seconds": time.perf_counter() - self._began,
        }
        self._history = {name: np.append(self._history[name], entries[name]) for name in _COLUMNS}

    def _restore(self, earlier: Result) -> None:
        state = earlier.state
        self._first = self._latest = np.array(state["x"])
        unknown = np.full(earlier.iterations + 1, np.nan)
        self._history = {name: np.array(earlier.history.get(name, unknown)) for name in _COLUMNS}
        self._evaluator.solves += int(earlier.history["solves"][-1])
        self._began -= earlier.history["seconds"][-1]
        self._rank = int(state.get("rank", 0))
        if earlier.settings.get("optimizer") == self._optimizer.name:
            self._latest = np.array(state["latest"])
            count = sum(name.startswith("optimizer") for name in state)
            self._optimizer.state = [state[f"optimizer{k}"] for k in range(count)]

    def _result(self, converged: bool, message: str) -> Result:
        best = self._best
        state = {"x": best.point.x, "latest": self._latest, "rank": np.array(self._rank)}
        state |= resuming.tuning_state(best.tuning) if self._is_tuned else {}
        state |= {f"optimizer{k}": array for k, array in enumerate(self._optimizer.state)}
        return Result(
            converged=converged,
            message=message,
            history={name: column.copy() for name, column in self._history.items()},
            settings=dict(self._settings),
            state={name: array.copy() for name, array in state.items()},
            **report.describe(self._problem, best.point, best.tuning, self._variances),
        )
