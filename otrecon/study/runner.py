"""Run a study, or what is left of it, in this process or on an executor."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

import jax
import numpy as np

from forward.support.errors import InputError
from forward.support.progress import counter, solver_bars
from inverse.result import Result
from otrecon.io.archive import PathLike
from otrecon.io.store import load, save
from otrecon.io.writing import require_writable, together
from otrecon.plots import save_plot
from otrecon.plots.text import literal
from otrecon.study import report, summary
from otrecon.study.case import Case
from otrecon.study.own import opened
from otrecon.study.plan import Run, plan_study
from otrecon.support import require_replaceable

Scores = Mapping[str, Callable[[Result, Any], float]]

_COLUMNS = ("study", "run", "runs", "iterations", "converged", "result", "picture", "error")
_SMALLER = "Use larger cells or fewer directions."


def run_study(
    study: PathLike | Mapping[str, Any],
    output: PathLike,
    *,
    executor: Executor | None = None,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Simulate, reconstruct and score every run of a study. Returns the table, a dict a row.

    Runs that `output` already holds are not repeated, so the same call resumes a study that was
    stopped, or extends one whose sweep has grown. A run whose data allow no image, or that
    outgrows the memory, warns, and its row holds the `error` in place of scores.

    Args:
        study: a TOML file, or the same tables as a dict. A dict may also hold your own phantoms,
            probes and regularisers, and under "scores" functions of a result and its truth.
        output: a folder. It gets `table.csv`, the means and spreads in `summary.csv`, their figure
            as PNG, SVG and PDF, a result and a picture per run in `runs/`, and a `cache/`.
        executor: any `concurrent.futures` executor, such as Dask's `client.get_executor()`. A
            process pool must spawn its workers. By default runs take turns in this process.
        progress: count the runs as they end. The runs themselves show no bars.
    """
    name, runs = plan_study(study)
    scores = _own_scores(study, runs[0])
    _check_executor(executor)
    folder = Path(output).absolute()
    _claim(folder, [] if isinstance(study, Mapping) else [Path(study)], runs)
    cache = folder / "cache"

    finished: dict[str, report.Row] = {}
    for run in runs:
        try:
            stored = load(folder / "runs" / f"{run.key}.npz")
        except InputError:  # A result that is missing or damaged is made again.
            continue
        if isinstance(stored, Result):
            finished[run.key] = _finish(run, stored, folder, scores)
    left = {run.key: run for run in runs if run.key not in finished}
    priors = [opened(run.settings["reconstruction"]["regularizer"]) for run in left.values()]
    if any(map(callable, priors)):
        # JAX would go on with a function as it first traced it, whatever its globals hold now.
        jax.clear_caches()
    total = len(finished) + len(left)
    with counter("Runs: {n} of {total}|{bar}| {elapsed}", progress, total, len(finished)) as bar:
        list(_each(executor, _prepare, _shared_stages(list(left.values()), cache)))
        jobs = [(run, cache) for run in left.values()]
        with closing(_each(executor, _reconstruct, jobs)) as results:
            for (run, _), result in results:
                if isinstance(result, str):
                    warnings.warn(f"No image for {run.label or name}: {result}", stacklevel=2)
                    finished[run.key] = {"converged": False, "error": result}
                else:
                    save(folder / "runs" / f"{run.key}.npz", result)
                    finished[run.key] = _finish(run, result, folder, scores)
                bar.update()
    if all("error" in row for row in finished.values()):
        raise InputError(f"No run gave an image. {finished[runs[0].key]['error']}")

    rows = [
        {"study": name, "run": number, **run.swept, **finished[run.key]}
        for number, run in enumerate(runs, 1)
    ]
    with together():
        report.write_table(folder / "table.csv", rows)
        summary.Summary.of(name, rows, runs[0], list(scores)).write(folder)
    return rows


def stored_runs(folder: Path) -> list[Path]:
    """The results that any study has left in a folder."""
    return sorted(folder.glob(f"runs/{'[0-9a-f]' * 16}.npz"))


def _claim(folder: Path, inputs: list[Path], runs: list[Run]) -> None:
    """Check, before the work, that a study's files can and may be written."""
    table = folder / "table.csv"
    ours = bool(stored_runs(folder)) or report.is_table(table)
    require_replaceable([table, folder / "summary.png"], inputs, ours, "study")
    for path in (folder / name for name in summary.FILES):
        require_replaceable([path], inputs, summary.is_summary(path), "study")
    require_writable(folder / "cache" / "stage.npz")
    files = [folder / "runs" / f"{run.key}{suffix}" for run in runs for suffix in (".npz", ".png")]
    for path in [files[0], *filter(Path.is_dir, files)]:
        require_writable(path)


def _own_scores(study: PathLike | Mapping[str, Any], run: Run) -> Scores:
    scores = study.get("scores", {}) if isinstance(study, Mapping) else {}
    if not isinstance(scores, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in scores.items()
    ):
        raise InputError(
            f"scores is {scores!r:.80}; expected functions by name, such as "
            '{"Peak (1/mm)": lambda result, truth: result.medium.mua.max()}.'
        )
    if taken := scores.keys() & {*_COLUMNS, *run.swept}:
        raise InputError(f"The table has a column {min(taken)!r} already. Rename that score.")
    return scores


def _check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is a {type(executor).__name__}; expected a concurrent.futures executor. "
            "From a Dask client, pass client.get_executor()."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "This process pool forks, and JAX hangs in a forked process. Make it with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _shared_stages(runs: list[Run], cache: Path) -> list[tuple[Any, ...]]:
    """A job for each offline stage that several runs need, so that no two of them race to it."""
    users = defaultdict(list)
    stages: dict[str, dict[str, str]] = {}
    for run in runs:
        if run.setup not in stages:
            stages[run.setup] = Case(run.settings).stages()
        for stage, key in stages[run.setup].items():
            users[key].append((run, stage, cache))
    return [jobs[0] for jobs in users.values() if len(jobs) > 1]


def _prepare(run: Run, stage: str, cache: Path) -> None:
    Case(run.settings).stage(stage, cache, shared=True)


def _reconstruct(run: Run, cache: Path) -> Result:
    return Case(run.settings).reconstruct(cache)


def _attempt(task: Callable[..., Any], *job: Any) -> Any:
    """A task's result, or why it has none: that no region can be found is a finding too."""
    try:
        with solver_bars(False):
            return task(*job)
    except InputError as error:
        return str(error)
    except MemoryError:
        return f"It ran out of memory. {_SMALLER}"


def _each(executor: Executor | None, task: Callable[..., Any], jobs: list[tuple]) -> Generator:
    """Yield each job with its result or excuse, as it ends. On an error the rest are dropped."""
    if executor is None:
        yield from ((job, _attempt(task, *job)) for job in jobs)
        return
    futures = {executor.submit(_attempt, task, *job): job for job in jobs}
    lost = []
    failure = None
    try:
        for future in as_completed(futures):
            job = futures.pop(future)
            try:
                result = future.result()
            except (BrokenExecutor, CancelledError) as error:
                failure = error  # The rest have ended too, and some may hold results.
            except Exception as error:
                if type(error).__name__ != "KilledWorker":  # Dask's, which may not be installed.
                    raise
                lost.append(job)
            else:
                yield job, result
    finally:
        for future in futures:
            future.cancel()
    if failure:
        raise failure
    # Jobs that exhaust the memory together, or that shared a worker with one that does, fit alone.
    for job in lost:
        if len(jobs) > 1:
            yield from _each(executor, task, [job])
        else:
            yield job, f"Its worker was killed, perhaps for want of memory. {_SMALLER}"


def _finish(run: Run, result: Result, folder: Path, scores: Scores) -> report.Row:
    """Draw a run if it has no whole picture yet, and give its part of the table."""
    case = Case(run.settings)
    picture = f"runs/{run.key}.png"
    if not report.is_picture(folder / picture):
        title = literal(run.label) or None
        shown = {} if case.wavelengths is None else {"quantity": case.quantities(result)[:2]}
        save_plot(
            folder / picture, result, title, truth=case.truth, truth_mesh=case.fine_mesh, **shown
        )
    figures = case.scores(result) | {"misfit": result.history["misfit"][-1], "beta": result.beta}
    # Scores are never stored, so a changed one costs no run.
    for name, function in scores.items():
        if name in figures:
            raise InputError(f"The table has a column {name!r} already. Rename that score.")
        value = np.asarray(function(result, case.tissue(case.mesh)))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(f"The score {name!r} returned {value!r:.60}; expected one number.")
        figures[name] = float(value.item())
    return {
        # Further digits would differ with the number of BLAS threads, and mean nothing.
        **{name: float(f"{value:.4g}") for name, value in figures.items()},
        "iterations": result.iterations,
        "converged": bool(result.converged),
        "result": f"runs/{run.key}.npz",
        "picture": picture,
    }
