"""The Shared Near Infrared Spectroscopy Format, as readings or as a recording."""

from collections import Counter
from pathlib import Path

import numpy as np

from forward.support.checks import choice
from forward.support.errors import InputError, warn
from forward.support.memory import require_memory
from otrecon.io import snirf_density, snirf_pulses
from otrecon.io.channels import Channels, mean_of_known
from otrecon.io.layout import check_separations, fewest_dimensions
from otrecon.io.measurements import Measurements, distinct_channels, modulated
from otrecon.io.recording import Recording, during, rising_times
from otrecon.io.snirf_channels import (
    GATE,
    OFFSETS,
    holds_phase,
    in_block,
    one_frequency,
    raw_channels,
    unusable,
)
from otrecon.io.snirf_file import Channel, Run, open_snirf
from otrecon.io.snirf_probe import Colours, read_colours, read_layout
from otrecon.io.snirf_stimuli import read_stimuli
from otrecon.io.trials import Stimuli
from otrecon.io.units import degrees_per, in_one_unit


def read_snirf(
    path: Path,
    *,
    frequency_mhz: float | None = None,
    phase_unit: str | None = None,
    time: tuple[float, float] | None = None,
    signal: str = "excitation",
    pulse: str | None = None,
    dim: int | None = None,
    block: int | None = None,
    run: int | None = None,
    moment_unit: str | None = None,
) -> Measurements:
    """Read the mean over time of each raw channel. Gates are read if nothing else is there."""
    if signal not in OFFSETS:
        raise InputError(f"SNIRF has no data type for the {signal}. Drop `signal`.")
    if moment_unit is not None and pulse != "moments":
        raise InputError('moment_unit applies only with pulse="moments". Leave it out.')
    offset = OFFSETS[signal]
    with open_snirf(path, run) as file:
        every = in_block(file, block)
        channels = raw_channels(file, every, offset)
        if pulse is None and not channels and any(c.kind - offset == GATE for c in every):
            pulse = "gates"
        expected = "raw amplitude (1, 101, 201 or 301) and phase (102)"
        if pulse is not None:
            kind = snirf_pulses.KINDS[choice(pulse, "pulse", snirf_pulses.KINDS)] + offset
            channels = [c for c in every if c.kind == kind]
            expected = f"{pulse} ({kind})"
        frequency, channels = one_frequency(file, channels, frequency_mhz)
        if not channels:
            raise unusable(path, every, expected)

        # Each channel's place along the last axis of a pulse's readings.
        edges = None
        outputs = np.zeros(len(channels), int)
        scales: dict[Channel, float] = {}
        if pulse == "gates":
            edges, outputs = snirf_pulses.gates(file, channels)
        elif pulse == "moments":
            orders = zip(channels, snirf_pulses.orders(file, channels), strict=True)
            order = {channel: int(k) for channel, k in orders if k in (0, 1, 2)}
            if not order:
                raise unusable(path, every, "moments of the orders 0, 1 and 2")
            channels = list(order)
            outputs = np.array(list(order.values()))
            scales = snirf_pulses.time_scales(file, order, moment_unit)
        linear, unit = _amplitude_scales(file, [c for c in channels if c not in scales])

        layout = read_layout(file, channels, with_landmarks=False)
        if file.probe("landmarkLabels"):  # A cap, and not a phantom, which may be of any size.
            pairs = np.array([channel.indices[1:] for channel in channels])
            check_separations(path, layout.sources, layout.detectors, pairs, "LengthUnit")
        colours = read_colours(file, channels, fluorescence=bool(offset))
        _warn_of_gains(file, channels)
        means = []
        for number, series in _samples(file, every, channels, phase_unit, scales | linear).items():
            if time is not None:
                series = series[during(rising_times(file.times(number, len(series))), time, "time")]
            means.append(mean_of_known(series))
        values = np.concatenate(means)[None]

        shape = len(colours.wavelengths), len(layout.sources), len(layout.detectors)
        count = 1 if pulse is None else 3 if edges is None else len(edges) - 1
        readings = _readings(file, channels, values, colours, outputs, (*shape, count))
        if pulse == "moments":
            snirf_pulses.check_moments(file, readings)
        sources, detectors = fewest_dimensions(layout.sources, layout.detectors, dim)
        return Measurements(
            readings if pulse else readings[..., 0],
            colours.wavelengths,
            frequency,
            sources,
            detectors,
            edges,
            pulse == "moments",
            nominal=colours.nominal,
            source_labels=layout.source_labels,
            detector_labels=layout.detector_labels,
            unit=unit,
        )


def read_snirf_recording(
    path: Path,
    *,
    frequency_mhz: float | None = None,
    phase_unit: str | None = None,
    block: int | None = None,
    run: int | None = None,
    dim: int | None = None,
    density_base: float | str | None = None,
    condition: str | int | None = None,
) -> Recording:
    """Read raw channels, or else optical density."""
    with open_snirf(path, run) as file:
        every = in_block(file, block)
        frequency, raw = one_frequency(file, raw_channels(file, every, 0), frequency_mhz)
        densities, response_to = snirf_density.chosen(file, every, bool(raw), condition)
        channels = raw or densities
        if not channels:
            raise unusable(path, every, "raw amplitude (1 or 101) or optical density (dOD)")
        if densities:
            scales = snirf_density.to_natural_logs(file, densities, density_base)
        elif density_base is not None:
            raise InputError(f"The intensities of {path} are read, not dOD. Drop density_base.")
        else:
            scales, _ = _amplitude_scales(file, raw)

        layout = read_layout(file, channels, with_landmarks=True)
        colours = read_colours(file, channels)
        blocks = _samples(file, every, channels, phase_unit, scales)
        times = _common_times(file, blocks)
        # The samples may fill much of the memory, so no step copies them without need.
        series = np.hstack(list(blocks.values())) if len(blocks) > 1 else blocks.popitem()[1]
        blocks.clear()
        if densities:
            with np.errstate(over="ignore"):
                np.exp(np.negative(series, out=series), out=series)
        indices, series = _by_pair(file, channels, series, colours)
        check_separations(path, layout.sources, layout.detectors, indices[:, 1:], "LengthUnit")
        if response_to is None:
            stimuli = read_stimuli(file, times)
        else:
            # A mean response counts its times from the onset.
            stimuli = Stimuli({response_to: np.zeros(1)}, {})
    shape = len(colours.wavelengths), len(layout.sources), len(layout.detectors)
    return Recording(
        None,
        times,
        colours.wavelengths,
        *fewest_dimensions(layout.sources, layout.detectors, 3 if layout.landmarks else dim),
        channels=Channels(indices, series, shape),
        landmarks=layout.landmarks,
        stimuli=stimuli.onsets,
        durations=stimuli.durations,
        frequency_mhz=frequency,
        relative=bool(densities),
        nominal=colours.nominal,
        source_labels=layout.source_labels,
        detector_labels=layout.detector_labels,
    )


def _amplitude_scales(run: Run, channels: list[Channel]) -> tuple[dict[Channel, float], str | None]:
    """What brings the amplitudes among `channels` to one unit, and that unit if they name any."""
    amplitudes = [channel for channel in channels if not holds_phase(channel)]
    factors, unit = in_one_unit([channel.unit for channel in amplitudes], str(run.path))
    return dict(zip(amplitudes, factors, strict=True)), unit


def _warn_of_gains(run: Run, channels: list[Channel]) -> None:
    """The specification gives them no unit, and does not say whether the samples allow for them."""
    stated = {
        "sourcePower": {channel.power for channel in channels} - {0},
        "detectorGain": {channel.gain for channel in channels} - {0},
    }
    for name, values in stated.items():
        if values - {1}:
            warn(
                f"{run.path} states a {name} of {min(values):g} to {max(values):g}, which is not "
                "applied: the readings are as stored. Use a reference that was taken with the same "
                "settings, or fit the gains."
            )


def _samples(
    run: Run,
    every: list[Channel],
    chosen: list[Channel],
    phase_unit: str | None,
    scales: dict[Channel, float],
) -> dict[int, np.ndarray]:
    """By block, `(times, chosen)`: unwrapped phases in degrees, and the rest times `scales`."""
    blocks = {}
    for number, width in Counter(c.block for c in every).items():
        if not (channels := [c for c in chosen if c.block == number]):
            continue
        series = run.samples(number, width)
        if len(channels) < width:
            series = series[:, [c.column for c in channels]]
        series *= [scales.get(channel, 1.0) for channel in channels]
        for column, channel in zip(series.T, channels, strict=True):
            if not holds_phase(channel):
                continue
            if unit := channel.unit or phase_unit:
                given = ~np.isnan(column)
                column[given] = np.unwrap(column[given] * degrees_per(unit), period=360)
            else:
                raise InputError(
                    f"{run.path} does not say whether its phase is in degrees or radians. "
                    'Pass phase_unit="deg" or phase_unit="rad".'
                )
        blocks[number] = series
    return blocks


def _common_times(run: Run, blocks: dict[int, np.ndarray]) -> np.ndarray:
    """The first block's times. Others may lag it by less than a sample, as multiplexing makes."""
    first, *others = (run.times(number, len(series)) for number, series in blocks.items())
    step = np.ptp(first) / max(len(first) - 1, 1)
    if any(len(times) != len(first) or np.abs(times - first).max() > step for times in others):
        raise InputError(
            f"{run.path}: the blocks {list(blocks)} were sampled at different times. "
            "Pass one as `block`."
        )
    return first


def _by_pair(
    run: Run, channels: list[Channel], values: np.ndarray, colours: Colours
) -> tuple[np.ndarray, np.ndarray]:
    """Each wavelength, source and detector once, `(count, 3)`, and its readings `(times, count)`.

    `values` `(times, channels)` hold amplitudes and phases in columns of their own.
    """
    indices = np.array([channel.indices for channel in channels], int).reshape(-1, 3)
    indices[:, 0] = colours.layers[indices[:, 0]]
    is_phase = np.array([holds_phase(channel) for channel in channels], bool)
    places = [channel.place for channel in channels]
    kept = np.array(distinct_channels(run.path, places, np.c_[indices, is_phase], values), int)
    amplitudes = kept[~is_phase[kept]]
    if not is_phase.any():
        return indices[amplitudes], values if len(kept) == len(channels) else values[:, kept]
    if not amplitudes.size:
        raise InputError(f"{run.path} has phases, and no amplitudes (101). Export it with both.")
    phase_of = {tuple(indices[k]): k for k in kept[is_phase[kept]]}
    partners = np.array([phase_of.get(tuple(indices[k]), -1) for k in amplitudes])
    lags = np.where(partners >= 0, values[:, partners], np.nan)
    return indices[amplitudes], modulated(run.path, values[:, amplitudes], lags)


def _readings(
    run: Run,
    channels: list[Channel],
    values: np.ndarray,
    colours: Colours,
    outputs: np.ndarray,
    shape: tuple[int, int, int, int],
) -> np.ndarray:
    """`values` `(1, channels)` as `(wavelengths, sources, detectors, outputs)`."""
    require_memory(
        48 * np.prod(shape, dtype=float),
        f"{run.path}, with {shape[1]:,} sources, {shape[2]:,} detectors and "
        f"{shape[0] * shape[3]:,} wavelengths and gates,",
        "Export only the optodes that are used.",
    )
    readings = np.full(shape, np.nan, complex if any(map(holds_phase, channels)) else float)
    for output in np.unique(outputs):
        own = np.flatnonzero(outputs == output)
        indices, found = _by_pair(run, [channels[k] for k in own], values[:, own], colours)
        readings[(*indices.T, output)] = found[0]
    return readings
