"""Cholesky's elimination in place, by SciPy's LAPACK.

NumPy has no triangular products, and SciPy's Python wrappers hold the interpreter's lock. So these
are the routines that SciPy exports to compiled code, which JAX takes in the same way.
"""

from __future__ import annotations

from collections.abc import Callable
from ctypes import (
    CFUNCTYPE,
    PYFUNCTYPE,
    byref,
    c_char_p,
    c_double,
    c_float,
    c_int,
    c_void_p,
    py_object,
    pythonapi,
)
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_signature = PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", pythonapi))
_address = PYFUNCTYPE(c_void_p, py_object, c_char_p)(("PyCapsule_GetPointer", pythonapi))


def _routine(module: Any, name: str) -> Callable[..., None]:
    capsule = module.__pyx_capi__[name]
    signature = _signature(capsule)
    if b" int *" not in signature:
        raise ImportError(f"This SciPy's {name} does not take 32-bit integers. Use a wheel's.")
    return CFUNCTYPE(None, *[c_void_p] * signature.count(b"*"))(_address(capsule, signature))


class _Routines:
    """Those for one precision, whose names begin with that `letter`, and its 0, 1 and −1."""

    def __init__(self, letter: str, number: type[c_float | c_double]) -> None:
        self.potrf = _routine(cython_lapack, letter + "potrf")
        self.trtri = _routine(cython_lapack, letter + "trtri")
        self.laset = _routine(cython_lapack, letter + "laset")
        self.trmm = _routine(cython_blas, letter + "trmm")
        self.syrk = _routine(cython_blas, letter + "syrk")
        self.numbers = [byref(number(x)) for x in (0, 1, -1)]


_BY_ITEMSIZE = {4: _Routines("s", c_float), 8: _Routines("d", c_double)}


def eliminate(shared: np.ndarray, coupling: np.ndarray, left: np.ndarray) -> None:
    """Turn `shared` S = L Lᵀ `(n, n)` into L⁻¹, and `coupling` C `(n, m)` into L⁻¹ C. The upper
    triangle of `left` `(m, m)` becomes −Cᵀ S⁻¹ C. All three are contiguous, and of one precision.

    LAPACK sees their transposes.
    """
    n, m = coupling.shape
    if not n:
        left[...] = 0
        return
    own = _BY_ITEMSIZE[shared.itemsize]
    zero, one, minus_one = own.numbers
    s = shared.ctypes.data
    c = coupling.ctypes.data
    info = c_int()
    inner, outer, fewer = (byref(c_int(x)) for x in (n, m, n - 1))
    own.potrf(b"U", inner, s, inner, byref(info))
    if info.value:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    own.trtri(b"U", b"N", inner, s, inner, byref(info))
    own.laset(b"L", fewer, fewer, zero, zero, s + shared.itemsize, inner)
    if m:
        own.trmm(b"R", b"U", b"N", b"N", outer, inner, one, s, inner, c, outer)
        own.syrk(b"L", b"N", outer, inner, minus_one, c, outer, zero, left.ctypes.data, outer)
