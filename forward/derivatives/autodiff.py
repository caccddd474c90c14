"""The solver as a JAX function: NumPy behind a primitive, with the adjoint as `custom_vjp`."""

from __future__ import annotations

import hashlib
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from forward.derivatives.reverse_only import refuse_mode, reverse_only
from forward.interface.linearization import Linearization
from forward.interface.optics import Optics
from forward.interface.solver import Solver, linearized
from forward.medium import COEFFICIENTS, Index, check_values
from forward.support.doubts import Report, ignore
from forward.support.errors import InputError, explain_nan
from forward.support.memory import total_memory
from forward.support.threads import run_all

_MOST_WAITING = 8
# Of the cells.
_SMALL_REGION = 0.1


class _Waiting:
    """Factorisations between a forward pass and its backward pass, which takes them away.

    Only backward passes look here. One that finds nothing factorises again, so a forward pass
    that is never followed up costs bounded memory and nothing else.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: weakref.WeakKeyDictionary[Solver, dict[bytes, Linearization]]
        self._held = weakref.WeakKeyDictionary()

    def put(self, solver: Solver, optics: Optics, linear: Linearization) -> None:
        room = max(1, min(_MOST_WAITING, 0.4 * total_memory() / solver.memory(optics).peak))
        with self._lock:
            held = self._held.setdefault(solver, {})
            held[_key(optics)] = linear
            while len(held) > room:
                del held[next(iter(held))]

    def take(self, solver: Solver, optics: Optics) -> Linearization | None:
        with self._lock:
            return self._held.get(solver, {}).pop(_key(optics), None)


def _key(optics: Optics) -> bytes:
    return hashlib.blake2b(optics.coefficients.tobytes() + np.array(optics.n).tobytes()).digest()


_waiting = _Waiting()


def readings(
    solver: Solver, report: Report, n: Index, leaves: Sequence[np.ndarray | jax.Array]
) -> jax.Array:
    """`(sources, detectors, ...)` for mua, mus and g, each `(cells,)` and not yet checked."""
    return _readings(solver, report, n, *map(reverse_only, leaves))


@partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _readings(
    solver: Solver, report: Report, n: Index, mua: jax.Array, mus: jax.Array, g: jax.Array
) -> jax.Array:
    flat = _run.bind(jnp.stack([mua, mus, g]), task=_Solve(solver, n, report, keep=False))
    return flat.reshape(solver.settings.reading_shape)


# The coefficients, and as keys those whose derivatives are wanted: keys stay static under jit.
_Residuals = tuple[jax.Array, dict[str, None]]


def _forward(
    solver: Solver, report: Report, n: Index, *primals: CustomVJPPrimal
) -> tuple[jax.Array, _Residuals]:
    values = jnp.stack([primal.value for primal in primals])
    wanted = {name: None for name, x in zip(COEFFICIENTS, primals, strict=True) if x.perturbed}
    flat = _run.bind(values, task=_Solve(solver, n, report, keep=True))
    return flat.reshape(solver.settings.reading_shape), (values, wanted)


def _backward(
    solver: Solver,
    report: Report,
    n: Index,
    residuals: _Residuals,
    cotangent: jax.Array | SymbolicZero,
) -> tuple[jax.Array | None, ...]:
    values, wanted = residuals
    if isinstance(cotangent, SymbolicZero):
        return None, None, None
    names = tuple(wanted)
    flat = cotangent.reshape(len(cotangent), -1)
    gradients = _run.bind(values, flat, task=_Pull(solver, n, names))
    return tuple(gradients[names.index(name)] if name in names else None for name in COEFFICIENTS)


_readings.defvjp(_forward, _backward, symbolic_zeros=True)


@dataclass(frozen=True)
class _Task(ABC):
    """NumPy work on one medium `(3, cells)`, and perhaps on further matrices.

    Readings are such a matrix, with a row for each source.
    """

    solver: Solver
    n: Index

    @abstractmethod
    def result(self) -> tuple[tuple[int, int], type]: ...

    @abstractmethod
    def run(self, values: np.ndarray, *extras: np.ndarray) -> np.ndarray: ...

    def optics(self, values: np.ndarray) -> Optics:
        check_values(*values)
        return Optics(np.array(values), self.n)  # a copy, as JAX uses its buffers again

    def shape(self, *arrays: Any) -> jax.core.ShapedArray:
        shape, dtype = self.result()
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in arrays))
        return jax.core.ShapedArray((*batch, *shape), np.dtype(dtype))

    def __call__(self, *arrays: Any) -> np.ndarray:
        """Under vmap, run once per medium, with all the extras that share that medium.

        One bad medium must not end a batch or a compiled loop, so it gives NaN and says why.
        """
        values, *extras = map(np.asarray, arrays)
        media = values.shape[:-2]
        result = self.shape(*arrays)
        extras = [np.broadcast_to(x, (*result.shape[:-2], *x.shape[-2:])) for x in extras]
        out = np.empty(result.shape, result.dtype)

        def one(index: tuple[int, ...]) -> None:
            share = tuple(
                i if size > 1 else slice(None) for i, size in zip(index, media, strict=True)
            )
            try:
                out[share] = self.run(values[index], *(x[share] for x in extras))
            except (InputError, np.linalg.LinAlgError, MemoryError) as error:
                explain_nan(_reason(error))
                out[share] = complex(np.nan, np.nan) if np.iscomplexobj(out) else np.nan

        indices = list(np.ndindex(media))
        # A region is too small for BLAS's threads, so each thread takes a medium.
        region = self.solver.region
        if region is not None and region.roi.mean() < _SMALL_REGION:
            run_all(one, indices)
        else:
            for index in indices:
                one(index)
        return out


def _reason(error: Exception) -> str:
    if isinstance(error, np.linalg.LinAlgError):
        return (
            f"The factorisation failed: {error}. Check that coefficients are in 1/mm and lengths "
            "in mm."
        )
    if isinstance(error, MemoryError):
        return f"Memory ran out: {error}. Use fewer directions or larger cells."
    return str(error)


@dataclass(frozen=True)
class _Solve(_Task):
    report: Report
    keep: bool

    def result(self) -> tuple[tuple[int, int], type]:
        settings = self.solver.settings
        sources, *others = settings.reading_shape
        return (sources, int(np.prod(others))), complex if settings.frequency_mhz else float

    def run(self, values: np.ndarray, *extras: np.ndarray) -> np.ndarray:
        optics = self.optics(values)
        linear = linearized(self.solver, optics, self.report, derivatives=self.keep)
        if self.keep:
            _waiting.put(self.solver, optics, linear)
        return linear.readings.reshape(len(linear.readings), -1)


@dataclass(frozen=True)
class _Pull(_Task):
    names: tuple[str, ...]

    def result(self) -> tuple[tuple[int, int], type]:
        return (len(self.names), len(self.solver.settings.mesh.volumes)), float

    def run(self, values: np.ndarray, *extras: np.ndarray) -> np.ndarray:
        (cotangents,) = extras
        optics = self.optics(values)
        # The forward pass has given the doubts.
        linear = _waiting.take(self.solver, optics) or linearized(self.solver, optics, ignore)
        flat = cotangents.reshape(-1, *linear.readings.shape)
        pulled = np.array([linear.pull(self.names, one) for one in flat]).real
        return pulled.reshape(*cotangents.shape[:-2], *pulled.shape[1:])


# Outside jit, `pure_callback` would be compiled, and JAX's cache would keep every model alive. This
# primitive runs its task at once there, which also lets errors and Ctrl-C through.
_run = Primitive("otrecon_solver")


def _at_once(*arrays: Any, task: _Task) -> jax.Array:
    call = task.run if all(x.ndim == 2 for x in arrays) else task
    return jnp.asarray(call(*map(np.asarray, arrays)))


def _compiled(*arrays: Any, task: _Task) -> jax.Array:
    return jax.pure_callback(task, task.shape(*arrays), *arrays)


def _batched(arrays: Any, axes: Any, *, task: _Task) -> tuple[jax.Array, int]:
    pairs = zip(arrays, axes, strict=True)
    moved = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _run.bind(*moved, task=task), 0


_run.def_impl(_at_once)
_run.def_abstract_eval(lambda *arrays, task: task.shape(*arrays))
mlir.register_lowering(_run, mlir.lower_fun(_compiled, multiple_results=False))
batching.primitive_batchers[_run] = _batched
ad.primitive_jvps[_run] = refuse_mode
