"""Offline stages as archives: the model that defines them, and the factors that took the time.

The model alone decides the result. Factors that a later solver can no longer use are noticed on
loading, and computed again.
"""

from typing import Any

import numpy as np

from forward.angles.directions import Directions
from forward.engines import Layered
from forward.interface.optics import Region
from forward.interface.solver import every_pair
from forward.model import DerivedModel, Model, factorize
from forward.stages.factorization import Factorization
from forward.support.errors import InputError, warn
from otrecon.io.codec import decode, encode

# A model's arguments are stored under their own names, so never rename one. These stand apart.
_PULSE = ("gates_ns", "irf", "moments")
# These have defaults that follow the mesh or the medium. A file says which of them were left so.
_BY_DEFAULT = ("directions", "angular", "split")
# All else in a record is an argument. So one from a later release is refused, and not ignored.
_STAGE = (
    "sizes",
    "choice",
    "factored",
    "series",
    "background",
    "roi",
    "exterior",
    "medium",
    "interior",
)


def storable(arguments: dict[str, Any]) -> dict[str, Any]:
    """A model's arguments, as values that `encode` takes."""

    def plain(value: object) -> object:
        if isinstance(value, Directions):
            return value.vectors, value.weights
        return value.first if isinstance(value, Layered) else value

    return {name: plain(value) for name, value in arguments.items()}


def pack(obj: object) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    model = obj.model if isinstance(obj, Factorization) else obj
    if not isinstance(model, Model) or (model is obj and model.roi is None):
        name = "Model" if isinstance(obj, Model) else type(obj).__name__
        raise InputError(
            f"Cannot save a {name}. Expected a Result, Series, Fits, Mesh, Probe, Medium, "
            "Anatomy, BrainImager, array, or what model.factorize or model.restrict returns, as in "
            "save(path, result)."
        )
    record = storable(model.settings.arguments())
    pulse = {name: record.pop(name) for name in _PULSE}
    if model.settings.timing is not None:
        record["pulse"] = pulse
    given = model.settings.given()
    record["defaults"] = [name for name in _BY_DEFAULT if given[name] is None]
    record |= model.solver.state()
    if model.roi is not None:
        record |= {"background": model.background, "roi": model.roi}
    kind = "restricted-model"
    if isinstance(obj, Factorization):
        kind = "factorization"
        record |= {"medium": obj.medium, "interior": obj.factored.export()}
        if model.split and "choice" not in record:
            # The model goes on choosing for each medium, and these factors are for this choice.
            record["factored"] = model.adapted(obj.medium).solver.state().get("choice")
    arrays: dict[str, np.ndarray] = {}
    return kind, encode(record, "offline", arrays), arrays


def unpack(kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
    if kind not in ("factorization", "restricted-model"):
        raise KeyError(kind)
    record = decode(header, arrays)
    if "angular" not in record:
        warn(
            "This file has format 1, whose factors no longer fit. Its offline stage runs "
            "again from the saved model: save it anew to skip that next time."
        )
        record |= {"angular": None, "sizes": None, "exterior": None, "interior": None}
    record |= record.pop("pulse", {})
    record.setdefault("split", False)
    defaults = record.pop("defaults", [])
    model = _model({name: value for name, value in record.items() if name not in _STAGE}, defaults)
    region = Region.of(model.mesh, record["background"], record["roi"]) if "roi" in record else None
    model = DerivedModel(model.solver.restored(record, region), model.report)
    if region is not None:
        model.report(model.solver.doubts(region.optics, every_pair(model.settings), whole=True))
    if kind == "factorization":
        return factorize(model, record["medium"], record["interior"])
    return model


def _model(arguments: dict[str, Any], defaults: list[str]) -> Model:
    """The inverse of `storable`. The `defaults` are left open again, if they are still the same."""
    if isinstance(arguments["directions"], tuple):
        arguments["directions"] = Directions(*arguments["directions"])
    if not isinstance(arguments["engine"], str):
        arguments["engine"] = Layered(arguments["engine"])
    left_open: dict[str, Any] = dict.fromkeys(defaults)
    model = Model(**arguments | left_open)
    changed = {
        name: arguments[name] for name in defaults if getattr(model, name) != arguments[name]
    }
    return model.replace(**changed) if changed else model
