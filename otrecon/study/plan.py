"""From a study, in a file or a dict, to its list of runs."""

import itertools
import json
import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from forward.support.errors import InputError
from otrecon.io.archive import PathLike, existing_file
from otrecon.io.decoding import identify, split_lines
from otrecon.io.limits import MOST_NESTING
from otrecon.phantoms import Inclusion
from otrecon.study.case import Case, fingerprint
from otrecon.study.own import Own, is_own
from otrecon.study.schema import Settings, resolve

MOST_RUNS = 10_000
MOST_BYTES = 1_000_000
# Of all a study's settings and lists together.
MOST_ITEMS = 500_000


@dataclass(frozen=True)
class Run:
    """One combination of the swept values, with all its settings.

    Attributes:
        swept: the values, or the names of those that are objects.
        averaged: the swept settings whose values are draws, over which the summary averages.
        made: a hash of what the user's own phantom or probe came to, if there is one.
    """

    swept: dict[str, Any]
    settings: Settings
    averaged: tuple[str, ...] = ()
    made: str | None = None

    @property
    def key(self) -> str:
        """Names the run's files. It depends on what is computed, and on no text of the user's."""
        return fingerprint(self.settings, *filter(None, [self.made]))

    @property
    def setup(self) -> str:
        """Names the meshes, models and region, which runs share whatever their noise and method."""
        method = self.settings["reconstruction"]
        sections = [self.settings[name] for name in ("phantom", "probe", "model", "data")]
        return fingerprint(sections, method["roi"], method["initial"], method["unknowns"])

    @property
    def label(self) -> str:
        return ", ".join(f"{key} = {as_text(value)}" for key, value in self.swept.items())


class _Entry(NamedTuple):
    """One value of a swept setting, and what the table shows for it."""

    value: Any
    shown: Any


def as_text(value: Any) -> str:
    """A setting, nearly as a study file spells it."""
    if isinstance(value, float) and float(short := f"{value:g}") == value:
        return short
    return value if isinstance(value, str) else json.dumps(value, default=str)


def plan_study(study: PathLike | Mapping[str, Any]) -> tuple[str, list[Run]]:
    """The name and the runs of a study. Every run is checked, and nothing is solved."""
    if isinstance(study, Mapping):
        return _plan({key: value for key, value in study.items() if key != "scores"})
    path = existing_file(study)
    try:
        return _plan({"name": path.stem} | _parse(_content(path)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _content(path: Path) -> bytes:
    size = path.stat().st_size
    if size > MOST_BYTES or identify(path):
        raise InputError(
            f"Expected TOML of at most {MOST_BYTES:,} bytes, got another kind of file, of "
            f"{size:,}. `otrecon examples` lists some studies to start from."
        )
    return path.read_bytes()


def _too_deep() -> InputError:
    return InputError(f"Its lists or tables nest over {MOST_NESTING} deep. A study needs five.")


def _parse(data: bytes) -> dict[str, Any]:
    # JSON's rule finds UTF-16 and UTF-32, marked or not. Stray bytes do no harm in a comment.
    text = data.decode(json.detect_encoding(data), errors="replace").replace("\xa0", " ")
    lines = split_lines(text.replace("\ufeff", ""))
    # The parser's time grows with the square of a dotted key's parts.
    if any(line.partition("=")[0].partition("#")[0].count(".") > MOST_RUNS for line in lines):
        raise _too_deep()
    try:
        study = tomllib.loads("\n".join(lines))
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else "\n".join(lines).strip().split("\n")[-1]
        raise InputError(
            f"{error}: {line!r:.100}. Expected TOML: key = value, with straight quotes round "
            "text, a point in decimals, and true or false in lower case."
        ) from None
    if "\ufffd" in str(study.get("name")):
        raise InputError(f"name is {study['name']!r}, in an unknown encoding. Save as UTF-8.")
    if not study:
        raise InputError("The file holds no settings. `otrecon examples` lists some to start from.")
    return study


def _plan(study: Mapping[str, Any]) -> tuple[str, list[Run]]:
    base = _plain(study, (), itertools.count())
    name = base.pop("name", "study")
    if not isinstance(name, str):
        raise InputError(f"name is {name!r}; expected text in quotes.")
    pairs = list(_swept(base.pop("sweep", {}), "sweep"))
    sweep = {key: _entries(values) for key, values in pairs}
    averaged = tuple(key for key, values in pairs if _are_draws(key, values))
    if len(sweep) < len(pairs):
        raise InputError(f"[sweep] names a setting twice, among {list(sweep)}. Keep one list.")
    if (count := math.prod(map(len, sweep.values()))) > MOST_RUNS:
        raise InputError(f"The sweep makes {count:,} runs; expected at most {MOST_RUNS:,}.")

    runs = []
    made: dict[str, str | None] = {}
    for entries in itertools.product(*sweep.values()):
        chosen = dict(zip(sweep, entries, strict=True))
        given = deepcopy(base)
        # A whole table goes in before a swept key within it.
        for key in sorted(chosen, key=lambda key: key.count(".")):
            _assign(given, key, deepcopy(chosen[key].value))
        swept = {key: entry.shown for key, entry in chosen.items()}
        run = Run(swept, resolve(given), averaged)
        try:
            if run.setup not in made:
                case = Case(run.settings)
                case.check()
                made[run.setup] = case.made()
        except InputError as error:
            raise InputError(f"With {run.label}: {error}" if swept else str(error)) from None
        runs.append(replace(run, made=made[run.setup]))
    if not any(run.settings["model"]["frequency_mhz"] for run in runs) and any(
        run.settings["noise"]["phase_noise"] for run in runs
    ):
        raise InputError("noise.phase_noise is set, but light is steady. Set model.frequency_mhz.")
    return name, runs


def _plain(value: Any, keys: tuple[str, ...], tally: Iterator[int]) -> Any:
    """A copy made of dicts and lists, whatever containers Python code passed.

    `keys` lead to `value`, and `tally` counts the items that have been copied.
    """
    if len(keys) > MOST_NESTING:
        raise _too_deep()
    if next(tally) > MOST_ITEMS:
        raise InputError(f"The study holds over {MOST_ITEMS:,} values. Split it.")
    if is_own(value):
        return Own(value)
    if isinstance(value, Inclusion):
        value = {key: item for key, item in vars(value).items() if item is not None}
    if isinstance(value, Mapping):
        return {key: _plain(item, (*keys, str(key)), tally) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        return value.item()
    if not isinstance(value, list | tuple | range | np.ndarray):
        return value
    # A range may be too long even to tell its length.
    if len(value[MOST_RUNS : MOST_RUNS + 1]):
        raise InputError(
            f"{'.'.join(keys)} has over {MOST_RUNS:,} values; expected at most that many runs."
        )
    return [_plain(item, (*keys, str(k)), tally) for k, item in enumerate(value)]


def _swept(table: Any, name: str) -> Iterator[tuple[str, list[Any] | dict[str, Any]]]:
    """Dotted keys and their values. TOML nests a dotted key that has no quotes round it."""
    if not isinstance(table, dict):
        raise InputError(
            f"{name} is {table!r}; expected settings with a list of values each, such as "
            "noise.level = [0.01, 0.03]."
        )
    for key, values in table.items():
        if (isinstance(values, list) and values) or _are_named(key, values):
            yield f"{name}.{key}".removeprefix("sweep."), values
        else:
            yield from _swept(values, f"{name}.{key}")


def _are_named(key: str, values: Any) -> bool:
    """Whether a table gives a setting's values by name, and not further parts of its key."""
    if not isinstance(values, dict) or any(isinstance(item, list) for item in values.values()):
        return False
    has_object = any(isinstance(item, Own) for item in values.values())
    return has_object or (bool(values) and str(key).endswith("regularizer"))


def _are_draws(key: str, values: list[Any] | dict[str, Any]) -> bool:
    """Seeds are, and so are phantoms that come as objects without names."""
    are_objects = all(isinstance(item, Own) and not callable(item.value) for item in values)
    return key.endswith(".seed") or (key == "phantom" and are_objects)


def _entries(values: list[Any] | dict[str, Any]) -> list[_Entry]:
    if isinstance(values, dict):
        return [_Entry(value, str(name)) for name, value in values.items()]
    labels = Counter(value.label for value in values if isinstance(value, Own))
    entries = []
    for number, value in enumerate(values, 1):
        shown = value
        if isinstance(value, Own):
            shown = value.label if labels[value.label] == 1 else f"{value.label} #{number}"
        entries.append(_Entry(value, shown))
    return entries


def _assign(settings: Settings, key: str, value: Any) -> None:
    node: Any = settings
    parts = key.split(".")
    for depth, part in enumerate(parts):
        place: Any = part
        if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            place = int(part)
        elif part.isdecimal() or not isinstance(node, dict):
            raise InputError(
                f"Cannot sweep {key}: {'.'.join(parts[:depth])} has no entry '{part}'. Write the "
                "entry out in the study; those of a list count from 0."
            )
        if depth == len(parts) - 1:
            node[place] = value
        else:
            node = node.setdefault(place, {}) if isinstance(node, dict) else node[place]
