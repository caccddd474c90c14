"""The built-in regularisers on a mesh of any dimension."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from forward.support.arrays import namespace
from inverse.assumptions import LEAST_WEIGHT, ROUNDING, UNIFORM_SHARE
from inverse.linear.low_rank import BlockMatrix
from inverse.linear.quadratic import Quadratic
from inverse.priors.penalty import Penalty
from inverse.support import Array, constant


@dataclass(frozen=True, eq=False)
class Integral(Penalty):
    """Σ weight × volume × φ(density), where φ is the identity or a rounded square root.

    ((u - c) / length)² is a density in each part of the map. |∇u|² is one at each vertex, from the
    jumps across the faces that meet there: it takes every orientation alike, and a sharp edge
    costs no more than a ramp.

    Attributes:
        jumps: `(faces, parts)`, differences across faces. Fixed cells count as zero.
        squares: `(vertices, faces)`, from squared jumps to |∇u|².
        shares: `(vertices, parts)`, the volume that each part gives to each vertex.
        volumes: `(parts,)`.
        walls: `(parts,)`, each one's area on the boundary. The jump to c counts there too, or a
            change would be cheapest against a wall, where half of its edge is free.
        weights: `(unknowns, parts)`.
        level_is_free: whether c is fitted, and not zero.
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
    level_is_free: bool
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
        uniform = self._masses.mean(axis=0).sum() * self._cost(self.length**-2)
        return self.least_cost / uniform, np.inf

    def suited(self, jacobian: BlockMatrix, change: np.ndarray) -> Penalty:
        if self.kind == "tikhonov":
            return self
        # All unknowns share one weight, or each would be cheap where another should change.
        norms = np.linalg.norm(jacobian.column_norms().reshape(self.weights.shape), axis=0) + 1e-300
        density = norms / self.volumes
        # A mean over what the data see does not depend on how much more body there is.
        typical = np.exp(np.average(np.log(density), weights=norms))
        uniform = np.linalg.norm(jacobian.times(self._uniform), axis=0).max()
        loudness = np.linalg.norm(change) / uniform if uniform else 0.0
        rounding = ROUNDING * max(loudness, 1e-6) / self.length
        weights = self.weights * np.hypot(density / typical, LEAST_WEIGHT)
        return replace(self, weights=weights, rounding=rounding)

    @property
    def _uniform(self) -> np.ndarray:
        """`(size, unknowns)`, a uniform change of each."""
        return np.repeat(np.eye(len(self.weights)), len(self.volumes), axis=0)

    @cached_property
    def _masses(self) -> np.ndarray:
        return self.weights * (self.volumes + self.length * self.walls)

    @cached_property
    def _vertex_masses(self) -> np.ndarray:
        return (self.shares @ self.weights.T).T

    def _cost(self, density: Array) -> Array:
        if self.quadratic:
            return density
        return density / ((density + self.rounding**2) ** 0.5 + self.rounding)

    def _slope(self, density: np.ndarray) -> np.ndarray:
        if self.quadratic:
            return np.ones_like(density)
        return 0.5 / np.sqrt(density + self.rounding**2)

    def _levels(self, u: np.ndarray) -> np.ndarray:
        """The c `(unknowns, 1)` that costs least: nearly a mean of u, or a median."""

        def pull(c: float, values: np.ndarray, masses: np.ndarray) -> float:
            return float(masses * self._slope(((values - c) / self.length) ** 2) @ (values - c))

        levels = np.zeros((len(u), 1))
        for k, row in enumerate(np.asarray(u)):
            if self.level_is_free and row.any() and np.isfinite(row).all():
                values = np.r_[row, 0]
                masses = np.r_[self._masses[k], self._level_masses[k]]
                levels[k] = brentq(pull, values.min(), values.max(), (values, masses), xtol=1e-15)
        return levels

    def _densities(self, x: Array) -> tuple[Array, Array, Array]:
        """Of the level, in the parts, and at the vertices, each with a row per unknown."""
        u = x.reshape(self.weights.shape)
        if isinstance(x, jax.Array) and self.level_is_free:
            # c minimises the penalty, whose gradient therefore needs no derivative of it.
            shape = jax.ShapeDtypeStruct((len(u), 1), float)
            c = jax.pure_callback(self._levels, shape, constant(u), vmap_method="sequential")
        else:
            c = self._levels(u) if self.level_is_free else np.zeros((len(u), 1))
        steepness = _product(self.squares, _product(self.jumps, u.T) ** 2).T
        return (c / self.length) ** 2, ((u - c) / self.length) ** 2, steepness

    @property
    def _level_masses(self) -> np.ndarray:
        return UNIFORM_SHARE * self._masses.sum(axis=1, keepdims=True)

    def value(self, x: Array) -> Array:
        level, size, steepness = map(self._cost, self._densities(x))
        in_parts = (self._level_masses * level).sum() + (self._masses * size).sum()
        return in_parts + (self._vertex_masses * steepness).sum()

    def bound(self, x: np.ndarray) -> Quadratic:
        level, size, steepness = map(self._slope, self._densities(x))
        faces = sparse.diags_array((self._vertex_masses * steepness @ self.squares).ravel())
        parts = sparse.diags_array((self._masses * size).ravel() / self.length**2)
        return self._with_level(self._all_jumps.T @ faces @ self._all_jumps + parts, level)

    def broad(self, x: np.ndarray) -> Quadratic:
        """A blob of height u costs |u| (1 / length + edge) for each unit of its volume."""
        level, size, _ = map(self._slope, self._densities(x))
        per_volume = (1 + self.length * self.edge) / self.length**2
        return self._with_level(
            sparse.diags_array((self._masses * size).ravel() * per_volume), level
        )

    def _with_level(self, matrix: sparse.sparray, level: np.ndarray) -> Quadratic:
        count = len(self.weights) * self.level_is_free
        price = (self._level_masses * level)[:count, 0] / self.length**2
        centre = np.zeros(self.weights.size)
        return Quadratic(matrix.tocsr(), matrix.diagonal(), centre, self._uniform[:, :count], price)

    @cached_property
    def _all_jumps(self) -> sparse.csr_array:
        return sparse.block_diag([self.jumps] * len(self.weights), format="csr")


def _product(matrix: sparse.csr_array, columns: Array) -> Array:
    if namespace(columns) is np:
        return matrix @ columns
    entries = matrix.tocoo()
    terms = entries.data[:, None] * columns[entries.col]
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])
