"""The solver as a JAX function: NumPy behind `pure_callback`, with the adjoint as `custom_vjp`."""

from __future__ import annotations

import hashlib
import threading
import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from forward.derivatives.adjoint import Linearization
from forward.solution import warn_if_negative
from forward.support.errors import InputError
from forward.support.memory import total_memory

if TYPE_CHECKING:
    from forward.model import Model

_NAMES = ("mua", "mus", "g")
_MOST_WAITING = 8


class _Waiting:
    """Factorisations between a forward pass and its backward pass, which takes them away.

    Only backward passes look here. One that finds nothing factorises again, so a forward pass
    that is never followed up costs bounded memory and nothing else.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: weakref.WeakKeyDictionary[Model, dict[bytes, Linearization]]
        self._held = weakref.WeakKeyDictionary()

    def put(self, model: Model, n: float, values: np.ndarray, linear: Linearization) -> None:
        room = max(1, min(_MOST_WAITING, 0.4 * total_memory() / model._footprint()))
        with self._lock:
            held = self._held.setdefault(model, {})
            held[_key(n, values)] = linear
            while len(held) > room:
                del held[next(iter(held))]

    def take(self, model: Model, n: float, values: np.ndarray) -> Linearization | None:
        with self._lock:
            return self._held.get(model, {}).pop(_key(n, values), None)


def _key(n: float, values: np.ndarray) -> bytes:
    return hashlib.blake2b(values.tobytes() + np.float64(n).tobytes()).digest()


_waiting = _Waiting()


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def readings(model: Model, n: float, mua: jax.Array, mus: jax.Array, g: jax.Array) -> jax.Array:
    """`(sources, detectors)` for coefficients that are each `(cells,)`."""
    return _call(_Solve(model, n, keep=False), (mua, mus, g))


def _forward(model: Model, n: float, *primals: Any) -> tuple[jax.Array, Any]:
    leaves = tuple(primal.value for primal in primals)
    # The keys say which derivatives are wanted; unlike values, they stay static under jit.
    wanted = {name: None for name, primal in zip(_NAMES, primals, strict=True) if primal.perturbed}
    return _call(_Solve(model, n, keep=True), leaves), (leaves, wanted)


def _backward(model: Model, n: float, residuals: Any, cotangent: Any) -> tuple[Any, ...]:
    leaves, wanted = residuals
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None, None
    names = tuple(wanted)
    gradients = _call(_Pull(model, n, names), leaves, cotangent)
    return tuple(gradients[names.index(name)] if name in names else None for name in _NAMES)


readings.defvjp(_forward, _backward, symbolic_zeros=True)


@dataclass(frozen=True)
class _Task(ABC):
    """NumPy work on one medium. Unlike closures, equal tasks share one compiled callback."""

    model: Model
    n: float

    @abstractmethod
    def result(self) -> jax.ShapeDtypeStruct: ...

    @abstractmethod
    def run(self, values: np.ndarray, *extras: np.ndarray) -> np.ndarray: ...

    def __call__(self, *arrays: Any) -> np.ndarray:
        """Under vmap, run once per medium, with all the extras that share that medium.

        A callback cannot raise, so here bad coefficients give NaN.
        """
        values, *extras = map(np.asarray, arrays)
        media, result = values.shape[:-2], self.result()
        batch = np.broadcast_shapes(media, *(x.shape[:-2] for x in extras))
        extras = [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in extras]
        out = np.empty((*batch, *result.shape), result.dtype)
        for index in np.ndindex(media):
            share = tuple(
                i if size > 1 else slice(None) for i, size in zip(index, media, strict=True)
            )
            try:
                out[share] = self.run(values[index], *(x[share] for x in extras))
            except (InputError, np.linalg.LinAlgError):
                out[share] = complex(np.nan, np.nan) if np.iscomplexobj(out) else np.nan
        return out


@dataclass(frozen=True)
class _Solve(_Task):
    keep: bool

    def result(self) -> jax.ShapeDtypeStruct:
        probe, dtype = self.model._require_probe(), complex if self.model.frequency_mhz else float
        return jax.ShapeDtypeStruct((len(probe.sources), len(probe.detectors)), dtype)

    def run(self, values: np.ndarray, *extras: np.ndarray) -> np.ndarray:
        linear = self.model._linearize(self.n, values, self.keep)
        if self.keep:
            _waiting.put(self.model, self.n, values, linear)
        warn_if_negative(linear.readings)
        return linear.readings


@dataclass(frozen=True)
class _Pull(_Task):
    names: tuple[str, ...]

    def result(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.names), len(self.model.mesh.cells)), float)

    def run(self, values: np.ndarray, *extras: np.ndarray) -> np.ndarray:
        model, (cotangents,) = self.model, extras
        linear = _waiting.take(model, self.n, values) or model._linearize(self.n, values, True)
        flat = cotangents.reshape(-1, *cotangents.shape[-2:])
        pulled = np.array([linear._pull(self.names, one) for one in flat]).real
        return pulled.reshape(*cotangents.shape[:-2], *pulled.shape[1:])


def _call(task: _Task, leaves: tuple[Any, ...], *extras: Any) -> jax.Array:
    """Run the task now, so that errors and Ctrl-C get through, or else when JAX has the values."""
    if not any(isinstance(x, jax.core.Tracer) for x in (*leaves, *extras)):
        return jnp.asarray(task.run(np.array(leaves), *map(np.asarray, extras)))
    values = jnp.stack(leaves)
    return jax.pure_callback(task, task.result(), values, *extras, vmap_method="expand_dims")
