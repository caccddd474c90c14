"""Which of a SNIRF file's channels to read: by block, by data type and by frequency."""

import re
from pathlib import Path

import numpy as np

from forward.support.errors import InputError, warn
from otrecon.io import snirf_density, snirf_pulses
from otrecon.io.snirf_file import Channel, Run

STEADY = 1
AMPLITUDE = 101
PHASE = 102
GATE = snirf_pulses.KINDS["gates"]
MOMENT = snirf_pulses.KINDS["moments"]
# Each raw data type has a fluorescent twin.
OFFSETS = {"excitation": 0, "fluorescence": 50}
_PROCESSED_LABELS = r"(?i)(hrf )?(d?od|dmean|dvar|dskew|mua|musp|hb[ort]|h2o|lipid|sto2|bfi)"


def in_block(run: Run, block: int | None) -> list[Channel]:
    """The channels of one block, from 1 or from -1, or else of all."""
    every = run.channels()
    if block is None:
        return every
    numbers = range(1, len(run.blocks) + 1)
    if not isinstance(block, int | np.integer) or abs(block) not in numbers:
        raise InputError(f"{run.path} has {len(numbers)} data blocks, got block={block!r}.")
    return [c for c in every if c.block == block % (len(numbers) + 1)]


def raw_channels(run: Run, channels: list[Channel], offset: int) -> list[Channel]:
    """The channels of amplitude and phase; failing those, the total counts among moments."""
    if raw := [c for c in channels if c.kind - offset in (STEADY, AMPLITUDE, PHASE)]:
        if labels := sorted({c.label for c in raw if re.fullmatch(_PROCESSED_LABELS, c.label)}):
            warn(
                f"{run.path} has channels with a raw dataType and the dataTypeLabel "
                f"{', '.join(labels)}. They are read as intensities. If they are processed, their "
                f"dataType must be {snirf_density.PROCESSED}."
            )
        return raw
    totals = [k for k, order in enumerate(run.probe("momentOrders")) if order == 0]
    return [c for c in channels if c.kind - offset == MOMENT and c.kind_index in totals]


def holds_phase(channel: Channel) -> bool:
    """Whether a channel is a phase, and not an amplitude."""
    return channel.kind - PHASE in OFFSETS.values()


def unusable(path: Path, channels: list[Channel], expected: str) -> InputError:
    """The error for a file whose `channels` are none of the `expected` kind."""
    held = sorted({f"{c.kind} {c.label}".strip() for c in channels})
    advice = "Export the recording before any processing, or as optical density for read_recording"
    if any(c.kind in (GATE, MOMENT) for c in channels):
        advice = 'read_measurements reads these, with pulse="gates" or pulse="moments"'
    if any(c.kind % 100 > 50 and c.kind != snirf_density.PROCESSED for c in channels):
        advice = 'read_measurements reads fluorescence, with signal="fluorescence"'
    return InputError(
        f"{path} has the data types {', '.join(held)}, expected {expected}. {advice}."
    )


def one_frequency(
    run: Run, channels: list[Channel], wanted: float | None
) -> tuple[float, list[Channel]]:
    """The frequency in MHz to read, and its channels. Modulated ones go before steady ones."""
    found: dict[float, list[Channel]] = {}
    stated = run.probe("frequencies")
    is_modulated = any(channel.kind // 100 == 1 for channel in channels)
    mhz_per_unit = run.unit("FrequencyUnit") / 1e6 if is_modulated and stated else 0.0
    for channel in channels:
        mhz = 0.0
        if channel.kind // 100 == 1:
            if channel.kind_index >= len(stated):
                raise InputError(
                    f"{run.path}, {channel.place}: is modulated at frequency number "
                    f"{channel.kind_index + 1}, but the probe lists {len(stated)}. Export it again."
                )
            mhz = stated[channel.kind_index] * mhz_per_unit
        found.setdefault(mhz, []).append(channel)
    if not found:
        return 0.0, []
    if wanted is None:
        choices = [mhz for mhz in found if mhz] or [0.0]
    else:
        choices = [mhz for mhz in found if np.isclose(mhz, wanted)]
    if len(choices) != 1:
        listed = ", ".join(f"{mhz:g}" for mhz in found)
        raise InputError(f"{run.path} holds {listed} MHz. Pass one as frequency_mhz, got {wanted}.")
    return choices[0], found[choices[0]]
