"""A SNIRF file's stimuli, in s."""

import re
from typing import TYPE_CHECKING

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io import hdf5
from otrecon.io.snirf_file import Run
from otrecon.io.trials import Stimuli, accepted_trials
from otrecon.io.units import SECONDS, symbol

if TYPE_CHECKING:
    from h5py import Group

# What `dataLabels` may call the three columns that the specification fixes.
_COLUMNS = ("onset|start", "duration", "value|amplitude")


def condition_names(run: Run) -> list[str]:
    """The name of each stimulus, or else its number."""
    groups = hdf5.numbered(run.group, "stim")
    return [hdf5.string(group, "name") or str(k) for k, group in enumerate(groups, 1)]


def read_stimuli(run: Run, times: np.ndarray) -> Stimuli:
    """The trials that count, of a recording at `times` in s."""
    names = condition_names(run)
    tables = [_trials(run, group) for group in hdf5.numbered(run.group, "stim")]
    # The specification has onsets in seconds, but some writers use the TimeUnit.
    onsets = np.concatenate([np.empty(0), *(rows[:, 0] for rows in tables)])
    if 2 * (onsets > times[-1]).sum() > len(onsets) and (scale := run.unit("TimeUnit")) < 1:
        warn(f"{run.path}: its stimuli are read in its TimeUnit, not seconds.", UnitWarning)
        tables = [rows * (scale, scale, 1) for rows in tables]
    return accepted_trials(run.path, zip(names, tables, strict=True))


def _trials(run: Run, group: "Group") -> np.ndarray:
    """Rows `(trials, 3)` of onset, duration and value."""
    stored = np.atleast_2d(hdf5.array(group, "data").astype(float))
    # A condition without trials may hold zeros in their place.
    if not np.nan_to_num(stored).any():
        return np.empty((0, 3))
    if stored.ndim > 2:
        raise InputError(
            f"{run.path}: {group.name} has shape {stored.shape}, expected (trials, 3)."
        )
    labels = [str(label) for label in hdf5.flat(group, "dataLabels")]
    rows = _by_row(stored, len(labels), run.is_transposed())
    trials = np.tile([np.nan, 0.0, 1.0], (len(rows), 1))
    trials[:, : rows.shape[1]] = rows[:, :3]
    named = [
        next((k for k, label in enumerate(labels) if re.match(pattern, label, re.IGNORECASE)), None)
        for pattern in _COLUMNS
    ]
    if len(labels) == rows.shape[1] and None not in named:
        trials = rows[:, np.array(named)]
        for column, place in enumerate(np.array(named[:2])):
            unit = re.search(r"[(\[](.+)[)\]]", labels[place])
            if unit and symbol(unit[1]) not in SECONDS:
                raise InputError(
                    f"{run.path}: {group.name} has the column {labels[place]!r}, expected a unit "
                    "of time such as s or ms. Export it in seconds."
                )
            trials[:, column] *= SECONDS[symbol(unit[1])] if unit else 1
    return trials


def _by_row(stored: np.ndarray, labels: int, transposed: bool) -> np.ndarray:
    """`stored` with a trial in each row. MATLAB's HDF5 functions leave one in each column."""
    count, width = stored.shape
    if count != width and labels in stored.shape:
        return stored if width == labels else stored.T
    if count < 3:
        return stored
    likelier = stored
    other = stored.T
    if transposed or width < 3 == count:
        likelier, other = other, likelier
    if not _run_forwards(likelier) and _run_forwards(other) and other.shape[1] >= 3:
        return other
    return likelier


def _run_forwards(rows: np.ndarray) -> bool:
    """Whether the first column rises, as onsets do, and no duration is negative."""
    return bool((np.diff(rows[:, 0]) > 0).all() and not (rows[:, 1:2] < 0).any())
