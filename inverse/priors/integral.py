"""The built-in regularisers on a mesh of any dimension."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import jax
import numpy as np
from scipy import sparse

from forward.support.arrays import namespace
from inverse.assumptions import LEAST_WEIGHT, ROUNDING, UNIFORM_SHARE
from inverse.linear.low_rank import BlockMatrix
from inverse.linear.quadratic import Quadratic
from inverse.priors.penalty import Penalty
from inverse.support import Array, constant

_LEVEL_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Integral(Penalty):
    """Σ weight × volume × φ(density), where φ is the identity or a rounded square root.

    ((u - c) / length)² is a density in each part of the map. |∇u|² is one at each vertex, from the
    jumps across the faces that meet there: it takes every orientation alike, and a sharp edge
    costs no more than a ramp. The unknowns of a family add their densities under the root, which
    makes their edges coincide (Bresson and Chan, UCLA CAM Report 07-25).

    Attributes:
        jumps: `(faces, parts)`, differences across faces. Fixed cells count as zero.
        squares: `(vertices, faces)`, from squared jumps to |∇u|².
        shares: `(vertices, parts)`, the volume that each part gives to each vertex.
        volumes: `(parts,)`.
        walls: `(parts,)`, each one's area on the boundary. The jump to c counts there too, or a
            change would be cheapest against a wall, where half of its edge is free.
        weights: `(parts,)`.
        families: `(families, unknowns)`, 1 where an unknown belongs to a family.
        tissues: `(parts, tissues)`, 1 where a part lies in one. Each has a level c of its own,
            which is fitted. Elsewhere c is zero.
        least_cost: in misfit, of a change of order one throughout.
        edge: the surface over the volume of the smallest detail that the probe shows, in 1/mm.
        rounding: the slope, in 1/mm, below which total variation is quadratic.
    """

    kind: str
    length: float
    jumps: sparse.csr_array
    squares: sparse.csr_array
    shares: sparse.csr_array
    volumes: np.ndarray
    walls: np.ndarray
    weights: np.ndarray
    families: np.ndarray
    tissues: sparse.csr_array
    least_cost: float
    edge: float
    rounding: float = 1e-6

    @property
    def name(self) -> str:
        return self.kind

    @property
    def quadratic(self) -> bool:
        return self.kind != "tv"

    @property
    def limits(self) -> tuple[float, float]:
        uniform = self._masses.sum() * self._cost(self.length**-2)
        return self.least_cost / uniform, np.inf

    def suited(self, jacobian: BlockMatrix, change: np.ndarray) -> Penalty:
        if self.kind == "tikhonov":
            return self
        # All unknowns share one weight, or each would be cheap where another should change.
        norms = np.linalg.norm(jacobian.column_norms().reshape(self._shape), axis=0) + 1e-300
        density = norms / self.volumes
        # A mean over what the data see does not depend on how much more body there is.
        typical = np.exp(np.average(np.log(density), weights=norms))
        uniform = np.linalg.norm(jacobian.times(self._uniform), axis=0).max()
        loudness = np.linalg.norm(change) / uniform if uniform else 0.0
        rounding = ROUNDING * max(loudness, 1e-6) / self.length
        weights = self.weights * np.hypot(density / typical, LEAST_WEIGHT)
        return replace(self, weights=weights, rounding=rounding)

    @property
    def _shape(self) -> tuple[int, int]:
        """Of u: unknowns and parts."""
        return self.families.shape[1], len(self.volumes)

    @property
    def _uniform(self) -> np.ndarray:
        """`(size, unknowns)`, a uniform change of each."""
        return np.repeat(np.eye(self._shape[0]), self._shape[1], axis=0)

    @cached_property
    def _masses(self) -> np.ndarray:
        return self.weights * (self.volumes + self.length * self.walls)

    @cached_property
    def _vertex_masses(self) -> np.ndarray:
        return self.shares @ self.weights

    @cached_property
    def _level_masses(self) -> np.ndarray:
        return UNIFORM_SHARE * self._masses @ self.tissues

    def _cost(self, density: Array) -> Array:
        if self.quadratic:
            return density
        return density / ((density + self.rounding**2) ** 0.5 + self.rounding)

    def _slope(self, density: np.ndarray) -> np.ndarray:
        """Of the cost, from a row for each family to one for each unknown."""
        if self.quadratic:
            return self.families.T @ np.ones_like(density)
        return self.families.T @ (0.5 / np.sqrt(density + self.rounding**2))

    def _levels(self, u: np.ndarray) -> np.ndarray:
        return self._recent_levels(np.asarray(u, float).tobytes())

    @cached_property
    def _recent_levels(self) -> Callable[[bytes], np.ndarray]:
        """A step asks about the same few images again and again."""
        return lru_cache(4)(lambda u: self._best_levels(np.frombuffer(u).reshape(self._shape)))

    def _best_levels(self, u: np.ndarray) -> np.ndarray:
        """The c `(unknowns, tissues)` that costs least: nearly a mean of u, or a median.

        Each step takes the mean that the cost's slopes weigh (Weiszfeld, 1937). Those steps shrink
        by about one ratio, so after each two, the rest are summed as a geometric series.
        """

        def mean(level: np.ndarray | float, size: np.ndarray) -> np.ndarray:
            masses = self._masses * size
            sums, totals = (self._by_tissue @ each.T for each in (masses * u, masses))
            return np.asarray(sums.T / (totals.T + self._level_masses * level))

        def step(c: np.ndarray) -> np.ndarray:
            return mean(*map(self._slope, self._sizes(u, c)))

        c = mean(1.0, np.ones_like(u))
        for _ in range(0 if self.quadratic else _LEVEL_ROUNDS):
            first = step(c) - c
            c = c + first
            second = step(c) - c
            c = c + second
            if not np.abs(second).max() > 1e-10 * np.abs(u).max():
                break
            ratio = np.sum(first * second, axis=0) / (np.sum(first**2, axis=0) + 1e-300)
            c = c + second * (1 / (1 - np.clip(ratio, 0, 0.9)) - 1)
        return c

    @cached_property
    def _by_tissue(self) -> sparse.csr_array:
        return self.tissues.T.tocsr()

    def _about(self, u: Array, c: Array) -> Array:
        """Each part's difference from its level."""
        return u - _product(self.tissues, c.T).T

    def _sizes(self, u: Array, c: Array) -> tuple[Array, Array]:
        """The densities of the levels, and of the parts' differences from them."""
        per_area = self.families / self.length**2
        return per_area @ c**2, per_area @ self._about(u, c) ** 2

    def _densities(self, x: Array) -> tuple[Array, Array, Array]:
        """Of the levels, in the parts, and at the vertices, each with a row per family."""
        u = x.reshape(self._shape)
        shape = len(u), self.tissues.shape[1]
        if not self.tissues.nnz:
            c = np.zeros(shape)
        elif isinstance(x, jax.Array):
            # c minimises the penalty, whose gradient therefore needs no derivative of it.
            kind = jax.ShapeDtypeStruct(shape, float)
            c = jax.pure_callback(self._levels, kind, constant(u), vmap_method="sequential")
        else:
            c = self._levels(u)
        steepness = _product(self.squares, _product(self.jumps, u.T) ** 2).T
        return *self._sizes(u, c), self.families @ steepness

    def value(self, x: Array) -> Array:
        level, size, steepness = map(self._cost, self._densities(x))
        in_parts = (self._level_masses * level).sum() + (self._masses * size).sum()
        return in_parts + (self._vertex_masses * steepness).sum()

    def bound(self, x: np.ndarray) -> Quadratic:
        level, size, steepness = map(self._slope, self._densities(x))
        faces = sparse.diags_array((self._vertex_masses * steepness @ self.squares).ravel())
        parts = sparse.diags_array((self._masses * size).ravel() / self.length**2)
        return self._with_levels(self._all_jumps.T @ faces @ self._all_jumps + parts, level)

    def details(self, x: np.ndarray) -> np.ndarray:
        """u - c, `(unknowns, parts)`."""
        u = x.reshape(self._shape)
        return np.asarray(self._about(u, self._levels(u))) if self.tissues.nnz else u

    def broad(self, x: np.ndarray) -> Quadratic:
        """A blob of height u costs |u| (1 / length + edge) for each unit of its volume."""
        level, size, _ = map(self._slope, self._densities(x))
        per_volume = (1 + self.length * self.edge) / self.length**2
        return self._with_levels(
            sparse.diags_array((self._masses * size).ravel() * per_volume), level
        )

    def _with_levels(self, matrix: sparse.sparray, level: np.ndarray) -> Quadratic:
        price = (self._level_masses * level).ravel() / self.length**2
        centre = np.zeros(matrix.shape[0])
        return Quadratic(matrix.tocsr(), matrix.diagonal(), centre, self._all_tissues, price)

    @cached_property
    def _all_jumps(self) -> sparse.csr_array:
        return sparse.block_diag([self.jumps] * self._shape[0], format="csr")

    @cached_property
    def _all_tissues(self) -> sparse.csr_array:
        return sparse.block_diag([self.tissues] * self._shape[0], format="csr")


def _product(matrix: sparse.csr_array, columns: Array) -> Array:
    if namespace(columns) is np:
        return matrix @ columns
    entries = matrix.tocoo()
    terms = entries.data[:, None] * columns[entries.col]
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])
