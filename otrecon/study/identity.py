"""A hash of all that decides what a Python object does, the same in every process.

A function is its code, defaults, closure, imports and the globals that it names, and so on through
its helpers. An object is its class and what it would pickle. The walk ends at installed packages.
"""

import copyreg
import dis
import hashlib
import importlib
import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

# Known by their release. A study's file names hold otrecon's already.
_RELEASED = {"forward", "inverse", "otrecon", "numpy", "scipy", "jax", "jaxlib", "optax"}
_JITTED = type(jax.jit(abs))
_LOOKUPS_BY_TEXT = {"eval", "exec", "globals", "__import__"}
# What Python keeps in a class or a module for itself.
_BOOKKEEPING = {
    "__annotations__", "__builtins__", "__cached__", "__dataclass_fields__", "__dataclass_params__",
    "__dict__", "__doc__", "__file__", "__firstlineno__", "__loader__", "__module__", "__name__",
    "__package__", "__path__", "__slotnames__", "__spec__", "__warningregistry__", "__weakref__",
    "_abc_impl",
}  # fmt: skip


def identity(value: Any) -> str | None:
    """The hash, or None if the object depends on what cannot be read, such as an open file."""
    try:
        return _Walk().hash(value)
    except Exception:  # An object may refuse to be pickled with any error.
        return None


class _Walk:
    def __init__(self) -> None:
        # Each object is kept, so that no other takes its id.
        self.seen: dict[int, tuple[Any, str]] = {}
        self.packages: dict[str, str | None] = {}
        self.depth = 0

    def hash(self, value: Any) -> str:
        if type(value) in (type(None), type(...), bool, int, float, complex, str):
            return repr(value)
        if type(value) is bytes:
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self.seen:
            self.seen[id(value)] = (value, f"cycle to {self.depth}")
            self.depth += 1
            hashes = [self.hash(part) for part in self._parts(value)]
            self.depth -= 1
            self.seen[id(value)] = (value, self.hash(repr(hashes).encode()))
        return self.seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *value]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *value.items()]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.hash, value))]
        if kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            array = np.asarray(value)
            content = array.tolist() if array.dtype.hasobject else array.tobytes()
            return ["array", str(array.dtype), array.shape, content]
        if isinstance(value, types.CodeType):
            arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames)
            return [value.co_code, value.co_consts, value.co_names, arguments]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return ["method", value.__func__, value.__self__]
        if isinstance(value, property):
            return ["property", value.fget, value.fset]
        if isinstance(value, cached_property):
            return ["property", value.func]
        if isinstance(value, types.ModuleType):
            release = self._release(value.__name__)
            return [value.__name__, release or _members(value)]
        if isinstance(value, type):
            release = self._release(value.__module__)
            if release:
                return [value.__module__, value.__qualname__, release]
            return ["class", value.__bases__, _members(value)]
        if kind is _JITTED:
            # Once unpickled, it has no `__wrapped__`.
            return ["jit", value.__getstate__()["fun"]]
        if hasattr(value, "__wrapped__") and self._release(kind.__module__):
            # As `functools.cache` and `staticmethod` return.
            return [kind, value.__wrapped__]
        return _pickled(value)

    def _function(self, function: types.FunctionType) -> list[Any]:
        code = function.__code__
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        bound = [function.__defaults__, function.__kwdefaults__, cells]
        module = function.__globals__.get("__name__")
        if release := self._release(module):
            # A package's decorator may hold a function of the user's.
            is_nested = "<locals>" in code.co_qualname
            return [module, code.co_qualname, release, bound if is_nested else None]
        named = dict(_named(code, function.__globals__))
        return [code, bound, vars(function), named]

    def _release(self, module: str | None) -> str | None:
        """What stands for all of an installed package; None for the user's own code."""
        name = (module or "__main__").partition(".")[0]
        if name not in self.packages:
            self.packages[name] = _release(name)
        return self.packages[name]


def _release(name: str) -> str | None:
    package = sys.modules.get(name)
    if name == "__main__" or package is None:
        return None
    if name in _RELEASED or name.startswith("_cython_"):
        return str(getattr(package, "__version__", name))
    file = getattr(package, "__file__", None) or ""
    places = [Path(place) for place in getattr(package, "__path__", [file])]
    if any({"site-packages", "dist-packages"} & set(place.parts) for place in places):
        # By its source, since a user may install a package again under the same version.
        sources = [file for place in places for file in sorted(place.rglob("*.py")) or [place]]
        text = b"".join(file.read_bytes() for file in sources if file.is_file())
        return hashlib.sha256(text).hexdigest()
    is_pythons = not file or Path(file).is_relative_to(sys.base_prefix)
    return "python" if name in sys.stdlib_module_names and is_pythons else None


def _members(owner: Any) -> list[tuple[str, Any]]:
    return [(name, vars(owner)[name]) for name in sorted(vars(owner).keys() - _BOOKKEEPING)]


def _named(code: types.CodeType, scope: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The globals that code reads and the modules that it imports, also in nested functions."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for index, step in enumerate(steps):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            if name in scope.keys() - _BOOKKEEPING:
                yield name, scope[name]
            elif name in _LOOKUPS_BY_TEXT:
                raise LookupError(f"{name} may reach anything.")
        elif step.opname == "IMPORT_NAME":
            # The two steps before it load the count of leading dots, and the names after `import`.
            dots, members = (each.argval for each in steps[index - 2 : index])
            with suppress(ImportError):
                module = importlib.__import__(name, scope, None, members or (), dots)
                yield f"import {'.' * dots}{name}", module
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _named(constant, scope)


def _pickled(value: Any) -> list[Any]:
    reducer = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [type(value), getattr(value, "__module__", None), recipe]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe)]
