"""The built-in regularisers on a mesh of any dimension."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from forward.mesh import Mesh
from forward.support.arrays import namespace
from inverse.linear.jacobian import Jacobian
from inverse.linear.quadratic import Quadratic
from inverse.parameters.binding import Map
from inverse.parameters.maps import COEFFICIENTS
from inverse.priors.penalty import Penalty
from inverse.priors.regularizers import NAMED, Spatial, Tikhonov
from inverse.support import Array, check_cells, constant, neighbours

# The default `length`, over the distance from source to detector.
_LENGTH = {"smoothness": 1 / 3, "tv": 1 / 20}
# The weight follows the sensitivity down to this share of its typical value. Further down, changes
# would cost nothing where nothing can be seen.
_DEPTH = 0.1
# Total variation is quadratic below this share of the uniform change that is as loud as the data.
_ROUNDING = 0.05
# A uniform change costs as much as the same change in this share of the body.
_UNIFORM = 0.03
# Linearised light fits almost any error with wild enough contrasts, and real light does not. So a
# change of order one throughout must cost at least this much misfit.
_LEAST_COST = 8.0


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

    def suited(self, jacobian: Jacobian, change: np.ndarray) -> Penalty:
        if self.kind == "tikhonov":
            return self
        # All unknowns share one weight, or each would be cheap where another should change.
        norms = np.linalg.norm(jacobian.column_norms().reshape(self.weights.shape), axis=0) + 1e-300
        density = norms / self.volumes
        # A mean over what the data see does not depend on how much more body there is.
        typical = np.exp(np.average(np.log(density), weights=norms))
        uniform = np.linalg.norm(jacobian.times(self._uniform), axis=0).max()
        loudness = np.linalg.norm(change) / uniform if uniform else 0.0
        rounding = _ROUNDING * max(loudness, 1e-6) / self.length
        return replace(
            self, weights=self.weights * np.hypot(density / typical, _DEPTH), rounding=rounding
        )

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
        for level, row, masses in zip(levels, np.asarray(u), self._masses, strict=True):
            if self.level_is_free and row.any() and np.isfinite(row).all():
                values, masses = np.r_[row, 0], np.r_[masses, _UNIFORM * masses.sum()]
                level[0] = brentq(pull, values.min(), values.max(), (values, masses), xtol=1e-15)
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
        return _UNIFORM * self._masses.sum(axis=1, keepdims=True)

    def value(self, x: Array) -> Array:
        masses = self._level_masses, self._masses, self._vertex_masses
        terms = zip(masses, self._densities(x), strict=True)
        return sum((mass * self._cost(density)).sum() for mass, density in terms)

    def bound(self, x: np.ndarray) -> Quadratic:
        level, size, steepness = map(self._slope, self._densities(x))
        faces = sparse.diags_array((self._vertex_masses * steepness @ self.squares).ravel())
        matrix = self._all_jumps.T @ faces @ self._all_jumps
        matrix = (
            matrix + sparse.diags_array((self._masses * size).ravel() / self.length**2)
        ).tocsr()
        count = len(self.weights) * self.level_is_free
        price = (self._level_masses * level)[:count, 0] / self.length**2
        return Quadratic(matrix, matrix.diagonal(), 0 * x, self._uniform[:, :count], price)

    @cached_property
    def _all_jumps(self) -> sparse.csr_array:
        return sparse.block_diag([self.jumps] * len(self.weights), format="csr")


def _product(matrix: sparse.csr_array, columns: Array) -> Array:
    if namespace(columns) is np:
        return matrix @ columns
    entries = matrix.tocoo()
    terms = entries.data[:, None] * columns[entries.col]
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])


def integral(options: Tikhonov | Spatial, mesh: Mesh, map: Map, span: float) -> Integral:
    """The penalty, with unit weights. `span` is the typical distance from source to detector."""
    assert map.index is not None
    kind = next(name for name, each in NAMED.items() if isinstance(options, each))
    cells, free = len(map.index), np.flatnonzero(map.free)
    members = sparse.csr_array((np.ones(len(free)), (free, map.index[free])), (cells, map.parts))
    one, other, area = neighbours(mesh)
    kept, length = np.zeros(len(one), bool), 1.0
    if isinstance(options, Spatial):
        kept, length = map.index[one] != map.index[other], options.length or _LENGTH[kind] * span
        if options.labels is not None:
            check_cells(options.labels, mesh, "The regularizer's labels")
            labels = np.asarray(options.labels)
            kept &= labels[one] == labels[other]
    one, other, area = one[kept], other[kept], area[kept]

    count = mesh.cells.shape[1]
    owners = np.repeat(np.arange(cells), count)
    corners = sparse.csr_array((np.ones(len(owners)), (owners, mesh.cells.ravel())))
    # ∫ |∇u|² is Σ area / gap × jump², by two-point differences. A face's vertices share its term.
    touching = corners[one].multiply(corners[other])
    gap = np.linalg.norm(mesh.centers[one] - mesh.centers[other], axis=1)
    terms = (sparse.diags_array(area / gap / touching.sum(axis=1)) @ touching).T.tocsr()
    used = np.flatnonzero(np.diff(terms.indptr))
    shares = (corners.T @ sparse.diags_array(mesh.volumes / count)).tocsr()[used]
    volumes, inside = shares.sum(axis=1), shares @ members
    rim = mesh.faces.boundary
    walls = np.bincount(rim // mesh.faces.areas.shape[1], mesh.faces.areas.ravel()[rim], cells)
    return Integral(
        kind,
        length,
        jumps=members[one] - members[other],
        squares=sparse.diags_array(1 / volumes) @ terms[used],
        # At the edge of a region, the free cells' weight stands for the fixed ones' too.
        shares=sparse.diags_array(volumes / inside.sum(axis=1)) @ inside,
        volumes=mesh.volumes @ members,
        walls=walls @ members * isinstance(options, Spatial),
        weights=np.ones((len(map.names), map.parts)),
        level_is_free=isinstance(options, Spatial) and bool(map.free.all()),
        # Emitted light is linear, and its contrasts are wild indeed.
        least_cost=_LEAST_COST * (map.changes[0] in COEFFICIENTS),
    )
