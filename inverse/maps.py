"""Parameter maps: from a flat vector x, zero at the start, to the coefficients of every cell."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from forward._checks import real_array
from forward.errors import InputError, UnitWarning
from forward.medium import Medium
from forward.mesh import Mesh
from inverse._checks import as_labels, check_cells, choice, namespace, warn

COEFFICIENTS = ("mua", "mus")
_SCATTERING = ("scatter_amplitude", "scatter_power")


@dataclass(frozen=True, eq=False)
class Regions:
    """One unknown per label, for each of `unknowns`: a factor on the initial medium there.

    Attributes:
        labels: whole numbers `(cells,)`. Results list the regions by increasing label.
    """

    labels: Any

    def __post_init__(self) -> None:
        vars(self).update(labels=as_labels(self.labels))


@dataclass(frozen=True, eq=False)
class Chromophores:
    """Concentrations and a scattering power law, shared by several wavelengths.

        mua = Σ extinction × concentration
        musp = scatter_amplitude × (wavelength / 1000 nm)^-scatter_power

    Start from `media()`. In `unknowns`, "mua" stands for every concentration and "mus" for both
    scattering parameters; each may also be named alone.

    Attributes:
        wavelengths: `(wavelengths,)`, in nm.
        extinction: by name, `(wavelengths,)`, in 1/mm per unit of concentration (base e).
        concentrations: starting values by the same names, one number or one per cell.
        scatter_amplitude, scatter_power: starting values, likewise. The first is in 1/mm.
        labels: `(cells,)`, to fit one value per region and not one per cell.
    """

    wavelengths: Any
    extinction: Mapping[str, Any]
    concentrations: Mapping[str, Any]
    _: KW_ONLY
    scatter_amplitude: Any = 1.0
    scatter_power: Any = 1.0
    labels: Any = None

    def __post_init__(self) -> None:
        wavelengths = real_array(self.wavelengths, "wavelengths")
        if wavelengths.ndim != 1 or not wavelengths.size or wavelengths.min() <= 0:
            raise InputError(f"wavelengths must be a list of positive nm, got {wavelengths}.")
        if wavelengths.min() < 100:
            warn(f"wavelengths are in nm, and {wavelengths.min():g} is not light.", UnitWarning)
        tables = (self.extinction, self.concentrations)
        names = [set(table) if isinstance(table, Mapping) else None for table in tables]
        if not names[0] or names[0] != names[1] or names[0] & {*COEFFICIENTS, *_SCATTERING}:
            raise InputError(
                "extinction and concentrations must be dictionaries with the same chromophore "
                f"names, none of them a coefficient's; got the names {names[0]} and {names[1]}."
            )
        extinction = {k: real_array(v, f"extinction[{k!r}]") for k, v in self.extinction.items()}
        for name, row in extinction.items():
            if row.shape != wavelengths.shape or row.min() < 0:
                raise InputError(
                    f"extinction[{name!r}] must hold one value of 0 or more for each of the "
                    f"{len(wavelengths)} wavelengths, got {row}."
                )
        starts = {name: self.concentrations[name] for name in extinction}
        starts |= {name: getattr(self, name) for name in _SCATTERING}
        starts = {name: real_array(value, name) for name, value in starts.items()}
        for name, value in starts.items():
            if value.ndim > 1 or value.min() < 0:
                raise InputError(
                    f"{name} must be one number of 0 or more, or one per cell; got shape "
                    f"{value.shape} with least value {value.min():g}."
                )
        if len(lengths := {value.size for value in starts.values() if value.ndim}) > 1:
            raise InputError(f"Values per cell must have one length, got {sorted(lengths)}.")
        vars(self).update({name: starts.pop(name) for name in _SCATTERING})
        labels = None if self.labels is None else as_labels(self.labels)
        vars(self).update(
            wavelengths=wavelengths, extinction=extinction, concentrations=starts, labels=labels
        )

    def media(self, *, g: Any = 0.0, n: float = 1.0) -> tuple[Medium, ...]:
        """The medium that the starting values give at each wavelength."""
        starts = self._starts().values()
        fields = np.stack(np.broadcast_arrays(*starts))
        mua, musp = _spectral(*self._tables(), 1.0, fields.reshape(len(fields), -1))
        shape = (-1, *fields.shape[1:])
        pairs = zip(mua.reshape(shape), musp.reshape(shape), strict=True)
        return tuple(Medium.from_reduced(a, s, g, n) for a, s in pairs)

    def _starts(self) -> dict[str, Any]:
        return {**self.concentrations, **{name: getattr(self, name) for name in _SCATTERING}}

    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        return np.column_stack(list(self.extinction.values())), self.wavelengths


@dataclass(frozen=True, eq=False)
class Parametric:
    """Your own map, such as a shape or a network. It sets both `mua` and `mus`.

    Attributes:
        function: a JAX function that can be jitted, from parameters to a Medium (or to one per
            wavelength) with the initial medium's `g` and `n`.
        start: the first parameters: an array, or any pytree of arrays.
    """

    function: Callable[[Any], Medium | Sequence[Medium]]
    start: Any


@dataclass(frozen=True, eq=False)
class Map:
    """A parameter map, bound to a mesh, initial media and a region.

    Attributes:
        metric: `(size,)`, how much a unit of each entry of x counts in the length of a step.
        names: what is fitted.
        changes: which of "mua" and "mus" depend on x.
        index: `(cells,)`, each cell's place within one name's part of x, or -1 if it is fixed.
            None for a user's map.
        per_cell: whether x is an image.
        coefficients: x to mua and mus, each `(wavelengths, cells)`. A pytree, so that its
            compiled form serves every later problem of the same shape.
        values: x to the physical values by name. Each depends on one entry of x.
    """

    metric: np.ndarray
    names: tuple[str, ...]
    changes: tuple[str, ...]
    index: np.ndarray | None
    per_cell: bool
    coefficients: Partial
    values: Partial

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self.metric)


@jax.jit
def apply(function: Partial, x: Any) -> Any:
    """`function(x)`, compiled."""
    return function(x)


@jax.jit
def push(function: Partial, x: Any, tangent: Any) -> Any:
    """The change of `function(x)` along `tangent`."""
    return jax.jvp(function, (x,), (tangent,))[1]


@jax.jit
def pull(function: Partial, x: Any, wavelength: Any, rows: dict[str, Any]) -> Any:
    """Chain derivatives by one wavelength's coefficients, `(rows, cells)`, to `(rows, size)`."""

    def chosen(x: Any) -> dict[str, Any]:
        return {name: array[wavelength] for name, array in function(x).items() if name in rows}

    return jax.vmap(jax.vjp(chosen, x)[1])(rows)[0]


def stack(media: Sequence[Medium], name: str, cells: int) -> Any:
    """One coefficient of several media, as `(wavelengths, cells)`."""
    leaves = [getattr(medium, name) for medium in media]
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    return xp.stack([xp.broadcast_to(leaf, (cells,)) for leaf in leaves])


def bind(
    parameters: Any,
    mesh: Mesh,
    initial: Sequence[Medium],
    roi: np.ndarray,
    unknowns: Any,
    bounds: Any,
) -> Map:
    """Check the user's choice of parameters against the problem, and build its map."""
    cells = len(roi)
    start = {name: stack(initial, name, cells) for name in COEFFICIENTS}
    if isinstance(parameters, Parametric):
        _names(unknowns, {name: (name,) for name in COEFFICIENTS})
        if bounds is not None:
            raise InputError("bounds do not apply to a Parametric map. Build them into it.")
        return _bind_parametric(parameters, mesh, initial, roi, start)

    if isinstance(parameters, Chromophores):
        fields, physics = _bind_spectra(parameters, mesh, initial, start)
        groups = {"mua": tuple(parameters.extinction), "mus": _SCATTERING}
    elif parameters is None or isinstance(parameters, Regions):
        if len(initial) > 1:
            raise InputError(
                f"initial holds {len(initial)} media, but nothing ties their wavelengths together. "
                "Pass parameters=Chromophores(...), or reconstruct each wavelength alone."
            )
        fields, physics = {name: array[0] for name, array in start.items()}, Partial(_direct)
        groups = {name: (name,) for name in COEFFICIENTS}
    else:
        raise InputError(
            f"parameters must be None, Regions, Chromophores or Parametric, got "
            f"{type(parameters).__name__}. Wrap a function of your own in Parametric."
        )
    names = _names(unknowns, groups)
    changes = tuple(name for name, members in groups.items() if set(members) & set(names))
    labels = getattr(parameters, "labels", None)
    if per_cell := labels is None:
        labels = np.arange(cells)
    check_cells(labels, mesh, "labels")
    index = np.full(cells, -1)
    index[roi] = np.unique(labels[roi], return_inverse=True)[1]

    base = np.stack(list(fields.values()))
    rows = np.array([list(fields).index(name) for name in names])
    expand = Partial(_expand, base, rows, *_limits(bounds, names, base[rows][:, roi]), index)
    region = np.unique(labels, return_inverse=True)[1]
    values = Partial(
        _means,
        expand,
        dict(zip(names, rows, strict=True)),
        region,
        mesh.volumes / np.bincount(region, mesh.volumes)[region],
        np.zeros(region.max() + 1),
    )
    coefficients = Partial(_within, roi, start, Partial(_compose, physics, expand))
    metric = np.tile(np.bincount(index[roi], mesh.volumes[roi]), len(names))
    return Map(metric, names, changes, index, per_cell, coefficients, values)


def _names(unknowns: Any, groups: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    known = [name for members in groups.values() for name in members]
    listed = [unknowns] if isinstance(unknowns, str) or not np.iterable(unknowns) else unknowns
    options = dict.fromkeys([*groups, *known])
    wanted = [choice(name, options, "each of unknowns") for name in listed]
    if not wanted:
        raise InputError('unknowns is empty. Name what to fit, such as ("mua",).')
    return tuple(dict.fromkeys(name for key in wanted for name in groups.get(key, (key,))))


def _limits(bounds: Any, names: tuple[str, ...], starts: np.ndarray) -> np.ndarray:
    """Lower and upper bounds, `(2, names, 1)`."""
    if not (bounds is None or isinstance(bounds, Mapping)):
        raise InputError(f'bounds must look like {{"mua": (0.001, 0.1)}}, got {bounds!r:.60}.')
    given = {choice(name, names, "each name in bounds"): bounds[name] for name in bounds or {}}
    limits = []
    for name, start in zip(names, starts, strict=True):
        if not start.any():
            raise InputError(
                f"{name} starts at zero in every cell to be fitted, and unknowns change by "
                "factors. Start from a positive guess."
            )
        try:
            low, high = given.get(name, (None, None))
            low, high = float(low or 0), float(np.inf if high is None else high)
        except (TypeError, ValueError):
            raise InputError(f"bounds[{name!r}] must be (low, high), got {given[name]}.") from None
        if not (low == 0 or 0 < low < start.min()) or not high > start.max():
            raise InputError(
                f"bounds[{name!r}] is ({low:g}, {high:g}), but must not be negative and must lie "
                f"strictly round the initial values, {start.min():g} to {start.max():g}. Widen it."
            )
        limits.append((low, high))
    return np.array(limits).T[..., None]


def _expand(base: Any, rows: Any, low: Any, high: Any, index: Any, x: Any) -> Any:
    """Every field, `(fields, cells)`. Without bounds, x = (value / start - start / value) / 2.

    Any x gives a positive value, and a doubling counts as much as a halving. Unlike a logarithm,
    x grows in proportion for large factors, so that a prior on it does not favour tall spikes.
    """
    # Fixed cells may lie beyond the bounds, so they are kept out of the formula.
    above = jnp.where(index >= 0, base[rows] - low, 0)
    growth = jnp.exp(jnp.arcsinh(x.reshape(len(rows), -1)))[:, index]
    value = jnp.minimum(low + above * growth / (1 + above / (high - low) * (growth - 1)), high)
    return base.at[rows].set(jnp.where(index >= 0, value, base[rows]))


def _means(expand: Any, rows: Any, region: Any, share: Any, zeros: Any, x: Any) -> dict[str, Any]:
    fields = expand(x)
    return {name: zeros.at[region].add(share * fields[row]) for name, row in rows.items()}


def _compose(outer: Any, inner: Any, x: Any) -> Any:
    return outer(inner(x))


def _within(roi: Any, start: Any, function: Any, x: Any) -> dict[str, Any]:
    pairs = zip(COEFFICIENTS, function(x), strict=True)
    return {name: jnp.where(roi, array, start[name]) for name, array in pairs}


def _direct(fields: Any) -> tuple[Any, Any]:
    return fields[:1], fields[1:]


def _spectral(extinction: Any, wavelengths: Any, reduction: Any, fields: Any) -> tuple[Any, Any]:
    decay = namespace(fields).exp(-namespace(fields).log(wavelengths[:, None] / 1000) * fields[-1])
    return extinction @ fields[:-2], fields[-2] * decay / reduction


def _bind_spectra(
    spectra: Chromophores, mesh: Mesh, initial: Sequence[Medium], start: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], Partial]:
    fields = {}
    for name, value in spectra._starts().items():
        check_cells(value, mesh, name)
        fields[name] = np.broadcast_to(value, mesh.volumes.shape)
    physics = Partial(_spectral, *spectra._tables(), 1 - stack(initial, "g", len(mesh.volumes)))
    if len(initial) != len(spectra.wavelengths) or not np.allclose(
        physics(np.stack(list(fields.values()))), list(start.values()), rtol=1e-9, atol=0
    ):
        raise InputError(
            f"initial must hold the {len(spectra.wavelengths)} media that the chromophores' "
            "starting values give. Pass chromophores.media(g=..., n=...)."
        )
    return fields, physics


def _as_media(output: Any) -> Any:
    return [output] if isinstance(output, Medium) else output


def _shifted(unravel: Any, first: Any, x: Any) -> Any:
    return unravel(first + x)


def _user(function: Any, like: Any, parameters: Any) -> list[Any]:
    media = _as_media(function(parameters))
    return [stack(media, name, len(like)) for name in COEFFICIENTS]


def _named(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "parameters": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _bind_parametric(
    user: Parametric, mesh: Mesh, initial: Sequence[Medium], roi: np.ndarray, start: Any
) -> Map:
    tree = jax.tree.map(lambda leaf: real_array(leaf, "Parametric.start"), user.start)
    first, unravel = ravel_pytree(tree)
    if not callable(user.function) or not first.size:
        raise InputError("Parametric takes a function, then at least one parameter to start from.")
    media = _as_media(user.function(unravel(first)))
    kinds = [type(item) for item in media] if isinstance(media, list | tuple) else type(media)
    if kinds != [Medium] * len(initial):
        raise InputError(f"The map must return {len(initial)} Medium, got {kinds}.")
    for medium, expected in zip(media, initial, strict=True):
        for name in ("mua", "mus", "g"):
            check_cells(getattr(medium, name), mesh, f"The map's {name}")
        if medium.n != expected.n or np.any(medium.g != expected.g):
            raise InputError(
                "The map changes g or n, but only mua and mus are fitted. Build its medium with "
                "initial.replace(mua=..., mus=...)."
            )
    shifted = Partial(_shifted, Partial(unravel), first)
    function = Partial(_compose, Partial(_user, Partial(user.function), roi), shifted)
    coefficients = Partial(_within, roi, start, function)
    values = Partial(_compose, Partial(_named), shifted)
    return Map(
        np.ones(first.size), tuple(_named(tree)), COEFFICIENTS, None, False, coefficients, values
    )
