"""SNIRF's time-domain channels: gates and moments, in ns."""

import re
from typing import Any

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.measurements import Measurements
from otrecon.io.snirf_file import Channel, Run
from otrecon.io.units import SECONDS, symbol

KINDS = {"gates": 201, "moments": 301}
MOMENT_UNITS = ("", "s", "s^2")


def gates(run: Run, channels: list[Channel]) -> tuple[np.ndarray, np.ndarray]:
    """The edges in ns, and each channel's gate. A gap between two gates becomes one without data.

    A delay is read as its gate's start, which the specification leaves open.
    """
    delays = run.probe("timeDelays")
    widths = run.probe("timeDelayWidths")
    widths = widths * len(delays) if len(widths) == 1 else widths
    pairs = [
        (
            _entry(run, c, delays, c.kind_index, "timeDelays"),
            _entry(run, c, widths, c.width_index, "timeDelayWidths"),
        )
        for c in channels
    ]
    spans, own = np.unique(
        np.array(pairs) * run.unit("TimeUnit") * 1e9, axis=0, return_inverse=True
    )
    starts, width = spans.T
    # Files often hold single precision, or round their delays.
    gaps = (np.diff(starts) - width[:-1]) / np.where(width > 0, width, np.nan)[:-1]
    if not ((width > 0).all() and (gaps > -0.01).all()):
        raise InputError(
            f"{run.path}: its gates overlap, or have no width: timeDelays start with "
            f"{starts[:3]} ns and timeDelayWidths with {width[:3]} ns. Expected one set of gates, "
            "each ending before the next. Export them so."
        )
    edges = np.union1d(starts, (starts + width)[np.r_[gaps > 0.01, True]])
    return edges, np.take(np.searchsorted(edges, starts), own.ravel())


def orders(run: Run, channels: list[Channel]) -> np.ndarray:
    """Each channel's moment: 0 for the total, 1 for the mean time, 2 for the variance."""
    listed = run.probe("momentOrders")
    return np.array([_entry(run, c, listed, c.kind_index, "momentOrders") for c in channels])


def time_scales(run: Run, order: dict[Channel, int], given: str | None) -> dict[Channel, float]:
    """The ns or ns² in the unit of each mean time and variance.

    That is its `dataUnit`, or else the `given` unit of time, or else the file's TimeUnit.
    """
    timed = {channel: k for channel, k in order.items() if k}
    if given is not None and symbol(str(given)) not in SECONDS:
        raise InputError(f'moment_unit must be a unit of time, such as "ps", got {given!r}.')
    scales = {channel: _own_scale(run, channel, k) for channel, k in timed.items() if channel.unit}
    if len(scales) == len(timed):
        return scales
    seconds = run.unit("TimeUnit") if given is None else SECONDS[symbol(given)]
    if given is None:
        warn(
            f"{run.path} gives its moments no dataUnit, so its TimeUnit, {seconds:g} s, is taken. "
            'Some instruments use ps whatever that says: then pass moment_unit="ps".',
            UnitWarning,
        )
    return {channel: (seconds * 1e9) ** k for channel, k in timed.items()} | scales


def _own_scale(run: Run, channel: Channel, order: int) -> float:
    base = re.sub(r"(\^|\*\*)?2$", "", symbol(channel.unit)) if order == 2 else symbol(channel.unit)
    if base not in SECONDS:
        raise InputError(
            f"{run.path}, {channel.place}: a moment of order {order} has the dataUnit "
            f"{channel.unit!r}, expected a time such as 'ps', or 'ps^2' for a variance."
        )
    return (SECONDS[base] * 1e9) ** order


def check_moments(run: Run, readings: np.ndarray) -> None:
    """Warn of times that no body gives."""
    times = np.abs(np.r_[readings[..., 1].ravel(), np.abs(readings[..., 2]).ravel() ** 0.5])
    if (times > 0).any() and not 1e-4 < (typical := np.median(times[times > 0])) < 100:
        warn(
            f"{run.path}: by its units, times of flight are about {typical:.2g} ns. Correct each "
            'moment\'s dataUnit or, if they have none, pass moment_unit="ps" or another.',
            UnitWarning,
        )


def stored(data: Measurements) -> tuple[dict[int, np.ndarray], dict[str, Any]]:
    """The readings under their data type, and the probe's fields, all in s."""
    if data.gates_ns is None:
        readings = data.readings * 1e-9 ** np.arange(3)
        return {KINDS["moments"]: readings}, {"momentOrders": [0.0, 1.0, 2.0]}
    edges = data.gates_ns * 1e-9
    fields = {"timeDelays": edges[:-1], "timeDelayWidths": np.diff(edges)}
    return {KINDS["gates"]: data.readings}, fields


def _entry(run: Run, channel: Channel, values: list[Any], index: int, name: str) -> float:
    if index >= len(values):
        raise InputError(
            f"{run.path}, {channel.place}: has the dataTypeIndex {index + 1}, but the probe lists "
            f"{len(values)} {name}. Export it again."
        )
    return float(values[index])
