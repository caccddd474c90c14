"""Many measurements of one kind, each fitted by itself."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forward.correlation import Correlation
from forward.medium import Medium
from forward.support.errors import InputError, warn
from forward.support.progress import counter
from inverse.calls.reconstruct import reconstruct
from inverse.data.checks import as_readings
from inverse.data.model import ForwardModel
from inverse.data.reading import Reading
from inverse.data.tissue import Media
from inverse.problem.setup import subject_of
from inverse.result import Fits, Result
from inverse.support import DataWarning
from inverse.unknowns.choices import Regions

_Heard = list[warnings.WarningMessage]


def fit_stack(
    model: ForwardModel | Correlation,
    data: ArrayLike,
    initial: Media | ArrayLike | None = None,
    *,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """Fit each of many measurements as `reconstruct` does, with error bars.

    `data` has one leading axis more than a single measurement, such as time or the sample. The
    other arguments are those of `reconstruct`. The most typical measurement is fitted first, and
    each fit starts from that where it can, so that the stack's order changes nothing.

    A measurement that cannot be fitted gives NaN. Each kind of warning is given once, with a count.
    Ctrl-C returns the fits so far.
    """
    subject = subject_of(model, initial)
    axes = {"measurements": None, **subject.axes, **Reading.of(subject.instrument, False).axes}
    stack = as_readings(data, "data", axes, bool(subject.instrument.frequency_mhz))
    options = {"uncertainty": True, **options, "progress": False}

    # Whatever is wrong with the arguments is raised here, and not once for each measurement.
    typical = _heard(model, _typical(stack), initial, options)[0]
    initial = _start(typical, initial, options)
    results: dict[int, Result] = {}
    messages = ["Not fitted: interrupted."] * len(stack)
    heard: Counter[tuple[type[Warning], str]] = Counter()
    layout = "Fitting: {n} of {total} |{bar}| [{elapsed}<{remaining}]"
    with counter(layout, progress, len(stack)) as bar:
        for k, readings in enumerate(() if typical.interrupted else stack):
            try:
                result, caught = _heard(model, readings, initial, options)
            except InputError as error:
                messages[k] = f"Not fitted: {error}"
            except KeyboardInterrupt:
                break
            else:
                if result.interrupted:
                    break
                results[k] = result
                messages[k] = result.message
                said = {(x.category, str(x.message)) for x in caught}
                heard.update(x for x in said if x[1] != result.message)
            bar.update()
    fits = _gathered(typical, results, messages)
    _warn_once(fits, heard)
    return fits


def _heard(model: Any, data: np.ndarray, initial: Any, options: dict) -> tuple[Result, _Heard]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return reconstruct(model, data, initial, **options), caught


def _typical(stack: np.ndarray) -> np.ndarray:
    """The measurement whose amplitudes are nearest to the median's, and that lacks the fewest."""
    amplitudes = abs(stack).reshape(len(stack), -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a reading may be missing throughout
        gaps = abs(np.log(amplitudes / np.nanmedian(amplitudes, axis=0)))
    return stack[np.fmin(gaps, 10).sum(axis=1).argmin()]


def _start(typical: Result, initial: Any, options: dict) -> Any:
    """That fit's values, unless the initial ones also mean something: a prior or a reference."""
    is_plain = isinstance(options.get("parameters"), Regions | None)
    has_meaning = any(options.get(x) is not None for x in ("reference", "regularizer", "bounds"))
    is_image = typical.settings["regularizer"] == "tv"
    if has_meaning or is_image or not (is_plain and typical.converged):
        return initial
    return typical.medium if isinstance(initial, Medium) else typical.emission


def _gathered(typical: Result, results: dict[int, Result], messages: list[str]) -> Fits:
    def stacked(pick: Any) -> np.ndarray:
        missing = np.nan * pick(typical)
        return np.array(
            [pick(results[k]) if k in results else missing for k in range(len(messages))]
        )

    names = list(typical.parameters)
    has_std = typical.std is not None
    return Fits(
        parameters={name: stacked(lambda x, name=name: x.parameters[name]) for name in names},
        std={name: stacked(lambda x, name=name: x.std[name]) for name in names if has_std},
        converged=stacked(lambda x: float(x.converged)) == 1,
        misfit=stacked(lambda x: x.history["misfit"][-1]),
        gains=None if typical.gains is None else stacked(lambda x: x.gains),
        messages=tuple(messages),
        mesh=typical.mesh,
        probe=typical.probe,
        settings=typical.settings,
    )


def _warn_once(fits: Fits, heard: Counter[tuple[type[Warning], str]]) -> None:
    """Warnings of one kind differ in their numbers alone."""
    kinds: dict[tuple[type[Warning], str], list[tuple[str, int]]] = {}
    for (category, text), count in heard.items():
        words = "".join(letter for letter in text if letter.isalpha())
        kinds.setdefault((category, words), []).append((text, count))
    for (category, _), alike in kinds.items():
        count = sum(each for _, each in alike)
        warn(f"In {count} of {fits.converged.size} fits: {alike[0][0]}", category)
    (failed,) = np.nonzero(~fits.converged)
    if len(failed):
        warn(
            f"{len(failed)} of {fits.converged.size} fits did not converge: see `converged` and "
            f"`messages`. Of number {failed[0]}: {fits.messages[failed[0]]}",
            DataWarning,
        )
