"""From a user's choice of parameters to their map, with every check on the way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from forward.medium import Medium
from forward.mesh import Mesh, PlaneLayers
from forward.support.checks import choice, real_array
from forward.support.errors import InputError
from inverse.support import Array, as_labels, bounded, check_cells
from inverse.unknowns.choices import Chromophores, Parametric, Regions, starting_fields
from inverse.unknowns.fields import Bounds, Field, within_bounds
from inverse.unknowns.laws import SCATTERING, Law, SpectralLaw
from inverse.unknowns.maps import Coefficients, FieldMap, Map, UserMap

Parameters = Regions | Chromophores | Parametric | None


class Inputs(Protocol):
    """What a model takes in each cell. `inverse.data.subject.Subject` documents each member."""

    mesh: Mesh
    media: tuple[Medium, ...]
    start: Coefficients
    field: type[Field]

    def coefficients(self, given: Array) -> Coefficients: ...

    def check_mapped(self, given: object) -> None: ...


def bind(
    parameters: Parameters,
    inputs: Inputs,
    free: np.ndarray,
    unknowns: Sequence[str],
    bounds: Bounds | None,
) -> Map:
    """The map for the cells in the mask `free`."""
    groups: dict[str, tuple[str, ...]] = {name: (name,) for name in inputs.start}
    if isinstance(parameters, Parametric):
        _names(unknowns, groups)
        if bounds is not None:
            raise InputError("bounds do not apply to a Parametric map. Build them into it.")
        return _user_map(parameters, inputs, free)
    if isinstance(parameters, Chromophores):
        starts, law = _spectra(parameters, inputs)
        groups = {"mua": tuple(parameters.extinction), "mus": SCATTERING}
    elif parameters is None or isinstance(parameters, Regions):
        starts = _at_one_wavelength(inputs.start)
        law = Law()
    else:
        raise InputError(
            f"parameters must be None, Regions, Chromophores or Parametric, got "
            f"{type(parameters).__name__}. Wrap a function of your own in Parametric."
        )
    names = _names(unknowns, groups)
    changes = [name for name, members in groups.items() if set(members) & set(names)]
    labels = None if parameters is None else parameters.labels
    if labels is None and isinstance(inputs.mesh, PlaneLayers):
        labels = np.arange(len(free))  # a few values for the data to fix, and no image
    parts = np.arange(len(free)) if labels is None else labels
    check_cells(parts, inputs.mesh, "labels")
    index = np.full(len(free), -1)
    index[free] = np.unique(parts[free], return_inverse=True)[1]
    fitted = within_bounds([inputs.field(name, starts[name]) for name in names], bounds, free)
    volumes = bounded(inputs.mesh).volumes
    return FieldMap(
        names=names,
        start={name: inputs.start[name] for name in changes},
        free=free,
        metric=np.tile(np.bincount(index[free], volumes[free]), len(names)),
        fitted=tuple(fitted),
        fixed={name: start for name, start in starts.items() if name not in names},
        law=law,
        index=index,
        regions=None if labels is None else np.unique(labels, return_inverse=True)[1],
        volumes=volumes,
    )


def _names(unknowns: Sequence[str], groups: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    """The fields that `unknowns` name, each alone or by the coefficient that it goes into."""
    known = [name for members in groups.values() for name in members]
    listed = [unknowns] if isinstance(unknowns, str) or not np.iterable(unknowns) else unknowns
    options = dict.fromkeys([*groups, *known])
    wanted = [choice(name, "each of unknowns", options) for name in listed]
    if not wanted:
        raise InputError('unknowns is empty. Name what to fit, such as ("mua",).')
    return tuple(dict.fromkeys(name for key in wanted for name in groups.get(key, (key,))))


def _at_one_wavelength(start: Coefficients) -> dict[str, np.ndarray]:
    count = len(next(iter(start.values())))
    if count > 1:
        raise InputError(
            f"initial holds {count} media, but nothing ties their wavelengths together. "
            "Pass parameters=Chromophores(...), or reconstruct each wavelength alone."
        )
    return {name: array[0] for name, array in start.items()}


def _spectra(spectra: Chromophores, inputs: Inputs) -> tuple[dict[str, np.ndarray], Law]:
    if set(inputs.start) != {"mua", "mus"}:
        raise InputError(
            f"Chromophores describe a medium, and this model takes a {', '.join(inputs.start)}. "
            "Leave them out."
        )
    shape = inputs.mesh.volumes.shape
    starts = {}
    for name, value in starting_fields(spectra).items():
        check_cells(value, inputs.mesh, name)
        starts[name] = np.broadcast_to(value, shape)
    reduction = np.array([np.broadcast_to(1 - medium.g, shape) for medium in inputs.media])
    law = SpectralLaw(spectra.wavelengths, spectra.extinction, reduction)
    if len(inputs.media) != len(spectra.wavelengths) or not all(
        np.allclose(values, inputs.start[name], rtol=1e-9, atol=0)
        for name, values in law.coefficients(starts).items()
    ):
        raise InputError(
            f"initial must hold the {len(spectra.wavelengths)} media that the chromophores' "
            "starting values give. Pass chromophores.media(g=..., n=...)."
        )
    return starts, law


def _user_map(user: Parametric, inputs: Inputs, free: np.ndarray) -> UserMap:
    tree = jax.tree.map(lambda leaf: real_array(leaf, "Parametric.start"), user.start)
    first, unravel = ravel_pytree(tree)
    if not callable(user.function) or not first.size:
        raise InputError("Parametric takes a function, then at least one parameter to start from.")
    inputs.check_mapped(user.function(unravel(first)))

    def function(vector: Array) -> Coefficients:
        return inputs.coefficients(user.function(unravel(vector)))

    def named(vector: Array) -> dict[str, np.ndarray]:
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "parameters": np.array(leaf)
            for path, leaf in jax.tree.leaves_with_path(unravel(vector))
        }

    return UserMap(
        names=tuple(named(np.asarray(first))),
        start=inputs.start,
        free=free,
        metric=np.ones(first.size),
        first=np.asarray(first),
        function=function,
        named=named,
    )


def with_backdrop(unknowns: Map, mesh: Mesh, outside: ArrayLike) -> FieldMap:
    """The map with a level for each field and each label that `outside` has beyond the region."""
    if not isinstance(unknowns, FieldMap) or np.isfinite(unknowns.lowest):
        raise InputError(
            "outside needs unknowns that change by factors: no Parametric map, and no emitted "
            "light. Leave it out."
        )
    beyond = ~unknowns.free
    if not beyond.any():
        raise InputError("outside labels the cells beyond roi, and there are none. Pass a roi.")
    labels = as_labels(outside)
    check_cells(labels, mesh, "outside")
    levels = np.unique(labels[beyond], return_inverse=True)[1]
    # Within the region, each cell follows the level that lies nearest.
    nearest = KDTree(mesh.centers[beyond]).query(mesh.centers)[1]
    volumes = np.bincount(levels[nearest], unknowns.volumes)
    count = len(unknowns.names)
    metric = np.c_[unknowns.metric.reshape(count, -1), np.tile(volumes, (count, 1))]
    return replace(unknowns, metric=metric.ravel(), backdrop=unknowns.parts + levels[nearest])
