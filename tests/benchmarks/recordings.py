"""The memory that reading and block-averaging a recording takes, each time in a new process."""

import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

import otrecon as ot
from tests.benchmarks.harness import fresh, resident, row, table

RATE = 10  # samples a second
RISE = 0.01  # of the optical density, in every trial
MOST_GROWTH = 12
MOST_GIGABYTES = 2


def write(path, seconds, optodes, channels):
    """A cap of as many sources as detectors, with channels to neighbours and a trial a minute."""
    pairs = np.arange(channels // 2)
    sources = np.tile(pairs % optodes, 2)
    detectors = np.tile((pairs + pairs // optodes) % optodes, 2)
    places = 30.0 * np.column_stack(np.divmod(np.arange(optodes), 16))
    onsets = np.arange(15, seconds - 30, 60)
    times = np.arange(RATE * seconds) / RATE
    level = np.exp(-RISE * ((times - 15) % 60 < 10))
    with h5py.File(path, "w") as file:
        run = file.create_group("nirs")
        run.create_group("metaDataTags").update(LengthUnit="mm", TimeUnit="s")
        run.create_group("probe").update(
            wavelengths=[760, 850], sourcePos2D=places, detectorPos2D=places + 15
        )
        run.create_group("data1/measurementLists").update(
            sourceIndex=sources + 1,
            detectorIndex=detectors + 1,
            wavelengthIndex=np.repeat([1, 2], len(pairs)),
            dataType=np.ones(channels, int),
        )
        run.create_group("stim1").update(name="task", data=[(onset, 10, 1) for onset in onsets])
        run["data1/time"] = times
        samples = run.create_dataset("data1/dataTimeSeries", (len(times), channels), float)
        rng = np.random.default_rng(0)
        for start in range(0, len(times), 1000):
            part = level[start : start + 1000, None]
            samples[start : start + 1000] = part * rng.normal(1, 1e-3, (len(part), channels))


def measure(path):
    """The most gigabytes that the work added, and that the process held."""
    before = resident("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak of the imports.
    average = ot.read_recording(path).block_average()
    peak = resident()
    found = -np.nanmean(np.log(average.mean((2, 8)) / average.mean((-5, -1))))
    if abs(found / RISE - 1) > 0.02:
        raise AssertionError(f"The response is {found:.4g}, and should be {RISE}.")
    return peak - before, peak


def main():
    # Seconds, sources, channels. A cap with more channels has more optodes in proportion.
    cases = {
        "base": (600, 25, 200),
        "ten times the channels": (600, 250, 2000),
        "ten times the samples": (6000, 25, 200),
        "an hour on a large cap": (3600, 128, 2000),
    }
    table(
        "Read and block-averaged",
        "Case",
        "s",
        "Optodes",
        "Channels",
        "Added GB",
        "Peak GB",
        "Growth",
    )
    added = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (seconds, optodes, channels) in cases.items():
            path = Path(folder, "a.snirf")
            write(path, seconds, optodes, channels)
            added[name], peak = fresh(measure, path)
            growth = added[name] / added["base"]
            row(name, seconds, f"{optodes} × {optodes}", channels, added[name], peak, growth)
    tenfold = max(gigabytes for name, gigabytes in added.items() if name.startswith("ten"))
    if tenfold > MOST_GROWTH * added["base"] or peak > MOST_GIGABYTES:
        sys.exit(f"Expected at most {MOST_GROWTH} times the memory, and {MOST_GIGABYTES} GB.")


if __name__ == "__main__":
    main()
