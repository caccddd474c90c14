"""Objects as JSON and named arrays, which is what an archive holds."""

import math
from typing import Any

import jax
import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh, PlaneLayers
from forward.probe import Probe, Sinusoids
from forward.support.errors import InputError
from inverse.result import Fits, PointSpread, Result, Series
from inverse.unknowns.choices import Chromophores
from otrecon.anatomy.anatomy import Anatomy
from otrecon.brain.cap import Cap
from otrecon.brain.series import BrainSeries

# These tags and field names are the file format: add to them, but never rename one.
_RESULT = (
    "medium", "converged", "message", "history", "mesh", "probe", "initial", "roi", "unknowns",
    "beta", "interrupted", "settings", "media", "parameters", "std", "sensitivity", "residual",
    "noise", "phase_noise", "source_gains", "detector_gains", "source_shifts", "detector_shifts",
    "state", "emission", "pair_gains", "delays_ns", "chromophores", "initial_chromophores",
    "deviations",
)  # fmt: skip
_SERIES = (
    "change", "times", "misfit", "mesh", "probe", "initial", "roi", "sensitivity", "beta", "noise",
    "phase_noise", "message", "settings",
)  # fmt: skip
_FITS = (
    "parameters", "std", "converged", "misfit", "mesh", "probe", "gains", "messages", "is_map",
    "settings",
)  # fmt: skip
_CHROMOPHORES = (
    "wavelengths", "extinction", "concentrations", "scatter_amplitude", "scatter_power", "labels",
)  # fmt: skip
_SPREAD = (
    "images", "points", "width", "shift", "depth_shift", "signal_to_noise", "unknown", "mesh",
    "probe",
)  # fmt: skip
_BRAIN_SERIES = (
    *_SERIES, "anatomy", "condition", "trials", "span", "maps", "t", "p", "threshold", "scalp",
    "dropped", "pairs",
)  # fmt: skip
_CAP = (
    "anatomy", "mesh", "probe", "how", "on_block", "wavelengths", "frequency_mhz", "pairs",
    "separations", "optodes", "rows", "media", "cortex", "scalp", "skull",
)  # fmt: skip
RECORDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "medium": (Medium, ("mua", "mus", "g", "n")),
    "layers": (PlaneLayers, ("thicknesses",)),
    "sinusoids": (Sinusoids, ("frequencies", "light")),
    "chromophores": (Chromophores, _CHROMOPHORES),
    "point-spread": (PointSpread, _SPREAD),
    "fits": (Fits, _FITS),
    "mesh": (Mesh, ("points", "cells")),
    "probe": (Probe, ("sources", "detectors", "width", "light")),
    "result": (Result, _RESULT),
    "anatomy": (Anatomy, ("labels", "affine", "landmarks", "names", "space")),
    "cap": (Cap, _CAP),
    "brain-series": (BrainSeries, _BRAIN_SERIES),
    "series": (Series, _SERIES),
}


def encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for `value`: itself, or {tag: content}. Arrays go into `arrays`, under safe names."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, complex):
        return {"complex": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        key = f"{name}.{len(arrays)}" if name in arrays else name
        arrays[key] = np.asarray(value)
        return {"array": key}

    def inner(key: Any, item: Any) -> Any:
        safe = key if str(key).isascii() and str(key).isidentifier() else "_"
        return encode(item, f"{name}.{safe}"[:100], arrays)

    if isinstance(value, list | tuple):
        items = [inner("_", item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [[inner("_", key), inner(key, item)] for key, item in value.items()]}
    if isinstance(value, Mesh) and value.lattice:
        return {"cut-grid": {key: inner(key, item) for key, item in vars(value.lattice).items()}}
    for tag, (record, names) in RECORDS.items():
        if isinstance(value, record):
            return {tag: {key: inner(key, getattr(value, key)) for key in names}}
    raise InputError(
        f"Cannot save {name}, a {type(value).__name__}. Expected arrays, numbers, text, or lists, "
        "tuples and dicts of those."
    )


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    match tag:
        case "array":
            return arrays[content]
        case "float":
            return float(content)
        case "complex":
            return complex(content)
        case "tuple":
            return tuple(decode(content, arrays))
        case "cut-grid":
            return Mesh.cut(**{key: decode(item, arrays) for key, item in content.items()})
        case "dict":
            return dict(decode(content, arrays))
    return RECORDS[tag][0](**{key: decode(item, arrays) for key, item in content.items()})
