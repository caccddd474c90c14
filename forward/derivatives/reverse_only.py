"""A clear error for the derivatives that JAX cannot take of a `custom_vjp`.

JAX's own error comes from deep inside it, and names no way out. So tangents first pass through an
identity that can be transposed, as reverse mode does, but not evaluated, as forward mode would.
"""

from __future__ import annotations

from typing import NoReturn

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def refuse_mode(*arguments: object, **parameters: object) -> NoReturn:
    raise TypeError(
        "A Model has first derivatives in reverse mode only: jax.grad, jax.vjp and jax.jacrev. For "
        "jax.jvp or jax.jacfwd, use model.linearize(medium), which has jvp and jacobian. For "
        "jax.hessian, take Gauss-Newton's JᵀJ from those, or differences of gradients."
    )


def reverse_only(value: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """The same value, which refuses to be differentiated in forward mode."""
    return _identity.bind(value) if isinstance(value, jax.core.Tracer) else value


_tangent = Primitive("otrecon_reverse_only_tangent")
_tangent.def_impl(refuse_mode)
_tangent.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_tangent, refuse_mode)
batching.primitive_batchers[_tangent] = refuse_mode
ad.deflinear2(_tangent, lambda cotangent, _: [cotangent])

# Not a `custom_jvp`, whose rule `vmap` would batch, and `_tangent` with it, even in reverse mode.
_identity = Primitive("otrecon_reverse_only")
_identity.def_impl(lambda value: value)
_identity.def_abstract_eval(lambda value: value)
mlir.register_lowering(_identity, lambda context, value: [value])
batching.defvectorized(_identity)
ad.defjvp(_identity, lambda tangent, value: _tangent.bind(tangent))
