"""SNIRF's processed channels of optical density: which to read, and to what base."""

import re

import numpy as np

from forward.support.errors import InputError, UnitWarning, warn
from otrecon.io.snirf_file import Channel, Run
from otrecon.io.snirf_stimuli import condition_names
from otrecon.io.units import given_base, stated_base

PROCESSED = 99999


def chosen(
    run: Run, channels: list[Channel], beside_raw: bool, condition: str | int | None
) -> tuple[list[Channel], str | None]:
    """The channels of optical density, unless raw ones go first.

    If they are a mean response, the name of its stimulus comes too.
    """
    processed = [channel for channel in channels if channel.kind == PROCESSED]
    densities = [channel for channel in processed if channel.label.lower() in ("dod", "od")]
    responses = [channel for channel in processed if channel.label.lower() == "hrf dod"]
    blocks = sorted({channel.block for channel in densities or responses})
    if condition is not None and (beside_raw or densities or not responses):
        advice = f"Pass block={responses[0].block} too" if responses else "Drop `condition`"
        raise InputError(f"{run.path}: condition chooses among mean responses (HRF dOD). {advice}.")
    if beside_raw:
        if densities:
            warn(
                f"{run.path}: the raw intensities are read. For the optical density beside them, "
                f"which may be filtered, pass block={blocks[-1]}."
            )
        return [], None
    name = None
    if responses and not densities:
        densities, name = _one_condition(run, responses, condition)
    if len(blocks) > 1 and len({channel.indices for channel in densities}) < len(densities):
        raise InputError(
            f"{run.path} has optical density in the blocks {blocks}. Pass one as `block`."
        )
    return densities, name


def _one_condition(
    run: Run, responses: list[Channel], wanted: str | int | None
) -> tuple[list[Channel], str]:
    """For a mean response, `dataTypeIndex` is the number of the stimulus."""
    stimuli = condition_names(run)
    held = sorted({channel.kind_index for channel in responses})
    names = {k: stimuli[k] if k < len(stimuli) else str(k + 1) for k in held}
    matches = held
    if wanted is not None:
        by_name = [k for k in held if names[k] == wanted]
        matches = by_name or [k for k in held if str(k + 1) == str(wanted)]
    if len(matches) != 1:
        raise InputError(
            f"{run.path} holds the mean responses to the stimuli {list(names.values())}. Pass one "
            f"as `condition`, got {wanted!r}."
        )
    return [channel for channel in responses if channel.kind_index == matches[0]], names[matches[0]]


def to_natural_logs(
    run: Run, channels: list[Channel], given: float | str | None
) -> dict[Channel, float]:
    """What takes each density to the base e. The specification gives it no base."""
    base = None if given is None else given_base(given, "density_base")
    factors = {}
    for unit in {channel.unit for channel in channels}:
        if re.search(r"(?i)\bdb|decibel|%|percent", unit):
            raise InputError(
                f"{run.path} gives its optical density in {unit!r}, expected a plain logarithm. "
                "Export it so, or export the raw intensities."
            )
        stated = stated_base(unit)
        if stated and base and stated != base:
            raise InputError(
                f"{run.path} gives its optical density as {unit!r}. Drop density_base."
            )
        if not (stated or base):
            warn(
                f"{run.path} does not state the base of its optical density, so e is taken, as "
                "Homer3 and MNE write it. Artinis writes the base 10, which makes every change "
                '2.303 times as large. Pass density_base=10 or density_base="e".',
                UnitWarning,
            )
        thousandths = re.match(r"(?i)m(illi)?[ -]?OD\b", unit)
        factors[unit] = np.log(stated or base or np.e) * (1e-3 if thousandths else 1)
    return {channel: factors[channel.unit] for channel in channels}
