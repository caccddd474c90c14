"""The options that describe a problem: one definition for every call that poses one."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from forward.medium import Medium
from inverse.priors.regularizers import Regularizer
from inverse.unknowns.binding import Parameters
from inverse.unknowns.fields import Bounds

RULES = ("auto", "discrepancy", "l-curve")  # for β
Call = TypeVar("Call", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """`reconstruct` documents each."""

    roi: ArrayLike | None = None
    outside: ArrayLike | None = None
    unknowns: Sequence[str] = ("mua",)
    noise: ArrayLike | None = "auto"
    phase_noise: ArrayLike | None = "auto"
    photons: float | None = None
    reference: ArrayLike | None = None
    reference_medium: Medium | Sequence[Medium] | None = None
    reference_noise_ratio: float = 1.0
    fit_gains: bool | str = False
    fit_delays: bool | str = False
    fit_positions: bool = False
    misfit: str = "log"
    robust: bool | None = False  # None in a call that does not take it
    parameters: Parameters = None
    bounds: Bounds | None = None
    regularizer: Regularizer | None = None
    alpha: float = 1.0
    beta: float | str = "auto"


def takes_options(*, without: Sequence[str] = (), **defaults: object) -> Callable[[Call], Call]:
    """Spell out a function's `**options` as the fields of `Options`, and fill in their defaults."""

    def decorate(function: Call) -> Call:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(
                field.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=defaults.get(field.name, field.default),
            )
            for field in fields(Options)
            if field.name not in (*without, *signature.parameters)
        ]
        signature = signature.replace(parameters=sorted(shared + own, key=lambda p: p.kind))

        @wraps(function)
        def call(*args: object, **given: object) -> object:
            try:
                signature.bind(*args, **given)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(*args, **defaults | given)

        vars(call)["__signature__"] = signature
        return cast(Call, call)

    return decorate


def plain(value: object) -> object:
    """An option as a JSON value. Of large or opaque ones, the kind is kept."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "shape"):
        array = np.asarray(value)
        return plain(array.tolist()) if array.size <= 2 else "array"
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else type(value).__name__
