"""The optical coefficients of a body."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from forward.support.checks import number, real_array
from forward.support.errors import InputError, warn

COEFFICIENTS = ("mua", "mus", "g")
# One refractive index, or one for each plane layer. It is no leaf, so it must be hashable.
Index = float | tuple[float, ...]


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class Medium:
    """Optical coefficients: an immutable pytree with leaves `mua`, `mus` and `g`.

    Each leaf is one number or `(cells,)`. `mesh.average(function)` turns a function into one. With
    `mua` and `mus` both `(batch, cells)`, it is a batch for `jax.vmap`.

    Attributes:
        mua: absorption in 1/mm.
        mus: scattering in 1/mm, not reduced.
        g: the Henyey-Greenstein anisotropy, between -1 and 1.
        n: the refractive index relative to the outside; one number, 1 or more. On plane layers it
            may be one for each, kept as a tuple, and is absolute if the model has an `n_outside`.
    """

    mua: Any
    mus: Any
    g: Any = 0.0
    n: Any = 1.0

    def __post_init__(self) -> None:
        leaves = _fields(mua=self.mua, mus=self.mus, g=self.g)
        check_values(*leaves)
        if any(leaf.ndim > 1 for leaf in leaves):
            if leaves[0].ndim < 2 or leaves[1].ndim < 2:
                raise InputError(
                    f"mua, mus and g have shapes {[x.shape for x in leaves]}. Give one number "
                    "or one per cell, with an image flattened in the order of the cells. For a "
                    "batch to vmap over, give both mua and mus as (batch, cells)."
                )
            leaves = (jnp if _traced(leaves) else np).broadcast_arrays(*leaves)
        vars(self).update(zip(COEFFICIENTS, leaves, strict=True), n=_index(self.n))

    @classmethod
    def from_reduced(cls, mua: Any, musp: Any, g: Any = 0.0, n: Any = 1.0) -> "Medium":
        """From the reduced scattering coefficient, `musp = mus * (1 - g)`."""
        mua, musp, g = _fields(mua=mua, musp=musp, g=g)
        _check_sign(musp, "musp")
        check_values(mua, 0, g)
        return cls(mua, musp / (1 - g), g, n)

    @classmethod
    def from_scaled(cls, sigma_t: Any, sigma_a: Any, eps: Any) -> "Medium":
        """From Fu and Tang's σT, σa and ε: `mua = ε σa` and `mus = σT / ε - ε σa`."""
        sigma_t, sigma_a, eps = _fields(sigma_t=sigma_t, sigma_a=sigma_a, eps=eps)
        _check_sign(sigma_a, "sigma_a")
        if not _traced(eps):
            _refuse(eps, eps <= 0, "eps", "must be positive")
        mus = sigma_t / eps - eps * sigma_a
        _check_sign(mus, "mus = sigma_t / eps - eps * sigma_a")
        return cls(eps * sigma_a, mus)

    @property
    def musp(self) -> Any:
        """The reduced scattering coefficient, in 1/mm. A gradient has none: see the warning."""
        if not _traced((self.mus, self.g)) and (np.any(self.mus < 0) or np.any(abs(self.g) >= 1)):
            warn(
                "No body has this mus and g. If it is a gradient, its musp means nothing: the "
                "derivative by musp is gradient.mus / (1 - medium.g)."
            )
        return self.mus * (1 - self.g)

    def replace(self, **fields: Any) -> "Medium":
        """A copy with some of `mua`, `mus`, `g` and `n` replaced."""
        if unknown := sorted(fields.keys() - vars(self).keys()):
            raise InputError(f"A Medium has the fields mua, mus, g and n, got {unknown}.")
        return Medium(**{**vars(self), **fields})

    def paint(self, mask: Any, mua: Any = None, mus: Any = None, g: Any = None) -> "Medium":
        """A copy with new values in the cells of a boolean `mask` `(cells,)`.

        Each value is one number, one per cell of the mesh, or one per selected cell.
        """
        mask = mask if _traced(mask) else np.asarray(mask)
        if mask.dtype != bool or mask.ndim != 1:
            raise InputError(
                f"mask must be boolean with one entry per cell, got {mask.dtype} of shape "
                f"{mask.shape}. Make it with mesh.circle or mesh.box."
            )
        if not _traced(mask) and not mask.any():
            raise InputError(
                "mask is empty: it selects no cell. Check that the shape lies inside the body, "
                "is larger than a cell, and is in mm."
            )
        _fields(mask=np.zeros(mask.shape), mua=self.mua, mus=self.mus, g=self.g)
        painted = {}
        for name, value in zip(COEFFICIENTS, (mua, mus, g), strict=True):
            if value is None:
                continue
            (new,), old = _fields(**{name: value}), getattr(self, name)
            if not _traced(mask) and new.shape == (mask.sum(),):
                new = new[np.maximum(np.cumsum(mask) - 1, 0)]
            _fields(mask=np.zeros(mask.shape), **{name: new})
            where: Any = jnp.where if _traced((mask, new, old)) else np.where
            painted[name] = where(mask, new, old)
        if not painted:
            raise InputError("paint got nothing to paint with. Give mua, mus or g.")
        return self.replace(**painted)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Index]:
        return [
            (jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in COEFFICIENTS
        ], self.n

    @classmethod
    def tree_unflatten(cls, n: Index, leaves: Any) -> "Medium":
        # Gradients, batches and JAX's placeholders travel in this shape, so nothing is checked.
        medium = object.__new__(cls)
        vars(medium).update(zip(COEFFICIENTS, leaves, strict=True), n=n)
        return medium

    def __repr__(self) -> str:
        leaves = ", ".join(f"{name}={_summary(getattr(self, name))}" for name in COEFFICIENTS)
        return f"Medium({leaves}, n={show_index(self.n)})"


def show_index(n: Index) -> str:
    return f"[{', '.join(f'{x:g}' for x in n)}]" if isinstance(n, tuple) else f"{n:g}"


def _index(value: Any) -> Index:
    if _traced(value):
        raise InputError("n cannot be traced or differentiated. Pass it as a plain number.")
    n: Index
    if isinstance(value, list | tuple) or np.ndim(value):
        each = real_array(value, "n")
        if each.ndim > 1 or not each.size:
            raise InputError(f"n must be one number or one per layer, got shape {each.shape}.")
        n = tuple(each.tolist())
    else:
        n = number(value, "n")
    if np.min(n) < 1:
        raise InputError(
            f"n is relative to the outside and must be 1 or more, got {np.min(n):g}. On plane "
            "layers, give a denser outside as Model(..., n_outside=)."
        )
    return n


def check_values(mua: Any, mus: Any, g: Any) -> None:
    """Raise unless the coefficients are physical. Tracers pass."""
    _check_sign(mua, "mua")
    _check_sign(mus, "mus")
    if not _traced(g):
        g = real_array(g, "g")
        _refuse(g, np.abs(g) >= 1, "g", "is a mean cosine and must lie strictly between -1 and 1")


def _traced(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, jax.core.Tracer) for item in items)


def _check_sign(value: Any, name: str) -> None:
    if not _traced(value):
        value = real_array(value, name)
        _refuse(value, value < 0, name, "must not be negative")


def _refuse(value: np.ndarray, bad: np.ndarray, name: str, rule: str) -> None:
    if bad.any():
        where = f" in cell {bad.argmax()} ({bad.sum()} of {bad.size} cells)" if bad.ndim else ""
        raise InputError(f"{name} {rule}, got {value[bad][0]:g}{where}. Correct or clip it.")


def _fields(**values: Any) -> list[Any]:
    """Each value as an array `()`, `(cells,)` or `(batch, cells)`, with the same sizes in all."""
    arrays = {}
    for name, value in values.items():
        if callable(value):
            raise InputError(f"{name} is a function. Pass its cell means: mesh.average({name}).")
        array = jnp.asarray(value) if _traced(value) else real_array(value, name)
        if array.ndim > 2 or not array.size or array.dtype.kind == "c":
            raise InputError(
                f"{name} must be one real number or one per cell, got {array.dtype} of shape "
                f"{array.shape}. Flatten an image in the order of the cells."
            )
        arrays[name] = array
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    longest = max(shapes.values(), key=len, default=())
    if any(shape != longest[-len(shape) :] for shape in shapes.values()):
        raise InputError(
            f"Values per cell must have one length, got the shapes {shapes}. "
            "Make them all on the same mesh."
        )
    return list(arrays.values())


def _summary(value: Any) -> str:
    if _traced(value) or not isinstance(value, np.ndarray | np.number | jax.Array | float | int):
        return f"<{type(value).__name__}>"
    array = np.asarray(value)
    if not array.ndim:
        return f"{array:.4g}"
    return f"{array.min():.4g} to {array.max():.4g} in {array.shape[-1]:,} cells"
