"""The one iteration loop: progress, stopping, history, callbacks, resuming and Ctrl-C."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

from forward.support.checks import positive
from forward.support.errors import InputError
from inverse import binding, optimizers, verdict
from inverse.linearized import Linearized
from inverse.problem import Point, Problem
from inverse.result import Result

_COLUMNS = ("objective", "misfit", "penalty", "beta", "solves", "seconds")


class Loop:
    """One run of an optimiser on a problem. Construction only validates.

    Args:
        rule: how to choose β; None keeps the problem's.
        settings: for the result.
    """

    def __init__(
        self,
        problem: Problem,
        rule: str | None,
        settings: dict[str, Any],
        *,
        optimizer: Any,
        max_iterations: int | None,
        tolerance: float,
        uncertainty: bool,
        progress: bool,
        callback: Callable[[Result], Any] | None,
        resume: Result | None,
    ) -> None:
        self._problem, self._rule = problem, rule
        self._optimizer = optimizers.bind(optimizer, problem)
        self._limit = self._optimizer.limit if max_iterations is None else max_iterations
        if not isinstance(self._limit, int | np.integer) or self._limit < 0:
            raise InputError(f"max_iterations must be a whole number, got {max_iterations!r}.")
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function of a Result, got {callback!r:.60}.")
        self._tolerance = positive(tolerance, "tolerance")
        self._uncertainty, self._progress, self._callback = uncertainty, progress, callback
        self._settings = settings | {
            "optimizer": self._optimizer.name,
            "max_iterations": int(self._limit),
        }
        self._rows: list[tuple[float, ...]] = []
        self._began = time.perf_counter()
        self._plan: Linearized | None = None
        # The best parameters, and those that the optimiser holds: it need not always descend.
        self._start = self._latest = np.zeros(problem.map.size)
        if resume is not None:
            self._restore(resume)

    def _restore(self, earlier: Result) -> None:
        problem = self._problem
        if not isinstance(earlier, Result) or "x" not in earlier.state:
            raise InputError(f"resume must be a Result of reconstruct, got {earlier!r:.60}.")
        state, first = earlier.state, problem.initial[0]
        same = {
            "unknowns": tuple(earlier.unknowns) == problem.map.names,
            "mesh": np.array_equal(earlier.mesh.points, problem.mesh.points),
            "roi": np.array_equal(earlier.roi, problem.roi),  # type: ignore[arg-type]
            "parameters": state["x"].shape == self._start.shape,
            "kind of data": state["levels"].shape == problem.levels.shape,
            "bounds": earlier.settings.get("bounds") == self._settings["bounds"],
        }
        same["initial"] = same["mesh"] and all(
            np.all(getattr(earlier.initial, k) == getattr(first, k)) for k in ("mua", "mus", "g")
        )
        if different := [name for name, equal in same.items() if not equal]:
            raise InputError(
                f"resume comes from a run with other {', '.join(different)}. Repeat that run's "
                "arguments, or leave resume out."
            )
        self._start = self._latest = np.array(state["x"])
        self._rows = list(zip(*(earlier.history[name] for name in _COLUMNS), strict=True))
        problem.solves = int(earlier.history["solves"][-1])
        self._began -= earlier.history["seconds"][-1]
        if all(earlier.settings.get(k) == self._settings[k] for k in ("noise", "phase_noise")):
            kept = ~problem.misfit.stated | (self._rule is not None)
            problem.levels = np.where(kept, state["levels"], 1.0)
        if self._rule:
            problem.beta = earlier.beta
        if earlier.settings.get("optimizer") == self._optimizer.name:
            self._latest = np.array(state["latest"])
            count = sum(name.startswith("optimizer") for name in state)
            self._optimizer.state = [state[f"optimizer{k}"] for k in range(count)]

    def run(self) -> Result:
        """Iterate, and judge the outcome."""
        problem = self._problem
        problem.check_memory()
        self._best = problem.prepare()
        if self._start.any() or problem.map.index is None:
            self._best.solved = []
            if (point := problem.point(self._start)) is None:
                raise InputError("The first parameters give no physical medium. Choose others.")
            self._best = point
        layout = "{desc}: {n} iterations [{elapsed}{postfix}]"
        try:
            with tqdm(desc="Reconstructing", bar_format=layout, disable=not self._progress) as bar:
                failure = self._iterate(bar)
            assert self._plan is not None
            converged, message = verdict.judge(problem, self._best, self._plan, failure)
            return self._result(converged, message, std=self._deviations(self._plan))
        except KeyboardInterrupt:
            if not self._rows:
                self._record(self._best)
            message = "Interrupted. This is the best image so far; pass it as resume to go on."
            return self._result(False, message, interrupted=True)

    def _iterate(self, bar: tqdm) -> str | None:
        """Step until the minimum is near. Returns None then, or else what went wrong."""
        problem, optimizer, point = self._problem, self._optimizer, self._best
        if not np.array_equal(self._latest, point.x):
            point = problem.point(self._latest) or point
        plan, age = self._linearize(point), 0
        if not self._rows:
            self._record(point)
        for _ in range(self._limit):
            near = self._is_near(point, plan)
            # Gauss-Newton's last step is already planned, and costs a single solve.
            if near and age == 0 and optimizer.period > 1:
                return None
            before, stepped = problem.value(point), optimizer.step(point, plan)
            if stepped is None:
                if age:
                    plan = self._linearize(self._best)
                if self._is_near(self._best, plan):
                    return None
                return (
                    "Stalled: the optimiser found no better image, though the gradient promises "
                    "one. Raise beta, or lower an optax learning rate."
                )
            point, value, self._latest = stepped, problem.value(stepped), stepped.x
            if value <= problem.value(self._best):
                self._best = point
            self._record(point)
            bar.set_postfix_str(f"misfit {self._rows[-1][1]:.3g}", refresh=False)
            bar.update()
            if self._callback:
                self._callback(self._result(False, "Still running."))
            if near and age == 0:
                return None
            age += 1
            idle = abs(before - value) <= 0.03 * self._tolerance * before and age >= 5
            if idle or (len(self._rows) - 1) % optimizer.period == 0:
                plan, age = self._linearize(point), 0
        if age or self._best is not point:
            plan = self._linearize(self._best)
        if self._is_near(self._best, plan):
            return None
        if len(self._rows) > 1 and np.array_equal(self._best.x, self._start):
            return (
                f"Stopped at max_iterations={self._limit}, and no step improved on the start. "
                "Lower the optimiser's learning rate."
            )
        return (
            f"Stopped at max_iterations={self._limit}, while the objective could still fall by "
            f"about {min(plan.gain / problem.value(self._best), 1):.2%}. Raise it, or pass this "
            "result as resume."
        )

    def _is_near(self, point: Point, plan: Linearized) -> bool:
        return (
            plan.gain <= self._tolerance * self._problem.value(point) + 1e-10 * self._problem.alpha
        )

    def _linearize(self, point: Point) -> Linearized:
        problem = self._problem
        before = (problem.beta, *problem.levels)
        self._plan = Linearized(problem, point, self._rule)
        after = (problem.beta, *problem.levels)
        if pairs := [(a, b) for a, b in zip(before, after, strict=True) if a != b]:
            self._optimizer.retune(max(abs(np.log(b / a)) if a else np.inf for a, b in pairs))
            self._best = min(point, self._best, key=problem.value)
        return self._plan

    def _record(self, point: Point) -> None:
        problem = self._problem
        misfit = verdict.mean_square(problem, problem.fit(point).residual)
        penalty, seconds = float(problem.penalty.value(point.x)), time.perf_counter() - self._began
        self._rows.append(
            (problem.value(point), misfit, penalty, problem.beta, problem.solves, seconds)
        )

    def _deviations(self, plan: Linearized) -> dict[str, np.ndarray] | None:
        if not self._uncertainty:
            return None
        spread = binding.push(self._problem.map.values, self._best.x, plan.deviation())
        return {name: np.abs(np.asarray(array)) for name, array in spread.items()}

    def _result(self, converged: bool, message: str, **extra: Any) -> Result:
        problem, point, misfit = self._problem, self._best, self._problem.misfit
        fit = problem.fit(point)
        source_gains, detector_gains = misfit.gains(fit)
        noise = verdict.noise(problem, self._plan.noise if self._plan else problem.levels)
        values = binding.apply(problem.map.values, point.x)
        state = {"x": point.x, "latest": self._latest, "levels": problem.levels}
        state |= {f"optimizer{k}": array for k, array in enumerate(self._optimizer.state)}
        return Result(
            medium=point.media[0],
            converged=converged,
            message=message,
            history=dict(zip(_COLUMNS, np.array(self._rows).T.copy(), strict=True)),
            mesh=problem.mesh,
            probe=problem.model.probe,
            initial=problem.initial[0],
            roi=problem.roi,
            unknowns=problem.map.names,
            beta=float(problem.beta),
            settings=dict(self._settings),
            media=point.media,
            parameters={name: np.array(values[name]) for name in problem.map.names},
            residual=misfit.log_residual(fit),
            noise=noise[0],
            phase_noise=float(np.degrees(noise[1])) if misfit.phased else None,
            source_gains=source_gains,
            detector_gains=detector_gains,
            state={name: array.copy() for name, array in state.items()},
            **extra,
        )
