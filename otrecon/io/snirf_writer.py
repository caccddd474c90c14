"""Measurements as a SNIRF file."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from forward.support.errors import InputError
from otrecon.io import snirf_pulses
from otrecon.io.extras import library
from otrecon.io.measurements import Measurements, lag_degrees, nominal_wavelengths
from otrecon.io.snirf_channels import AMPLITUDE, MOMENT, PHASE, STEADY
from otrecon.io.snirf_file import INDICES


def write_snirf(path: Path, data: Measurements) -> None:
    """Write one time point, with a channel for each reading that is not missing."""
    is_modulated = np.iscomplexobj(data.readings)
    absent = [name for name in ("wavelengths", "sources", "detectors") if vars(data)[name] is None]
    if is_modulated and not data.frequency_mhz:
        absent.append("frequency_mhz")
    if absent:
        raise InputError(
            f"SNIRF needs {' and '.join(absent)}, which these measurements lack. Give them, as in "
            "Measurements(readings, wavelengths, frequency_mhz, sources, detectors)."
        )
    present = ~np.isnan(data.readings)
    if not present.any():
        raise InputError("Every reading is NaN, and SNIRF needs at least one channel.")
    series = {AMPLITUDE if data.frequency_mhz else STEADY: data.readings}
    fields: dict[str, Any] = {"frequencies": [data.frequency_mhz]} if data.frequency_mhz else {}
    if is_modulated:
        series = {AMPLITUDE: np.abs(data.readings), PHASE: lag_degrees(data.readings)}
    elif data.readings.ndim == 4:
        series, fields = snirf_pulses.stored(data)
    # HDF5 crashes the interpreter if the disk fills under it, so it writes to memory.
    content = io.BytesIO()
    with library("h5py", "SNIRF files").File(content, "w") as file:
        file["formatVersion"] = "1.1"
        tags = dict.fromkeys(["SubjectID", "MeasurementDate", "MeasurementTime"], "unknown")
        tags.update(LengthUnit="mm", TimeUnit="s", FrequencyUnit="MHz")
        file.create_group("nirs/metaDataTags").update(tags)
        probe = file.create_group("nirs/probe")
        assert data.wavelengths is not None
        probe["wavelengths"] = nominal_wavelengths(data.wavelengths, data.nominal)
        for name in ("source", "detector"):
            positions = vars(data)[name + "s"]
            dim = max(positions.shape[1], 2)
            probe[f"{name}Pos{dim}D"] = np.pad(positions, [(0, 0), (0, dim - positions.shape[1])])
            if labels := vars(data)[f"{name}_labels"]:
                probe[f"{name}Labels"] = list(labels)
        probe.update(fields)
        block = file.create_group("nirs/data1")
        block["time"] = [0.0]
        block["dataTimeSeries"] = np.concatenate([x[present] for x in series.values()])[None]
        channels = [(kind, index) for kind in series for index in np.argwhere(present) + 1]
        for k, (kind, index) in enumerate(channels, 1):
            fields = dict(
                zip((*INDICES, "dataTypeIndex"), (*index, 1), strict=False), dataType=kind
            )
            group = block.create_group(f"measurementList{k}")
            group.update({name: np.int32(value) for name, value in fields.items()})
            if kind == PHASE:
                group["dataUnit"] = "deg"
            elif kind == MOMENT and (unit := snirf_pulses.MOMENT_UNITS[index[3] - 1]):
                group["dataUnit"] = unit
            elif data.unit:
                group["dataUnit"] = data.unit
            if data.nominal:
                group["wavelengthActual"] = data.wavelengths[index[0] - 1]
    path.write_bytes(content.getbuffer())
