"""From a flat vector x, zero at the start, to the coefficients of every cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from forward.support.arrays import namespace
from forward.support.errors import InputError
from inverse.support import Array, membership
from inverse.unknowns.fields import Field
from inverse.unknowns.laws import Law

Coefficients = dict[str, Array]  # by name, `(wavelengths, cells)`
# Takes a wavelength, some cells, and derivatives `(rows, cells)` by each coefficient there.
Chain = Callable[[int, np.ndarray, Mapping[str, np.ndarray]], np.ndarray]


@dataclass(frozen=True, eq=False)
class Map(ABC):
    """Parameters, bound to a mesh, initial coefficients and a region.

    Attributes:
        names: what is fitted.
        start: the initial values of the coefficients that depend on x.
        free: mask `(cells,)` of the region.
        metric: `(size,)`, how much a unit of each entry of x counts in the length of a step.
    """

    names: tuple[str, ...]
    start: Coefficients
    free: np.ndarray
    metric: np.ndarray

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self.metric)

    @property
    def per_cell(self) -> bool:
        """Whether x is an image."""
        return False

    @property
    def lowest(self) -> float:
        """The bound below x."""
        return -np.inf

    @property
    def changing(self) -> np.ndarray:
        """The mask `(cells,)` of the cells that x changes in any way."""
        return self.free

    def coefficients(self, x: Array) -> Coefficients:
        """For NumPy and JAX arrays. All other cells keep every bit."""
        changed = self._everywhere(x)
        where = namespace(x).where
        return {name: where(self.changing, changed[name], old) for name, old in self.start.items()}

    @abstractmethod
    def _everywhere(self, x: Array) -> Coefficients: ...

    @abstractmethod
    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The fitted quantities by name, in the user's units."""

    @abstractmethod
    def spreads(self, x: np.ndarray, deviations: np.ndarray) -> dict[str, np.ndarray]:
        """Their standard deviations, from those of x."""

    @abstractmethod
    def chain(self, x: np.ndarray) -> Chain:
        """The chain rule at x. It gives `(rows, size)` from all changing cells; or if x is an
        image alone, `(rows, names × cells)` from any of them."""


@dataclass(frozen=True, eq=False)
class FieldMap(Map):
    """One entry of x for each fitted field in each cell, or in each region.

    Attributes:
        fitted: the fields that x changes, in the order of `names`.
        fixed: the values of the law's other fields.
        index: `(cells,)`, each cell's place within one field's part of x, or -1 if it is fixed.
        regions: `(cells,)`, each cell's place among the reported values; None for an image.
        backdrop: `(cells,)`, if the outside is fitted too: the place of each cell's level, after
            the region's own entries. Those then say how the region differs from what lies round it.
    """

    fitted: tuple[Field, ...]
    fixed: dict[str, np.ndarray]
    law: Law
    index: np.ndarray
    regions: np.ndarray | None
    volumes: np.ndarray
    backdrop: np.ndarray | None = None

    @property
    def per_cell(self) -> bool:
        return self.regions is None

    @property
    def changing(self) -> np.ndarray:
        return self.free if self.backdrop is None else np.ones_like(self.free)

    @property
    def lowest(self) -> float:
        return max(field.lowest for field in self.fitted)

    @property
    def parts(self) -> int:
        """The cells or regions that each field has an entry for."""
        return self.size // len(self.names)

    @property
    def drives(self) -> list[str]:
        """The coefficient that each fitted field goes into."""
        return [next(iter(slopes)) for slopes in self.slopes(np.zeros(self.size))]

    @property
    def uniform(self) -> np.ndarray:
        """`(size, count)`, a uniform change of each field, or a change of each level."""
        if self.backdrop is None:
            return np.repeat(np.eye(len(self.names)), self.parts, axis=0)
        return 1.0 * (np.arange(self.size)[:, None] == np.flatnonzero(self.is_level))

    @property
    def is_level(self) -> np.ndarray:
        """The mask `(size,)` of the entries that are a level of the backdrop."""
        return np.tile(np.arange(self.parts) > self.index.max(), len(self.names))

    @property
    def region_alone(self) -> FieldMap:
        """The map without its levels."""
        return replace(self, metric=self.metric[~self.is_level], backdrop=None)

    @cached_property
    def members(self) -> sparse.csr_array:
        """`(cells, parts)`: 1 where an entry of a field's part of x changes a cell."""
        own = membership(self.index)
        if self.backdrop is None:
            return own
        levels = membership(self.backdrop - own.shape[1])
        return sparse.hstack([own, levels], format="csr")

    def image(self, x: Array) -> Array:
        """x by cell, `(names, cells)`, with zeros in the fixed ones."""
        by_field = x.reshape(len(self.names), -1)
        image = by_field[:, self.index] * self.free
        return image if self.backdrop is None else image + by_field[:, self.backdrop]

    def rates(self, x: np.ndarray) -> np.ndarray:
        """`(names, cells)`, the slope of each field by its entry of x."""
        image = self.image(x)
        slopes = [field.slopes(image[k]) for k, field in enumerate(self.fitted)]
        return np.array(slopes) * self.changing

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        fields = self.fields(x)
        return {name: self._reported(fields[name]) for name in self.names}

    def spreads(self, x: np.ndarray, deviations: np.ndarray) -> dict[str, np.ndarray]:
        by_cell = self.rates(x) * np.sqrt(self.image(deviations**2))
        return {name: self._reported(by_cell[k]) for k, name in enumerate(self.names)}

    def slopes(self, x: np.ndarray) -> list[Coefficients]:
        """For each fitted field, the slopes of the coefficients by it."""
        fields = self.fields(x)
        return [self.law.slopes(fields, name) for name in self.names]

    def chain(self, x: np.ndarray) -> Chain:
        rates = self.rates(x)
        slopes = self.slopes(x)

        def chained(colour: int, cells: np.ndarray, by: Mapping[str, np.ndarray]) -> np.ndarray:
            # Models give each cell's derivatives side by side, and so do these arrays.
            block = np.zeros((len(self.names), len(cells), len(next(iter(by.values())))))
            for k, own in enumerate(slopes):
                for name, slope in own.items():
                    block[k] += by[name].T * (slope[colour, cells] * rates[k, cells])[:, None]
            if not self.per_cell or self.backdrop is not None:
                members = self.members[cells].T
                block = np.array([members @ part for part in block])
            return block.reshape(-1, block.shape[2]).T

        return chained

    def _everywhere(self, x: Array) -> Coefficients:
        return self.law.coefficients(self.fields(x))

    def fields(self, x: Array) -> dict[str, Array]:
        """Each of the law's, `(cells,)`, fitted or not."""
        image = self.image(x)
        where = namespace(x).where
        changed = {
            field.name: where(self.changing, field.values(image[k]), field.start)
            for k, field in enumerate(self.fitted)
        }
        return self.fixed | changed

    def _reported(self, by_cell: np.ndarray) -> np.ndarray:
        if self.regions is None:
            return by_cell
        totals = np.bincount(self.regions, self.volumes * by_cell)
        return totals / np.bincount(self.regions, self.volumes)


@dataclass(frozen=True, eq=False)
class UserMap(Map):
    """A user's JAX function of `first + x`.

    Attributes:
        function: from that vector to the coefficients.
        named: from that vector to the user's parameters by name.
    """

    first: np.ndarray
    function: Callable[[Array], Coefficients]
    named: Callable[[np.ndarray], dict[str, np.ndarray]]

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.named(self.first + x)

    def spreads(self, x: np.ndarray, deviations: np.ndarray) -> dict[str, np.ndarray]:
        return self.named(deviations)

    def chain(self, x: np.ndarray) -> Chain:
        def chained(colour: int, cells: np.ndarray, by: Mapping[str, np.ndarray]) -> np.ndarray:
            whole = {name: np.zeros((len(rows), len(self.free))) for name, rows in by.items()}
            for name, rows in by.items():
                whole[name][:, cells] = rows
            block = np.array(self._pull(self.first + x, colour, whole))
            if not np.isfinite(block).all():
                raise InputError(
                    "The parameter map's derivative is not finite at these parameters. Round off "
                    "its roots and norms, as in sqrt(x**2 + 1e-6)."
                )
            return block

        return chained

    def _everywhere(self, x: Array) -> Coefficients:
        return self._compiled(self.first + x)

    @cached_property
    def _compiled(self) -> Callable[[Array], Coefficients]:
        return jax.jit(self.function)

    @cached_property
    def _pull(self) -> Callable[[np.ndarray, int, Coefficients], jax.Array]:
        def pull(vector: Array, colour: Array, rows: Coefficients) -> jax.Array:
            def at_one_wavelength(vector: Array) -> Coefficients:
                every = self.function(vector)
                return {name: jnp.asarray(array)[colour] for name, array in every.items()}

            return jax.vmap(jax.vjp(at_one_wavelength, vector)[1])(rows)[0]

        return jax.jit(pull)
