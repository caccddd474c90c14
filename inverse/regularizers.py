"""Regularisers.

The built-in ones are integrals over the body of u = (value / initial - initial / value) / 2,
which for small changes is the relative change, summed over the unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from forward.mesh import Mesh
from forward.probe import Probe
from forward.support.checks import choice, positive
from forward.support.errors import InputError
from inverse.binding import Map, compose, fresh
from inverse.support import as_labels, check_cells, extent, namespace

# Shares of the body's extent: the default `length`, for smoothness and for total variation.
_REACH = {"smoothness": 1 / 4, "tv": 1 / 40}
# Total variation is quadratic below a slope of this much over the body's extent.
_ROUNDING = 0.1
# Within this share of the body's extent from an optode, total variation weighs |∇u| more.
_NEAR = 1 / 6
# The evidence sees total variation through a Gaussian that is fitted to the image itself, and so
# finds too much freedom in it. This factor suits phantoms with sharp, smooth and faint inclusions.
_TV_CAUTION = 3.0


@dataclass(frozen=True)
class Tikhonov:
    """∫ u², which favours small changes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Spatial:
    length: float | None = None
    labels: Any = None

    def __post_init__(self) -> None:
        if self.length is not None:
            vars(self).update(length=positive(self.length, "length"))
        if self.labels is not None:
            vars(self).update(labels=as_labels(self.labels))


class Smoothness(_Spatial):
    """∫ |∇u|² + (u / length)², which favours smooth changes.

    Attributes:
        length: in mm; by default a quarter of the body's extent.
        labels: `(cells,)`, an anatomical prior: jumps between different labels are free.
    """


class TotalVariation(_Spatial):
    """∫ |∇u| + |u| / length, which favours compact changes with sharp edges.

    In 2D, |∇u| counts up to four times as much near an optode, where the data are most sensitive.

    Attributes:
        length: in mm; by default a fortieth of the body's extent.
        labels: `(cells,)`, an anatomical prior: jumps between different labels are free.
    """


NAMED: dict[str, Any] = {"tikhonov": Tikhonov, "smoothness": Smoothness, "tv": TotalVariation}


class Penalty:
    """A regulariser R bound to a map. This one is (x - centre)ᵀ matrix (x - centre).

    Attributes:
        name: for a result's settings.
        quadratic: whether one call of `bound` describes R everywhere that a step will look.
        caution: the automatic β over the likeliest one.
    """

    name = "tikhonov"
    quadratic = True
    caution = 1.0

    def __init__(self, centre: np.ndarray, matrix: Any) -> None:
        self._centre, self._matrix = centre, matrix

    def value(self, x: Any) -> Any:
        """R(x), for NumPy and JAX arrays."""
        offset = x - self._centre
        if sparse.issparse(self._matrix):
            return (self._matrix.diagonal() * offset**2).sum()
        return offset @ (self._matrix @ offset)

    def bound(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """Centre and positive definite matrix of a quadratic with R's gradient at x."""
        return self._centre, self._matrix

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient of R / 2."""
        centre, matrix = self.bound(x)
        return matrix @ (x - centre)

    def limits(self, rows: int) -> tuple[float, float]:
        """The range in which a rule looks for β / α, given so many independent data."""
        # A few parameters need no help from a prior, and a narrow one would bias them.
        return 0.0, 1.0

    def near(self, x: np.ndarray) -> "Penalty":
        """What stands for R, up to a constant, while a step from x is planned."""
        return self


class _Integral(Penalty):
    """Σ volume × φ(density), where a density is a weighted sum of squared differences of x.

    |∇u|² is a density at each vertex, from the jumps across the faces that meet there: it takes
    every orientation alike, and a sharp edge costs no more than a ramp. u² is one in each cell, as
    the difference to index -1, which holds the zero of the fixed cells.
    """

    def __init__(
        self, options: Any, mesh: Mesh, probe: Probe, index: np.ndarray, fields: int
    ) -> None:
        self.name = next(name for name, kind in NAMED.items() if isinstance(options, kind))
        self.quadratic = not isinstance(options, TotalVariation)
        self._fields, self._rounding = fields, _ROUNDING / extent(mesh)
        free = np.flatnonzero(index >= 0)
        self.caution = 1.0 if self.quadratic else _TV_CAUTION
        length = 1.0
        if self.name in _REACH:
            length = options.length or _REACH[self.name] * extent(mesh)
        place, ends = np.arange(len(free)), np.stack([index[free], np.full(len(free), -1)])
        volumes, weights = mesh.volumes[free], np.full(len(free), length**-2)
        if not isinstance(options, Tikhonov):
            vertex, cells, conductance = _jumps(mesh, options.labels)
            kept = np.not_equal(*index[cells])
            corners = mesh.cells.shape[1]
            share = np.bincount(mesh.cells.ravel(), np.repeat(mesh.volumes / corners, corners))
            used, position = np.unique(vertex[kept], return_inverse=True)
            place, ends = np.r_[place, len(free) + position], np.c_[ends, index[cells[:, kept]]]
            emphasis = 1 if self.quadratic or mesh.dim == 1 else _nearness(mesh, probe)[used]
            volumes = np.r_[volumes, share[used] * emphasis]
            weights = np.r_[weights, (conductance / share[vertex])[kept]]
        self._place, self._ends, self._volumes, self._weights = place, ends, volumes, weights
        picks = sparse.eye_array(index.max() + 2, index.max() + 1, format="csr")
        differences = picks[ends[0]] - picks[ends[1]]
        self._size = fields * differences.shape[1]
        # The matrix of `bound` is linear in the densities' slopes: plan its assembly once.
        term, row, column, product = _outer_products(differences)
        keys, entry = np.unique(column * differences.shape[1] + row, return_inverse=True)
        shares = (volumes[place] * weights)[term] * product
        self._assembly = sparse.csr_array(
            (shares, (entry, place[term])), shape=(len(keys), len(volumes))
        )
        pattern = np.divmod(keys, differences.shape[1])
        block = sparse.coo_array((np.ones(len(keys)), pattern), shape=(differences.shape[1],) * 2)
        self._pattern = sparse.block_diag([block] * fields, format="csc")
        self._pattern.sort_indices()
        self._adder = sparse.csr_array(
            (weights, (place, np.arange(len(place)))), shape=(len(volumes), len(place))
        )

    def limits(self, rows: int) -> tuple[float, float]:
        # Linearised light fits almost any error with wild enough contrasts, and real light does
        # not. So a change of order one throughout the region must always cost something.
        uniform = self.value(np.ones(self._size)) / self._fields
        return min(rows / 8, 30) / uniform, np.inf

    def _densities(self, x: Any) -> Any:
        u = namespace(x).pad(x.reshape(self._fields, -1), ((0, 0), (0, 1))).T
        squares = (u[self._ends[0]] - u[self._ends[1]]) ** 2
        if isinstance(x, jax.Array):
            weighted = self._weights[:, None] * squares
            return jax.ops.segment_sum(weighted, self._place, len(self._volumes)).T
        return (self._adder @ squares).T

    def value(self, x: Any) -> Any:
        density = self._densities(x)
        if not self.quadratic:
            density = density / ((density + self._rounding**2) ** 0.5 + self._rounding)
        return (self._volumes * density).sum()

    def bound(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        densities = self._densities(x)
        slopes = 0.5 / np.sqrt(densities + self._rounding**2)
        entries = self._assembly @ (np.ones_like(slopes) if self.quadratic else slopes).T
        pattern = self._pattern
        arrays = entries.T.ravel(), pattern.indices, pattern.indptr
        return np.zeros(len(x)), sparse.csc_array(arrays, shape=pattern.shape)


def _outer_products(matrix: Any) -> tuple[np.ndarray, ...]:
    """The entries of each sparse row times itself: that row, their row and column, their value."""
    entries = matrix.tocoo()
    count = np.arange(entries.nnz)
    member = sparse.csr_array((np.ones(entries.nnz), (count, entries.row)))
    a, b = (member @ member.T).nonzero()
    columns = entries.col.astype(np.intp)
    return entries.row[a], columns[a], columns[b], entries.data[a] * entries.data[b]


def _nearness(mesh: Mesh, probe: Probe) -> np.ndarray:
    """A weight per vertex: 1 far from the optodes, and growing toward them as sensitivity does.

    Without it, a spike beside an optode is the cheapest way to explain that optode's errors.
    """
    distance = KDTree(np.vstack([probe.sources, probe.detectors])).query(mesh.points)[0]
    return 1 / np.clip(distance / (_NEAR * extent(mesh)), 1 / 4, 1)


def _jumps(mesh: Mesh, labels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each inner face, once from either side: a vertex of it, its two cells, and its weight.

    ∫ |∇u|² is the sum of weight × jump², by two-point differences.
    """
    twins = mesh.faces.twins
    cell, face = np.nonzero(twins >= 0)
    across = twins[cell, face] // twins.shape[1]
    gap = np.linalg.norm(mesh.centers[across] - mesh.centers[cell], axis=1)
    weight = mesh.faces.areas[cell, face] / (2 * gap)
    if labels is not None:
        check_cells(labels, mesh, "The regularizer's labels")
        weight = weight * (labels[cell] == labels[across])
    return mesh.cells[cell, face], np.stack([cell, across]), weight


class _Custom(Penalty):
    """A user's function of the medium."""

    name = "function"

    def __init__(self, function: Any, size: int) -> None:
        self._function = function
        start = np.zeros(size)
        value = _derivative(0, function, start)
        if np.shape(value) != () or np.iscomplexobj(value):
            raise InputError(f"regularizer must return one real number, got {value!r:.60}.")
        if not np.isfinite(value) or not np.isfinite(self.gradient(start)).all():
            raise InputError(
                "regularizer or its gradient is not finite at the initial medium. Round off "
                "roots and norms, as in sqrt(x**2 + 1e-6)."
            )

    def value(self, x: Any) -> Any:
        return namespace(x).asarray(_derivative(0, self._function, x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_derivative(1, self._function, x)) / 2

    def limits(self, rows: int) -> tuple[float, float]:
        return 0.0, np.inf

    def near(self, x: np.ndarray) -> Penalty:
        gradient = self.gradient(x)
        curvature, axes = linalg.eigh(np.asarray(_derivative(2, self._function, x)) / 2)
        curvature = np.abs(curvature)
        # Where R is flat or has a kink, the secant to the start gives it a scale.
        secant = abs(gradient @ x) / (x @ x) if x.any() else 0.0
        scale = curvature.mean() or secant or 1.0
        curvature = np.maximum(curvature, max(1e-4 * scale, secant - curvature.mean()))
        return Penalty(x - axes @ (gradient @ axes / curvature), axes * curvature @ axes.T)


@partial(jax.jit, static_argnums=0)
def _derivative(order: int, function: Callable[[Any], Any], x: Any) -> Any:
    return (function, jax.grad(function), jax.hessian(function))[order](x)


def bind(regularizer: Any, model: Any, map: Map, media: jax.tree_util.Partial) -> Penalty:
    """The penalty for a user's choice. `media` takes x to what a user's function expects."""
    if isinstance(regularizer, str):
        others = ", a regulariser, or a JAX function of the medium"
        regularizer = NAMED[choice(regularizer, "regularizer", NAMED, others)]
    if isinstance(regularizer, type) and regularizer in NAMED.values():
        regularizer = regularizer()
    if regularizer is None and map.per_cell:
        regularizer = TotalVariation()
    if regularizer is None or (map.index is None and isinstance(regularizer, Tikhonov)):
        return Penalty(np.zeros(map.size), sparse.eye_array(map.size, format="csc"))
    if isinstance(regularizer, Tikhonov | _Spatial):
        if map.index is None:
            raise InputError(
                f"{type(regularizer).__name__} needs unknowns per cell or region, and a Parametric "
                "map has neither. Leave regularizer out, or pass a JAX function of the medium."
            )
        return _Integral(regularizer, model.mesh, model.probe, map.index, len(map.names))
    if not callable(regularizer):
        raise InputError(
            f"regularizer must be a name, a regulariser or a JAX function of the medium, got "
            f"{regularizer!r:.60}. Its weight goes in beta."
        )
    return _Custom(jax.tree_util.Partial(compose, fresh(regularizer), media), map.size)
