"""The solver as a JAX function: NumPy behind `pure_callback`, with the adjoint as `custom_vjp`."""

from __future__ import annotations

import hashlib
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from forward.adjoint import Linearization
from forward.errors import InputError
from forward.resources import total_memory
from forward.solution import warn_if_negative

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
    return _value(model, n, (mua, mus, g), keep=False)


def _value(model: Model, n: float, leaves: tuple[Any, ...], keep: bool) -> jax.Array:
    probe = model._require_probe()
    dtype = complex if model.frequency_mhz else float
    result = jax.ShapeDtypeStruct((len(probe.sources), len(probe.detectors)), dtype)

    def solve(values: np.ndarray) -> np.ndarray:
        linear = model._linearize(n, values, keep)
        if keep:
            _waiting.put(model, n, values, linear)
        warn_if_negative(linear.readings)
        return linear.readings

    return _call(solve, result, leaves)


def _forward(model: Model, n: float, *primals: Any) -> tuple[jax.Array, Any]:
    leaves = tuple(primal.value for primal in primals)
    # The keys say which derivatives are wanted; unlike values, they stay static under jit.
    wanted = {name: None for name, primal in zip(_NAMES, primals, strict=True) if primal.perturbed}
    return _value(model, n, leaves, keep=True), (leaves, wanted)


def _backward(model: Model, n: float, residuals: Any, cotangent: Any) -> tuple[Any, ...]:
    leaves, wanted = residuals
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None, None
    names = list(wanted)

    def pull(values: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
        linear = _waiting.take(model, n, values) or model._linearize(n, values, True)
        flat = cotangents.reshape(-1, *cotangents.shape[-2:])
        pulled = np.array([linear._pull(names, one) for one in flat]).real
        return pulled.reshape(*cotangents.shape[:-2], *pulled.shape[1:])

    result = jax.ShapeDtypeStruct((len(names), len(leaves[0])), float)
    gradients = _call(pull, result, leaves, cotangent)
    return tuple(gradients[names.index(name)] if name in names else None for name in _NAMES)


readings.defvjp(_forward, _backward, symbolic_zeros=True)


def _call(
    function: Callable[..., np.ndarray],
    result: jax.ShapeDtypeStruct,
    leaves: tuple[Any, ...],
    *extras: Any,
) -> jax.Array:
    """`function(coefficients, *extras)` on NumPy arrays, now or when JAX has the values.

    Under vmap it is called once per medium, with all the extras that share that medium. A
    callback cannot raise, so there bad coefficients give NaN.
    """
    if not any(isinstance(x, jax.core.Tracer) for x in (*leaves, *extras)):
        return jnp.asarray(function(np.array(leaves), *map(np.asarray, extras)))

    def batched(*arrays: Any) -> np.ndarray:
        values, *others = map(np.asarray, arrays)
        media = values.shape[:-2]
        batch = np.broadcast_shapes(media, *(x.shape[:-2] for x in others))
        others = [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in others]
        out = np.empty((*batch, *result.shape), result.dtype)
        for index in np.ndindex(media):
            share = tuple(
                i if size > 1 else slice(None) for i, size in zip(index, media, strict=True)
            )
            try:
                out[share] = function(values[index], *(x[share] for x in others))
            except InputError:
                out[share] = complex(np.nan, np.nan) if np.iscomplexobj(out) else np.nan
        return out

    return jax.pure_callback(batched, result, jnp.stack(leaves), *extras, vmap_method="expand_dims")
