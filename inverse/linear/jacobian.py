"""The Jacobian of the residual by the parameters, on usable readings and free cells alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from forward.support.arrays import batches
from forward.support.errors import InputError
from inverse.data.channels import Channels
from inverse.model import Linearization
from inverse.parameters import binding

ENTRIES = 1 << 25  # of the Jacobian, held at once: a quarter of a gigabyte
# Light blurs so much that more patterns than this add little to an image, however many channels.
MODES = 600


@dataclass(frozen=True, eq=False)
class Factors:
    """A Jacobian as `patterns @ images`, `(rows, modes)` and `(modes, size)`."""

    patterns: np.ndarray
    images: np.ndarray

    def times(self, z: np.ndarray) -> np.ndarray:
        return self.patterns @ (self.images @ z)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """`(rows, size)`, in units of the nominal noise, at fixed gains.

    It is kept as a matrix if that is small. Otherwise each product asks the model for a few rows at
    a time, which for many vectors at once is far cheaper than a tangent or adjoint pass for each.

    Attributes:
        solved: the light at x, for each wavelength.
        factor: `(readings,)`, the residual's derivative by each reading.
    """

    solved: Sequence[Linearization]
    channels: Channels
    factor: np.ndarray
    map: binding.Map
    x: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.channels.sigma), self.map.size

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Indices of rows, and those rows, until all have come."""
        held = self.shape[0] * self.shape[1] <= ENTRIES
        return iter(self._held) if held else self._computed()

    def times(self, columns: np.ndarray) -> np.ndarray:
        """J @ columns `(size, count)`."""
        product = np.empty((self.shape[0], columns.shape[1]))
        for rows, block in self.blocks():
            product[rows] = block @ columns
        return product

    def combine(self, patterns: np.ndarray) -> np.ndarray:
        """patterns.T @ J, for `(rows, count)`."""
        product = np.zeros((patterns.shape[1], self.shape[1]))
        for rows, block in self.blocks():
            for some in batches(self.shape[1], len(product), ENTRIES // 8):
                product[:, some] += patterns[rows].T @ block[:, some]
        return product

    def column_norms(self) -> np.ndarray:
        """`(size,)`."""
        return np.sqrt(sum(np.einsum("rc,rc->c", block, block) for _, block in self.blocks()))

    def factors(self, weights: np.ndarray, residual: np.ndarray) -> Factors:
        """Exact if rows or parameters are few. Otherwise the leading modes, by block Krylov steps.

        The modes include the `residual`, under these row `weights`. So the misfit's gradient stays
        exact, and only its curvature is approximate.
        """
        count, size = self.shape
        if min(count, size) <= MODES:
            matrix = np.empty(self.shape)
            for rows, block in self.blocks():
                matrix[rows] = block
            return Factors(matrix, np.eye(size)) if size < count else Factors(np.eye(count), matrix)
        weights = weights[:, None]
        images = self.combine(weights * np.random.default_rng(0).normal(size=(count, MODES - 1)))
        # As under the priors, a cell that is seen faintly may change the more.
        images /= np.linalg.norm(images, axis=0) + np.finfo(float).tiny
        seen = np.c_[residual, self.times(images.T)]
        del images
        basis = linalg.qr(weights * seen, mode="economic")[0]
        return Factors(basis / weights, self.combine(weights * basis))

    @cached_property
    def _held(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(self._computed())

    def _computed(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        channels, free = self.channels, self.map.free
        where, count = np.nonzero(channels.usable), len(self.factor)
        for colour, solved in enumerate(self.solved):
            own = np.flatnonzero(where[0] == colour)
            for some in batches(len(own), channels.kinds * max(free.sum(), self.map.size), ENTRIES):
                readings, pairs = own[some], np.zeros(channels.usable.shape[1:], bool)
                pairs[tuple(axis[readings] for axis in where[1:])] = True
                rows = np.concatenate([readings + kind * count for kind in range(channels.kinds)])
                by_cell = {}
                for name in self.map.changes:
                    scaled = self.factor[readings, None] * solved.rows(name, pairs, free)
                    parts = [scaled.real, scaled.imag]
                    by_cell[name] = np.concatenate(parts) if channels.phased else parts[0]
                block = self._chain(colour, by_cell)
                block /= channels.sigma[rows, None]
                yield rows, block

    @cached_property
    def _slopes(self) -> list[dict[str, np.ndarray]]:
        """For each unknown, the slope `(wavelengths, cells)` of each coefficient by it."""
        count = len(self.map.names)
        units = np.repeat(np.eye(count), self.map.size // count, axis=1)
        pushed = [binding.push(self.map.coefficients, self.x, unit) for unit in units]
        return [{name: np.asarray(slope) for name, slope in each.items()} for each in pushed]

    def _chain(self, colour: int, by_cell: dict[str, np.ndarray]) -> np.ndarray:
        """From derivatives by the coefficients of the free cells to those by x."""
        free, index = self.map.free, self.map.index
        if index is None:
            whole = {name: np.zeros((len(rows), len(free))) for name, rows in by_cell.items()}
            for name, rows in by_cell.items():
                whole[name][:, free] = rows
            block = np.array(binding.pull(self.map.coefficients, self.x, colour, whole))
            if not np.isfinite(block).all():
                raise InputError(
                    "The parameter map's derivative is not finite at these parameters. Round off "
                    "its roots and norms, as in sqrt(x**2 + 1e-6)."
                )
            return block
        parts = [
            sum(rows * slopes[name][colour, free] for name, rows in by_cell.items())
            for slopes in self._slopes
        ]
        if not self.map.per_cell:
            members = sparse.csr_array((np.ones(free.sum()), (np.arange(free.sum()), index[free])))
            parts = [part @ members for part in parts]
        return np.hstack(parts)
