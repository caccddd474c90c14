"""The keys of a study, with the check and the default of each."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import Any

from forward.probe import Probe
from forward.support.checks import choice, number, positive, real_array, suggest
from forward.support.errors import InputError
from inverse.options import RULES
from inverse.priors.regularizers import NAMED, Spatial, Tikhonov
from otrecon import phantoms
from otrecon.phantoms.spectral import CONSTITUENTS
from otrecon.study.own import Own, held, is_phantom

Settings = dict[str, Any]
Check = Callable[[Any, str], Any]
Keys = Mapping[str, tuple[Check, Any]]

PHANTOMS: dict[str, Callable[..., phantoms.Phantom]] = {
    name: getattr(phantoms, name) for name in phantoms.__all__ if name.islower()
}
_REQUIRED = object()
_not_negative = partial(positive, or_zero=True)


def _whole(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{name} is {value!r}; expected a whole number, such as 8.")
    return int(value)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}; expected true or false, without quotes.")
    return value


def _numbers(value: Any, name: str) -> Any:
    return real_array(value, name).tolist()


def _signed(value: Any, name: str) -> float:
    if isinstance(value, str):
        raise InputError(f"{name} is {value!r}; expected a number, without quotes or a unit.")
    return number(value, name)


def _word(*known: str, otherwise: Check | None = None) -> Check:
    def check(value: Any, name: str) -> Any:
        if otherwise and not isinstance(value, str):
            return otherwise(value, name)
        return choice(value, name, known)

    return check


def _unknowns(value: Any, name: str) -> list[str]:
    names = value if isinstance(value, list | tuple) and value else [value]
    return sorted({choice(item, name, ("mua", "mus", *CONSTITUENTS)) for item in names})


def _regularizer(value: Any, name: str) -> Any:
    if not isinstance(value, Own):
        return choice(value, name, tuple(NAMED))
    is_function = callable(value.value) and not isinstance(value.value, type)
    if not (is_function or isinstance(value.value, Tikhonov | Spatial)):
        raise InputError(f"{name} is {value}; expected one such as Smoothness(), or a function.")
    return value


def _table(keys: Keys) -> Check:
    def check(given: Any, name: str) -> Settings:
        if not isinstance(given, Mapping):
            raise InputError(f"{name} is {given!r}; expected a table of {', '.join(keys)}.")
        for key in given:
            if key not in keys:
                raise InputError(f"Unknown key '{name}.{key}'. {nearest_key(key, keys)}")
        table = {}
        for key, (convert, default) in keys.items():
            value = default if given.get(key) is None else given[key]
            if value is _REQUIRED:
                raise InputError(f"{name} has no {key}. Add it.")
            if isinstance(value, list) and convert not in (_numbers, _unknowns, _inclusions):
                raise InputError(
                    f"{name}.{key} is {value!r}; expected one value. To try several, write "
                    f"{name}.{key} = [...] under [sweep]."
                )
            table[key] = None if value is None else convert(value, f"{name}.{key}")
        return table

    return check


_angular = _word("all", "auto", otherwise=_whole)
_CIRCLE: Keys = {"center": (_numbers, _REQUIRED), "radius": (positive, _REQUIRED)}
_inclusion = _table({**_CIRCLE, "mua": (_not_negative, None), "musp": (_not_negative, None)})
_tumour = _table(
    {**_CIRCLE, **{name: (_not_negative, getattr(phantoms.Tumour, name)) for name in CONSTITUENTS}}
)


def _inclusions(value: Any, name: str) -> list[Settings]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{name} is {value!r}; expected a list. Head each with [[{name}]].")
    checks = [_tumour if is_tumour(item) else _inclusion for item in value]
    return [checks[k](item, f"{name}.{k}") for k, item in enumerate(value)]


def is_tumour(inclusion: Any) -> bool:
    """Whether the table of an inclusion gives it by chromophore."""
    return isinstance(inclusion, Mapping) and not inclusion.keys().isdisjoint(CONSTITUENTS)


def _phantom(given: Any, name: str) -> Settings:
    """A phantom's keys are the arguments of the function that makes it."""
    if isinstance(given, Own):
        given = {"kind": given}
    kind = given.get("kind", "disc") if isinstance(given, Mapping) else "disc"
    if isinstance(kind, Own):
        return _own_phantom(dict(given), name)
    keys = {"kind": (_word(*PHANTOMS), "disc")}
    make = PHANTOMS[choice(kind, f"{name}.kind", PHANTOMS)]
    for key, argument in inspect.signature(make).parameters.items():
        check = {int: _whole, float: _signed}.get(argument.annotation, _numbers)
        keys[key] = (_inclusions if key == "inclusions" else check, argument.default)
    return _table(keys)(given, name)


def _own_phantom(given: Settings, name: str) -> Settings:
    kind = given["kind"]
    arguments = {key: value for key, value in given.items() if key != "kind"}
    if callable(kind.value):
        try:
            inspect.signature(kind.value).bind(**arguments)
        except TypeError as error:
            raise InputError(f"The keys of {name} do not suit {kind}: {error}.") from None
    elif arguments or not is_phantom(kind.value):
        raise InputError(
            f"{name} is {given}; expected a phantom alone, or a function as its kind with the "
            "arguments beside it."
        )
    return held(given)


def _probe(given: Any, name: str) -> Any:
    if not isinstance(given, Own):
        return _table(SECTIONS["probe"])(given, name)
    if not (isinstance(given.value, Probe) or callable(given.value)):
        raise InputError(f"{name} is {given}; expected a Probe, or a function of the mesh.")
    return given


SECTIONS: dict[str, Keys] = {
    "probe": {
        "count": (_whole, 16),
        "width": (positive, 2),
        "light": (_word("diffuse", "collimated"), "diffuse"),
    },
    "model": {
        "cell": (positive, 2.5),
        "boundary_cell": (positive, None),
        "directions": (_whole, None),
        "angular": (_angular, None),
        "split": (_word("auto", "fine", otherwise=_flag), None),
        "frequency_mhz": (_not_negative, 0),
        "wavelengths": (_numbers, None),
        "engine": (_word("nested", "layered"), "nested"),
    },
    "data": {
        "refine": (positive, 1.5),
        "directions": (_whole, None),
        "angular": (_angular, None),
        "reference": (_flag, True),
    },
    "noise": {
        "level": (_not_negative, 0.01),
        "phase_noise": (_not_negative, None),
        "photons": (positive, None),
        "floor": (_not_negative, 0),
        "seed": (_whole, 0),
    },
    "reconstruction": {
        "roi": (_word("whole", "inclusions", "proposed", otherwise=_table(_CIRCLE)), "whole"),
        "initial": (_word("anatomy", "uniform"), "anatomy"),
        "noise": (_word("known", "auto", otherwise=positive), "known"),
        # These go to `reconstruct` as they are, and keep its defaults.
        "unknowns": (_unknowns, "mua"),
        "regularizer": (_regularizer, None),
        "alpha": (positive, None),
        "beta": (_word(*RULES, otherwise=_not_negative), None),
        "optimizer": (_word("gauss-newton", "lbfgs"), None),
        "misfit": (_word("log", "linear"), None),
        "robust": (_flag, None),
        "fit_gains": (_flag, None),
        "max_iterations": (_whole, None),
        "tolerance": (positive, None),
    },
}
_CHECKS = {"phantom": _phantom} | {name: _table(keys) for name, keys in SECTIONS.items()}
_CHECKS["probe"] = _probe


def resolve(given: Mapping[str, Any]) -> Settings:
    """The checked settings of one run, with every default filled in."""
    for key in given:
        if key not in _CHECKS:
            known = ["name", *_CHECKS, "sweep", "scores"]
            raise InputError(f"Unknown key '{key}'. {nearest_key(key, known)}")
    settings = {name: check(given.get(name, {}), name) for name, check in _CHECKS.items()}
    # Runs are named by their settings. Stored ones lack these two, and must still be found.
    if settings["model"]["wavelengths"] is None:
        del settings["model"]["wavelengths"]
    if settings["phantom"]["kind"] == "random" and settings["phantom"]["dim"] == 2:
        del settings["phantom"]["dim"]
    return settings


def nearest_key(key: Any, known: Any) -> str:
    """Advice on an unknown key: the section that has it, or else the nearest spelling."""
    homes = [f"[{name}]" for name, keys in SECTIONS.items() if key in keys]
    if key == "name":
        return "The study's name goes above the first section."
    return f"It belongs under {' or '.join(homes)}." if homes else suggest(key, known)
