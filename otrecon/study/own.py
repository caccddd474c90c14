"""The user's own objects among a study's settings: phantoms, probes and regularisers."""

import pickle
import uuid
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from typing import Any

import cloudpickle

from forward.probe import Probe
from forward.support.errors import InputError, warn
from inverse.priors.regularizers import Spatial, Tikhonov
from otrecon.study.identity import identity


def is_phantom(value: Any) -> bool:
    """Whether an object has what a study needs of any phantom."""
    return all(callable(getattr(value, name, None)) for name in ("mesh", "medium", "background"))


def is_own(value: Any) -> bool:
    """Whether a value is one that only Python, and no study file, can give."""
    return callable(value) or isinstance(value, Probe | Spatial | Tikhonov) or is_phantom(value)


class Own:
    """An object, with a `label` for tables and a `key` that changes whenever its behaviour may."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.label = _label(value)
        key = identity(value)
        if key is None:
            warn(
                f"The study cannot tell whether {self.label} has changed, so its runs are made "
                "anew each time. To resume them, let it use no open file, lock or eval."
            )
        self.key = key or uuid.uuid4().hex

    def __deepcopy__(self, memo: dict) -> "Own":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Unlike pickle, cloudpickle sends lambdas and a notebook's functions whole.
        try:
            packed = cloudpickle.dumps(self.value)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"{self.label} cannot be sent to a worker: {error}. Leave the executor out."
            ) from None
        return _Sent, (packed, self.label, self.key, identity(self.value))

    def __repr__(self) -> str:
        return self.label


class _Sent(Own):
    """An object in a worker. What it imports there may be older or newer than the study's."""

    def __init__(self, packed: bytes, label: str, key: str, expected: str | None) -> None:
        self.packed = packed
        self.label = label
        self.key = key
        self.expected = expected

    @cached_property
    def value(self) -> Any:  # type: ignore[override]
        try:
            value = pickle.loads(self.packed)
        except (AttributeError, ImportError) as error:
            raise InputError(
                f"A worker cannot load {self.label}: {error}. Put what it needs in a module that "
                "the workers can import."
            ) from None
        if self.expected and identity(value) != self.expected:
            raise InputError(
                f"{self.label} is not the same in the worker as here: a module that it uses has "
                "other code or other values there. Reload that module, and start new workers."
            )
        return value


def held(value: Any) -> Any:
    """Settings with a holder round whatever is no plain value."""
    return _replaced(value, lambda item: item if isinstance(item, Own) else Own(item))


def opened(value: Any) -> Any:
    """Settings with each object in place of its holder."""
    return _replaced(value, lambda own: own.value)


def recorded(value: Any) -> Any:
    """Settings as a file can hold them."""
    return _replaced(value, lambda own: f"{own.label} #{own.key[:16]}")


def _replaced(value: Any, replace: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _replaced(item, replace) for key, item in value.items()}
    if isinstance(value, list):
        return [_replaced(item, replace) for item in value]
    return value if isinstance(value, str | int | float | None) else replace(value)


def _label(value: Any) -> str:
    """A short name, with no address in it: a function's, or a class's with its plain numbers."""
    if isinstance(value, Probe):
        return f"{len(value.sources)} × {len(value.detectors)}"
    settings = {}
    if isinstance(value, partial):
        settings = value.keywords
        value = value.func
    elif is_dataclass(value) and not isinstance(value, type):
        settings = {field.name: getattr(value, field.name) for field in fields(value)}
    name = getattr(value, "__name__", type(value).__name__).replace("<lambda>", "function")
    shown = [
        f"{key}={item:g}"
        for key, item in settings.items()
        if isinstance(item, int | float) and not key.startswith("_")
    ]
    return f"{name}({', '.join(shown)})" if shown else name
